"""Fisher's scoring for the curve of curve.py, with Levenberg and Marquardt's damping.

On B bands, with P shelves, Q bends and K resonances, the spectrum is

    floor + exp(-bends . bend[Q, B]) * (heights . shelf[P, B] + the sum of the resonances)

and x holds the floor, the heights, the bends, and then K angles, K decays and K log variances.
With slopes[n, B] the derivatives of the spectrum's logarithm, the Whittle likelihood has the
information slopes W slopes' and the gradient slopes W (1 - power / spectrum). Each step minimises
that quadratic within a box, by an active set whose inverse is kept up by Goodnight's sweeps.
"""

from libc.math cimport INFINITY, cos, cosh, exp, fabs, log, sin, sinh, sqrt

import numpy as np

cdef double LEAST_DECAY = 0.1  # per record; a line that never decayed could not follow a drift
cdef double MOST_DECAY = 3.0  # per row, at which an oscillator is all but white
cdef double LARGEST_STEP = 1.5  # of a logarithm; an angle may move by this many half-widths
cdef double LEAST_GAIN = 1e-30  # no record in double precision shows a deeper stopband
cdef double RIDGE = 1e-7  # of a parameter's information, as neighbouring shelves are nearly alike
cdef double FIRST_DAMPING = 1e-3  # after a step that gained under a quarter of its promise
cdef double PATIENCE = 10  # steps at the present pace, by which a hopeless climb is given up

cdef enum:  # the rows of `vectors`
    GRADIENT
    SCALE  # that gives each parameter unit information
    LOWER
    UPPER
    STEP
    PULL  # the quadratic's gradient at the step
    DIRECTION
    FREE
    HELD  # at zero, for this step
    TRIAL
    N_VECTORS

cdef enum:  # the rows of `bands`
    HALF_SINE
    HALF_COSINE
    WEIGHT
    POWER
    GAIN
    INNER
    RESIDUAL
    N_ROWS


cdef inline double dot(Py_ssize_t n, const double* a, const double* b) noexcept nogil:
    cdef Py_ssize_t i, lane
    cdef double[4] sums = [0, 0, 0, 0]
    for i in range(0, n - 3, 4):
        for lane in range(4):
            sums[lane] += a[i + lane] * b[i + lane]
    for i in range(n - n % 4, n):
        sums[0] += a[i] * b[i]
    return sums[0] + sums[1] + sums[2] + sums[3]


cdef inline void add_scaled(Py_ssize_t n, double factor, const double* a, double* b) noexcept nogil:
    cdef Py_ssize_t i
    if factor != 0:
        for i in range(n):
            b[i] += factor * a[i]


