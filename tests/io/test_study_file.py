import contextlib
import pickle
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from damaged_files import read_damaged_study
from small_studies import point

import pfdf
from pfdf.io import study_file
from pfdf.processes.tables import Table

STUDIES = Path(__file__).with_name("studies")
HEAD = 'version = 1\nnetwork = "grid.m"\n'


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(STUDIES, tmp_path / "a folder"))


def load(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return pfdf.load_study(folder / "study.toml")


def refusal(folder, text):
    with pytest.raises(pfdf.PfdfError) as caught:
        load(folder, text)
    return str(caught.value)


def fixture_text(name="every-key"):
    return (STUDIES / f"{name}.toml").read_text(encoding="utf-8")


def test_version_1_keeps_its_meaning():
    study = pickle.loads(pickle.dumps(pfdf.load_study(str(STUDIES / "every-key.toml"))))
    assert (study.name, study.description, study._model.reactive_limits) == ("every key", "Süd grid", True)
    mean = point(study._model)
    loads = [21.7 * 2.2 / 3, 94.2 * 2.2 / 3, 47.8, 7.6, 11.2 * 2.2 / 3, 0, 0, 25, 9 * 42 / 64, 3.5]
    np.testing.assert_allclose(mean.demand_mva.real[1:11, 0], 1.05 * np.array(loads))
    np.testing.assert_allclose(mean.injection_mva[11:, 0], [9 + 1.8j, 2.2, 5 * 0.425])
    assert mean.injection_mva[5, 0].imag / mean.injection_mva[5, 0].real == pytest.approx(-np.tan(np.arccos(0.95)))
    assert study._model.allocation.bounds_mw == pytest.approx([0.015, 8.3])
    assert (study._model.outage_rows.tolist(), study.network.branches.rating_mva[0]) == ([0, 2, 19], 120)


def test_every_key_is_in_the_fixtures_and_in_the_docs(monkeypatch):
    allowed, allow = set(), Table.allow
    monkeypatch.setattr(Table, "allow", lambda table, keys: (allowed.update(keys), allow(table, keys)))
    names = [path.stem for path in STUDIES.glob("*.toml")]
    for name in names:
        pfdf.load_study(STUDIES / f"{name}.toml")
    written = set(re.findall(r"(\w+)(?: =|\]|\.\w+\])", "".join(map(fixture_text, names))))
    assert sorted(allowed - written) == []
    assert sorted(allowed - keys_in_the_reference()) == []


def keys_in_the_reference():
    """Return the words set as code in docs/keys.md, and in the pages that its opening list hands tables over to."""
    docs = STUDIES.parents[2] / "docs"
    reference = (docs / "keys.md").read_text(encoding="utf-8")
    linked = re.findall(r"\]\(([\w-]+\.md)", re.search(r"(?ms)^- .*?^$", reference)[0])
    text = reference + "".join((docs / page).read_text(encoding="utf-8") for page in linked)
    return set(re.findall(r"\w+", " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", text))))


def test_all_problems_come_at_once(folder):
    text = (
        '[[injection]]\nbus = 3\np_mw = 1\nprocess = "steam"\n[[injection]]\nbus = 99\np_mw = 1\n'
        "[process.steam]\nmtbf_h = 1200\nmttr_h = 50\n"
        '[[load]]\nbuses = "all"\nprocess = { file = "absent.csv", column = "a", states = 0 }\n'
    )
    first, *lines = refusal(folder, HEAD + text).split("\n")
    assert first == "study.toml: 4 problems"
    assert "  [[injection]] 2: bus 99 is not in grid.m" in lines
    assert '  [process.steam]: unknown key "mtbf_h"; did you mean "mttf_h"?' in lines
    assert "  [[load]] 1, process: states must be at least 1, not 0" in lines
    assert any(line.startswith("  [[load]] 1, process: ") and "absent.csv" in line for line in lines)


def test_the_tables_are_checked_even_without_their_network(folder):
    message = refusal(folder, fixture_text().replace("grid.m", "gird.m").replace("mttr_h = 50", "mttr_h = -50"))
    assert message.startswith("study.toml: 2 problems")
    assert "gird.m" in message
    assert "[process.steam]: mttr_h must be above 0" in message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", '"version" is missing'),
        ('version = 2\nnetwork = "grid.m"\nnew = 1', "version is 2, but this pfdf reads version = 1; a newer pfdf"),
        ('version = true\nnetwork = "grid.m"', "version is true"),
        (HEAD + "[[lod]]", 'unknown key "lod"; did you mean "load"?'),
        ('version = 1\nnetwork = "C:\\Users\\grid.m"', "forward slashes"),
        ('version = 1\nnetwork = "data\\net.m"', "forward slashes"),
        ("version = 1\nnetwork = \u201cgrid.m\u201d", "straight quotes"),
        (HEAD + "load_scale = 1,1", "decimals with a point"),
        (HEAD + "load_scale = nan", "load_scale must be finite"),
        (HEAD + "[[limit]]\nbuses = 3\nvmin_pu = 0.9\nreactive_limits = true", "above the first [table]"),
        (HEAD + '[process.a]\nfiel = "series.csv"\ncolumn = "east"', 'did you mean "file"?'),
        pytest.param(HEAD + "load_scale = " + "9" * 5000, "not valid TOML", id="long number"),
        pytest.param(HEAD + "load = " + "[" * 100_000, "nested more than 12 deep", id="deep list"),
        pytest.param(HEAD + "a." * 100_000 + "b = 1", "nested more than 12 deep", id="deep key"),
    ],
)
def test_refusals(folder, text, cause):
    assert cause in refusal(folder, text)


def test_an_oversized_file_is_refused(folder, monkeypatch):
    monkeypatch.setattr(study_file, "MOST_BYTES", 1000)
    assert "study.toml" in refusal(folder, HEAD + "#" * 2000)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("rts97", 'did you mean "rts79"'), ("absent.toml", "absent.toml"), ("case9.m", "pfdf init"), (3, "name or path")],
)
def test_a_study_that_is_not_there(name, cause):
    with pytest.raises(pfdf.PfdfError, match=cause):
        pfdf.load_study(name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(folder, encoding):
    (folder / "data").mkdir()
    (folder / "grid.m").rename(folder / "data" / "grid.m")
    text = fixture_text().replace('"grid.m"', "'data\\grid.m'").replace("\n", "\r\n")
    study = load(folder, text, encoding)
    assert study.description == "Süd grid"
    assert np.array_equal(study._model.mean, pfdf.load_study(STUDIES / "every-key.toml")._model.mean)


def test_the_files_of_a_study():
    names = [path.name for path in study_file.study_files(STUDIES / "every-key.toml")]
    assert names == ["every-key.toml", "grid.m", "series.csv", "series.xlsx"]


@pytest.mark.filterwarnings("error", "ignore::pfdf.PfdfWarning")
def test_fuzzing_gives_a_sound_model_or_a_pfdf_error(folder):
    loaded = 0
    for seed in range(100):
        with contextlib.suppress(pfdf.PfdfError):
            read_damaged_study(random.Random(seed), folder)
            loaded += 1
    assert loaded
