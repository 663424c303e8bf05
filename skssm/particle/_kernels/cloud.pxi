# Weighting and resampling, for every kind of particle.
#
# `weights` and `log_weights` have shape (n,). Each BLOCK of them is scaled by its own peak while it
# is in the cache, and `blocks`, of shape (n_blocks,), then brings all to one scale.
#
# Included by kernels.pxi. Expects its imports, memory and noise.

cdef enum Scheme:
    SYSTEMATIC
    STRATIFIED
    RESIDUAL
    MULTINOMIAL

SCHEMES = ("systematic", "stratified", "residual", "multinomial")

# The power of the weights by which outsiders are chosen: one 20 nats behind has a chance of 5%.
cdef double FLATTENING = 0.15


cdef struct Block:
    double peak  # log-weight
    double total, squares  # of the weights, over that peak


@cython.final
cdef class Cloud(Owner):
    """The weights of a set of particles, with the likelihood that they have gathered.

    A row takes three calls: `select` parents, `absorb` the log-likelihoods of their children, and
    `settle`. The particles are resampled when the effective sample size is below `threshold`
    times their number, and at every row if `threshold` is 1.
    """

    cdef readonly int n
    cdef readonly double log_likelihood
    cdef Scheme scheme
    cdef double threshold
    cdef bint adaptive
    cdef Random random
    cdef bint equal  # all weights are the same
    cdef float* weights  # the largest is 1
    cdef double total, effective_size
    cdef double* log_weights  # kept only if adaptive
    cdef double log_total
    cdef Block* blocks
    cdef double* points
    cdef double* spare
    cdef float* flattened

    def __init__(self, int n, str scheme, double threshold, seed, /):
        require(n >= 1, "a cloud needs a particle")
        self.n, self.scheme, self.threshold = n, <Scheme><int>SCHEMES.index(scheme), threshold
        self.adaptive = threshold < 1
        seed_random(&self.random, seed, 0)
        self.weights, self.log_weights = self.floats(n), self.zeros(self.count_logs())
        self.blocks = <Block*>self.take(count_blocks(n) * sizeof(Block))
        self.points = self.doubles(1 if self.scheme == SYSTEMATIC else n + 2)
        self.level()

    cdef int count_logs(self) noexcept:
        return self.n if self.adaptive else 1

    cpdef dict save(self):
        """Return what `load` needs to go on from here, as plain data.

        "random" is the four words of xoshiro128++ for each of LANES generators, word by word.
        """
        cdef Py_ssize_t log_bytes = self.count_logs() * sizeof(double)
        return {
            "random": copy_out(&self.random, sizeof(Random), "uint32"),
            "weights": copy_out(self.weights, self.n * sizeof(float), "float32"),
            "log_weights": copy_out(self.log_weights, log_bytes, "float64"),
            "equal": self.equal,
            "total": self.total,
            "log_total": self.log_total,
            "effective_size": self.effective_size,
        }

    cdef int load(self, dict saved) except -1:
        """Go on from where `save` was called, even by a cloud with another threshold."""
        copy_in(saved["random"], "uint32", &self.random, sizeof(Random))
        copy_in(saved["weights"], "float32", self.weights, self.n * sizeof(float))
        self.equal, self.total, self.log_total = saved["equal"], saved["total"], saved["log_total"]
        self.effective_size = saved["effective_size"]
        if not self.adaptive:
            return 0
        log_weights = saved["log_weights"]
        if len(log_weights) < self.n:
            log_weights, self.log_total = np.log(saved["weights"]), log(self.total)
        return copy_in(log_weights, "float64", self.log_weights, self.n * sizeof(double))

    cdef void sample(self, uint32_t offset, int32_t* index, int n_draws) noexcept nogil:
        """Draw particles by their weights, and leave the cloud as it is."""
        resample_systematic(self.weights, self.n, self.total, offset, index, n_draws)

    cdef void level(self) noexcept nogil:
        fill_ones(self.weights, self.n)
        self.equal, self.total, self.effective_size = True, self.n, self.n

    cdef bint select(self, int32_t* parents) noexcept nogil:
        """Resample if that is due, and say so; otherwise each particle is its own parent."""
        if self.equal or (self.adaptive and self.effective_size >= self.threshold * self.n):
            count_up(parents, self.n)
            return False
        self.draw_parents(parents)
        self.equal = True
        return True

    cdef int allow_outsiders(self) except -1:
        """Prepare for `select_with_outsiders`, which needs the log-weights at any threshold."""
        self.adaptive, self.log_weights = True, self.zeros(self.n)
        self.flattened, self.spare = self.floats(self.n), self.doubles(self.n)
        return 0

    cdef bint select_with_outsiders(self, int32_t* parents, bint observed) noexcept nogil:
        """Like `select`, but give half the places by flattened weights, and correct for that.

        A history that is far behind can then live until later rows prove it right.
        """
        cdef float* chances = self.flattened
        cdef double* spare = self.spare
        cdef double* log_weights = self.log_weights
        cdef float* weights = self.weights
        cdef float flat_scale, scale = 0.5 / self.total
        cdef Py_ssize_t i, n = self.n
        count_up(parents, n)
        if self.equal or not observed:
            return False
        for i in range(n):
            spare[i] = FLATTENING * (log_weights[i] - self.log_total)
        exponentiate(spare, 0, chances, n)
        flat_scale = 0.5 / sum_weights(chances, n)
        for i in range(n):
            chances[i] = scale * weights[i] + flat_scale * chances[i]
        if self.threshold < 1 and self.threshold * n * sum_squared_weights(chances, n) <= 1:
            return False
        self.total = 0
        for i in range(n):
            weights[i] = chances[i]
            self.total += chances[i]
        self.draw_parents(parents)
        for i in range(n):
            spare[i] = log_weights[i] - self.log_total - lane_log(chances[i] + <float>FLT_MIN)
        pick_states(spare, parents, n, log_weights)
        self.log_total = log(n / self.total)
        return True

    cdef void draw_parents(self, int32_t* parents) noexcept nogil:
        if self.scheme == SYSTEMATIC:
            self.sample(draw_word(&self.random), parents, self.n)
        else:
            self.resample_at_points(parents)

    cdef void resample_at_points(self, int32_t* parents) noexcept nogil:
        """Lay the weights end to end, and give each particle the sorted points that it covers."""
        cdef double scale = self.n / self.total, share, edge = 0
        cdef double* points = self.points
        cdef int i, copies, n_points = self.n, filled = 0, last = 0
        if self.scheme == RESIDUAL:
            for i in range(self.n):
                n_points -= <int>(self.weights[i] * scale)
        self.draw_points(max(n_points, 0))
        for i in range(self.n):
            share = self.weights[i] * scale
            copies = <int>share if self.scheme == RESIDUAL else 0
            edge += share - copies
            while points[0] < edge:
                points += 1
                copies += 1
            for _ in range(min(copies, self.n - filled)):
                parents[filled] = last = i
                filled += 1
        for i in range(filled, self.n):  # left by rounding
            parents[i] = last

    cdef void draw_points(self, int n) noexcept nogil:
        """Draw n sorted points between 0 and n: one to a stratum, or independent."""
        cdef float uniform[BLOCK]
        cdef double* points = self.points
        cdef double position = 0
        cdef int i
        for i in range(n + 1):
            if i % BLOCK == 0:
                draw_uniform(&self.random, uniform, min(BLOCK, n + 1 - i))
            if self.scheme == STRATIFIED:
                points[i] = i + <double>uniform[i % BLOCK]
            else:  # the gaps between sorted uniforms are exponential
                position -= lane_log(uniform[i % BLOCK])
                points[i] = position
        if self.scheme != STRATIFIED:
            for i in range(n):
                points[i] *= n / position
        points[n] = INFINITY

    cdef void absorb(self, int first, int count, double* log_likelihoods) noexcept nogil:
        """Weigh `count` particles from `first`, a multiple of BLOCK. The input is overwritten."""
        cdef double* log_weights = &self.log_weights[first if self.adaptive else 0]
        cdef double log_total = self.log_total
        cdef Block* block
        cdef float* weights
        cdef int part, i, size
        if not self.equal:
            for i in range(count):
                log_likelihoods[i] += log_weights[i] - log_total
        if self.adaptive:
            memcpy(log_weights, log_likelihoods, count * sizeof(double))
        for part in range(count_blocks(count)):
            i, size = part * BLOCK, block_size(part, count)
            block, weights = &self.blocks[(first + i) // BLOCK], &self.weights[first + i]
            block.peak = largest(log_likelihoods + i, size)
            exponentiate(log_likelihoods + i, block.peak, weights, size)
            block.total = sum_weights(weights, size)
            block.squares = sum_squared_weights(weights, size)

    cdef double settle(self, bint observed) noexcept nogil:
        """Finish a row, and return its effective sample size: 0 if no particle can explain it."""
        cdef double peak = -INFINITY, total = 0, squares = 0
        cdef float factor
        cdef float* weights
        cdef int block, i
        if not observed:
            if self.equal:
                self.level()
            return self.effective_size
        for block in range(count_blocks(self.n)):
            peak = max(peak, self.blocks[block].peak)
        for block in range(count_blocks(self.n)):
            exponentiate(&self.blocks[block].peak, peak, &factor, 1)
            total += factor * self.blocks[block].total
            squares += factor * factor * self.blocks[block].squares
            weights = &self.weights[block * BLOCK]
            for i in range(block_size(block, self.n)):
                weights[i] *= factor
        if not total > 0:
            self.log_likelihood = -INFINITY
            self.level()
            return 0
        self.log_total = peak + log(total)
        self.log_likelihood += self.log_total - (log(self.n) if self.equal else 0)
        self.equal, self.total = False, total
        self.effective_size = min(total * total / squares, <double>self.n)
        return self.effective_size
