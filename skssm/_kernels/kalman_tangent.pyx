# distutils: define_macros=CYTHON_CCOMPLEX=0
"""The same recursion on numbers that carry a derivative, for the Hessian.

With a tiny imaginary step in one parameter, the imaginary part of every quantity is its
derivative along that parameter, exact to rounding because nothing is subtracted. The imaginary
part of the gradient is then one row of the Hessian.
"""

cdef extern from *:
    """
    #define SPECIALISE 0
    """
    const bint SPECIALISE

ctypedef const double complex* Input
ctypedef double complex* Output

cdef object DTYPE = "complex128"


cdef inline double value_of(double complex number) noexcept nogil:
    return number.real


cdef struct two:  # as in two_lanes.h
    real first
    real second


cdef inline two two_of(real a, real b) noexcept nogil:
    return two(a, b)


cdef inline two both(real a) noexcept nogil:
    return two(a, a)


cdef inline two swapped(two x) noexcept nogil:
    return two(x.second, x.first)


cdef inline two times(two a, two b) noexcept nogil:
    return two(a.first * b.first, a.second * b.second)


cdef inline two times_plus(two a, two b, two c) noexcept nogil:
    return two(a.first * b.first + c.first, a.second * b.second + c.second)


cdef inline two load(const real* source) noexcept nogil:
    return two(source[0], source[1])


cdef inline void store(real* target, two x) noexcept nogil:
    target[0], target[1] = x.first, x.second


cdef inline real lane(two x, int i) noexcept nogil:
    return x.second if i else x.first


cdef inline real total(two x) noexcept nogil:
    return x.first + x.second


include "recursion/passes.pxi"
