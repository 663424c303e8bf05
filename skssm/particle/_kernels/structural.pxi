# Kalman steps for a trend plus a seasonal part, on a pack of particles at once. They use the
# model's structure, so their cost is the square of the state's size and not its cube.
#
# The state holds the last `order` values of the trend, then the seasonal part in one of two forms.
# The paper's has the last `period - 1` values: a step computes the head and shifts the rest. The
# harmonic one has the amplitudes of a cosine and a sine for each frequency, which walk at random
# while the design turns. A particle's "moments", of shape (size + 1, size), are its mean followed
# by its covariance.
#
# Included by kernels.pxi. Expects its imports.

cdef extern from "pack.h" nogil:
    enum:
        PACK

    ctypedef double Pack  # a vector in C: a number cannot be assigned to it without `pack_of`

    Pack pack_of(double value)
    Pack pack_positive(Pack x)
    Pack pack_sqrt(Pack x)
    Pack pack_reciprocal(Pack x)


cdef enum:  # the sources of noise, and also the outputs, with the signal in the observation's place
    OBSERVATION
    TREND
    SEASONAL
    N_SOURCES


cdef struct Layout:
    Py_ssize_t order  # which is also the position of the seasonal head
    Py_ssize_t size
    bint seasonal, harmonic
    const double* frequencies  # of the harmonics, in radians per row
    double* design  # each state's share in the signal, at the row in hand


cdef struct Step:
    # All that the smoother needs of one row, as views of `step_size` packs.
    Pack* mean
    Pack* trend  # the covariance of the trend's head with the state
    Pack* seasonal  # and that of the seasonal value
    Pack* gain  # the Kalman gain over `root`
    Pack* error
    Pack* root  # of the error's precision; 0 at a gap
    Pack* drift  # the variance that each harmonic amplitude gained


cdef inline Py_ssize_t step_size(Layout layout) noexcept nogil:
    return 4 * layout.size + 3  # a Step's vectors and numbers


cdef inline Step step_at(Layout layout, double* memory) noexcept nogil:
    cdef Pack* at = <Pack*>memory
    cdef Py_ssize_t size = layout.size
    cdef Pack* rest = at + 4 * size
    return Step(at, at + size, at + 2 * size, at + 3 * size, rest, rest + 1, rest + 2)


cdef void start_moments(Layout layout, double variance, Pack* moments) noexcept nogil:
    """Fill in cleared moments, for a level, a slope and seasonal states that are independent."""
    cdef Py_ssize_t i, size = layout.size
    cdef Pack* covariance = moments + size
    for i in range(size):
        covariance[i * size + i] = pack_of(variance)
    if layout.order == 2:  # the second state is the level less the slope
        covariance[1] = covariance[size] = pack_of(variance)
        covariance[size + 1] = pack_of(2 * variance)


