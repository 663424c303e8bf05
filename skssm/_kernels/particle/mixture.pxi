# The mixture Kalman filter. Every noise law is a Gaussian of random variance, so particles sample
# only those variances, and each carries a Kalman filter for the state.

cdef double LARGEST_VARIANCE = 1e12  # a Kalman update loses all its digits not far above this
cdef double SURPRISE = 6  # a squared error, over its variance, that suggests a break
cdef double WIDENED_SHARE = 0.25


cdef void draw_variances(const Noise* noise, Random* random, float* out, int n) noexcept nogil:
    """Draw up to BLOCK variances, in units of the squared scale."""
    cdef uint32_t tails[BLOCK]
    cdef Spiral spiral
    cdef Py_ssize_t i
    if noise.family == GAUSSIAN:
        for i in range(n):
            out[i] = 1
        return
    spiral = draw_spiral(random)
    follow_spiral(&spiral, tails, n)
    for i in range(n):
        out[i] = unit_interval(tails[i])
    if noise.family == MIXTURE:
        for i in range(n):
            out[i] = noise.wide_ratio**2 if out[i] < noise.wide_weight else 1
    else:
        to_chi_squared(random, noise.degrees, out, n)
        for i in range(n):
            out[i] = <float>noise.degrees / max(out[i], <float>1e-30)


cdef inline double widen(
    const Noise* noise, double squared_error, float uniform, double* variance
) noexcept nogil:
    """Sometimes stretch a Student variance to the size of a surprise. Return the log-weight."""
    cdef double stretch = min(squared_error, LARGEST_VARIANCE) / noise.scale**2, log_ratio
    if noise.family != STUDENT or stretch <= 1:
        return 0
    if uniform < WIDENED_SHARE:
        variance[0] *= stretch
    log_ratio = noise.degrees / 2 * (log(stretch) - (stretch - 1) / variance[0])
    return -lane_log_add(log(1 - WIDENED_SHARE), log(WIDENED_SHARE) + log_ratio)


