from .walk cimport Link, Table, Terms


cdef struct Ring:
    Py_ssize_t first  # the row it starts from, which is observed
    double origin  # the value there, taken off the data
    double level  # the start's estimate and covariance
    double slope
    double pll
    double pls
    double pss
    Terms terms


cdef int filter_ring(const Table* t, int order, double q, Link* links, Ring* ring) except -1 nogil
cdef int smooth_ring(const Table* t, int order, double q, Link* links) except -1 nogil
