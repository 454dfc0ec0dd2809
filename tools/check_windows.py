"""Build a Windows wheel with MinGW, install it under Wine, and run the main job and the tests.

    python tools/check_windows.py [--keep FOLDER] [pytest's arguments]

It needs micromamba, which fetches conda-forge's Python for Windows, and on Debian the packages wine, wine64 and
gcc-mingw-w64-x86-64. With --keep, a later run reuses the downloads, and the kernels unless their source has changed.
"""

import argparse
import hashlib
import shutil
import sys
import tempfile
from pathlib import Path

from environments import PYPROJECT, copy_project, install, new_environment, requirements, run

VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
TAG = VERSION.replace(".", "")
COMPILER = "x86_64-w64-mingw32-gcc"
# Python's own folder has a space and accents in its name, as a user's often has.
HOME = "Python de Zoé"
USES_AVX2 = "from pfdf._core.dispatch import instruction_sets; assert 'avx2' in instruction_sets(), 'no AVX2 kernels'"
# Some of the peers in the tests are written in Rust, which asks for this function of Windows. Wine 8 lacks it.
RANDOM_BYTES = """
#include <windows.h>
#include <ntsecapi.h>
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T size) { return RtlGenRandom(data, size); }
"""


def prepare(folder):
    """Make the Windows Python with its packages, and an environment on this machine to build in."""
    conda = ["micromamba", "create", "--yes", "--quiet", "--override-channels", "--channel=conda-forge"]
    variables = {"MAMBA_ADD_PIP_AS_PYTHON_DEPENDENCY": "false"}
    run(*conda, "--platform=win-64", "--prefix", folder / "conda", f"python={VERSION}", variables=variables)
    (folder / "conda").rename(folder / HOME)
    (folder / "random.c").write_text(RANDOM_BYTES, encoding="utf-8")
    run(COMPILER, "-shared", folder / "random.c", "-o", folder / HOME / "bcryptprimitives.dll")
    builder = new_environment(folder / "builder")
    install(builder, *PYPROJECT["build-system"]["requires"], "uv")


def install_dependencies(folder):
    """Unlike pip, uv can choose the packages by another system's markers.

    Two extras are left out, and their tests are skipped: under Wine pypowsybl crashes, and Dask's client hangs.
    """
    uv = [folder / "builder/bin/uv", "pip", "install", "--quiet", "--system-certs", "--only-binary=:all:"]
    target = ["--python-platform=windows", "--target", folder / HOME / "Lib/site-packages"]
    wanted = ["pip", *PYPROJECT["project"]["dependencies"], *requirements("pandapower", "pypsa", "test")]
    run(*uv, "--python", folder / "builder/bin/python", *target, *wanted)


def cross_compiler(folder):
    """Return the variables that make setup.py build for Windows, on the C runtime that Python uses there."""
    specs, settings = folder / "ucrt.specs", folder / "build.cfg"
    specs.write_text(run(COMPILER, "-dumpspecs", capture=True).replace("-lmsvcrt", "-lucrt"), encoding="utf-8")
    lines = ["[build_ext]", f"libraries=python{TAG}"]
    lines += [f"include_dirs={folder / HOME / 'include'}", f"library_dirs={folder / HOME / 'libs'}"]
    settings.write_text("\n".join(lines), encoding="utf-8")
    return {
        "_PYTHON_HOST_PLATFORM": "win-amd64",
        "SETUPTOOLS_EXT_SUFFIX": f".cp{TAG}-win_amd64.pyd",
        "DIST_EXTRA_CONFIG": str(settings),
        "CC": COMPILER,
        "CFLAGS": "-DNDEBUG -D_UCRT -D__MSVCRT_VERSION__=0xE00",
        "LDSHARED": f"{COMPILER} -shared -static-libgcc -specs={specs}",
    }


def build_wheel(folder, project):
    """Build by setup.py, and so with the flags that MinGW would get on Windows."""
    setup = [folder / "builder/bin/python", "-W", "ignore", "setup.py", "--quiet"]
    inside = {"folder": project, "variables": cross_compiler(folder)}
    sources = [project / "setup.py", *sorted(project.glob("pfdf/_core/*.p[xy][dix]"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.suffix != ".pyi")).hexdigest()
    kernels = folder / f"kernels-{digest[:12]}"
    if kernels.exists():
        # The copies get today's date, so Cython leaves them alone.
        shutil.copytree(kernels, project / "build", copy_function=shutil.copy)
    else:
        run(*setup, "build_ext", **inside)
        shutil.copytree(project / "build", kernels)
    run(*setup, "build_py", "bdist_wheel", "--skip-build", **inside)
    [wheel] = project.glob("dist/*-win_amd64.whl")
    print(f"{wheel.name}: {wheel.stat().st_size / 1e6:.1f} MB")
    return wheel


def wine(folder, program, *arguments, inside):
    """Run a program of the Windows Python, and show what it prints. Wine needs its streams to be pipes."""
    variables = {
        "WINEPREFIX": str(folder / "wine"),
        "WINEDEBUG": "-all",
        # Wine's own C runtime lacks the complex functions that NumPy calls.
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml=",
        "WINEPATH": str(folder / HOME / "Library/bin"),
        "LC_ALL": "C.UTF-8",
        "PYTHONPATH": "",
        "PYTHONDONTWRITEBYTECODE": "",
    }
    piped = ["bash", "-o", "pipefail", "-c", 'true | wine "$@" 2>&1 | cat', "wine"]
    run(*piped, folder / HOME / program, *arguments, folder=inside, variables=variables)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    options, arguments = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        folder = (options.keep or Path(name)).resolve()
        if not (folder / "builder").exists():
            prepare(folder)
        project = copy_project(Path(name, "project"))
        install_dependencies(folder)
        wheel = build_wheel(folder, project)
        # The tests must find the wheel's pfdf, and not the source.
        shutil.rmtree(project / "pfdf")
        pip = ["-m", "pip", "install", "--no-index", "--no-deps", "--no-compile", "--force-reinstall"]
        wine(folder, "python.exe", *pip, "--no-warn-script-location", wheel, inside=project)
        wine(folder, "python.exe", "-c", USES_AVX2, inside=project)
        wine(folder, "Scripts/pfdf.exe", "run", "rts79", inside=project)
        wine(folder, "python.exe", "-m", "pytest", "-p", "tools.under_wine", *arguments, inside=project)


if __name__ == "__main__":
    main()
