"""Go through a channel row by row: filter it, weigh its bursts, and write its components.

A streamed row must cost less than a few NumPy calls, so `ChannelFilter` does everything from the
data to the components in one pass. `compose` writes the same components from a smoothed background.

`values` and each array in `out` are `(n_rows, n_channels)`, of which a call handles one channel.
"""

from libc.math cimport INFINITY, NAN, exp, expm1, fabs, floor, log, log1p, sqrt

from .._statespace.interrupt cimport check_interrupt
from ._bins_kernel cimport at_phase
from ._chain cimport (
    ENDS, GOES_ON, MOST_SIZES, NEGLIGIBLE, STARTS, STAYS_QUIET, Chain, Row,
    as_burst, count_deviation, forward, log_count_measure, weigh_steps,
)
from ._filters cimport (
    Adaptive, Drift, Noise, Rivals, Steady, Trend, Walk, adaptive_row, drift_at, steady_row
)

import numpy as np


cdef enum:
    N_ESTIMATES = 8

cdef struct Estimate:  # of one row, in logarithms
    double trend
    double response
    double trend_variance
    double response_variance
    double noise_std
    double deviation  # in standard deviations of the noise
    double in_burst
    double phase  # in turns

cdef struct Reading:  # the data's scale, and the rule for signal
    bint linear
    double gain  # the value of one count, or 1
    double nepers  # per unit, if the data are logarithms; else 0
    double turn  # in the unit of the phase that is returned
    bint two_sided
    double n_deviations  # from which a row is signal
    bint by_chain  # whether the adaptive model's chain decides instead
    double least_size  # of a row that the chain calls signal, in logarithms

cdef enum:  # the components, in the order of `_COMPONENTS`
    BACKGROUND
    BACKGROUND_STD
    TREND
    TREND_STD
    SIGNAL
    IS_SIGNAL
    CLEANED
    DEMODULATED
    NOISE_STD
    DEVIATION
    PHASE
    N_COMPONENTS

cdef struct LastPhase:
    double turns  # NaN before the first that is known
    double age  # in rows

cdef double RANGE_MARGIN = 1e-12  # turns, so that rounding leaves a range's ends in it
cdef double LARGEST_PRODUCT = 1e50  # of densities before a logarithm is taken, short of overflow

cdef tuple _COMPONENTS = (
    "background", "background_std", "trend", "trend_std", "signal", "is_signal", "cleaned",
    "demodulated", "noise_std", "deviation", "phase",
)

#: The columns of the arrays, each with a row for each channel, that a filter's state consists of.
STATE_WIDTHS = {
    "phase": sizeof(LastPhase) // sizeof(double),
    "trend": sizeof(Trend) // sizeof(double),
    "rivals": sizeof(Rivals) // sizeof(double),
    "noise": sizeof(Noise) // sizeof(double),
}


