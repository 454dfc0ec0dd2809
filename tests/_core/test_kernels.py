"""The kernels on each instruction set, against the exact algebra and against finite differences of the AC flow."""

import numpy as np
import pytest
from enumerated import case, ladder, study_of
from joint_chains import random_rates
from pypower.api import case30
from scipy import stats

import pfdf
from pfdf._core.dispatch import instruction_sets, kernels
from pfdf.analytic.forms import output_forms
from pfdf.analytic.linearization import Expander, Targets
from pfdf.analytic.plan import base_centre
from pfdf.analytic.regions import Atlas
from pfdf.grid.outputs import select_outputs
from pfdf.inputs.evaluate import Evaluator

# With no resistance, the flow on the one line is exactly minus the sum of the injections.
LOSSLESS = case([(1, 2, 0, 1e-3, 0)], 2)


@pytest.fixture(params=instruction_sets(), autouse=True)
def instructions(request, monkeypatch):
    monkeypatch.setenv("PFDF_INSTRUCTIONS", request.param)
    assert kernels().__name__.endswith(request.param)


def both(terms, **options):
    """Return the sum of (MW, chain) terms by the kernels and by the algebra."""
    result = pfdf.solve(study_of(LOSSLESS, [(2, -power, chain) for power, chain in terms]), "linear", **options)
    exact = sum(power * pfdf.PFDF.from_chain(chain["values"], chain["rates_per_h"]) for power, chain in terms)
    return result["p:1"], exact


def assert_close(curve, exact, levels, rtol, atol=0.0):
    for query in ("probability", "frequency"):
        for side, at in (("below", levels[levels < exact.mean]), ("above", levels[levels >= exact.mean])):
            found, wanted = (getattr(one, query)(**{side: at}) for one in (curve, exact))
            np.testing.assert_allclose(found, wanted, rtol=rtol, atol=atol)


@pytest.mark.parametrize("seed", range(5))
def test_between_the_atoms_of_a_lattice_the_sum_is_exact(seed):
    rng = np.random.default_rng(seed)
    chains = [{"values": rng.permutation(4).tolist(), "rates_per_h": random_rates(rng, 4)} for _ in range(3)]
    curve, exact = both(list(zip([10.0, -20.0, 10.0], chains, strict=True)))
    assert_close(curve, exact, exact.values[:-1] + 5, rtol=1e-9, atol=1e-12)
    assert (curve.mean, curve.std) == pytest.approx((exact.mean, exact.std), rel=1e-9)


def test_many_small_terms_are_folded_without_harm_to_the_tails():
    rng = np.random.default_rng(1)
    terms = [(float(power), ladder(range(8))) for power in rng.choice([-3, -2, 1, 2, 3], 150)]
    curve, exact = both([*terms, (37.0, ladder(range(6), 0.05))])
    assert_close(curve, exact, exact.quantile([1e-5, 1e-3, 0.1, 0.5, 0.9, 0.999, 1 - 1e-5]) + 0.5, rtol=0.03)


def test_a_rare_large_outage_is_neither_folded_nor_wrapped():
    rare = {"values": [0, 1], "rates_per_h": [[0, 0.1], [1e-9, 0]]}
    curve, exact = both([*[(1.0, ladder(range(8)))] * 60, (400.0, rare)])
    assert_close(curve, exact, exact.mean - np.array([200.5, 400.5]), rtol=0.03)
    assert curve.probability(above=exact.values[-1] + 1) == curve.probability(below=exact.values[0] - 1) == 0


def test_a_tail_under_the_floor_is_zero_and_one_over_it_is_right():
    unit = {"values": [0, 1], "rates_per_h": [[0, 0.099], [0.001, 0]]}
    curve, _ = both([(10.0, unit)] * 9)
    found, wanted = curve.probability(below=10 * np.arange(9) + 5), stats.binom.cdf(np.arange(9), 9, 0.99)
    np.testing.assert_allclose(found, wanted * (wanted > curve.floor), rtol=1e-4)
    assert (wanted < curve.floor).sum() == 3


def test_the_expansion_is_right_to_second_order_for_every_kind_of_output():
    shares = {"mode": "participation", "shares": {2: 1, 3: 2}}
    study = pfdf.Study(
        pfdf.read_network(case30()), load={"buses": "all", "process": ladder([0.7, 1, 1.2])}, balance=shares
    )
    model = study._model
    outputs = select_outputs(model.network, ["vm", "va", "p", "q"])
    atlas, evaluator = Atlas(model), Evaluator(model, outputs)
    expander = Expander(atlas, evaluator.flow.circuit.ybus, curved=True, fold=0.45)
    targets = Targets(expander, output_forms(model.network, outputs), np.ones(len(outputs), dtype=bool))
    terms = np.empty((len(outputs), 2, atlas.padded))
    targets.expand(base_centre(model, evaluator, *atlas.regions({})), terms=terms)
    step, count = 0.1 * np.eye(len(model.mean)), len(model.mean)
    down, here, up = (evaluator.values(model.mean[:, None] + k * step).values for k in (-1, 0, 1))
    np.testing.assert_allclose(terms[:, 0, :count], (up - down) / 0.2, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(terms[:, 1, :count], (up - 2 * here + down) / 0.02, rtol=2e-3, atol=3e-4)


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("PFDF_INSTRUCTIONS", "mmx")
    with pytest.raises(pfdf.PfdfError, match='"mmx", but this machine has only'):
        kernels()
