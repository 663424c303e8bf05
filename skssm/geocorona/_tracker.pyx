"""The causal filter for value = response * intensity + trend + noise.

A smoothed envelope and a smoothed count rate look ahead. Here the intensity's step variance
switches between a few modes instead, followed by an interacting multiple-model filter, and the
variance of a count comes from its prediction. The likelihood is thus one of true forecasts.

For the extended model, the noise and the trend's steps also follow a running mean of the squared
forecast errors, and an outlier only widens the state. `rows` and `estimates` have one entry for
each row; `modes`, `chances`, `steps` and `noises` have one for each mode.
"""

from libc.math cimport INFINITY, M_PI, erfc, exp, fabs, isnan, log, log1p, sqrt

from ._background cimport Model, Row
from .._statespace.interrupt cimport check_at_row
from ._pair cimport (
    Levels, Slopes, State, begin, clear, has_slopes, level_variance, predict, resolvable, size,
    update,
)

cdef double SWITCH = 0.02  # the chance, at each row, that the mode is drawn afresh
cdef double MODE_RANGE = 100.0  # the modes' variances reach at least this factor from the mean
cdef double CALM_STEP = 1e-3  # of the noise's variance: a smaller step makes no difference
cdef double STORM_STEP = 0.05  # a variance that follows a change of the data's size in 20 rows
cdef double MOST_LAG = 200.0  # in deviance: no mode's chance falls so low that it underflows
cdef double CALMEST = -10.0  # log unrest: constant values must not drive the noise to zero
cdef double RATE_SOFTNESS = 0.64  # 2 / pi, which gives the mean of a rate's positive part at zero


cdef void set_steps(const Model* model, int n_modes, double* steps) noexcept nogil:
    """Space the modes' variances widely: a model fitted in calm must still follow a storm."""
    cdef double lowest = max(model.intensity_step / MODE_RANGE, CALM_STEP * model.noise)
    cdef double highest = max(model.intensity_step * MODE_RANGE, STORM_STEP)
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


cdef inline double noise_variance(const State* x, const Row* row, double noise, double lowest_rate,
                                  const Departures* departures) noexcept nogil:
    cdef double rate, light = fabs(row.response * x.a[0])
    if lowest_rate:
        rate = row.response * x.a[0] + x.a[1]
        rate += sqrt(rate * rate + RATE_SOFTNESS * level_variance(x, row.response))
        noise *= max(rate / 2, lowest_rate)
    return resolvable(x, noise + light * (departures.shot + departures.flicker * light))


cdef inline double observe(State* modes, double* chances, int n_modes, const Row* row,
                           const double* noises) noexcept nogil:
    """Update every mode and its chance, and return the observation's deviance."""
    cdef double[N_MODES] squares
    cdef double error, precision, least = INFINITY, total = 0.0
    cdef int k
    for k in range(n_modes):
        error = row.value - (row.response * modes[k].a[0] + modes[k].a[1])
        precision = update(&modes[k], row.response, error, noises[k])
        squares[k] = error * error * precision
        least = min(least, squares[k])
        chances[k] *= sqrt(precision / (2 * M_PI))
    for k in range(n_modes):
        chances[k] *= exp(max(least - squares[k], -MOST_LAG) / 2)
        total += chances[k]
    for k in range(n_modes):
        chances[k] /= total
    return least - 2 * log(total)


cdef inline void doubt(State* x, double response) noexcept nogil:
    """Widen the state after an outlier: a lasting jump is then followed within a few rows."""
    cdef double[4] factors = [1 + fabs(response), 2.0, 1.0, 1.0]
    cdef int i, j
    for i in range(size(x)):
        for j in range(size(x)):
            x.P[i][j] *= factors[i] * factors[j]


