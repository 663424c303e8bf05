"""The steps from one channel's data to its fit, and from a fit to a new record's components.

Every step works on the `Channel` that it is given, on the unit scale. `phases` and `centres` hold
one number for each record, in radians.
"""

from libc.math cimport INFINITY, M_PI, NAN, fabs, log, sqrt
from libc.string cimport memset

from .._statespace.smoothness_kernel cimport Choice, Series, choose
from ._background cimport Tracker, track_rows
from ._channel cimport NO_RESPONSE, Channel

cdef double REACH = M_PI / 4  # how far a phase may be refined
cdef double CLEAR_LEAD = 30.0  # in ABIC: a fitted response this far ahead is not questioned again
cdef double FREE_EVIDENCE = 2.6  # a clean record's mean evidence, at its best phase
cdef double FIXED_EVIDENCE = 0.5  # and at a given one: half of chi-squared, as the sign is known
cdef double EVIDENCE_MARGIN = 7.5  # above that mean, for 1 clean channel in 200 to pass
cdef double LEAST_NOISE = 1e-9  # below this, rounding against the wide start would show
cdef double NO_STEP = 1e-20  # stands for a variance of zero, which has no logarithm
cdef double SLIGHT = 1e-3  # in deviance or freedom: it breaks ties and keeps ratios finite
cdef double TOLERANCE = 0.1  # in ABIC: a round that gains less than this ...
cdef double ROW_TOLERANCE = 2e-4  # ... and this for each row is the last
cdef double FULL_RATE_ROUNDS = 3.0  # after these, counts' variances take ever shorter steps ...
cdef double SHORTEST_RATE_STEP = 0.2  # ... down to this: at low counts, full steps can cycle
cdef double LEAST_ENVELOPE = 1e-2  # of the noise: from next to nothing, an envelope could not rise

# First variances, as shares of the trend-only model's: most of that is the background's doing.
cdef double FIRST_NOISE = 0.25
cdef double[2] FIRST_TREND_STEP = [1e-3, 1e-5]  # at order 1 and 2
cdef double[2] FIRST_INTENSITY_STEP = [0.5, 0.05]
cdef int N_STRIDES = 3  # from there, to within the optimiser's easy reach


cpdef double threshold(Py_ssize_t n_records, bint is_free) noexcept nogil:
    """Return the evidence that about 1 in 200 clean channels exceeds, at a known period."""
    return (
        (FREE_EVIDENCE if is_free else FIXED_EVIDENCE) * n_records
        + EVIDENCE_MARGIN * sqrt(n_records)
    )


cdef int fit_trend_alone(Channel ch, int order) except -1 nogil:
    cdef Choice best
    cdef Series series = Series(&ch.values[0], NULL, &ch.bounds[0], ch.n_records, order, False)
    choose(&series, NAN, False, &best)
    take_trend_alone(ch, best.noise_variance, best.noise_variance / best.smoothness)
    return 0


cdef void take_trend_alone(Channel ch, double noise, double step) noexcept nogil:
    ch.model.noise, ch.model.trend_step = max(noise, LEAST_NOISE), step + NO_STEP
    ch.model.intensity_step = 0.0


cdef double scan(Channel ch, int n_points) except? -1 nogil:
    """Move the covered record to the phase where the intensity is most clearly positive."""
    cdef double[MOST_POINTS] z
    cdef double before, after, bend, spacing = 2 * M_PI / n_points
    cdef int k, best = 0
    z[0] = ch.z_score(0.0)
    for k in range(1, n_points):
        z[k] = ch.z_score(k * spacing)
        if z[k] > z[best] + SLIGHT * SLIGHT:
            best = k
    before, after = z[(best + n_points - 1) % n_points], z[(best + 1) % n_points]
    bend = max(2 * z[best] - before - after, SLIGHT)
    return ch.z_score((best + (after - before) / (2 * bend)) * spacing)


cdef double weigh_evidence(Channel ch, int n_points) except? -1 nogil:
    """Return the deviance that a steady positive source gains over the trend-only model.

    The phases are scanned at `n_points`, or kept if that is 0. The variances stay those of the
    trend alone: a changing intensity could also gain by imitating bursts of the true signal.
    The trend has order 1: at order 2, only the pulses' corners would count.
    """
    cdef double z, evidence = 0.0
    cdef (int, int) orders = (ch.model.intensity_order, ch.model.trend_order)
    cdef Py_ssize_t r
    ch.model.intensity_order = ch.model.trend_order = 1
    for r in range(ch.n_records):
        ch.cover(r, r + 1)
        ch.whiten()
        z = scan(ch, n_points) if n_points else ch.z_score(ch.phases[r])
        evidence += max(z, 0.0) ** 2
    ch.cover(0, ch.n_records)
    ch.model.intensity_order, ch.model.trend_order = orders
    return evidence


cdef void start_rate(Channel ch) noexcept nogil:
    """Before any smoothing, guess a count's variance from the count itself."""
    cdef Py_ssize_t i
    if ch.is_poisson:
        for i in range(ch.n_rows):
            ch.rows[i].noise = ch.values[i] + ch.count if ch.values[i] > 0 else ch.count