cdef class ChannelFilter:
    """A channel's causal filter. `model` has the arrays below, and the fields of the structs."""

    cdef bint is_adaptive, interpolates
    cdef double phase_step
    cdef Walk walk
    cdef Steady steady
    cdef Adaptive adaptive
    cdef Chain chain
    cdef Reading reading
    cdef const double[::1] response, spread_response, drift_rates
    cdef const double[:, ::1] sizes, excluded_ranges

    def __cinit__(self, dict model, Reading reading):
        self.is_adaptive, self.interpolates = "sizes" in model, model["interpolates"]
        self.phase_step, self.excluded_ranges = model["phase_step"], model["excluded_ranges"]
        self.response = self.spread_response = model["response"]
        self.walk, self.reading, self.drift_rates = model, reading, model["drift_rates"]
        if self.is_adaptive:
            self.adaptive, self.chain = model, model
            self.spread_response, self.sizes = model["spread_response"], model["sizes"]
            _check_sizes(self.sizes)
        else:
            self.steady = model
        if not (self.response.shape[0] and self.spread_response.shape[0]) or (
            self.excluded_ranges.shape[1] != 2
        ):
            raise ValueError("ChannelFilter: the shapes do not match.")

    def advance(
        self,
        const double[:, ::1] values,
        const double[::1] phase,
        double turn,
        dict state,
        dict out,
        Py_ssize_t channel,
    ):
        """Go on from `state`, and fill in `out`. If that is empty, return the log-likelihood.

        `phase` is `(n_rows,)`, in a unit of which a spin has `turn`, and NaN where unknown.
        `state` has the arrays of `STATE_WIDTHS`, and `drift`: `(n_channels, n_nodes, 2)`.
        """
        cdef Py_ssize_t t, n_rows = values.shape[0], width = values.shape[1]
        cdef double[:, :, ::1] nodes = state["drift"]
        if not (
            phase.shape[0] == n_rows
            and 0 <= channel < width == nodes.shape[0]
            and nodes.shape[1] >= self.drift_rates.shape[0]
            and nodes.shape[2] == 2
        ):
            raise ValueError("advance: the shapes do not match.")
        cdef double *outputs[N_COMPONENTS]
        _find_outputs(out, n_rows, width, channel, outputs)
        cdef LastPhase *kept_phase = <LastPhase *>_row(state["phase"], channel, sizeof(LastPhase))
        cdef Trend *kept_trend = <Trend *>_row(state["trend"], channel, sizeof(Trend))
        cdef Rivals *kept_rivals = <Rivals *>_row(state["rivals"], channel, sizeof(Rivals))
        cdef Noise *kept_noise = <Noise *>_row(state["noise"], channel, sizeof(Noise))
        # Copies, since the threads of neighbouring channels would share their cache lines
        cdef LastPhase last = kept_phase[0]
        cdef Trend trend = kept_trend[0]
        cdef Rivals rivals = kept_rivals[0]
        cdef Noise noise = kept_noise[0]
        cdef Estimate row
        cdef bint excluded, scores = not out
        cdef double total = 0, product = 1
        with nogil:
            for t in range(n_rows):
                if t % 1_000_000 == 999_999:
                    check_interrupt()
                row.phase = _next_phase(&last, phase[t] / turn, self.phase_step)
                excluded = _in_ranges(row.phase, self.excluded_ranges)
                product *= _filter_row(
                    self, &trend, &rivals, &noise, &nodes[channel, 0, 0],
                    values[t, channel], excluded, scores, &total, &row,
                )
                if not 1 / LARGEST_PRODUCT < product < LARGEST_PRODUCT:
                    total, product = total + log(product), 1
                if not scores:
                    _write(outputs, t * width, values[t, channel], &row, excluded, &self.reading)
        kept_phase[0], kept_trend[0], kept_rivals[0], kept_noise[0] = last, trend, rivals, noise
        return total + log(product)


def compose(
    const double[:] values, const unsigned char[::1] excluded, Reading reading, dict out, *estimates
):
    """Fill in `out`, for one channel. `estimates` has a series for each field of `Estimate`."""
    cdef Py_ssize_t i, t, n_rows = values.shape[0]
    cdef const double[:] series
    cdef const double *firsts[N_ESTIMATES]
    cdef Py_ssize_t[N_ESTIMATES] strides  # 0 for a constant
    cdef double[N_ESTIMATES] x
    cdef Estimate row
    if {excluded.shape[0], *map(len, estimates)} != {n_rows} or len(estimates) != N_ESTIMATES:
        raise ValueError("compose: the shapes do not match.")
    for i in range(N_ESTIMATES):
        series = estimates[i]
        firsts[i], strides[i] = &series[0], series.strides[0] // <Py_ssize_t>sizeof(double)
    cdef double *outputs[N_COMPONENTS]
    _find_outputs(out, n_rows, 1, 0, outputs)
    with nogil:
        for t in range(n_rows):
            for i in range(N_ESTIMATES):
                x[i] = firsts[i][t * strides[i]]
            row = Estimate(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7])
            _write(outputs, t, values[t], &row, excluded[t], &reading)


# Weighing the bursts of a whole record. Each series is (n_rows,), with NaN for gaps.

def deviations(const double[::1] counts, const double[::1] log_rate, double[::1] out):
    """Give the signed root of each count's Poisson deviance."""
    cdef Py_ssize_t t
    if not counts.shape[0] == log_rate.shape[0] == out.shape[0]:
        raise ValueError("deviations: the shapes do not match.")
    with nogil:
        for t in range(out.shape[0]):
            out[t] = count_deviation(counts[t], log_rate[t])


