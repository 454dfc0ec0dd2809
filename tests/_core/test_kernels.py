"""The kernels of the expansion and of the sums, on each instruction set, against their twins in plain NumPy."""

from dataclasses import replace

import numpy as np
import numpy_convolution
import numpy_taylor
import numpy_tilted
import pyfftw
import pytest
from joint_chains import random_rates
from scipy import sparse

import pfdf
from pfdf._core import convolution_baseline, taylor_baseline, tilted_baseline
from pfdf._core.dispatch import fastest, instruction_sets
from pfdf._core.fourier import _idle, borrowed_plan, convolve_by_transforms
from pfdf._core.ordering import filled_pattern
from pfdf.analytic.curves import Tables
from pfdf.analytic.discrete import transitions
from pfdf.analytic.expansion.terms import Expansion
from pfdf.analytic.finite import end_to_end
from pfdf.analytic.partition.blocks import Moments, cut_blocks
from pfdf.processes.chains import chain_from_rates

COLUMNS, FASTEST_EXIT = 48, 30.0


@pytest.fixture(params=instruction_sets(), autouse=True)
def instructions(request, monkeypatch):
    monkeypatch.setenv("PFDF_INSTRUCTIONS", request.param)
    assert fastest(taylor_baseline.Taylor).__module__.endswith(request.param)


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_grid(rng, size):
    """Return the kernel's series for two regions, and for the twin their voltages, terms, kinds and columns."""
    links = np.triu(rng.random((size, size)) < 0.2, 1) | np.eye(size, k=1, dtype=bool)
    series = links / (0.02 + 1j * rng.uniform(0.1, 0.3, links.shape))
    ybus = sparse.csr_array(np.diag((series + series.T).sum(axis=1) + 0.05j) - series - series.T)
    voltage, kind = np.exp(0.03 * complex_normal(rng, 2, size)), rng.integers(1, 3, (2, size))
    kind[:, [3, 7]] = 3
    terms = voltage[:, :, None] * np.conj(ybus.toarray() * voltage[:, None, :])
    power = sparse.csc_array(complex_normal(rng, size, COLUMNS) * (rng.random((size, COLUMNS)) < 0.2))
    shares, (surplus, scale) = rng.random(size), rng.random((2, 2, COLUMNS)) * [[[0.3]], [[0.2]]]
    taylor = fastest(taylor_baseline.Taylor)(
        filled_pattern(ybus),
        terms[:, np.repeat(np.arange(size), np.diff(ybus.indptr)), ybus.indices],
        kind,
        column_start=np.array([power.indptr] * 2, np.intp),
        column_bus=power.indices,
        column_power=power.data,
        shares=shares,
        surplus=surplus,
        scale=scale,
    )
    return taylor, voltage, terms, kind, (power.toarray() - shares[:, None] * surplus[:, None]) * scale[:, None]


def expanded_by_the_twin(path_along, moved, amplitude, exponent, linear, direct, moments):
    """Return one output's terms, transform, gain and lines. ``amplitude`` is ends by terms, or one real output's."""
    paths, noise = np.stack([path_along(column) for column in moved.T], axis=1), []
    if amplitude.ndim == 2:
        ends = zip(amplitude, exponent, strict=True)
        orders = np.array([sum(k * numpy_taylor.compose(paths, a / k, e, 0) for k in (1, 1j)) for a, e in ends])
        means = amplitude.sum(axis=1) + orders[:, 1].sum(axis=1)
        end, direction, lines, *noise = numpy_taylor.fit_lines(means, orders[:, 0] + orders[:, 1] * moments[0])
        amplitude, exponent = amplitude[end] / direction, exponent[end]

    def orders_along(change):
        return numpy_taylor.compose(path_along(change), amplitude, exponent, linear)

    slope, curvature, _ = numpy_taylor.compose(paths, amplitude, exponent, linear)
    steepest = moved @ (slope + direct) / np.linalg.norm(slope + direct)
    _, second, third = orders_along(steepest)
    change = np.array([orders_along(steepest + column)[1] for column in moved.T]) - second - curvature
    transform, left = numpy_taylor.fit_transform(slope + direct, curvature, second, third)
    rotation, gain = numpy_taylor.fit_rotation(
        slope + direct, left, change, moments[Moments.CROSSING], moments[Moments.SMOOTHNESS] < 0.005
    )
    if not noise:
        lines = np.array([[amplitude.sum().real + curvature.sum(), 1, rotation]])
    lines[:, 0] -= lines[:, 1] * (curvature - left).sum()
    return [slope + direct, left, *noise], transform, gain, lines


