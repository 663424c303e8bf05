"""The envelope: how the variance of the intensity's steps changes with time (section 3.2).

The paper smooths the logarithm of squared differences of data / response. Those differences hold
the observation noise too, and have no value in the dark. So the steps come from the Kalman
smoother instead, each divided by what the present model expects of it, and the smoothing is
repeated until it agrees with the likelihood. Without noise, this is the paper's statistic.
"""

import numpy as np

from libc.math cimport exp, fabs, log

from ._background cimport Row
from .._statespace.smoothness_kernel cimport Series, smooth_series

cdef enum:
    BLOCK = 8  # rows that share a variance

cdef double USUAL_SMOOTHNESS = 0.8  # one over the variance of a step of the log envelope
cdef double PRIOR_FREEDOM = 10.0  # the weight on that: a short record says little about it
cdef double ANCHOR = 0.1  # a record's weight on the level it started from
cdef double WIDEST = 25.0  # bound on the log envelope
cdef double LEAST_RATIO = 0.02  # of found to expected squares: zero has no logarithm
cdef double TINY = 1e-12  # keeps the ratio finite in a block of gaps
cdef double NO_CHANGE = 1e-6  # of the log ratio: below it, the weight's formula is 0 / 0


cdef class Envelope:
    """The log envelope of records laid end to end, and room to smooth it."""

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
            self.observe(rows + row, min(<Py_ssize_t>BLOCK, stop - row), start + b, ANCHOR / n)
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
