"""The causal filter for value = response * intensity + trend + noise.

A smoothed envelope and a smoothed count rate look ahead. Here the intensity's step variance
switches between a few modes instead, followed by an interacting multiple-model filter, and the
variance of a count comes from its prediction. The likelihood is thus one of true forecasts.
"""

from libc.math cimport INFINITY, M_PI, exp, isnan, log, sqrt

from ._background cimport Model, Row
from .._statespace.interrupt cimport check_interrupt
from ._pair cimport (
    Levels, Slopes, State, begin, clear, has_slopes, level_variance, predict, resolvable, size,
    update,
)

cdef double SWITCH = 0.02  # the chance, at each row, that the mode is drawn afresh


cdef void set_steps(const Model* model, int n_modes, double* steps) noexcept nogil:
    """Space the modes' variances widely: a model fitted in calm must still follow a storm."""
    cdef double lowest = max(model.intensity_step / 100, 1e-3 * model.noise)
    cdef double highest = max(model.intensity_step * 100, 0.05)  # the data are of unit size
    cdef int k
    steps[0] = model.intensity_step
    for k in range(n_modes if n_modes > 1 else 0):
        steps[k] = lowest * (highest / lowest) ** (k / (n_modes - 1.0))


cdef inline void collapse(const State* modes, const double* chances, int n_modes,
                          State* mean) noexcept nogil:
    """Match the first two moments of the mixture."""
    cdef int i, j, k
    clear(mean)
    for k in range(n_modes):
        for i in range(size(mean)):
            mean.a[i] += chances[k] * modes[k].a[i]
    for k in range(n_modes):
        for i in range(size(mean)):
            for j in range(size(mean)):
                mean.P[i][j] += chances[k] * (
                    modes[k].P[i][j] + (modes[k].a[i] - mean.a[i]) * (modes[k].a[j] - mean.a[j])
                )


cdef inline void blend(State* x, const State* other, double share) noexcept nogil:
    cdef double[4] gap
    cdef int i, j
    for i in range(size(x)):
        gap[i] = other.a[i] - x.a[i]
        x.a[i] += share * gap[i]
    for i in range(size(x)):
        for j in range(size(x)):
            x.P[i][j] += share * (other.P[i][j] - x.P[i][j] + (1 - share) * (gap[i] * gap[j]))


cdef inline double observe(State* modes, double* chances, int n_modes, const Row* row,
                           double noise, double lowest_rate) noexcept nogil:
    """Update every mode and its chance, and return the observation's deviance."""
    cdef double[N_MODES] squares
    cdef double level, variance, precision, least = INFINITY, total = 0.0
    cdef int k
    for k in range(n_modes):
        level, variance = row.response * modes[k].a[0] + modes[k].a[1], noise
        if lowest_rate:  # close to the mean of the predicted rate's positive part
            variance = level + sqrt(level * level + 0.64 * level_variance(&modes[k], row.response))
            variance = noise * max(variance / 2, lowest_rate)
        variance = resolvable(&modes[k], variance)
        precision = update(&modes[k], row.response, row.value - level, variance)
        squares[k] = (row.value - level) * (row.value - level) * precision
        least = min(least, squares[k])
        chances[k] *= sqrt(precision / (2 * M_PI))
    for k in range(n_modes):
        chances[k] *= exp(max(least - squares[k], -200.0) / 2)
        total += chances[k]
    for k in range(n_modes):
        chances[k] /= total
    return least - 2 * log(total)


cdef double follow(const Row* rows, Py_ssize_t n, const Model* model, int n_modes,
                   double lowest_rate, Tracker* tracker, State* modes,
                   Estimate* estimates) except? -1 nogil:
    cdef State mean
    cdef double[N_MODES] steps
    cdef double* chances = tracker.chances
    cdef double step, deviance = 0.0, fresh = SWITCH / n_modes
    cdef Py_ssize_t i
    cdef int k
    set_steps(model, n_modes, steps)
    for i in range(n):
        if i & 0xFFFF == 0xFFFF:
            check_interrupt()
        if not tracker.started:
            tracker.started = not isnan(rows[i].value)
            for k in range(n_modes):
                begin(&modes[k], model, rows[i].value if tracker.started else 0.0)
                chances[k] = 1.0 / n_modes
        if not isnan(rows[i].value):
            deviance += observe(modes, chances, n_modes, &rows[i], model.noise, lowest_rate)
        collapse(modes, chances, n_modes, &mean)
        step = 0.0
        for k in range(n_modes):
            step += chances[k] * steps[k]
            if n_modes > 1:
                chances[k] = (1 - SWITCH) * chances[k] + fresh
                blend(&modes[k], &mean, fresh / chances[k])
            predict(&modes[k], model, steps[k])
        if estimates != NULL:
            estimates[i] = Estimate(
                mean.a[0], mean.a[1], max(mean.P[0][0], 0.0), max(mean.P[1][1], 0.0), step
            )
    return deviance


cdef double track_rows(
    const Row* rows, Py_ssize_t n, const Model* model, bint adaptive, double lowest_rate,
    Tracker* tracker, Estimate* estimates,
) except? -1 nogil:
    """Filter the rows, carrying `tracker` on, and return minus twice their log-likelihood.

    `lowest_rate` is 0 for Gaussian noise. `estimates` may be NULL.
    """
    cdef int n_modes = N_MODES if adaptive else 1
    cdef double* states = tracker.states
    if has_slopes(model):
        return follow(rows, n, model, n_modes, lowest_rate, tracker, <Slopes*>states, estimates)
    return follow(rows, n, model, n_modes, lowest_rate, tracker, <Levels*>states, estimates)