cdef void turn_design(Layout layout, Py_ssize_t row) noexcept nogil:
    cdef Py_ssize_t i
    for i in range((layout.size - layout.order) // 2 if layout.harmonic else 0):
        layout.design[layout.order + 2 * i] = cos(layout.frequencies[i] * row)
        layout.design[layout.order + 2 * i + 1] = sin(layout.frequencies[i] * row)


cdef inline Pack season_of(Layout layout, const Pack* x) noexcept nogil:
    cdef Pack total = pack_of(0)
    cdef Py_ssize_t i
    if not layout.harmonic:
        return x[layout.order]
    for i in range(layout.order, layout.size):
        total += x[i] * pack_of(layout.design[i])
    return total


cdef inline Pack signal_of(Layout layout, const Pack* x) noexcept nogil:
    if layout.seasonal:
        return x[0] + season_of(layout, x)
    return x[0]


cdef inline Pack dot(const Pack* a, const Pack* b, Py_ssize_t n) noexcept nogil:
    cdef Pack total = a[0] * b[0]
    cdef Py_ssize_t i
    for i in range(1, n):
        total += a[i] * b[i]
    return total


cdef inline void transit(Layout layout, const Pack* x, Pack* out) noexcept nogil:
    """Multiply by the transition matrix."""
    cdef Pack total = pack_of(0)
    cdef Py_ssize_t i
    out[0] = x[0]
    if layout.order == 2:
        out[0] += x[0] - x[1]
        out[1] = x[0]
    if layout.harmonic:
        for i in range(layout.order, layout.size):
            out[i] = x[i]
    elif layout.seasonal:
        for i in range(layout.order, layout.size - 1):
            out[i + 1] = x[i]
            total -= x[i]
        out[layout.order] = total - x[layout.size - 1]


cdef inline void transit_back(
    Layout layout, const Pack* x, Pack* out, Py_ssize_t stride
) noexcept nogil:
    """Multiply by the transposed transition matrix."""
    cdef Py_ssize_t i
    out[0] = x[0]
    if layout.order == 2:
        out[0] += x[0] + x[1]
        out[stride] = -x[0]
    if layout.harmonic:
        for i in range(layout.order, layout.size):
            out[i * stride] = x[i]
    elif layout.seasonal:
        for i in range(layout.order, layout.size - 1):
            out[i * stride] = x[i + 1] - x[layout.order]
        out[(layout.size - 1) * stride] = -x[layout.order]


cdef inline Pack predict_heads(Layout layout, const Pack* moments, Step step) noexcept nogil:
    """Predict the mean and the heads' covariances, with no noise. Return the signal's variance."""
    cdef Py_ssize_t i, j, size = layout.size
    cdef const Pack* covariance = moments + size
    cdef Pack* scratch = step.gain
    cdef Pack total
    transit(layout, moments, step.mean)
    if layout.order == 1:
        transit(layout, covariance, step.trend)
    else:
        for j in range(size):
            scratch[j] = covariance[j] + covariance[j] - covariance[size + j]
        transit(layout, scratch, step.trend)
    if not layout.seasonal:
        return step.trend[0]
    for i in range(size):
        if layout.harmonic:
            total = season_of(layout, covariance + i * size)
        else:
            total = pack_of(0)
            for j in range(layout.order, size):
                total -= covariance[i * size + j]
        scratch[i] = total
    transit(layout, scratch, step.seasonal)
    step.seasonal[0] = season_of(layout, step.trend)
    return signal_of(layout, step.trend) + signal_of(layout, step.seasonal)


cdef inline void update_heads(
    Layout layout, Step step, const Pack* variances, double y
) noexcept nogil:
    """Add the noise to what `predict_heads` gave, and take in y."""
    cdef Py_ssize_t j
    cdef Pack root = pack_of(0), error = pack_of(0), along
    step.trend[0] += variances[TREND]
    if layout.harmonic:
        step.drift[0] = variances[SEASONAL]
        for j in range(layout.order, layout.size):
            step.seasonal[j] += variances[SEASONAL] * pack_of(layout.design[j])
    elif layout.seasonal:
        step.seasonal[layout.order] += variances[SEASONAL]
    for j in range(layout.size):
        step.gain[j] = step.trend[j]
        if layout.seasonal:
            step.gain[j] += step.seasonal[j]
    if not isnan(y):
        error = pack_of(y) - signal_of(layout, step.mean)
        root = pack_positive(signal_of(layout, step.gain)) + variances[OBSERVATION]
        root = pack_reciprocal(pack_sqrt(root))
    for j in range(layout.size):
        step.gain[j] *= root
        step.mean[j] += step.gain[j] * (root * error)
        step.trend[j] -= step.gain[0] * step.gain[j]
    if layout.seasonal:
        along = season_of(layout, step.gain)
        for j in range(layout.size):
            step.seasonal[j] -= along * step.gain[j]
    step.error[0] = error
    step.root[0] = root


cdef inline void shift_moments(Layout layout, Step step, Pack* moments) noexcept nogil:
    """Finish a step in place. The last row goes first, as each is made from the one above."""
    cdef Py_ssize_t i, j, size = layout.size
    cdef Pack* covariance = moments + size
    cdef Pack* row
    cdef const Pack* source
    cdef Pack factor
    for i in range(size - 1, 0, -1):
        row, factor = covariance + i * size, step.gain[i]
        if layout.harmonic:  # only the trend shifts
            source = row if i >= layout.order else covariance
            for j in range(layout.order, size):
                row[j] = source[j] - factor * step.gain[j]
            if layout.order == 2:
                row[1] = source[0] - factor * step.gain[1]
            if i >= layout.order:
                row[i] += step.drift[0]
            row[0] = step.trend[i]
        elif i == layout.order:
            for j in range(size):
                row[j] = step.seasonal[j]
        else:
            for j in range(1, size):
                row[j] = row[j - size - 1] - factor * step.gain[j]
            row[0] = step.trend[i]
            if layout.seasonal:
                row[layout.order] = step.seasonal[i]
    for j in range(size):
        moments[j] = step.mean[j]
        covariance[j] = step.trend[j]


cdef inline void inform_back(
    Layout layout, Step step, Pack* information, Pack* scratch
) noexcept nogil:
    """Add a row to Durbin and Koopman's r and N, laid out as moments, and go one row back."""
    cdef Py_ssize_t i, j, size = layout.size
    cdef Pack* matrix = information + size
    cdef Pack root = step.root[0], pull, curvature, share
    for i in range(size):
        scratch[i] = root * dot(matrix + i * size, step.gain, size)
    pull = root * (root * step.error[0] - dot(step.gain, information, size))
    curvature = root * (root + dot(step.gain, scratch, size))
    for i in range(size):
        if layout.design[i] == 0:
            continue
        share = pack_of(layout.design[i])
        information[i] += share * pull
        for j in range(size):
            matrix[i * size + j] += share * (curvature * pack_of(layout.design[j]) - scratch[j])
            matrix[j * size + i] -= share * scratch[j]
    memcpy(scratch, information, size * sizeof(Pack))
    transit_back(layout, scratch, information, 1)
    for i in range(size):
        transit_back(layout, matrix + i * size, scratch + i, size)
    for i in range(size):
        transit_back(layout, scratch + i * size, matrix + i * size, 1)


cdef inline void describe_step(
    Layout layout, Step step, const Pack* information, Pack* means, Pack* variances
) noexcept nogil:
    """Give each output's mean and variance: smoothed, unless `information` is NULL."""
    cdef Py_ssize_t i, size = layout.size
    cdef Pack level = step.mean[0], level_variance = step.trend[0], along
    cdef Pack season = pack_of(0), season_variance = pack_of(0), cross = pack_of(0)
    cdef const Pack* row
    if layout.seasonal:
        season = season_of(layout, step.mean)
        season_variance = season_of(layout, step.seasonal)
        cross = step.seasonal[0]
    for i in range(0 if information == NULL else size):
        row = information + (i + 1) * size
        along = dot(row, step.trend, size)
        level += step.trend[i] * information[i]
        level_variance -= step.trend[i] * along
        if layout.seasonal:
            season += step.seasonal[i] * information[i]
            cross -= step.seasonal[i] * along
            season_variance -= step.seasonal[i] * dot(row, step.seasonal, size)
    means[OBSERVATION] = level + season
    means[TREND] = level
    means[SEASONAL] = season
    variances[OBSERVATION] = pack_positive(level_variance + season_variance + cross + cross)
    variances[TREND] = pack_positive(level_variance)
    variances[SEASONAL] = pack_positive(season_variance)


cdef inline void store_outputs(
    Layout layout, Step step, const Pack* information, double* outputs, Py_ssize_t first,
    Py_ssize_t n,
) noexcept nogil:
    """Describe the pack that starts at particle `first`, in outputs of shape (2, N_SOURCES, n)."""
    cdef Pack moments[2 * N_SOURCES]
    cdef Py_ssize_t i, lane
    describe_step(layout, step, information, moments, moments + N_SOURCES)
    for i in range(2 * N_SOURCES):
        for lane in range(min(PACK, n - first)):
            outputs[i * n + first + lane] = (<double*>moments)[i * PACK + lane]
