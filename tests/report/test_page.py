import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest
from made_results import AWKWARD, made_result, normal_curve

import pfdf
from pfdf.grid.outputs import Limit
from pfdf.report import cascade_page, violations_page


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.ids, self.parts = [], [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join("".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "srcset", "href")]
        self.ids += [value for name, value in attributes if name == "id"]

    def handle_data(self, data):
        self.parts.append(data)

    def assert_self_contained(self):
        assert not {"script", "link", "iframe"} & set(self.tags)
        for address in self.addresses:
            if address.startswith("#"):
                assert address[1:] in self.ids
            else:
                picture = base64.b64decode(address.removeprefix("data:image/svg+xml;base64,"), validate=True)
                assert ElementTree.fromstring(picture).tag.endswith("svg")


@pytest.fixture
def page(tmp_path, monkeypatch):
    def write(result, **options):
        pfdf.write_report(result, tmp_path / "r.html", **options)
        return Page(tmp_path / "r.html")

    monkeypatch.setattr(violations_page, "_CURVES", 1)
    monkeypatch.setattr(cascade_page, "_TIMELINES", 1)
    return write


def test_the_page_opens_with_the_worst_violation_and_keeps_names_as_text(page):
    check = made_result(curve_options={"simulated": True}, method="sequential")
    result = made_result(study_name=AWKWARD, notes=(AWKWARD,), unsolved_probability=0.004)
    written = page(result, check=check)
    written.assert_self_contained()
    order = [
        f'The voltage at bus 5 "{AWKWARD}" is below 0.9 p.u. for 199 hours a year',
        "no solution with probability 0.0040",
        "Limits, worst first",
        "The worst violations, one by one",
        "9 lower voltage limits of 0.9 p.u.",
        "Check by simulation",
    ]
    places = [written.text.index(words) for words in order]
    assert places == sorted(places)


def test_thousands_of_violations_leave_the_page_short(page):
    curve = normal_curve("p:1", 0.0, 1.0, timed=False)
    result = made_result(limits=tuple(Limit("p:1", "above", k / 1000) for k in range(2000)))
    result._curves["p:1"] = curve
    written = page(result)
    assert written.tags.count("tr") < 530
    assert "1,485 that are violated less" in written.text


def test_a_page_with_no_violation_shows_the_nearest_limits(page):
    written = page(made_result({}, curve_options={"timed": False}))
    written.assert_self_contained()
    assert "No violation was found" in written.text
    assert "The nearest limits" in written.text


def test_a_cascade_page(page):
    result = pfdf.load_result(Path(__file__).parents[1] / "io" / "saved" / "cascade-v1.pfdf")
    written = page(result)
    written.assert_self_contained()
    assert f"Cascade {result.cascades.cascade[result.cascades.energy_mwh.idxmax()]}: " in written.text


def test_another_study_is_refused(page):
    with pytest.raises(pfdf.PfdfError, match="must be the Study that gave this result"):
        page(made_result(), study=pfdf.load_study("ieee14"))
