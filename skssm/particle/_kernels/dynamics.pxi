# What the filter and the smoothers ask of a model whose state is sampled.
#
# Included by kernels.pxi. Expects its imports, and noise.

cdef inline void gather(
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

    cdef readonly int dimension, n_outputs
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

    cdef int describe(
        self, const double* states, int n, Py_ssize_t row, double* out
    ) except -1 nogil:
        """Give n values of each output in turn, the signal first. Here n may exceed `batch`."""
        return 0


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
    cdef bint can_leap

    def __init__(self, str kind, system, observation, double initial_scale, double persistence=1):
        self.kind = {"walk": WALK, "growth": GROWTH, "volatility": VOLATILITY}[kind]
        self.system, self.observation = read_noise(system), read_noise(observation)
        self.initial_scale, self.persistence = initial_scale, persistence
        self.dimension, self.batch = 1, BLOCK
        self.state_is_signal = self.kind != VOLATILITY
        self.n_outputs = 1 if self.state_is_signal else 2
        self.can_leap = self.kind == WALK and (
            self.system.family != GAUSSIAN or self.system.scale > self.observation.scale
        )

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
        if self.kind == GROWTH:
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
                out[i] = y - 0.05 * x[i] * x[i]
        else:
            for i in range(n):
                out[i] = y * lane_exp(<float>(-0.5 * x[i]))
        to_log_density(&self.observation, out, n)
        if self.kind == VOLATILITY:  # the Jacobian, which saturates where lane_exp does
            for i in range(n):
                out[i] -= 0.5 * fabs(x[i]) if x[i] < -160 else 0.5 * x[i]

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
        if self.can_leap and fabs(y - predicted[0]) > 2 * self.observation.scale:
            self.leap(random, predicted, n, y, states, log_weights)
        elif not isnan(y):
            self.weigh(states, n, y, log_weights)
        return 0

    cdef void leap(
        self, Random* random, double* predicted, int n, double y, double* states,
        double* log_weights,
    ) noexcept nogil:
        """Redraw a share s of the states around a surprising y, where blind steps seldom land.

        With f the step's density and g the observation's, the weight is f g / ((1 - s) f + s g).
        """
        cdef float noise[BLOCK]
        cdef double* log_steps = predicted
        cdef int every = 2 if self.system.scale > self.observation.scale else 8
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

    `steps` has the methods `start`, `move`, `weigh`, `log_transition` and `describe`, which take
    and return flat arrays. They only ever see copies, so they are free to change or keep them.
    """

    cdef object steps

    def __init__(self, steps, int dimension, int n_outputs, bint has_own_signal):
        require(dimension >= 1 and n_outputs >= 1, "a model needs a state and a signal")
        self.steps, self.dimension, self.n_outputs = steps, dimension, n_outputs
        self.state_is_signal = dimension == n_outputs == 1 and not has_own_signal
        self.batch = 2**31 - 1

    cdef object copy_of(self, const double* states, const int32_t* index, int n):
        array = np.empty(<Py_ssize_t>n * self.dimension)
        cdef double[::1] flat = array
        if index == NULL:
            memcpy(&flat[0], states, flat.shape[0] * sizeof(double))
        else:
            gather(states, index, n, self.dimension, &flat[0])
        return array

    cdef int store(self, const double[::1] result, Py_ssize_t size, double* out) except -1:
        require(result.shape[0] == size, "a model's step returned the wrong number of values")
        memcpy(out, &result[0], size * sizeof(double))
        return 0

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
            return 0 if isnan(y) else self.store(self.steps.weigh(y, moved, row), n, log_weights)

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
