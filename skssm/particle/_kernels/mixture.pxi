# The mixture Kalman filter. Every noise law is a Gaussian of random variance, so particles sample
# only those variances, and each carries a Kalman filter for the state.
#
# `packs` (2, n_packs, width, PACK) holds the moments of PACK particles side by side. Row t's draws
# lie in slot t % depth of `variance_ring` (depth, N_SOURCES, n) and `parent_ring` (depth, n).
#
# Included by kernels.pxi. Expects its imports, and noise, cloud, summary and structural.

# Over the largest of the noises' squared scales. A Kalman update has no digits not far above this.
cdef double LARGEST_VARIANCE = 1e12
cdef double SURPRISE = 4  # a squared error, over its variance, that suggests a break
cdef double WIDENED_SHARE = 0.25  # of the surprised particles, for each noise that might explain it

cdef enum:  # for `pace`
    ENTRIES_PER_STEP = 16  # of a particle's moments, updated in the time of one particle step
    QUANTILE_WORK = 30  # particle steps, for one Gaussian of a mixture


cdef void draw_variances(const Noise* noise, Random* random, double* out, int n) noexcept nogil:
    """Draw up to BLOCK variances, and fill the last pack."""
    cdef uint32_t tails[BLOCK]
    cdef float values[BLOCK]
    cdef double base = min(noise.scale**2, noise.largest_variance), degrees = noise.degrees
    cdef double largest_variance = noise.largest_variance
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
    cdef double base = noise.scale**2, stretch = min(squared_error, noise.largest_variance) / base
    cdef double log_ratio
    if noise.family != STUDENT or stretch <= 1:
        return 0
    if unit_interval(draw_word(random)) < WIDENED_SHARE:
        variance[0] *= stretch
    log_ratio = noise.degrees / 2 * (log(stretch) - (stretch - 1) * base / variance[0])
    variance[0] = min(variance[0], noise.largest_variance)
    return -lane_log_add(log(1 - WIDENED_SHARE), log(WIDENED_SHARE) + log_ratio)


cdef inline int count_packs(int n) noexcept nogil:
    return (n + PACK - 1) // PACK


