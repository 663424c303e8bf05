# What the filter and the smoothers ask of a model whose state is sampled.
#
# `states` has shape (n, dimension). `previous` is the whole cloud of the row before, from which
# `parents`, of shape (n,), picks.
#
# Included by kernels.pxi. Expects its imports, memory and noise.

cdef double LEAP_DISTANCE = 2  # in observation scales: nearer data are found by blind steps

cdef enum:  # one particle in so many is drawn around the observation
    LEAPERS_OF_WIDE_STEPS = 2  # where steps exceed the noise, the data are the better guide
    LEAPERS_OF_NARROW_STEPS = 8  # otherwise a surprise is seldom a jump


cdef void gather(
    const double* states, const int32_t* index, int n, Py_ssize_t dimension, double* out
) noexcept nogil:
    cdef Py_ssize_t i, j
    if dimension == 1:
        pick_states(states, index, n, out)
    else:
        for i in range(n):
            for j in range(dimension):
                out[i * dimension + j] = states[index[i] * dimension + j]


cdef class Dynamics:
    """A model, applied to at most `batch` particles in a call. Each state is contiguous."""

    cdef readonly int dimension, n_outputs, n_signals
    cdef int batch
    cdef bint state_is_signal
    cdef Spiral spiral  # the filter draws one for each row

    cdef int start(self, Random* random, int n, double* states) except -1 nogil:
        """Draw the states that precede the first row."""
        return 0

    cdef int advance(
        self, Random* random, const double* previous, const int32_t* parents, int n,
        Py_ssize_t row, double y, double* states, double* log_weights,
    ) except -1 nogil:
        """Draw a child of each parent and, unless y is NaN, weigh it."""
        return 0

    cdef int log_transition(
        self, const double* previous, const int32_t* parents, const double* states, int n,
        Py_ssize_t row, double* out,
    ) except -1 nogil:
        """Give the log-density of each state, had it come from the parent beside it."""
        return 0

    cdef int foresee(
        self, Random* random, const double* previous, const int32_t* parents, int n,
        Py_ssize_t row, double* out,
    ) except -1 nogil:
        """Draw an observation from each parent, in `out` of shape (2, n_signals, n).

        The second half has the same mean as the draws, with less of their noise. Here n may
        exceed `batch`.
        """
        return 0

    cdef int describe(
        self, const double* states, int n, Py_ssize_t row, double* out
    ) except -1 nogil:
        """Give n values of each output in turn, the signals first. Here n may exceed `batch`."""
        return 0


cdef inline double growth_signal(double x) noexcept nogil:
    return 0.05 * x * x  # the paper's equation (27)


cdef enum Kind:
    WALK
    GROWTH
    VOLATILITY