cdef int approach_variances(Channel ch) except -1 nogil:
    """Get near the variances in a few long strides, each by the ratio of found to expected."""
    cdef double[3] ratio
    cdef double spread = ch.model.noise + ch.model.trend_step
    cdef int _stride, k
    ch.model.noise = ch.count if ch.is_poisson else spread * FIRST_NOISE
    ch.model.trend_step = spread * FIRST_TREND_STEP[ch.model.trend_order - 1]
    ch.model.intensity_step = spread * FIRST_INTENSITY_STEP[ch.model.intensity_order - 1]
    start_rate(ch)
    for _stride in range(N_STRIDES):
        ch.smooth()
        ch.update_rate()
        for k in range(3):
            ratio[k] = (ch.scores.squares[k] + SLIGHT) / (max(ch.scores.freedom[k], 0.0) + SLIGHT)
        ch.model.noise = max(ch.model.noise * ratio[0], ch.least_noise())
        ch.model.trend_step *= ratio[1]
        ch.model.intensity_step *= ratio[2]
    return 0


cdef double refine(
    Channel ch, bint variances, const double* centres, double reach, double most_drift, bint zoom
) except? -1 nogil:
    """Minimise ABIC over all but the envelope and the response. Return the gain."""
    cdef double gain = 0.0
    cdef Py_ssize_t r
    zoom = zoom and ch.shape != NO_RESPONSE and ch.jumps[ch.shape]
    if ch.n_records == 1:
        if zoom and (reach or most_drift):
            ch.zoom(reach > 0, most_drift)
        return ch.improve(variances, centres[0] - reach, centres[0] + reach, most_drift)
    for r in range(ch.n_records if reach else 0):
        ch.cover(r, r + 1)
        if zoom:
            ch.zoom(True, 0.0)
        gain += ch.improve(False, centres[r] - reach, centres[r] + reach, 0.0)
    ch.cover(0, ch.n_records)
    return gain + ch.improve(variances, ch.phases[0], ch.phases[0], most_drift)


cdef double choose_response(Channel ch) except? -1 nogil:
    """Switch to the response of least ABIC. Return the present one's lead over the others.

    All have the same number of parameters, so this is the paper's choice by AIC.
    """
    cdef int k, present = ch.shape, rival = ch.shape
    cdef double deviance, least = INFINITY
    cdef Py_ssize_t r
    for k in range(ch.cells.shape[0]):
        if k != present:
            ch.shape = k
            deviance = ch.filter() + SLIGHT * (k + 1)  # the earliest of equals
            if deviance < least:
                least, rival = deviance, k
    ch.shape = rival if least < ch.deviance else present
    for r in range(ch.n_records):
        ch.respond(r)
    return least - ch.deviance


cdef int settle(
    Channel ch, bint fitting, const double* centres, double reach, double most_drift, int max_iter,
    Fit* fit,
) except -1 nogil:
    """Alternate between the envelope and everything else, until neither gains."""
    cdef double moved, lead, tolerance = TOLERANCE + ROW_TOLERANCE * ch.n_rows
    cdef bint is_open = fitting and ch.shape != NO_RESPONSE and ch.cells.shape[0] > 1
    cdef int iteration, since_switch = 0
    for iteration in range(1, max_iter + 1):
        fit.n_iter, fit.converged, since_switch = iteration, False, since_switch + 1
        moved = refine(ch, fitting, centres, reach, most_drift, since_switch in (1, 3))
        if is_open:
            lead = choose_response(ch)
            is_open = lead < CLEAR_LEAD
            if lead < 0:
                since_switch = 0
                continue
        ch.update_rate(max(min(FULL_RATE_ROUNDS / iteration, 1.0), SHORTEST_RATE_STEP))
        if ch.has_envelope and ch.shape != NO_RESPONSE:
            ch.update_envelope()
            ch.smooth()
            moved += ch.update_envelope()
        if since_switch > 1 and moved < tolerance:
            fit.converged = True
            break
    return 0


cdef double phase_cost(Channel ch, int knowledge) noexcept nogil:
    """Return the deviance due for phases taken from the data: they are integrated out."""
    cdef double span = 2 * REACH if knowledge == _NEAR else 2 * M_PI
    cdef double information = max(ch.scores.information[0], 0.0) / ch.n_records
    if knowledge == _FIXED:
        return 0.0
    return ch.n_records * log(1 + information * span * span / (2 * M_PI))


cdef double forecast_deviance(Channel ch, const Fit* fit, int knowledge) except? -1 nogil:
    """Return a deviance in which nothing estimated from these rows goes unpaid."""
    cdef Tracker tracker
    cdef double deviance = phase_cost(ch, knowledge)
    cdef bint adaptive = ch.has_envelope and ch.shape != NO_RESPONSE
    cdef Py_ssize_t r
    ch.model.intensity_step = fit.intensity_step
    for r in range(ch.n_records):
        memset(&tracker, 0, sizeof(Tracker))
        deviance += track_rows(
            ch.rows + ch.bounds[r], ch.respond(r), &ch.model, adaptive, ch.lowest_rate,
            &fit.departures, &tracker, NULL,
        )
    return deviance