@cython.final
cdef class MixtureFilter:
    """A trend of `order` 1 or 2 with a seasonal part, or none if `period` is 1.

    `laws` are the noises of the observation, the trend and the seasonal part. The level, the
    slope and the seasonal values start as independent Gaussians around 0. The variances and
    parents of the last `depth` rows are remembered.
    """

    cdef readonly Cloud cloud
    cdef readonly Py_ssize_t row  # the number of rows seen
    cdef Layout layout
    cdef Noise noises[N_SOURCES]
    cdef int n
    cdef Py_ssize_t depth, width
    cdef double[:, :, ::1] moment_ring
    cdef int32_t[:, ::1] parent_ring
    cdef float[:, :, ::1] variance_ring
    cdef double[::1] scratch
    cdef double[:, :, ::1] outputs
    cdef double work

    def __init__(
        self, int order, int period, laws, double initial_scale, Cloud cloud not None,
        Py_ssize_t depth=1,
    ):
        require(1 <= order <= 2 and period >= 1 and depth >= 1, "bad order, period or depth")
        require(len(laws) == N_SOURCES, "three noise laws are needed")
        size = order + period - 1
        self.layout = Layout(order, size, period > 1)
        for source in range(N_SOURCES):
            self.noises[source] = read_noise(laws[source])
        self.cloud, self.n, self.depth, self.width = cloud, cloud.n, depth, size * (size + 1)
        self.moment_ring = np.zeros((2, self.n, self.width))
        self.parent_ring = np.empty((depth, self.n + COPIES), np.int32)
        self.variance_ring = np.empty((depth, self.n, N_SOURCES), np.float32)
        self.scratch, self.outputs = np.empty(self.width), np.empty((2, N_SOURCES, self.n))
        covariance = np.eye(size)
        covariance[:order, :order] = np.array([[1, 1], [1, 2]])[:order, :order]
        variance = min(initial_scale**2, LARGEST_VARIANCE)
        np.asarray(self.moment_ring)[0, :, size:] = variance * covariance.ravel()

    def moments(self):
        """Return a copy of each particle's mean and covariance."""
        return np.array(self.moment_ring[self.row % 2])

    def save(self):
        """Return what `load` needs to go on filtering from here, as plain data."""
        return {"row": self.row, "moments": self.moments(), **self.cloud.save()}

    def load(self, saved):
        """Go on from where `save` was called."""
        require(saved["row"] >= 0 and self.depth == 1, "only a plain filter can be resumed")
        self.cloud.load(saved)
        self.row = saved["row"]
        np.asarray(self.moment_ring)[self.row % 2] = saved["moments"]

    def run(self, const double[::1] y, double[::1] sizes, Summary filtered=None, Py_ssize_t at=0):
        """Filter more rows, writing effective sample sizes, and summaries from row `at`."""
        cdef Py_ssize_t i
        cdef int block
        require(sizes.shape[0] == y.shape[0] and at >= 0, "one sample size per row is needed")
        if filtered is not None:
            filtered.check(at + y.shape[0], N_SOURCES)
        with nogil:
            for i in range(y.shape[0]):
                self.cloud.select(&self.parent_ring[self.row % self.depth, 0])
                for block in range(count_blocks(self.n)):
                    self.advance(block * BLOCK, block_size(block, self.n), y[i])
                sizes[i] = self.cloud.settle(not isnan(y[i]))
                self.row += 1
                if filtered is not None:
                    self.report(filtered, at + i)

    cdef int advance(self, int first, int n, double y) except -1 nogil:
        cdef float draws[N_SOURCES][BLOCK]
        cdef float uniform[N_SOURCES][BLOCK]
        cdef double log_weights[BLOCK]
        cdef Py_ssize_t slot = self.row % self.depth, turn = self.row % 2
        cdef Layout layout = self.layout
        cdef int i, source, n_sources = 2 + layout.seasonal
        cdef double spread, squared_error, variance
        cdef const double* old
        cdef double* new
        cdef float* variances
        cdef Innovation innovation
        for source in range(n_sources):
            draw_variances(&self.noises[source], &self.cloud.random, draws[source], n)
            draw_uniform(&self.cloud.random, uniform[source], n)
        for i in range(n):
            old = &self.moment_ring[turn, self.parent_ring[slot, first + i], 0]
            new = &self.moment_ring[1 - turn, first + i, 0]
            variances = &self.variance_ring[slot, first + i, 0]
            spread = predict_heads(layout, old, new, &self.scratch[0])
            spread += self.noises[OBSERVATION].scale ** 2
            squared_error = (y - signal_of(layout, new)) ** 2
            log_weights[i] = -0.5 * log(2 * M_PI)
            for source in range(n_sources):
                variance = draws[source][i]
                if squared_error > SURPRISE * spread:
                    log_weights[i] += widen(
                        &self.noises[source], squared_error, uniform[source][i], &variance
                    )
                variances[source] = min(variance * self.noises[source].scale ** 2, LARGEST_VARIANCE)
            innovation = update_moments(layout, old, new, variances, y, &self.scratch[0])
            log_weights[i] += 0.5 * (
                lane_log(innovation.precision) - innovation.precision * innovation.error**2
            )
        if not isnan(y):
            self.cloud.absorb(first, n, log_weights)
        return pace(&self.work, n * (4 + self.width / 4.0))

    cdef int report(self, Summary filtered, Py_ssize_t at) except -1 nogil:
        cdef const double* mean
        cdef Py_ssize_t i, size = self.layout.size
        for i in range(self.n):
            mean = &self.moment_ring[self.row % 2, i, 0]
            describe_moments(
                self.layout, mean, mean + size, mean + size * (1 + self.layout.order), NULL,
                &self.outputs[0, 0, i], &self.outputs[1, 0, i], self.n,
            )
        filtered.add_gaussians(
            at, &self.outputs[0, 0, 0], &self.outputs[1, 0, 0],
            &self.cloud.weights[0], self.cloud.total, self.n,
        )
        return pace(&self.work, self.n * (50 if filtered.full else 1))

    def smooth(
        self, const double[::1] y, const double[:, ::1] origins, Summary smoothed not None,
        Py_ssize_t stop, int n_paths, uint32_t offset,
    ):
        """Run a Kalman smoother along each of `n_paths` sampled histories of the variances.

        `y` holds the latest rows, and `origins` the `moments` from just before them. Summaries
        are written for those of the rows that precede row `stop`.
        """
        cdef Py_ssize_t i, n_rows = y.shape[0], first = self.row - n_rows
        require(1 <= n_rows <= min(self.row, self.depth), "the filter does not remember these rows")
        require(first < stop <= self.row and n_paths >= 1, "nothing to smooth")
        require((origins.shape[0], origins.shape[1]) == (self.n, self.width), "bad origins")
        smoothed.check(stop, N_SOURCES)
        cdef int32_t[::1] ends = np.empty(n_paths + COPIES, np.int32)
        cdef float[::1] ones = np.ones(n_paths, np.float32)
        cdef float[:, ::1] variances = np.empty((n_rows, N_SOURCES), np.float32)
        cdef double[:, :, :, ::1] outputs = np.empty((stop - first, 2, N_SOURCES, n_paths))
        cdef PathSmoother smoother = PathSmoother(self, n_rows)
        with nogil:
            resample_systematic(
                &self.cloud.weights[0], self.n, self.cloud.total, offset, &ends[0], n_paths
            )
            for i in range(n_paths):
                smoother.forward(y, &origins[self.trace(ends[i], variances), 0], variances)
                smoother.backward(outputs, i, smoothed.full)
            for i in range(stop - first):
                smoothed.add_gaussians(
                    first + i, &outputs[i, 0, 0, 0], &outputs[i, 1, 0, 0], &ones[0], n_paths, n_paths
                )
                pace(&self.work, 50 * n_paths)

    cdef int32_t trace(self, int32_t particle, float[:, ::1] variances) noexcept nogil:
        """Collect the variances along a particle's ancestry, and return its earliest ancestor."""
        cdef Py_ssize_t i, slot
        for i in range(variances.shape[0] - 1, -1, -1):
            slot = (self.row - variances.shape[0] + i) % self.depth
            memcpy(&variances[i, 0], &self.variance_ring[slot, particle, 0], N_SOURCES * sizeof(float))
            particle = self.parent_ring[slot, particle]
        return particle


