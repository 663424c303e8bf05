# The mixture Kalman filter. Every noise law is a Gaussian of random variance, so particles sample
# only those variances, and each carries a Kalman filter for the state.
#
# Included by kernels.pxi. Expects its imports, and noise, cloud, summary and structural.

cdef double LARGEST_VARIANCE = 1e12  # a Kalman update loses all its digits not far above this
cdef double SURPRISE = 4  # a squared error, over its variance, that suggests a break
cdef double WIDENED_SHARE = 0.25


cdef void draw_variances(const Noise* noise, Random* random, double* out, int n) noexcept nogil:
    """Draw up to BLOCK variances, and fill the last pack."""
    cdef uint32_t tails[BLOCK]
    cdef float values[BLOCK]
    cdef double base = min(noise.scale**2, LARGEST_VARIANCE), degrees = noise.degrees
    cdef double largest_variance = LARGEST_VARIANCE
    cdef Spiral spiral
    cdef Py_ssize_t i
    for i in range(count_packs(n) * PACK):
        out[i] = base
    if noise.family == GAUSSIAN:
        return
    spiral = draw_spiral(random)
    follow_spiral(&spiral, tails, n)
    for i in range(n):
        values[i] = unit_interval(tails[i])
    if noise.family == MIXTURE:
        for i in range(n):
            if values[i] < noise.wide_weight:
                out[i] = min(base * noise.wide_ratio**2, largest_variance)
    else:
        to_chi_squared(random, degrees, values, n)
        for i in range(n):
            out[i] = min(base * degrees / values[i], largest_variance)


cdef double widen(
    const Noise* noise, Random* random, double squared_error, double* variance
) noexcept nogil:
    """Sometimes stretch a Student variance to the size of a surprise. Return the log-weight."""
    cdef double base = noise.scale**2, stretch = min(squared_error, LARGEST_VARIANCE) / base
    cdef double log_ratio
    if noise.family != STUDENT or stretch <= 1:
        return 0
    if unit_interval(draw_word(random)) < WIDENED_SHARE:
        variance[0] *= stretch
    log_ratio = noise.degrees / 2 * (log(stretch) - (stretch - 1) * base / variance[0])
    variance[0] = min(variance[0], LARGEST_VARIANCE)
    return -lane_log_add(log(1 - WIDENED_SHARE), log(WIDENED_SHARE) + log_ratio)


