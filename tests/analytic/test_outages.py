"""Branch outages in `solve`, against enumeration."""

from itertools import combinations

import numpy as np
import pytest
from enumerated import Enumerated, case, ladder, study_of

import pfdf
from pfdf.analytic.topologies import Outages, choose_topologies

# Two feeders from the slack, each of two parallel lines. An outage on one does not touch the other.
FEEDERS = case([(1, 2, 0.02, 0.25, 0), (1, 2, 0.02, 0.3, 0), (1, 3, 0.02, 0.2, 0), (1, 3, 0.02, 0.35, 0)], 3, rating=40)
LOADS = [
    (2, -30 - 10j, ladder([0.3, 0.5, 0.8, 1.0])),
    (2, -20 - 5j, ladder([0.1, 0.45, 1.0])),
    (3, -45 - 10j, ladder([0.2, 0.55, 0.7, 1.0])),
]
OUTAGES = [(1, 400, 10), (3, 900, 20)]


def test_probability_and_frequency_with_outages():
    truth = Enumerated(FEEDERS, LOADS, OUTAGES)
    result = pfdf.solve(study_of(FEEDERS, LOADS, OUTAGES), effort=0.09)
    assert result.settings["topologies"] == 4 and result.omitted_probability == 0
    errors = [
        truth.errors(result, ["vm:2", "vm:3"], [0.005, 0.02, 0.3]),
        truth.errors(result, ["loading:2", "s:4", "p:2"], [0.7, 0.98, 0.995]),
    ]
    assert np.concatenate(errors).max() < 0.02
    assert result["p:1"].probability(below=0) == pytest.approx(10 / 410)
    assert result["p:1"].frequency(below=0) == pytest.approx(1 / 410)


def test_what_is_left_out_bounds_the_error_and_other_feeders_are_summed_out():
    outages = [(row, 90, 10) for row in (1, 2, 3, 4)]
    study = study_of(FEEDERS, LOADS, outages)
    whole, part = pfdf.solve(study, effort=2), pfdf.solve(study, effort=1e-4)
    assert part.settings["topologies"] == 5
    assert part.omitted_probability == pytest.approx(1 - 0.9**4 - 4 * 0.1 * 0.9**3)
    assert part["vm:2"].omitted_probability == pytest.approx(0.01)
    assert whole["vm:2"].probability(below=0.5) == pytest.approx(0.01)
    levels = np.linspace(0.9, 1.02, 7)
    assert (
        np.abs(part["vm:2"].probability(below=levels) - whole["vm:2"].probability(below=levels)).max()
        < part.omitted_probability
    )
    assert 'method "sequential"' in part.notes[-1]


def test_an_island_loses_its_load():
    network = case([(1, 2, 0.01, 0.1, 0), (2, 3, 0.01, 0.1, 0)], 3)
    network["bus"][1:, 2] = 30, 20
    chain = ladder(np.linspace(0.5, 1, 30))
    study = pfdf.Study(
        pfdf.read_network(network),
        load={"buses": "all", "process": chain},
        branch={"rows": [2], "process": {"mttf_h": 990, "mttr_h": 10}},
    )
    result = pfdf.solve(study, effort=0.5)
    assert result.load_lost_mw == pytest.approx(0.01 * 20 * pfdf.PFDF.from_chain(**chain).mean)
    assert (result["vm:3"].probability(below=0.5), result["vm:3"].duration(below=0.5)) == pytest.approx((0.01, 10))


def test_an_outage_with_no_solution_is_counted():
    grid = case([(1, 2, 0, 0.1, 0), (1, 2, 0, 2.0, 0), (1, 3, 0, 0.1, 0)], 3)
    loads = [(2, -100 + 0j, ladder(np.linspace(0.8, 1, 30))), (3, -10 + 0j, ladder(np.linspace(0.5, 1, 30)))]
    result = pfdf.solve(study_of(grid, loads, [(1, 990, 10)]), effort=0.5)
    assert (result.unsolved_probability, result.unsolved_frequency) == pytest.approx((0.01, 0.001))
    assert [result[name].probability(above=0) for name in ("vm:2", "vm:3")] == pytest.approx([0.99, 0.99])
    assert result["vm:3"].omitted_probability == 0


def test_topologies_come_likeliest_first_and_after_their_parts():
    outages = Outages(np.arange(6), np.array([0.01, 0.2, 0.03, 0.11, 0.002, 0.07]), np.ones(6))
    chosen = choose_topologies(outages, np.ones(6), most=100, tolerance=-1)
    assert sorted(chosen) == sorted(part for size in range(7) for part in combinations(range(6), size))
    assert (np.diff([outages.chance(one) for one in chosen[7:]]) <= 0).all()
    assert sum(map(outages.chance, chosen)) == pytest.approx(1)
