"""Branch outages in `solve`, against enumeration through PYPOWER's AC flow."""

from functools import cache

import numpy as np
import pytest
from enumerated import Enumerated, case, ladder, study_of
from exact_studies import solve_in_parts

import pfdf

# Two feeders from the slack, each of two parallel lines. An outage on one does not touch the other.
FEEDERS = case([(1, 2, 0.02, 0.25, 0), (1, 2, 0.02, 0.3, 0), (1, 3, 0.02, 0.2, 0), (1, 3, 0.02, 0.35, 0)], 3, rating=40)
LOADS = [
    (2, -30 - 10j, ladder([0.3, 0.5, 0.8, 1.0])),
    (2, -20 - 5j, ladder([0.1, 0.45, 1.0])),
    (3, -45 - 10j, ladder([0.2, 0.55, 0.7, 1.0])),
]
OUTAGES = [(1, 400, 10), (3, 900, 20)]


@cache
def exact():
    return Enumerated(FEEDERS, LOADS, OUTAGES)


@pytest.mark.parametrize(
    ("joint_states", "route", "bound"), [(200, "exact", 1e-9), (48, "sampled", 0.08), (0, "convolved", 0.08)]
)
def test_probability_and_frequency_with_outages(joint_states, route, bound):
    result = solve_in_parts(study_of(FEEDERS, LOADS, OUTAGES), joint_states=joint_states)
    assert result.settings["curves"] == route and result.omitted_probability == 0
    errors = [
        exact().errors(result, ["vm:2", "vm:3"], [0.005, 0.02, 0.3]),
        exact().errors(result, ["loading:2", "s:4", "p:2"], [0.7, 0.98, 0.995]),
    ]
    assert np.concatenate(errors).max() < bound
    assert result["p:1"].probability(below=0) == pytest.approx(10 / 410, rel=bound / 8)
    assert result["p:1"].frequency(below=0) == pytest.approx(1 / 410, rel=bound)


def test_an_island_loses_its_load():
    network = case([(1, 2, 0.01, 0.1, 0), (2, 3, 0.01, 0.1, 0)], 3)
    network["bus"][1:, 2] = 30, 20
    chain = ladder(np.linspace(0.5, 1, 30))
    study = pfdf.Study(
        pfdf.read_network(network),
        load={"buses": "all", "process": chain},
        branch={"rows": [2], "process": {"mttf_h": 990, "mttr_h": 10}},
    )
    result = pfdf.solve(study)
    assert result.load_lost_mw == pytest.approx(0.01 * 20 * pfdf.PFDF.from_chain(**chain).mean)
    assert (result["vm:3"].probability(below=0.5), result["vm:3"].duration(below=0.5)) == pytest.approx((0.01, 10))


@pytest.mark.parametrize(("joint_states", "bound"), [(2000, 1e-9), (0, 0.06)])
def test_an_outage_with_no_solution_is_counted(joint_states, bound):
    grid = case([(1, 2, 0, 0.1, 0), (1, 2, 0, 2.0, 0), (1, 3, 0, 0.1, 0)], 3)
    loads = [(2, -100 + 0j, ladder(np.linspace(0.8, 1, 30))), (3, -10 + 0j, ladder(np.linspace(0.5, 1, 30)))]
    result = solve_in_parts(study_of(grid, loads, [(1, 990, 10)]), joint_states=joint_states, effort=0.3)
    assert result.unsolved_probability == pytest.approx(0.01)
    assert result.unsolved_frequency == pytest.approx(0.001, rel=bound)
    assert [result[name].probability(above=0) for name in ("vm:2", "vm:3")] == pytest.approx([0.99, 0.99])
