cdef class Schur:
    cdef Py_ssize_t n_poles
    cdef const double[::1] y
    cdef const Py_ssize_t[::1] bounds
    cdef double[:, ::1] gains
    cdef double[:, ::1] by_gains
    cdef double[:, ::1] means
    cdef double[::1] adjoint
    cdef double scale

    cdef double differentiate(
        self, const double* poles, const double* variances, double noise,
        double* by_poles, double* by_variances, double* by_noise,
    ) except? -1 nogil
    cdef Py_ssize_t _advance_gains(
        self, const double* poles, const double* variances, double noise
    ) noexcept nogil
    cdef double _filter(self, const double* poles, Py_ssize_t last) noexcept nogil
    cdef void _retract_means(self, const double* poles, Py_ssize_t last, double* by_poles) noexcept nogil
    cdef void _retract_gains(
        self, const double* poles, Py_ssize_t last, double* by_poles, double* by_variances,
        double* by_noise,
    ) noexcept nogil
