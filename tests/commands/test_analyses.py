import json
import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import command_line
import pandas as pd
import pytest
from command_line import STUDY
from made_results import made_result

import pfdf
from pfdf.commands.arguments import build_parser
from pfdf.results.result import LINEAR_CAVEAT

pfdf_command = command_line.pfdf_command


def python_m_pfdf(*arguments, **options):
    return subprocess.run([sys.executable, "-m", "pfdf", *arguments], check=False, timeout=120, **options)


def test_run_prints_and_writes_what_solve_returns(pfdf_command):
    run = pfdf_command("run s.toml --threads 1 --json r.json --csv r.csv --save r.pfdf")
    worst = pfdf.solve(pfdf.load_study("s.toml")).violations().iloc[0]
    assert (run.status, worst.output) == (0, "loading:1")
    printed = [float(word.replace(",", "")) for word in run.row("loading:1").rstrip(" ?").split()[-4:]]
    expected = [worst.probability, worst.hours_per_year, worst.events_per_year, worst.duration_h]
    assert printed == pytest.approx(expected, rel=0.05)
    assert "28 other limits" in run.out
    assert json.loads(Path("r.json").read_text(encoding="utf-8"))["violations"][0]["probability"] == worst.probability
    assert len(pd.read_csv("r.csv")) == 29
    assert "Why:      High " in run.out
    assert pfdf_command("show r.pfdf").out.splitlines() == [line for line in run.out.splitlines() if "Why:" not in line]
    assert pfdf_command("show r.pfdf --all").out.count("vm:") == 28


def test_a_note_that_is_also_a_warning_is_given_once(pfdf_command):
    pfdf.save_result(made_result(method="linear", notes=(LINEAR_CAVEAT,)), "r.pfdf")
    assert pfdf_command("show r.pfdf").out.count(LINEAR_CAVEAT) == 1


def test_run_says_when_nothing_is_violated(pfdf_command):
    Path("s.toml").write_text(STUDY.replace("175", "0"), encoding="utf-8")
    out = pfdf_command("run s.toml").out
    assert out.endswith("No limit is violated (28 checked, in every state).\n")
    assert "The limits that come nearest" in out
    assert "No branch has a rating" in out


def test_verify_prints_both_answers_and_reports_them(pfdf_command):
    run = pfdf_command("run s.toml --outputs loading:1,vm:14 --verify --years 2 --seed 1 --report r.html --json r.json")
    assert run.status == 0
    assert "1 limit checked by simulation" in run.out
    (row,) = json.loads(Path("r.json").read_text(encoding="utf-8"))["verification"]
    assert row["verdict"] == "agrees"
    assert row["check_probability"] == pytest.approx(row["probability"], rel=0.3)
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Check by simulation" in page
    assert "<dt>Why</dt><dd>High " in page


def test_verify_turns_to_importance_sampling_for_a_tail_that_the_simulation_misses(pfdf_command):
    Path("s.toml").write_text(STUDY.replace("mttf_h = 900", "mttf_h = 9e6").replace("175", "225"), encoding="utf-8")
    (row,) = json.loads(pfdf_command("run s.toml --verify --seed 1 --json -").out)["verification"]
    assert (row["importance_sampled"], row["verdict"]) == (True, "agrees")
    # The load is at its peak for 1 hour in 21, and the unit is down for 100 hours in 9,000,100.
    assert row["check_probability"] == pytest.approx(100 / 9_000_100 / 21, rel=0.15)


