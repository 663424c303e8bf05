# The one source of both builds, portable.pyx and wide_avx2.pyx. It expects nothing, and makes
# every import for the files that it includes at its end.
#
# A Cloud holds the weights. A ParticleFilter moves sampled states by some Dynamics, and a
# MixtureFilter moves Kalman filters. Both write to a Summary, a table with a row for each time
# step. Data come in units of the observation noise, with NaN for a gap.
#
# Arguments are positional, as code to parse keywords would be compiled into every method.

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytearray cimport PyByteArray_FromStringAndSize
from libc.float cimport FLT_MAX, FLT_MIN
from libc.math cimport INFINITY, M_PI, M_SQRT1_2, cos, erfc, fabs, isnan, lgamma, log, sin, sqrt
from libc.stdint cimport INT32_MAX, int32_t, uint32_t
from libc.string cimport memcpy, memset

from skssm._statespace.interrupt cimport check_interrupt

import numpy as np

cdef extern from "lean.h":
    pass

cdef extern from "lanes.h" nogil:
    enum:
        LANES
        BLOCK
        COPIES
        EXP_LIMIT
        RANDOM_WORDS

    ctypedef struct Random:
        pass

    ctypedef struct Spiral:
        pass

    float lane_log(float x)
    float lane_exp(float x)
    float lane_log_add(float a, float b)
    float unit_interval(uint32_t bits)
    void draw_bits(Random* random, uint32_t* out, int n)
    void draw_uniform(Random* random, float* out, int n)
    void draw_normal(Random* random, float* out, int n)
    Spiral draw_spiral(Random* random)
    void follow_spiral(Spiral* spiral, uint32_t* out, int n)
    void to_cauchy(const uint32_t* bits, float* out, int n)
    void to_student(
        const uint32_t* radial, const uint32_t* angular, float degrees, float* out, int n
    )
    double largest(const double* x, int n)
    float sum_weights(const float* w, int n)
    float sum_squared_weights(const float* w, int n)
    double weighted_sum(const float* w, const double* x, double center, int n)
    double weighted_squares(const float* w, const double* x, double center, int n)
    float* fill_ones(float* weights, Py_ssize_t n)
    int32_t* count_up(int32_t* index, int n)
    void exponentiate(const double* log_weights, double peak, float* weights, int n)
    void pick_states(const double* states, const int32_t* index, int n, double* out)
    void compose(const int32_t* parents, const int32_t* index, int n, int32_t* out)
    void resample_systematic(
        const float* weights, int n, double total, uint32_t offset, int32_t* parents, int n_draws
    )

# Indices of inner loops are Py_ssize_t: Python builds with -fwrapv, under which sums of int indices
# do not vectorise.

cdef enum:  # amounts of work, in particle steps of about 7 ns
    ROW_WORK = 50  # the cost of a row, whatever its particles
    WORK_BETWEEN_INTERRUPTS = 5_000_000  # a few hundredths of a second


cdef int require(bint condition, str problem) except -1:
    if not condition:
        raise ValueError(f"Particle kernel: {problem}.")
    return 0


cdef inline int count_blocks(int n) noexcept nogil:
    return (n + BLOCK - 1) // BLOCK


cdef inline int block_size(int block, int n) noexcept nogil:
    return min(BLOCK, n - block * BLOCK)


cdef int pace(double* work, double amount) except -1 nogil:
    """Count work, and look for Ctrl-C when enough is done."""
    work[0] += amount + ROW_WORK
    if work[0] > WORK_BETWEEN_INTERRUPTS:
        work[0] = 0
        check_interrupt()
    return 0


include "memory.pxi"
include "noise.pxi"
include "cloud.pxi"
include "summary.pxi"
include "dynamics.pxi"
include "filter.pxi"
include "smoothers.pxi"
include "structural.pxi"
include "mixture.pxi"
