"""The Taylor and convolution kernels, on each instruction set, against their twins in plain NumPy."""

import numpy as np
import numpy_convolution
import numpy_taylor
import pyfftw
import pytest
from joint_chains import random_rates
from scipy import sparse

import pfdf
from pfdf._core import convolution_baseline, taylor_baseline
from pfdf._core.dispatch import fastest, instruction_sets
from pfdf._core.fourier import _idle, convolve_by_transforms
from pfdf._core.ordering import filled_pattern
from pfdf.analytic.expansion.terms import transformed
from pfdf.analytic.partition.blocks import cut_blocks
from pfdf.inputs.chains import chain_from_rates

COLUMNS = 48


@pytest.fixture(params=instruction_sets(), autouse=True)
def instructions(request, monkeypatch):
    monkeypatch.setenv("PFDF_INSTRUCTIONS", request.param)
    assert fastest(taylor_baseline.compose).__module__.endswith(request.param)


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("seed", range(3))
def test_taylor_series_on_a_random_grid(seed):
    rng, size, outputs = np.random.default_rng(seed), 12, 19
    links = np.triu(rng.random((size, size)) < 0.2, 1) | np.eye(size, k=1, dtype=bool)
    series = links / (0.02 + 1j * rng.uniform(0.1, 0.3, links.shape))
    ybus = sparse.csr_array(np.diag((series + series.T).sum(axis=1) + 0.05j) - series - series.T)
    voltage, kind = np.exp(0.03 * complex_normal(rng, 2, size)), rng.integers(1, 3, (2, size))
    kind[:, [3, 7]] = 3
    terms = voltage[:, :, None] * np.conj(ybus.toarray() * voltage[:, None, :])
    power = sparse.csc_array(complex_normal(rng, size, COLUMNS) * (rng.random((size, COLUMNS)) < 0.2))
    shares, (surplus, scale) = rng.random(size), rng.random((2, 2, COLUMNS))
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
    ends, directions = rng.integers(size + 3, size=(outputs, 2)), rng.normal(size=(2, outputs, COLUMNS))
    amplitude, exponent = complex_normal(rng, 2, outputs, 2), complex_normal(rng, outputs, 2, 3)
    linear = rng.normal(size=outputs)
    paths, changes = taylor.follow(directions, ends, amplitude, exponent, linear)
    found = fastest(taylor_baseline.compose)(taylor.respond(np.arange(size + 3), 2), ends, amplitude, exponent, linear)
    for region, output in np.ndindex(2, outputs):
        moved, column = (power.toarray() - np.outer(shares, surplus[region])) * scale[region], rng.integers(COLUMNS)
        one, other = moved @ directions[region, output], moved[:, column]
        along = [
            numpy_taylor.variables(numpy_taylor.series(terms[region], kind[region], change), *ends[output])
            for change in (one, other, one + other)
        ]
        np.testing.assert_allclose(paths[region, output], along[0], rtol=1e-8, atol=1e-10)
        formula = amplitude[region, output], exponent[output], linear[output]
        first, second, joined = (numpy_taylor.compose(*path[:2], *formula) for path in along)
        np.testing.assert_allclose(found[:, region, output, column], second, rtol=1e-8, atol=1e-9)
        assert changes[region, output, column] == pytest.approx(joined[1] - first[1] - second[1], rel=1e-6, abs=1e-8)


def one_region(blocks, transforms_from):
    """Return the kernel's mixture of one region, in which each block is a column."""
    sizes = [(len(one.probability), len(one.probability), len(one.rates), 0) for one in blocks]
    return fastest(convolution_baseline.Mixture)(
        layout=np.cumsum([(0, 0, 0, 0), *sizes], axis=0),
        x=np.concatenate([one.x[0] for one in blocks]),
        **{
            name: np.concatenate([getattr(one, name) for one in blocks])
            for name in ("probability", "transitions", "rates", "exits", "exit_rates")
        },
        likeliest=np.array([one.probability.argmax() for one in blocks]),
        weights=np.ones(1),
        block_of=np.arange(COLUMNS)[None],
        split_of=np.full(COLUMNS, -1),
        neighbours=np.empty((1, 0, 3), int),
        switches=np.empty((0, 2), int),
        switch_rates=np.empty(0),
        points=2000,
        transforms_from=transforms_from,
        by_transforms=convolve_by_transforms,
    )


