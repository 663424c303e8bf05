"""The Kalman filter of one gap-free channel that sums damped rotations, at O(states) a row.

From a stationary start, the predicted covariance P falls by a matrix of rank one at each row,
W W' / F. So W, M = P z and the innovation variance F are all that need carrying (the
Chandrasekhar, or Schur, recursion), and they are the same for every series:

    beta = z.W / F,   F -= beta z.W,   M, W = M - beta W, T (W - beta M)

A pole, and each block of the state, is a (real, imaginary) pair.
"""

from libc.math cimport INFINITY, M_PI, log

from ..._statespace.interrupt cimport check_interrupt
from ..._statespace.two_lanes cimport (
    both, lane, load, store, swapped, times, times_plus, total, two, two_of
)

import numpy as np

cdef enum:  # a row of `gains` starts with these, and goes on with M and W
    VARIANCE
    PRECISION
    BETA
    HEAD = 4

cdef enum:  # the pairs that `turns` holds for each pole
    DIAGONAL = 0
    ACROSS = 2
    BY_DIAGONAL = 4
    BY_ACROSS = 6


cdef inline two turn(const double* pole, two x) noexcept nogil:
    return times_plus(load(pole + DIAGONAL), x, times(load(pole + ACROSS), swapped(x)))


cdef inline two turn_back(double* pole, two x, two by_result) noexcept nogil:
    """The adjoint of `turn`: add to the derivatives by the pole, and return that by x."""
    store(pole + BY_DIAGONAL, times_plus(by_result, x, load(pole + BY_DIAGONAL)))
    store(pole + BY_ACROSS, times_plus(by_result, swapped(x), load(pole + BY_ACROSS)))
    cdef two across = swapped(times(load(pole + ACROSS), by_result))
    return times_plus(load(pole + DIAGONAL), by_result, across)


cdef inline two plus_first(two x, double a) noexcept nogil:
    """x + a z, as z reads each block's first coordinate."""
    return two_of(lane(x, 0) + a, lane(x, 1))


