"""One channel's ABIC on the unit scale, by its variances, envelope, phase and period."""

import numpy as np

from libc.math cimport M_PI, exp, fabs, log
from libc.string cimport memcmp, memcpy, memset

from ._background cimport (
    Model, Row, Scores, filter_rows, history_size, smooth_rows, steady_z_score
)
from .._statespace.interrupt cimport check_at_row, check_interrupt
from .._statespace.optimize_kernel cimport Objective
from .._statespace.smoothness_kernel cimport Series, smooth_series

cdef double LEAST_NOISE = 1e-9  # below this, rounding against the wide start would show
cdef double LEAST_STEP = 1e-24  # a variance that is zero for any record's length
cdef double MOST_VARIANCE = 1e4  # far beyond the data's own, which is 1
cdef double TOLERANCE = 0.05  # in ABIC
cdef double FIRST_STRIDE = 0.7  # tempers the optimiser's first guess at each curvature
cdef double LEAST_CURVATURE = 0.05  # of ABIC in a log variance that the data hardly show
cdef int MOST_STEPS = 50  # of the optimiser in a round
cdef double COARSEST = 0.02  # radians between the points of a zoom's first grid
cdef double FINEST = 1e-4  # and of its last: less than any two rows' phases are likely to differ
cdef double ZOOM = 0.6  # the ratio of one spacing to the last: grids overlap widely
cdef int ZOOM_POINTS = 3  # on each side of the best so far
cdef Py_ssize_t ROWS_PER_CHECK = 1_000_000  # for Ctrl-C: some 30 ms
cdef double TURNS_AHEAD = 16.0  # added to a phase to keep it positive, whatever the drift

cdef Py_ssize_t BLOCK = 8  # rows that share a level of the envelope
cdef double USUAL_SMOOTHNESS = 0.8  # one over the variance of a step of the log envelope
cdef double PRIOR_FREEDOM = 10.0  # the weight on that: a short record says little about it
cdef double ANCHOR = 0.1  # a record's weight on the level it started from
cdef double WIDEST = 25.0  # bound on the log envelope
cdef double LEAST_RATIO = 0.02  # of found to expected squares: zero has no logarithm
cdef double TINY = 1e-12  # keeps the ratio finite in a block of gaps
cdef double NO_CHANGE = 1e-6  # of the log ratio: below it, the weight's formula is 0 / 0


