"""Compile every Cython module under skssm/. The metadata is in pyproject.toml.

SKSSM_QUICK=1 builds for development: less optimised, and without the AVX2 modules.
SKSSM_SANITIZE=1 builds for .ci/sanitize.
"""

import os
import platform
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

WINDOWS = sys.platform == "win32"
QUICK = bool(os.environ.get("SKSSM_QUICK"))
WITH_AVX2 = platform.machine().lower() in {"x86_64", "amd64"} and not QUICK

# The last two let loops vectorise. Neither touches NaN handling or the floating-point mode.
GCC_FLAGS = ["-O1" if QUICK else "-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
FLAGS = ["/O2"] if WINDOWS else GCC_FLAGS
# For code without hot loops. It compiles in under half the time.
LIGHT_FLAGS = [] if WINDOWS else ["-O1"]
# Only modules named *_avx2 get these, and they are imported only where the processor has them.
AVX2_FLAGS = ["/arch:AVX2"] if WINDOWS else ["-mavx2", "-mfma"]
SANITIZE = ["-O2", "-g1", "-fno-wrapv", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
CHECKS = SANITIZE if os.environ.get("SKSSM_SANITIZE") else []

# Cython's short cuts for constructors and small integers are repeated at every use. They cost
# compile time, and no hot loop touches a Python object.
MACROS = [("CYTHON_VECTORCALL_TPNEW", "0"), ("CYTHON_USE_PYLONG_INTERNALS", "0")]

# Cython's own support code, which would otherwise be compiled into every module.
SHARED_MODULE = "skssm._statespace._cyutility"


class BuildExt(build_ext):
    """Let an editable install keep its modules in build/, as a wheel does, and reuse them."""

    def run(self) -> None:
        if self.editable_mode:
            usual = self.distribution.get_command_class("build")(self.distribution)
            usual.ensure_finalized()
            self.build_lib = usual.build_lib
        super().run()


def flags_file() -> str:
    """Return a file that changes when the flags do, so that every module is then rebuilt."""
    path, text = Path("build/flags.txt"), repr([FLAGS, MACROS, CHECKS, WITH_AVX2])
    if not path.exists() or path.read_text() != text:
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    return path.as_posix()


def extension(name: str, source: str) -> Extension:
    """Describe a module. Cython adds the headers that it uses, through any cimport."""
    own = LIGHT_FLAGS if name == SHARED_MODULE else AVX2_FLAGS if name.endswith("_avx2") else []
    return Extension(
        name,
        [source],
        depends=[flags_file()],
        define_macros=[*MACROS, ("SKSSM_WITH_AVX2", str(int(WITH_AVX2)))],
        extra_compile_args=FLAGS + own + CHECKS,
        extra_link_args=CHECKS,
    )


modules = [
    extension(".".join(source.with_suffix("").parts), source.as_posix())
    for source in sorted(Path("skssm").rglob("*.pyx"))
    if WITH_AVX2 or not source.stem.endswith("_avx2")
]

setup(
    ext_modules=cythonize(
        [*modules, extension(SHARED_MODULE, "skssm/_statespace/_cyutility.c")],
        build_dir="build/cython",
        shared_utility_qualified_name=SHARED_MODULE,
        compiler_directives={
            "language_level": 3,
            "binding": False,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
            "auto_pickle": False,
            "emit_code_comments": False,
            "optimize.unpack_method_calls": False,
        },
    ),
    cmdclass={"build_ext": BuildExt},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
