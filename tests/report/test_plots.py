import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from made_results import AWKWARD, made_result
from matplotlib.figure import Figure
from pypower.api import case118
from scipy.spatial.distance import pdist
from scipy.special import ndtr

import pfdf
from pfdf.report import layout
from pfdf.report.grid_map import violation_probabilities

pytestmark = pytest.mark.filterwarnings("ignore:Glyph", "error::RuntimeWarning")


def line(axes, label):
    x, y = next(one for one in axes.lines if one.get_label() == label).get_data()
    return x[y > 1e-30], y[y > 1e-30]


def test_curves_show_the_violated_tail_with_its_limit_over_the_simulation():
    check = made_result({"vm:5": (0.95, 0.02)}, curve_options={"simulated": True}, method="sequential")
    figure = pfdf.plot_curve(made_result(), "vm:5", check=check, figure=Figure())
    probability, frequency, duration = figure.axes
    for label, mean in [("multilinear", 0.94), ("sequential", 0.95)]:
        x, y = line(probability, label)
        np.testing.assert_allclose(y, ndtr((x - mean) / 0.02), rtol=3e-3)
        assert y.min() < 2e-6
    x, y = line(frequency, "multilinear")
    np.testing.assert_allclose(y, 8760 * 0.05 * np.exp(-(((x - 0.94) / 0.02) ** 2) / 2), rtol=3e-3)
    assert [axes.texts[0].get_text() for axes in (probability, duration)] == ["0.023 at limit 0.9", "3.4 at limit 0.9"]
    assert AWKWARD in figure.get_suptitle()
    figure.savefig(io.BytesIO(), format="svg")


def test_a_limit_deep_in_the_tail_stays_on_the_plot():
    figure = pfdf.plot_curve(made_result(), "loading:3", above=130, figure=Figure())
    assert figure.axes[0].get_ylim()[0] < ndtr(-6)
    assert figure.axes[0].texts[0].get_text() == "9.9e-10 at limit 130"


def test_a_timeless_or_constant_output_is_plotted():
    assert len(pfdf.plot_curve(made_result(curve_options={"timed": False}), "vm:5", figure=Figure()).axes) == 1
    low, high = pfdf.plot_curve(made_result({"vm:1": (1.0, 0.0)}), "vm:1", figure=Figure()).axes[0].get_xlim()
    assert low < 1 < high


def test_the_grid_colours_only_the_elements_at_risk():
    result = made_result()
    buses, branches = violation_probabilities(result.network, result.violations())
    assert (np.flatnonzero(buses).tolist(), np.flatnonzero(branches).tolist()) == ([4], [2])
    positions = {number: (number, number**2) for number in range(1, 10)}
    *_, hot_branches, _, hot_buses = pfdf.plot_grid(result, positions=positions, figure=Figure()).axes[0].collections
    assert hot_buses.get_offsets().tolist() == [[5, 25]]
    assert hot_branches.get_segments()[0].tolist() == [[5, 25], [6, 36]]
    with pytest.raises(pfdf.PfdfError, match="for bus 2"):
        pfdf.plot_grid(result, positions={1: (0, 0)}, figure=Figure())


def test_the_layout_fits_distances_as_well_as_kamada_kawai_and_nearly_so_with_few_pivots(monkeypatch):
    network, graph = pfdf.read_network(case118()), nx.empty_graph(118)
    graph.add_edges_from(zip(network.from_at, network.to_at, strict=True))
    hops = nx.floyd_warshall_numpy(graph)[np.triu_indices(118, 1)]

    def fit(points):
        assert pdist(points).min() > 0
        return np.corrcoef(pdist(points), hops)[0, 1]

    reference = fit(list(nx.kamada_kawai_layout(graph).values()))
    assert fit(layout.bus_positions(network)) > 0.99 * reference
    monkeypatch.setattr(layout, "_MOST_PIVOT_PAIRS", 1)
    assert fit(layout.bus_positions(network)) > 0.95 * reference


def test_minor_drivers_share_one_bar():
    shares = [0.1, 0.5, 0.05, 0.35]
    drivers = pd.DataFrame({"input": ["a", "$b$", "c", "d"], "probability_share": shares, "frequency_share": np.nan})
    axes = pfdf.plot_drivers(drivers, top=2, figure=Figure()).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["$b$", "d", "2 others"]
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([0.5, 0.35, 0.15])


def test_a_timeline_has_a_bar_from_each_trip_to_its_reconnection():
    result = pfdf.cascade(pfdf.load_study("mrts"), years=1, rng=1, load_level=1.5)
    worst = result.cascades.loc[result.cascades.energy_mwh.idxmax()]
    events = result.events[result.events.cascade == worst.cascade]
    outages, _, temperature = pfdf.plot_cascade(result, figure=Figure()).axes
    for event, edge in [("trip", lambda bar: bar.get_x()), ("reconnect", lambda bar: bar.get_x() + bar.get_width())]:
        times = events.time_h[events.event == event] - worst.start_h
        assert sorted(map(edge, outages.patches)) == pytest.approx(sorted(times), abs=1e-9)
    assert result.trace_branch in temperature.get_title("left")
    with pytest.raises(pfdf.PfdfError, match="no cascade 9999"):
        pfdf.plot_cascade(result, 9999)