cdef inline double take_in(State* modes, int n_modes, const Row* row, double noise,
                           double lowest_rate, const Departures* departures,
                           Tracker* tracker) noexcept nogil:
    """Observe a value, unless it is an outlier or saturated, and return its deviance."""
    cdef double[N_MODES] noises
    cdef double level, error, mean = 0.0, power = 0.0, variance = 0.0, squares
    cdef double gate = departures.gate * departures.gate
    cdef int k
    for k in range(n_modes):
        noises[k] = noise_variance(&modes[k], row, noise, lowest_rate, departures)
        level = row.response * modes[k].a[0] + modes[k].a[1]
        mean += tracker.chances[k] * level
        power += tracker.chances[k] * level * level
        variance += tracker.chances[k] * (level_variance(&modes[k], row.response) + noises[k])
    error, variance = row.value - mean, variance + max(power - mean * mean, 0.0)
    if departures.saturates and row.value >= departures.ceiling and error < 0:
        return -2 * log(erfc(error / sqrt(2 * variance)) / 2)
    # Counts have a long tail, which Bernstein's inequality allows for.
    squares = error * error / (variance + (noise * fabs(error) / 3 if lowest_rate else 0.0))
    if departures.pace:
        tracker.log_unrest += log1p(departures.pace * (min(squares, gate) - 1))
        tracker.log_unrest = max(tracker.log_unrest, CALMEST)
    if not gate or squares < gate:
        return observe(modes, tracker.chances, n_modes, row, noises)
    for k in range(n_modes):
        doubt(&modes[k], row.response)
    # Beyond the gate, the density falls as a Cauchy law's does.
    return log(2 * M_PI * variance) + gate + 2 * log(squares / gate)


cdef double follow(const Row* rows, Py_ssize_t n, const Model* model, int n_modes,
                   double lowest_rate, const Departures* departures, Tracker* tracker,
                   State* modes, Estimate* estimates) except? -1 nogil:
    cdef State mean
    cdef double[N_MODES] steps
    cdef double* chances = tracker.chances
    cdef double step, unrest = 1.0, deviance = 0.0, fresh = SWITCH / n_modes
    cdef Py_ssize_t i
    cdef int k
    set_steps(model, n_modes, steps)
    for i in range(n):
        check_at_row(i)
        if not tracker.started:
            tracker.started = not isnan(rows[i].value)
            for k in range(n_modes):
                begin(&modes[k], model, rows[i].value if tracker.started else 0.0)
                chances[k] = 1.0 / n_modes
        if departures.pace:
            unrest = exp(tracker.log_unrest)
        if not isnan(rows[i].value):
            deviance += take_in(
                modes, n_modes, &rows[i], model.noise * unrest, lowest_rate, departures, tracker
            )
        collapse(modes, chances, n_modes, &mean)
        step = 0.0
        for k in range(n_modes):
            step += chances[k] * steps[k]
            if n_modes > 1:
                chances[k] = (1 - SWITCH) * chances[k] + fresh
                blend(&modes[k], &mean, fresh / chances[k])
            predict(&modes[k], model, steps[k], model.trend_step * unrest)
        if estimates != NULL:
            estimates[i] = Estimate(
                mean.a[0], mean.a[1], max(mean.P[0][0], 0.0), max(mean.P[1][1], 0.0), step,
                model.noise * unrest * (max(mean.a[1], lowest_rate) if lowest_rate else 1.0),
            )
    return deviance


cdef double track_rows(
    const Row* rows, Py_ssize_t n, const Model* model, bint adaptive, double lowest_rate,
    const Departures* departures, Tracker* tracker, Estimate* estimates,
) except? -1 nogil:
    """Filter the rows, carrying `tracker` on, and return minus twice their log-likelihood.

    `lowest_rate` is 0 for Gaussian noise. `estimates` may be NULL.
    """
    cdef int n_modes = N_MODES if adaptive else 1
    cdef double* states = tracker.states
    if has_slopes(model):
        return follow(
            rows, n, model, n_modes, lowest_rate, departures, tracker, <Slopes*>states, estimates
        )
    return follow(
        rows, n, model, n_modes, lowest_rate, departures, tracker, <Levels*>states, estimates
    )
