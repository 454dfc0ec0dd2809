"""Build pfdf: the kernels, once for each instruction set, and the built-in studies inside the package.

Set PFDF_BOUNDS_CHECKS=1 to compile the kernels with bounds checks.
"""

import multiprocessing
import os
import subprocess
import sysconfig
from functools import cached_property
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("PFDF_BOUNDS_CHECKS") == "1"
TARGET = os.environ.get("ARCHFLAGS") or sysconfig.get_platform()
X86_64 = ("x86_64" in TARGET or "amd64" in TARGET) and "arm64" not in TARGET
# Microsoft's compiler has no complex type, so every compiler gets Cython's own.
MACROS = [("CYTHON_CCOMPLEX", "0")]
# Cython's code for memoryviews takes longer to compile than most kernels, so they share one copy.
SHARED = "pfdf._core._memoryviews"


class BuildKernels(build_ext):
    def finalize_options(self):
        super().finalize_options()
        # A module left in build/ may have been compiled with other checks or flags.
        self.force = True
        self.parallel = self.parallel or True
        # The jobs end closer together when the longest start first.
        self.extensions.sort(key=lambda extension: Path(extension.sources[0]).stat().st_size, reverse=True)

    @cached_property
    def predefined(self):
        """Ask the compiler itself what it is, since on macOS the command gcc runs Clang."""
        command = [*self.compiler.compiler_so, "-dM", "-E", "-x", "c", os.devnull]
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout

    def build_extension(self, extension):
        if self.compiler.compiler_type == "msvc":
            # Since Visual Studio 2022, multiplications and additions are fused only under /fp:contract.
            common, wide = ["/O2"], ["/arch:AVX2", "/fp:contract"]
        else:
            common, wide = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"], ["-mavx2", "-mfma"]
            common += [] if CHECKED else ["-g0"]
            is_gcc = "__GNUC__" in self.predefined and "__clang__" not in self.predefined
            if is_gcc and "__MINGW64__" in self.predefined:
                # Python 3.11's headers set this for Microsoft's compiler only.
                common += ["-DMS_WIN64="]
                # On Windows GCC aligns the stack to 16 bytes, yet stores AVX registers there as if it were to 32.
                wide += ["-Wa,-muse-unaligned-vector-move"]
            # Left alone, GCC turns the loops over lanes into scalar code, or into calls of memset and memcpy.
            if extension.name.endswith(("baseline", "avx2")) and is_gcc:
                lanes = 8 if ".flow_" in extension.name else 16
                common += [f"--param=max-completely-peel-times={lanes // 2}"]
                common += ["-fno-tree-loop-distribute-patterns", "-fno-loop-unroll-and-jam"]
        extension.extra_compile_args = common + wide * extension.name.endswith("avx2")
        super().build_extension(extension)


sources = [path for path in sorted(Path("pfdf/_core").glob("*.pyx")) if X86_64 or not path.stem.endswith("avx2")]
setup(
    packages=[*find_packages(include=["pfdf*"]), "pfdf.cases"],
    package_dir={"pfdf.cases": "cases"},
    package_data={
        "pfdf": ["py.typed"],
        "pfdf._core": ["*.pyi"],
        "pfdf.cases": ["*.toml", "*.m", "*.csv", "*.md"],
        "pfdf.report": ["*.html", "*.css"],
    },
    ext_modules=cythonize(
        [
            Extension(SHARED, [], define_macros=MACROS),
            *(Extension(f"pfdf._core.{path.stem}", [path.as_posix()], define_macros=MACROS) for path in sources),
        ],
        shared_utility_qualified_name=SHARED,
        build_dir="build/checked" if CHECKED else "build/cython",
        # A worker that is not forked would run this file again.
        nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    cmdclass={"build_ext": BuildKernels},
)
