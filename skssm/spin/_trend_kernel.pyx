"""Work in the time domain, for the spin separator.

The trend is a random walk whose step variance is raised where the data call for it. Variances are
in units of the noise variance. Series lie end to end: series i is rows `bounds[i]:bounds[i + 1]`.
`values`, `weights`, `extra` and the outputs by row are all `(n_rows,)`.
"""

from libc.math cimport NAN, copysign, fabs, log

import numpy as np

cdef enum:
    MOST_RATES = 16  # step variances tried in one pass, which hides the latency of the division
    ROWS_PER_LOG = 32  # variances multiplied before a logarithm is taken, short of overflow

cdef double FLAT_START = 1e8  # a variance that leaves the first row to itself, and half the digits
cdef double LARGEST_STEP = 1e6  # a variance: a jump of 1,000 standard deviations is free enough
cdef double LARGEST_DOUBT = 3  # of the trend's variance: the gate widens by at most twofold
cdef double EDGE = 0.57  # of the limit, so two standard deviations
cdef double LARGEST_DENOMINATOR = 1e100  # well short of overflow


def walk_likelihood(
    const double[::1] values,
    const double[::1] weights,
    const Py_ssize_t[::1] bounds,
    const double[::1] extra,
    const double[::1] rates,
    double[:, ::1] squares,
    double[:, ::1] log_determinants,
):
    """Give the two terms of the deviance, for each series and each of a few step variances.

    The step into row t has variance `rate + extra[t]`.
    """
    cdef Py_ssize_t i, n = values.shape[0], n_series = _count_series(bounds, n)
    if not (
        weights.shape[0] == extra.shape[0] == n
        and squares.shape[0] == log_determinants.shape[0] == n_series
        and rates.shape[0] == squares.shape[1] == log_determinants.shape[1]
        and 0 < rates.shape[0] <= MOST_RATES
    ):
        raise ValueError("walk_likelihood: the shapes do not match.")
    with nogil:
        for i in range(n_series):
            _deviance_terms(
                values, weights, extra, bounds[i], bounds[i + 1],
                rates, &squares[i, 0], &log_determinants[i, 0],
            )


cdef void _deviance_terms(
    const double[::1] values,
    const double[::1] weights,
    const double[::1] extra,
    Py_ssize_t start,
    Py_ssize_t stop,
    const double[::1] rates,
    double *squares,
    double *log_determinants,
) noexcept nogil:
    cdef double[MOST_RATES] rate, mean, variance, total, product
    cdef double value, noise, added, predicted, precision, error, n_steps = 0, pending = 0
    cdef Py_ssize_t t, k, n_seen = 0, n_rates = rates.shape[0]
    for k in range(n_rates):
        squares[k] = log_determinants[k] = 0
    while start < stop and not weights[start] > 0:
        start += 1
    if start == stop:
        return
    for k in range(n_rates):
        rate[k], mean[k], variance[k] = rates[k], values[start], 1 / weights[start]
        total[k], product[k] = 0, 1
    for t in range(start + 1, stop):
        n_steps += 1
        pending += extra[t]
        if not weights[t] > 0:
            continue
        value, noise, added = values[t], 1 / weights[t], min(pending, FLAT_START)
        for k in range(n_rates):
            predicted = variance[k] + (n_steps * rate[k] + added)
            precision = 1 / (predicted + noise)
            error = value - mean[k]
            total[k] += error * error * precision
            product[k] *= predicted + noise
            mean[k] += predicted * precision * error
            variance[k] = predicted * precision * noise
        n_steps, pending, n_seen = 0, 0, n_seen + 1
        if n_seen % ROWS_PER_LOG == 0:
            for k in range(n_rates):
                log_determinants[k] += log(product[k])
                product[k] = 1
    for k in range(n_rates):
        squares[k] = total[k]
        log_determinants[k] += log(product[k])


