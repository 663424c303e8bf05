"""The smoothness-prior smoother: its likelihood, the search over smoothness, and the trend.

The recursion waits on one division a row, so each pass interleaves several independent lanes:
candidate smoothnesses in the search, and channels in the smoother.

To be smoothed, values, trend and variance are (n_rows, n_channels), and the smoothness is
(n_channels,). To be fitted, values are (n_channels, n_rows), with the records end to end between
`bounds`. Weights are (n_rows,). A filter's state is (n_channels, STATE_SIZE): one `Walk` each.
"""

from libc.math cimport INFINITY, M_PI, NAN, ceil, exp, fabs, isnan, log, sqrt
from libc.stdlib cimport free, malloc

from .interrupt cimport CHECK_MASK, check_at_row, check_interrupt
from .ring cimport Ring, filter_ring, smooth_ring
from .walk cimport (
    Link, Table, Terms, Walk, begin, determine, link, multiply, noise, observe, predict,
    retreat_mean, retreat_variance, update
)

cdef enum:
    LANES = 16
    MAX_NEWTON_STEPS = 50
    FACTORS_PER_CHECK = 4  # of the determinant: so few cannot take it from 1e-150 to underflow

cdef double ROUGHEST = 1e-6  # the lowest smoothness searched, per unit of weight
cdef double STENCIL = 0.02  # half-width of the differences in log smoothness

STATE_SIZE = sizeof(Walk) // sizeof(double)


cdef inline int add_open_terms(const Series* s, int order, Py_ssize_t record, const double* q,
                               int n_lanes, Terms* terms) except -1 nogil:
    cdef double[LANES] level, slope, pll, pls, pss, squares, product  # apart, so as to vectorise
    cdef double h, y, error, precision
    cdef Py_ssize_t i, first = 0, stop = s.bounds[record + 1]
    cdef Walk x
    cdef int k
    for k in range(n_lanes):
        begin(&x, order)
        first = s.bounds[record]
        while x.needed and first < stop:
            h = noise(s.values, s.weights, first, first)
            if h:
                terms[k].log_determinant += log(determine(&x, order, q[k], s.values[first], h) / h)
            predict(&x, order, q[k])
            first += 1
        level[k], slope[k], pll[k], pls[k], pss[k] = x.level, x.slope, x.pll, x.pls, x.pss
        squares[k], product[k] = 0.0, 1.0
    for i in range(first, stop):
        check_at_row(i)
        y, h = s.values[i], noise(s.values, s.weights, i, i)
        terms[0].n_free += h != 0
        for k in range(n_lanes):
            x = Walk(level[k], slope[k], pll[k], pls[k], pss[k], 0.0, 0.0)
            if h:
                error = y - x.level
                precision = update(&x, order, y, h)
                squares[k] += error * error * precision
                product[k] *= h * precision
            predict(&x, order, q[k])
            level[k], slope[k], pll[k], pls[k], pss[k] = x.level, x.slope, x.pll, x.pls, x.pss
        if i % FACTORS_PER_CHECK == 0:
            for k in range(n_lanes):
                multiply(&product[k], &terms[k].log_determinant, 1.0)
    for k in range(n_lanes):
        terms[k].squares += squares[k]
        terms[k].log_determinant -= log(product[k])
    return 0


cdef void fill_undetermined(const Table* t, int column) noexcept nogil:
    """Spread a lone observation, or NaN, over a column with too few for a trend."""
    cdef double h, level = NAN
    cdef Py_ssize_t i, at
    for i in range(t.n_rows):
        at = i * t.stride + column
        h = noise(t.values, t.weights, at, i)
        if h:
            level = t.values[at]
        if t.variance != NULL:
            t.variance[at] = h if h else INFINITY
    for i in range(t.n_rows):
        t.trend[i * t.stride + column] = level


cdef inline int smooth_open(const Table* t, int order, const double* q, int n_lanes,
                            Link* links) except -1 nogil:
    cdef Walk[LANES] x
    cdef double h
    cdef Py_ssize_t i, last = t.n_rows - 1
    cdef int k
    for k in range(n_lanes):
        begin(&x[k], order)
    for i in range(t.n_rows):
        check_at_row(i)
        for k in range(n_lanes):
            h = noise(t.values, t.weights, i * t.stride + k, i)
            if h:
                observe(&x[k], order, q[k], t.values[i * t.stride + k], h)
            if i < last:
                links[i * n_lanes + k] = link(&x[k], order, q[k])
                predict(&x[k], order, q[k])
    for i in range(last, -1, -1):
        for k in range(n_lanes):
            if i < last:
                retreat_mean(&x[k], order, &links[i * n_lanes + k])
            t.trend[i * t.stride + k] = x[k].level
        if t.variance != NULL:
            for k in range(n_lanes):
                if i < last:
                    retreat_variance(&x[k], order, q[k], &links[i * n_lanes + k])
                t.variance[i * t.stride + k] = x[k].pll
    for k in range(n_lanes):
        if x[k].needed:
            fill_undetermined(t, k)
    return 0


