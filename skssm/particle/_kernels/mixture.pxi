# The mixture Kalman filter. Every noise law is a Gaussian of random variance, so particles sample
# only those variances, and each carries a Kalman filter for the state.
#
# `packs` (2, n_packs, width, PACK) holds the moments of PACK particles side by side. Row t's draws
# lie in slot t % depth of `variance_ring` (depth, N_SOURCES, n) and `parent_ring` (depth, n).
#
# Included by kernels.pxi. Expects its imports, memory, noise, cloud, summary and structural.

# Over the largest of the noises' squared scales. Not far above, a Kalman update loses all digits.
cdef double LARGEST_VARIANCE = 1e12
cdef double SURPRISE = 4  # a squared error, over its variance, that suggests a break: 1 row in 20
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


cdef inline void copy_strided(
    const double* source, Py_ssize_t source_stride, double* target, Py_ssize_t stride, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i * stride] = source[i * source_stride]


@cython.final
cdef class MixtureFilter(Owner):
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
    cdef double* packs  # resampling copies from one turn to the other
    cdef int32_t* parent_ring
    cdef float* variance_ring
    cdef double* scratch
    cdef Summary predicted  # of the observations, from row `first_predicted`
    cdef Py_ssize_t first_predicted
    cdef double* outputs  # (2, N_SOURCES, n): means, then variances
    cdef double work

    def __init__(
        self, int order, int period, laws, double initial_scale, Cloud cloud not None,
        Py_ssize_t depth=1, frequencies=(), /,
    ):
        require(1 <= order <= 2 and period >= 1 and depth >= 1, "bad order, period or depth")
        require(len(laws) == N_SOURCES, "three noise laws are needed")
        cdef Py_ssize_t pack, source, n_waves = len(frequencies)
        cdef Py_ssize_t size = order + (2 * n_waves or period - 1)
        cdef double ceiling = 0
        cdef double* turns = self.doubles(n_waves)
        copy_in(frequencies, "float64", turns, n_waves * sizeof(double))
        self.layout = Layout(order, size, size > order, n_waves > 0, turns, self.zeros(size + 1))
        self.layout.design[0] = self.layout.design[order] = 1
        for source in range(N_SOURCES):
            self.noises[source] = read_noise(laws[source])
            ceiling = min(max(ceiling, LARGEST_VARIANCE * self.noises[source].scale**2), FLT_MAX)
        for source in range(N_SOURCES):
            self.noises[source].largest_variance = ceiling
        self.cloud, self.n, self.depth, self.width = cloud, cloud.n, depth, size * (size + 1)
        cloud.allow_outsiders()
        self.packs = self.zeros(2 * self.width * count_packs(self.n) * PACK)
        self.parent_ring = self.indices(depth * (self.n + COPIES))
        self.variance_ring = self.floats(depth * N_SOURCES * self.n)
        self.scratch = self.doubles(step_size(self.layout) * PACK)
        self.outputs = self.doubles(<Py_ssize_t>self.n * 2 * N_SOURCES)
        for pack in range(count_packs(self.n)):
            start_moments(self.layout, min(initial_scale**2, ceiling), self.pack(pack))

    cdef inline double* particle(self, int turn, Py_ssize_t i) noexcept nogil:
        """Return a particle's moments, which lie PACK apart."""
        return self.packs + (turn * count_packs(self.n) + i // PACK) * self.width * PACK + i % PACK

    cdef inline Pack* pack(self, Py_ssize_t i) noexcept nogil:
        return <Pack*>self.particle(self.turn, i * PACK)

    cdef inline int32_t* parents(self, Py_ssize_t row) noexcept nogil:
        return self.parent_ring + row % self.depth * (self.n + COPIES)

    cdef inline float* drawn(self, Py_ssize_t row, Py_ssize_t source) noexcept nogil:
        return self.variance_ring + (row % self.depth * N_SOURCES + source) * self.n

    cpdef moments(self):
        """Return a copy of each particle's mean and covariance."""
        array = np.empty((self.n, self.width))
        cdef double* out = <double*>data_of(array, self.n * self.width * sizeof(double))
        cdef Py_ssize_t i
        for i in range(self.n):
            copy_strided(self.particle(self.turn, i), PACK, out + i * self.width, 1, self.width)
        return array

    def history(self, int particle, /):
        """Return the variances along a particle's ancestry, of shape (n_rows, N_SOURCES)."""
        require(0 <= particle < self.n and self.row <= self.depth, "that history is not remembered")
        array = np.zeros((self.row, N_SOURCES))
        cdef double* out = <double*>data_of(array, self.row * N_SOURCES * sizeof(double))
        self.trace(particle, self.row, out, 1)
        return array

    cdef int32_t trace(
        self, int32_t particle, Py_ssize_t n_rows, double* out, Py_ssize_t stride
    ) noexcept nogil:
        """Give a particle's history over the latest rows, and return its ancestor before them."""
        cdef Py_ssize_t i, source, first = self.row - n_rows
        for i in range(n_rows - 1, -1, -1):
            for source in range(2 + self.layout.seasonal):
                out[(i * N_SOURCES + source) * stride] = self.drawn(first + i, source)[particle]
            particle = self.parents(first + i)[particle]
        return particle

    def save(self):
        """Return what `load` needs to go on filtering from here, as plain data."""
        saved = self.cloud.save()
        saved["moments"], saved["row"] = self.moments(), self.row
        return saved

    def load(self, dict saved not None, /):
        """Go on from where `save` was called."""
        cdef Py_ssize_t i, row = saved["row"]
        require(row >= 0 and self.depth == 1, "only a plain filter can be resumed")
        self.cloud.load(saved)
        self.row, array = row, np.ascontiguousarray(saved["moments"], "float64")
        cdef double* stored = <double*>data_of(array, self.n * self.width * sizeof(double))
        for i in range(self.n):
            copy_strided(stored + i * self.width, 1, self.particle(self.turn, i), PACK, self.width)

    def predict_into(self, Summary predicted not None, /):
        """From now on, summarise each observation given the rows before it, as the one output."""
        predicted.check(0, 1)
        self.predicted, self.first_predicted = predicted, self.row

    def run(self, const double[::1] y, double[::1] sizes, Summary filtered=None, /):
        """Filter more rows, writing their effective sample sizes and summaries."""
        cdef bint reported = filtered is not None
        cdef Py_ssize_t i
        cdef int block
        require(sizes.shape[0] == y.shape[0], "one sample size per row is needed")
        if reported:
            filtered.check(y.shape[0], N_SOURCES)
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
                        i, self.outputs, self.outputs + <Py_ssize_t>self.n * N_SOURCES,
                        self.cloud.weights, self.cloud.total, self.n,
                    )

    cdef int predict(self, Random random) except -1 nogil:
        """Summarise a BLOCK of draws from the cloud, with a copy of the filter's generator."""
        cdef int32_t index[BLOCK + COPIES]
        cdef double means[BLOCK]
        cdef double variances[BLOCK]
        cdef double drawn[BLOCK]
        cdef float ones[BLOCK]
        cdef Step step = step_at(self.layout, self.scratch)
        cdef Pack mean = pack_of(0), spread = pack_of(0)
        cdef Py_ssize_t i, source, pack = -1, at = self.row - self.first_predicted
        cdef double share
        if not 0 <= at < self.predicted.n_rows:
            return 0
        self.cloud.sample(draw_word(&random), index, BLOCK)
        for i in range(BLOCK):
            if index[i] // PACK != pack:
                pack = index[i] // PACK
                spread = predict_heads(self.layout, self.pack(pack), step)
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
        cdef int32_t* parents = self.parents(self.row)
        cdef const double* parent
        cdef Py_ssize_t i
        if not self.cloud.select_with_outsiders(parents, observed):
            return
        for i in range(self.n):
            parent = self.particle(self.turn, parents[i])
            copy_strided(parent, PACK, self.particle(1 - self.turn, i), PACK, self.width)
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
        cdef Step step = step_at(layout, self.scratch)
        cdef Py_ssize_t i, pack, source, n_sources = 2 + layout.seasonal
        for source in range(n_sources):
            draw_variances(&self.noises[source], &self.cloud.random, variances[source], n)
        memset(log_weights, 0, n * sizeof(double))
        for pack in range(count_packs(n)):
            i = pack * PACK
            moments = self.pack(first // PACK + pack)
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
                store_outputs(layout, step, NULL, self.outputs, first + i, self.n)
        for source in range(n_sources):
            remembered = self.drawn(self.row, source) + first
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
        self, const double[::1] y, origins, Summary smoothed not None, Py_ssize_t stop, int n_paths,
        uint32_t offset, /,
    ):
        """Run a Kalman smoother along each of `n_paths` sampled histories of the variances.

        `y` holds the latest rows, and `origins` the `moments` from just before them. Summaries
        are written for those of the rows that precede row `stop`.
        """
        cdef Py_ssize_t i, pack, lane, n_rows = y.shape[0], first = self.row - n_rows
        require(1 <= n_rows <= min(self.row, self.depth), "the filter does not remember these rows")
        require(first < stop <= self.row and n_paths >= 1, "nothing to smooth")
        smoothed.check(stop, N_SOURCES)
        origins = np.ascontiguousarray(origins, "float64")
        cdef const double* starts = <double*>data_of(origins, self.n * self.width * sizeof(double))
        cdef PathSmoother smoother = PathSmoother(self, n_rows)
        cdef Py_ssize_t half = <Py_ssize_t>n_paths * N_SOURCES
        cdef double* outputs = smoother.doubles((stop - first) * 2 * half)
        cdef int32_t* ends = smoother.indices(n_paths)
        cdef float* ones = smoother.unit_weights(n_paths)
        with nogil:
            self.cloud.sample(offset, ends, n_paths)
            for pack in range(count_packs(n_paths)):
                for lane in range(PACK):
                    smoother.fill(lane, ends[min(pack * PACK + lane, n_paths - 1)], starts)
                smoother.forward(&y[0])
                smoother.backward(outputs, stop - first, pack * PACK, n_paths)
            for i in range(first, stop):
                smoothed.add_gaussians(i, outputs, outputs + half, ones, n_paths, n_paths)
                outputs += 2 * half
                pace(&self.work, QUANTILE_WORK * n_paths)


