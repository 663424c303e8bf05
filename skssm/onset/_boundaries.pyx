"""The likelihood of every boundary in one sweep each way.

`ThreeSegments` is a state-space model whose first `n_quiet` states run through the whole record.
The others exist only in the event, the rows from `onset` up to `offset`. A Kalman filter gives
the law of the states at a boundary, a backward information filter gives the later rows' deviance
as a quadratic form in those states, and integrating one against the other joins them.

    columns  (n_rows, c)     regressors first, the data last; a row is missing where that is NaN
    moments  (m, m + c)      forward: each of m states' covariances, then its mean for each column
    form     (m + c, m + c)  backward: over the states and the columns' weights
"""

import numpy as np

from libc.math cimport isnan, log, sqrt
from libc.string cimport memcpy

from .._statespace.interrupt cimport check_interrupt
from .._statespace.recursion.algebra cimport add_scaled, clear

cdef enum:
    BEFORE, DURING, AFTER
    ROWS_PER_CHECK = 16384  # a few milliseconds between looks for Ctrl-C
    BYTES = 8  # in a double

cdef double DEPENDENT = 1e-9  # share of its square left, below which a regressor adds nothing


cdef inline void subtract_outer(
    double* matrix, const double* vector, double weight, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        add_scaled(size, -weight * vector[i], vector, matrix + i * size)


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
                    clear(c, &white[0])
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
            clear(width, seen)
            for i in range(active):
                if self.design[i] != 0.0:
                    add_scaled(width, self.design[i], moments + i * width, seen)
            variance = 0.0
            for i in range(active):
                variance += self.design[i] * seen[i]
            variance = max(variance, 0.0) + self.noise[segment]
            inverse = 1.0 / sqrt(variance)
            for j in range(self.c):
                seen[m + j] -= self.columns[t, j]
                white[j] = -seen[m + j] * inverse
            for i in range(active):
                add_scaled(width, -seen[i] * inverse * inverse, seen, moments + i * width)
        clear(active * width, work)
        for k in range(n_entries):
            i, j = self.targets[k], self.sources[k]
            add_scaled(width, self.entries[k], moments + j * width, work + i * width)
        for i in range(active):
            clear(m, moments + i * width)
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
        clear(self.m * width, out)
        for k in range(self.n_entries if segment == DURING else self.n_quiet_entries):
            i, j = self.targets[k], self.sources[k]
            add_scaled(width, self.entries[k], source + i * width, out + j * width)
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
            clear(width, pushed)
            for j in range(i, q):
                add_scaled(width, row[j], form + j * width, pushed)
            factor = 0.0
            for j in range(i, q):
                factor += pushed[j] * row[j]
            factor = row[i] + max(factor, 0.0)
            subtract_outer(form, pushed, 1.0 / factor, width)
            determinant *= factor / row[i]
            for j in range(i + 1, q):
                add_scaled(q - j, -row[j] / row[i], row + j, moments + j * width + j)
        # Put the predicted means in place of the states.
        for j in range(c):
            memcpy(pushed, form + (m + j) * width, width * BYTES)
            for i in range(q):
                add_scaled(width, moments[i * width + m + j], form + i * width, pushed)
            add_scaled(c, 1.0, pushed + m, gram + j * c)
            for k in range(q):
                add_scaled(c, pushed[k], moments + k * width + m, gram + j * c)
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
                    c - j, -gram[i * c + j] / gram[i * c + i], gram + i * c + j, gram + j * c + j
                )
    return gram[c * c - 1]