cdef class Schur:
    """The profile likelihood and its gradient, for the series `y[bounds[i]:bounds[i + 1]]`."""

    def __init__(self, const double[::1] y, bounds, Py_ssize_t n_poles):
        cdef Py_ssize_t i, longest = 0, m = 2 * n_poles
        self.y, self.bounds, self.n_states = y, np.array(bounds, dtype=np.intp), m
        cdef Py_ssize_t last = self.bounds.shape[0] - 1
        cdef bint valid = last > 0 and self.bounds[0] == 0 and self.bounds[last] == y.shape[0]
        for i in range(last):
            valid &= self.bounds[i] < self.bounds[i + 1]
            longest = max(longest, self.bounds[i + 1] - self.bounds[i])
        if n_poles < 1 or not valid:
            raise ValueError("Schur needs a pole, and bounds that rise from 0 to len(y).")
        self.gains = np.empty((longest, HEAD + 2 * m))
        self.by_gains = np.empty((longest, 2 + m))  # by F, padding, by M
        self.means = np.empty((y.shape[0], 2 + m))  # the innovation, padding, the filtered mean
        self.turns, self.carried = np.empty(4 * m), np.empty(2 * m)

    cdef double differentiate(
        self, const double* poles, const double* variances, double noise,
        double* by_poles, double* by_variances, double* by_noise,
    ) except? -1 nogil:
        """Return the negative log-likelihood at the best `scale`, and fill in its gradient."""
        cdef Py_ssize_t k
        cdef double* pole
        for k in range(0, self.n_states, 2):
            pole = &self.turns[4 * k]
            store(pole + DIAGONAL, both(poles[k]))
            store(pole + ACROSS, two_of(-poles[k + 1], poles[k + 1]))
            store(pole + BY_DIAGONAL, both(0))
            store(pole + BY_ACROSS, both(0))
        cdef Py_ssize_t last = self._advance_gains(variances, noise)
        if last < 0:
            return INFINITY
        cdef double value = self._filter(last)
        if self.y.shape[0] > 100000:
            check_interrupt()
        self._retract_means(last)
        by_noise[0] = self._retract_gains(last, by_variances)
        for k in range(0, self.n_states, 2):
            pole = &self.turns[4 * k]
            by_poles[k] = total(load(pole + BY_DIAGONAL))
            by_poles[k + 1] = pole[BY_ACROSS + 1] - pole[BY_ACROSS]
        return value

    cdef Py_ssize_t _advance_gains(self, const double* variances, double noise) noexcept nogil:
        """Return the row at which the gain settles, or -1 if rounding has ruined it."""
        cdef Py_ssize_t m = self.n_states, width = HEAD + 2 * m, n = self.gains.shape[0], t, k
        cdef const double* turns = &self.turns[0]
        cdef double* row = &self.gains[0, 0]
        cdef double* by_row = &self.by_gains[0, 0]
        cdef double F = noise, zW = 0
        cdef two M, W, minus_beta, size = both(INFINITY)
        for k in range(0, m, 2):
            M = two_of(variances[k // 2], 0)
            store(row + HEAD + k, M)
            store(row + HEAD + m + k, turn(turns + 4 * k, M))
            F += variances[k // 2]
            zW += row[HEAD + m + k]
        for t in range(n):
            if not F > 0:
                break
            row[VARIANCE], row[PRECISION] = F, 1 / F
            row[BETA] = zW * row[PRECISION]
            for k in range(0, m + 2, 2):
                store(by_row + k, both(0))
            if t + 1 == n or total(size) < 1e-18 * F * F:
                return t
            F -= row[BETA] * zW
            zW, size, minus_beta = 0, both(0), both(-row[BETA])
            for k in range(0, m, 2):
                M, W = load(row + HEAD + k), load(row + HEAD + m + k)
                store(row + width + HEAD + k, times_plus(minus_beta, W, M))
                W = turn(turns + 4 * k, times_plus(minus_beta, M, W))
                store(row + width + HEAD + m + k, W)
                zW += lane(W, 0)
                size = times_plus(W, W, size)
            row += width
            by_row += 2 + m
        return -1

    cdef double _filter(self, Py_ssize_t last) noexcept nogil:
        cdef Py_ssize_t m = self.n_states, n = self.y.shape[0], series, first, t, k
        cdef const double* turns = &self.turns[0]
        cdef double* x = &self.carried[0]
        cdef double* stored
        cdef const double* row
        cdef double predicted, e, squares = 0, log_determinant = 0, product = 1
        cdef two mean
        for series in range(self.bounds.shape[0] - 1):
            first, predicted = self.bounds[series], 0
            for k in range(m):
                x[k] = 0
            for t in range(first, self.bounds[series + 1]):
                row, stored = &self.gains[min(t - first, last), 0], &self.means[t, 0]
                stored[0] = self.y[t] - predicted
                e = stored[0] * row[PRECISION]
                squares += stored[0] * e
                product *= row[VARIANCE]
                if not 1e-100 < product < 1e100:
                    log_determinant, product = log_determinant + log(product), 1
                predicted = 0
                for k in range(0, m, 2):
                    mean = times_plus(both(e), load(row + HEAD + k), load(x + k))
                    store(stored + 2 + k, mean)
                    mean = turn(turns + 4 * k, mean)
                    store(x + k, mean)
                    predicted += lane(mean, 0)
        self.scale = squares / n + 1e-100
        return 0.5 * (n * (log(2 * M_PI * self.scale) + 1) + log_determinant + log(product))

    cdef void _retract_means(self, Py_ssize_t last) noexcept nogil:
        cdef Py_ssize_t m = self.n_states, series, first, t, k
        cdef double* turns = &self.turns[0]
        cdef double* by_x = &self.carried[0]
        cdef double* by_row
        cdef const double* row
        cdef const double* stored
        cdef double weight = 1 / self.scale, e, by_v
        cdef two by_mean, by_e
        for series in range(self.bounds.shape[0] - 1):
            first, by_v = self.bounds[series], 0
            for k in range(m):
                by_x[k] = 0
            for t in range(self.bounds[series + 1] - 1, first - 1, -1):
                k = min(t - first, last)
                row, by_row, stored = &self.gains[k, 0], &self.by_gains[k, 0], &self.means[t, 0]
                e, by_e = stored[0] * row[PRECISION], both(0)
                for k in range(0, m, 2):
                    by_mean = plus_first(load(by_x + k), -by_v)
                    by_mean = turn_back(turns + 4 * k, load(stored + 2 + k), by_mean)
                    store(by_x + k, by_mean)
                    store(by_row + 2 + k, times_plus(both(e), by_mean, load(by_row + 2 + k)))
                    by_e = times_plus(by_mean, load(row + HEAD + k), by_e)
                by_v = total(by_e) * row[PRECISION] + weight * e
                by_row[0] += (0.5 - total(by_e) * e) * row[PRECISION] - 0.5 * weight * e * e

    cdef double _retract_gains(self, Py_ssize_t last, double* by_variances) noexcept nogil:
        """Fill in the derivatives by the variances, and return that by the noise."""
        cdef Py_ssize_t m = self.n_states, t, k
        cdef double* turns = &self.turns[0]
        cdef double* carried = &self.carried[0]  # by M, then by W
        cdef const double* row
        cdef const double* by_row
        cdef double by_F = self.by_gains[last, 0], by_zW = 0, by_beta
        cdef two M, W, by_M, by_W, minus_beta, lost
        for k in range(m):
            carried[k], carried[m + k] = self.by_gains[last, 2 + k], 0
        for t in range(last - 1, -1, -1):
            row, by_row = &self.gains[t, 0], &self.by_gains[t, 0]
            minus_beta, lost = both(-row[BETA]), both(0)
            for k in range(0, m, 2):
                M, W, by_M = load(row + HEAD + k), load(row + HEAD + m + k), load(carried + k)
                by_W = plus_first(load(carried + m + k), by_zW)
                by_W = turn_back(turns + 4 * k, times_plus(minus_beta, M, W), by_W)
                lost = times_plus(by_W, M, times_plus(by_M, W, lost))
                store(carried + m + k, times_plus(minus_beta, by_M, by_W))
                by_M = times_plus(both(1), by_M, load(by_row + 2 + k))
                store(carried + k, times_plus(minus_beta, by_W, by_M))
            by_beta = -by_F * row[BETA] * row[VARIANCE] - total(lost)
            by_zW = by_beta * row[PRECISION] - by_F * row[BETA]
            by_F += by_row[0] - by_beta * row[BETA] * row[PRECISION]
        for k in range(0, m, 2):
            by_W = plus_first(load(carried + m + k), by_zW)
            by_W = turn_back(turns + 4 * k, load(&self.gains[0, HEAD + k]), by_W)
            by_variances[k // 2] = carried[k] + lane(by_W, 0) + by_F
        return by_F
