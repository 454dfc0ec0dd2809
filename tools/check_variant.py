"""Run the tests on another build of pfdf, or under other conditions, in a new environment.

    python tools/check_variant.py VARIANT[+VARIANT...] [pytest's arguments]

baseline  the kernels for any processor run in place of those for AVX2
bounds    every index into a memoryview is checked
address   AddressSanitizer also checks raw pointers, on each instruction set (Linux with GCC)
clang     the kernels are compiled by Clang
oldest    every dependency is at the lowest version that pyproject.toml allows (Python 3.11)
plain     no extras, whose own limits hold NumPy, SciPy and pandas back; the tests that need one are left out
newest    the newest PyPSA, pypowsybl and Dask, without pandapower, which holds pandas and so PyPSA back
ascii     the locale is not UTF-8, and opening a text file without an encoding is an error

Variants that are joined, as in oldest+ascii, share one build and one run.
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

from environments import PYPROJECT, copy_project, install, new_environment, requirements, run

VARIANTS = ("baseline", "bounds", "address", "clang", "oldest", "plain", "newest", "ascii")
SANITIZE = "-fsanitize=address -fno-omit-frame-pointer -g"
BUILD_VARIABLES = {
    "bounds": {"PFDF_BOUNDS_CHECKS": "1"},
    "address": {"CC": "gcc", "CFLAGS": f"-O2 {SANITIZE}", "LDFLAGS": SANITIZE},
    "clang": {"CC": "clang"},
}
TEST_VARIABLES = {
    "baseline": {"PFDF_INSTRUCTIONS": "baseline"},
    # pypowsybl frees with delete[] what it took with malloc. The kernels are in C, and cannot do that.
    "address": {"ASAN_OPTIONS": "detect_leaks=0:alloc_dealloc_mismatch=0", "PYTHONMALLOC": "malloc"},
    "ascii": {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONWARNDEFAULTENCODING": "1"},
}
WITHOUT_EXTRAS = (
    "--ignore-glob=tests/io/test_pandapower*.py",
    "--ignore=tests/io/test_psse.py",
    "--ignore=tests/io/test_network_fuzzing.py",
)
TEST_ARGUMENTS = {
    "plain": WITHOUT_EXTRAS,
    "newest": WITHOUT_EXTRAS,
    # The sanitizer writes its report straight to the file descriptor, which pytest must leave alone.
    "address": ("--capture=sys",),
    # Other libraries omit the encoding too, and only this form of the filter takes a pattern.
    "ascii": ("-o", "filterwarnings=error::EncodingWarning:pfdf.*"),
}
KERNEL_TESTS = ("tests/_core", "tests/grid/test_compiled.py", "tests/analytic")


def at_lowest(wanted):
    return [re.sub(r">=([^,]+).*", r"==\1", each) for each in wanted]


def merged(table, variants):
    return {name: value for variant in variants for name, value in table.get(variant, {}).items()}


def build(python, project, variants):
    variables = merged(BUILD_VARIABLES, variants)
    extras = ["test"] if "plain" in variants else ["pandapower", "powsybl", "pypsa", "dask", "test"]
    if "newest" in variants:
        wanted = [each for each in requirements("powsybl", "pypsa", "dask", "test") if not each.startswith("pypsa<")]
        install(python, "-e", project, *wanted, variables=variables)
    elif "oldest" in variants:
        wanted = [*PYPROJECT["build-system"]["requires"], *PYPROJECT["project"]["dependencies"]]
        install(python, *at_lowest([*wanted, *requirements(*extras)]))
        install(python, "--no-build-isolation", "--no-deps", "-e", project, variables=variables)
    else:
        install(python, "-e", project, *requirements(*extras), variables=variables)


def sanitizer_libraries(project):
    """Return what must be preloaded. Without the C++ library, the sanitizer aborts at SciPy's first exception."""
    for module in project.glob("pfdf/_core/*.so"):
        if b"__asan_report_store8" not in module.read_bytes():
            sys.exit(f"{module.name} was built without the sanitizer")
    names = ("libasan.so", "libstdc++.so")
    return " ".join(run("gcc", f"-print-file-name={name}", capture=True).strip() for name in names)


def test(python, project, variants, arguments):
    variables = merged(TEST_VARIABLES, variants)
    if "address" in variants:
        variables["LD_PRELOAD"] = sanitizer_libraries(project)
    pytest = [
        python,
        "-m",
        "pytest",
        "-n",
        "logical",
        *(word for one in variants for word in TEST_ARGUMENTS.get(one, ())),
    ]
    run(*pytest, *arguments, folder=project, variables=variables)
    if "address" in variants and "baseline" not in variants:
        run(*pytest, *KERNEL_TESTS, folder=project, variables=variables | TEST_VARIABLES["baseline"])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("variants", type=lambda text: text.split("+"))
    parser.add_argument("pytest", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    if not set(options.variants) <= set(VARIANTS):
        parser.error(f"the variants are {', '.join(VARIANTS)}")
    for one, other in (("address", "clang"), ("newest", "oldest"), ("newest", "plain")):
        if {one, other} <= set(options.variants):
            parser.error(f"{one} cannot be joined with {other}")
    with tempfile.TemporaryDirectory() as name:
        python, project = new_environment(Path(name, "environment")), copy_project(Path(name, "project"))
        build(python, project, options.variants)
        test(python, project, options.variants, options.pytest)


if __name__ == "__main__":
    main()
