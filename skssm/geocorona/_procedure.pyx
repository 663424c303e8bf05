"""Python's way in to the steps: each entry runs a batch of channels without the GIL.

`values` has one row for each channel, and so has `fits`, whose columns are `FIELDS`. `phases` is
in radians, with a row for each channel and a column for each record. Both are updated in place.

The last two entries serve the extended model, which keeps one record's `rows` and `details` in
Python, as arrays with a column for each number of a Row or a Detail.
"""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from ._background cimport (
    Detail, Model, Regressors, Row, Scores, add_information, filter_rows, history_size, smooth_rows
)
from ._tracker cimport Estimate, Tracker
from .._statespace.interrupt cimport check_at_row
from ._channel cimport NO_RESPONSE, Channel
from ._steps cimport (
    _FIXED, _FREE, _LIKELY, _NEAR, MOST_POINTS, Fit, adapt, copy, fit_channel, fit_trend_alone,
    forecast_deviance, forecast_error, take_fit, track, weigh_evidence
)

FIXED, NEAR, LIKELY, FREE = _FIXED, _NEAR, _LIKELY, _FREE
TRACKER_SIZE = sizeof(Tracker) // sizeof(double)
FIELDS = (
    "scale", "clutter", "shape", "noise", "trend_step", "intensity_step",
    "deviance", "drift", "drift_information", "n_iter", "converged", "surprise",
    "gate", "pace", "shot", "flicker", "saturates", "ceiling",
    "plain_noise", "plain_step", "misfit", "is_extended",
)
COMPONENTS = (
    "background", "background_std", "intensity", "intensity_std", "trend", "trend_std", "envelope"
)


cdef int require(bint holds) except -1:
    if not holds:
        raise ValueError("The arrays given to the geocorona kernel do not agree in shape.")
    return 0


cdef int check(Channel ch, const double[:, ::1] values, const double[:, ::1] phases,
               const double[:, ::1] fits, int n_points) except -1:
    require(values.shape[0] == phases.shape[0] == fits.shape[0] and values.shape[1] == ch.n_rows)
    require(phases.shape[1] == ch.n_records and fits.shape[1] == len(FIELDS))
    require(0 <= n_points <= MOST_POINTS)
    for c in range(fits.shape[0]):
        require(NO_RESPONSE <= (<const Fit*>&fits[c, 0]).shape < ch.cells.shape[0])
    return 0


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


cdef void write_row(double[:, :, ::1] out, Py_ssize_t c, Py_ssize_t i, const Row* row,
                    Estimate x, double phase_variance, double scale) noexcept nogil:
    out[0, c, i] = scale * row.response * x.intensity
    out[1, c, i] = scale * sqrt(
        row.response ** 2 * x.intensity_variance + (row.slope * x.intensity) ** 2 * phase_variance
    )
    out[2, c, i] = scale * x.intensity
    out[3, c, i] = scale * sqrt(x.intensity_variance)
    out[4, c, i] = scale * x.trend
    out[5, c, i] = scale * sqrt(x.trend_variance)
    out[6, c, i] = scale * sqrt(x.step_variance)


cdef int check_output(Channel ch, double[:, :, ::1] out, Py_ssize_t n_channels) except -1:
    require(ch.n_records == 1 and out.shape[0] == len(COMPONENTS))
    return require(out.shape[1] == n_channels and out.shape[2] == ch.n_rows)


def smooth(Channel ch not None, const double[:, ::1] values not None,
           double[:, ::1] phases not None, double[:, ::1] fits not None, int n_points,
           int knowledge, int max_iter, double[:, :, ::1] out not None):
    """Write the components of a new record, given all its rows."""
    cdef double[:, ::1] variances = np.empty((ch.n_rows, 2))
    cdef Py_ssize_t c, i
    cdef Fit* fit
    cdef Row* row
    cdef Estimate x
    cdef double phase_variance
    check(ch, values, phases, fits, n_points)
    check_output(ch, out, values.shape[0])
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
                write_row(out, c, i, row, x, phase_variance, fit.scale)


def advance(Channel ch not None, const double[:, ::1] values not None,
            double[:, ::1] phases not None, double[:, ::1] fits not None,
            double[:, ::1] trackers not None, double[:, :, ::1] out not None,
            double[:, ::1] noises not None):
    """Write the next rows' components and noise variances causally, carrying `trackers` on."""
    cdef double[:, ::1] room = np.empty((ch.n_rows, sizeof(Estimate) // sizeof(double)))
    cdef Estimate* estimates = <Estimate*>&room[0, 0]
    cdef Py_ssize_t c, i
    cdef Fit* fit
    check(ch, values, phases, fits, 0)
    check_output(ch, out, values.shape[0])
    require(trackers.shape[0] == values.shape[0] and trackers.shape[1] == TRACKER_SIZE)
    require(noises.shape[0] == values.shape[0] and noises.shape[1] == ch.n_rows)
    with nogil:
        for c in range(values.shape[0]):
            fit = <Fit*>&fits[c, 0]
            ch.load(&values[c, 0], fit.scale)
            take_fit(ch, fit, &phases[c, 0])
            track(ch, fit, 0, <Tracker*>&trackers[c, 0], estimates)
            for i in range(ch.n_rows):
                check_at_row(i)
                write_row(out, c, i, &ch.rows[i], estimates[i], 0.0, fit.scale)
                noises[c, i] = estimates[i].noise * fit.scale * fit.scale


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
        deviance = filter_rows(<Row*>&rows[0, 0], n, &model, &history[0, 0], NULL)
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