@pytest.mark.parametrize(("seed", "ends", "nodes"), [(0, 0, 1), (1, 0, 3), (2, 1, 1), (3, 1, 7), (4, 2, 3)])
@pytest.mark.parametrize("transforms_from", [0, np.inf])
def test_the_curve_of_a_random_sum(seed, ends, nodes, transforms_from):
    rng = np.random.default_rng(seed)
    chains = [chain_from_rates("", rng.normal(size=n), random_rates(rng, n)) for n in rng.integers(2, 9, COLUMNS)]
    blocks = [cut_blocks(one, np.ones(1), np.zeros(len(one.probability), int))[0] for one in chains]
    moments = np.hstack([one.moments for one in blocks])
    terms = rng.normal(size=(2, COLUMNS)) * [[1], [0.1]] * np.where(np.arange(COLUMNS) < 6, 5, 1)
    counts, columns, factors, summaries = fastest(convolution_baseline.lump)(
        terms[:, None, None], moments[None], 0.6, 99
    )
    (kept, lumped), summary = numpy_convolution.lump(*terms, moments, 0.6), summaries[0, 0]
    assert 2 < kept.sum() < 40 and columns.tolist() == np.flatnonzero(kept).tolist()
    np.testing.assert_allclose(summary[6:], lumped, rtol=1e-10)

    spread, own = np.sqrt(summary[0]), [blocks[k] for k in columns]
    values = [a * one.x[0] + h * (one.x[0] ** 2 - 1) for one, (a, h) in zip(own, factors, strict=True)]
    transform = np.array([0.05 / spread, 0.01 / spread**2, -4 * spread, 4 * spread])
    cuts, below, frequency = numpy_convolution.table(own, values, summary, spread / 16)
    v, levels = transformed(cuts, transform), spread * np.linspace(0.01 if ends else -3.5, 4, 60)
    lines = complex_normal(rng, max(ends, 1), 3) * [spread, 0.1, spread / 4] + [0, 1, 0]
    gain, z = np.array([0.1, -0.05, 0.02]), np.clip(v / spread, -4, 4)
    frequency *= 1 + np.polyval(gain[::-1], z)
    if not ends:
        lines[0, 2] = 0.2
    found = one_region(blocks, transforms_from).curves(
        counts=counts,
        columns=columns,
        factors=factors,
        summaries=summaries,
        cells=np.full((1, 1), spread / 16),
        transforms=transform[None, None],
        gains=gain[None, None],
        lines=lines[None, None],
        modulus=ends > 0,
        noise_nodes=np.full((1, 1), nodes),
        noise_rates=np.zeros((1, 1)),
        levels=levels[None],
        ties=np.full(1, 1e-9),
    )
    if ends:
        wanted = numpy_convolution.read_modulus(v, below, frequency, lines, nodes, summary[4], levels)
    else:
        wanted = numpy_convolution.read_sum(v, below, frequency, lines[0].real, nodes, levels)
    np.testing.assert_allclose(found[:, 0], wanted, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_the_levels_of_a_curve_and_its_last_touches(seed):
    rng = np.random.default_rng(seed)
    low, atom, high = np.sort(rng.normal(size=3)) * 5
    outline, limits = [atom + 0.1, rng.random(), low, high, atom, 1e-6], [np.nan, 3 * rng.normal()]
    levels, read_at = fastest(convolution_baseline.place_levels)(np.array([outline + limits]), 2.5, 40)
    np.testing.assert_allclose(
        [levels[0], read_at[0]], numpy_convolution.place_levels(*outline, limits, 2.5, 40), 1e-11
    )
    below, frequency = np.linspace(0, 1, 40) ** 9 * (1 + 0.2 * rng.normal(size=(1, 40))), rng.normal(size=(1, 40))
    wanted = numpy_convolution.tidy(levels[0], below[0], frequency[0], 1e-6, 3.0)
    moments = fastest(convolution_baseline.tidy)(levels, below, frequency, 1e-6, 3.0)
    for found, twin in zip((below[0], frequency[0], moments[:, 0]), wanted, strict=True):
        np.testing.assert_allclose(found, twin, rtol=1e-9)


def test_products_take_each_state_in_its_own_region():
    rng = np.random.default_rng(0)
    rows, region, x = rng.normal(size=(3, 5, COLUMNS)), rng.integers(3, size=7), rng.normal(size=(7, COLUMNS))
    found = fastest(convolution_baseline.products)(rows, region, x)
    np.testing.assert_allclose(found, np.einsum("soc,sc->os", rows[region], x))


def test_crossing_rates():
    (slope, change), weight = np.random.default_rng(0).normal(size=(2, 2, 3, COLUMNS)), np.ones((2, COLUMNS))
    sizes = [np.hypot(slope + t * change, np.sqrt(2) * change) for t in (-2, 0, 2)]
    found = fastest(convolution_baseline.crossing_rates)(slope, change, weight, 2)
    np.testing.assert_allclose(found, np.sum([*sizes, np.abs(slope)], axis=-1))


def test_the_users_wisdom_changes_no_digit_and_is_kept():
    terms = list(np.random.default_rng(0).random((3, 3, 128)))
    plain = convolve_by_transforms(terms)
    _idle.clear()
    pyfftw.FFTW(pyfftw.empty_aligned((3, 384)), pyfftw.empty_aligned((3, 193), complex), planning_timelimit=0.1)
    wisdom = sorted(pyfftw.export_wisdom()[0].split())
    assert np.array_equal(convolve_by_transforms(terms), plain)
    assert sorted(pyfftw.export_wisdom()[0].split()) == wisdom


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("PFDF_INSTRUCTIONS", "mmx")
    with pytest.raises(pfdf.PfdfError, match='"mmx", but this machine has only'):
        fastest(taylor_baseline.compose)
