# The four smoothers, over the rows that a ParticleFilter remembers.
#
# An `index`, of shape (n,), names one particle of a row for each path. Going back a row composes it
# with that row's parents, or with better ones drawn by the transition density.
#
# Included by kernels.pxi. Expects its imports, and filter and all that it expects.

cdef enum:
    N_CANDIDATES = 8  # terms sampled from each sum of the two-filter formula: a vector of floats

cdef double SMALLEST_SHARE = 1e-20  # of the weight; less would soon be a slow, subnormal float


def smooth_fixed_lag(
    ParticleFilter source not None, const double[::1] y, double[::1] sizes,
    Summary smoothed not None, /,
):
    """Filter a whole record, and summarise each row once `depth - 1` more have been seen.

    The cost does not grow with the lag. Once in every `lag` rows, at a checkpoint, the stored
    parents are composed into maps from the checkpoint to each earlier row; one more map leads
    from the latest row to the checkpoint.
    """
    cdef Py_ssize_t row, earlier, lag = source.depth - 1, checkpoint = 0
    cdef int n = source.n
    cdef Owner room = Owner()
    cdef int32_t* to_checkpoint = count_up(room.indices(n), n)
    cdef int32_t* index = count_up(room.indices(n), n)
    cdef int32_t* spare = room.indices(n)
    require(source.row == 0, "fixed-lag smoothing needs a fresh filter")
    source.check(y.shape[0], sizes.shape[0], smoothed)
    with nogil:
        for row in range(y.shape[0]):
            sizes[row] = source.step(y[row])
            if row == checkpoint + 1:
                memcpy(to_checkpoint, source.parents(row), n * sizeof(int32_t))
            elif row > 0:
                compose(to_checkpoint, source.parents(row), n, spare)
                to_checkpoint, spare = spare, to_checkpoint
            if row == checkpoint + lag:
                source.report_weighted(smoothed, checkpoint, checkpoint, to_checkpoint)
                for earlier in range(row - 1, checkpoint + 1, -1):
                    compose(source.parents(earlier), source.parents(earlier + 1), n, spare)
                    memcpy(source.parents(earlier), spare, n * sizeof(int32_t))
                checkpoint = row
            elif row >= lag:
                compose(source.parents(row - lag + 1), to_checkpoint, n, spare)
                source.report_weighted(smoothed, row - lag, row - lag, spare)
        for row in range(y.shape[0] - 1, max(y.shape[0] - 1 - lag, -1), -1):
            if row < checkpoint:
                compose(source.parents(row + 1), index, n, spare)
            source.report_weighted(smoothed, row, row, spare if row < checkpoint else index)
            if row > checkpoint:
                compose(source.parents(row), index, n, index)


