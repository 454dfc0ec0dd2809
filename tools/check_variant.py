"""Run the tests on another build of pfdf, or under other conditions, in a new environment.

    python tools/check_variant.py VARIANT [pytest's arguments]

baseline  the kernels for any processor run in place of those for AVX2
bounds    every index into a memoryview is checked
address   AddressSanitizer also checks raw pointers, on each instruction set (Linux with GCC)
clang     the kernels are compiled by Clang
oldest    every dependency is at the lowest version that pyproject.toml allows (Python 3.11)
plain     no extras, whose own limits hold NumPy, SciPy and pandas back; the tests that need one are left out
ascii     the locale is not UTF-8, and opening a text file without an encoding is an error
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

from environments import PYPROJECT, copy_project, install, new_environment, run

WITHOUT_EXTRAS = (
    "--ignore=tests/io/test_pandapower.py",
    "--ignore=tests/io/test_psse.py",
    "--ignore=tests/io/test_network_fuzzing.py",
    "--deselect=tests/test_docs.py::test_examples_run[networks.md]",
)
KERNEL_TESTS = ("tests/_core", "tests/grid/test_compiled.py", "tests/analytic")


def requirements(*extras):
    """Return what the extras ask for directly."""
    groups = PYPROJECT["project"]["optional-dependencies"]
    return [each for extra in extras for each in groups[extra] if not each.startswith("pfdf[")]


def at_lowest(wanted):
    return [re.sub(r">=([^,]+).*", r"==\1", each) for each in wanted]


def pytest(python, project, *arguments, variables=None):
    run(python, "-m", "pytest", "-n", "logical", *arguments, folder=project, variables=variables)


def baseline(python, project, arguments):
    install(python, "-e", f"{project}[test]")
    pytest(python, project, *arguments, variables={"PFDF_INSTRUCTIONS": "baseline"})


def bounds(python, project, arguments):
    install(python, "-e", f"{project}[test]", variables={"PFDF_BOUNDS_CHECKS": "1"})
    pytest(python, project, *arguments)


def address(python, project, arguments):
    flags = "-fsanitize=address -fno-omit-frame-pointer -g"
    install(python, "-e", f"{project}[test]", variables={"CC": "gcc", "CFLAGS": flags, "LDFLAGS": flags})
    for module in project.glob("pfdf/_core/*.so"):
        if b"__asan_report_store8" not in module.read_bytes():
            sys.exit(f"{module.name} was built without the sanitizer")
    # The C++ library must be there at the start too, or the sanitizer aborts at the first exception that SciPy throws.
    names = ("libasan.so", "libstdc++.so")
    libraries = [run("gcc", f"-print-file-name={name}", capture=True).strip() for name in names]
    variables = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    # The sanitizer writes its report straight to the file descriptor, which pytest must leave alone.
    pytest(python, project, "--capture=sys", *arguments, variables=variables)
    pytest(python, project, "--capture=sys", *KERNEL_TESTS, variables=variables | {"PFDF_INSTRUCTIONS": "baseline"})


def clang(python, project, arguments):
    install(python, "-e", f"{project}[test]", variables={"CC": "clang"})
    pytest(python, project, *arguments)


def oldest(python, project, arguments):
    wanted = [*PYPROJECT["build-system"]["requires"], *PYPROJECT["project"]["dependencies"]]
    install(python, *at_lowest([*wanted, *requirements("pandapower", "powsybl", "pypsa", "dask", "test")]))
    install(python, "--no-build-isolation", "--no-deps", "-e", project)
    pytest(python, project, *arguments)


def plain(python, project, arguments):
    install(python, "-e", project, *requirements("test"))
    pytest(python, project, *WITHOUT_EXTRAS, *arguments)


def ascii_locale(python, project, arguments):
    install(python, "-e", f"{project}[test]")
    variables = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    # Other libraries omit the encoding too, and only this form of the filter takes a pattern.
    strict = ["-X", "warn_default_encoding", "-m", "pytest", "-o", "filterwarnings=error::EncodingWarning:pfdf.*"]
    run(python, *strict, *arguments, folder=project, variables=variables)


VARIANTS = {
    "baseline": baseline,
    "bounds": bounds,
    "address": address,
    "clang": clang,
    "oldest": oldest,
    "plain": plain,
    "ascii": ascii_locale,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("variant", choices=VARIANTS)
    parser.add_argument("pytest", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        python, project = new_environment(Path(name, "environment")), copy_project(Path(name, "project"))
        VARIANTS[options.variant](python, project, options.pytest)


if __name__ == "__main__":
    main()