cdef class Scoring:
    """The likelihood on one set of bands, for curves of `n_peaks` resonances.

    `blur` holds the taper's rates per `length` rows and their shares, and
    `price` is charged for each unit of a bend.
    """

    cdef Py_ssize_t B, P, Q, K, n
    cdef double resolution, price
    cdef const double[:, ::1] shelf, bend, blur
    cdef double[:, ::1] bands, slopes, vectors, matrix, swept

    def __init__(self, angles, weights, power, shelf, bend, n_peaks, blur, length, price):
        self.shelf, self.bend, self.price = shelf, bend, price
        self.blur, self.resolution = blur, 1 / length
        self.B, self.P, self.Q, self.K = len(angles), len(shelf), len(bend), n_peaks
        if self.B < 1 or len(blur) != 2 or not self.B == shelf.shape[1] == bend.shape[1]:
            raise ValueError("shelf and bend must have a column for each band, and blur two rows.")
        self.n = 1 + self.P + self.Q + 3 * self.K
        bands = np.empty((N_ROWS, self.B))
        bands[:GAIN] = np.sin(angles / 2), np.cos(angles / 2), weights, power
        self.bands, self.slopes = bands, np.empty((self.n, self.B))
        self.vectors = np.empty((N_VECTORS, self.n))
        self.matrix, self.swept = np.empty((2, self.n, self.n))

    def derivatives(self, const double[::1] x):
        """Return the value, the gradient and the information at `x`."""
        self._check(x)
        value = self._evaluate(&x[0])
        self._differentiate(NULL)
        scale = np.asarray(self.vectors[SCALE])
        return value, self.vectors[GRADIENT] / scale, self.matrix / np.outer(scale, scale)

    def climb(
        self, double[::1] x, const double[:, ::1] limits, int max_iter, double tolerance,
        double give_up_above,
    ):
        """Move `x` to a minimum. Returns the value, the steps and whether it converged."""
        cdef double value, gained, promise, damping = RIDGE
        cdef double* trial = &self.vectors[TRIAL, 0]
        cdef bint converged = False, moved = True
        cdef Py_ssize_t i, n_iter = 0
        self._check(x)
        if limits.shape[0] != self.K or limits.shape[1] != 2:
            raise ValueError("limits must hold two angles for each resonance.")
        with nogil:
            value = self._evaluate(&x[0])
            while not converged and n_iter < max_iter and value < INFINITY:
                n_iter += 1
                if moved:
                    self._differentiate(&x[0])
                    self._set_box(&x[0], limits)
                promise = self._solve(damping)
                for i in range(self.n):
                    trial[i] = x[i] + self.vectors[STEP, i] * self.vectors[SCALE, i]
                for i in range(1 + self.P + self.Q):
                    if self.vectors[STEP, i] <= self.vectors[LOWER, i]:
                        trial[i] = 0  # exactly, whatever the rounding
                gained = value - self._evaluate(trial)
                moved = gained > 0
                if moved:
                    value -= gained
                    for i in range(self.n):
                        x[i] = trial[i]
                converged = promise < tolerance and not gained > tolerance
                if moved and value - PATIENCE * max(gained, promise) > give_up_above:
                    break
                if gained > promise / 4:
                    damping = max(damping / 4, RIDGE)
                else:
                    damping = max(damping * 10, FIRST_DAMPING)
        return value, n_iter, converged

    def _check(self, x):
        if len(x) != self.n:
            raise ValueError(f"x must have {self.n} entries; got {len(x)}.")

    cdef double _evaluate(self, const double* x) noexcept nogil:
        """Return the value, and leave the resonances' raw derivatives in `slopes`."""
        cdef Py_ssize_t B = self.B, first = 1 + self.P + self.Q, i, b
        cdef double* gain = &self.bands[GAIN, 0]
        cdef double* inner = &self.bands[INNER, 0]
        cdef double value = 0, spectrum
        for b in range(B):
            gain[b] = inner[b] = 0
        for i in range(self.P):
            add_scaled(B, x[1 + i], &self.shelf[i, 0], inner)
        for i in range(self.Q):
            add_scaled(B, -x[1 + self.P + i], &self.bend[i, 0], gain)
            value += self.price * x[1 + self.P + i]
        for i in range(first, first + self.K):
            self._resonance(i, x[i], x[i + self.K], exp(x[i + 2 * self.K]))
            add_scaled(B, 1, &self.slopes[i + 2 * self.K, 0], inner)
        for b in range(B):
            gain[b] = exp(gain[b])
            inner[b] *= gain[b]
            spectrum = inner[b] + x[0]
            if not (spectrum > 0 and gain[b] > LEAST_GAIN):
                return INFINITY
            self.slopes[0, b] = 1 / spectrum
            value += self.bands[WEIGHT, b] * (log(spectrum) + self.bands[POWER, b] / spectrum)
        return value

    cdef void _resonance(
        self, Py_ssize_t row, double angle, double decay, double variance
    ) noexcept nogil:
        """Sum the lobes of the pole and of its mirror image, under each of the blurs."""
        cdef Py_ssize_t b, lobe
        cdef double* by_angle = &self.slopes[row, 0]
        cdef double* by_decay = &self.slopes[row + self.K, 0]
        cdef double* spectrum = &self.slopes[row + 2 * self.K, 0]
        cdef const double* band_sine = &self.bands[HALF_SINE, 0]
        cdef const double* band_cosine = &self.bands[HALF_COSINE, 0]
        cdef double s = sin(angle / 2), c = cos(angle / 2)
        cdef double side, rate, share, height, width, growth, sine, cosine, inverse, term
        for b in range(self.B):
            by_angle[b] = by_decay[b] = spectrum[b] = 0
        for lobe in range(2 * self.blur.shape[1]):
            side = 1 - 2 * (lobe % 2)
            rate = decay + self.blur[0, lobe // 2] * self.resolution
            share = self.blur[1, lobe // 2] * variance / 4
            height, growth, width = sinh(rate), share * cosh(rate), sinh(rate / 2) * sinh(rate / 2)
            for b in range(self.B):
                sine = s * band_cosine[b] + side * c * band_sine[b]
                cosine = c * band_cosine[b] - side * s * band_sine[b]
                inverse = 1 / (width + sine * sine)
                term = share * height * inverse
                spectrum[b] += term
                by_angle[b] -= term * inverse * sine * cosine
                by_decay[b] += (growth - 0.5 * height * term) * inverse

    cdef void _differentiate(self, const double* x) noexcept nogil:
        """Fill the gradient and the information at the last point, in units of SCALE.

        Most heights and bends are zero and would fall further. Given that point as `x`, they are
        held, which spares their information.
        """
        cdef Py_ssize_t B = self.B, n = self.n, first = 1 + self.P + self.Q, i, j, b
        cdef double* gain = &self.bands[GAIN, 0]
        cdef double* inner = &self.bands[INNER, 0]
        cdef double* scale = &self.vectors[SCALE, 0]
        cdef double* held = &self.vectors[HELD, 0]
        cdef double* row
        cdef double root, size
        for b in range(B):
            root = sqrt(self.bands[WEIGHT, b])
            self.bands[RESIDUAL, b] = root * (1 - self.bands[POWER, b] * self.slopes[0, b])
            self.slopes[0, b] *= root
            gain[b] *= self.slopes[0, b]
            inner[b] *= -self.slopes[0, b]
        for i in range(n):
            row = &self.slopes[i, 0]
            if i >= first:
                for b in range(B):
                    row[b] *= gain[b]
            elif i > self.P:
                for b in range(B):
                    row[b] = self.bend[i - 1 - self.P, b] * inner[b]
            elif i > 0:
                for b in range(B):
                    row[b] = self.shelf[i - 1, b] * gain[b]
            size = dot(B, row, row)
            scale[i] = 1 / sqrt(size) if size > 0 else 1
            self.vectors[GRADIENT, i] = scale[i] * (
                dot(B, row, &self.bands[RESIDUAL, 0]) + self.price * (self.P < i < first)
            )
            held[i] = x != NULL and i < first and x[i] == 0 and self.vectors[GRADIENT, i] >= 0
            for j in range(i + 1):
                self.matrix[i, j] = 0
                if not (held[i] or held[j]):
                    self.matrix[i, j] = dot(B, row, &self.slopes[j, 0]) * scale[i] * scale[j]
                self.matrix[j, i] = self.matrix[i, j]

    cdef void _set_box(self, const double* x, const double[:, ::1] limits) noexcept nogil:
        """Set how far each parameter may fall and rise in one step."""
        cdef Py_ssize_t K = self.K, first = 1 + self.P + self.Q, i
        cdef double* lower = &self.vectors[LOWER, 0]
        cdef double* upper = &self.vectors[UPPER, 0]
        cdef double decay, width, growth = exp(LARGEST_STEP)
        for i in range(first):
            lower[i], upper[i] = -x[i], 0 if self.vectors[HELD, i] else INFINITY
        for i in range(first, first + K):
            decay = x[i + K]
            width = decay + self.resolution
            lower[i] = max(limits[i - first, 0] - x[i], -LARGEST_STEP * width)
            upper[i] = min(limits[i - first, 1] - x[i], LARGEST_STEP * width)
            lower[i + K] = max(LEAST_DECAY * self.resolution - decay, width / growth - width)
            upper[i + K] = min(MOST_DECAY - decay, width * growth - width)
            lower[i + 2 * K], upper[i + 2 * K] = -LARGEST_STEP, LARGEST_STEP
        for i in range(self.n):
            lower[i] = min(lower[i] / self.vectors[SCALE, i], 0)
            upper[i] = max(upper[i] / self.vectors[SCALE, i], 0)

    cdef double _solve(self, double damping) noexcept nogil:
        """Minimise the damped quadratic within the box, and return the gain that it promises."""
        cdef Py_ssize_t n = self.n, i, j, chosen, _attempt
        cdef double* step = &self.vectors[STEP, 0]
        cdef double* pull = &self.vectors[PULL, 0]
        cdef double* direction = &self.vectors[DIRECTION, 0]
        cdef double* free = &self.vectors[FREE, 0]
        cdef const double* lower = &self.vectors[LOWER, 0]
        cdef const double* upper = &self.vectors[UPPER, 0]
        cdef double length, room, strongest
        self.swept[:, :] = self.matrix
        for i in range(n):
            self.swept[i, i] += damping
            step[i], pull[i], free[i] = 0, self.vectors[GRADIENT, i], 0
        for i in range(n):
            if lower[i] < 0 < upper[i]:
                self._sweep(i)
        for _attempt in range(4 * n):
            # Go toward the minimum over the free parameters, as far as the first bound.
            length, chosen = 1, -1
            for i in range(n):
                direction[i] = 0
            for i in range(n):
                add_scaled(n, free[i] * pull[i], &self.swept[i, 0], direction)
            for i in range(n):
                direction[i] *= free[i]
                room = (lower[i] if direction[i] < 0 else upper[i]) - step[i]
                if fabs(room) < length * fabs(direction[i]):
                    length, chosen = room / direction[i], i
            for i in range(n):
                step[i] += length * direction[i]
                pull[i] += length * damping * direction[i]
                add_scaled(n, length * direction[i], &self.matrix[i, 0], pull)
            if chosen >= 0:
                step[chosen] = lower[chosen] if direction[chosen] < 0 else upper[chosen]
            else:
                # At that minimum, free the parameter that pulls hardest away from its bound.
                strongest = sqrt(RIDGE)
                for i in range(n):
                    room = step[i] - lower[i] if pull[i] > 0 else upper[i] - step[i]
                    if not free[i] and room > 0 and fabs(pull[i]) > strongest:
                        strongest, chosen = fabs(pull[i]), i
                if chosen < 0:
                    break
            self._sweep(chosen)
        length = 0
        for j in range(n):
            length -= step[j] * (self.vectors[GRADIENT, j] + pull[j] - damping * step[j]) / 2
        return length

    cdef void _sweep(self, Py_ssize_t k) noexcept nogil:
        """Free parameter k, or fix it. The free block of `swept` is minus the matrix's inverse."""
        cdef Py_ssize_t n = self.n, i
        cdef double* pivot = &self.swept[k, 0]
        cdef double inverse = 1 / pivot[k], sign = 1 - 2 * self.vectors[FREE, k]
        for i in range(n):
            if i != k:
                add_scaled(n, -pivot[i] * inverse, pivot, &self.swept[i, 0])
        for i in range(n):
            pivot[i] *= sign * inverse
            self.swept[i, k] = pivot[i]
        pivot[k] = -inverse
        self.vectors[FREE, k] = 1 - self.vectors[FREE, k]