cdef int smooth_table(Table t, int order, bint periodic, const double* smoothness,
                      Py_ssize_t n_columns) except -1 nogil:
    cdef double[LANES] q
    cdef Py_ssize_t unchecked = 0
    cdef bint ring = periodic and t.n_rows > order
    cdef int k, width = 1 if ring else <int>min(LANES, 1 + CHECK_MASK // t.n_rows)
    cdef Link* links = <Link*>malloc(t.n_rows * (3 if ring else width) * sizeof(Link))
    if links == NULL:
        raise MemoryError("There is no memory left to smooth a record this long. Split it.")
    try:
        while n_columns:
            width = <int>min(width, n_columns)
            for k in range(width):
                q[k] = 1 / smoothness[k]
            if ring:
                if not smooth_ring(&t, order, q[0], links):
                    fill_undetermined(&t, 0)
            elif order == 1:  # a constant order lets the compiler drop the other's branches
                smooth_open(&t, 1, q, width, links)
            else:
                smooth_open(&t, 2, q, width, links)
            t.values, t.trend, smoothness = t.values + width, t.trend + width, smoothness + width
            if t.variance != NULL:
                t.variance += width
            n_columns -= width
            unchecked += width * t.n_rows
            if unchecked > 8 * CHECK_MASK:
                check_interrupt()
                unchecked = 0
    finally:
        free(links)
    return 0


cdef Table one_record(const Series* s, Py_ssize_t record) noexcept nogil:
    cdef Py_ssize_t first = s.bounds[record]
    cdef const double* weights = s.weights
    if weights != NULL:
        weights += first
    return Table(s.values + first, weights, NULL, NULL, s.bounds[record + 1] - first, 1)


cdef int smooth_series(
    const Series* series, double smoothness, double* trend, double* variance
) except -1 nogil:
    """Write the trend of every record and, unless that is NULL, its variance."""
    cdef Table t
    cdef Py_ssize_t r
    for r in range(series.n_records):
        t = one_record(series, r)
        t.trend = trend + series.bounds[r]
        t.variance = NULL if variance == NULL else variance + series.bounds[r]
        smooth_table(t, series.order, series.periodic, &smoothness, 1)
    return 0


cdef int sum_terms(const Series* s, const double* q, int n_lanes, Terms* terms) except -1 nogil:
    """Sum the likelihood's terms over the records. Only the first lane counts `n_free`."""
    cdef Table t
    cdef Ring ring
    cdef Py_ssize_t r
    cdef int k
    for k in range(n_lanes):
        terms[k] = Terms(0.0, 0.0, 0.0)
    for r in range(s.n_records):
        t = one_record(s, r)
        if not s.periodic or t.n_rows <= s.order:
            if s.order == 1:  # a constant, as in smooth_table
                add_open_terms(s, 1, r, q, n_lanes, terms)
            else:
                add_open_terms(s, 2, r, q, n_lanes, terms)
            continue
        for k in range(n_lanes):
            if filter_ring(&t, s.order, q[k], NULL, &ring):
                terms[k].squares += ring.terms.squares
                terms[k].log_determinant += ring.terms.log_determinant
                terms[k].n_free += ring.terms.n_free
    return 0


cdef struct Survey:
    double lowest  # the range of log smoothness to search
    double highest
    double log_weights
    double least_variance  # keeps the ABIC of noise-free data finite


cdef Survey survey(const Series* s) noexcept nogil:
    cdef double low = INFINITY, high = -INFINITY, total = 0.0, count = 0.0, log_weights = 0.0
    cdef double weight, longest = 1.0
    cdef Py_ssize_t i
    for i in range(s.bounds[0], s.bounds[s.n_records]):
        if noise(s.values, s.weights, i, i):
            low, high, count = min(low, s.values[i]), max(high, s.values[i]), count + 1
            if s.weights != NULL:
                total += s.weights[i]
                log_weights += log(s.weights[i])
    for i in range(s.n_records):
        longest = max(longest, <double>(s.bounds[i + 1] - s.bounds[i]))
    weight = total / count if total else 1.0
    return Survey(
        log(weight * ROUGHEST),
        log(weight * 1e3) + 2 * s.order * log(longest),
        log_weights,
        max(weight * (1e-9 * (high - low)) ** 2, 1e-300) if count else 1e-300,
    )


cdef int evaluate(const Series* s, const Survey* facts, const double* points, int n_points,
                  Choice* choices) except -1 nogil:
    """Find the ABIC at each log smoothness, with the noise variance at its best."""
    cdef double[LANES] q
    cdef Terms[LANES] terms
    cdef double n, variance, abic
    cdef int k
    for k in range(n_points):
        q[k] = exp(-points[k])
    sum_terms(s, q, n_points, terms)
    n = terms[0].n_free
    for k in range(n_points):
        variance = terms[k].squares / max(n, 1.0) + facts.least_variance
        abic = n * (log(2 * M_PI * variance) + 1) + terms[k].log_determinant - facts.log_weights
        choices[k] = Choice(1 / q[k], variance, abic, n, 1, 1)
    return 0


cdef int search_grid(const Series* s, const Survey* facts, double* best) except -1 nogil:
    cdef double[LANES] points
    cdef Choice[LANES] choices
    cdef double span = facts.highest - facts.lowest, least = INFINITY
    cdef int k, n_points = min(<int>LANES, <int>ceil(span / (2 * s.order)) + 1)
    for k in range(n_points):
        points[k] = facts.highest - span * k / (n_points - 1)
    evaluate(s, facts, points, n_points, choices)
    best[0] = points[0]
    for k in range(n_points):
        if choices[k].abic < least - 1e-6:  # the smoothest of equals
            least, best[0] = choices[k].abic, points[k]
    return 0


cdef int choose(const Series* series, double start, bint fixed, Choice* choice) except -1 nogil:
    """Minimise ABIC by Newton's method, from `start` or, if that is NaN, from a grid's best."""
    cdef Survey facts = survey(series)
    cdef Choice[3] near
    cdef double[3] points
    cdef double at = log(start), low = facts.lowest, high = facts.highest
    cdef double slope, curvature, step, reach = series.order
    cdef int iteration
    if fixed:
        evaluate(series, &facts, &at, 1, choice)
        choice.smoothness = start
        return 0
    if isnan(start):
        search_grid(series, &facts, &at)
    at = min(max(at, low), high)
    for iteration in range(1, MAX_NEWTON_STEPS + 1):
        points[0], points[1], points[2] = at - STENCIL, at, at + STENCIL
        evaluate(series, &facts, points, 3, near)
        choice[0] = near[1]
        choice.n_iter = iteration
        slope = (near[2].abic - near[0].abic) / (2 * STENCIL)
        curvature = (near[2].abic - 2 * near[1].abic + near[0].abic) / STENCIL ** 2
        if slope > 0:
            high, step = at, -min(slope / curvature if curvature > 0 else reach, reach)
        else:
            low, step = at, min(-slope / curvature if curvature > 0 else reach, reach)
        if not low < at + step < high:
            step = (low + high) / 2 - at
        if fabs(step) < 1e-4 or fabs(slope) < 1e-4:
            return 0
        at += step
        reach *= 1.5
    choice.converged = 0
    return 0


cdef const double* row_weights(const double[::1] weights, Py_ssize_t n_rows) except? NULL:
    if weights is None:
        return NULL
    if weights.shape[0] != n_rows:
        raise ValueError(f"weights has {weights.shape[0]} rows, and the values {n_rows}.")
    return &weights[0]


cdef int require(bint holds, int order) except -1:
    if order != 1 and order != 2:
        raise ValueError(f"order must be 1 or 2; got {order}.")
    if not holds:
        raise ValueError("The arrays given to the smoother are empty or differ in shape.")
    return 0


cdef Series as_series(const double[:, ::1] values, const double[::1] weights,
                      const Py_ssize_t[::1] bounds, int order, bint periodic) except *:
    cdef Py_ssize_t r, n_records = bounds.shape[0] - 1
    require(values.shape[0] > 0 and n_records > 0, order)
    require(bounds[0] == 0 and bounds[n_records] == values.shape[1], order)
    for r in range(n_records):
        require(bounds[r] < bounds[r + 1], order)
    return Series(
        &values[0, 0], row_weights(weights, values.shape[1]), &bounds[0], n_records, order, periodic
    )


def search(const double[:, ::1] values not None, const double[::1] weights,
           const Py_ssize_t[::1] bounds not None, int order, bint periodic, double start,
           bint fixed, double[:, ::1] choices not None):
    """Choose the smoothness of each row of `values`, into the fields of a `Choice`."""
    cdef Series series = as_series(values, weights, bounds, order, periodic)
    cdef Py_ssize_t c
    require(choices.shape[0] == values.shape[0], order)
    require(choices.shape[1] * sizeof(double) == sizeof(Choice), order)
    with nogil:
        for c in range(values.shape[0]):
            series.values = &values[c, 0]
            choose(&series, start, fixed, <Choice*>&choices[c, 0])


def likelihood_terms(const double[:, ::1] values not None, const double[::1] weights,
                     const Py_ssize_t[::1] bounds not None, int order, bint periodic,
                     const double[::1] smoothness not None, double[:, ::1] terms not None):
    """Write the fields of a `Terms` for each row of `values`."""
    cdef Series series = as_series(values, weights, bounds, order, periodic)
    cdef Py_ssize_t c
    cdef double q, log_weights
    require(terms.shape[0] == smoothness.shape[0] == values.shape[0] and terms.shape[1] == 3, order)
    with nogil:
        for c in range(values.shape[0]):
            series.values, q = &values[c, 0], 1 / smoothness[c]
            sum_terms(&series, &q, 1, <Terms*>&terms[c, 0])
            log_weights = 0.0 if series.weights == NULL else survey(&series).log_weights
            terms[c, 1] -= log_weights


cdef Table as_table(const double[:, ::1] values, const double[::1] weights, int order,
                    double[:, ::1] trend, double[:, ::1] variance) except *:
    cdef Py_ssize_t n = values.shape[0], width = values.shape[1]
    require(n > 0 and width > 0 and trend.shape[0] == n and trend.shape[1] == width, order)
    require(variance is None or (variance.shape[0] == n and variance.shape[1] == width), order)
    cdef double* variances = NULL if variance is None else &variance[0, 0]
    return Table(&values[0, 0], row_weights(weights, n), &trend[0, 0], variances, n, width)


def smooth(const double[:, ::1] values not None, const double[::1] weights, int order,
           bint periodic, const double[::1] smoothness not None, double[:, ::1] trend not None,
           double[:, ::1] variance):
    """Write the smoothed trend of each column and, unless that is None, its variance."""
    cdef Table t = as_table(values, weights, order, trend, variance)
    require(smoothness.shape[0] == t.stride, order)
    with nogil:
        smooth_table(t, order, periodic, &smoothness[0], t.stride)


def advance(const double[:, ::1] values not None, const double[::1] weights, int order,
            const double[::1] smoothness not None, double[:, ::1] state not None, bint fresh,
            double[:, ::1] trend not None, double[:, ::1] variance not None):
    """Write the filtered trend of each column and its variance, carrying `state` on."""
    cdef Table t = as_table(values, weights, order, trend, variance)
    cdef Py_ssize_t i, c, at
    cdef double h, q
    cdef Walk* x
    require(smoothness.shape[0] == state.shape[0] == t.stride, order)
    require(state.shape[1] == STATE_SIZE, order)
    with nogil:
        for i in range(t.n_rows):
            for c in range(t.stride):
                x, q, at = <Walk*>&state[c, 0], 1 / smoothness[c], i * t.stride + c
                check_at_row(at)
                if fresh and i == 0:
                    begin(x, order)
                h = noise(t.values, t.weights, at, i)
                if h:
                    observe(x, order, q, t.values[at], h)
                t.trend[at] = NAN if x.needed == order else x.level
                t.variance[at] = INFINITY if x.needed and not h else x.pll
                predict(x, order, q)


def one_step_errors(const double[:, ::1] values not None, const Py_ssize_t[::1] bounds not None,
                    int order, const double[::1] smoothness not None,
                    double[:, ::1] errors not None):
    """Write each value's error of prediction, over its standard deviation, where it has one."""
    cdef Series series = as_series(values, None, bounds, order, False)
    cdef Py_ssize_t c, r, i
    cdef double q, error
    cdef Walk x
    require(smoothness.shape[0] == errors.shape[0] == values.shape[0], order)
    require(errors.shape[1] == values.shape[1], order)
    with nogil:
        for c in range(values.shape[0]):
            q = 1 / smoothness[c]
            for r in range(series.n_records):
                begin(&x, order)
                for i in range(bounds[r], bounds[r + 1]):
                    check_at_row(i)
                    error = values[c, i] - x.level
                    if isnan(error):
                        pass
                    elif x.needed:
                        determine(&x, order, q, values[c, i], 1.0)
                    else:
                        errors[c, i] = error * sqrt(update(&x, order, values[c, i], 1.0))
                    predict(&x, order, q)