def smooth_walk(
    const double[::1] values,
    const double[::1] weights,
    const Py_ssize_t[::1] bounds,
    double rate,
    double[::1] extra,
    double significant,
    double[::1] mean,
    double[::1] variance,
):
    """Smooth each series from a flat start. One with no data gives NaN.

    If `significant` is positive, `extra` is then revised: each step's variance is multiplied by
    its squared standardised residual over `significant`, which is in the data's squared unit.
    Repeated, this gathers the extra variance at the jumps and leaves none elsewhere.
    """
    cdef Py_ssize_t i, t, first, n = values.shape[0], n_series = _count_series(bounds, n)
    cdef double level, spread, gain, step, predicted, pull, learnt, above, below
    if not weights.shape[0] == extra.shape[0] == mean.shape[0] == variance.shape[0] == n:
        raise ValueError("smooth_walk: the shapes do not match.")
    with nogil:
        for i in range(n_series):
            if bounds[i] == bounds[i + 1]:
                continue
            first = bounds[i]
            while first < bounds[i + 1] and not weights[first] > 0:
                first += 1
            level = values[first] if first < bounds[i + 1] else NAN
            # The variance is carried as a fraction, so that no row waits for a division.
            above, below, spread = FLAT_START, 1, 0
            for t in range(bounds[i], bounds[i + 1]):
                above += (rate + extra[t]) * below
                if weights[t] > 0:
                    below += above * weights[t]
                spread = above / below
                if weights[t] > 0:
                    gain = spread * weights[t]
                    level = (1 - gain) * level + gain * values[t]
                if below > LARGEST_DENOMINATOR:
                    above, below = spread, 1
                mean[t], variance[t] = level, spread
            for t in range(bounds[i + 1] - 1, bounds[i], -1):
                step = rate + extra[t]
                predicted = variance[t - 1] + step
                gain = variance[t - 1] / predicted
                pull, learnt = level - mean[t - 1], predicted - spread
                if significant > 0:
                    extra[t] = _revise(step, rate, pull * pull, significant * learnt, predicted)
                level = (1 - gain) * mean[t - 1] + gain * level
                spread = gain * step + gain * gain * spread
                mean[t - 1], variance[t - 1] = level, spread


cdef inline double _revise(
    double step, double rate, double found, double expected, double predicted
) noexcept nogil:
    if step * found <= rate * expected or not expected > 0 or predicted >= FLAT_START:
        return 0
    return min(step * found / expected - rate, LARGEST_STEP)


def select_background(
    const double[::1] residual, const double[::1] variance, double limit, double[::1] weights
):
    """Give weight 1 to the rows within `limit` of the trend, and 0 to the rest.

    The limit widens where the trend is uncertain, by its `variance`. Beside a row that is over the
    limit, one that is high but within it is taken for part of the same burst. Returns the number
    and the summed squares of the rows selected, then the same for those that are negative.
    """
    cdef Py_ssize_t t, n = residual.shape[0]
    cdef double value, low, count = 0, squares = 0, n_low = 0, low_squares = 0
    if not weights.shape[0] == variance.shape[0] == n:
        raise ValueError("select_background: the shapes do not match.")
    with nogil:
        for t in range(n):
            value = residual[t]
            weights[t] = 0
            if not value * value <= limit * limit * (1 + min(variance[t], LARGEST_DOUBT)):
                continue
            if EDGE * limit < value <= limit and (
                (t > 0 and residual[t - 1] > limit) or (t + 1 < n and residual[t + 1] > limit)
            ):
                continue
            weights[t] = 1
            if fabs(value) <= limit:
                low = (fabs(value) - value) / 2  # a branch on the sign could not be predicted
                count += 1
                squares += value * value
                n_low += 1 - copysign(1, value)
                low_squares += low * low
    return count, squares, n_low / 2, low_squares


