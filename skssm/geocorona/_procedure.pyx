"""Python's way in to the steps: each entry runs a batch of channels without the GIL.

`values` has one row for each channel, and so has `fits`, whose columns are `FIELDS`. `phases` is
in radians, with a row for each channel and a column for each record. Both are updated in place.

`CausalFilter` serves streams. The last two entries serve the extended model, which keeps one
record's `rows` and `details` in Python, with a column for each number of a Row or a Detail.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, fabs, floor, isnan, sqrt
from libc.string cimport memcpy, memset

from ._background cimport (
    N_MODES, Detail, Estimate, Model, Regressors, Row, Scores, Tracker, add_information,
    filter_rows, history_size, smooth_rows, track_rows,
)
from .._statespace.interrupt cimport check_at_row
from ._channel cimport NO_RESPONSE, Channel, lowest_rate
from ._steps cimport (
    _FIXED, _FREE, _LIKELY, _NEAR, MOST_POINTS, Fit, adapt, copy, fit_channel, fit_trend_alone,
    forecast_deviance, forecast_error, take_fit, weigh_evidence
)

FIXED, NEAR, LIKELY, FREE = _FIXED, _NEAR, _LIKELY, _FREE
MODES = N_MODES
FIELDS = (
    "scale", "clutter", "shape", "noise", "trend_step", "intensity_step",
    "deviance", "drift", "drift_information", "n_iter", "converged", "surprise",
    "gate", "pace", "shot", "flicker", "saturates", "ceiling",
    "plain_noise", "plain_step", "misfit", "line", "line_step", "is_extended", "is_learned",
)
COMPONENTS = (
    "background", "background_std", "intensity", "intensity_std", "trend", "trend_std", "envelope",
    "cleaned",
)

cdef enum:  # the positions in COMPONENTS
    BACKGROUND, BACKGROUND_STD, INTENSITY, INTENSITY_STD, TREND, TREND_STD, ENVELOPE, CLEANED
    N_COMPONENTS

cdef enum:
    BLOCK = 64  # rows that the causal filter takes at once, on the stack


cdef int require(bint holds) except -1:
    if not holds:
        raise ValueError("The arrays given to the geocorona kernel do not agree in shape.")
    return 0


cdef int check_fits(const double[:, ::1] fits, Py_ssize_t n_responses) except -1:
    require(fits.shape[1] == len(FIELDS))
    for c in range(fits.shape[0]):
        require(NO_RESPONSE <= (<const Fit*>&fits[c, 0]).shape < n_responses)
    return 0


cdef int check(Channel ch, const double[:, ::1] values, const double[:, ::1] phases,
               const double[:, ::1] fits, int n_points) except -1:
    require(values.shape[0] == phases.shape[0] == fits.shape[0] and values.shape[1] == ch.n_rows)
    require(phases.shape[1] == ch.n_records and 0 <= n_points <= MOST_POINTS)
    return check_fits(fits, ch.cells.shape[0])


def survey(Channel ch not None, const double[:, ::1] values not None,
           double[:, ::1] phases not None, double[:, ::1] fits not None, int n_points):
    """Scan the phase with each response, and keep the most evidence as `deviance`."""
    cdef Py_ssize_t c
    cdef int shape
    cdef double evidence
    cdef Fit* fit
    check(ch, values, phases, fits, n_points)
    with nogil:
        for c in range(values.shape[0]):
            fit = <Fit*>&fits[c, 0]
            ch.load(&values[c, 0], fit.scale)
            fit_trend_alone(ch, 1)
            fit.deviance = -INFINITY
            for shape in range(ch.cells.shape[0]):
                ch.shape = shape
                evidence = weigh_evidence(ch, n_points)
                if evidence > fit.deviance:
                    fit.deviance = evidence
                    copy(&ch.phases[0], &phases[c, 0], ch.n_records)


def fit(Channel ch not None, const double[:, ::1] values not None, double[:, ::1] phases not None,
        double[:, ::1] fits not None, int n_points, int knowledge, double most_drift,
        int max_iter, double[:, ::1] errors not None):
    """Fit each channel, and write its forecast errors. With `n_points` of 0, fit a trend alone."""
    cdef Py_ssize_t c, i
    check(ch, values, phases, fits, n_points)
    require(errors.shape[0] == values.shape[0] and errors.shape[1] == ch.n_rows)
    ch.pivot = 0.0 if knowledge == _FIXED else 0.5
    with nogil:
        for c in range(values.shape[0]):
            ch.load(&values[c, 0], (<Fit*>&fits[c, 0]).scale)
            fit_channel(
                ch, &phases[c, 0], knowledge, n_points, most_drift, max_iter, <Fit*>&fits[c, 0]
            )
            for i in range(ch.n_rows):
                errors[c, i] = forecast_error(ch, i)


def score(Channel ch not None, const double[:, ::1] values not None,
          double[:, ::1] phases not None, double[:, ::1] fits not None, int n_points,
          int knowledge, int max_iter):
    """Set `deviance` to that of new records, of which there is one unless the phases are fixed."""
    cdef Py_ssize_t c
    cdef Fit* fit
    check(ch, values, phases, fits, n_points)
    require(ch.n_records == 1 or knowledge == _FIXED)
    with nogil:
        for c in range(values.shape[0]):
            fit = <Fit*>&fits[c, 0]
            ch.load(&values[c, 0], fit.scale)
            if knowledge == _FIXED or fit.shape == NO_RESPONSE:
                take_fit(ch, fit, &phases[c, 0])
                fit.deviance = forecast_deviance(ch, fit, _FIXED)
            else:
                adapt(ch, fit, &phases[c, 0], knowledge, n_points, max_iter)
                fit.deviance = forecast_deviance(ch, fit, knowledge)


cdef inline void describe(double* parts, const Row* row, const Estimate* x, double phase_variance,
                          double scale) noexcept nogil:
    """Set a row's components, up to the envelope."""
    parts[<int>BACKGROUND] = scale * row.response * x.intensity
    parts[<int>BACKGROUND_STD] = scale * sqrt(
        row.response ** 2 * x.intensity_variance + (row.slope * x.intensity) ** 2 * phase_variance
    )
    parts[<int>INTENSITY] = scale * x.intensity
    parts[<int>INTENSITY_STD] = scale * sqrt(x.intensity_variance)
    parts[<int>TREND] = scale * x.trend
    parts[<int>TREND_STD] = scale * sqrt(x.trend_variance)
    parts[<int>ENVELOPE] = scale * sqrt(x.step_variance)


