cdef enum:
    START_VARIANCE = 100  # of the intensity and the trend, on data of unit size


cdef struct Row:
    # Given:
    double value  # NaN in a gap
    double response
    double slope  # of the response, per radian
    double noise  # multiplies the model's noise variance
    double envelope  # multiplies the variance of the intensity's next step
    # From the filter:
    double variance  # of the noise
    double precision  # of the prediction, 0 in a gap
    double scaled_error
    # From the smoother:
    double intensity
    double trend
    double squares  # the next step's squared estimate, over its prior variance
    double freedom  # what the model expects of `squares`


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


cdef int history_size(const Model* model) noexcept nogil
cdef double filter_rows(
    Row* rows, Py_ssize_t n, const Model* model, double* history, double* z_score
) except? -1 nogil
cdef int smooth_rows(
    Row* rows, Py_ssize_t n, const Model* model, const double* history, double pivot,
    Scores* scores, double* variances,
) except -1 nogil
