cdef class Objective:
    # A function to minimise. A subclass calls Objective.__init__ and overrides `evaluate`.
    # One object serves one thread.
    cdef readonly int size
    cdef readonly int n_iterations  # of the last search
    cdef readonly bint converged
    cdef double[:, ::1] inverse_hessian
    cdef double[:, ::1] vectors

    cdef double evaluate(self, const double* x, double* gradient) except? -1 nogil
    cdef double minimize(
        self, double* x, const double* lower, const double* upper, int max_iter, double tolerance,
        const double* curvature=*, double give_up_above=*,
    ) except? -1 nogil

    cdef double _search_line(
        self, const double* x, double value, const double* lower, const double* upper
    ) except? -1 nogil
    cdef void _reset(self, const double* curvature) noexcept nogil
    cdef double _choose_direction(
        self, const double* x, const double* lower, const double* upper
    ) noexcept nogil
    cdef void _learn_curvature(self, const double* x, bint rescale) noexcept nogil
