# Means, standard deviations and quantiles of one row's distribution.
#
# A row comes as `values` of shape (n_outputs, n), with `weights` of shape (n,) that sum to `total`.
#
# Included by kernels.pxi. Expects its imports, and memory.

cdef enum:
    N_QUANTILES = 3  # lower, median, upper
    N_BINS = 512  # of a histogram, which then stays in the first-level cache
    FEWEST_BINS = 64  # between the outer quantiles; with fewer, the histogram zooms in
    MOST_ZOOMS = 12  # each by up to N_BINS, so these span more than a double's digits
    MOST_NEWTON_STEPS = 100  # enough for bisection alone

cdef double TYPICAL_WEIGHT = 0.01  # over the mean weight; lighter particles may lie far off
cdef double RESOLUTION = 1e-15  # of a double, relative
cdef double LOGISTIC_SCALE = 0.6  # of the logistic law that is closest to a standard Gaussian
cdef double TAIL_TOLERANCE = 4e-3  # of a tail's mass; the Newton step that follows squares it
cdef double SMALLEST_VARIANCE = 1e-300  # spares a division by zero


cdef class Summary:
    """A table with one row for each time step.

    Of `n_outputs` quantities, the first `n_signals` are the signals. With `level=None` the table
    holds the signals' means. Otherwise it holds each output's mean and standard deviation, and
    then, for each signal, the lower end of its central interval of probability `level`, its
    median and the upper end.
    """

    cdef readonly object table
    cdef double* entries
    cdef Py_ssize_t n_rows, width
    cdef int n_outputs, n_signals
    cdef bint full
    cdef double probabilities[N_QUANTILES]

    def __init__(self, Py_ssize_t n_rows, int n_outputs=1, level=None, int n_signals=1, /):
        self.full = level is not None
        require(1 <= n_signals <= n_outputs and (not self.full or 0 < level < 1), "bad summary")
        self.n_outputs, self.n_signals = n_outputs if self.full else n_signals, n_signals
        self.lay_out(n_rows, 2 * n_outputs + N_QUANTILES * n_signals if self.full else n_signals)
        if self.full:
            tail = (1 - <double>level) / 2
            self.probabilities = [tail, 0.5, 1 - tail]

    cdef int lay_out(self, Py_ssize_t n_rows, Py_ssize_t width) except -1:
        self.table, self.n_rows, self.width = np.empty((n_rows, width)), n_rows, width
        self.entries = <double*>data_of(self.table, n_rows * width * sizeof(double))
        return 0

    cdef int check(self, Py_ssize_t n_rows, int n_outputs) except -1:
        require(self.n_rows >= n_rows, "the summary has too few rows")
        return require(self.n_outputs <= n_outputs, "the summary has too many outputs")

    cdef void add_moments(
        self, Py_ssize_t row, const double* values, const float* weights, double total, int n
    ) noexcept nogil:
        """Fill in means and standard deviations, from n values of each output in turn."""
        cdef double* out = self.entries + row * self.width
        cdef Py_ssize_t output, typical = 0
        while typical < n - 1 and weights[typical] < TYPICAL_WEIGHT * total / n:
            typical += 1
        for output in range(self.n_outputs):
            # Centred, as the rounding error of `total` must not multiply a distant level.
            out[0] = values[typical] + weighted_sum(weights, values, values[typical], n) / total
            if self.full:
                out[1] = sqrt(weighted_squares(weights, values, out[0], n) / total)
            out, values = out + 1 + self.full, values + n

    cdef void add_points(
        self, Py_ssize_t row, const double* values, const float* weights, double total, int n
    ) noexcept nogil:
        """Summarise weighted points."""
        cdef double* out = self.entries + row * self.width
        cdef Py_ssize_t i
        self.add_moments(row, values, weights, total, n)
        for i in range(self.n_signals if self.full else 0):
            point_quantiles(
                values + i * n, weights, n, out[2 * i], out[2 * i + 1], self.probabilities,
                out + 2 * self.n_outputs + N_QUANTILES * i,
            )

    cdef void add_gaussians(
        self, Py_ssize_t row, const double* means, const double* variances,
        const float* weights, double total, int n,
    ) noexcept nogil:
        """Summarise a mixture of Gaussians, with one signal."""
        cdef double* out = self.entries + row * self.width
        cdef double within
        cdef int i
        self.add_moments(row, means, weights, total, n)
        if not self.full:
            return
        for i in range(self.n_outputs):
            within = weighted_sum(weights, variances + <Py_ssize_t>i * n, 0, n) / total
            out[2 * i + 1] = sqrt(out[2 * i + 1] ** 2 + within)
        for i in range(N_QUANTILES):
            out[2 * self.n_outputs + i] = mixture_quantile(
                means, variances, weights, total, n, out[0], out[1], self.probabilities[i]
            )


