"""Run the pfdf command in this process, in an empty folder that holds a small study."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from pfdf.cli import main
from pfdf.io.builtin import builtin_files

STUDY = """\
version = 1
network = "grid.m"

[[load]]
buses = "all"
shared = true
process = { values = [0.7, 1.0, 1.2], rates_per_h = [[0, 0.1, 0], [0.1, 0, 0.02], [0, 0.2, 0]] }

[[generator]]
rows = [2]
process = { mttf_h = 900, mttr_h = 100 }

[[limit]]
buses = "all"
vmin_pu = 0.9
vmax_pu = 1.1

[[limit]]
branches = "all"
rating_mva = 0

[[limit]]
branches = [1]
rating_mva = 175
"""


@dataclass
class Run:
    status: int
    out: str
    err: str

    def row(self, output):
        return next(line for line in self.out.splitlines() if line.startswith(f"{output} "))


@pytest.fixture
def pfdf_command(tmp_path, monkeypatch, capsys):
    """A function that runs one command line. Branch 1 of s.toml is overloaded in some states, and nothing else is."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(builtin_files("ieee14")[1], "grid.m")
    Path("s.toml").write_text(STUDY, encoding="utf-8")

    def run(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        return Run(status, *capsys.readouterr())

    return run
