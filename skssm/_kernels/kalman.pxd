ctypedef double real

include "recursion/declarations.pxi"
