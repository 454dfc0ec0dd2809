import numpy as np
import pytest
from pypower.api import case14
from pypower_flows import solved
from small_studies import NORMAL, study

import pfdf
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.elements import Branches
from pfdf.operation.outputs.kind import OutputKind
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.outputs.registry import KINDS, UNITS
from pfdf.report.findings import Findings


@pytest.mark.parametrize("evaluator", [Evaluator, CompiledEvaluator])
def test_every_kind_of_output_matches_pypower(evaluator):
    case = case14()
    case["branch"][:, 5] = 80.0
    balance = {"mode": "frequency", "generator_mw_per_hz": {1: 60, 2: 40}, "secondary_above_hz": 1.0, "shares": {1: 1}}
    load = {"buses": [3], "process": {"distribution": "normal", "mean": 1, "std": 0.1}}
    branch = {"rows": [4], "process": {"outage_probability": 0.1}}
    model = pfdf.Study(pfdf.read_network(case), balance=balance, load=load, branch=branch)._model
    signals = np.tile([1.2, 50.0], (2, 1))
    signals[model.outage_signals] = 0
    answer = evaluator(model, outputs_of(model, ["vm", "va", "p", "q", "s", "loading", "pg", "df", "losses"])).values(
        signals
    )

    extra = 0.2 * case["bus"][2, 2]
    case["bus"][2, 2:4] *= 1.2
    case["gen"][1, 1] += 0.4 * extra
    case["branch"][3, 10] = 0
    bus, gen, (p, q, p_to, q_to) = (flow := solved(case))["bus"], flow["gen"], flow["branch"][:, 13:17].T
    loading = np.maximum(np.hypot(p, q), np.hypot(p_to, q_to)) / 0.8
    expected = np.concatenate([bus[:, 7], bus[:, 8], p, q, np.hypot(p, q), loading, gen[:, 1], [-extra / 100]])
    expected = np.concatenate([expected, p + p_to, [np.sum(p + p_to)]])
    np.testing.assert_allclose(answer.values[:, 0], expected, atol=1e-5)
    assert answer.solved.tolist() == [True, False]
    assert np.isnan(answer.values[:, 1]).all()


def test_outputs_may_come_in_any_order():
    model = study(load={"buses": "all", "process": NORMAL}, generator={"rows": [2], "process": NORMAL})._model
    outputs, signals = outputs_of(model, ["vm", "p", "pg", "lost", "losses"]), model.mean[:, None] * [0.9, 1.1]
    order = np.random.default_rng(0).permutation(len(outputs))
    found = CompiledEvaluator(model, outputs).of(outputs.take(order)).values(signals).values
    np.testing.assert_allclose(found, Evaluator(model, outputs).values(signals).values[order], atol=1e-5)


def test_the_losses_of_a_series_are_those_of_its_rows():
    factors, losses_mw = [0.5, 1.0, 1.2], []
    for factor in factors:
        case = case14()
        case["bus"][:, 2:4] *= factor
        losses_mw.append(solved(case)["branch"][:, [13, 15]].sum())
    made = study(load={"buses": "all", "process": {"series": factors, "step_h": 8}})
    for result in (pfdf.solve(made), pfdf.simulate(made)):
        assert result["losses:system"].mean == pytest.approx(np.mean(losses_mw), rel=1e-6)
        assert f"{round(8760 * np.mean(losses_mw), -3):,.0f} MWh a year" in Findings(result).losses()


@pytest.mark.parametrize("method", ["multilinear", "linear"])
def test_losses_are_sampled_beside_a_convolution(method):
    made = study(load={"buses": "all", "process": NORMAL}, limit={"output": "losses:1", "above": 5})
    outputs = ["vm:14", "losses:1", "losses:system"]
    result, check = pfdf.solve(made, method, outputs=outputs), pfdf.simulate(made, rng=1, outputs=outputs)
    assert result.settings["curves"] == "convolved"
    for name in outputs:
        assert (result[name].mean, result[name].std) == pytest.approx((check[name].mean, check[name].std), rel=0.03)
    assert result["losses:1"].probability(above=5) == pytest.approx(check["losses:1"].probability(above=5), rel=0.1)


class Received(OutputKind):
    """The example of docs/architecture.md."""

    name, unit, quantity = "pt", "MW", "power received"
    elements = Branches(either_way=False)

    def values(self, states, at):
        return -states.branch_power(at, to_end=True).real


def test_a_new_kind_needs_only_its_values_and_an_entry(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, "pt", Received())
    monkeypatch.setitem(UNITS, "pt", "MW")
    made = study(load={"buses": "all", "process": NORMAL}, limit={"output": "pt:1-2", "above": 165})
    result = pfdf.solve(made, outputs=["p:1", "pt:1", "losses:1"])
    assert result["pt:1"].mean == pytest.approx(result["p:1"].mean - result["losses:1"].mean, abs=0.1)
    probability = result.violations().probability[0]
    assert pfdf.any_violation(made, years=1).query("kind == 'pt'").probability.item() == pytest.approx(
        probability, rel=0.15
    )
    assert pfdf.rare_event(made, "pt:1", above=165, rng=1).probability == pytest.approx(probability, rel=0.2)
    pfdf.write_report(result, tmp_path / "report.html")
    assert "The power received in branch 1 (1-2) is above 165 MW" in (tmp_path / "report.html").read_text("utf-8")
