# The Monte Carlo filter, with a ring of its latest rows for the smoothers.
#
# A row selects parents, moves their children and weighs them. Row t lies in slot t % depth of
# `state_ring` (depth, n * dimension), and of `parent_ring` and `prior_ring` (depth, n).
#
# Included by kernels.pxi. Expects its imports, and cloud, summary and dynamics.

@cython.final
cdef class ParticleFilter:
    """Particles that follow `dynamics`, of which the last `depth` rows are remembered."""

    cdef readonly Cloud cloud
    cdef readonly Py_ssize_t row  # the number of rows seen
    cdef Dynamics dynamics
    cdef int n
    cdef Py_ssize_t depth
    cdef double[:, ::1] state_ring
    cdef int32_t[:, ::1] parent_ring
    cdef float[:, ::1] prior_ring  # the weights that a row inherited, if it was not resampled
    cdef unsigned char[::1] inherited
    cdef bint keeps_priors  # only a Sweep needs them
    cdef double[::1] log_weights, gathered, outputs
    cdef double work
    cdef Summary predicted  # of the observations, from row `first_predicted`
    cdef Py_ssize_t first_predicted
    cdef int32_t[::1] forerunners  # the particles that the prediction starts from
    cdef float[::1] ones
    cdef double[::1] foreseen

    def __init__(self, Dynamics dynamics not None, Cloud cloud not None, Py_ssize_t depth=2):
        require(depth >= 2 and dynamics.batch > 0, "a filter needs a model and two rows")
        self.dynamics, self.cloud, self.n, self.depth = dynamics, cloud, cloud.n, depth
        size = <Py_ssize_t>self.n * dynamics.dimension
        self.state_ring, self.gathered = np.empty((depth, size)), np.empty(size)
        self.parent_ring = np.empty((depth, self.n + COPIES), np.int32)
        self.prior_ring = np.empty((depth, self.n if cloud.adaptive else 1), np.float32)
        self.inherited = np.zeros(depth, np.uint8)
        self.log_weights = np.empty(min(self.n, dynamics.batch))
        self.outputs = np.empty(<Py_ssize_t>self.n * dynamics.n_outputs)

    def save(self):
        """Return what `load` needs to go on filtering from here, as plain data."""
        states = np.array(self.state_ring[(self.row + self.depth - 1) % self.depth])
        return {"row": self.row, "states": states, **self.cloud.save()}

    def load(self, saved):
        """Go on from where `save` was called."""
        require(saved["row"] >= 0 and self.depth == 2, "only a plain filter can be resumed")
        self.cloud.load(saved)
        self.row = saved["row"]
        np.asarray(self.state_ring)[(self.row + 1) % 2] = saved["states"]

    def predict_into(self, Summary predicted not None):
        """From now on, summarise each observation given the rows before it.

        The outputs are those of `Dynamics.foresee`. The filter's own results stay the same.
        """
        predicted.check(0, 2 * self.dynamics.n_signals)
        self.predicted, self.first_predicted = predicted, self.row
        self.forerunners = np.empty(self.n + COPIES, np.int32)
        self.ones = np.ones(self.n, np.float32)
        self.foreseen = np.empty(<Py_ssize_t>self.n * 2 * self.dynamics.n_signals)

    def run(self, const double[::1] y, double[::1] sizes, Summary filtered=None, Py_ssize_t at=0):
        """Filter more rows, writing effective sample sizes, and summaries from row `at`."""
        cdef Py_ssize_t i
        self.check(y, sizes, filtered, at)
        with nogil:
            for i in range(y.shape[0]):
                sizes[i] = self.step(y[i])
                if filtered is not None:
                    self.report_weighted(filtered, at + i, self.row - 1, NULL)

    cdef int check(
        self, const double[::1] y, double[::1] sizes, Summary summary, Py_ssize_t at
    ) except -1:
        require(sizes.shape[0] == y.shape[0] and at >= 0, "one sample size per row is needed")
        return 0 if summary is None else summary.check(at + y.shape[0], self.dynamics.n_outputs)

    cdef inline double* states(self, Py_ssize_t row) noexcept nogil:
        return &self.state_ring[(row + self.depth) % self.depth, 0]

    cdef inline int32_t* parents(self, Py_ssize_t row) noexcept nogil:
        return &self.parent_ring[row % self.depth, 0]

    cdef inline const float* priors(self, Py_ssize_t row) noexcept nogil:
        return &self.prior_ring[row % self.depth, 0] if self.inherited[row % self.depth] else NULL

    cdef double step(self, double y) except -1 nogil:
        """Take in one row, and return its effective sample size."""
        cdef Py_ssize_t row = self.row, slot = row % self.depth, first = 0
        cdef Py_ssize_t dimension = self.dynamics.dimension
        cdef int size
        cdef Random spare = self.cloud.random  # a copy, so that predicting changes no particle
        if self.predicted is not None:
            self.cloud.sample(draw_word(&spare), &self.forerunners[0], self.n)
        self.cloud.select(self.parents(row))
        self.dynamics.spiral = draw_spiral(&self.cloud.random)
        self.inherited[slot] = self.keeps_priors and not self.cloud.equal
        if self.inherited[slot]:
            memcpy(&self.prior_ring[slot, 0], &self.cloud.weights[0], self.n * sizeof(float))
        while first < self.n:
            size = min(self.dynamics.batch, self.n - first)
            if row == 0:  # every particle is its own parent, so each batch can start by itself
                self.dynamics.start(&self.cloud.random, size, self.states(-1) + first * dimension)
            self.dynamics.advance(
                &self.cloud.random, self.states(row - 1), self.parents(row) + first, size,
                row, y, self.states(row) + first * dimension, &self.log_weights[0],
            )
            if not isnan(y):
                self.cloud.absorb(first, size, &self.log_weights[0])
            first += size
        if self.predicted is not None:
            self.predict(spare)
        self.row += 1
        pace(&self.work, self.n)
        return self.cloud.settle(not isnan(y))

    cdef int predict(self, Random random) except -1 nogil:
        cdef Py_ssize_t at = self.row - self.first_predicted
        if 0 <= at < self.predicted.rows.shape[0]:
            self.dynamics.foresee(
                &random, self.states(self.row - 1), &self.forerunners[0], self.n, self.row,
                &self.foreseen[0],
            )
            self.predicted.add_points(at, &self.foreseen[0], &self.ones[0], self.n, self.n)
        return pace(&self.work, self.n)

    cdef int report(
        self, Summary summary, Py_ssize_t at, Py_ssize_t row, const double* states,
        const float* weights, double total, int n,
    ) except -1 nogil:
        """Summarise states of `row` in row `at` of the table."""
        if not self.dynamics.state_is_signal:
            self.dynamics.describe(states, n, row, &self.outputs[0])
            states = &self.outputs[0]
        summary.add_points(at, states, weights, total, n)
        return pace(&self.work, n)

    cdef int report_weighted(
        self, Summary summary, Py_ssize_t at, Py_ssize_t row, const int32_t* index
    ) except -1 nogil:
        """Summarise the states of `row`, or those that `index` picks, under the latest weights."""
        cdef const double* states = self.states(row)
        if index != NULL:
            gather(states, index, self.n, self.dynamics.dimension, &self.gathered[0])
            states = &self.gathered[0]
        return self.report(
            summary, at, row, states, &self.cloud.weights[0], self.cloud.total, self.n
        )
