import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from line_studies import assert_same, chain_study, line, load_study, normal

import pfdf
from pfdf.sampling.tally import Tally

TESTS = Path(__file__).parents[1]
RUN = {"years": 0.1, "rng": 7, "outputs": ["p:1"]}


@pytest.fixture(scope="module")
def whole():
    return pfdf.simulate(chain_study(), **RUN, threads=1)


def interrupt_after(monkeypatch, batches):
    plus = Tally.plus

    def interrupted(self, batch):
        if self.batches == batches:
            raise KeyboardInterrupt
        return plus(self, batch)

    monkeypatch.setattr(Tally, "plus", interrupted)


@pytest.mark.parametrize("size", [{"years": 0.1}, {"method": "mc", "samples": 3000}, {"samples": 300}])
def test_a_seed_gives_the_same_answer_on_any_number_of_threads(size):
    assert_same(*(pfdf.simulate(chain_study(), **size, rng=3, threads=threads) for threads in (1, 3)))


def test_a_fresh_seed_is_reported_and_repeats_the_run():
    first, second = (pfdf.simulate(load_study(normal()), "mc", samples=50) for _ in range(2))
    assert first["p:1"].mean != second["p:1"].mean
    assert_same(first, pfdf.simulate(load_study(normal()), "mc", samples=50, rng=first.settings["seed"]))


def test_a_study_with_no_inputs_is_its_base_case():
    for method in ("sequential", "mc", "lhs"):
        assert pfdf.simulate(pfdf.Study(line()), method, rng=np.random.default_rng(1))["p:1"].mean == 100


def test_memory_does_not_grow_with_the_years(monkeypatch):
    monkeypatch.setattr("pfdf.sampling.sizing._MOST_STATES", 100)
    monkeypatch.setattr("pfdf.sampling.sizing._SEQUENTIAL_BATCHES", 4)
    study, peaks = chain_study(), []
    pfdf.simulate(study, years=0.01)
    for years in (0.1, 0.8):
        tracemalloc.start()
        pfdf.simulate(study, years=years, rng=1, outputs=["p:1"], threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_progress_is_shown_when_asked(capsys):
    pfdf.simulate(chain_study(), samples=20, progress=True)
    assert "0/10" in capsys.readouterr().err


def test_ctrl_c_returns_a_partial_result_that_resumes(whole, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        interrupt_after(patch, 10)
        partial = pfdf.simulate(chain_study(), **RUN, threads=2, checkpoint=tmp_path / "run")
    assert partial.partial and not whole.partial and "after 10 of its 40" in partial.notes[-1]
    assert partial.settings["years"] == pytest.approx(0.025)
    assert partial["p:1"].probability_error(above=60) > whole["p:1"].probability_error(above=60)
    assert_same(whole, pfdf.simulate(chain_study(), **RUN | {"rng": None}, checkpoint=tmp_path / "run"))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_ctrl_c_before_any_batch_is_passed_on(monkeypatch):
    interrupt_after(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt):
        pfdf.simulate(chain_study(), **RUN)


def test_a_killed_run_resumes_to_the_same_answer(whole, tmp_path):
    script = f"""
import os, pfdf, line_studies
from pfdf.sampling.tally import Tally
plus = Tally.plus
Tally.plus = lambda self, batch: os._exit(9) if self.batches == 5 else plus(self, batch)
pfdf.simulate(line_studies.chain_study(), **{RUN}, checkpoint={str(tmp_path / "run")!r})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=TESTS, check=False).returncode == 9
    with np.load(tmp_path / "run") as saved:
        assert 1 <= saved["sum_batches"] <= 5
    assert_same(whole, pfdf.simulate(chain_study(), **RUN, checkpoint=tmp_path / "run"))


def test_a_checkpoint_of_format_1_still_resumes(whole, tmp_path):
    path = shutil.copy(TESTS / "fixtures" / "checkpoint-1.npz", tmp_path)
    resumed = pfdf.simulate(chain_study(), **RUN, checkpoint=path)
    assert resumed.power_flows == whole.power_flows
    for figure in ("probability", "frequency", "probability_error"):
        assert getattr(resumed["p:1"], figure)(above=60) == pytest.approx(getattr(whole["p:1"], figure)(above=60))


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = Path(shutil.copy(TESTS / "fixtures" / "checkpoint-1.npz", tmp_path))
    before = path.read_bytes()
    for study, change, cause in [
        (chain_study(load_scale=1.01), {}, "a different study"),
        (chain_study(limit={"output": "p:1", "above": 90}), {}, "a different study"),
        (chain_study(), {"years": 0.2}, "years was 0.1 and is now 0.2"),
        (chain_study(), {"rng": 8}, "rng was 7 and is now 8"),
        (chain_study(), {"outputs": ["q:1"]}, "outputs was"),
    ]:
        with pytest.raises(pfdf.PfdfError, match=cause):
            pfdf.simulate(study, **RUN | change, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "sequental"}, 'did you mean "sequential"'),
        ({"method": "sequential", "samples": 10}, "runs for years="),
        ({"method": "mc", "years": 1}, "no chronology"),
        ({"years": float("nan")}, "years must be a positive number"),
        ({"samples": 2.5}, "samples must be a whole number"),
        ({"rng": -1}, "rng must be"),
        ({"threads": 0}, "threads must be"),
        ({"executor": "tcp://127.0.0.1:8786"}, "executor must be"),
        ({"outputs": ["vm:9"]}, "no bus 9"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(options, cause):
    with pytest.raises(pfdf.PfdfError, match=cause):
        pfdf.simulate(chain_study(), **options)


def test_sequential_needs_a_chronology():
    with pytest.raises(pfdf.PfdfError, match=r'no rates or timestamps .* Use "lhs" or "mc"'):
        pfdf.simulate(load_study(normal()), "sequential")


def test_a_study_in_which_nothing_solves_is_refused():
    study = load_study({"values": [-20, 20], "probabilities": [0.5, 0.5]})
    with pytest.raises(pfdf.PfdfError, match="none of the 20 simulated states has an AC solution"):
        pfdf.simulate(study, "mc", samples=20)


def test_a_run_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr("pfdf.sampling.sizing._physical_memory", lambda: 1e6)
    with pytest.raises(pfdf.PfdfError, match="Pick at most 1 with outputs="):
        pfdf.simulate(chain_study(), threads=1)
