"""Cross-compile the kernels for macOS, and in the dialect of Microsoft's compiler. Nothing is linked or run.

    python tools/check_compilers.py [TARGET ...]

On Debian it needs the packages clang and mingw-w64-x86-64-dev.
The headers are this Python's own, with a pyconfig.h that gives the target's sizes.
"""

import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path

from environments import PYPROJECT, copy_project, install, new_environment, run

SIZES = {"SHORT": 2, "INT": 4, "LONG_LONG": 8, "VOID_P": 8, "SIZE_T": 8, "FLOAT": 4, "DOUBLE": 8, "TIME_T": 8}
HEADERS = ("ERRNO", "STDDEF", "STDINT", "WCHAR", "SYS_TYPES", "SYS_STAT")
COMMON = "".join(
    [
        "#pragma once\n#define DOUBLE_IS_LITTLE_ENDIAN_IEEE754 1\n#define ALIGNOF_SIZE_T 8\n",
        *(f"#define SIZEOF_{name} {size}\n" for name, size in SIZES.items()),
        *(f"#define HAVE_{name}_H 1\n" for name in HEADERS),
    ]
)
POSIX = """
#define _GNU_SOURCE 1
#define SIZEOF_LONG 8
#define SIZEOF_WCHAR_T 4
#define HAVE_PTHREAD_H 1
#define HAVE_SSIZE_T 1
#define HAVE_SYS_TIME_H 1
#define HAVE_UNISTD_H 1
"""
WINDOWS = """
#define MS_WINDOWS
#define MS_WIN32
#define MS_WIN64
#define NT_THREADS
#define SIZEOF_LONG 4
#define SIZEOF_WCHAR_T 2
#define HAVE_DECLSPEC_DLL
#define Py_ENABLE_SHARED 1
#define HAVE_PY_SSIZE_T 1
typedef long long Py_ssize_t;
#define PY_SSIZE_T_MAX LLONG_MAX
#ifdef _MSC_VER /* MinGW's C library stands in for Microsoft's, and puts these where Microsoft's grammar has none. */
#include <_mingw.h>
#undef __MINGW_ATTRIB_NORETURN
#undef __MINGW_ATTRIB_DEPRECATED
#undef __attribute__
#define __MINGW_ATTRIB_NORETURN
#define __MINGW_ATTRIB_DEPRECATED
#endif
"""

# What GCC and Clang allow and Microsoft's compiler does not, and what only a 32-bit long would get wrong.
UNPORTABLE = ("vla", "pointer-arith", "gnu", "zero-length-array", "division-by-zero", "shorten-64-to-32")
AS_MSVC = ["--target=x86_64-pc-windows-msvc", "-isystem", "/usr/x86_64-w64-mingw32/include"]
ZIG = ["{python}", "-m", "ziglang", "cc", "-target"]
TARGETS = {
    "macos-arm64": ([*ZIG, "aarch64-macos"], POSIX),
    "macos-x86-64": ([*ZIG, "x86_64-macos"], POSIX),
    "windows-msvc-x86-64": (["clang", *AS_MSVC, *(f"-Werror={name}" for name in UNPORTABLE)], WINDOWS),
}
FLAGS = ["-c", "-O2", "-DNDEBUG", "-Werror=implicit-function-declaration", "-Werror=incompatible-pointer-types"]


def compile_for(target, python, sources, folder):
    compiler, configuration = TARGETS[target]
    compiler = [word.format(python=python) for word in compiler]
    shutil.copytree(sysconfig.get_path("include"), folder)
    (folder / "pyconfig.h").write_text(COMMON + configuration, encoding="utf-8")
    for source in sources:
        wide = ["-mavx2", "-mfma"] if source.stem.endswith("avx2") else []
        if target.endswith("x86-64") or not wide:
            run(*compiler, *FLAGS, *wide, "-I", folder, source, "-o", folder / f"{source.stem}.o")


def main():
    targets = sys.argv[1:] or list(TARGETS)
    if not set(targets) <= set(TARGETS):
        sys.exit(f"{__doc__}\nThe targets are {', '.join(TARGETS)}.")
    with tempfile.TemporaryDirectory() as name:
        project, python = copy_project(Path(name, "project")), new_environment(Path(name, "environment"))
        install(python, *PYPROJECT["build-system"]["requires"], "ziglang")
        run(python, "setup.py", "--quiet", "egg_info", folder=project)
        sources = sorted(project.glob("build/cython/pfdf/_core/*.c"))
        if not sources:
            sys.exit("Cython wrote no C files")
        for target in targets:
            compile_for(target, python, sources, Path(name, target))
            print(f"The kernels compile for {target}.")


if __name__ == "__main__":
    main()
