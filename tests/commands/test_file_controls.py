import tomllib
from pathlib import Path

import command_line
import pytest

pfdf_command = command_line.pfdf_command
pp = pytest.importorskip("pandapower")
control = pytest.importorskip("pandapower.control")


def write_substation(*bands):
    """At their saved position, two transformers leave the lower bus under 0.95 p.u. at the peak."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [110, 20])
    pp.create_ext_grid(net, 0, 0.99)
    pp.create_load(net, 1, 36, 18)
    for band in bands:
        control.DiscreteTapControl(net, pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV"), *band)
    pp.to_json(net, "net.json")


def test_init_switches_controls_on_and_run_says_when_they_are_off(pfdf_command):
    write_substation((0.98, 1.02), (0.98, 1.02))
    assert "controls act: 2 tap changers" in pfdf_command("init net.json").out
    run = pfdf_command("run net.toml")
    assert "No limit is violated" in run.out and "are off" not in run.out
    text = Path("net.toml").read_text(encoding="utf-8")
    for off in ("controls = false", 'controls = ["shunts"]', ""):
        Path("net.toml").write_text(text.replace("controls = true", off), encoding="utf-8")
        run = pfdf_command("run net.toml")
        assert "No limit is violated" not in run.out and "are off, and stay as saved: 2 tap changers" in " ".join(
            run.out.split()
        )


def test_init_leaves_controls_that_contradict_each_other_off(pfdf_command):
    write_substation((0.98, 1.0), (1.02, 1.04))
    run = pfdf_command("init net.json")
    assert run.status == 0 and "contradict" in run.out
    assert tomllib.loads(Path("net.toml").read_text(encoding="utf-8"))["controls"] is False
