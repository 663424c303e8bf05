cdef struct Series:
    # Records laid end to end: record r is values[bounds[r]:bounds[r + 1]].
    const double* values
    const double* weights  # NULL for equal weights
    const Py_ssize_t* bounds
    Py_ssize_t n_records
    int order
    bint periodic


cdef struct Choice:
    double smoothness
    double noise_variance
    double abic
    double n_free  # observations less those that the flat start takes up
    double n_iter
    double converged


cdef int choose(const Series* series, double start, bint fixed, Choice* choice) except -1 nogil
cdef int smooth_series(
    const Series* series, double smoothness, double* trend, double* variance
) except -1 nogil
