"""Throwaway environments and copies of the project, for the checks in this folder."""

import os
import shlex
import shutil
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def run(*command, folder=None, variables=None, capture=False):
    """Show a command and run it, with some environment variables changed. Stop the check if it fails."""
    words = [str(word) for word in command]
    print("+", shlex.join(words), flush=True)
    output = subprocess.PIPE if capture else None
    done = subprocess.run(words, cwd=folder, env=os.environ | (variables or {}), stdout=output, encoding="utf-8")
    if done.returncode:
        sys.exit(f"{done.stdout or ''}{Path(words[0]).name} failed with status {done.returncode}")
    return done.stdout


def new_environment(folder):
    """Create an empty virtual environment, and return its interpreter."""
    venv.create(folder, with_pip=True)
    return folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(python, *arguments, variables=None):
    run(python, "-m", "pip", "install", "--quiet", *arguments, variables=variables)


def requirements(*extras):
    """Return what the extras ask for directly."""
    groups = PYPROJECT["project"]["optional-dependencies"]
    return [each for extra in extras for each in groups[extra] if not each.startswith("pfdf[")]


def copy_project(folder):
    """Copy the work tree without what git ignores, so that no check reuses or disturbs a developer's build."""
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", folder=ROOT, capture=True)
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, folder / name)
    return folder
