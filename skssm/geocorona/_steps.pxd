from ._background cimport Departures
from ._channel cimport Channel

cdef enum:
    MOST_POINTS = 128  # in a scan of the phase

cdef enum:  # what is known of the phases that are passed in
    _FIXED
    _NEAR  # the truth is close by
    _LIKELY  # they hold unless the record says otherwise
    _FREE


cdef struct Fit:
    double scale
    double clutter  # how far the true signal inflates the evidence of a background, from 1 up
    double shape  # a position among the responses, or NO_RESPONSE
    double noise  # the variances are on the unit scale
    double trend_step
    double intensity_step  # the mean over the envelope
    double deviance
    double drift
    double drift_information
    double n_iter
    double converged
    double surprise  # the largest forecast error before an envelope can absorb it, in sd
    Departures departures
    double plain_noise  # the variances of a first-order trend alone, or 0 if not yet known
    double plain_step
    double misfit  # Python sets these: whether the errors contradict the paper's model,
    double line  # the power of their highest spectral line, over the mean,
    double line_step  # and its frequency in radians a row,
    double is_extended  # whether the extended model has replaced the paper's,
    double is_learned  # and whether its response was learned


cpdef double threshold(Py_ssize_t n_records, bint is_free) noexcept nogil
cdef int fit_trend_alone(Channel ch, int order) except -1 nogil
cdef double weigh_evidence(Channel ch, int n_points) except? -1 nogil
cdef double forecast_deviance(Channel ch, const Fit* fit, int knowledge) except? -1 nogil
cdef void copy(const double* source, double* target, Py_ssize_t n) noexcept nogil
cdef int fit_channel(Channel ch, double* phases, int knowledge, int n_points, double most_drift,
                     int max_iter, Fit* fit) except -1 nogil
cdef double forecast_error(Channel ch, Py_ssize_t i) noexcept nogil
cdef void take_fit(Channel ch, const Fit* fit, const double* phases) noexcept nogil
cdef int adapt(Channel ch, Fit* fit, double* phase, int knowledge, int n_points,
               int max_iter) except -1 nogil
