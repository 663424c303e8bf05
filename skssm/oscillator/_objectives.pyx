# distutils: define_macros=CYTHON_CCOMPLEX=0
"""Negative log-likelihoods of an oscillator bank, in the paper's unconstrained coordinates.

x holds, for each oscillator, atanh(2a - 1); then atanh((angle - anchor) / pi); then the log
process variances; then one log noise variance, or one per channel; then, for several channels,
the loadings by channel, oscillator and coordinate.
"""

from libc.math cimport INFINITY, M_PI, cos, exp, log, sin, tanh

from skssm._kernels.kalman cimport Kalman
from skssm._kernels.optimizer cimport Objective
from skssm._kernels.schur cimport Schur

import numpy as np

# Of the noise, as a share of the oscillators' variance. Below it, rounding would drive the fit.
cdef double FLOOR = 1e-11
NOISE_FLOOR = FLOOR

cdef enum:  # the rows of `bank`
    DAMPING
    DECAY  # 1 - damping, kept apart for its precision
    ANGLE
    COSINE
    SINE
    PROCESS
    STATIONARY
    BY_DAMPING
    BY_ANGLE
    BY_PROCESS
    BY_STATIONARY
    N_ROWS


cdef class BankObjective(Objective):
    """Maps x to the bank, and a subclass's derivatives back to x."""

    cdef readonly double scale  # that the last evaluation found best for all variances
    cdef Py_ssize_t K, J, n_noises
    cdef const double[::1] anchors, noise_shape
    cdef double[:, ::1] bank
    cdef double[::1] noise, by_noise, loadings, by_loadings

    def __init__(self, const double[::1] anchors, const double[::1] noise_shape, bint shared):
        self.anchors, self.noise_shape, self.scale = anchors, noise_shape, 1
        self.K, self.J = anchors.shape[0], noise_shape.shape[0]
        if self.K < 1 or self.J < 1:
            raise ValueError("A bank needs an oscillator and a channel.")
        self.n_noises = 1 if shared else self.J
        self.bank = np.zeros((N_ROWS, self.K))
        self.noise, self.by_noise = np.zeros(self.J), np.zeros(self.J)
        self.loadings = np.zeros(2 * self.J * self.K)
        self.by_loadings = np.zeros(2 * self.J * self.K)
        super().__init__(3 * self.K + self.n_noises + (self.J > 1) * 2 * self.J * self.K)

    cdef double compute(self) except? -1 nogil:
        """Return the value, and add to the derivatives in `bank`, `by_noise` and `by_loadings`."""
        return 0

    cdef double evaluate(self, const double* x, double* gradient) except? -1 nogil:
        cdef Py_ssize_t K = self.K, first_loading = 3 * K + self.n_noises, k, j
        cdef double a, decay, turn, total = 0, by_total = 0, by_stationary
        for k in range(K):
            self.bank[DECAY, k] = decay = 1 / (1 + exp(2 * x[k]))
            self.bank[DAMPING, k] = a = 1 - decay
            self.bank[ANGLE, k] = turn = self.anchors[k] + M_PI * tanh(x[K + k])
            self.bank[COSINE, k], self.bank[SINE, k] = cos(turn), sin(turn)
            self.bank[PROCESS, k] = exp(x[2 * K + k])
            self.bank[STATIONARY, k] = self.bank[PROCESS, k] / (decay * (1 + a))
            total += self.bank[STATIONARY, k]
            for j in range(BY_DAMPING, N_ROWS):
                self.bank[j, k] = 0
        for j in range(self.J):
            k = 3 * K + j % self.n_noises
            self.noise[j] = self.noise_shape[j] * (exp(x[k]) + FLOOR * total)
            self.by_noise[j] = 0
        for k in range(2 * self.J * K):
            self.loadings[k] = x[first_loading + k] if self.J > 1 else 1 - k % 2
            self.by_loadings[k] = 0

        cdef double value = self.compute()

        for j in range(self.n_noises):
            gradient[3 * K + j] = 0
        for j in range(self.J):
            k = 3 * K + j % self.n_noises
            gradient[k] += self.by_noise[j] * self.noise_shape[j] * exp(x[k])
            by_total += self.by_noise[j] * self.noise_shape[j] * FLOOR
        for k in range(K):
            a, decay = self.bank[DAMPING, k], self.bank[DECAY, k]
            by_stationary = (self.bank[BY_STATIONARY, k] + by_total) * self.bank[STATIONARY, k]
            gradient[k] = 2 * a * decay * self.bank[BY_DAMPING, k]
            gradient[k] += 4 * a * a / (1 + a) * by_stationary
            turn = self.bank[ANGLE, k] - self.anchors[k]
            gradient[K + k] = self.bank[BY_ANGLE, k] * (M_PI - turn * turn / M_PI)
            gradient[2 * K + k] = self.bank[BY_PROCESS, k] * self.bank[PROCESS, k] + by_stationary
        for k in range(self.size - first_loading):
            gradient[first_loading + k] = self.by_loadings[k]
        return value

    cdef inline void add_pole_slope(self, Py_ssize_t k, double by_re, double by_im) noexcept nogil:
        cdef double c = self.bank[COSINE, k], s = self.bank[SINE, k]
        self.bank[BY_DAMPING, k] += by_re * c + by_im * s
        self.bank[BY_ANGLE, k] += self.bank[DAMPING, k] * (by_im * c - by_re * s)


