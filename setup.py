"""Compile every Cython module under skssm/. The metadata is in pyproject.toml."""

import os
import platform
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

WINDOWS = sys.platform == "win32"
X86 = platform.machine().lower() in {"x86_64", "amd64"}

# Neither flag touches NaN handling or the floating-point mode; both let loops vectorise.
FLAGS = ["/O2"] if WINDOWS else ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
# Only modules named *_avx2 get these, and they are imported only where the processor has them.
AVX2_FLAGS = ["/arch:AVX2"] if WINDOWS else ["-mavx2", "-mfma"]
# For .ci/sanitize.
SANITIZE = ["-O2", "-g1", "-fno-wrapv", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
CHECKS = SANITIZE if os.environ.get("SKSSM_SANITIZE") else []


def extension(source: Path) -> Extension:
    wants_avx2 = X86 and source.stem.endswith("_avx2")
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[source.parent.as_posix()],
        depends=[header.as_posix() for header in source.parent.glob("*.h")],
        extra_compile_args=FLAGS + (AVX2_FLAGS if wants_avx2 else []) + CHECKS,
        extra_link_args=CHECKS,
    )


setup(
    ext_modules=cythonize(
        [extension(source) for source in sorted(Path("skssm").rglob("*.pyx"))],
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
