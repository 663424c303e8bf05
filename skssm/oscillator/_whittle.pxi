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
    cdef double pivot, determinant = 1
    cdef Complex factor
    for k in range(J):
        pivot = S[k * J + k].real
        if not pivot > 0:
            return INFINITY
        determinant *= pivot
        S[k * J + k] = 1
        for j in range(J):
            S[k * J + j] *= 1 / pivot
        for i in range(J):
            if i != k:
                factor, S[i * J + k] = S[i * J + k], 0
                for j in range(J):
                    S[i * J + j] -= factor * S[k * J + j]
    return log(determinant)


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