@cython.final
cdef class PathSmoother:
    """The Kalman smoother for one history of variances, keeping four vectors a row."""

    cdef Layout layout
    cdef Py_ssize_t width
    cdef double[:, ::1] moments
    cdef double[:, :, ::1] kept  # the mean, the two heads' covariance rows, the gain
    cdef double[:, ::1] innovations
    cdef double work

    def __init__(self, MixtureFilter source not None, Py_ssize_t n_rows):
        self.layout, self.width = source.layout, source.width
        self.moments = np.empty((2, self.width))
        self.kept = np.empty((n_rows, 4, self.layout.size))
        self.innovations = np.empty((n_rows, 2))

    cdef int forward(
        self, const double[::1] y, const double* old, const float[:, ::1] variances
    ) except -1 nogil:
        cdef Py_ssize_t i, size = self.layout.size
        cdef double* new
        cdef double* kept
        for i in range(y.shape[0]):
            new, kept = &self.moments[i % 2, 0], &self.kept[i, 0, 0]
            predict_heads(self.layout, old, new, kept)
            (<Innovation*>&self.innovations[i, 0])[0] = update_moments(
                self.layout, old, new, &variances[i, 0], y[i], kept + 3 * size
            )
            memcpy(kept, new, 2 * size * sizeof(double))
            if self.layout.seasonal:
                memcpy(kept + 2 * size, new + size * (1 + self.layout.order), size * sizeof(double))
            old = new
            pace(&self.work, self.width / 4.0)
        return 0

    cdef int backward(self, double[:, :, :, ::1] outputs, int path, bint full) except -1 nogil:
        cdef double* information = &self.moments[0, 0]
        cdef Py_ssize_t i
        memset(information, 0, self.width * sizeof(double))
        for i in range(self.kept.shape[0] - 1, -1, -1):
            if i < outputs.shape[0]:
                describe_moments(
                    self.layout, &self.kept[i, 0, 0], &self.kept[i, 1, 0], &self.kept[i, 2, 0],
                    information, &outputs[i, 0, 0, path],
                    &outputs[i, 1, 0, path] if full else NULL, outputs.shape[3],
                )
            inform_back(
                self.layout, (<Innovation*>&self.innovations[i, 0])[0], &self.kept[i, 3, 0],
                information, &self.moments[1, 0],
            )
            pace(&self.work, self.width)
        return 0
