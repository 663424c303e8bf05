"""Filter, smoother and causal tracker for value = response * intensity + trend + noise.

The state has a size known to the compiler, so it stays in registers, and one backward pass gives
the components and every derivative that the fit needs. With Z = (response, 1), the gain g, and r
and N as Durbin and Koopman define them, each row of that pass is

    residual = error / F - g'r        r += Z' residual
    weight = 1 / F + g'N g            N += weight Z'Z - Z'(N g)' - (N g) Z

The residuals are the values times the inverse of their covariance, and the weights are that
inverse's diagonal.

A smoothed envelope and a smoothed count rate look ahead. In the tracker, the intensity's step
variance switches between a few modes instead, followed by an interacting multiple-model filter,
and the variance of a count comes from its prediction. Its likelihood is thus one of true forecasts.
For the extended model, the noise and the trend's steps also follow a running mean of the squared
forecast errors, and an outlier only widens the state.

`rows`, `details`, `history` and `estimates` have one entry for each row of a record; `modes`,
`chances`, `steps` and `noises` have one for each mode.
"""

from libc.math cimport INFINITY, M_PI, erfc, exp, fabs, isnan, log, log1p, sqrt
from libc.string cimport memset

from .._statespace.interrupt cimport check_at_row
from ._pair cimport (
    Levels, Slopes, State, begin, clear, has_slopes, level_variance, predict, resolvable, size,
    update,
)

cdef double LARGE = 1e100  # a product this far from 1 could overflow within a few rows
cdef double PER_TURN = 1 / (2 * M_PI)  # a product leaves the divider free for the filter
cdef double SWITCH = 0.02  # the chance, at each row, that the mode is drawn afresh
cdef double MODE_RANGE = 100.0  # the modes' variances reach at least this factor from the mean
cdef double CALM_STEP = 1e-3  # of the noise's variance: a smaller step makes no difference
cdef double STORM_STEP = 0.05  # a variance that follows a change of the data's size in 20 rows
cdef double MOST_LAG = 200.0  # in deviance: no mode's chance falls so low that it underflows
cdef double CALMEST = -10.0  # log unrest: constant values must not drive the noise to zero
cdef double RATE_SOFTNESS = 0.64  # 2 / pi, which gives the mean of a rate's positive part at zero


cdef int history_size(const Model* model) noexcept nogil:
    """Count the numbers that `filter_rows` keeps for each row."""
    return (sizeof(Slopes) if has_slopes(model) else sizeof(Levels)) // sizeof(double)


