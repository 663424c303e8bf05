cdef enum:
    START_VARIANCE = 100  # of the intensity and the trend, on data of unit size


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


cdef int history_size(const Model* model) noexcept nogil
cdef double filter_rows(
    Row* rows, Py_ssize_t n, const Model* model, double* history, double* z_score
) except? -1 nogil
cdef int smooth_rows(
    Row* rows, Py_ssize_t n, const Model* model, const double* history, double pivot,
    Scores* scores, double* variances, Detail* details,
) except -1 nogil
cdef int add_information(
    const Row* rows, const Detail* details, Py_ssize_t n, bint has_slope, const Regressors* x,
    double* states, double* half,
) except -1 nogil
