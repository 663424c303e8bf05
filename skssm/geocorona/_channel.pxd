from ._background cimport Model, Row, Scores
from .._statespace.optimize_kernel cimport Objective

cdef enum:  # the parameters; the first three are log variances
    NOISE
    TREND_STEP
    INTENSITY_STEP
    PHASE
    DRIFT
    N_PARAMETERS

cdef enum:
    NO_RESPONSE = -1


cdef inline double lowest_rate(double count, bint is_poisson) noexcept nogil:
    """A fitted rate may be zero or negative, so a count's variance stays a tenth of a count."""
    return 0.1 * count if is_poisson else 0.0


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


cdef class Channel(Objective):
    # What all channels share:
    cdef const double[::1] base_phase
    cdef const Py_ssize_t[::1] bounds
    cdef const double[:, :, ::1] cells
    cdef const double[::1] jumps
    cdef Py_ssize_t n_rows
    cdef Py_ssize_t n_records
    cdef bint is_poisson
    cdef bint has_envelope
    cdef double pivot  # the row that a drift leaves in place, as a share of the record
    # Room to work in:
    cdef double[:, ::1] room
    cdef double[::1] history
    cdef double[::1] values
    cdef Row* rows
    cdef Envelope envelope
    cdef Py_ssize_t unchecked_rows
    cdef double[4] responded  # the record, shape, phase and drift of the last `respond`
    # The present channel:
    cdef double count  # one count, on the unit scale
    cdef double lowest_rate  # 0 for Gaussian noise
    cdef Model model
    cdef int shape
    cdef double[::1] phases  # one for each record
    cdef double drift  # of the phase, per row
    cdef Py_ssize_t first  # the records that a pass covers
    cdef Py_ssize_t stop
    # From the last pass:
    cdef Scores scores
    cdef double deviance
    cdef double[N_PARAMETERS] evaluated

    cdef int load(self, const double* values, double scale) except -1 nogil
    cdef void restart(self) noexcept nogil
    cdef void cover(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil
    cdef Py_ssize_t respond(self, Py_ssize_t record) except -1 nogil
    cdef double filter(self) except? -1 nogil
    cdef int whiten(self) except -1 nogil
    cdef double z_score(self, double phase) except? -1 nogil
    cdef double smooth(self, double* variances=*) except? -1 nogil
    cdef double update_envelope(self) except? -1 nogil
    cdef void update_rate(self, double share=*) noexcept nogil
    cdef double least_noise(self) noexcept nogil
    cdef void place(self, const double* x) noexcept nogil
    cdef double improve(
        self, bint variances, double low, double high, double most_drift
    ) except? -1 nogil
    cdef int zoom(self, bint phase_is_free, double most_drift) except -1 nogil