@cython.final
cdef class Sweep(Owner):
    """Smoothers that go back from a filter's latest row.

    Each method writes the summaries of rows `first` to `stop - 1`.
    """

    cdef ParticleFilter source
    cdef Dynamics dynamics
    cdef Random random  # not the filter's, whose results must not depend on the smoother
    cdef int n, batch
    cdef int32_t* candidates[N_CANDIDATES]  # each of shape (batch,)
    cdef double* log_densities[N_CANDIDATES]

    def __init__(self, ParticleFilter source not None, seed, /):
        cdef int which
        require(source.row == 0, "a sweep must be set up before its filter runs")
        if source.cloud.adaptive:
            source.prior_ring = source.floats(source.depth * source.n)
        self.source, self.dynamics, self.n = source, source.dynamics, source.n
        self.batch = min(self.n, self.dynamics.batch)
        seed_random(&self.random, seed, 1)
        for which in range(N_CANDIDATES):
            self.candidates[which] = self.indices(self.batch)
            self.log_densities[which] = self.doubles(self.batch)

    cdef int check(self, Summary smoothed, Py_ssize_t first, Py_ssize_t stop) except -1:
        require(
            max(self.source.row - self.source.depth, 0) <= first <= stop <= self.source.row,
            "the filter does not remember these rows",
        )
        return smoothed.check(stop, self.dynamics.n_outputs)

    def path(self, Summary smoothed not None, Py_ssize_t first, Py_ssize_t stop, /):
        """Follow each particle's own ancestors."""
        cdef Owner room = Owner()
        cdef int32_t* index = count_up(room.indices(self.n), self.n)
        cdef Py_ssize_t row
        self.check(smoothed, first, stop)
        with nogil:
            for row in range(self.source.row - 1, first - 1, -1):
                if row < stop:
                    self.source.report_weighted(smoothed, row, row, index)
                compose(self.source.parents(row), index, self.n, index)

    def backward(
        self, Summary smoothed not None, Py_ssize_t first, Py_ssize_t stop, int n_paths,
        bint rewire=True,
    ):
        """Sample paths. To `rewire` is to offer each new parents, by a Metropolis step a row."""
        require(1 <= n_paths <= self.n, "there must be 1 to n_particles paths")
        cdef Owner room = Owner()
        cdef int32_t* index = room.indices(n_paths)
        cdef float* ones = room.unit_weights(n_paths)
        cdef double* states = self.source.gathered
        cdef Py_ssize_t row, done, dimension = self.dynamics.dimension
        cdef int size
        self.check(smoothed, first, stop)
        with nogil:
            self.source.cloud.sample(draw_word(&self.random), index, n_paths)
            for row in range(self.source.row - 1, first - 1, -1):
                gather(self.source.states(row), index, n_paths, dimension, states)
                if row < stop:
                    self.source.report(smoothed, row, row, states, ones, n_paths, n_paths)
                if not rewire:
                    compose(self.source.parents(row), index, n_paths, index)
                done = 0
                while rewire and row > first and done < n_paths:
                    size = min(self.batch, n_paths - done)
                    self.step_back(row, states + done * dimension, &index[done], size)
                    done += size

    def two_filter(self, Summary smoothed not None, Py_ssize_t first, Py_ssize_t stop, /):
        """Reweigh the filter's particles by the likelihood of the later rows."""
        cdef Owner room = Owner()
        cdef float* weights = room.floats(self.n)
        cdef double* earlier = room.zeros(self.n)
        cdef Py_ssize_t row, done
        cdef double total = 1
        cdef int i
        self.check(smoothed, first, stop)
        with nogil:
            for i in range(self.n):
                weights[i] = self.source.cloud.weights[i] / <float>self.source.cloud.total
            for row in range(self.source.row - 1, first - 1, -1):
                if row < stop:
                    self.source.report(
                        smoothed, row, row, self.source.states(row), weights, total, self.n
                    )
                done = 0
                while row > first and done < self.n:
                    self.share_back(
                        row, done, min(self.batch, self.n - done), &weights[done], earlier
                    )
                    done += self.batch
                total = 0
                for i in range(self.n):
                    weights[i] = earlier[i] if earlier[i] > SMALLEST_SHARE else 0
                    total += weights[i]
                    earlier[i] = 0

    cdef int rate(self, int which, Py_ssize_t row, const double* states, int n) except -1 nogil:
        """Give the log-odds that each of a list of candidates is the parent of its state."""
        cdef const float* priors = self.source.priors(row)
        cdef const int32_t* candidates = self.candidates[which]
        cdef double* out = self.log_densities[which]
        cdef int i
        self.dynamics.log_transition(self.source.states(row - 1), candidates, states, n, row, out)
        if priors != NULL:
            for i in range(n):
                out[i] += lane_log(priors[candidates[i]]) if priors[candidates[i]] else -INFINITY
        return pace(&self.source.work, n)

    cdef int propose(self, int which, Py_ssize_t row, const double* states, int n) except -1 nogil:
        """Draw and rate candidates: a run of the resampled cloud, from a random place.

        Each is a fair draw from the filter, and memory is read in order.
        """
        cdef const int32_t* parents = self.source.parents(row)
        cdef int32_t* candidates = self.candidates[which]
        cdef int start = (<unsigned long long>draw_word(&self.random) * self.n) >> 32
        cdef int before_end = min(n, self.n - start)
        memcpy(candidates, parents + start, before_end * sizeof(int32_t))
        memcpy(candidates + before_end, parents, (n - before_end) * sizeof(int32_t))
        return self.rate(which, row, states, n)

    cdef int step_back(
        self, Py_ssize_t row, const double* states, int32_t* index, int n
    ) except -1 nogil:
        """Move paths to the row before: to the true parent, or to an accepted candidate."""
        cdef float uniform[BLOCK]
        cdef int32_t* parents = self.candidates[0]
        cdef const int32_t* offers = self.candidates[1]
        cdef const double* held = self.log_densities[0]
        cdef const double* offered = self.log_densities[1]
        cdef int32_t parent, offer
        cdef Py_ssize_t block, first, size, i
        cdef bint accepted
        compose(self.source.parents(row), index, n, parents)
        self.rate(0, row, states, n)
        self.propose(1, row, states, n)
        for block in range(count_blocks(n)):
            first, size = block * BLOCK, block_size(block, n)
            draw_uniform(&self.random, uniform, size)
            for i in range(first, first + size):
                parent, offer = parents[i], offers[i]
                accepted = lane_log(uniform[i - first]) < <float>(offered[i] - held[i])
                index[i] = offer if accepted else parent
        return 0

    cdef int share_back(
        self, Py_ssize_t row, Py_ssize_t first, int n, const float* weights, double* earlier
    ) except -1 nogil:
        """Share the weights of n particles among their candidate parents.

        The true parent is always one of them, which keeps the sampled sum free of bias.
        """
        cdef const double* states = self.source.states(row) + first * self.dynamics.dimension
        cdef float odds[N_CANDIDATES]
        cdef double peak, share
        cdef int i, which
        memcpy(self.candidates[0], self.source.parents(row) + first, n * sizeof(int32_t))
        self.rate(0, row, states, n)
        for which in range(1, N_CANDIDATES):
            self.propose(which, row, states, n)
        for i in range(n):
            if weights[i] == 0:
                continue
            peak = -INFINITY
            for which in range(N_CANDIDATES):
                peak = max(peak, self.log_densities[which][i])
            for which in range(N_CANDIDATES):
                odds[which] = <float>(self.log_densities[which][i] - peak)
            for which in range(N_CANDIDATES):
                odds[which] = lane_exp(odds[which])
            share = weights[i] / sum_weights(odds, N_CANDIDATES)
            for which in range(N_CANDIDATES):
                earlier[self.candidates[which][i]] += share * odds[which]
        return 0
