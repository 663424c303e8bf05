"""One row of the Kalman filter for value = response * intensity + trend + noise."""

from ._background cimport START_VARIANCE, Model


cdef struct Levels:  # intensity and trend, both of order 1
    double[2] a
    double[2][2] P


cdef struct Slopes:  # those two and then their slopes; an order of 1 holds its slope at zero
    double[4] a
    double[4][4] P


ctypedef fused State:
    Levels
    Slopes


cdef inline int size(const State* x) noexcept nogil:
    return 2 if State is Levels else 4


cdef inline bint has_slopes(const Model* model) noexcept nogil:
    return model.intensity_order == 2 or model.trend_order == 2


cdef inline void clear(State* x) noexcept nogil:
    cdef int i, j
    for i in range(size(x)):
        x.a[i] = 0
        for j in range(size(x)):
            x.P[i][j] = 0


cdef inline void begin(State* x, const Model* model, double trend) noexcept nogil:
    """Start wide, yet properly, so that likelihoods compare across models."""
    clear(x)
    x.a[1] = trend
    x.P[0][0] = x.P[1][1] = START_VARIANCE
    if State is Slopes:
        x.P[2][2] = model.intensity_order - 1
        x.P[3][3] = model.trend_order - 1


cdef inline double level_variance(const State* x, double response) noexcept nogil:
    return max(response * (response * x.P[0][0] + 2 * x.P[0][1]) + x.P[1][1], 0.0)


cdef inline double resolvable(const State* x, double noise) noexcept nogil:
    """Raise a noise variance that would leave only rounding in the covariance, as after a spike."""
    return max(noise, 1e-12 * (x.P[0][0] + x.P[1][1]))


cdef inline double update(State* x, double response, double error, double noise) noexcept nogil:
    """Take in a prediction error, and return the prediction's precision."""
    cdef double[4] cross
    cdef int i, j
    for i in range(size(x)):
        cross[i] = response * x.P[i][0] + x.P[i][1]
    cdef double precision = 1 / (response * cross[0] + (cross[1] + noise))
    for i in range(size(x)):
        x.a[i] += cross[i] * precision * error
        for j in range(i + 1):
            x.P[j][i] = x.P[i][j] = x.P[i][j] - cross[i] * cross[j] * precision
    return precision


cdef inline void predict(State* x, const Model* model, double intensity_step,
                         double trend_step) noexcept nogil:
    cdef int i, j
    if State is Levels:
        x.P[0][0] += intensity_step
        x.P[1][1] += trend_step
    else:
        for i in range(2):
            x.a[i] += x.a[i + 2]
            for j in range(4):
                x.P[i][j] += x.P[i + 2][j]
        for i in range(4):
            for j in range(2):
                x.P[i][j] += x.P[i][j + 2]
        i, j = 2 * model.intensity_order - 2, 2 * model.trend_order - 1
        x.P[i][i] += intensity_step
        x.P[j][j] += trend_step