cdef inline int count_packs(int n) noexcept nogil:
    return (n + PACK - 1) // PACK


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
    cdef int n, turn
    cdef Py_ssize_t depth, width
    cdef double[:, :, :, ::1] packs  # moments by (turn, pack, entry, lane); resampling takes turns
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
        size = <Py_ssize_t>order + period - 1
        self.layout = Layout(order, size, period > 1)
        for source in range(N_SOURCES):
            self.noises[source] = read_noise(laws[source])
        self.cloud, self.n, self.depth, self.width = cloud, cloud.n, depth, size * (size + 1)
        cloud.allow_outsiders()
        self.packs = np.zeros((2, count_packs(self.n), self.width, PACK))
        self.parent_ring = np.empty((depth, self.n + COPIES), np.int32)
        self.variance_ring = np.empty((depth, N_SOURCES, self.n), np.float32)
        self.scratch = np.empty(step_size(self.layout) * PACK)
        self.outputs = np.empty((2, N_SOURCES, self.n))
        covariance = np.eye(size)
        covariance[:order, :order] = np.array([[1, 1], [1, 2]])[:order, :order]
        variance = min(initial_scale**2, LARGEST_VARIANCE)
        np.asarray(self.packs)[0, :, size:] = variance * covariance.reshape(-1, 1)

    def moments(self):
        """Return a copy of each particle's mean and covariance."""
        by_particle = np.asarray(self.packs)[self.turn].transpose(0, 2, 1).copy()
        return by_particle.reshape(-1, self.width)[:self.n]

    def save(self):
        """Return what `load` needs to go on filtering from here, as plain data."""
        return {"row": self.row, "moments": self.moments(), **self.cloud.save()}

    def load(self, saved):
        """Go on from where `save` was called."""
        require(saved["row"] >= 0 and self.depth == 1, "only a plain filter can be resumed")
        self.cloud.load(saved)
        self.row = saved["row"]
        pack, lane = np.divmod(np.arange(self.n), PACK)
        np.asarray(self.packs)[self.turn, pack, :, lane] = saved["moments"]

    def run(self, const double[::1] y, double[::1] sizes, Summary filtered=None, Py_ssize_t at=0):
        """Filter more rows, writing effective sample sizes, and summaries from row `at`."""
        cdef bint reported = filtered is not None
        cdef Py_ssize_t i
        cdef int block
        require(sizes.shape[0] == y.shape[0] and at >= 0, "one sample size per row is needed")
        if reported:
            filtered.check(at + y.shape[0], N_SOURCES)
        with nogil:
            for i in range(y.shape[0]):
                self.select(not isnan(y[i]))
                for block in range(count_blocks(self.n)):
                    self.advance(block * BLOCK, block_size(block, self.n), y[i], reported)
                sizes[i] = self.cloud.settle(not isnan(y[i]))
                self.row += 1
                if reported:
                    filtered.add_gaussians(
                        at + i, &self.outputs[0, 0, 0], &self.outputs[1, 0, 0],
                        &self.cloud.weights[0], self.cloud.total, self.n,
                    )

    cdef void select(self, bint observed) noexcept nogil:
        cdef int32_t* parents = &self.parent_ring[self.row % self.depth, 0]
        cdef const double* parent
        cdef double* child
        cdef Py_ssize_t i, entry
        if not self.cloud.select_with_outsiders(parents, observed):
            return
        for i in range(self.n):
            parent = &self.packs[self.turn, parents[i] // PACK, 0, parents[i] % PACK]
            child = &self.packs[1 - self.turn, i // PACK, 0, i % PACK]
            for entry in range(self.width):
                child[entry * PACK] = parent[entry * PACK]
        self.turn = 1 - self.turn

    cdef int advance(self, int first, int n, double y, bint reported) except -1 nogil:
        cdef double variances[N_SOURCES][BLOCK]
        cdef double log_weights[BLOCK]
        cdef double errors[BLOCK]
        cdef double roots[BLOCK]
        cdef Pack drawn[N_SOURCES]
        cdef Pack* moments
        cdef Pack spreads
        cdef float* remembered
        cdef Layout layout = self.layout
        cdef Step step = step_at(layout, &self.scratch[0])
        cdef Py_ssize_t i, pack, source, n_sources = 2 + layout.seasonal
        for source in range(n_sources):
            draw_variances(&self.noises[source], &self.cloud.random, variances[source], n)
        memset(log_weights, 0, n * sizeof(double))
        for pack in range(count_packs(n)):
            i = pack * PACK
            moments = <Pack*>&self.packs[self.turn, first // PACK + pack, 0, 0]
            spreads = predict_heads(layout, moments, step)
            self.allow_breaks(
                pack_of(y) - signal_of(layout, step.mean), spreads,
                min(PACK, n - i), &variances[0][i], log_weights + i,
            )
            for source in range(n_sources):
                drawn[source] = (<Pack*>variances[source])[pack]
            update_heads(layout, step, drawn, y)
            shift_moments(layout, step, moments)
            (<Pack*>errors)[pack] = step.error[0] * step.root[0]
            (<Pack*>roots)[pack] = step.root[0]
            if reported:
                store_outputs(layout, step, NULL, &self.outputs[0, 0, 0], first + i, self.n)
        for source in range(n_sources):
            remembered = &self.variance_ring[self.row % self.depth, source, first]
            for i in range(n):
                remembered[i] = variances[source][i]
        if not isnan(y):
            for i in range(n):
                log_weights[i] += lane_log(roots[i]) - 0.5 * (errors[i] * errors[i] + log(2 * M_PI))
            self.cloud.absorb(first, n, log_weights)
        return pace(&self.work, n * (2 + self.width / 16.0 + 30 * reported))

    cdef inline void allow_breaks(
        self, Pack errors, Pack spreads, int n, double* variances, double* log_weights
    ) noexcept nogil:
        """Offer wide variances to those of a pack's n particles that the observation surprises."""
        cdef double square, noise = self.noises[OBSERVATION].scale ** 2
        cdef Py_ssize_t lane, source
        for lane in range(n):
            square = (<double*>&errors)[lane] ** 2
            if square > SURPRISE * ((<double*>&spreads)[lane] + noise):
                for source in range(2 + self.layout.seasonal):
                    log_weights[lane] += widen(
                        &self.noises[source], &self.cloud.random, square,
                        variances + source * BLOCK + lane,
                    )

    def smooth(
        self, const double[::1] y, const double[:, ::1] origins, Summary smoothed not None,
        Py_ssize_t stop, int n_paths, uint32_t offset,
    ):
        """Run a Kalman smoother along each of `n_paths` sampled histories of the variances.

        `y` holds the latest rows, and `origins` the `moments` from just before them. Summaries
        are written for those of the rows that precede row `stop`.
        """
        cdef Py_ssize_t i, pack, lane, n_rows = y.shape[0], first = self.row - n_rows
        require(1 <= n_rows <= min(self.row, self.depth), "the filter does not remember these rows")
        require(first < stop <= self.row and n_paths >= 1, "nothing to smooth")
        require((origins.shape[0], origins.shape[1]) == (self.n, self.width), "bad origins")
        smoothed.check(stop, N_SOURCES)
        cdef int32_t[::1] ends = np.empty(n_paths + COPIES, np.int32)
        cdef float[::1] ones = np.ones(n_paths, np.float32)
        cdef double[:, :, :, ::1] outputs = np.empty((stop - first, 2, N_SOURCES, n_paths))
        cdef PathSmoother smoother = PathSmoother(self, n_rows)
        with nogil:
            resample_systematic(
                &self.cloud.weights[0], self.n, self.cloud.total, offset, &ends[0], n_paths
            )
            for pack in range(count_packs(n_paths)):
                for lane in range(PACK):
                    smoother.trace(ends[min(pack * PACK + lane, n_paths - 1)], origins, lane)
                smoother.forward(y)
                smoother.backward(outputs, pack * PACK)
            for i in range(stop - first):
                smoothed.add_gaussians(
                    first + i, &outputs[i, 0, 0, 0], &outputs[i, 1, 0, 0],
                    &ones[0], n_paths, n_paths,
                )
                pace(&self.work, 30 * n_paths)


@cython.final
cdef class PathSmoother:
    """The Kalman smoother for a pack of histories of the variances, keeping no matrix per row."""

    cdef MixtureFilter source
    cdef Layout layout
    cdef double[:, :, ::1] moments, variances
    cdef double[:, ::1] steps

    def __init__(self, MixtureFilter source not None, Py_ssize_t n_rows):
        self.source, self.layout = source, source.layout
        self.moments = np.empty((2, source.width, PACK))
        self.variances = np.empty((n_rows, N_SOURCES, PACK))
        self.steps = np.empty((n_rows, step_size(self.layout) * PACK))

    cdef void trace(self, int32_t particle, const double[:, ::1] origins, int lane) noexcept nogil:
        """Fill a lane with the variances along a particle's ancestry, and with where it began."""
        cdef Py_ssize_t i, slot, noise, n_rows = self.variances.shape[0]
        for i in range(n_rows - 1, -1, -1):
            slot = (self.source.row - n_rows + i) % self.source.depth
            for noise in range(2 + self.layout.seasonal):
                self.variances[i, noise, lane] = self.source.variance_ring[slot, noise, particle]
            particle = self.source.parent_ring[slot, particle]
        for i in range(origins.shape[1]):
            self.moments[0, i, lane] = origins[particle, i]

    cdef int forward(self, const double[::1] y) except -1 nogil:
        cdef Pack* moments = <Pack*>&self.moments[0, 0, 0]
        cdef Py_ssize_t i
        cdef Step step
        for i in range(y.shape[0]):
            step = step_at(self.layout, &self.steps[i, 0])
            predict_heads(self.layout, moments, step)
            update_heads(self.layout, step, <Pack*>&self.variances[i, 0, 0], y[i])
            shift_moments(self.layout, step, moments)
            pace(&self.source.work, self.source.width / 4.0)
        return 0

    cdef int backward(self, double[:, :, :, ::1] outputs, Py_ssize_t first_path) except -1 nogil:
        cdef Pack* information = <Pack*>&self.moments[0, 0, 0]
        cdef Py_ssize_t i, n_paths = outputs.shape[3]
        cdef Step step
        memset(information, 0, self.source.width * sizeof(Pack))
        for i in range(self.steps.shape[0] - 1, -1, -1):
            step = step_at(self.layout, &self.steps[i, 0])
            if i < outputs.shape[0]:
                store_outputs(
                    self.layout, step, information, &outputs[i, 0, 0, 0], first_path, n_paths
                )
            inform_back(self.layout, step, information, <Pack*>&self.moments[1, 0, 0])
            pace(&self.source.work, self.source.width)
        return 0
