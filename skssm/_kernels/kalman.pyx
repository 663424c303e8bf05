"""The Kalman filter, smoother and gradient in float64. The recursion is in recursion/."""

from .two_lanes cimport (  # for the included files
    both, lane, load, store, swapped, times, times_plus, total, two, two_of  # no-cython-lint
)

cdef extern from *:
    """
    typedef const double* __restrict Input;
    typedef double* __restrict Output;
    #define SPECIALISE 1
    """
    ctypedef const double* Input
    ctypedef double* Output
    const bint SPECIALISE

cdef object DTYPE = "float64"


cdef inline double value_of(double number) noexcept nogil:
    return number


include "recursion/passes.pxi"
