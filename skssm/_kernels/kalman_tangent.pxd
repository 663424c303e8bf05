ctypedef double complex real

include "recursion/declarations.pxi"