def smooth(Channel ch not None, const double[:, ::1] values not None,
           double[:, ::1] phases not None, double[:, ::1] fits not None, int n_points,
           int knowledge, int max_iter, double[:, :, ::1] out not None):
    """Write a new record's components, given all its rows: `out` is (CLEANED, channel, row)."""
    cdef double[:, ::1] variances = np.empty((ch.n_rows, 2))
    cdef Py_ssize_t c, i, k
    cdef Fit* fit
    cdef Row* row
    cdef Estimate x
    cdef double phase_variance
    cdef double[N_COMPONENTS] parts
    check(ch, values, phases, fits, n_points)
    require(ch.n_records == 1 and out.shape[0] == CLEANED)
    require(out.shape[1] == values.shape[0] and out.shape[2] == ch.n_rows)
    with nogil:
        for c in range(values.shape[0]):
            fit = <Fit*>&fits[c, 0]
            ch.load(&values[c, 0], fit.scale)
            adapt(ch, fit, &phases[c, 0], knowledge, n_points, max_iter)
            ch.smooth(&variances[0, 0])
            phase_variance = (knowledge != _FIXED) / (max(ch.scores.information[0], 0.0) + 1)
            for i in range(ch.n_rows):
                check_at_row(i)
                row = &ch.rows[i]
                x = Estimate(
                    row.intensity, row.trend, variances[i, 0], variances[i, 1],
                    ch.model.intensity_step * row.envelope, row.variance,
                )
                describe(parts, row, &x, phase_variance, fit.scale)
                for k in range(CLEANED):
                    out[k, c, i] = parts[k]


cdef inline double look_up(const double[:, :, ::1] cells, Py_ssize_t curve,
                           double phase) noexcept nogil:
    cdef double turns = phase / (2 * M_PI), at = (turns - floor(turns)) * cells.shape[1]
    cdef Py_ssize_t cell = min(max(<Py_ssize_t>at, 0), cells.shape[1] - 1)
    return cells[curve, cell, 0] + (at - cell) * cells[curve, cell, 1]


cdef inline void add_source_noise(double* parts, const Row* row, const Estimate* x, const Fit* fit,
                                  bint is_poisson, double response_std) noexcept nogil:
    """Give the background its share of a row's residual, as `Extended.components` does."""
    cdef double background = row.response * x.intensity, light = fabs(background)
    cdef double shot = (fit.departures.shot + fit.noise * is_poisson) * light
    cdef double flicker = fit.departures.flicker * light * light
    cdef double own = flicker + shot * fit.is_learned, total = x.noise + shot + flicker
    cdef double residual = row.value - background - x.trend, share = 0.0
    cdef double variance = row.response ** 2 * x.intensity_variance + own
    variance += (response_std * x.intensity) ** 2
    if residual ** 2 < fit.departures.gate ** 2 * total:
        share = own / total
        parts[<int>BACKGROUND] += fit.scale * share * residual
    variance += share * (x.trend_variance - variance)
    parts[<int>BACKGROUND_STD] = fit.scale * sqrt(variance)


