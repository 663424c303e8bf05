"""One row of each causal filter.

Both are Kalman filters of a random walk. The paper's model skips the rows outside a gate; two
rivals follow those rows, one above the level and one under it, and a rival that outlasts any
burst or dip takes over. The adaptive model weighs each row by the chain, and follows the spread.

The response's drift is a random walk at each of a few phases, without covariances. `nodes` is
(n_nodes, 2): each one's mean, and the variance that data have removed from its prior.
"""

from libc.math cimport M_PI, NAN, copysign, exp, fabs, log, sqrt

from ._bins_kernel cimport between_centers
from ._chain cimport (
    DROPOUT_CHANCE, MOST_SIZES, NEGLIGIBLE, Chain, Row,
    as_burst, count_deviation, forward, gauss, weigh_steps, wild,
)

# What a filter carries from row to row. Each is a row of a stream's array, at first all zeros.

cdef struct Trend:
    double level
    double variance
    double support  # rows that agree with the level
    double n_rows

cdef struct Rival:
    double level
    double support
    double run  # rows on its side since the last one inside the gate

cdef struct Rivals:  # in the paper's model
    double bias  # a running mean of the errors, which shows a ramp
    Rival above
    Rival below

cdef struct Noise:  # in the adaptive model
    double log_spread  # relative to the fitted spread
    double in_burst
    double run  # recent rows that disagree with the level, negative if they are under it
    Row previous

cdef struct Walk:  # the parameters of both models
    double step_variance
    double gate  # in standard deviations: a row further out disagrees with the level
    double longest_burst
    double longest_dip
    double drift_start  # rows of drift assumed before the first row

cdef struct Steady:
    double noise_std
    double signal_fraction
    double signal_size

cdef struct Adaptive:
    double most_precision  # that one row may have for the trend
    double usual_spread
    double least_spread
    double spread_gain  # per row
    double full_weight  # in spreads: a row further out counts for less

cdef struct Drift:  # at one phase
    double mean
    double variance
    double *left  # the nodes on either side, or NULL if there is no drift
    double *right
    double left_covariance
    double right_covariance

cdef extern from *:
    """
    #define EXCLUDED_FRACTION 0.4
    #define BIAS_WEIGHT 0.1
    #define RIVAL_MEMORY 4.0
    #define BIAS_LIMIT 0.6
    #define RUN_DECAY 3.0
    """
    const double EXCLUDED_FRACTION  # of rows at excluded phases, on each side of the background
    const double BIAS_WEIGHT  # per row, so that a ramp shows within about ten
    const double RIVAL_MEMORY  # rows, so that a rival keeps up with a ramp
    const double BIAS_LIMIT  # in noise standard deviations: 2.6 times the bias's own
    const double RUN_DECAY  # rows of a run that an agreeing row undoes: counts may agree by luck


# The paper's model

cdef inline double steady_row(
    Trend *trend,
    Rivals *rivals,
    Drift *drift,
    const Walk *walk,
    const Steady *model,
    double value,
    bint excluded,
    bint scores,
) noexcept nogil:
    """Take in a logarithm less the fixed response. Return its density if it `scores`, or 1."""
    cdef double noise_variance = model.noise_std * model.noise_std
    cdef double error = value - drift.mean - trend.level
    cdef double variance = trend.variance + drift.variance + noise_variance
    if error != error:
        return 1
    if trend.support == 0:
        trend.level, trend.support = value - drift.mean, 1
        trend.variance = noise_variance + drift.variance
        return 1
    if excluded:
        return _density(error, variance, EXCLUDED_FRACTION, EXCLUDED_FRACTION, model)
    if error * error > walk.gate * walk.gate * variance:
        _challenge(trend, rivals, walk, model.noise_std, error)
    else:
        _accept(trend, rivals, noise_variance, error, variance)
        _learn_drift(drift, error, variance)
    if not scores:
        return 1
    return _density(error, variance, model.signal_fraction, DROPOUT_CHANCE, model)