cdef double first_value(const Row* rows, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if not isnan(rows[i].value):
            return rows[i].value
    return 0.0


cdef double forward(Row* rows, Py_ssize_t n, Model model, State* history) except? -1 nogil:
    cdef State x
    cdef Row* row
    cdef Py_ssize_t i
    cdef double error, precision, deviance = 0.0, product = 1.0
    begin(&x, &model, first_value(rows, n))
    for i in range(n):
        check_at_row(i)
        row = &rows[i]
        error = precision = 0.0
        if not isnan(row.value):
            error = row.value - row.response * x.a[0] - x.a[1]
            row.variance = resolvable(&x, model.noise * row.noise)
            precision = update(&x, row.response, error, row.variance)
            deviance += error * error * precision
            product *= precision * PER_TURN
            if not 1 / LARGE < product < LARGE:  # one logarithm for many rows
                deviance, product = deviance - log(product), 1.0
        if history != NULL:
            history[i] = x
            row.precision, row.scaled_error = precision, error * precision
        predict(&x, &model, model.intensity_step * row.envelope, model.trend_step * row.unrest)
    return deviance - log(product)


cdef double filter_rows(
    Row* rows, Py_ssize_t n, const Model* model, double* history
) except? -1 nogil:
    """Return minus twice the log-likelihood. `history`, for the smoother, may be NULL."""
    if has_slopes(model):
        return forward(rows, n, model[0], <Slopes*>history)
    return forward(rows, n, model[0], <Levels*>history)


cdef double steady_z_score(const Row* rows, Py_ssize_t n) except? -1 nogil:
    """Return a constant intensity over its standard error, given a first-order trend's filter.

    That filter's gains whiten any response as they did the values, so many phases share them.
    """
    cdef double gain, error, level = 0.0, match = 0.0, information = 1.0 / START_VARIANCE
    cdef Py_ssize_t i
    for i in range(n):
        check_at_row(i)
        if rows[i].precision:
            error, gain = rows[i].response - level, 1 - rows[i].variance * rows[i].precision
            match += error * rows[i].scaled_error
            information += error * error * rows[i].precision
            level += gain * error
    return match / sqrt(information)


# The smoother's r and N, as Durbin and Koopman call them, live in the fields a and P of `back`.

cdef inline void undo_prediction(State* back) noexcept nogil:
    cdef int i, j
    if State is Slopes:
        for i in range(2):
            back.a[i + 2] += back.a[i]
            for j in range(4):
                back.P[i + 2][j] += back.P[i][j]
        for i in range(4):
            for j in range(2):
                back.P[i][j + 2] += back.P[i][j]


cdef inline double smoothed_mean(const State* x, const State* back, int k) noexcept nogil:
    cdef double mean = x.a[k]
    cdef int i
    for i in range(size(x)):
        mean += x.P[k][i] * back.a[i]
    return mean


cdef inline double smoothed_variance(const State* x, const State* back, int k) noexcept nogil:
    cdef double variance = x.P[k][k]
    cdef int i, j
    for i in range(size(x)):
        for j in range(size(x)):
            variance -= x.P[k][i] * back.P[i][j] * x.P[k][j]
    return max(variance, 0.0)


cdef inline void undo_update(const State* x, State* back, const Row* row, double lever,
                             Scores* scores, Detail* detail) noexcept nogil:
    cdef double[4] gain
    cdef double[4] spread
    cdef double f = row.response, residual = row.scaled_error, weight = row.precision
    cdef double noise = row.variance, per_noise = 1 / noise, pull, swing
    cdef int i, j
    for i in range(size(x)):
        gain[i] = (f * x.P[i][0] + x.P[i][1]) * per_noise
    pull = -gain[0]  # becomes the log-likelihood's derivative by this row's response
    for i in range(size(x)):
        spread[i] = 0
        for j in range(size(x)):
            spread[i] += back.P[i][j] * gain[j]
        residual -= gain[i] * back.a[i]
        weight += gain[i] * spread[i]
        pull += x.P[0][i] * spread[i]
    pull += residual * row.intensity
    if detail != NULL:
        detail.residual, detail.weight, detail.pull = residual, weight, pull
        for i in range(size(x)):
            detail.gain[i], detail.echo[i] = gain[i], -spread[i]
        detail.echo[0] += weight * f
        detail.echo[1] += weight

    scores.squares[0] += noise * residual * residual
    scores.freedom[0] += noise * weight
    scores.gradient[0] -= 2 * pull * row.slope
    scores.gradient[1] -= 2 * pull * row.slope * lever
    swing = row.slope * row.intensity
    scores.information[0] += weight * swing * swing
    scores.information[1] += weight * swing * swing * lever * lever

    back.a[0] += f * residual
    back.a[1] += residual
    back.P[0][0] += f * (f * weight - 2 * spread[0])
    back.P[1][0] = back.P[0][1] = back.P[0][1] + f * (weight - spread[1]) - spread[0]
    back.P[1][1] += weight - 2 * spread[1]
    for i in range(2, size(x)):
        back.P[i][0] = back.P[0][i] = back.P[0][i] - f * spread[i]
        back.P[i][1] = back.P[1][i] = back.P[1][i] - spread[i]


cdef int backward(Row* rows, Py_ssize_t n, Model model, const State* history, double pivot,
                  Scores* total, double* variances, Detail* details) except -1 nogil:
    cdef State back
    cdef Scores scores = total[0]
    cdef Row* row
    cdef Py_ssize_t i
    cdef Detail* detail = NULL
    cdef double step, squares, freedom
    cdef int k = 0, t = 1  # the states that the intensity's and the trend's steps enter
    if State is Slopes:
        k, t = 2 * model.intensity_order - 2, 2 * model.trend_order - 1
    clear(&back)
    for i in range(n - 1, -1, -1):
        check_at_row(i)
        row = &rows[i]
        step = model.intensity_step * row.envelope
        row.squares, row.freedom = step * back.a[k] * back.a[k], step * back.P[k][k]
        step = model.trend_step * row.unrest
        squares, freedom = step * back.a[t] * back.a[t], step * back.P[t][t]
        if details != NULL:
            detail = &details[i]
            memset(detail, 0, sizeof(Detail))
            detail.trend_squares, detail.trend_freedom = squares, freedom
        scores.squares[1] += squares
        scores.freedom[1] += freedom
        scores.squares[2] += row.squares
        scores.freedom[2] += row.freedom
        undo_prediction(&back)
        row.intensity = smoothed_mean(&history[i], &back, 0)
        row.trend = smoothed_mean(&history[i], &back, 1)
        if variances != NULL:
            variances[2 * i] = smoothed_variance(&history[i], &back, 0)
            variances[2 * i + 1] = smoothed_variance(&history[i], &back, 1)
        if row.precision:
            undo_update(&history[i], &back, row, i - pivot, &scores, detail)
    total[0] = scores
    return 0


cdef int smooth_rows(
    Row* rows, Py_ssize_t n, const Model* model, const double* history, double pivot,
    Scores* scores, double* variances, Detail* details,
) except -1 nogil:
    """Smooth rows just filtered, and add to `scores`.

    Unless it is NULL, `variances` gets those of the intensity and the trend, row by row.
    `details` may be NULL too.
    """
    if has_slopes(model):
        return backward(rows, n, model[0], <Slopes*>history, pivot, scores, variances, details)
    return backward(rows, n, model[0], <Levels*>history, pivot, scores, variances, details)


cdef void add_row(const Row* row, const Detail* detail, const Py_ssize_t* columns,
                  const double* entries, Py_ssize_t n_entries, Py_ssize_t width, int n_states,
                  double* states, double* half) noexcept nogil:
    """Add one row's share, and filter every regressor on: `states` is (n_states + 1, width)."""
    cdef double* work = states + n_states * width
    cdef Py_ssize_t j, k
    cdef int s
    cdef double factor
    memset(work, 0, width * sizeof(double))
    for s in range(n_states):
        factor = detail.echo[s]
        for k in range(width):
            work[k] -= factor * states[s * width + k]
    for j in range(n_entries):
        work[columns[j]] += detail.weight * entries[j] / 2
    for j in range(n_entries):
        factor = entries[j]
        for k in range(width):
            half[columns[j] * width + k] += factor * work[k]
    factor = row.response
    for k in range(width):
        work[k] = -factor * states[k] - states[width + k]
    for j in range(n_entries):
        work[columns[j]] += entries[j]
    for s in range(n_states):
        factor = detail.gain[s]
        for k in range(width):
            states[s * width + k] += factor * work[k]


cdef int add_information(
    const Row* rows, const Detail* details, Py_ssize_t n, bint has_slope, const Regressors* x,
    double* states, double* half,
) except -1 nogil:
    """Add to `half`, whose sum with its transpose is X' inv(V) X, for rows just smoothed.

    V is the covariance of the values. Below its diagonal, inv(V) acts through the filter's
    predicted state alone, so one forward pass is enough. `states` is room for 5 * width numbers.
    """
    cdef Py_ssize_t i, k, width = x.width, m = x.n_entries
    memset(states, 0, 4 * width * sizeof(double))
    for i in range(n):
        check_at_row(i)
        add_row(
            &rows[i], &details[i], x.columns + i * m, x.entries + i * m, m, width,
            4 if has_slope else 2, states, half,
        )
        for k in range(2 * width if has_slope else 0):
            states[k] += states[2 * width + k]
    return 0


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
    cdef double error, precision, per_total, least = INFINITY, total = 0.0
    cdef int k
    for k in range(n_modes):
        error = row.value - (row.response * modes[k].a[0] + modes[k].a[1])
        precision = update(&modes[k], row.response, error, noises[k])
        squares[k] = error * error * precision
        least = min(least, squares[k])
        chances[k] *= sqrt(precision * PER_TURN)
    for k in range(n_modes):
        chances[k] *= exp(max(least - squares[k], -MOST_LAG) / 2)
        total += chances[k]
    per_total = 1 / total
    for k in range(n_modes):
        chances[k] *= per_total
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
