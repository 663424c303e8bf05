from ._background cimport Model, Row

cdef enum:
    N_MODES = 7


cdef struct Estimate:
    double intensity
    double trend
    double intensity_variance
    double trend_variance
    double step_variance
    double noise  # the variance of the noise, less the source's own


cdef struct Departures:
    # How a channel departs from the paper's model. All zeros is that model.
    double gate  # in standard deviations: a larger error is an outlier
    double pace  # the weight of each new row in the running level of the noise
    double shot  # the source's own noise has variance shot * background ...
    double flicker  # ... + flicker * background ** 2
    double saturates  # whether values stop at
    double ceiling


cdef struct Tracker:
    # All zeros before the first row. _trackers.py names its numbers for a stream.
    double started
    double[N_MODES] chances
    double[N_MODES * 20] states  # room for `Slopes`, the larger state
    double log_unrest  # of the noise and the trend's steps, relative to the model's


cdef double track_rows(
    const Row* rows, Py_ssize_t n, const Model* model, bint adaptive, double lowest_rate,
    const Departures* departures, Tracker* tracker, Estimate* estimates,
) except? -1 nogil
