"""The Kalman filter of one gap-free channel that sums damped rotations, at O(states) a row.

From a stationary start, the predicted covariance P falls by a matrix of rank one at each row,
W W' / F. So W, M = P z and the innovation variance F are all that need carrying (the
Chandrasekhar, or Schur, recursion), and they are the same for every series:

    beta = z.W / F,   F -= beta z.W,   M, W = M - beta W, T (W - beta M)

A pole, and each block of the state, is a (real, imaginary) pair.
"""

from libc.math cimport INFINITY, M_PI, log

from skssm._kernels.interrupt cimport check_interrupt

import numpy as np

cdef extern from *:
    """
    typedef const double* __restrict Input;
    typedef double* __restrict Output;
    """
    ctypedef const double* Input
    ctypedef double* Output

cdef enum:  # a row of `gains` starts with these, and goes on with M and W
    VARIANCE
    PRECISION
    BETA
    HEAD = 4


cdef inline void turn(Input pole, double re, double im, Output out) noexcept nogil:
    out[0] = pole[0] * re - pole[1] * im
    out[1] = pole[0] * im + pole[1] * re


cdef inline void turn_back(
    Input pole, double re, double im, Output adjoint, Output by_pole
) noexcept nogil:
    """The adjoint of `turn`, in place."""
    cdef double first = adjoint[0], second = adjoint[1]
    by_pole[0] += first * re + second * im
    by_pole[1] += second * re - first * im
    adjoint[0] = first * pole[0] + second * pole[1]
    adjoint[1] = second * pole[0] - first * pole[1]


