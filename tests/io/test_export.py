import json

import pandas as pd
import pytest
from made_results import AWKWARD, made_result

import pfdf
from pfdf.io.export import csv_text


def strict_json(path):
    return json.loads(path.read_text(encoding="utf-8"), parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


def test_json_is_strict_and_holds_the_figures(tmp_path):
    result = made_result(curve_options={"timed": False, "level_error": None}, unsolved_probability=0.01, notes=("n",))
    pfdf.export_result(result, tmp_path / "r.JSON")
    document = strict_json(tmp_path / "r.JSON")
    assert (document["format"], document["version"]) == ("pfdf-result-export", 1)
    assert (document["unsolved_probability"], document["notes"], document["network"]["buses"]) == (0.01, ["n"], 9)
    worst = document["violations"][0]
    assert (worst["element"], worst["events_per_year"], worst["trusted"]) == (f'bus 5 "{AWKWARD}"', None, False)
    assert worst["probability"] == result.violations().probability[0]
    assert document["outputs"]["loading:3"] == {"unit": "%", "mean": 70, "std": 10}


def test_csv_reads_back_to_the_same_numbers(tmp_path):
    result = made_result()
    pfdf.export_result(result, tmp_path / "r.csv")
    assert (tmp_path / "r.csv").read_bytes().startswith(b"\xef\xbb\xbfoutput,")
    table = pd.read_csv(tmp_path / "r.csv", float_precision="round_trip")
    assert table.element[0] == f'bus 5 "{AWKWARD}"'.replace(";=", ";'=")
    pd.testing.assert_frame_equal(
        table.drop(columns="element"), result.violations().drop(columns="element"), check_exact=True
    )


def test_names_cannot_become_formulas_but_numbers_stay_numbers():
    table = pd.DataFrame({"name": ["=1+1", "+a", " -b", "@c", "a-b"], "mw": [-1.5] * 5})
    assert csv_text(table).splitlines()[1:] == ["'=1+1,-1.5", "'+a,-1.5", "' -b,-1.5", "'@c,-1.5", "a-b,-1.5"]


def test_other_endings_and_objects_are_refused(tmp_path):
    with pytest.raises(pfdf.PfdfError, match=r"writes \.json or \.csv"):
        pfdf.export_result(made_result(), tmp_path / "r.xlsx")
    with pytest.raises(pfdf.PfdfError, match="not a dict"):
        pfdf.export_result({}, tmp_path / "r.json")
    assert not list(tmp_path.iterdir())