@pytest.mark.parametrize(("seed", "moduli"), [(0, 0), (1, 0), (2, 1), (3, 2)])
def test_outputs_expanded_on_a_random_grid(seed, moduli):
    rng, size, outputs = np.random.default_rng(seed), 12, 19
    taylor, voltage, terms, kind, moved = random_grid(rng, size)
    w, moments = np.pad(np.log(voltage), [(0, 0), (0, 3)]), rng.random((2, len(Moments), COLUMNS))
    moments[:, Moments.SMOOTHNESS] /= 60
    ends = np.array([[rng.choice(np.flatnonzero((kind == 1).all(axis=0))), -1 - k % 15] for k in range(outputs)]) % 15
    coefficient, exponent = complex_normal(rng, outputs, 2, 2), complex_normal(rng, outputs, 2, 2, 3)
    linear, constant, direct = (
        rng.normal(size=shape) * (not moduli) for shape in (outputs, (2, outputs), (2, outputs, COLUMNS))
    )
    expander = fastest(taylor_baseline.Expander)(
        taylor, np.unique(ends), vm=np.exp(w.real), va=w.imag.copy(), moments=moments, curved=True
    )
    given = {"ends": ends, "coefficient": coefficient, "exponent": exponent, "linear": linear, "constant": constant}
    found = Expansion(*expander.expand(moduli=moduli, direct=direct / 500, joint_curvature=True, **given))
    for region, output in zip([0, 1] * 4, range(4, outputs, 2), strict=True):

        def path_along(change, region=region, output=output):
            return numpy_taylor.variables(numpy_taylor.series(terms[region], kind[region], change), *ends[output])

        centre = numpy_taylor.variables(w[region], *ends[output])
        own, at = slice(moduli) if moduli else 0, (region, output)
        formula = (coefficient[output] * np.exp(exponent[output] @ centre))[own], exponent[output, own], linear[output]
        wanted = expanded_by_the_twin(path_along, moved[region], *formula, direct[at] / 500, moments[region])
        wanted[3][0, 0] += constant[at] + linear[output] * centre[2]
        parts = found.terms[:, region, output], found.transform[at], found.gain[at], found.lines[at]
        for part, twin in zip(parts, wanted, strict=True):
            np.testing.assert_allclose(part, twin, rtol=1e-7, atol=1e-9)  # the kernel makes round-off 0
        noise = np.abs(wanted[0][-1]) @ moments[region, Moments.CROSSING] * (moduli > 0)
        assert found.noise_rate[at] == pytest.approx(noise)


@pytest.mark.parametrize("seed", range(3))
def test_the_moments_of_random_blocks(seed):
    rng = np.random.default_rng(seed)
    chain = chain_from_rates("", rng.normal(size=30), random_rates(rng, 30))
    for block in cut_blocks(replace(chain, values=rng.normal(size=(30, 2))), np.ones(2), np.arange(30) % 4 % 3):
        moments, fastest_exit = numpy_convolution.describe_block(block)
        np.testing.assert_allclose(block.moments, moments, atol=1e-12)
        assert block.fastest_exit == pytest.approx(fastest_exit)


