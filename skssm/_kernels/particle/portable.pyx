"""The particle kernels, for any processor."""

include "kernels.pxi"

cdef extern from "processor.h":
    bint processor_has_avx2()


def has_avx2():
    """Say whether this processor can run the AVX2 build."""
    return processor_has_avx2()
