"""The likelihood of every boundary in one sweep each way, for two kinds of model.

`ThreeSegments` is a state-space model whose first `n_quiet` states run through the whole record.
The others exist only in the event, the rows from `onset` up to `offset`. A Kalman filter gives
the law of the states at a boundary, a backward information filter gives the later rows' deviance
as a quadratic form in those states, and integrating one against the other joins them.

    columns  (n_rows, c)     regressors first, the data last; a row is missing where that is NaN
    moments  (m, m + c)      forward: each of m states' covariances, then its mean for each column
    form     (m + c, m + c)  backward: over the states and the columns' weights

`fit_both_sides` fits autoregressions by least squares. Row t gives the vector
v = (1, y[t - ORDER * step], ..., y[t - step], y[t]), or none if one of these is NaN, and the
squared residual is the last pivot of the sum of v v'. The later side is summed afresh: as the
whole less the earlier side, a faint stretch next to a loud one would be lost in rounding.

    y        (n_rows,)       the series
    splits   (n_splits,)     increasing; each is the first row of its later side
    results  (2, n_splits)   the earlier side, then the later one

`prediction_errors` solves the same equations for one stretch, and applies the filter to all rows.
"""

import numpy as np

from libc.math cimport NAN, isnan, log, sqrt
from libc.string cimport memcpy

from .._statespace.interrupt cimport check_interrupt

cdef enum:
    BEFORE, DURING, AFTER
    ROWS_PER_CHECK = 16384  # a few milliseconds between looks for Ctrl-C
    BYTES = 8  # in a double
    ORDER = 8  # lags: enough for a red background, two peaks and a recorder's filter
    TERMS = ORDER + 2  # with the constant and the value

AR_ORDER = ORDER

cdef double DEPENDENT = 1e-9  # share of its square left, below which a regressor adds nothing
cdef double ROUNDING = 1e-13  # share of a sum of squares that its pivot cannot resolve