def one_region(blocks):
    """Return the kernel's mixture of one region, in which each block is a column."""
    sizes = [(len(one.probability), len(one.probability), len(one.rates), 0) for one in blocks]
    return fastest(convolution_baseline.Mixture)(
        layout=np.cumsum([(0, 0, 0, 0), *sizes], axis=0),
        x=np.concatenate([one.x[0] for one in blocks]),
        **{
            name: np.concatenate([getattr(one, name) for one in blocks])
            for name in ("probability", "transitions", "rates", "exits", "exit_rates")
        },
        weights=np.ones(1),
        block_of=np.arange(COLUMNS)[None],
        split_of=np.full(COLUMNS, -1),
        neighbours=np.empty((1, 0, 3), int),
        switches=np.empty((0, 2), int),
        switch_rates=np.empty(0),
        fastest_exit=FASTEST_EXIT,
        plans=borrowed_plan,
    )


@pytest.mark.parametrize(
    ("seed", "ends", "noise", "nodes"),
    [(0, 0, 0.01, 1), (1, 0, 0.2, 3), (2, 1, 0.001, 1), (3, 1, 0.5, 7), (4, 2, 0.03, 3)],
)
def test_the_curve_of_a_random_sum(seed, ends, noise, nodes):
    rng = np.random.default_rng(seed)
    chains = [chain_from_rates("", rng.normal(size=n), random_rates(rng, n)) for n in rng.integers(2, 9, COLUMNS)]
    blocks = [cut_blocks(one, np.ones(1), np.zeros(len(one.probability), int))[0] for one in chains]
    moments = np.hstack([one.moments for one in blocks])
    terms = rng.normal(size=(2, COLUMNS)) * [[1], [0.1]] * np.where(np.arange(COLUMNS) < 6, 5, 1)
    counts, columns, factors, summaries = fastest(convolution_baseline.lump)(
        terms[:, None, None], np.zeros(1, int), moments[None], 0.6, 99
    )
    (kept, lumped), summary = numpy_convolution.lump(*terms, moments, 0.6), summaries[0, 0]
    assert 2 < kept.sum() < 40 and columns.tolist() == np.flatnonzero(kept).tolist()
    np.testing.assert_allclose(summary[6:], lumped, rtol=1e-10)

    spread, own = np.sqrt(summary[0]), [blocks[k] for k in columns]
    values = [a * one.x[0] + h * (one.x[0] ** 2 - 1) for one, (a, h) in zip(own, factors, strict=True)]
    transform = np.array([0.05 / spread, 0.01 / spread**2, -4 * spread, 4 * spread])
    cell = np.clip(2.8 * np.sqrt(summary[1]), spread / 3, spread) / 16
    cuts, below, frequency = numpy_convolution.table(own, values, summary, cell)
    v, gain = numpy_convolution.transformed(cuts, transform), np.array([0.1, -0.05, 0.02])
    frequency *= 1 + np.polyval(gain[::-1], np.clip(v / spread, -4, 4))
    lines = complex_normal(rng, max(ends, 1), 3) * [spread, 0.1, noise * spread] + [0, 1, 0]
    lines[:, 0] *= 1 if nodes == 7 else 5 * ends or 1
    lines, limits = lines if ends else np.array([[3, 1, noise]], complex), np.array([np.nan, 2 * spread])
    found = Tables.empty(3, 60)
    one_region(blocks).tabulate(
        counts=counts,
        columns=columns,
        factors=factors,
        summaries=summaries,
        transforms=transform[None, None],
        gains=gain[None, None],
        lines=lines[None, None],
        noise_rates=np.zeros((1, 1)),
        modulus=ends > 0,
        limits=limits[None],
        unit=np.ones(1),
        resolution=16,
        floor=1e-6,
        rows=np.ones(1, int),
        **{name: getattr(found, name) for name in ("levels", "below", "frequency", "mean", "std")},
    )
    rule, low, high = numpy_convolution.outline(summary, transform, lines, ends > 0)
    tie, centre = 2e-8 * (1 + max(-low, high)) + 1e-9, np.abs(lines[:, 0]).max()
    levels, read_at = numpy_convolution.place_levels(centre, spread, round(low, 9), round(high, 9), tie, limits, 60)
    if ends:
        read = numpy_convolution.read_modulus(v, below, frequency, lines, nodes, summary[4], read_at.clip(0))
    else:
        read = numpy_convolution.read_sum(v, below, frequency, lines[0].real, nodes, read_at)
    *wanted, (mean, std) = numpy_convolution.tidy(levels, *read, 1e-6, FASTEST_EXIT)
    assert rule == nodes
    np.testing.assert_allclose(found.levels[1], levels, atol=1e-8)
    np.testing.assert_allclose([found.below[1], found.frequency[1]], wanted, rtol=1e-6, atol=1e-11)
    assert [found.mean[1], found.std[1]] == pytest.approx([mean, std])