@cython.final
cdef class ScalarDynamics(Dynamics):
    """The compiled models with one state: "walk", "growth" and "volatility"."""

    cdef Kind kind
    cdef Noise system, observation
    cdef double initial_scale, persistence
    cdef bint can_leap, must_leap

    def __init__(
        self, str kind, system, observation, double initial_scale, double persistence=1, /
    ):
        self.kind = <Kind><int>("walk", "growth", "volatility").index(kind)
        self.system, self.observation = read_noise(system), read_noise(observation)
        self.initial_scale, self.persistence = initial_scale, persistence
        self.dimension, self.n_signals, self.batch = 1, 1, BLOCK
        self.state_is_signal = self.kind != VOLATILITY
        self.n_outputs = 1 if self.state_is_signal else 2
        self.must_leap = self.kind == WALK and self.system.scale > self.observation.scale
        self.can_leap = self.kind == WALK and self.system.family != GAUSSIAN

    cdef int start(self, Random* random, int n, double* states) except -1 nogil:
        cdef float noise[BLOCK]
        cdef Py_ssize_t i
        draw_normal(random, noise, n)
        for i in range(n):
            states[i] = self.initial_scale * noise[i]
        return 0

    cdef void predict(
        self, const double* previous, const int32_t* parents, int n, Py_ssize_t row, double* x
    ) noexcept nogil:
        cdef double forcing, persistence = self.persistence
        cdef Py_ssize_t i
        gather(previous, parents, n, 1, x)
        if self.kind == GROWTH:  # the paper's equation (27)
            forcing = 8 * cos(1.2 * (row + 1))
            for i in range(n):
                x[i] = 0.5 * x[i] + 25 * x[i] / (1 + x[i] * x[i]) + forcing
        elif self.kind == VOLATILITY:
            for i in range(n):
                x[i] *= persistence

    cdef void weigh(self, const double* x, int n, double y, double* out) noexcept nogil:
        cdef Py_ssize_t i
        if self.kind == WALK:
            for i in range(n):
                out[i] = y - x[i]
        elif self.kind == GROWTH:
            for i in range(n):
                out[i] = y - growth_signal(x[i])
        else:
            for i in range(n):
                out[i] = y * lane_exp(<float>(-0.5 * x[i]))
        to_log_density(&self.observation, out, n)
        if self.kind == VOLATILITY:  # the Jacobian, which saturates where lane_exp does
            for i in range(n):
                out[i] -= 0.5 * fabs(x[i]) if x[i] < -2 * EXP_LIMIT else 0.5 * x[i]

    cdef int advance(
        self, Random* random, const double* previous, const int32_t* parents, int n,
        Py_ssize_t row, double y, double* states, double* log_weights,
    ) except -1 nogil:
        cdef double predicted[BLOCK]
        cdef float noise[BLOCK]
        cdef double scale = self.system.scale
        cdef Py_ssize_t i
        self.predict(previous, parents, n, row, predicted)
        draw_noise(&self.system, random, &self.spiral, noise, n)
        for i in range(n):
            states[i] = predicted[i] + scale * noise[i]
        if isnan(y):
            return 0
        if self.must_leap or (
            self.can_leap and fabs(y - predicted[0]) > LEAP_DISTANCE * self.observation.scale
        ):
            self.leap(random, predicted, n, y, states, log_weights)
        else:
            self.weigh(states, n, y, log_weights)
        return 0

    cdef int foresee(
        self, Random* random, const double* previous, const int32_t* parents, int n,
        Py_ssize_t row, double* out,
    ) except -1 nogil:
        cdef float steps[BLOCK]
        cdef float errors[BLOCK]
        cdef double* centers = out + n
        cdef double state, error
        cdef Py_ssize_t i
        cdef Spiral step_spiral = draw_spiral(random), error_spiral = draw_spiral(random)
        self.predict(previous, parents, n, row, centers)
        for i in range(n):
            if i % BLOCK == 0:
                draw_noise(&self.system, random, &step_spiral, steps, min(BLOCK, n - i))
                draw_noise(&self.observation, random, &error_spiral, errors, min(BLOCK, n - i))
            state = centers[i] + self.system.scale * steps[i % BLOCK]
            error = self.observation.scale * errors[i % BLOCK]
            if self.kind == WALK:
                out[i] = state + error
            elif self.kind == GROWTH:
                centers[i] = growth_signal(state)
                out[i] = centers[i] + error
            else:
                centers[i] = 0
                out[i] = lane_exp(<float>(0.5 * state)) * error
        return 0

    cdef void leap(
        self, Random* random, double* predicted, int n, double y, double* states,
        double* log_weights,
    ) noexcept nogil:
        """Redraw a share s of the states around y, where blind steps seldom land.

        With f the step's density and g the observation's, the weight is f g / ((1 - s) f + s g).
        """
        cdef float noise[BLOCK]
        cdef double* log_steps = predicted
        cdef int every = LEAPERS_OF_WIDE_STEPS if self.must_leap else LEAPERS_OF_NARROW_STEPS
        cdef int first = draw_word(random) % every, count = (n - first + every - 1) // every
        cdef double step, fit, log_share = -log(every), log_rest = log(1 - 1.0 / every)
        cdef Py_ssize_t i
        cdef Spiral spiral = draw_spiral(random)
        draw_noise(&self.observation, random, &spiral, noise, count)
        for i in range(count):
            states[first + i * every] = y + self.observation.scale * noise[i]
        for i in range(n):
            log_steps[i] = states[i] - predicted[i]
        to_log_density(&self.system, log_steps, n)
        self.weigh(states, n, y, log_weights)
        for i in range(n):
            step, fit = log_steps[i] - log_share, log_weights[i] - log_rest
            log_weights[i] = min(step, fit) - lane_log_add(0, <float>-fabs(step - fit))

    cdef int log_transition(
        self, const double* previous, const int32_t* parents, const double* states, int n,
        Py_ssize_t row, double* out,
    ) except -1 nogil:
        cdef Py_ssize_t i
        self.predict(previous, parents, n, row, out)
        for i in range(n):
            out[i] = states[i] - out[i]
        to_log_density(&self.system, out, n)
        return 0

    cdef int describe(
        self, const double* states, int n, Py_ssize_t row, double* out
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(n):
            out[i] = lane_exp(<float>(0.5 * states[i]))
        memcpy(out + n, states, n * sizeof(double))
        return 0


@cython.final
cdef class PythonDynamics(Dynamics):
    """A model whose steps are NumPy code, called once a row on all particles.

    `steps` has the methods `start`, `move`, `weigh`, `log_transition`, `foresee` and `describe`,
    which take and return flat arrays. They only ever see copies, so they are free to change or
    keep them. `steps` also holds the data, so the filter's y only marks the gaps.
    """

    cdef object steps

    def __init__(self, steps, int dimension, int n_outputs, int n_signals, bint has_own_signal, /):
        require(dimension >= 1 and 1 <= n_signals <= n_outputs, "a model needs states and signals")
        self.steps, self.dimension = steps, dimension
        self.n_outputs, self.n_signals = n_outputs, n_signals
        self.state_is_signal = dimension == n_outputs == 1 and not has_own_signal
        self.batch = INT32_MAX

    cdef object copy_of(self, const double* states, const int32_t* index, int n):
        array = np.empty(<Py_ssize_t>n * self.dimension)
        cdef Py_ssize_t n_bytes = <Py_ssize_t>n * self.dimension * sizeof(double)
        cdef double* flat = <double*>data_of(array, n_bytes)
        if index == NULL:
            memcpy(flat, states, n_bytes)
        else:
            gather(states, index, n, self.dimension, flat)
        return array

    cdef int store(self, result, Py_ssize_t size, double* out) except -1:
        return copy_in(result, "float64", out, size * sizeof(double))

    cdef int start(self, Random* random, int n, double* states) except -1 nogil:
        with gil:
            return self.store(self.steps.start(n), <Py_ssize_t>n * self.dimension, states)

    cdef int advance(
        self, Random* random, const double* previous, const int32_t* parents, int n,
        Py_ssize_t row, double y, double* states, double* log_weights,
    ) except -1 nogil:
        with gil:
            moved = self.steps.move(self.copy_of(previous, parents, n), row)
            self.store(moved, <Py_ssize_t>n * self.dimension, states)
            return 0 if isnan(y) else self.store(self.steps.weigh(moved, row), n, log_weights)

    cdef int foresee(
        self, Random* random, const double* previous, const int32_t* parents, int n,
        Py_ssize_t row, double* out,
    ) except -1 nogil:
        with gil:
            drawn = self.steps.foresee(self.copy_of(previous, parents, n), row)
            return self.store(drawn, <Py_ssize_t>n * 2 * self.n_signals, out)

    cdef int log_transition(
        self, const double* previous, const int32_t* parents, const double* states, int n,
        Py_ssize_t row, double* out,
    ) except -1 nogil:
        with gil:
            pair = self.copy_of(states, NULL, n), self.copy_of(previous, parents, n)
            return self.store(self.steps.log_transition(*pair, row), n, out)

    cdef int describe(
        self, const double* states, int n, Py_ssize_t row, double* out
    ) except -1 nogil:
        with gil:
            outputs = self.steps.describe(self.copy_of(states, NULL, n), row)
            return self.store(outputs, <Py_ssize_t>n * self.n_outputs, out)
