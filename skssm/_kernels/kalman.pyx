"""The Kalman filter, smoother and gradient in float64. The recursion is in recursion/."""

cdef extern from *:
    """
    typedef const double* __restrict Input;
    typedef double* __restrict Output;
    #define SPECIALISE 1
    """
    ctypedef const double* Input
    ctypedef double* Output
    const bint SPECIALISE

cdef extern from "two_lanes.h" nogil:
    ctypedef struct two:
        pass
    two two_of(double, double)
    two both(double)
    two swapped(two)
    two times(two, two)
    two times_plus(two, two, two)
    two load(const void*)
    void store(void*, two)
    double lane(two, int)
    double total(two)

cdef object DTYPE = "float64"


cdef inline double value_of(double number) noexcept nogil:
    return number


include "recursion/passes.pxi"
