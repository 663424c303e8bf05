# distutils: define_macros=CYTHON_CCOMPLEX=0
"""Negative log-likelihoods of an oscillator bank, in the paper's unconstrained coordinates.

x holds, for each oscillator, atanh(2a - 1); then atanh((angle - anchor) / pi); then the log
process variances; then one log noise variance, or one per channel; then, for several channels,
the loadings by channel, oscillator and coordinate.
"""

from libc.math cimport INFINITY, M_PI, cos, exp, log, sin, tanh
from libc.string cimport memcmp

from ..._statespace.kalman cimport Kalman
from ..._statespace.optimize_kernel cimport Objective
from .schur cimport Schur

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
    cdef double[::1] noise, by_noise, loadings, by_loadings, last_x
    cdef double last_value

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
        self.last_x = np.full(self.size, np.nan)

    def value_at(self, const double[::1] x):
        """Return the value, and set `scale`. A climb has mostly just evaluated its result."""
        if len(x) == self.size and not memcmp(&x[0], &self.last_x[0], self.size * sizeof(double)):
            return self.last_value
        return self(x)[0]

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

        self.last_value = value
        for k in range(self.size):
            self.last_x[k] = x[k]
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
            pairs == pairs[:, None], "all" if self.J > 1 else "variances",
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


# The Whittle likelihood. With u the conjugate of an oscillator's complex loadings c, the
# spectral matrix is diag(noise) + the sum of (process / 2) (xi u u* + eta c c*), where xi and eta
# are the responses of the pole and of its mirror image.

ctypedef double complex Complex

cdef enum:  # the rows of `bands`
    BAND_COSINE
    BAND_SINE
    WEIGHT
    SPECTRUM  # then its derivative, for one channel


cdef inline double response(
    double a, double decay, double c, double s, double band_c, double band_s
) noexcept nogil:
    """1 / |1 - a exp(i (angle - band))|^2, without cancellation near the peak."""
    return 1 / (decay * decay + a * ((c - band_c) * (c - band_c) + (s - band_s) * (s - band_s)))


cdef double invert(Py_ssize_t J, Complex* S) noexcept nogil:
    """Invert a positive definite matrix in place, and return its log determinant."""
    cdef Py_ssize_t i, j, k
    cdef double pivot, log_determinant = 0
    cdef Complex factor
    for k in range(J):
        pivot = S[k * J + k].real
        if not pivot > 0:
            return INFINITY
        log_determinant += log(pivot)
        S[k * J + k] = 1
        for j in range(J):
            S[k * J + j] *= 1 / pivot
        for i in range(J):
            if i != k:
                factor, S[i * J + k] = S[i * J + k], 0
                for j in range(J):
                    S[i * J + j] -= factor * S[k * J + j]
    return log_determinant


cdef inline void product(Py_ssize_t J, Complex* A, Complex* B, Complex* out) noexcept nogil:
    cdef Py_ssize_t i, j, k
    for i in range(J):
        for j in range(J):
            out[i * J + j] = A[i * J] * B[j]
            for k in range(1, J):
                out[i * J + j] += A[i * J + k] * B[k * J + j]


