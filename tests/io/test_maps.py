"""A network's own coordinates in maps and GeoJSON, and the warning on single-phase elements."""

import json

import numpy as np
import pytest
from feeder_grids import open_ring, tree
from matplotlib.figure import Figure

import pfdf

PLACES = [[10.0, 60.0], [10.2, 60.1], [10.4, 60.0]]


def test_maps_stand_on_the_buses_own_coordinates(tmp_path):
    pfdf.save_result(pfdf.solve(pfdf.Study(pfdf.read_network(open_ring(PLACES)))), tmp_path / "r.pfdf")
    points = pfdf.plot_grid(pfdf.load_result(tmp_path / "r.pfdf"), figure=Figure()).axes[0].collections[3].get_offsets()
    # At 60 degrees north, a degree of longitude is half as long as one of latitude.
    assert ((points - points[0]) / (points[1, 1] - points[0, 1])).data == pytest.approx(
        np.array([[0, 0], [1, 1], [2, 0]]), abs=0.01
    )


def test_tables_as_geojson(tmp_path):
    study, path = pfdf.Study(pfdf.read_network(open_ring([*PLACES[:2], None]))), tmp_path / "t.geojson"

    def features(result, **given):
        pfdf.export_result(result, path, **given)
        return json.loads(path.read_text(encoding="utf-8"))["features"]

    table = pfdf.hosting_capacity(study)
    found = features(table, study=study)
    assert [one["geometry"]["coordinates"] for one in found] == [*PLACES[:2], pytest.approx([10.1, 60.05])]
    assert [one["properties"]["capacity_mw"] for one in found] == [None, *table.capacity_mw[1:]]
    line = {"type": "LineString", "coordinates": PLACES[:2]}
    assert features(pfdf.contingencies(study, outages="branch line.0"), study=study)[0]["geometry"] == line
    assert features(pfdf.solve(study, outputs=["loading:line.0"]))[0]["geometry"] == line
    assert features(pfdf.uptake(study, p_mw=-9, shares=1), study=study)[0]["geometry"] is None
    with pytest.raises(pfdf.PfdfError, match="pass study="):
        features(table)
    with pytest.raises(pfdf.PfdfError, match="has no coordinates"):
        features(pfdf.solve(tree(24)))


@pytest.mark.parametrize("other_mw", [0.0, 0.1])
def test_single_phase_elements_are_named_in_every_result(other_mw):
    net = open_ring()
    pytest.importorskip("pandapower").create_asymmetric_load(net, 1, p_a_mw=0.1, p_b_mw=other_mw, p_c_mw=other_mw)
    load = {"buses": "all", "process": {"values": [0.5, 1], "rates_per_h": [[0, 0.1], [0.1, 0]]}}
    study = pfdf.Study(pfdf.read_network(net), load=load)
    tables = [pfdf.events(study, years=0.1), pfdf.contingencies(study, samples=9), pfdf.uptake(study, 1, 1, shares=1)]
    results = [
        pfdf.solve(study),
        pfdf.simulate(study, samples=50),
        pfdf.snapshot(study),
        pfdf.power_flow(study.network),
    ]
    results.append(pfdf.rare_event(study, "vm:1", below=0.997, max_flows=2000))
    for notes in [*(table.attrs["notes"] for table in tables), *(result.notes for result in results)]:
        assert any("single-phase" in note and "runpp_3ph" in note for note in notes) == (not other_mw)