def weigh_rows(
    const double[::1] values,
    const double[::1] background,
    const double[::1] deviation,
    const double[::1] spread,
    Chain chain,
    const double[:, ::1] sizes,
    double[::1] in_burst,
    double[::1] size_counts,
):
    """Run the chain forwards and back over a given background.

    Gives each row's probability of being in a burst, and the expected rows of each size.
    Rows whose deviation is NaN get 0. Returns the expected number of bursts.
    """
    cdef Py_ssize_t t, k, n = values.shape[0]
    cdef double[MOST_SIZES] by_size
    cdef double before = 0, after, starts, n_bursts = 0
    cdef double *step
    cdef Row row, previous = Row(0, 0, 0)
    _check_sizes(sizes)
    if not (
        background.shape[0] == deviation.shape[0] == spread.shape[0] == in_burst.shape[0] == n
        and size_counts.shape[0] == sizes.shape[0]
    ):
        raise ValueError("weigh_rows: the shapes do not match.")
    cdef double[:, ::1] steps = np.empty((n, 4))
    with nogil:
        for t in range(n):
            step, row = &steps[t, 0], Row(deviation[t], spread[t], 0)
            if row.deviation != row.deviation:
                step[STAYS_QUIET], step[STARTS], step[ENDS], step[GOES_ON] = 1, 0, 1, 0
                row.spread = before = 0
            else:
                row.as_burst = as_burst(values[t], background[t], &row, &chain, sizes, by_size)
                weigh_steps(&row, &previous, &chain, step)
                forward(&before, step)
            in_burst[t], previous = before, row

        size_counts[:] = 0
        after = before
        for t in range(n - 1, -1, -1):
            step, before = &steps[t, 0], in_burst[t - 1] if t else 0
            in_burst[t] = after
            starts = after * _share((1 - before) * step[STARTS], before * step[GOES_ON])
            n_bursts += starts
            if after > 1e-4:  # the rest add next to nothing
                row = Row(deviation[t], spread[t], 0)
                row.as_burst = as_burst(values[t], background[t], &row, &chain, sizes, by_size)
                for k in range(sizes.shape[0] if row.as_burst > NEGLIGIBLE else 0):
                    size_counts[k] += after * by_size[k] / row.as_burst
            after += (1 - after) * _share(before * step[ENDS], (1 - before) * step[STAYS_QUIET])
            after = min(max(after - starts, 0.0), 1.0)
    return n_bursts


cdef int _check_sizes(const double[:, ::1] sizes) except -1:
    if not 0 < sizes.shape[0] <= MOST_SIZES or sizes.shape[1] != 3:
        raise ValueError("The shapes of the bursts' sizes do not match.")
    return 0


cdef inline double _share(double part, double rest) noexcept nogil:
    return part / (part + rest) if part > 0 else 0


# Filtering

cdef inline double _filter_row(
    ChannelFilter model,
    Trend *trend,
    Rivals *rivals,
    Noise *noise,
    double *nodes,
    double value,
    bint excluded,
    bint scores,
    double *log_measure,
    Estimate *row,
) noexcept nogil:
    """Take in a value at `row.phase`, and complete `row`.

    If it `scores`, return its density, and for a count add to `log_measure`. Otherwise return 1.
    """
    cdef double spread, density
    cdef double fixed = at_phase(
        row.phase, &model.response[0], model.response.shape[0], model.interpolates
    )
    trend.n_rows += 1
    trend.variance += model.walk.step_variance
    cdef Drift drift = drift_at(
        row.phase, model.drift_rates, nodes, model.walk.drift_start + trend.n_rows
    )
    if model.chain.counts:
        value /= model.reading.gain
    elif model.reading.linear:
        value = log(value) if value > 0 else NAN

    if model.is_adaptive:
        spread = noise.log_spread + at_phase(
            row.phase, &model.spread_response[0], model.spread_response.shape[0], model.interpolates
        )
        spread = max(model.adaptive.usual_spread * exp(spread), model.adaptive.least_spread)
        density = adaptive_row(
            trend, noise, &drift, &model.walk, &model.adaptive, &model.chain, model.sizes,
            value, fixed, spread, excluded, &row.deviation,
        )
        if not (scores and density):
            density = 1
        elif model.chain.counts:
            log_measure[0] += log_count_measure(value)
    else:
        density = steady_row(
            trend, rivals, &drift, &model.walk, &model.steady, value - fixed, excluded, scores
        )
        spread, row.deviation = model.steady.noise_std, value - trend.level - (fixed + drift.mean)

    row.trend = trend.level if trend.support else NAN
    row.trend_variance = trend.variance if trend.support else INFINITY
    row.response, row.response_variance = fixed + drift.mean, drift.variance
    row.noise_std = spread * exp(-(row.trend + row.response) / 2) if model.chain.counts else spread
    row.deviation, row.in_burst = row.deviation / spread, noise.in_burst
    return density


