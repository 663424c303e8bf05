from ._background cimport Model, Row

cdef enum:
    N_MODES = 7


cdef struct Estimate:
    double intensity
    double trend
    double intensity_variance
    double trend_variance
    double step_variance


cdef struct Tracker:
    # All zeros before the first row. It holds only numbers, so that a stream can pickle it.
    double started
    double[N_MODES] chances
    double[N_MODES * 20] states  # room for `Slopes`, the larger state


cdef double track_rows(
    const Row* rows, Py_ssize_t n, const Model* model, bint adaptive, double lowest_rate,
    Tracker* tracker, Estimate* estimates,
) except? -1 nogil