cdef class Schur:
    """The profile likelihood and its gradient, for the series `y[bounds[i]:bounds[i + 1]]`."""

    def __init__(self, const double[::1] y, bounds, Py_ssize_t n_poles):
        lengths = np.diff(bounds)
        if n_poles < 1 or bounds[0] != 0 or bounds[len(lengths)] != len(y) or lengths.min() < 1:
            raise ValueError("Schur needs a pole, and bounds that rise from 0 to len(y).")
        self.y, self.bounds, self.n_poles = y, np.array(bounds, dtype=np.intp), n_poles
        self.gains = np.empty((lengths.max(), HEAD + 4 * n_poles))
        self.by_gains = np.empty((lengths.max(), 2 + 2 * n_poles))  # by F, padding, by M
        self.means = np.empty((len(y), 2 + 2 * n_poles))  # the innovation, padding, the mean
        self.adjoint = np.empty(4 * n_poles)

    cdef double differentiate(
        self, const double* poles, const double* variances, double noise,
        double* by_poles, double* by_variances, double* by_noise,
    ) except? -1 nogil:
        """Return the negative log-likelihood at the best `scale`, and fill in its gradient."""
        cdef Py_ssize_t last = self._advance_gains(poles, variances, noise), k
        if last < 0:
            return INFINITY
        cdef double value = self._filter(poles, last)
        for k in range(2 * self.n_poles):
            by_poles[k] = 0
        if self.y.shape[0] > 100000:
            check_interrupt()
        self._retract_means(poles, last, by_poles)
        self._retract_gains(poles, last, by_poles, by_variances, by_noise)
        return value

    cdef Py_ssize_t _advance_gains(
        self, const double* poles, const double* variances, double noise
    ) noexcept nogil:
        """Return the row at which the gain settles, or -1 if rounding has ruined it."""
        cdef Py_ssize_t K = self.n_poles, m = 2 * K, width = self.gains.shape[1], t, k
        cdef double* M = &self.gains[0, HEAD]
        cdef double* W
        cdef double F = noise, zW = 0, beta, size = INFINITY
        for k in range(K):
            M[2 * k], M[2 * k + 1] = variances[k], 0
            turn(poles + 2 * k, variances[k], 0, M + m + 2 * k)
            F += variances[k]
            zW += M[m + 2 * k]
        for t in range(self.gains.shape[0]):
            if not F > 0:
                return -1
            M = &self.gains[t, HEAD]
            W = M + m
            self.gains[t, VARIANCE], self.gains[t, PRECISION] = F, 1 / F
            self.gains[t, BETA] = beta = zW * self.gains[t, PRECISION]
            for k in range(m + 2):
                self.by_gains[t, k] = 0
            if t % 16 == 15:
                size = 0
                for k in range(m):
                    size += W[k] * W[k]
            if t + 1 == self.gains.shape[0] or size < 1e-18 * F * F:
                return t
            F -= beta * zW
            zW = 0
            for k in range(0, m, 2):
                M[width + k] = M[k] - beta * W[k]
                M[width + k + 1] = M[k + 1] - beta * W[k + 1]
                turn(poles + k, W[k] - beta * M[k], W[k + 1] - beta * M[k + 1], W + width + k)
                zW += W[width + k]
        return -1

    cdef double _filter(self, const double* poles, Py_ssize_t last) noexcept nogil:
        cdef Py_ssize_t m = 2 * self.n_poles, n = self.y.shape[0], series, t, row, k
        cdef double* x = &self.adjoint[0]
        cdef double* filtered
        cdef const double* M
        cdef double predicted, v, e, squares = 0, log_determinant = 0, product = 1
        for series in range(self.bounds.shape[0] - 1):
            predicted = 0
            for k in range(m):
                x[k] = 0
            for t in range(self.bounds[series], self.bounds[series + 1]):
                row = min(t - self.bounds[series], last)
                M, filtered = &self.gains[row, HEAD], &self.means[t, 2]
                self.means[t, 0] = v = self.y[t] - predicted
                e = v * self.gains[row, PRECISION]
                squares += v * e
                product *= self.gains[row, VARIANCE]
                if not 1e-100 < product < 1e100:
                    log_determinant, product = log_determinant + log(product), 1
                predicted = 0
                for k in range(0, m, 2):
                    filtered[k], filtered[k + 1] = x[k] + e * M[k], x[k + 1] + e * M[k + 1]
                    turn(poles + k, filtered[k], filtered[k + 1], x + k)
                    predicted += x[k]
        self.scale = squares / n + 1e-100
        return 0.5 * (n * (log(2 * M_PI * self.scale) + 1) + log_determinant + log(product))

    cdef void _retract_means(
        self, const double* poles, Py_ssize_t last, double* by_poles
    ) noexcept nogil:
        cdef Py_ssize_t m = 2 * self.n_poles, series, t, row, k
        cdef double* by_x = &self.adjoint[0]
        cdef double* by_M
        cdef const double* M
        cdef const double* filtered
        cdef double weight = 1 / self.scale, precision, e, by_e, by_v
        for series in range(self.bounds.shape[0] - 1):
            by_v = 0
            for k in range(m):
                by_x[k] = 0
            for t in range(self.bounds[series + 1] - 1, self.bounds[series] - 1, -1):
                row = min(t - self.bounds[series], last)
                M, by_M, filtered = &self.gains[row, HEAD], &self.by_gains[row, 2], &self.means[t, 2]
                precision = self.gains[row, PRECISION]
                e, by_e = self.means[t, 0] * precision, 0
                for k in range(0, m, 2):
                    by_x[k] -= by_v
                    turn_back(poles + k, filtered[k], filtered[k + 1], by_x + k, by_poles + k)
                    by_e += by_x[k] * M[k] + by_x[k + 1] * M[k + 1]
                    by_M[k] += e * by_x[k]
                    by_M[k + 1] += e * by_x[k + 1]
                by_v = by_e * precision + weight * e
                self.by_gains[row, 0] += (0.5 - by_e * e) * precision - 0.5 * weight * e * e

    cdef void _retract_gains(
        self, const double* poles, Py_ssize_t last, double* by_poles, double* by_variances,
        double* by_noise,
    ) noexcept nogil:
        cdef Py_ssize_t m = 2 * self.n_poles, t, k, i
        cdef double* by_M = &self.adjoint[0]
        cdef double* by_W = by_M + m
        cdef const double* M
        cdef const double* W
        cdef double by_F = self.by_gains[last, 0], by_zW = 0, beta, by_beta, old
        for k in range(m):
            by_M[k], by_W[k] = self.by_gains[last, 2 + k], 0
        for t in range(last - 1, -1, -1):
            M, beta = &self.gains[t, HEAD], self.gains[t, BETA]
            W = M + m
            by_beta = -by_F * beta * self.gains[t, VARIANCE]
            for k in range(0, m, 2):
                by_W[k] += by_zW
                turn_back(
                    poles + k, W[k] - beta * M[k], W[k + 1] - beta * M[k + 1], by_W + k, by_poles + k
                )
                by_beta -= (
                    (by_W[k] * M[k] + by_M[k] * W[k])
                    + (by_W[k + 1] * M[k + 1] + by_M[k + 1] * W[k + 1])
                )
                for i in range(k, k + 2):
                    old = by_M[i]
                    by_M[i] = old - beta * by_W[i] + self.by_gains[t, 2 + i]
                    by_W[i] -= beta * old
            by_zW = by_beta * self.gains[t, PRECISION] - by_F * beta
            by_F += self.by_gains[t, 0] - by_beta * beta * self.gains[t, PRECISION]
        for k in range(0, m, 2):
            by_W[k] += by_zW
            turn_back(poles + k, self.gains[0, HEAD + k], 0, by_W + k, by_poles + k)
            by_variances[k // 2] = by_M[k] + by_W[k] + by_F
        by_noise[0] = by_F