cdef inline double _density(
    double error, double variance, double above, double below, const Steady *model
) noexcept nogil:
    """A Gaussian background, with a half-Cauchy tail on each side for signal and dropouts."""
    cdef double size = model.signal_size
    cdef double tail = 2 * size / (M_PI * (size * size + error * error))
    cdef double bulk = exp(-error * error / (2 * variance)) / sqrt(2 * M_PI * variance)
    return (1 - above - below) * bulk + (above if error > 0 else below) * tail


cdef inline void _accept(
    Trend *trend, Rivals *rivals, double noise_variance, double error, double variance
) noexcept nogil:
    cdef double gain = trend.variance / variance, lag
    trend.level += gain * error
    trend.variance *= 1 - gain
    trend.support += 1
    rivals.above.run = rivals.below.run = 0
    rivals.bias += BIAS_WEIGHT * (error / sqrt(variance) - rivals.bias)
    lag = fabs(rivals.bias) - BIAS_LIMIT
    if lag > 0:
        trend.variance += BIAS_WEIGHT * lag * lag * noise_variance


cdef inline void _challenge(
    Trend *trend, Rivals *rivals, const Walk *walk, double noise_std, double error
) noexcept nogil:
    cdef Rival *rival = &rivals.above if error > 0 else &rivals.below
    cdef double value = trend.level + error, reach = walk.gate * noise_std
    cdef double patience = walk.longest_burst if error > 0 else walk.longest_dip
    if rival.run == 0 or value < rival.level - reach:
        rival.level, rival.support = value, 1
    elif value < rival.level + reach:
        rival.support += 1
        rival.level += (value - rival.level) / min(rival.support, RIVAL_MEMORY)
    rival.run += 1
    # A young level may itself be a burst or a dropout, so it yields sooner.
    if rival.run > min(patience, 2 * trend.support if error > 0 else trend.support / 2):
        trend.level, trend.support, trend.variance = rival.level, rival.run, noise_std * noise_std
        rivals.above.run = rivals.below.run = rivals.bias = 0


# The adaptive model

cdef inline double adaptive_row(
    Trend *trend,
    Noise *noise,
    Drift *drift,
    const Walk *walk,
    const Adaptive *model,
    const Chain *chain,
    const double[:, ::1] sizes,
    double value,
    double response,
    double spread,
    bint excluded,
    double *deviation,
) noexcept nogil:
    """Take in a logarithm or a count, and give its `deviation`. Return its density, or 0."""
    cdef double[MOST_SIZES] by_size
    cdef double[4] step
    cdef double slope, density = 0, mean = trend.level + response + drift.mean
    cdef Row row = Row(NAN, 0, 0)
    if value + mean != value + mean:
        noise.in_burst = 0
    elif trend.support == 0:
        _restart(trend, noise, &row, value, response + drift.mean, spread, chain.counts)
    else:
        slope = exp(mean) if chain.counts else 1  # squared, of the deviation in the mean
        row.deviation = count_deviation(value, mean) if chain.counts else value - mean
        row.spread = sqrt(spread * spread + slope * (trend.variance + drift.variance))
        if excluded:
            density = (gauss(row.deviation, row.spread) + wild(&row)) / 2
            noise.in_burst = row.spread = 0
        else:
            row.as_burst = as_burst(value, mean, &row, chain, sizes, by_size)
            weigh_steps(&row, &noise.previous, chain, step)
            density = forward(&noise.in_burst, step)
            _learn(trend, noise, drift, &row, value, slope, spread, chain, model)
            _learn_spread(noise, &row, chain.tail, walk.gate, model)
            if _is_outlasted(trend, noise, &row, walk):
                _restart(trend, noise, &row, value, response + drift.mean, spread, chain.counts)
    noise.previous, deviation[0] = row, row.deviation
    return density


cdef inline void _restart(
    Trend *trend, Noise *noise, Row *row, double value, double response, double spread, bint counts
) noexcept nogil:
    """Start the level from one row. Half a count keeps the logarithm of a zero finite."""
    trend.level = (log(value + 0.5) if counts else value) - response
    trend.variance = spread * spread / (value + 0.5 if counts else 1)
    trend.support = 1
    noise.run = noise.in_burst = row.deviation = row.spread = 0


