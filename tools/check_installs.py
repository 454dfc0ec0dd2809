"""Build the sdist and the Linux wheel, audit the wheel, and run a study from each way of installing.

    python tools/check_installs.py [wheel] [sdist] [git]

Each install gets a new environment outside the checkout. The git install takes the last commit.
"""

import shutil
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

from environments import ROOT, copy_project, install, new_environment, run

ROUTES = ("wheel", "sdist", "git")
POLICY = "manylinux_2_28"

LOADED_FFTW = """
import pathlib, sys, pfdf
pfdf.solve(pfdf.load_study("rts79"))
files = {line.split()[-1] for line in pathlib.Path("/proc/self/maps").read_text().splitlines() if "fftw" in line}
sys.exit(0 if files and all(file.startswith(sys.prefix) for file in files) else f"FFTW came from {files}")
"""


def require_files(archive, held, wanted):
    if missing := sorted(set(wanted) - set(held)):
        sys.exit(f"{archive.name} lacks {', '.join(missing)}")


def build_sdist(python, project, files):
    run(python, "-m", "build", "--quiet", "--sdist", "--outdir", project.with_name("sdist"), project)
    [sdist] = project.with_name("sdist").iterdir()
    with tarfile.open(sdist) as archive:
        held = [name.partition("/")[2] for name in archive.getnames()]
    require_files(sdist, held, [name for name in files if not name.startswith(".git")])
    return sdist


def build_wheel(python, sdist, files):
    """Build from the sdist. The audit fails if the wheel needs a newer system than the policy names."""
    built, audited = sdist.parent.with_name("built"), sdist.parent.with_name("audited")
    run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", built, sdist)
    [wheel] = built.iterdir()
    platform = f"{POLICY}_{wheel.stem.partition('-linux_')[2]}"
    repair = [python, "-m", "auditwheel", "repair", "--plat", platform, "--wheel-dir", audited, wheel]
    run(*repair, variables={"PATH": str(python.parent)})
    [wheel] = audited.iterdir()
    with zipfile.ZipFile(wheel) as archive:
        held = archive.namelist()
    if bundled := [name for name in held if name.startswith("pfdf.libs/")]:
        sys.exit(f"the kernels need libraries beyond the system's own: {bundled}")
    wanted = [name for name in files if name.startswith("pfdf/") and not name.endswith((".pyx", ".pxi", ".pxd"))]
    require_files(wheel, held, wanted + [f"pfdf/{name}" for name in files if name.startswith("cases/")])
    print(f"{wheel.name}: {wheel.stat().st_size / 1e6:.1f} MB")
    return wheel


def try_install(source, folder, *, compiler):
    """Without a compiler, nothing but the new environment is on the PATH."""
    python = new_environment(folder)
    variables = {} if compiler else {"PATH": str(python.parent)}
    install(python, source, variables=variables)
    printed = run(python.with_name("pfdf"), "run", "rts79", folder=folder, variables=variables, capture=True)
    print(printed)
    if "vm:" not in printed:
        sys.exit("pfdf run rts79 printed no voltage limit")
    run(python, "-c", LOADED_FFTW, folder=folder, variables=variables)
    shutil.rmtree(folder)


def main():
    routes = sys.argv[1:] or ROUTES
    if not set(routes) <= set(ROUTES):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as name:
        project, python = copy_project(Path(name, "project")), new_environment(Path(name, "builder"))
        files = [path.relative_to(project).as_posix() for path in project.rglob("*") if path.is_file()]
        install(python, "build", "auditwheel", "patchelf")
        sdist = build_sdist(python, project, files)
        sources = {"sdist": sdist, "git": f"git+{ROOT.as_uri()}"}
        for route in routes:
            source = build_wheel(python, sdist, files) if route == "wheel" else sources[route]
            try_install(source, Path(name, route), compiler=route != "wheel")
            print(f"The {route} install runs.")


if __name__ == "__main__":
    main()
