import dataclasses
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_results import AWKWARD, made_result, normal_curve

import pfdf

FIXTURES = Path(__file__).parent / "saved"


def assert_same(left, right):
    if dataclasses.is_dataclass(left):
        assert type(left) is type(right)
        for field in dataclasses.fields(left):
            assert_same(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, pd.DataFrame):
        pd.testing.assert_frame_equal(left, right, check_exact=True, check_dtype=len(left) > 0)
    elif isinstance(left, Mapping):
        assert list(left) == list(right)
        for key in left:
            assert_same(left[key], right[key])
    elif isinstance(left, tuple):
        assert isinstance(right, tuple)
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(left, right, strict=True)


def reopened(result, tmp_path):
    pfdf.save_result(result, tmp_path / "r.pfdf")
    return pfdf.load_result(tmp_path / "r.pfdf")


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(members["result.json"])
    change(index)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"result.json": json.dumps(index)}).items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def saved(tmp_path):
    pfdf.save_result(made_result(curve_options={"points": 41}), tmp_path / "r.pfdf")
    return tmp_path / "r.pfdf"


def test_curves_of_every_length_and_kind_come_back_bit_for_bit_across_blocks(tmp_path):
    curves = {
        f"p:{k}": normal_curve(f"p:{k}", k - 9.0, 0.3, points=2 + k % 7, timed=k % 3 > 0, simulated=k % 5 == 0)
        for k in range(1100)
    }
    curves["p:1"] = dataclasses.replace(curves["p:1"], _level_error=(np.inf, np.nan), omitted_probability=1e-7)
    result = made_result(notes=(AWKWARD,), settings={"seed": 2**100, "gap": np.inf}, unsolved_frequency=0.1)
    result = dataclasses.replace(
        result, _curves=curves, network=dataclasses.replace(result.network, bus_aliases={77: 5})
    )
    assert_same(result, reopened(result, tmp_path))


@pytest.mark.parametrize("method", ["solve", "simulate"])
def test_a_real_result_reopens_with_the_same_answers(method, tmp_path):
    options = {"samples": 200, "rng": 1} if method == "simulate" else {}
    result = getattr(pfdf, method)(pfdf.load_study("rts79"), outputs=["vm:3", "loading:6", "p:6"], **options)
    loaded = reopened(result, tmp_path)
    assert_same(result, loaded)
    assert_same(result.violations(), loaded.violations())
    assert loaded["p:3-9"].mean == result["p:6"].mean


def test_a_cascade_result_reopens_with_all_its_tables(tmp_path):
    result = pfdf.cascade(pfdf.load_study("mrts"), years=1, rng=1, load_level=1.5)
    assert len(result.cascades)
    assert_same(result, reopened(result, tmp_path))


def test_version_1_files_still_open():
    result = pfdf.load_result(FIXTURES / "result-v1.pfdf")
    worst = result.violations().iloc[0]
    assert (worst.output, worst.element) == ("vm:5", f'bus 5 "{AWKWARD}"')
    assert worst.probability == pytest.approx(0.02275, rel=1e-3)
    assert worst.events_per_year == pytest.approx(8760 * 0.05 * np.exp(-2), rel=1e-3)
    cascades = pfdf.load_result(FIXTURES / "cascade-v1.pfdf")
    assert cascades.cascade_mwh == pytest.approx(cascades.cascades.energy_mwh.sum() / cascades.years)
    assert cascades.cascade_mwh > 0


def test_a_newer_version_is_refused_by_name(saved):
    with pytest.raises(pfdf.PfdfError, match=r"r\.pfdf: it has format version 99, from pfdf 9\.0.*upgrade"):
        pfdf.load_result(rewritten(saved, lambda index: index.update(version=99, written_by="pfdf 9.0")))


@pytest.mark.parametrize(
    "change",
    [
        lambda index: index["content"]["fields"].pop("network"),
        lambda index: index["content"]["fields"]["network"].update(type="pathlib.Path"),
        lambda index: index["content"]["fields"]["network"]["fields"]["buses"]["fields"]["kind"].update(dtype="O"),
        lambda index: index["content"]["fields"]["curves"].update(blocks=2),
        lambda index: index.update(content=[]),
    ],
)
def test_an_index_that_does_not_fit_is_called_damaged(saved, change):
    with pytest.raises(pfdf.PfdfError, match="damaged"):
        pfdf.load_result(rewritten(saved, change))


def test_a_flipped_or_missing_byte_is_refused_or_harmless(saved):
    whole, rng, refused = saved.read_bytes(), np.random.default_rng(0), 0
    expected = pfdf.load_result(saved)
    for place in rng.integers(4, len(whole), 60):
        saved.write_bytes(whole[:place])
        with pytest.raises(pfdf.PfdfError, match="damaged or cut short"):
            pfdf.load_result(saved)
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << rng.integers(8)]) + whole[place + 1 :])
        try:
            assert_same(expected, pfdf.load_result(saved))
        except pfdf.PfdfError:
            refused += 1
    assert refused > 30


def test_a_file_past_the_size_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr("pfdf.io.saved_curves._MOST_BYTES", 1000)
    with pytest.raises(pfdf.PfdfError, match=r"r\.pfdf: it unpacks to"):
        pfdf.load_result(saved)


def test_other_files_are_not_taken_for_results(tmp_path):
    pfdf.export_result(made_result(), tmp_path / "r.json")
    np.savez(tmp_path / "r.npz", a=[1])
    for name, cause in [
        ("r.json", "not a saved"),
        ("r.npz", "not a saved"),
        ("none", "cannot be read"),
        ("", "be read"),
    ]:
        with pytest.raises(pfdf.PfdfError, match=cause):
            pfdf.load_result(tmp_path / name)
    with pytest.raises(pfdf.PfdfError, match="not a DataFrame"):
        pfdf.save_result(made_result().violations(), tmp_path / "r.pfdf")


@pytest.mark.parametrize(
    ("write", "name"), [("save_result", "r.pfdf"), ("export_result", "r.json"), ("export_result", "r.csv")]
)
def test_a_failed_write_leaves_the_old_file_and_no_other(write, name, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / name).write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(pfdf.PfdfError, match=f"{name}: cannot be written: No space"):
        getattr(pfdf, write)(made_result(), tmp_path / name)
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [(name, b"old")]
