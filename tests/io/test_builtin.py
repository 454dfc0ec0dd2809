import shutil

import numpy as np
import pytest
from pypower import api
from small_studies import point

import pfdf
from pfdf.io.builtin import builtin_files, builtin_studies

SOURCES = {"rts79-adequacy": "case24_ieee_rts", "ieee14": "case14", "ne39": "case39", "ieee300": "case300"}


@pytest.mark.parametrize("name", builtin_studies())
def test_a_copy_of_each_study_loads(name, tmp_path):
    for path in builtin_files(name):
        shutil.copy(path, tmp_path)
    study = pfdf.load_study(tmp_path / f"{name}.toml")
    assert (study.name, study.description) == (name, builtin_studies()[name])
    assert study._model.inputs


@pytest.mark.parametrize(("name", "source"), SOURCES.items())
def test_the_networks_are_those_of_pypower(name, source):
    ours, theirs = pfdf.read_network(builtin_files(name)[1]), pfdf.read_network(getattr(api, source)())
    np.testing.assert_allclose(pfdf.power_flow(ours).va_deg, pfdf.power_flow(theirs).va_deg, atol=1e-9)


def test_the_rts_load_and_units_are_the_published_ones():
    study = pfdf.load_study("rts79-adequacy")
    load_mw = 2850 * study._model.inputs[0].values[:, 0]
    assert (len(load_mw), load_mw.max(), load_mw.min()) == pytest.approx((8736, 2850, 965.615625), abs=1e-9)
    assert load_mw.sum() == pytest.approx(15_297_074.71, abs=0.01)
    assert study.network.generators.pmax_mw[study._model.unit_rows].sum() == 3405


def test_rts79_has_the_papers_farms_in_place_of_three_units():
    model = pfdf.load_study("rts79")._model
    units, full = model.network.generators, point(model, np.concatenate([one.values.max(0) for one in model.inputs]))
    assert sorted(zip(units.bus[~units.in_service], units.pmax_mw[~units.in_service], strict=True)) == [
        (7, 100),
        (7, 100),
        (23, 350),
    ]
    assert full.injection_mva[[2, 7], 0] == pytest.approx([300 * (1 + 37j / 180), 350 * (1 + 35j / 171)], rel=1e-3)


def test_ne39_has_the_papers_inputs():
    model = pfdf.load_study("ne39")._model
    assert (len(model.outage_rows), len(model.unit_rows)) == (46, 10)
    assert sorted(one.width for one in model.inputs)[-2:] == [4, 21]
    assert 1 - model.mean[model.outage_signals].prod() == pytest.approx(0.605, abs=1e-3)