cdef double forecast_error(Channel ch, Py_ssize_t i) noexcept nogil:
    """Return a row's forecast error in the last smoothing, in standard deviations."""
    cdef double precision = ch.rows[i].precision, scaled = ch.rows[i].scaled_error
    if not precision:
        return NAN
    if ch.is_poisson:  # counts have a long tail, which Bernstein's inequality allows for
        precision *= 1 + ch.count * fabs(scaled) / 3
    return scaled / sqrt(precision)


cdef double largest_error(Channel ch) noexcept nogil:
    cdef double largest = 0.0
    cdef Py_ssize_t i
    for i in range(ch.n_rows):
        if ch.rows[i].scaled_error ** 2 > largest * largest * ch.rows[i].precision:
            largest = max(largest, fabs(forecast_error(ch, i)))
    return largest


cdef double mean_step(Channel ch) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(ch.n_rows):
        total += ch.rows[i].envelope
    return ch.model.intensity_step * total / ch.n_rows


cdef void copy(const double* source, double* target, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] = source[i]


cdef int fit_channel(Channel ch, double* phases, int knowledge, int n_points, double most_drift,
                     int max_iter, Fit* fit) except -1 nogil:
    cdef Py_ssize_t n_records = ch.n_records
    cdef bint is_free = knowledge == _FREE
    cdef double needed = threshold(n_records, is_free) * fit.clutter
    ch.shape = 0
    copy(phases, &ch.phases[0], n_records)
    if fit.plain_noise:
        take_trend_alone(ch, fit.plain_noise, fit.plain_step)
    else:
        fit_trend_alone(ch, 1)
    if n_points and weigh_evidence(ch, n_points * is_free) > needed:
        copy(&ch.phases[0], phases, n_records)
        approach_variances(ch)
        fit.surprise = largest_error(ch)
        ch.deviance = ch.filter()
        choose_response(ch)
        settle(ch, True, phases, REACH * (knowledge != _FIXED), most_drift, max_iter, fit)
        copy(&ch.phases[0], phases, n_records)
        fit.intensity_step = mean_step(ch)
    else:
        if ch.model.trend_order == 2:
            fit_trend_alone(ch, 2)
        ch.shape, knowledge, ch.model.intensity_step = NO_RESPONSE, _FIXED, 1.0
        fit.intensity_step, fit.n_iter, fit.converged = 0.0, 1, True
        ch.smooth()
        if ch.is_poisson:
            ch.update_rate()
            ch.model.noise = ch.count
            settle(ch, True, phases, 0.0, 0.0, max_iter, fit)
    fit.shape, fit.noise, fit.trend_step = ch.shape, ch.model.noise, ch.model.trend_step
    fit.drift, fit.drift_information = ch.drift, ch.scores.information[1]
    fit.deviance = forecast_deviance(ch, fit, knowledge)
    return 0


cdef void take_fit(Channel ch, const Fit* fit, const double* phases) noexcept nogil:
    ch.shape, ch.model.noise, ch.model.trend_step = <int>fit.shape, fit.noise, fit.trend_step
    ch.model.intensity_step = fit.intensity_step + NO_STEP
    copy(phases, &ch.phases[0], ch.n_records)


cdef double find_surprise(
    Channel ch, const double* phase, int knowledge, double gate
) except? -1 nogil:
    """Return a new record's largest forecast error, leaving out those of a rough phase."""
    ch.smooth()
    if knowledge != _FIXED and largest_error(ch) > gate:
        refine(ch, False, phase, REACH, 0.0, True)
        ch.phases[0] = phase[0]
    return largest_error(ch)


cdef int adapt(Channel ch, Fit* fit, double* phase, int knowledge, int n_points,
               int max_iter) except -1 nogil:
    """Find one new record's phase, envelope and rate, with the other parameters as fitted."""
    cdef double given = phase[0], found
    cdef Fit progress
    take_fit(ch, fit, phase)
    if ch.shape == NO_RESPONSE:
        knowledge = _FIXED
    if knowledge >= _LIKELY:
        fit_trend_alone(ch, 1)
        weigh_evidence(ch, n_points)
        phase[0] = ch.phases[0]
        take_fit(ch, fit, phase)
    if ch.has_envelope:
        ch.model.intensity_step = max(ch.model.intensity_step, LEAST_ENVELOPE * ch.model.noise)
    start_rate(ch)
    if fit.departures.gate and ch.shape != NO_RESPONSE:
        fit.surprise = find_surprise(ch, phase, knowledge, fit.departures.gate)
    if ch.is_poisson or ch.shape != NO_RESPONSE:
        settle(ch, False, phase, REACH * (knowledge != _FIXED), 0.0, max_iter, &progress)
    phase[0] = ch.phases[0]
    if knowledge == _LIKELY:
        found, ch.phases[0] = ch.filter() + phase_cost(ch, knowledge), given
        if ch.filter() < found:
            phase[0] = given
            ch.restart()
            return adapt(ch, fit, phase, _FIXED, n_points, max_iter)
        ch.phases[0] = phase[0]
    return 0
