from .recursion.system cimport Gradient, Readout, System, Varying, Work


cdef class Kalman:
    # Compiled callers may write through the pointers of `system` between calls, and may point
    # `system.observations` at other data of the same shape. One object serves one thread.
    cdef System system
    cdef Gradient gradient
    cdef Work work
    cdef readonly double scale  # the common factor of all variances: 1 unless concentrated out
    cdef Py_ssize_t block_size
    cdef double* checkpoints
    cdef const double* links  # NULL if each series starts afresh
    cdef double effort  # since the last look for an interrupt
    cdef dict arrays

    cdef double log_likelihood(self, bint concentrate) except? -1 nogil
    cdef double differentiate(self, bint concentrate) except? -1 nogil
    cdef int filter(self, const Readout* readout) except -1 nogil
    cdef int smooth(self, const Readout* readout) except -1 nogil

    cdef double* _keep(self, str name, array) except NULL
    cdef Varying _keep_varying(self, str name, array) except *
    cdef int _reserve(self) except -1
    cdef Readout _readout(self, weights, double[:, ::1] means, double[:, ::1] variances) except *
    cdef void _begin(self, Py_ssize_t series) noexcept nogil
    cdef int _filter_rows(
        self, Py_ssize_t start, Py_ssize_t stop, const Readout* readout
    ) except -1 nogil
    cdef int _forward(self, Py_ssize_t start, Py_ssize_t stop, bint keep) except -1 nogil
    cdef Py_ssize_t _checkpoint_blocks(self) except -1 nogil
    cdef int _replay_blocks(self, Py_ssize_t n_blocks, const Readout* readout) except -1 nogil
    cdef double _finish_sums(self, bint concentrate) noexcept nogil