@cython.final
cdef class MixtureFilter:
    """A trend of `order` 1 or 2 with a seasonal part, or none if `period` is 1.

    With `frequencies`, in radians per row, the seasonal part is those harmonics instead.
    `laws` are the noises of the observation, the trend and the seasonal part. The level, the
    slope and the seasonal states start as independent Gaussians around 0. The variances and
    parents of the last `depth` rows are remembered.
    """

    cdef readonly Cloud cloud
    cdef readonly Py_ssize_t row  # the number of rows seen
    cdef Layout layout
    cdef Noise noises[N_SOURCES]
    cdef int n, turn
    cdef Py_ssize_t depth, width
    cdef double[:, :, :, ::1] packs  # moments by (turn, pack, entry, lane); resampling takes turns
    cdef readonly int32_t[:, ::1] parent_ring
    cdef readonly float[:, :, ::1] variance_ring
    cdef double[::1] scratch, frequencies, design
    cdef Summary predicted  # of the observations, from row `first_predicted`
    cdef Py_ssize_t first_predicted
    cdef double[:, :, ::1] outputs
    cdef double work

    def __init__(
        self, int order, int period, laws, double initial_scale, Cloud cloud not None,
        Py_ssize_t depth=1, frequencies=(),
    ):
        require(1 <= order <= 2 and period >= 1 and depth >= 1, "bad order, period or depth")
        require(len(laws) == N_SOURCES, "three noise laws are needed")
        cdef Py_ssize_t source, size = order + (2 * len(frequencies) or period - 1)
        cdef double ceiling = 0
        self.frequencies, self.design = np.array([*frequencies, 0.0]), np.zeros(size + 1)
        self.design[0] = self.design[order] = 1
        self.layout = Layout(
            order, size, size > order, len(frequencies) > 0, &self.frequencies[0], &self.design[0]
        )
        for source in range(N_SOURCES):
            self.noises[source] = read_noise(laws[source])
            ceiling = min(max(ceiling, LARGEST_VARIANCE * self.noises[source].scale**2), FLT_MAX)
        for source in range(N_SOURCES):
            self.noises[source].largest_variance = ceiling
        self.cloud, self.n, self.depth, self.width = cloud, cloud.n, depth, size * (size + 1)
        cloud.allow_outsiders()
        self.packs = np.zeros((2, count_packs(self.n), self.width, PACK))
        self.parent_ring = np.empty((depth, self.n + COPIES), np.int32)
        self.variance_ring = np.empty((depth, N_SOURCES, self.n), np.float32)
        self.scratch = np.empty(step_size(self.layout) * PACK)
        self.outputs = np.empty((2, N_SOURCES, self.n))
        covariance = np.eye(size)
        covariance[:order, :order] = np.array([[1, 1], [1, 2]])[:order, :order]
        variance = min(initial_scale**2, ceiling)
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

    def predict_into(self, Summary predicted not None):
        """From now on, summarise each observation given the rows before it, as the one output."""
        predicted.check(0, 1)
        self.predicted, self.first_predicted = predicted, self.row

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
                turn_design(self.layout, self.row)
                if self.predicted is not None:
                    self.predict(self.cloud.random)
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

    cdef int predict(self, Random random) except -1 nogil:
        """Summarise a BLOCK of draws from the cloud, with a copy of the filter's generator."""
        cdef int32_t index[BLOCK + COPIES]
        cdef double means[BLOCK]
        cdef double variances[BLOCK]
        cdef double drawn[BLOCK]
        cdef float ones[BLOCK]
        cdef Step step = step_at(self.layout, &self.scratch[0])
        cdef Pack mean = pack_of(0), spread = pack_of(0)
        cdef Py_ssize_t i, source, pack = -1, at = self.row - self.first_predicted
        cdef double share
        if not 0 <= at < self.predicted.rows.shape[0]:
            return 0
        self.cloud.sample(draw_word(&random), index, BLOCK)
        for i in range(BLOCK):
            if index[i] // PACK != pack:
                pack = index[i] // PACK
                spread = predict_heads(self.layout, <Pack*>&self.packs[self.turn, pack, 0, 0], step)
                mean, spread = signal_of(self.layout, step.mean), pack_positive(spread)
            means[i] = (<double*>&mean)[index[i] % PACK]
            variances[i], ones[i] = (<double*>&spread)[index[i] % PACK], 1
        for source in range(2 + self.layout.seasonal):
            share = 1
            if source == SEASONAL and self.layout.harmonic:  # each frequency adds its own step
                share = (self.layout.size - self.layout.order) // 2
            draw_variances(&self.noises[source], &random, drawn, BLOCK)
            for i in range(BLOCK):
                variances[i] += share * drawn[i]
        self.predicted.add_gaussians(at, means, variances, ones, BLOCK, BLOCK)
        return pace(&self.work, QUANTILE_WORK * BLOCK)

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
        return pace(
            &self.work, n * (2.0 + self.width // ENTRIES_PER_STEP + QUANTILE_WORK * reported)
        )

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
            self.cloud.sample(offset, &ends[0], n_paths)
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
                pace(&self.work, QUANTILE_WORK * n_paths)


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

    cdef inline Step visit(self, Py_ssize_t i) noexcept nogil:
        turn_design(self.layout, self.source.row - self.steps.shape[0] + i)
        return step_at(self.layout, &self.steps[i, 0])

    cdef int forward(self, const double[::1] y) except -1 nogil:
        cdef Pack* moments = <Pack*>&self.moments[0, 0, 0]
        cdef Py_ssize_t i
        cdef Step step
        for i in range(y.shape[0]):
            step = self.visit(i)
            predict_heads(self.layout, moments, step)
            update_heads(self.layout, step, <Pack*>&self.variances[i, 0, 0], y[i])
            shift_moments(self.layout, step, moments)
            pace(&self.source.work, PACK * self.source.width // ENTRIES_PER_STEP)
        return 0

    cdef int backward(self, double[:, :, :, ::1] outputs, Py_ssize_t first_path) except -1 nogil:
        cdef Pack* information = <Pack*>&self.moments[0, 0, 0]
        cdef Py_ssize_t i, n_paths = outputs.shape[3]
        cdef Step step
        memset(information, 0, self.source.width * sizeof(Pack))
        for i in range(self.steps.shape[0] - 1, -1, -1):
            step = self.visit(i)
            if i < outputs.shape[0]:
                store_outputs(
                    self.layout, step, information, &outputs[i, 0, 0, 0], first_path, n_paths
                )
            inform_back(self.layout, step, information, <Pack*>&self.moments[1, 0, 0])
            pace(&self.source.work, self.source.width)
        return 0
