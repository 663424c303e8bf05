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


include "recursion/passes.pxi"