@cython.final
cdef class PathSmoother(Owner):
    """The Kalman smoother for a pack of histories of the variances, keeping no matrix per row."""

    cdef MixtureFilter source
    cdef Layout layout
    cdef Py_ssize_t n_rows
    cdef Pack* moments  # (2, width): the filter's, or else the information; then scratch
    cdef Pack* variances  # (n_rows, N_SOURCES)
    cdef double* steps  # (n_rows, step_size, PACK)

    def __init__(self, MixtureFilter source not None, Py_ssize_t n_rows, /):
        self.source, self.layout, self.n_rows = source, source.layout, n_rows
        self.moments = <Pack*>self.doubles(2 * source.width * PACK)
        self.variances = <Pack*>self.doubles(n_rows * N_SOURCES * PACK)
        self.steps = self.doubles(n_rows * step_size(self.layout) * PACK)

    cdef void fill(self, int lane, int32_t particle, const double* origins) noexcept nogil:
        """Fill a lane with the variances along a particle's ancestry, and with where it began."""
        cdef Py_ssize_t width = self.source.width
        particle = self.source.trace(particle, self.n_rows, <double*>self.variances + lane, PACK)
        copy_strided(origins + particle * width, 1, <double*>self.moments + lane, PACK, width)

    cdef inline Step visit(self, Py_ssize_t i) noexcept nogil:
        turn_design(self.layout, self.source.row - self.n_rows + i)
        return step_at(self.layout, self.steps + i * step_size(self.layout) * PACK)

    cdef int forward(self, const double* y) except -1 nogil:
        cdef Py_ssize_t i
        cdef Step step
        for i in range(self.n_rows):
            step = self.visit(i)
            predict_heads(self.layout, self.moments, step)
            update_heads(self.layout, step, self.variances + i * N_SOURCES, y[i])
            shift_moments(self.layout, step, self.moments)
            pace(&self.source.work, PACK * self.source.width // ENTRIES_PER_STEP)
        return 0

    cdef int backward(
        self, double* outputs, Py_ssize_t n_reported, Py_ssize_t first_path, Py_ssize_t n_paths
    ) except -1 nogil:
        """Write to `outputs`, of shape (n_reported, 2, N_SOURCES, n_paths)."""
        cdef Pack* information = self.moments
        cdef Py_ssize_t i, stride = 2 * N_SOURCES * n_paths
        cdef Step step
        memset(information, 0, self.source.width * sizeof(Pack))
        for i in range(self.n_rows - 1, -1, -1):
            step = self.visit(i)
            if i < n_reported:
                store_outputs(
                    self.layout, step, information, outputs + i * stride, first_path, n_paths
                )
            inform_back(self.layout, step, information, self.moments + self.source.width)
            pace(&self.source.work, self.source.width)
        return 0
