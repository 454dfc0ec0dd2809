import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from line_studies import LOAD, chain_study, load_study, normal

import pfdf
from pfdf import PfdfError
from pfdf._checkpoint import Checkpoint, fingerprint


def opened(path, kind="simulate"):
    return Checkpoint(path, kind=kind, study=("a", np.arange(3)), settings={"years": 1}, rng=None)


def test_state_and_seed_come_back(tmp_path):
    first = opened(tmp_path / "run")
    assert first.state is None and first.due
    first.save({"sums": np.eye(2)})
    second = opened(tmp_path / "run")
    assert not first.due and second.seed == first.seed
    np.testing.assert_equal(second.state, {"sums": np.eye(2)})
    with pytest.raises(PfdfError, match="written by simulate, not cascade"):
        opened(tmp_path / "run", kind="cascade")


def test_a_file_that_is_no_checkpoint_is_refused_and_kept(tmp_path):
    opened(tmp_path / "whole").save({"sums": np.eye(20)})
    np.savez(tmp_path / "objects.npz", _header=np.array([{}], dtype=object))
    whole = (tmp_path / "whole").read_bytes()
    for contents in (b"", b"version = 1\n", whole[:-200], (tmp_path / "objects.npz").read_bytes()):
        (tmp_path / "run").write_bytes(contents)
        with pytest.raises(PfdfError, match="damaged, or is not a pfdf checkpoint"):
            opened(tmp_path / "run")
        assert (tmp_path / "run").read_bytes() == contents


def test_a_later_format_and_a_missing_folder_are_refused(tmp_path):
    np.savez(tmp_path / "later.npz", _header=json.dumps({"format": "pfdf checkpoint", "version": 2}))
    with pytest.raises(PfdfError, match="version 2"):
        opened(tmp_path / "later.npz")
    with pytest.raises(PfdfError, match="there is no folder"):
        opened(tmp_path / "absent" / "run")


def test_the_fingerprint_follows_laws_and_curves_but_not_names():
    def digest(std=0.1, cut_in=3, name="one"):
        farm = {"bus": 2, "wind": {"distribution": "weibull", "shape": 2, "scale": 10}, "turbines": {"big": 1}}
        turbine = {"big": {"rated_mw": 50, "cut_in_m_s": cut_in, "rated_m_s": 12, "cut_out_m_s": 25}}
        return fingerprint(load_study(normal(std=std), farm=farm, turbine=turbine, name=name)._model)

    assert digest() == digest(name="two")
    assert len({digest(), digest(std=0.11), digest(cut_in=3.5)}) == 3


def test_a_checkpoint_of_the_second_release_resumes_or_says_why_not(tmp_path):
    """The file holds 4 of 10 batches, from the released 0.2.0."""
    path = shutil.copy(Path(__file__).parent / "fixtures" / "checkpoint-2.npz", tmp_path)
    run = {"samples": 400, "rng": 1, "threads": 1}
    moving = {"branches": [1], "rating_mva": 100, "rating_process": LOAD}
    with pytest.raises(PfdfError, match=r"earlier pfdf.*rating in force"):
        pfdf.simulate(chain_study(limit=moving), **run, checkpoint=path)
    with pytest.raises(PfdfError, match="different study"):
        pfdf.simulate(chain_study(load_scale=1.1), **run, checkpoint=path)
    fresh = pfdf.simulate(chain_study(), **run)
    for _ in range(2):
        resumed = pfdf.simulate(chain_study(), **run, checkpoint=path)
        assert not resumed.partial and {*fresh} - {*resumed} == {"losses:system"}
        assert resumed["p:1"].mean == pytest.approx(fresh["p:1"].mean, rel=1e-9)
