"""Builds the CPU kernels. If that fails, the package installs without them and runs on pure XLA.

JDSPG_STRICT=1 makes a failure, or any compiler warning, an error.
"""

import importlib.util
import os
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("jdspg/_machine/kernels/src")
STRICT = os.environ.get("JDSPG_STRICT") == "1"
# Free-threaded Python has no stable interface.
STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")
# As jaxlib does. Python's own target may be older than `aligned_alloc`.
TARGET = ["-mmacosx-version-min=11.0"] if sys.platform == "darwin" else []
# conda's Python passes these on from its own build, and Clang refuses them.
ONLY_FOR_GCC = "-flto", "-ffat-lto", "-fuse-linker-plugin", "-fno-merge-constants"
FLAGS = [
    *("-std=c++20", "-O3", "-g0", "-pthread", "-fvisibility=hidden"),
    # Vectorise the loops marked for it, and use fused multiply-adds. No OpenMP runtime is linked.
    *("-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"),
    *(("-Wall", "-Wextra", "-Wpedantic", "-Werror") if STRICT else ()),
]


def xla_headers() -> list[str]:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None:
        return []
    # They name struct members after their types, which GCC accepts only with -fpermissive.
    return ["-isystem", str(Path(jaxlib.origin).with_name("include")), "-fpermissive"]


class BuildInParallel(build_ext):
    """setuptools compiles the files of one extension one after another."""

    def build_extension(self, extension: Extension) -> None:
        for name in self.compiler.executables:
            if command := getattr(self.compiler, name, None):
                command[:] = [word for word in command if not word.startswith(ONLY_FOR_GCC)]
        compile_serially = self.compiler.compile

        def compile_each(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda file: compile_serially([file], **options)[0], sources))

        self.compiler.compile = compile_each
        super().build_extension(extension)


kernels = Extension(
    "jdspg._machine.kernels._kernels",
    sources=sorted(map(str, SOURCES.rglob("*.cc"))),
    depends=sorted(map(str, SOURCES.rglob("*.h"))),
    include_dirs=[str(SOURCES)],
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE else [],
    extra_compile_args=[
        *FLAGS,
        *TARGET,
        *xla_headers(),
        *os.environ.get("JDSPG_FLAGS", "").split(),
    ],
    extra_link_args=["-pthread", *TARGET, *os.environ.get("JDSPG_FLAGS", "").split()],
    py_limited_api=STABLE,
    optional=not STRICT,
)

setup(
    ext_modules=[kernels],
    cmdclass={"build_ext": BuildInParallel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE else {},
)