cdef inline void _learn(
    Trend *trend,
    const Noise *noise,
    Drift *drift,
    const Row *row,
    double value,
    double slope,
    double spread,
    const Chain *chain,
    const Adaptive *model,
) noexcept nogil:
    """Revise the level and the drift, as far as the row is background."""
    cdef double squared = (row.deviation / row.spread) ** 2, quiet = 1 - noise.in_burst
    cdef double weight = quiet * min(1.0, model.full_weight ** 2 / (squared + NEGLIGIBLE))
    cdef double doubt = trend.variance + drift.variance, precision = slope / (spread * spread)
    cdef double capped = min(precision, model.most_precision), error, variance
    variance = _linearise(row, value / slope, doubt, weight * capped, chain.counts, &error)
    trend.level += trend.variance * error / variance
    trend.variance -= trend.variance * trend.variance / variance
    if drift.left != NULL:
        variance = _linearise(row, value / slope, doubt, weight * precision, chain.counts, &error)
        _learn_drift(drift, error, variance)


cdef inline void _learn_spread(
    Noise *noise, const Row *row, double tail, double gate, const Adaptive *model
) noexcept nogil:
    """Step along the score of the log spread under Student's t, over its information."""
    cdef double squared = (row.deviation / row.spread) ** 2
    cdef double score = min((tail + 1) * squared / (tail + squared) - 1, gate * gate)
    noise.log_spread += model.spread_gain * (1 - noise.in_burst) * (tail + 3) / (2 * tail) * score
    noise.log_spread = max(noise.log_spread, log(model.least_spread / model.usual_spread))


cdef inline double _linearise(
    const Row *row, double ratio, double doubt, double precision, bint counts, double *error
) noexcept nogil:
    """Give the row's error in the log background, and return that error's variance.

    A few counts are far from linear in it, so theirs is the error that moves it as a gamma law's
    mean would move. `ratio` is the count over its rate.
    """
    cdef double factor = (1 + doubt * precision * ratio) / (1 + doubt * precision) if counts else 1
    cdef double variance = doubt + 1 / (precision * factor + NEGLIGIBLE)
    error[0] = log(factor) * variance / doubt if counts else row.deviation
    return variance


cdef inline bint _is_outlasted(
    Trend *trend, Noise *noise, const Row *row, const Walk *walk
) noexcept nogil:
    """Say if the rows have lain to one side for longer than any burst or dip does."""
    cdef double side = copysign(1, row.deviation), patience
    if noise.in_burst < 0.5 and row.deviation > -walk.gate * row.spread:
        trend.support += 1
        noise.run = copysign(max(fabs(noise.run) - RUN_DECAY, 0.0), noise.run)
        return False
    noise.run = side + (noise.run if noise.run * side > 0 else 0)
    patience = walk.longest_burst if noise.in_burst >= 0.5 else walk.longest_dip
    # A young level may itself be a burst or a dropout, so it yields sooner.
    return fabs(noise.run) > min(patience, 2 * trend.support)


# The drift

cdef inline Drift drift_at(
    double phase, const double[::1] rates, double *nodes, double n_steps
) noexcept nogil:
    """Interpolate between the nodes, which have walked for `n_steps` rows."""
    cdef Drift drift = Drift(0, 0, NULL, NULL, 0, 0)
    cdef Py_ssize_t left, right
    cdef double share
    if rates.shape[0]:
        share = between_centers(phase, rates.shape[0], &left, &right)
        drift.left, drift.right = nodes + 2 * left, nodes + 2 * right
        drift.left_covariance = (1 - share) * (rates[left] * n_steps - drift.left[1])
        drift.right_covariance = share * (rates[right] * n_steps - drift.right[1])
        drift.mean = (1 - share) * drift.left[0] + share * drift.right[0]
        drift.variance = (1 - share) * drift.left_covariance + share * drift.right_covariance
    return drift


cdef inline void _learn_drift(Drift *drift, double error, double variance) noexcept nogil:
    """Take in a prediction error of the given variance."""
    if drift.left == NULL:
        return
    drift.left[0] += drift.left_covariance * error / variance
    drift.left[1] += drift.left_covariance * drift.left_covariance / variance
    drift.right[0] += drift.right_covariance * error / variance
    drift.right[1] += drift.right_covariance * drift.right_covariance / variance
    drift.mean += drift.variance * error / variance
    drift.variance -= drift.variance * drift.variance / variance