@pytest.mark.parametrize("ends", [0, 2])
def test_values_take_each_state_in_its_own_region(ends):
    rng, columns = np.random.default_rng(0), 400
    terms, lines = rng.normal(size=(2 + (ends > 0), 3, 5, columns)) / 20, complex_normal(rng, 3, 5, ends or 1, 3)
    transform, region, x = (
        rng.random((3, 5, 4)) * [0.1, 0.1, -2, 2],
        rng.integers(3, size=37),
        rng.normal(size=(37, columns)),
    )
    sums = np.einsum("tsoc,tsc->tso", terms[:, region], np.array([x, x * x - 1, x])[: len(terms)])
    v, (offset, along, across) = (
        numpy_convolution.transformed((sums[0] + sums[1]).T, transform[region].T),
        lines[region].T,
    )
    wanted = np.abs(offset + along * v + across * sums[-1].T).max(axis=0) if ends else offset[0].real + v
    np.testing.assert_allclose(fastest(convolution_baseline.values_at)(terms, transform, lines, region, x), wanted)


def random_sum(seed):
    """Return chains and their terms, and for the kernel their starts, the chains end to end, and the terms."""
    rng = np.random.default_rng(seed)
    chains = [chain_from_rates("", rng.normal(size=n), random_rates(rng, n)) for n in rng.integers(2, 12, 40)]
    terms = [one.values[:, 0] * (1 if k < 6 else 0.2) for k, one in enumerate(chains)]
    return chains, terms, np.cumsum([0, *map(len, terms)]), end_to_end(chains), np.concatenate(terms)


@pytest.mark.parametrize(
    ("seed", "level", "stop"), [(0, 6, "level"), (1, 4, "level"), (2, -9, "mean"), (3, 12.5, "entropy")]
)
def test_a_tilt_reaches_its_level_unless_that_is_under_the_mean_or_too_rare(seed, level, stop):
    chains, terms, starts, joined, table = random_sum(seed)
    strength, entropy, rarity, mean, spread, *found = fastest(tilted_baseline.tilt)(
        starts, joined.probability, table, level, 0.5, 12.0
    )
    laws, means, variances, wanted = numpy_tilted.tilt(chains, terms, strength)
    np.testing.assert_allclose(np.concatenate(found), np.concatenate([*laws, means, variances]), rtol=1e-9, atol=1e-14)
    assert [entropy, mean, spread**2] == pytest.approx([wanted, means.sum(), variances.sum()], abs=1e-9)
    assert rarity == pytest.approx(wanted + strength * (level - mean), abs=1e-9)
    stops = {
        "level": abs(level - mean) < 0.1 * spread,
        "mean": strength < 0.1 / spread,
        "entropy": abs(entropy - 12) < 0.6,
    }
    assert [name for name, holds in stops.items() if holds] == [stop]


