"""The spin separator's causal filter: a random walk under bursts, dropouts and jumps.

It is a Kalman filter that skips the rows outside a gate. Two rivals follow the rows skipped, one
above the level and one under it, and a rival that outlasts any burst or dip takes over.

The inputs are `(n_rows,)`, `drift_state` is `(n_nodes, 2)` and `out` is `(4, n_rows)`.
"""

from libc.math cimport INFINITY, M_PI, NAN, exp, fabs, log, sqrt

from .._statespace.interrupt cimport check_interrupt
from ._drift_nodes cimport Drift, drift_at, learn_drift


cdef struct Rival:
    double level
    double support  # rows that agree with the level
    double run  # rows on its side since the last one inside the gate

cdef struct State:  # all zero before the first row
    double level
    double variance
    double support
    double bias  # a running mean of the errors, which shows a ramp
    double row
    Rival above
    Rival below

cdef struct Model:
    double noise_variance
    double step_variance
    double gate
    double longest_burst
    double longest_dip
    double signal_fraction
    double signal_size
    double drift_start  # rows of drift assumed before the first row

cdef double DROPOUT_FRACTION = 0.002  # of rows: enough that a dropout costs the score little
cdef double EXCLUDED_FRACTION = 0.4  # of rows at excluded phases, on each side of the background
cdef double BIAS_WEIGHT = 0.1  # per row, so that a ramp shows within about ten
cdef double RIVAL_MEMORY = 4  # rows, so that a rival keeps up with a ramp
cdef double BIAS_LIMIT = 0.6  # in noise standard deviations: 2.6 times the bias's own


def advance(
    const double[::1] values,
    const double[::1] phase,
    const unsigned char[::1] excluded,
    Model model,
    const double[::1] drift_rates,
    State state,
    double[:, ::1] drift_state,
    double[:, ::1] out,
):
    """Filter log data less the fixed response, and return their log-likelihood and the state.

    The rows of `out` are the trend, its variance, the drift and its variance.
    """
    cdef Py_ssize_t t, n = values.shape[0]
    cdef Drift drift
    cdef double error, variance, total = 0
    if not (
        phase.shape[0] == excluded.shape[0] == out.shape[1] == n
        and out.shape[0] == 4
        and drift_state.shape[0] == drift_rates.shape[0]
        and drift_state.shape[1] == 2
    ):
        raise ValueError("advance: the shapes do not match.")
    cdef State *now = &state
    with nogil:
        for t in range(n):
            if t % 1_000_000 == 999_999:
                check_interrupt()
            now.row += 1
            now.variance += model.step_variance
            drift = drift_at(phase[t], drift_rates, drift_state, model.drift_start + now.row)
            error = values[t] - drift.mean - now.level
            variance = now.variance + drift.variance + model.noise_variance
            if error != error:
                pass
            elif now.support == 0:
                now.level, now.support = values[t] - drift.mean, 1
                now.variance = model.noise_variance + drift.variance
            elif excluded[t]:
                total += _log_density(error, variance, EXCLUDED_FRACTION, EXCLUDED_FRACTION, &model)
            else:
                total += _log_density(
                    error, variance, model.signal_fraction, DROPOUT_FRACTION, &model
                )
                if error * error > model.gate * model.gate * variance:
                    _challenge(now, &model, error)
                else:
                    _accept(now, &model, error, variance)
                    learn_drift(&drift, error, variance)

            out[0, t] = now.level if now.support else NAN
            out[1, t] = now.variance if now.support else INFINITY
            out[2, t], out[3, t] = drift.mean, drift.variance
    return total, state


cdef inline double _log_density(
    double error, double variance, double above, double below, const Model *model
) noexcept nogil:
    """A Gaussian background, with a half-Cauchy tail on each side for signal and dropouts."""
    cdef double size = model.signal_size
    cdef double tail = 2 * size / (M_PI * (size * size + error * error))
    cdef double bulk = exp(-error * error / (2 * variance)) / sqrt(2 * M_PI * variance)
    return log((1 - above - below) * bulk + (above if error > 0 else below) * tail)


cdef inline void _accept(
    State *now, const Model *model, double error, double variance
) noexcept nogil:
    cdef double gain = now.variance / variance, lag
    now.level += gain * error
    now.variance *= 1 - gain
    now.support += 1
    now.above.run = now.below.run = 0
    now.bias += BIAS_WEIGHT * (error / sqrt(variance) - now.bias)
    lag = fabs(now.bias) - BIAS_LIMIT
    if lag > 0:
        now.variance += BIAS_WEIGHT * lag * lag * model.noise_variance


cdef inline void _challenge(State *now, const Model *model, double error) noexcept nogil:
    cdef Rival *rival = &now.above if error > 0 else &now.below
    cdef double value = now.level + error, reach = model.gate * sqrt(model.noise_variance)
    cdef double patience = model.longest_burst if error > 0 else model.longest_dip
    if rival.run == 0 or value < rival.level - reach:
        rival.level, rival.support = value, 1
    elif value < rival.level + reach:
        rival.support += 1
        rival.level += (value - rival.level) / min(rival.support, RIVAL_MEMORY)
    rival.run += 1
    # A young level may itself be a burst or a dropout, so it yields sooner.
    if rival.run > min(patience, 2 * now.support if error > 0 else now.support / 2):
        now.level, now.support, now.variance = rival.level, rival.run, model.noise_variance
        now.above.run = now.below.run = now.bias = 0
