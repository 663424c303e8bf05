"""The particle kernels, for any processor."""

include "kernels.pxi"

cdef extern from "processor.h":
    bint processor_has_avx2()

cdef extern from *:
    const bint SKSSM_WITH_AVX2  # from setup.py: whether wide_avx2 is built beside this module


def has_avx2():
    """Say whether there is an AVX2 build, and this processor can run it."""
    return SKSSM_WITH_AVX2 and processor_has_avx2()