def test_draws_are_a_latin_hypercube_of_the_coordinates_laws():
    chains, _, starts, joined, _ = random_sum(0)
    uniform = np.random.default_rng(0).random((len(chains), 2000))
    found = fastest(tilted_baseline.draw)(starts, 3 * joined.probability, uniform)
    wanted = [numpy_tilted.draw(one.probability, own) for one, own in zip(chains, uniform, strict=True)]
    assert np.array_equal(found, starts[:-1, None] + wanted)
    assert np.abs(np.bincount(found.ravel()) - 2000 * joined.probability).max() < 2
    assert np.abs(np.corrcoef(found) - np.eye(len(chains))).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_the_law_of_a_tilted_sum(seed):
    chains, terms, starts, joined, table = random_sum(seed)
    (laws, means, variances, _), (*ends, flux) = numpy_tilted.tilt(chains, terms, 0.8), transitions(joined.flux)
    first, cell, law = fastest(tilted_baseline.law_of_sum)(
        starts,
        joined.probability,
        np.column_stack(ends).astype(np.intc),
        flux,
        terms=table,
        law=np.concatenate(laws),
        means=means,
        variances=variances,
        by_transforms=convolve_by_transforms,
    )
    twin_first, twin_cell, twin, kept = numpy_tilted.law_of_sum(chains, terms, 0.8)
    assert 2 < kept < 12 and [first, cell] == pytest.approx([twin_first, twin_cell])
    np.testing.assert_allclose(np.pad(law, [(0, 0), (0, 99)])[:, : twin.shape[1]], twin, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize(("flows", "step"), [(150, 1), (1500, 2)])
def test_terms_and_a_parabola_fitted_to_flows(flows, step):
    (chains, terms, starts, joined, table), rng = random_sum(flows), np.random.default_rng(0)
    states, chosen = np.array([rng.integers(max(len(own) - 1, 2), size=flows) for own in terms]), np.array([4, 0, 9, 2])
    sums = fastest(tilted_baseline.sums_in)(table, rows := starts[:-1, None] + states)
    values = 1.2 * sums + np.sin(table[rows[4]]) + rng.normal(size=flows)
    given = {"chosen": chosen, "mean": sums.mean() + 1, "spread": 2.0, "bandwidth": 1.3}
    found = fastest(tilted_baseline.refit)(starts, joined.values[:, 0] ** 3, rows, values, terms=table, **given)
    cubed = [replace(one, values=one.values**3) for one in chains]
    refitted, leverages = numpy_tilted.refit(cubed, terms, states[:, ::step], values[::step], **given)
    np.testing.assert_allclose(sums, table[rows].sum(axis=0))
    np.testing.assert_allclose(found[0], np.concatenate(refitted), rtol=1e-7)
    np.testing.assert_allclose(found[1][::step], leverages, rtol=1e-7)
    assert np.count_nonzero(found[1]) == len(leverages)
    wanted = np.polyfit(sums, values, 2, w=np.sqrt(numpy_tilted.kernel(sums - 0.5, 1.3)))[::-1]
    assert fastest(tilted_baseline.parabola)(sums, values, 0.5, 1.3) == pytest.approx(wanted)


def test_the_users_wisdom_changes_no_digit_and_is_kept():
    terms = list(np.random.default_rng(0).random((3, 2, 128)))
    plain = convolve_by_transforms(terms)
    _idle.clear()
    arrays = pyfftw.empty_aligned((42, 384)), pyfftw.empty_aligned((42, 193), complex)
    pyfftw.FFTW(*arrays, flags=["FFTW_MEASURE", "FFTW_DESTROY_INPUT"], planning_timelimit=0.1)
    wisdom = sorted(pyfftw.export_wisdom()[0].split())
    assert np.array_equal(convolve_by_transforms(terms), plain)
    assert sorted(pyfftw.export_wisdom()[0].split()) == wisdom


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("PFDF_INSTRUCTIONS", "mmx")
    with pytest.raises(pfdf.PfdfError, match='"mmx", but this machine has only'):
        fastest(taylor_baseline.Taylor)
