from ._background cimport Row


cdef class Envelope:
    cdef double[::1] logs  # one for each block of rows
    cdef double[::1] targets
    cdef double[::1] weights
    cdef double[::1] smoothed
    cdef double[::1] variances
    cdef double[::1] smoothness  # one for each record

    cdef void flatten(self) noexcept nogil
    cdef double update(
        self, Row* rows, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t record
    ) except? -1 nogil
    cdef void observe(
        self, const Row* rows, Py_ssize_t n_rows, Py_ssize_t block, double anchor
    ) noexcept nogil