cdef class KalmanObjective(BankObjective):
    """The exact profile likelihood, for any channels and gaps."""

    cdef Kalman kalman

    def __init__(self, anchors, noise_shape, shared, y, bounds):
        super().__init__(anchors, noise_shape, shared)
        m = 2 * self.K
        pairs = np.arange(m) // 2
        self.kalman = Kalman(
            y, bounds, np.zeros((m, m)), np.asarray(self.loadings).reshape(1, self.J, m),
            np.zeros((1, m)), np.asarray(self.noise)[None], np.zeros(m), np.zeros((m, m)),
            np.zeros((m, m)), 0, pairs == pairs[:, None], "all" if self.J > 1 else "variances",
        )

    cdef double compute(self) except? -1 nogil:
        cdef Py_ssize_t m = 2 * self.K, k, i, at
        cdef double* T = self.kalman.system.transition
        for k in range(self.K):
            at = 2 * k * (m + 1)
            T[at] = T[at + m + 1] = self.bank[DAMPING, k] * self.bank[COSINE, k]
            T[at + m] = self.bank[DAMPING, k] * self.bank[SINE, k]
            T[at + 1] = -T[at + m]
        for i in range(m):
            self.kalman.system.process_variance.values[i] = self.bank[PROCESS, i // 2]
            self.kalman.system.initial.covariance[i * (m + 1)] = self.bank[STATIONARY, i // 2]

        cdef double value = -self.kalman.differentiate(True)

        self.scale, T = self.kalman.scale, self.kalman.gradient.transition
        for k in range(self.K):
            at = 2 * k * (m + 1)
            self.add_pole_slope(k, -T[at] - T[at + m + 1], T[at + 1] - T[at + m])
        for i in range(m):
            self.bank[BY_PROCESS, i // 2] -= self.kalman.gradient.process_variance.values[i]
            self.bank[BY_STATIONARY, i // 2] -= self.kalman.gradient.initial_covariance[i * (m + 1)]
        for i in range(self.J):
            self.by_noise[i] = -self.kalman.gradient.noise_variance.values[i]
        for i in range(m * self.J if self.J > 1 else 0):
            self.by_loadings[i] = -self.kalman.gradient.design.values[i]
        return value


cdef class SchurObjective(BankObjective):
    """The exact profile likelihood of one channel without gaps."""

    cdef Schur schur
    cdef double[::1] poles, by_poles

    def __init__(self, anchors, noise_shape, shared, y, bounds):
        super().__init__(anchors, noise_shape, shared)
        if self.J != 1 or y.shape[1] != 1:
            raise ValueError("The Schur recursion takes one channel.")
        self.schur = Schur(y[:, 0], bounds, self.K)
        self.poles, self.by_poles = np.zeros((2, 2 * self.K))

    cdef double compute(self) except? -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.K):
            self.poles[2 * k] = self.bank[DAMPING, k] * self.bank[COSINE, k]
            self.poles[2 * k + 1] = self.bank[DAMPING, k] * self.bank[SINE, k]
        cdef double value = self.schur.differentiate(
            &self.poles[0], &self.bank[STATIONARY, 0], self.noise[0],
            &self.by_poles[0], &self.bank[BY_STATIONARY, 0], &self.by_noise[0],
        )
        self.scale = self.schur.scale
        for k in range(self.K):
            self.add_pole_slope(k, self.by_poles[2 * k], self.by_poles[2 * k + 1])
        return value


include "_whittle.pxi"
