# The Monte Carlo filter, with a ring of its latest rows for the smoothers.
#
# A row selects parents, moves their children and weighs them. Row t lies in slot t % depth of
# `state_ring` (depth, n * dimension), and of `parent_ring` and `prior_ring` (depth, n).
#
# Included by kernels.pxi. Expects its imports, memory, cloud, summary and dynamics.

@cython.final
cdef class ParticleFilter(Owner):
    """Particles that follow `dynamics`, of which the last `depth` rows are remembered."""

    cdef readonly Cloud cloud
    cdef readonly Py_ssize_t row  # the number of rows seen
    cdef Dynamics dynamics
    cdef int n
    cdef Py_ssize_t depth, size  # the latter of one row's states
    cdef double* state_ring
    cdef int32_t* parent_ring
    cdef float* prior_ring  # the weights that a row inherited; only a Sweep needs them
    cdef unsigned char* inherited  # whether it did, as it was not resampled
    cdef double* log_weights
    cdef double* gathered
    cdef double* outputs
    cdef double work
    cdef Summary predicted  # of the observations, from row `first_predicted`
    cdef Py_ssize_t first_predicted
    cdef int32_t* forerunners  # the particles that the prediction starts from
    cdef float* ones
    cdef double* foreseen

    def __init__(self, Dynamics dynamics not None, Cloud cloud not None, Py_ssize_t depth=2, /):
        require(depth >= 2 and dynamics.batch > 0, "a filter needs a model and two rows")
        self.dynamics, self.cloud, self.n, self.depth = dynamics, cloud, cloud.n, depth
        self.size = <Py_ssize_t>self.n * dynamics.dimension
        self.state_ring, self.gathered = self.doubles(depth * self.size), self.doubles(self.size)
        self.parent_ring = self.indices(depth * (self.n + COPIES))
        self.inherited = <unsigned char*>self.take(depth)
        self.log_weights = self.doubles(min(self.n, dynamics.batch))
        self.outputs = self.doubles(<Py_ssize_t>self.n * dynamics.n_outputs)

    def save(self):
        """Return what `load` needs to go on filtering from here, as plain data."""
        saved = self.cloud.save()
        saved["states"] = copy_out(self.states(self.row - 1), self.size * sizeof(double), "float64")
        saved["row"] = self.row
        return saved

    def load(self, dict saved not None, /):
        """Go on from where `save` was called."""
        cdef Py_ssize_t row = saved["row"]
        require(row >= 0 and self.depth == 2, "only a plain filter can be resumed")
        self.cloud.load(saved)
        self.row = row
        copy_in(saved["states"], "float64", self.states(row - 1), self.size * sizeof(double))

    def predict_into(self, Summary predicted not None, /):
        """From now on, summarise each observation given the rows before it.

        The outputs are those of `Dynamics.foresee`. The filter's own results stay the same.
        """
        predicted.check(0, 2 * self.dynamics.n_signals)
        if self.foreseen == NULL:
            self.forerunners, self.ones = self.indices(self.n), self.unit_weights(self.n)
            self.foreseen = self.doubles(<Py_ssize_t>self.n * 2 * self.dynamics.n_signals)
        self.predicted, self.first_predicted = predicted, self.row

    def run(self, const double[::1] y, double[::1] sizes, Summary filtered=None, /):
        """Filter more rows, writing their effective sample sizes and summaries."""
        cdef Py_ssize_t i
        self.check(y.shape[0], sizes.shape[0], filtered)
        with nogil:
            for i in range(y.shape[0]):
                sizes[i] = self.step(y[i])
                if filtered is not None:
                    self.report_weighted(filtered, i, self.row - 1, NULL)

    cdef int check(self, Py_ssize_t n_rows, Py_ssize_t n_sizes, Summary summary) except -1:
        require(n_sizes == n_rows, "one sample size per row is needed")
        return 0 if summary is None else summary.check(n_rows, self.dynamics.n_outputs)

    cdef inline double* states(self, Py_ssize_t row) noexcept nogil:
        return self.state_ring + (row + self.depth) % self.depth * self.size

    cdef inline int32_t* parents(self, Py_ssize_t row) noexcept nogil:
        return self.parent_ring + row % self.depth * (self.n + COPIES)

    cdef inline float* priors(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t slot = row % self.depth
        return self.prior_ring + slot * self.n if self.inherited[slot] else NULL

    cdef double step(self, double y) except -1 nogil:
        """Take in one row, and return its effective sample size."""
        cdef Py_ssize_t row = self.row, slot = row % self.depth, first = 0
        cdef Py_ssize_t dimension = self.dynamics.dimension
        cdef int size
        cdef Random spare = self.cloud.random  # a copy, so that predicting changes no particle
        if self.predicted is not None:
            self.cloud.sample(draw_word(&spare), self.forerunners, self.n)
        self.cloud.select(self.parents(row))
        self.dynamics.spiral = draw_spiral(&self.cloud.random)
        self.inherited[slot] = self.prior_ring != NULL and not self.cloud.equal
        if self.inherited[slot]:
            memcpy(self.priors(row), self.cloud.weights, self.n * sizeof(float))
        while first < self.n:
            size = min(self.dynamics.batch, self.n - first)
            if row == 0:  # every particle is its own parent, so each batch can start by itself
                self.dynamics.start(&self.cloud.random, size, self.states(-1) + first * dimension)
            self.dynamics.advance(
                &self.cloud.random, self.states(row - 1), self.parents(row) + first, size,
                row, y, self.states(row) + first * dimension, self.log_weights,
            )
            if not isnan(y):
                self.cloud.absorb(first, size, self.log_weights)
            first += size
        if self.predicted is not None:
            self.predict(spare)
        self.row += 1
        pace(&self.work, self.n)
        return self.cloud.settle(not isnan(y))

    cdef int predict(self, Random random) except -1 nogil:
        cdef Py_ssize_t at = self.row - self.first_predicted
        if 0 <= at < self.predicted.n_rows:
            self.dynamics.foresee(
                &random, self.states(self.row - 1), self.forerunners, self.n, self.row,
                self.foreseen,
            )
            self.predicted.add_points(at, self.foreseen, self.ones, self.n, self.n)
        return pace(&self.work, self.n)

    cdef int report(
        self, Summary summary, Py_ssize_t at, Py_ssize_t row, const double* states,
        const float* weights, double total, int n,
    ) except -1 nogil:
        """Summarise states of `row` in row `at` of the table."""
        if not self.dynamics.state_is_signal:
            self.dynamics.describe(states, n, row, self.outputs)
            states = self.outputs
        summary.add_points(at, states, weights, total, n)
        return pace(&self.work, n)

    cdef int report_weighted(
        self, Summary summary, Py_ssize_t at, Py_ssize_t row, const int32_t* index
    ) except -1 nogil:
        """Summarise the states of `row`, or those that `index` picks, under the latest weights."""
        cdef const double* states = self.states(row)
        if index != NULL:
            gather(states, index, self.n, self.dynamics.dimension, self.gathered)
            states = self.gathered
        return self.report(
            summary, at, row, states, self.cloud.weights, self.cloud.total, self.n
        )