cdef inline void add_scaled(
    double* target, const double* source, double weight, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        target[i] += weight * source[i]


cdef inline void clear(double* target, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        target[i] = 0.0


cdef inline void subtract_outer(
    double* matrix, const double* vector, double weight, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        add_scaled(matrix + i * size, vector, -weight * vector[i], size)


cdef class ThreeSegments:
    """A model of a quiet stretch, an event and another quiet stretch.

    `variances` (3, m) and `noise` (3,) hold the process and observation variances of the three
    segments. `initial` (m,) holds each state's variance in the first row in which it exists.
    An instance holds work space: use it in one thread.
    """

    cdef:
        Py_ssize_t m, n_quiet, n_entries, n_quiet_entries, c
        const Py_ssize_t[::1] targets, sources
        const double[::1] entries, design, noise, initial
        const double[:, ::1] variances, columns
        # Forward: a row per state, its covariances and then its mean for each column.
        double[:, ::1] moments
        # Backward: the later rows' deviance as a quadratic form in (states, column weights).
        double[:, ::1] form
        double[::1] work, spare, vector

    def __init__(self, transition, design, variances, noise, initial, Py_ssize_t n_quiet):
        self.design, self.variances, self.noise, self.initial = design, variances, noise, initial
        self.m, self.n_quiet = len(design), n_quiet
        shapes = [np.shape(array) for array in (transition, variances, noise, initial)]
        if shapes != [(self.m, self.m), (3, self.m), (3,), (self.m,)] or not 0 < n_quiet <= self.m:
            raise ValueError(f"The shapes {shapes} do not fit {self.m} states, {n_quiet} quiet.")
        if transition[:n_quiet, n_quiet:].any() or transition[n_quiet:, :n_quiet].any():
            raise ValueError("The transition must not couple the quiet states with the others.")
        targets, sources = np.nonzero(transition)
        self.targets, self.sources = targets.copy(), sources.copy()
        self.entries = transition[targets, sources]
        self.n_entries, self.n_quiet_entries = len(targets), np.count_nonzero(targets < n_quiet)

    def whiten(self, const double[:, ::1] columns, Py_ssize_t onset, Py_ssize_t offset):
        """Return the standardised innovations, 0 where missing, and their summed log variance."""
        self.prepare(columns, onset, offset)
        result = np.zeros((columns.shape[0], self.c))
        cdef double[:, ::1] white = result
        cdef double log_det = 0.0
        cdef Py_ssize_t t
        with nogil:
            for t in range(columns.shape[0]):
                log_det += self.forward(t, onset, offset, &white[t, 0])
                if t % ROWS_PER_CHECK == ROWS_PER_CHECK - 1:
                    check_interrupt()
        return result, log_det

    def scan(
        self,
        const double[:, ::1] columns,
        Py_ssize_t first,
        Py_ssize_t last,
        Py_ssize_t fixed,
        bint move_onset,
    ):
        """Return the deviance with one boundary at each of `first` to `last`, the other `fixed`.

        The regressors' weights are refitted for each boundary. The 2 pi terms are left out.
        """
        cdef Py_ssize_t n = columns.shape[0], t
        if not 0 <= first <= last <= n or (last >= fixed if move_onset else first <= fixed):
            raise ValueError(f"Rows {first} to {last} of {n} are not on one side of row {fixed}.")
        self.prepare(columns, first if move_onset else fixed, fixed if move_onset else last)
        cdef Py_ssize_t q = self.n_quiet, c = self.c, width = self.m + c
        result = np.empty(last - first + 1)
        cdef double[::1] deviance = result, white = np.empty(c)
        cdef double[:, :, ::1] moments = np.empty((last - first + 1, q, width))
        cdef double[:, ::1] grams = np.empty((last - first + 1, c * c))
        cdef double[::1] gram = np.zeros(c * c)
        cdef double log_det = 0.0
        with nogil:
            for t in range(last + 1):
                if t >= first:
                    memcpy(&moments[t - first, 0, 0], &self.moments[0, 0], q * width * BYTES)
                    memcpy(&grams[t - first, 0], &gram[0], c * c * BYTES)
                    deviance[t - first] = log_det
                if t < last:
                    clear(&white[0], c)
                    log_det += self.forward(t, n if move_onset else fixed, n, &white[0])
                    subtract_outer(&gram[0], &white[0], -1.0, c)
                if t % ROWS_PER_CHECK == ROWS_PER_CHECK - 1:
                    check_interrupt()
            log_det = 0.0
            for t in range(n, first - 1, -1):
                if t < n:
                    log_det += self.backward(t, DURING if move_onset and t < fixed else AFTER)
                if t <= last:
                    deviance[t - first] += log_det + self.join(
                        &moments[t - first, 0, 0], &grams[t - first, 0]
                    )
                if t % ROWS_PER_CHECK == ROWS_PER_CHECK - 1:
                    check_interrupt()
        return result

    cdef prepare(self, const double[:, ::1] columns, Py_ssize_t onset, Py_ssize_t offset):
        if columns.shape[1] < 1 or not 0 <= onset <= offset <= columns.shape[0]:
            raise ValueError(
                f"An event on rows {onset} to {offset} does not fit columns of shape "
                f"({columns.shape[0]}, {columns.shape[1]})."
            )
        self.columns, self.c = columns, columns.shape[1]
        cdef Py_ssize_t i, width = self.m + self.c
        self.moments, self.form = np.zeros((self.m, width)), np.zeros((width, width))
        self.work, self.spare = np.empty((2, width * width))
        self.vector = np.empty(width)
        for i in range(self.m):
            self.moments[i, i] = self.initial[i]

    cdef double forward(
        self, Py_ssize_t t, Py_ssize_t onset, Py_ssize_t offset, double* white
    ) noexcept nogil:
        """Take in row t and predict the next. Return the innovation's log variance."""
        cdef int segment = BEFORE if t < onset else DURING if t < offset else AFTER
        cdef bint in_event = segment == DURING
        cdef Py_ssize_t active = self.m if in_event else self.n_quiet
        cdef Py_ssize_t n_entries = self.n_entries if in_event else self.n_quiet_entries
        cdef Py_ssize_t m = self.m, width = m + self.c, i, j, k
        cdef double* moments = &self.moments[0, 0]
        cdef double* work = &self.work[0]
        cdef double* seen = &self.vector[0]
        cdef double variance = 1.0, inverse
        if not isnan(self.columns[t, self.c - 1]):
            clear(seen, width)
            for i in range(active):
                if self.design[i] != 0.0:
                    add_scaled(seen, moments + i * width, self.design[i], width)
            variance = 0.0
            for i in range(active):
                variance += self.design[i] * seen[i]
            variance = max(variance, 0.0) + self.noise[segment]
            inverse = 1.0 / sqrt(variance)
            for j in range(self.c):
                seen[m + j] -= self.columns[t, j]
                white[j] = -seen[m + j] * inverse
            for i in range(active):
                add_scaled(moments + i * width, seen, -seen[i] * inverse * inverse, width)
        clear(work, active * width)
        for k in range(n_entries):
            i, j = self.targets[k], self.sources[k]
            add_scaled(work + i * width, moments + j * width, self.entries[k], width)
        for i in range(active):
            clear(moments + i * width, m)
            for j in range(m, width):
                moments[i * width + j] = work[i * width + j]
        for k in range(n_entries):
            i = self.targets[k]
            for j in range(i + 1):
                moments[i * width + j] += self.entries[k] * work[j * width + self.sources[k]]
        for i in range(active):
            moments[i * width + i] += self.variances[segment, i]
            for j in range(i):
                moments[j * width + i] = moments[i * width + j]
        return log(variance)

    cdef double backward(self, Py_ssize_t t, int segment) noexcept nogil:
        """Move the form from row t + 1 to row t. Return what that adds to the log determinant."""
        cdef Py_ssize_t active = self.m if segment == DURING else self.n_quiet
        cdef Py_ssize_t m = self.m, width = m + self.c, i, j
        cdef double* form = &self.form[0, 0]
        cdef double* work = &self.work[0]
        cdef double* row = &self.vector[0]
        cdef double determinant = 1.0
        for i in range(active):
            determinant *= self.integrate_state(form, i, self.variances[segment, i])
        self.transposed_step(form, work, segment)
        for i in range(width):
            for j in range(i):
                work[i * width + j], work[j * width + i] = work[j * width + i], work[i * width + j]
        self.transposed_step(work, form, segment)
        if not isnan(self.columns[t, self.c - 1]):
            for i in range(m):
                row[i] = -self.design[i] if i < active else 0.0
            for j in range(self.c):
                row[m + j] = self.columns[t, j]
            subtract_outer(form, row, -1.0 / self.noise[segment], width)
            determinant *= self.noise[segment]
        # Rounding would otherwise feed an antisymmetric part that nothing damps.
        for i in range(width):
            for j in range(i):
                form[j * width + i] = form[i * width + j]
        return log(determinant)

    cdef void transposed_step(self, const double* source, double* out, int segment) noexcept nogil:
        """Multiply from the left by the transposed transition, which leaves the weights alone."""
        cdef Py_ssize_t width = self.m + self.c, i, j, k
        clear(out, self.m * width)
        for k in range(self.n_entries if segment == DURING else self.n_quiet_entries):
            i, j = self.targets[k], self.sources[k]
            add_scaled(out + j * width, source + i * width, self.entries[k], width)
        memcpy(out + self.m * width, source + self.m * width, self.c * width * BYTES)

    cdef double integrate_state(self, double* form, Py_ssize_t i, double variance) noexcept nogil:
        """Integrate out noise in state i. Return the factor that the determinant gains."""
        cdef Py_ssize_t width = self.m + self.c
        cdef double factor = 1.0 + variance * max(form[i * width + i], 0.0)
        if factor > 1.0:
            memcpy(&self.vector[0], form + i * width, width * BYTES)
            subtract_outer(form, &self.vector[0], variance / factor, width)
        return factor

    cdef double join(self, double* moments, double* gram) noexcept nogil:
        """Return the deviance, less the filters' log determinants. Overwrites the arguments."""
        cdef Py_ssize_t m = self.m, q = self.n_quiet, c = self.c, width = m + c, i, j, k
        cdef double* form = &self.spare[0]
        cdef double* pushed = &self.vector[0]
        cdef double* row
        cdef double determinant = 1.0, factor
        memcpy(form, &self.form[0, 0], width * width * BYTES)
        for i in range(q, m):
            determinant *= self.integrate_state(form, i, self.initial[i])
        # The quiet states' uncertainty, one column of its LDL factor at a time.
        for i in range(q):
            row = moments + i * width
            if row[i] <= 0.0:
                continue
            clear(pushed, width)
            for j in range(i, q):
                add_scaled(pushed, form + j * width, row[j], width)
            factor = 0.0
            for j in range(i, q):
                factor += pushed[j] * row[j]
            factor = row[i] + max(factor, 0.0)
            subtract_outer(form, pushed, 1.0 / factor, width)
            determinant *= factor / row[i]
            for j in range(i + 1, q):
                add_scaled(moments + j * width + j, row + j, -row[j] / row[i], q - j)
        # Put the predicted means in place of the states.
        for j in range(c):
            memcpy(pushed, form + (m + j) * width, width * BYTES)
            for i in range(q):
                add_scaled(pushed, form + i * width, moments[i * width + m + j], width)
            add_scaled(gram + j * c, pushed + m, 1.0, c)
            for k in range(q):
                add_scaled(gram + j * c, moments + k * width + m, pushed[k], c)
        return log(determinant) + residual_square(gram, c, pushed)


cdef double residual_square(double* gram, Py_ssize_t c, double* diagonal) noexcept nogil:
    """Regress the last column on the others, skipping those that add nothing new."""
    cdef Py_ssize_t i, j
    for i in range(c):
        diagonal[i] = gram[i * c + i]
    for i in range(c - 1):
        if gram[i * c + i] > DEPENDENT * diagonal[i] > 0.0:
            for j in range(i + 1, c):
                add_scaled(
                    gram + j * c + j, gram + i * c + j, -gram[i * c + j] / gram[i * c + i], c - j
                )
    return gram[c * c - 1]


def fit_both_sides(
    const double[::1] y, const Py_ssize_t[::1] splits, Py_ssize_t step, double floor
):
    """Return each side's squared residual and its number of rows.

    The fits are as if white noise of variance `floor` were added to `y`.
    """
    cdef Py_ssize_t n_rows = y.shape[0], n_splits = splits.shape[0], reach = ORDER * step
    cdef Py_ssize_t i, j, t, later
    if not 0 < step <= n_rows:
        raise ValueError(f"Lags that are {step} rows apart do not fit {n_rows} rows.")
    for i in range(n_splits):
        if not (splits[i - 1] if i else 0) <= splits[i] <= n_rows:
            raise ValueError(f"The splits must increase, within the {n_rows} rows.")
    result_arrays = np.empty((2, n_splits)), np.empty((2, n_splits))
    cdef double[:, ::1] squares = result_arrays[0], counts = result_arrays[1]
    cdef double gram[TERMS * TERMS]
    cdef double work[TERMS * TERMS]
    with nogil:
        for later in range(2):
            clear(gram, TERMS * TERMS)
            t = n_rows if later else reach
            for j in range(n_splits):
                i = n_splits - 1 - j if later else j
                while not later and t < splits[i]:
                    add_lags(gram, &y[t - reach], step)
                    t += 1
                while later and t > max(splits[i], reach):
                    t -= 1
                    add_lags(gram, &y[t - reach], step)
                counts[later, i] = gram[0]
                squares[later, i] = eliminate(gram, gram[0] * floor, work)
                if j % ROWS_PER_CHECK == ROWS_PER_CHECK - 1:
                    check_interrupt()
    return result_arrays


def prediction_errors(
    const double[::1] y, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t step, double floor
):
    """Fit the rows from `first` up to `stop`. Return every row's squared error, and the rows used.

    An error is NaN if a lag is missing, and as if white noise of variance `floor` were added.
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
        clear(gram, TERMS * TERMS)
        for t in range(max(first, reach), stop):
            add_lags(gram, &y[t - reach], step)
        eliminate(gram, gram[0] * floor, work)
        clear(taps, TERMS)
        taps[TERMS - 1] = 1.0
        for i in range(TERMS - 2, -1, -1):
            if work[i * TERMS + i] > 0.0:
                for j in range(i + 1, TERMS):
                    taps[i] -= work[i * TERMS + j] * taps[j] / work[i * TERMS + i]
            if i:
                added += floor * taps[i] * taps[i]
        for t in range(n_rows):
            error = NAN
            if t >= reach:
                error = taps[0]
                for i in range(1, TERMS):
                    error += taps[i] * y[t - reach + (i - 1) * step]
            errors[t] = error * error + added
    return result, gram[0]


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


cdef inline void add_lags(double* gram, const double* oldest, Py_ssize_t step) noexcept nogil:
    """Add one row's products to the upper triangle, unless a term is missing."""
    cdef double terms[TERMS]
    cdef Py_ssize_t i
    terms[0] = 1.0
    for i in range(1, TERMS):
        terms[i] = oldest[(i - 1) * step]
        if isnan(terms[i]):
            return
    for i in range(TERMS):
        add_scaled(gram + i * TERMS + i, terms + i, terms[i], TERMS - i)


cdef double eliminate(const double* gram, double ridge, double* work) noexcept nogil:
    """Make `work` triangular and return its last pivot. All terms but the constant gain `ridge`."""
    cdef double* row
    cdef double inverse
    cdef Py_ssize_t i, j
    memcpy(work, gram, TERMS * TERMS * BYTES)
    for i in range(1, TERMS):
        work[i * TERMS + i] += ridge + ROUNDING * gram[i * TERMS + i]
    for i in range(TERMS - 1):
        row = work + i * TERMS
        if row[i] > 0.0:
            inverse = 1.0 / row[i]
            for j in range(i + 1, TERMS):
                add_scaled(work + j * TERMS + j, row + j, -row[j] * inverse, TERMS - j)
    return work[TERMS * TERMS - 1]
