"""The inner loops of the quick search.

Autoregressions are fitted by least squares. Row t of the series y (n_rows,) gives the vector
v = (1, y[t - ORDER * step], ..., y[t - step], y[t]), or none if one of these is NaN, and the
squared residual is the last pivot of the sum of v v'. Every fit is as if white noise of variance
`floor` were added to y.

    gram  (TERMS, TERMS)  the upper triangle of that sum; its first entry counts the rows
"""

import numpy as np

from libc.math cimport NAN, fabs, isnan, log

from .._statespace.interrupt cimport check_interrupt
from .._statespace.recursion.algebra cimport add_scaled, clear, copy

cdef enum:
    ORDER = 8  # lags: enough for a red background, two peaks and a recorder's filter
    TERMS = ORDER + 2  # with the constant and the value; also the number of parameters
    LEAST_FIT = 2 * TERMS  # steps that one fit needs
    SPLITS_PER_CHECK = 16384  # a few milliseconds between looks for Ctrl-C

AR_ORDER, AR_PARAMETERS, AR_LEAST_STEPS = ORDER, TERMS, LEAST_FIT

cdef double ROUNDING = 1e-13  # share of a sum of squares that its pivot cannot resolve


def split_gains(
    const double[:, :] channels, Py_ssize_t stride, Py_ssize_t step, const double[::1] floors
):
    """Compare two autoregressions that meet at every `stride`-th row with one of the same order.

    `channels` is (n_channels, n_rows), and `floors` has a value for each. Return the deviance that
    the two save and the log ratio of their variances, later over earlier, as (2, n_channels,
    n_splits). Both are zero where a side is too short. The later side is summed afresh: as the
    whole less the earlier side, a faint stretch next to a loud one would be lost in rounding.
    """
    cdef Py_ssize_t n_channels = channels.shape[0], n_rows = channels.shape[1], c, t
    if stride < 1 or step < 1 or floors.shape[0] != n_channels:
        raise ValueError("The stride and the step must be positive, with a floor for each channel.")
    if n_rows > 1 and channels.strides[1] != <Py_ssize_t> sizeof(double):
        raise ValueError("Each channel's rows must be contiguous.")
    result = np.zeros((2, n_channels, (n_rows + stride - 1) // stride))
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t reach = ORDER * step, split
    cdef double gram[TERMS * TERMS]
    cdef double whole, late
    with nogil:
        for c in range(n_channels):
            clear(TERMS * TERMS, gram)
            for split in range(out.shape[2]):
                out[1, c, split] = log_variance(gram, step, floors[c])
                out[0, c, split] = gram[0] / step * out[1, c, split]
                for t in range(max(split * stride, reach), min((split + 1) * stride, n_rows)):
                    add_lags(gram, &channels[c, t - reach], step)
                if split % SPLITS_PER_CHECK == SPLITS_PER_CHECK - 1:
                    check_interrupt()
            whole = gram[0] / step * log_variance(gram, step, floors[c])
            clear(TERMS * TERMS, gram)
            for split in range(out.shape[2] - 1, -1, -1):
                for t in range(max(split * stride, reach), min((split + 1) * stride, n_rows)):
                    add_lags(gram, &channels[c, t - reach], step)
                late = log_variance(gram, step, floors[c])
                out[0, c, split] = whole - out[0, c, split] - gram[0] / step * late
                out[1, c, split] = late - out[1, c, split]
                if isnan(out[0, c, split]):
                    out[0, c, split] = out[1, c, split] = 0.0
                if split % SPLITS_PER_CHECK == SPLITS_PER_CHECK - 1:
                    check_interrupt()
    return result


def prediction_errors(
    const double[::1] y, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t step, double floor
):
    """Fit the rows from `first` up to `stop`. Return every row's squared prediction error.

    It is NaN if a lag is missing, or if too few rows could be fitted.
    """
    cdef Py_ssize_t n_rows = y.shape[0], reach = ORDER * step, i, j, t
    if not (0 < step <= n_rows and 0 <= first <= stop <= n_rows):
        raise ValueError(f"Rows {first} to {stop}, with lags {step} apart, exceed {n_rows} rows.")
    result = np.empty(n_rows)
    cdef double[::1] errors = result
    cdef double gram[TERMS * TERMS]
    cdef double work[TERMS * TERMS]
    cdef double taps[TERMS]
    cdef double error, added = floor
    with nogil:
        clear(TERMS * TERMS, gram)
        for t in range(max(first, reach), stop):
            add_lags(gram, &y[t - reach], step)
        eliminate(gram, gram[0] * floor, work)
        clear(TERMS, taps)
        taps[TERMS - 1] = 1.0
        for i in range(TERMS - 2, -1, -1):
            if work[i * TERMS + i] > 0.0:
                for j in range(i + 1, TERMS):
                    taps[i] -= work[i * TERMS + j] * taps[j] / work[i * TERMS + i]
            if i:
                added += floor * taps[i] * taps[i]
        for t in range(n_rows):
            error = NAN
            if t >= reach and gram[0] >= LEAST_FIT:
                error = taps[0]
                for i in range(1, TERMS):
                    error += taps[i] * y[t - reach + (i - 1) * step]
            errors[t] = error * error + added
    return result


def running_mean(const double[::1] values, Py_ssize_t width):
    """Return centred means of the values that are not NaN; NaN where most of them are.

    The window shrinks at both ends.
    """
    cdef Py_ssize_t n_rows = values.shape[0], first = 0, stop = 0, count = 0, t
    if width < 1:
        raise ValueError(f"A mean needs at least one row; got {width}.")
    result = np.empty(n_rows)
    cdef double[::1] means = result
    cdef double total = 0.0
    with nogil:
        for t in range(n_rows):
            while stop < min(t + (width + 1) // 2, n_rows):
                if not isnan(values[stop]):
                    total, count = total + values[stop], count + 1
                stop += 1
            if first < t - width // 2:
                if not isnan(values[first]):
                    total, count = total - values[first], count - 1
                first += 1
            means[t] = total / count if 2 * count > stop - first else NAN
    return result


def mark_spikes(
    const double[::1] values, Py_ssize_t reach, Py_ssize_t side, double least, double factor
):
    """Mark the values, none NaN, that differ from the median of those within `reach` rows.

    They must do so by `least`, and by `factor` times the median of `side` steps on either side.
    """
    cdef Py_ssize_t n_rows = values.shape[0], t, i, j, sign, n_far, n_calm
    if not 0 < reach < n_rows:
        raise ValueError(f"A reach of {reach} does not fit {n_rows} rows.")
    result = np.zeros(n_rows, dtype=bool)
    cdef unsigned char[::1] spikes = result.view(np.uint8)
    cdef const double[::1] mirrored = np.pad(values, reach, "reflect")
    cdef double excess, gap, other
    with nogil:
        for t in range(n_rows):
            # The distance to the median is the largest that most of the rows reach on one side.
            excess = 0.0
            for i in range(2 * reach + 1):
                gap = values[t] - mirrored[t + i]
                if fabs(gap) > max(least, excess):
                    n_far = 0
                    for j in range(2 * reach + 1):
                        other = values[t] - mirrored[t + j]
                        n_far += other >= gap if gap > 0.0 else other <= gap
                    excess = fabs(gap) if n_far > reach else excess
            spikes[t] = excess > 0.0
            for sign in range(-1, 2, 2):
                n_calm = 0
                for i in range(1, side + 1 if spikes[t] else 0):
                    j = min(max(t + sign * i, 0), n_rows - 2)
                    n_calm += factor * fabs(values[j + 1] - values[j]) < excess
                spikes[t] = 2 * n_calm > side
    return result


cdef inline double log_variance(const double* gram, Py_ssize_t step, double floor) noexcept nogil:
    """Return that of the residuals, or NaN for too few. The rows of a step count as one."""
    cdef double work[TERMS * TERMS]
    if gram[0] < LEAST_FIT * step:
        return NAN
    return log(eliminate(gram, gram[0] * floor, work) / (gram[0] / step - ORDER - 1))


cdef void add_lags(double* gram, const double* oldest, Py_ssize_t step) noexcept nogil:
    """Add one row's products to the upper triangle, unless a term is missing."""
    cdef double terms[TERMS]
    cdef Py_ssize_t i
    terms[0] = 1.0
    for i in range(1, TERMS):
        terms[i] = oldest[(i - 1) * step]
        if isnan(terms[i]):
            return
    for i in range(TERMS):
        add_scaled(TERMS - i, terms[i], terms + i, gram + i * TERMS + i)


cdef double eliminate(const double* gram, double ridge, double* work) noexcept nogil:
    """Make `work` triangular and return its last pivot. All terms but the constant gain `ridge`."""
    cdef double* row
    cdef double inverse
    cdef Py_ssize_t i, j
    copy(TERMS * TERMS, gram, work)
    for i in range(1, TERMS):
        work[i * TERMS + i] += ridge + ROUNDING * gram[i * TERMS + i]
    for i in range(TERMS - 1):
        row = work + i * TERMS
        if row[i] > 0.0:
            inverse = 1.0 / row[i]
            for j in range(i + 1, TERMS):
                add_scaled(TERMS - j, -row[j] * inverse, row + j, work + j * TERMS + j)
    return work[TERMS * TERMS - 1]
