cdef enum:
    START_VARIANCE = 100  # of the intensity and the trend, on data of unit size
    N_MODES = 7  # of the tracker


cdef struct Row:
    # Given:
    double value  # NaN in a gap
    double response
    double slope  # of the response, per radian
    double noise  # multiplies the model's noise variance
    double envelope  # multiplies the variance of the intensity's next step
    double unrest  # multiplies the variance of the trend's next step
    # From the filter:
    double variance  # of the noise
    double precision  # of the prediction, 0 in a gap
    double scaled_error
    # From the smoother:
    double intensity
    double trend
    double squares  # the next step's squared estimate, over its prior variance
    double freedom  # what the model expects of `squares`


cdef struct Detail:
    # What else the smoother knows of a row. All but the last two are 0 in a gap.
    double residual  # the value's error, were it left out, over that error's variance
    double weight  # one over that variance
    double pull  # the log-likelihood's derivative by the response
    double[4] gain  # of the filter
    double[4] echo  # how the predicted state lowers `residual`
    double trend_squares  # as `squares` and `freedom` of a Row
    double trend_freedom


cdef struct Model:
    double noise
    double trend_step
    double intensity_step
    int intensity_order
    int trend_order


cdef struct Scores:
    # For noise, trend and intensity. The deviance changes by freedom - squares per log variance.
    double[3] squares
    double[3] freedom
    # For a shift of phase, and a shift in proportion to the distance from a pivot row.
    double[2] gradient
    double[2] information


cdef struct Regressors:
    # A sparse matrix X of `width` columns: its row i holds entries[i, :] at columns[i, :].
    const Py_ssize_t* columns
    const double* entries
    Py_ssize_t n_entries  # in each row
    Py_ssize_t width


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
    # All zeros before the first row.
    double started
    double[N_MODES] chances
    double[N_MODES * 20] states  # room for `Slopes`, the larger state
    double log_unrest  # of the noise and the trend's steps, relative to the model's


cdef int history_size(const Model* model) noexcept nogil
cdef double filter_rows(
    Row* rows, Py_ssize_t n, const Model* model, double* history
) except? -1 nogil
cdef double steady_z_score(const Row* rows, Py_ssize_t n) except? -1 nogil
cdef int smooth_rows(
    Row* rows, Py_ssize_t n, const Model* model, const double* history, double pivot,
    Scores* scores, double* variances, Detail* details,
) except -1 nogil
cdef int add_information(
    const Row* rows, const Detail* details, Py_ssize_t n, bint has_slope, const Regressors* x,
    double* states, double* half,
) except -1 nogil
cdef double track_rows(
    const Row* rows, Py_ssize_t n, const Model* model, bint adaptive, double lowest_rate,
    const Departures* departures, Tracker* tracker, Estimate* estimates,
) except? -1 nogil
