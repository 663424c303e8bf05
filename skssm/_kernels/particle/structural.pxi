# Kalman steps for a trend plus a seasonal part, at a cost of the state's size squared.
#
# The state holds the last `order` values of the trend, then the last `period - 1` of the seasonal
# part. A step computes the head of each part and shifts the rest. A particle's "moments" are its
# mean followed by its covariance.

cdef enum:  # the sources of noise, and also the outputs, with the signal in the observation's place
    OBSERVATION
    TREND
    SEASONAL
    N_SOURCES


cdef struct Layout:
    Py_ssize_t order  # which is also the position of the seasonal head
    Py_ssize_t size
    bint seasonal


cdef struct Innovation:
    double error
    double precision  # 0 at a gap


cdef inline double signal_of(Layout layout, const double* x) noexcept nogil:
    return x[0] + x[layout.order] if layout.seasonal else x[0]


cdef inline double dot(const double* a, const double* b, int n) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline void transit(Layout layout, const double* x, double* out) noexcept nogil:
    """Multiply by the transition matrix."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(1, layout.size):
        out[i] = x[i - 1]
    out[0] = x[0] if layout.order == 1 else 2 * x[0] - x[1]
    if layout.seasonal:
        for i in range(layout.order, layout.size):
            total -= x[i]
        out[layout.order] = total


cdef inline void transit_back(
    Layout layout, const double* x, double* out, Py_ssize_t stride
) noexcept nogil:
    """Multiply by the transposed transition matrix."""
    cdef Py_ssize_t i
    out[0] = x[0]
    if layout.order == 2:
        out[0], out[stride] = 2 * x[0] + x[1], -x[0]
    if layout.seasonal:
        for i in range(layout.order, layout.size - 1):
            out[i * stride] = x[i + 1] - x[layout.order]
        out[(layout.size - 1) * stride] = -x[layout.order]


cdef inline double predict_heads(Layout layout, const double* old, double* new, double* scratch) noexcept nogil:
    """Predict the mean and the heads' covariance rows, without noise. Return the signal's variance."""
    cdef Py_ssize_t i, j, size = layout.size
    cdef const double* covariance = old + size
    cdef double* trend = new + size
    cdef double* seasonal = trend + layout.order * size
    transit(layout, old, new)
    for j in range(size):
        scratch[j] = covariance[j] if layout.order == 1 else 2 * covariance[j] - covariance[size + j]
    transit(layout, scratch, trend)
    if not layout.seasonal:
        return trend[0]
    memset(scratch, 0, size * sizeof(double))
    for i in range(layout.order, size):
        for j in range(size):
            scratch[j] -= covariance[i * size + j]
    transit(layout, scratch, seasonal)
    seasonal[0] = trend[layout.order]
    return signal_of(layout, trend) + signal_of(layout, seasonal)


cdef inline Innovation update_moments(
    Layout layout, const double* old, double* new, const float* variances, double y, double* gain
) noexcept nogil:
    """Finish the step that `predict_heads` began. `gain` gets the Kalman gain over sqrt(precision)."""
    cdef Py_ssize_t i, j, size = layout.size
    cdef double* trend = new + size
    cdef double* seasonal = trend + layout.order * size
    cdef double* row
    cdef const double* shifted
    cdef Innovation innovation = Innovation(0, 0)
    cdef double root, factor
    trend[0] += variances[TREND]
    if layout.seasonal:
        seasonal[layout.order] += variances[SEASONAL]
    for j in range(size):
        gain[j] = trend[j] + seasonal[j] if layout.seasonal else trend[j]
    if not isnan(y):
        innovation.error = y - signal_of(layout, new)
        innovation.precision = 1 / (max(signal_of(layout, gain), 0) + variances[OBSERVATION])
    root = sqrt(innovation.precision)
    for j in range(size):
        gain[j] *= root
        new[j] += gain[j] * root * innovation.error
        trend[j] -= gain[0] * gain[j]
    if layout.seasonal:
        factor = gain[layout.order]
        for j in range(size):
            seasonal[j] -= factor * gain[j]
    for i in range(1, size):
        if i == layout.order:
            continue
        row, shifted, factor = trend + i * size, old + i * size - 1, gain[i]
        for j in range(1, size):
            row[j] = shifted[j] - factor * gain[j]
        row[0] = trend[i]
        if layout.seasonal:
            row[layout.order] = seasonal[i]
    return innovation


cdef inline void inform_back(
    Layout layout, Innovation innovation, const double* gain, double* information, double* scratch
) noexcept nogil:
    """Add a row to Durbin and Koopman's r and N, laid out as moments, and go one row back."""
    cdef Py_ssize_t i, j, head, size = layout.size
    cdef double* matrix = information + size
    cdef double root = sqrt(innovation.precision), pull, curvature
    for i in range(size):
        scratch[i] = root * dot(matrix + i * size, gain, size)
    pull = innovation.precision * innovation.error - root * dot(gain, information, size)
    curvature = innovation.precision + root * dot(gain, scratch, size)
    for i in range(1 + layout.seasonal):
        head = i * layout.order
        information[head] += pull
        for j in range(size):
            matrix[head * size + j] -= scratch[j]
            matrix[j * size + head] -= scratch[j]
        for j in range(1 + layout.seasonal):
            matrix[head * size + j * layout.order] += curvature
    memcpy(scratch, information, size * sizeof(double))
    transit_back(layout, scratch, information, 1)
    for i in range(size):
        transit_back(layout, matrix + i * size, scratch + i, size)
    for i in range(size):
        transit_back(layout, scratch + i * size, matrix + i * size, 1)


cdef inline void describe_moments(
    Layout layout, const double* mean, const double* trend, const double* seasonal,
    const double* information, double* means, double* variances, Py_ssize_t stride,
) noexcept nogil:
    """Give each output's mean and variance from the heads' rows, smoothed if informed."""
    cdef Py_ssize_t i, size = layout.size
    cdef double level = mean[0], season = 0, trend_variance = trend[0]
    cdef double season_variance = 0, cross = 0, along
    if layout.seasonal:
        season, season_variance = mean[layout.order], seasonal[layout.order]
        cross = seasonal[0]
    if information != NULL:
        level += dot(trend, information, size)
        if layout.seasonal:
            season += dot(seasonal, information, size)
        for i in range(size if variances != NULL else 0):
            along = dot(information + (i + 1) * size, trend, size)
            trend_variance -= trend[i] * along
            if layout.seasonal:
                cross -= seasonal[i] * along
                season_variance -= seasonal[i] * dot(information + (i + 1) * size, seasonal, size)
    means[0], means[TREND * stride], means[SEASONAL * stride] = level + season, level, season
    if variances != NULL:
        variances[0] = max(trend_variance + season_variance + 2 * cross, 0)
        variances[TREND * stride] = max(trend_variance, 0)
        variances[SEASONAL * stride] = max(season_variance, 0)