cdef class CausalFilter:
    """The fitted channels, prepared once, so that a streamed row costs a single call.

    `cells` holds the responses, and `doubts` each channel's standard error of its response, both
    as `Tables` lays them out. `phases` and `centres` have one number for each channel. `step` is
    the phase's usual advance in a row, and `height` the responses' scale.
    """

    cdef const double[:, :, ::1] cells, doubts
    cdef const double[:, ::1] fits
    cdef const double[:] phases, centres
    cdef double step, height
    cdef int intensity_order, trend_order, size
    cdef bint is_poisson, has_envelope

    def __init__(self, fits, phases, centres, cells, doubts, step, height, orders, is_poisson,
                 has_envelope):
        self.fits, self.phases, self.centres = fits, phases, centres
        self.cells, self.doubts, self.step, self.height = cells, doubts, step, height
        self.intensity_order, self.trend_order = orders
        self.is_poisson, self.has_envelope = is_poisson, has_envelope
        self.size = 2 * max(self.intensity_order, self.trend_order)
        require(len(fits) == len(phases) == len(centres) == len(doubts) and 2 <= self.size <= 4)
        require(self.cells.shape[2] == self.doubts.shape[2] == 2 and self.doubts.shape[1] > 0)
        check_fits(self.fits, self.cells.shape[0])

    def advance(self, const double[:, ::1] values not None, const double[:] phase not None,
                names, dict state not None):
        """Return the named components of the next rows, and update the arrays in `state`.

        `values` is (n_rows, n_channels). A row whose `phase`, in radians, is NaN is a gap.
        `_causal.start` lays the state out.
        """
        cdef double[:, ::1] chances = state["chances"]
        cdef double[:, :, ::1] means = state["means"]
        cdef double[:, :, :, ::1] covariances = state["covariances"]
        cdef double[::1] log_unrest = state["log_unrest"], known_phase = state["known_phase"]
        cdef Py_ssize_t c, k, n = self.fits.shape[0], size = self.size
        require(values.shape[0] == phase.shape[0] > 0 and values.shape[1] == n)
        require(n == chances.shape[0] == means.shape[0] == covariances.shape[0])
        require(N_MODES == chances.shape[1] == means.shape[1] == covariances.shape[1])
        require(size == means.shape[2] == covariances.shape[2] == covariances.shape[3])
        require(log_unrest.shape[0] == n and known_phase.shape[0] == 2)

        cdef double[:, ::1] column
        cdef double* outputs[N_COMPONENTS]
        memset(outputs, 0, sizeof(outputs))
        components = {}
        for name in names:
            column = components[name] = np.empty((values.shape[0], n))
            outputs[<int>COMPONENTS.index(name)] = &column[0, 0]

        cdef Tracker tracker
        cdef double* mode
        cdef double[2] anchor
        with nogil:
            for c in range(n):
                anchor = [known_phase[0], known_phase[1]]
                tracker.started, tracker.log_unrest = chances[c, 0] > 0, log_unrest[c]
                for k in range(N_MODES):
                    tracker.chances[k], mode = chances[c, k], tracker.states + k * size * (size + 1)
                    memcpy(mode, &means[c, k, 0], size * sizeof(double))
                    memcpy(mode + size, &covariances[c, k, 0, 0], size * size * sizeof(double))
                self.follow(c, values, phase, anchor, &tracker, outputs)
                log_unrest[c] = tracker.log_unrest
                for k in range(N_MODES):
                    mode = tracker.states + k * size * (size + 1)
                    chances[c, k] = tracker.chances[k] * tracker.started
                    memcpy(&means[c, k, 0], mode, size * sizeof(double))
                    memcpy(&covariances[c, k, 0, 0], mode + size, size * size * sizeof(double))
            known_phase[0], known_phase[1] = anchor[0], anchor[1]
        return components

    cdef int follow(self, Py_ssize_t c, const double[:, ::1] values, const double[:] phase,
                    double* anchor, Tracker* tracker, double** outputs) except -1 nogil:
        """Filter one channel. `anchor` is the last known phase and the rows since then."""
        cdef const Fit* fit = <const Fit*>&self.fits[c, 0]
        cdef Model model = Model(
            fit.noise, fit.trend_step, fit.intensity_step, self.intensity_order, self.trend_order
        )
        cdef Row[BLOCK] rows
        cdef Estimate[BLOCK] estimates
        cdef double[BLOCK] response_stds
        cdef double[N_COMPONENTS] parts
        cdef double angle, count = 1 / fit.scale
        cdef bint is_lit = fit.shape != NO_RESPONSE
        cdef Py_ssize_t i, k, n, first = 0
        while first < values.shape[0]:
            n = min(<Py_ssize_t>BLOCK, values.shape[0] - first)
            for i in range(n):
                check_at_row(c * values.shape[0] + first + i)
                rows[i].value, rows[i].slope = NAN, 0.0
                anchor[1] += 1
                if not isnan(phase[first + i]):
                    anchor[0], anchor[1] = phase[first + i], 0.0
                    rows[i].value = (values[first + i, c] - self.centres[c]) * count
                angle = 0.0 if isnan(anchor[0]) else anchor[0] + self.step * anchor[1]
                angle += self.phases[c]
                rows[i].response = look_up(self.cells, <int>fit.shape, angle) if is_lit else 0.0
                response_stds[i] = look_up(self.doubts, c, angle) if fit.is_extended else 0.0
            track_rows(
                rows, n, &model, self.has_envelope and is_lit, lowest_rate(count, self.is_poisson),
                &fit.departures, tracker, estimates,
            )
            for i in range(n):
                describe(parts, &rows[i], &estimates[i], 0.0, fit.scale)
                if fit.is_extended:
                    add_source_noise(
                        parts, &rows[i], &estimates[i], fit, self.is_poisson, response_stds[i]
                    )
                self.finish(c, parts, values[first + i, c], rows[i].value)
                for k in range(N_COMPONENTS):
                    if outputs[k] != NULL:
                        outputs[k][(first + i) * values.shape[1] + c] = parts[k]
            first += n
        return 0

    cdef void finish(self, Py_ssize_t c, double* parts, double value, double scaled) noexcept nogil:
        """Do to one row what `_applying.finish` does to a smoothed record."""
        cdef const Fit* fit = <const Fit*>&self.fits[c, 0]
        cdef bint is_lit = fit.shape != NO_RESPONSE
        parts[<int>TREND] += self.centres[c]
        parts[<int>INTENSITY] *= is_lit / self.height
        parts[<int>INTENSITY_STD] *= is_lit / self.height
        parts[<int>ENVELOPE] *= is_lit / self.height
        parts[<int>CLEANED] = NAN if is_lit and isnan(scaled) else value - parts[<int>BACKGROUND]
        if is_lit and fit.departures.saturates and scaled == fit.departures.ceiling:
            parts[<int>CLEANED] = max(parts[<int>CLEANED], parts[<int>TREND])