def test_an_interrupted_check_does_not_cost_the_answer(pfdf_command, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(pfdf, "simulate", interrupt)
    assert pfdf_command("run s.toml --verify --save r.pfdf").status == 130
    assert pfdf.load_result("r.pfdf").method == "multilinear"


def test_a_partial_simulation_is_printed_and_marked(pfdf_command, monkeypatch):
    monkeypatch.setattr(pfdf, "simulate", lambda *_, **__: replace(made_result(method="mc"), partial=True))
    run = pfdf_command("simulate s.toml --top 1")
    assert run.status == 130
    assert "Partial result" in run.out
    assert "1 more limit of less consequence" in run.out


def test_simulate_takes_a_seed_and_a_checkpoint_and_prints_only_json(pfdf_command):
    first = json.loads(pfdf_command("simulate s.toml --samples 400 --seed 7 --checkpoint c --json -").out)
    resumed = json.loads(pfdf_command("simulate s.toml --samples 400 --checkpoint c --json -").out)
    direct = pfdf.simulate(pfdf.load_study("s.toml"), samples=400, rng=7)
    assert first["violations"] == resumed["violations"]
    assert (first["method"], first["violations"][0]["probability"]) == ("lhs", direct.violations().probability[0])


@pytest.mark.parametrize("line", ["run s.toml", "simulate s.toml --samples 200", "cascade s.toml --years 2"])
def test_the_scheduler_gets_the_work(pfdf_command, monkeypatch, line):
    function = {"run": "solve"}.get(line.split()[0], line.split()[0])
    real, seen = getattr(pfdf, function), []

    @contextmanager
    def client(address):
        yield f"client of {address}"

    monkeypatch.setattr("pfdf._parallel.dask_client", client)
    monkeypatch.setattr(pfdf, function, lambda *given, executor, **keys: seen.append(executor) or real(*given, **keys))
    assert pfdf_command(f"{line} --scheduler here").status == 0
    assert seen == ["client of here"]


def test_rare_event(pfdf_command):
    document = json.loads(pfdf_command("rare-event s.toml loading:1 --above 100 --seed 1 --json -").out)
    direct = pfdf.rare_event(pfdf.load_study("s.toml"), "loading:1", above=100, rng=1)
    assert (document["probability"], document["frequency_per_h"]) == (direct.probability, direct.frequency)
    assert "loading:1" in pfdf_command("rare-event s.toml loading:1 --above 100 --max-flows 2000").out


def test_adequacy(pfdf_command):
    assert "9.39417" in pfdf_command("adequacy rts79-adequacy --csv a.csv").out
    assert pd.read_csv("a.csv").eens_mwh[0] == pytest.approx(1176.2985)


def test_cascade(pfdf_command):
    run = pfdf_command(
        "cascade mrts --years 1 --seed 1 --load-level 1.5 --uncertainties none --csv c.csv --save c.pfdf"
    )
    direct = pfdf.cascade(pfdf.load_study("mrts"), years=1, rng=1, load_level=1.5, uncertainties=[])
    assert pd.read_csv("c.csv").energy_mwh.sum() == pytest.approx(direct.cascades.energy_mwh.sum())
    assert "not served in all (EENS)" in run.out
    assert pfdf_command("show c.pfdf").out == run.out


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("run none.toml", 1, "none.toml"),
        ("run s.toml --outputs vm:99", 1, "no bus 99"),
        ("run s.toml --years 2", 1, "add --verify"),
        ("run s.toml --effort nan", 2, "not a number above 0"),
        ("simulate s.toml --threads 0", 2, "not a whole number from 1"),
        ("show s.toml", 1, "not a saved result"),
        ("", 2, "examples:"),
    ],
)
def test_faults_get_a_message_and_a_status(pfdf_command, line, status, words):
    run = pfdf_command(line)
    assert (run.status, run.out) == (status, "")
    assert words in run.err


def test_every_bad_destination_is_refused_before_the_run(pfdf_command, monkeypatch):
    monkeypatch.setattr(pfdf, "solve", lambda *_, **__: pytest.fail("the run began"))
    run = pfdf_command("run s.toml --save . --json no/r.json --csv grid.m --report -")
    for words in ("4 problems", "it is a folder", "no folder no", "an input of this command", "needs a file name"):
        assert words in run.err
    assert "also given to --json" in pfdf_command("run s.toml --json r --csv ./r").err


def test_an_ascii_console_and_a_closed_pipe(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONWARNDEFAULTENCODING", raising=False)  # pandas would warn as it is imported
    pfdf.save_result(made_result(method="mc", curve_options={"simulated": True}), tmp_path / "r.pfdf")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    run = python_m_pfdf("show", "r.pfdf", cwd=tmp_path, env=environment, capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")
    assert b"S\\xfcd" in run.stdout
    assert b"+/-" in run.stdout
    reader, writer = os.pipe()
    os.close(reader)
    run = python_m_pfdf("show", "r.pfdf", "--csv", "r.csv", cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr.strip()) == (0, b"Wrote r.csv")


def test_help_imports_nothing_slow():
    run = python_m_pfdf("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}, capture_output=True)
    assert b"rare-event" in run.stdout
    assert b"argparse" in run.stderr
    assert b"numpy" not in run.stderr


def test_every_command_and_option_is_in_the_manual():
    """The site lists the options from the parser, so each needs its help."""
    pages = [Path(__file__).parents[2] / "docs" / page for page in ("choosing.md", "tutorial.md", "results.md")]
    manual = " ".join(page.read_text(encoding="utf-8") for page in pages)
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        assert f"pfdf {name}" in manual
        assert [action.dest for action in command._actions if not action.help] == []
