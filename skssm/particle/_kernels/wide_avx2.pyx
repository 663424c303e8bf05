"""The particle kernels, compiled with AVX2 and FMA. Importing this needs such a processor."""

include "kernels.pxi"