cdef int check_rows(const double[:, ::1] rows, const double[:, ::1] details) except -1:
    require(rows.shape[0] == details.shape[0] > 0 and rows.shape[1] * sizeof(double) == sizeof(Row))
    return require(details.shape[1] * sizeof(double) == sizeof(Detail))


def smooth_record(double[:, ::1] rows not None, double[:, ::1] details not None,
                  double[:, ::1] variances not None, bint intensity_has_slope,
                  bint trend_has_slope):
    """Smooth rows that each carry their own three variances, and return the deviance."""
    cdef Model model = Model(1.0, 1.0, 1.0, 1 + intensity_has_slope, 1 + trend_has_slope)
    cdef Py_ssize_t n = rows.shape[0]
    cdef double[:, ::1] history = np.empty((n + 1, history_size(&model)))
    cdef Scores unused
    cdef double deviance
    check_rows(rows, details)
    require(variances.shape[0] == n and variances.shape[1] == 2)
    memset(&unused, 0, sizeof(Scores))
    with nogil:
        deviance = filter_rows(<Row*>&rows[0, 0], n, &model, &history[0, 0])
        smooth_rows(
            <Row*>&rows[0, 0], n, &model, &history[0, 0], 0.0, &unused, &variances[0, 0],
            <Detail*>&details[0, 0],
        )
    return deviance


def inform(const double[:, ::1] rows not None, const double[:, ::1] details not None,
           bint has_slope, const Py_ssize_t[:, ::1] columns not None,
           const double[:, ::1] entries not None, double[:, ::1] half not None):
    """Add a smoothed record's share of the information on sparse regressors to `half`."""
    cdef Py_ssize_t width = half.shape[0]
    cdef double[:, ::1] states = np.empty((5, width + 1))
    check_rows(rows, details)
    require(columns.shape[0] == entries.shape[0] == rows.shape[0] and half.shape[1] == width)
    require(columns.shape[1] == entries.shape[1] and 0 <= np.min(columns))
    require(np.max(columns) < width)
    cdef Regressors x = Regressors(&columns[0, 0], &entries[0, 0], columns.shape[1], width)
    with nogil:
        add_information(
            <const Row*>&rows[0, 0], <const Detail*>&details[0, 0], rows.shape[0], has_slope, &x,
            &states[0, 0], &half[0, 0],
        )