cdef inline double _next_phase(LastPhase *last, double turns, double step) noexcept nogil:
    """Return a row's phase, from 0 to 1. One that is unknown goes on from the last known."""
    if turns == turns:
        last.turns, last.age = turns, 0
    else:
        last.age += 1
        turns = last.turns + step * last.age
    return turns if 0 <= turns < 1 else turns - floor(turns)


cdef inline bint _in_ranges(double phase, const double[:, ::1] ranges) noexcept nogil:
    """Say if a phase lies in any range, given by its start and its width."""
    cdef Py_ssize_t i
    cdef double past
    for i in range(ranges.shape[0]):
        past = phase - ranges[i, 0] + RANGE_MARGIN
        if past - floor(past) <= ranges[i, 1] + 2 * RANGE_MARGIN:
            return True
    return False


cdef double *_row(double[:, ::1] array, Py_ssize_t channel, size_t n_bytes) except NULL:
    if channel >= array.shape[0] or array.shape[1] * sizeof(double) != n_bytes:
        raise ValueError("The shapes of the filter's state do not match.")
    return &array[channel, 0]


# Components

cdef void _write(
    double **out,
    Py_ssize_t at,
    double value,
    const Estimate *row,
    bint excluded,
    const Reading *reading,
) noexcept nogil:
    """Write the components of one row, in the data's own scale."""
    cdef double trend = row.trend, background = row.trend + row.response, signal = 0
    cdef bint linear = reading.linear, is_signal = not excluded and _is_signal(row, reading)
    if linear:
        trend = reading.gain * exp(trend)
        if is_signal or out[BACKGROUND] or out[BACKGROUND_STD]:
            background = reading.gain * exp(background)
    if row.deviation != row.deviation:  # the row is missing
        value = signal = NAN
    elif is_signal and reading.nepers:
        signal = _rise_over_trend(value - background, row.response, reading.nepers)
    elif is_signal:
        signal = value - background

    if out[CLEANED]:
        out[CLEANED][at] = trend + signal
    if out[SIGNAL]:
        out[SIGNAL][at] = signal
    if out[BACKGROUND]:
        out[BACKGROUND][at] = background
    if out[DEMODULATED]:
        out[DEMODULATED][at] = value * exp(-row.response) if linear else value - row.response
    if out[IS_SIGNAL]:
        out[IS_SIGNAL][at] = is_signal
    if out[TREND]:
        out[TREND][at] = trend
    if out[TREND_STD]:
        out[TREND_STD][at] = sqrt(row.trend_variance) * (trend if linear else 1)
    if out[BACKGROUND_STD]:
        out[BACKGROUND_STD][at] = sqrt(row.trend_variance + row.response_variance) * (
            background if linear else 1
        )
    if out[NOISE_STD]:
        out[NOISE_STD][at] = row.noise_std
    if out[DEVIATION]:
        out[DEVIATION][at] = row.deviation
    if out[PHASE]:
        out[PHASE][at] = row.phase * reading.turn


cdef inline bint _is_signal(const Estimate *row, const Reading *reading) noexcept nogil:
    cdef double size = fabs(row.deviation) if reading.two_sided else row.deviation
    if reading.by_chain:
        return row.in_burst > 0.5 and size * row.noise_std > reading.least_size
    return size > reading.n_deviations


cdef inline double _rise_over_trend(double excess, double response, double nepers) noexcept nogil:
    """Return the logarithm of trend plus signal less that of the trend, with no overflow."""
    cdef double ratio = nepers * (response + excess) + log(-expm1(-nepers * excess))
    return (max(ratio, 0.0) + log1p(exp(-fabs(ratio)))) / nepers


cdef int _find_outputs(
    dict out, Py_ssize_t n_rows, Py_ssize_t width, Py_ssize_t channel, double **firsts
) except -1:
    """Point to the channel's first row in each component, or to NULL if `out` lacks it."""
    cdef double[:, ::1] array
    cdef Py_ssize_t i
    for i in range(N_COMPONENTS):
        firsts[i] = NULL
    for name, array in out.items():
        if array.shape[0] != n_rows or array.shape[1] != width:
            raise ValueError("The shapes of the components do not match.")
        i = _COMPONENTS.index(name)
        firsts[i] = &array[0, channel]
    return 0