cdef class Paths(Summary):
    """A table that keeps the signals of `n_paths` equally weighted points, one after another."""

    cdef int n_paths

    def __init__(self, Py_ssize_t n_rows, int n_signals, int n_paths, /):
        require(n_signals >= 1 and n_paths >= 1, "bad summary")
        self.n_outputs, self.n_signals, self.n_paths = n_signals, n_signals, n_paths
        self.lay_out(n_rows, <Py_ssize_t>n_signals * n_paths)
        self.table.fill(np.nan)

    cdef void add_points(
        self, Py_ssize_t row, const double* values, const float* weights, double total, int n
    ) noexcept nogil:
        if n == self.n_paths:
            memcpy(self.entries + row * self.width, values, self.width * sizeof(double))


cdef void point_quantiles(
    const double* values, const float* weights, int n, double mean, double std,
    const double* probabilities, double* out,
) noexcept nogil:
    """Read quantiles from a histogram, zooming in while far outliers make its bins too wide."""
    cdef double reach = std / sqrt(probabilities[0])  # Chebyshev's bound
    cdef double low = mean - reach, width = 2 * reach / N_BINS, below, total
    cdef double mass[N_BINS + 2]
    cdef int found[N_QUANTILES]
    cdef int i, slot
    out[0] = out[1] = out[2] = mean
    for _ in range(MOST_ZOOMS):
        if not (RESOLUTION * fabs(low) < width < INFINITY):
            return
        fill_histogram(values, weights, n, low, width, mass)
        total, below, slot = 0, 0, 0
        for i in range(N_BINS + 2):
            total += mass[i]
        for i in range(N_QUANTILES):
            while slot <= N_BINS and below + mass[slot] < probabilities[i] * total:
                below += mass[slot]
                slot += 1
            found[i] = slot
            out[i] = low + width * (slot - 1 + (probabilities[i] * total - below) / mass[slot])
        if found[2] - found[0] >= FEWEST_BINS:
            return
        low += width * (found[0] - 1)
        width *= (found[2] - found[0] + 1.0) / N_BINS


cdef void fill_histogram(
    const double* values, const float* weights, int n, double low, double width, double* mass
) noexcept nogil:
    """Sum the weights in N_BINS bins, with one more at each end for whatever lies beyond."""
    cdef int32_t slots[BLOCK]
    cdef double density = 1 / width, position
    cdef Py_ssize_t block, first, i, size
    memset(mass, 0, (N_BINS + 2) * sizeof(double))
    for block in range(count_blocks(n)):
        first, size = block * BLOCK, block_size(block, n)
        for i in range(size):
            position = (values[first + i] - low) * density + 1
            position = position if position > 0 else 0
            slots[i] = <int32_t>(position if position < N_BINS + 1 else N_BINS + 1)
        for i in range(size):
            mass[slots[i]] += weights[first + i]


cdef double mixture_quantile(
    const double* means, const double* variances, const float* weights, double total, int n,
    double mean, double std, double probability,
) noexcept nogil:
    """Solve for a quantile by Newton's method, bisecting whenever that leaves the bracket."""
    cdef double low = mean - std / sqrt(probability), high = mean + std / sqrt(1 - probability)
    cdef double x = mean + LOGISTIC_SCALE * std * log(probability / (1 - probability))
    cdef double excess, slope, precision, z
    cdef int i
    for _ in range(MOST_NEWTON_STEPS):
        excess, slope = -probability, 0
        for i in range(n):
            precision = M_SQRT1_2 / sqrt(variances[i] + SMALLEST_VARIANCE)
            z = (means[i] - x) * precision
            excess += weights[i] / total * 0.5 * erfc(z)
            slope += weights[i] / total * precision * lane_exp(<float>(-z * z)) / sqrt(M_PI)
        low, high = (x, high) if excess < 0 else (low, x)
        if not low <= x - excess / slope <= high:
            x = (low + high) / 2
            continue
        x -= excess / slope
        if fabs(excess) < TAIL_TOLERANCE * probability * (1 - probability):
            break
    return x