def lower_envelope(
    const double[::1] values,
    const Py_ssize_t[::1] bounds,
    Py_ssize_t longest_burst,
    Py_ssize_t longest_dip,
    double[::1] envelope,
):
    """Cut the bursts off each series and fill its dips, leaving steps and ramps as they are.

    This is a running median of five rows (further apart if the bursts are long), a morphological
    opening and a closing, over the rows that are not NaN. The others get NaN.
    """
    cdef Py_ssize_t i, t, size, n = values.shape[0], n_series = _count_series(bounds, n)
    if envelope.shape[0] != n or longest_burst < 1 or longest_dip < 1:
        raise ValueError("lower_envelope: the shapes do not match, or a length is not positive.")
    cdef double[:, ::1] work = np.empty((3, max(np.diff(bounds).max(initial=0), 1)))
    cdef double *series = &work[0, 0]
    cdef double *packed = &work[1, 0]
    with nogil:
        for i in range(n_series):
            size = 0
            for t in range(bounds[i], bounds[i + 1]):
                if values[t] == values[t]:
                    packed[size] = values[t]
                    size += 1
            _median_of_five(packed, size, 1 + longest_burst // 100, series)
            _open_and_negate(series, size, min(longest_burst, size), packed, &work[2, 0])
            _open_and_negate(series, size, min(longest_dip, size), packed, &work[2, 0])
            size = 0
            for t in range(bounds[i], bounds[i + 1]):
                envelope[t] = series[size] if values[t] == values[t] else NAN
                size += values[t] == values[t]


cdef void _median_of_five(
    const double *x, Py_ssize_t n, Py_ssize_t stride, double *out
) noexcept nogil:
    cdef Py_ssize_t t, near = min(stride, (n - 1) // 4), far = 2 * near
    cdef double low, high
    for t in range(far, n - far):
        low = max(min(x[t - far], x[t - near]), min(x[t + near], x[t + far]))
        high = min(max(x[t - far], x[t - near]), max(x[t + near], x[t + far]))
        out[t] = max(min(low, high), min(max(low, high), x[t]))
    for t in range(far):
        out[t], out[n - 1 - t] = out[far], out[n - 1 - far]


cdef void _open_and_negate(
    double *x, Py_ssize_t n, Py_ssize_t width, double *ahead, double *behind
) noexcept nogil:
    """Replace each value by minus the largest minimum of the whole windows that hold it."""
    cdef Py_ssize_t t, n_windows = n - width + 1
    if n == 0:
        return
    _block_minima(x, n, width, ahead, behind)
    for t in range(n):
        x[t] = -min(behind[t], ahead[t + width - 1]) if t < n_windows else 1e308
    _block_minima(x, n, width, ahead, behind)
    for t in range(n):
        x[t] = min(behind[t - width + 1], ahead[t]) if t >= width else ahead[t]


cdef void _block_minima(
    const double *x, Py_ssize_t n, Py_ssize_t width, double *ahead, double *behind
) noexcept nogil:
    """Run minima both ways within blocks, so that any window is two look-ups (van Herk)."""
    cdef Py_ssize_t t, stop, start = 0
    cdef double forward, backward
    while start < n:
        stop = min(start + width, n)
        forward, backward = x[start], x[stop - 1]
        for t in range(stop - start):
            forward, backward = min(forward, x[start + t]), min(backward, x[stop - 1 - t])
            ahead[start + t], behind[stop - 1 - t] = forward, backward
        start = stop


cdef Py_ssize_t _count_series(const Py_ssize_t[::1] bounds, Py_ssize_t n) except -1:
    cdef Py_ssize_t i, n_series = bounds.shape[0] - 1
    if n_series < 0 or bounds[0] != 0 or bounds[n_series] != n:
        raise ValueError("The bounds of the series must run from 0 to the number of rows.")
    for i in range(n_series):
        if bounds[i] > bounds[i + 1]:
            raise ValueError("The bounds of the series must ascend.")
    return n_series