cdef class WhittleObjective(BankObjective):
    """The Whittle likelihood of a periodogram that is averaged in bands of `weights` ordinates."""

    cdef const Complex[:, :, ::1] power
    cdef double[:, ::1] bands
    cdef double[:, :, ::1] responses  # xi and eta; then their multipliers in the gradient
    cdef Complex[:, :, ::1] matrices

    def __init__(self, anchors, noise_shape, shared, angles, weights, power):
        super().__init__(anchors, noise_shape, shared)
        if not len(angles) or power.shape != (len(angles), self.J, self.J):
            raise ValueError("power must hold one matrix for each band.")
        self.power = power
        self.bands = np.stack([np.cos(angles), np.sin(angles), weights, weights])
        self.responses = np.empty((self.K, 4, len(angles)))
        self.matrices = np.empty((3, self.J, self.J), dtype=complex)

    cdef double compute(self) except? -1 nogil:
        cdef Py_ssize_t n = self.bands.shape[1], k, b, side
        cdef double a, decay, c, s, value
        cdef const double* band_c = &self.bands[BAND_COSINE, 0]
        cdef const double* band_s = &self.bands[BAND_SINE, 0]
        cdef double* out
        for k in range(self.K):
            a, decay, c = self.bank[DAMPING, k], self.bank[DECAY, k], self.bank[COSINE, k]
            for side in range(2):
                s, out = (1 - 2 * side) * self.bank[SINE, k], &self.responses[k, side, 0]
                for b in range(n):
                    out[b] = response(a, decay, c, s, band_c[b], band_s[b])
        value = self._compare_spectrum() if self.J == 1 else self._compare_matrices()
        for k in range(self.K):
            self._add_slopes(k)
        return value

    cdef double _compare_spectrum(self) noexcept nogil:
        cdef Py_ssize_t n = self.bands.shape[1], k, b
        cdef double* S = &self.bands[SPECTRUM, 0]
        cdef const double* xi
        cdef double value = 0, inverse, ratio, half
        for b in range(n):
            S[b] = self.noise[0]
        for k in range(self.K):
            xi, half = &self.responses[k, 0, 0], 0.5 * self.bank[PROCESS, k]
            for b in range(n):
                S[b] += half * (xi[b] + xi[n + b])
        for b in range(n):
            inverse = 1 / S[b]
            ratio = self.power[b, 0, 0].real * inverse
            value += self.bands[WEIGHT, b] * (log(S[b]) + ratio)
            S[b] = self.bands[WEIGHT, b] * (1 - ratio) * inverse
            self.by_noise[0] += S[b]
        return value

    cdef double _compare_matrices(self) noexcept nogil:
        cdef Py_ssize_t J = self.J, K = self.K, k, b, i, j
        cdef Complex* S = &self.matrices[0, 0, 0]
        cdef Complex* ratio = &self.matrices[1, 0, 0]
        cdef Complex* G = &self.matrices[2, 0, 0]
        cdef const Complex* c = <Complex*>&self.loadings[0]
        cdef Complex* by_c = <Complex*>&self.by_loadings[0]
        cdef Complex term, Gu, Gc
        cdef double value = 0, weight, xi, eta
        for b in range(self.bands.shape[1]):
            weight = self.bands[WEIGHT, b]
            for i in range(J):
                for j in range(i + 1):
                    S[i * J + j] = self.noise[i] * (i == j)
                    for k in range(K):
                        term = c[i * K + k].conjugate() * c[j * K + k]
                        xi, eta = self.responses[k, 0, b], self.responses[k, 1, b]
                        S[i * J + j].real += 0.5 * self.bank[PROCESS, k] * (xi + eta) * term.real
                        S[i * J + j].imag += 0.5 * self.bank[PROCESS, k] * (xi - eta) * term.imag
                    S[j * J + i] = S[i * J + j].conjugate()
            value += weight * invert(J, S)
            product(J, S, <Complex*>&self.power[b, 0, 0], ratio)
            product(J, ratio, S, G)
            for i in range(J * J):
                G[i] = weight * (S[i] - G[i])
            for i in range(J):
                value += weight * ratio[i * J + i].real
                self.by_noise[i] += G[i * J + i].real
            for k in range(K):
                xi = self.bank[PROCESS, k] * self.responses[k, 0, b]
                eta = self.bank[PROCESS, k] * self.responses[k, 1, b]
                self.responses[k, 2, b] = self.responses[k, 3, b] = 0
                for i in range(J):
                    Gu = Gc = 0
                    for j in range(J):
                        Gu += G[i * J + j] * c[j * K + k].conjugate()
                        Gc += G[i * J + j] * c[j * K + k]
                    self.responses[k, 2, b] += (c[i * K + k] * Gu).real
                    self.responses[k, 3, b] += (c[i * K + k].conjugate() * Gc).real
                    by_c[i * K + k].real += xi * Gu.real + eta * Gc.real
                    by_c[i * K + k].imag += eta * Gc.imag - xi * Gu.imag
        return value

    cdef void _add_slopes(self, Py_ssize_t k) noexcept nogil:
        """Go from the derivatives by each response to those by oscillator k's parameters."""
        cdef Py_ssize_t n = self.bands.shape[1], b, side
        cdef const double* band_c = &self.bands[BAND_COSINE, 0]
        cdef const double* band_s = &self.bands[BAND_SINE, 0]
        cdef const double* xi
        cdef const double* multiplier
        cdef double re = self.bank[DAMPING, k] * self.bank[COSINE, k], im, sign
        cdef double term, total, by_re, by_im
        for side in range(2):
            sign, xi = 1 - 2 * side, &self.responses[k, side, 0]
            multiplier = &self.responses[k, 2 + side, 0]
            if self.J == 1:
                multiplier = &self.bands[SPECTRUM, 0]
            im = sign * self.bank[DAMPING, k] * self.bank[SINE, k]
            total = by_re = by_im = 0
            for b in range(n):
                term = multiplier[b] * xi[b]
                total += term
                by_re += term * xi[b] * (band_c[b] - re)
                by_im += term * xi[b] * (band_s[b] - im)
            self.bank[BY_PROCESS, k] += 0.5 * total
            term = self.bank[PROCESS, k]
            self.add_pole_slope(k, term * by_re, sign * term * by_im)
