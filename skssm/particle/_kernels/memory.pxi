# The kernels' own arrays. They are held as plain pointers, as each memoryview costs kilobytes of
# compiled code and a microsecond to set up. Views are kept for what callers pass in.
#
# Included by kernels.pxi. Expects its imports.

cdef void* data_of(array, Py_ssize_t n_bytes) except NULL:
    """Return the data of a contiguous array of this size, which the caller must keep alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef void* data = view.buf
    cdef bint fits = view.len == n_bytes
    PyBuffer_Release(&view)
    require(fits, "an array has the wrong size")
    return data


cdef object copy_out(const void* data, Py_ssize_t n_bytes, str dtype):
    return np.frombuffer(PyByteArray_FromStringAndSize(<char*>data, n_bytes), dtype)


cdef int copy_in(values, str dtype, void* data, Py_ssize_t n_bytes) except -1:
    array = np.ascontiguousarray(values, dtype)
    memcpy(data, data_of(array, n_bytes), n_bytes)
    return 0


cdef class Owner:
    """Lends memory, not cleared, that lasts as long as this object does."""

    cdef list arrays

    def __cinit__(self):
        self.arrays = []

    cdef void* take(self, Py_ssize_t n_bytes) except NULL:
        array = np.empty(n_bytes, "uint8")
        self.arrays.append(array)
        return data_of(array, n_bytes)

    cdef double* doubles(self, Py_ssize_t n) except NULL:
        return <double*>self.take(n * sizeof(double))

    cdef double* zeros(self, Py_ssize_t n) except NULL:
        return <double*>memset(self.doubles(n), 0, n * sizeof(double))

    cdef float* floats(self, Py_ssize_t n) except NULL:
        return <float*>self.take(n * sizeof(float))

    cdef float* unit_weights(self, Py_ssize_t n) except NULL:
        return fill_ones(self.floats(n), n)

    cdef int32_t* indices(self, Py_ssize_t n) except NULL:
        """Leave room for the COPIES that resampling writes beyond the end."""
        return <int32_t*>self.take((n + COPIES) * sizeof(int32_t))
