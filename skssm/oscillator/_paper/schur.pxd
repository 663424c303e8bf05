cdef class Schur:
    cdef Py_ssize_t n_states
    cdef const double[::1] y
    cdef const Py_ssize_t[::1] bounds
    cdef double[:, ::1] gains, by_gains, means
    cdef double[::1] turns, carried
    cdef double scale

    cdef double differentiate(
        self, const double* poles, const double* variances, double noise,
        double* by_poles, double* by_variances, double* by_noise,
    ) except? -1 nogil
    cdef Py_ssize_t _advance_gains(self, const double* variances, double noise) noexcept nogil
    cdef double _filter(self, Py_ssize_t last) noexcept nogil
    cdef void _retract_means(self, Py_ssize_t last) noexcept nogil
    cdef double _retract_gains(self, Py_ssize_t last, double* by_variances) noexcept nogil