cdef class Envelope:
    """How the variance of the intensity's steps changes with time (section 3.2), in each record.

    The paper smooths the logarithm of squared differences of data / response. Those differences
    hold the observation noise too, and have no value in the dark. So the steps come from the Kalman
    smoother instead, each divided by what the present model expects of it, and the smoothing is
    repeated until it agrees with the likelihood. Without noise, this is the paper's statistic.
    """

    def __init__(self, Py_ssize_t n_rows, Py_ssize_t n_records):
        room = np.empty((5, n_rows // BLOCK + n_records + 1))
        self.logs, self.targets, self.weights, self.smoothed, self.variances = room
        self.smoothness = np.empty(n_records)

    cdef void flatten(self) noexcept nogil:
        self.logs[:] = 0.0
        self.smoothness[:] = USUAL_SMOOTHNESS

    cdef void observe(
        self, const Row* rows, Py_ssize_t n_rows, Py_ssize_t block, double anchor
    ) noexcept nogil:
        """Set the log variance that a block's steps suggest, and its weight.

        The weight times the suggested change is the derivative of the log-likelihood.
        """
        cdef double squares = TINY, freedom = TINY, ratio, change, weight
        cdef Py_ssize_t i
        for i in range(n_rows):
            squares += rows[i].squares
            freedom += max(rows[i].freedom, 0.0)
        ratio = max(squares / freedom, LEAST_RATIO)
        change = log(ratio)
        weight = freedom / 2 * ((ratio - 1) / change if fabs(change) > NO_CHANGE else 1.0)
        self.weights[block] = weight + anchor
        self.targets[block] = (self.logs[block] + change) * weight / (weight + anchor)

    cdef double update(
        self, Row* rows, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t record
    ) except? -1 nogil:
        """Improve the envelope of a record just smoothed. Return the deviance this is worth."""
        cdef Py_ssize_t i, b, row, n = (stop - first + BLOCK - 1) // BLOCK
        cdef Py_ssize_t start = first // BLOCK + record
        cdef Py_ssize_t[2] bounds = [start, start + n]
        cdef Series series = Series(&self.targets[0], &self.weights[0], &bounds[0], 1, 1, False)
        cdef double level, factor, moved = 0.0, freedom = -1.0, roughness = 0.0
        for b in range(n):
            row = first + b * BLOCK
            self.observe(rows + row, min(BLOCK, stop - row), start + b, ANCHOR / n)
        smooth_series(&series, self.smoothness[record], &self.smoothed[0], &self.variances[0])
        for b in range(start, start + n):
            level = min(max(self.smoothed[b], -WIDEST), WIDEST)
            moved += self.weights[b] * (level - self.logs[b]) ** 2
            freedom += self.weights[b] * self.variances[b]
            if b > start:
                roughness += (level - self.logs[b - 1]) ** 2
            self.logs[b], factor = level, exp(level)
            row = first + (b - start) * BLOCK
            for i in range(row, min(row + BLOCK, stop)):
                rows[i].envelope = factor
        # At the minimum of ABIC, the roughness has used up just the degrees of freedom it has.
        self.smoothness[record] = (freedom + PRIOR_FREEDOM) / (
            roughness + PRIOR_FREEDOM / USUAL_SMOOTHNESS
        )
        return moved


cdef class Channel(Objective):
    """Room to fit the channels of some records, one after another. One object serves one thread.

    The records lie end to end: record r is rows bounds[r]:bounds[r + 1]. The phase of a row is
    its `base_phase`, plus its record's entry in `phases`, plus the drift from the pivot.
    """

    def __init__(
        self,
        const double[::1] base_phase not None,
        const Py_ssize_t[::1] bounds not None,
        const double[:, :, ::1] cells not None,
        const double[::1] jumps not None,
        int intensity_order,
        int trend_order,
        bint is_poisson,
        bint has_envelope,
    ):
        super().__init__(N_PARAMETERS)
        self.n_rows, self.n_records = base_phase.shape[0], bounds.shape[0] - 1
        if not (
            self.n_records > 0 == bounds[0] and bounds[self.n_records] == self.n_rows
            and (np.diff(bounds) > 0).all() and np.abs(base_phase).max() < 8
        ):
            raise ValueError("bounds must rise from 0 to the number of phases, which are wrapped.")
        if not (
            cells.shape[0] == jumps.shape[0] > 0 and cells.shape[2] == 2
            and (cells.shape[1]).bit_count() == 1
        ):
            raise ValueError("cells must have shape (len(jumps), a power of two, 2).")
        if intensity_order not in (1, 2) or trend_order not in (1, 2):
            raise ValueError("Each order must be 1 or 2.")
        self.base_phase, self.bounds, self.cells, self.jumps = base_phase, bounds, cells, jumps
        self.model = Model(1.0, 1.0, 1.0, intensity_order, trend_order)
        self.is_poisson, self.has_envelope, self.pivot = is_poisson, has_envelope, 0.5
        self.room = np.empty((self.n_rows, sizeof(Row) // sizeof(double)))
        self.rows = <Row*>&self.room[0, 0]
        self.history = np.empty(int(np.diff(bounds).max()) * history_size(&self.model))
        self.values, self.phases = np.empty(self.n_rows), np.zeros(self.n_records)
        self.responded[0] = -1
        self.envelope = Envelope(self.n_rows, self.n_records)

    cdef int load(self, const double* values, double scale) except -1 nogil:
        """Turn to another channel."""
        cdef Py_ssize_t i
        self.count, self.drift = 1 / scale, 0.0
        self.lowest_rate = lowest_rate(self.count, self.is_poisson)
        for i in range(self.n_rows):
            check_at_row(i)
            self.rows[i].value = self.values[i] = values[i] * self.count
        self.restart()
        return 0

    cdef void restart(self) noexcept nogil:
        """Forget the envelope and the rate."""
        cdef Py_ssize_t i
        for i in range(self.n_rows):
            self.rows[i].noise = self.rows[i].envelope = self.rows[i].unrest = 1.0
        self.envelope.flatten()
        self.cover(0, self.n_records)

    cdef void cover(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        self.first, self.stop = first, stop

    cdef Py_ssize_t respond(self, Py_ssize_t record) except -1 nogil:
        """Look up a record's response at the present phase, and return its number of rows."""
        cdef Py_ssize_t i, cell, start = self.bounds[record], n = self.bounds[record + 1] - start
        cdef Py_ssize_t mask = self.cells.shape[1] - 1
        cdef Row* rows = self.rows + start
        cdef const double* base = &self.base_phase[start]
        cdef const double* table = &self.cells[max(self.shape, 0), 0, 0]
        cdef double at, density = (mask + 1) / (2 * M_PI), drift = self.drift
        cdef double origin = self.phases[record] - drift * self.pivot * (n - 1)
        cdef double[4] wanted = [record, self.shape, origin, drift]
        origin += 2 * TURNS_AHEAD * M_PI
        self.unchecked_rows += n
        if self.unchecked_rows > ROWS_PER_CHECK:
            self.unchecked_rows = 0
            check_interrupt()
        if not memcmp(wanted, self.responded, sizeof(wanted)):
            return n
        memcpy(self.responded, wanted, sizeof(wanted))
        for i in range(n):
            if self.shape == NO_RESPONSE:
                rows[i].response = rows[i].slope = 0.0
                continue
            at = (base[i] + origin + drift * i) * density  # positive, so the cast rounds down
            cell = <Py_ssize_t>at
            at, cell = at - cell, 2 * (cell & mask)
            rows[i].response = table[cell] + at * table[cell + 1]
            rows[i].slope = table[cell + 1] * density
        return n

    cdef double filter(self) except? -1 nogil:
        """Return the deviance of the records covered."""
        cdef double deviance = 0.0
        cdef Py_ssize_t r, n
        for r in range(self.first, self.stop):
            n = self.respond(r)
            deviance += filter_rows(self.rows + self.bounds[r], n, &self.model, NULL)
        return deviance

    cdef int whiten(self) except -1 nogil:
        """Filter the first record covered with the trend alone, for `z_score`."""
        cdef int shape = self.shape
        cdef Row* rows = self.rows + self.bounds[self.first]
        self.shape = NO_RESPONSE
        filter_rows(rows, self.respond(self.first), &self.model, &self.history[0])
        self.shape = shape
        return 0

    cdef double z_score(self, double phase) except? -1 nogil:
        """Move that record to a phase, and say how clearly a steady source is positive there."""
        self.phases[self.first] = phase
        return steady_z_score(self.rows + self.bounds[self.first], self.respond(self.first))

    cdef double smooth(self, double* variances=NULL) except? -1 nogil:
        """Smooth the records covered, set `scores`, and return the deviance."""
        cdef Py_ssize_t r, n
        cdef Row* rows
        self.deviance = 0.0
        memset(&self.scores, 0, sizeof(Scores))
        for r in range(self.first, self.stop):
            n, rows = self.respond(r), self.rows + self.bounds[r]
            self.deviance += filter_rows(rows, n, &self.model, &self.history[0])
            smooth_rows(
                rows, n, &self.model, &self.history[0], self.pivot * (n - 1), &self.scores,
                variances, NULL,
            )
        return self.deviance

    cdef double update_envelope(self) except? -1 nogil:
        """Improve the envelope from the last smoothing. Return the deviance this is worth."""
        cdef double moved = 0.0
        cdef Py_ssize_t r
        if self.has_envelope and self.shape != NO_RESPONSE:
            for r in range(self.first, self.stop):
                moved += self.envelope.update(self.rows, self.bounds[r], self.bounds[r + 1], r)
        return moved

    cdef void update_rate(self, double share=1.0) noexcept nogil:
        """Move the variance of counts towards the last smoothed rate, by `share` of the way."""
        cdef Py_ssize_t i
        cdef Row* row
        cdef double rate
        if self.is_poisson:
            for i in range(self.bounds[self.first], self.bounds[self.stop]):
                row = &self.rows[i]
                rate = max(row.response * row.intensity + row.trend, self.lowest_rate)
                row.noise += share * (rate - row.noise)

    cdef double least_noise(self) noexcept nogil:
        """Counts may vary more than Poisson's law says, but not less."""
        return self.count if self.is_poisson else LEAST_NOISE

    cdef void place(self, const double* x) noexcept nogil:
        self.model.noise = exp(x[<int>NOISE])
        self.model.trend_step = exp(x[<int>TREND_STEP])
        self.model.intensity_step = exp(x[<int>INTENSITY_STEP])
        self.phases[self.first], self.drift = x[<int>PHASE], x[<int>DRIFT]

    cdef double evaluate(self, const double* x, double* gradient) except? -1 nogil:
        cdef int k
        # A search starts where the last pass was, and usually ends there too.
        if memcmp(x, self.evaluated, sizeof(self.evaluated)):
            memcpy(self.evaluated, x, sizeof(self.evaluated))
            self.place(x)
            self.smooth()
        for k in range(3):
            gradient[k] = self.scores.freedom[k] - self.scores.squares[k]
        for k in range(2):
            gradient[<int>PHASE + k] = self.scores.gradient[k]
        return self.deviance

    cdef double improve(
        self, bint variances, double low, double high, double most_drift
    ) except? -1 nogil:
        """Minimise ABIC with the envelope held, and return the gain. It ends freshly smoothed.

        The phase of the first record covered stays between `low` and `high`.
        """
        cdef double[N_PARAMETERS] x, lower, upper, gradient
        cdef double[N_PARAMETERS * N_PARAMETERS] curvature
        cdef double before = self.smooth()
        cdef int k
        x = [
            log(self.model.noise), log(self.model.trend_step), log(self.model.intensity_step),
            self.phases[self.first], self.drift,
        ]
        lower = [log(self.least_noise()), log(LEAST_STEP), log(LEAST_STEP), low, -most_drift]
        upper = [log(MOST_VARIANCE), log(MOST_VARIANCE), log(MOST_VARIANCE), high, most_drift]
        memset(curvature, 0, sizeof(curvature))
        for k in range(3):
            curvature[k * (N_PARAMETERS + 1)] = 1 / (
                FIRST_STRIDE * max(self.scores.freedom[k], 0.0) + LEAST_CURVATURE
            )
            if not variances:
                lower[k] = upper[k] = x[k]
        for k in range(3, 5):
            curvature[k * (N_PARAMETERS + 1)] = FIRST_STRIDE / (
                max(self.scores.information[k - 3], 0.0) + 1
            )
            if self.shape == NO_RESPONSE or self.jumps[self.shape] or lower[k] == upper[k]:
                lower[k] = upper[k] = x[k]
        memcpy(self.evaluated, x, sizeof(self.evaluated))
        self.minimize(x, lower, upper, MOST_STEPS, TOLERANCE, curvature)
        return before - self.evaluate(x, gradient)

    cdef int zoom(self, bint phase_is_free, double most_drift) except -1 nogil:
        """Refine phase and drift on shrinking grids, as a response's jumps defeat gradients."""
        cdef double phase, drift, deviance, least, best_phase, best_drift, spacing = COARSEST
        cdef int i, j, n_drifts = ZOOM_POINTS if most_drift else 0
        cdef int n_phases = ZOOM_POINTS if phase_is_free else 0
        best_phase, best_drift, least = self.phases[self.first], self.drift, self.filter()
        while spacing > FINEST:
            phase, drift = best_phase, best_drift
            for i in range(-n_phases, n_phases + 1):
                for j in range(-n_drifts, n_drifts + 1):
                    self.phases[self.first] = phase + i * spacing
                    self.drift = drift + j * spacing * most_drift
                    deviance = self.filter()
                    if deviance < least:
                        least = deviance
                        best_phase, best_drift = self.phases[self.first], self.drift
            spacing *= ZOOM
        self.phases[self.first], self.drift = best_phase, best_drift
        return 0
