"""One row of the Kalman filter and smoother for a random walk of order 1 or 2 in noise.

Variances are in units of the noise variance, and q is the variance of a step. The state is the
level and, at order 2, the slope that led to it. The start is flat, and exact.
"""

from libc.math cimport isnan, log


cdef struct Terms:
    double squares
    double log_determinant  # without the observations' own variances
    double n_free


cdef struct Table:
    # Some columns of row-major arrays that share a row length.
    const double* values
    const double* weights  # one for each row, or NULL
    double* trend
    double* variance  # NULL if not wanted
    Py_ssize_t n_rows
    Py_ssize_t stride


cdef struct Walk:
    double level
    double slope
    double pll  # the covariance of level and slope
    double pls
    double pss
    double needed  # observations still to come before the state is determined
    double since  # rows since the first of two such observations


cdef struct Link:
    # The top state given the next row's: offset + lean * level + carry * (its next value),
    # with variance carry * q.
    double offset
    double lean
    double carry


cdef inline double noise(const double* values, const double* weights, Py_ssize_t at,
                         Py_ssize_t row) noexcept nogil:
    """Return an observation's variance, or 0 if it is missing."""
    if isnan(values[at]):
        return 0.0
    if weights == NULL:
        return 1.0
    return 1 / weights[row] if weights[row] > 0 else 0.0


cdef inline void multiply(double* product, double* logarithm, double factor) noexcept nogil:
    """Accumulate -log(factor), taking one logarithm for many factors below 1."""
    product[0] *= factor
    if product[0] < 1e-150:
        logarithm[0] -= log(product[0])
        product[0] = 1.0


cdef inline void begin(Walk* x, int needed) noexcept nogil:
    x.level = x.slope = x.pll = x.pls = x.pss = x.since = 0.0
    x.needed = needed


cdef inline double spread(const Walk* x, double q) noexcept nogil:
    """Variance of the only observation so far about the line through the present state."""
    return x.pll + q * (x.since - 1) * x.since * (2 * x.since - 1) / 6


cdef inline double determine(Walk* x, int order, double q, double y, double h) noexcept nogil:
    """Spend an observation of variance h on the flat start; return its determinant factor."""
    cdef double factor = 1.0
    x.needed -= 1
    if order == 2 and x.needed == 0:
        factor = x.since * x.since
        x.slope = (y - x.level) / x.since
        x.pls = h / x.since
        x.pss = (h + spread(x, q)) / factor
    x.level, x.pll, x.since = y, h, 0.0
    return factor


cdef inline double update(Walk* x, int order, double y, double h) noexcept nogil:
    """Take in an observation of variance h; return the precision of its prediction."""
    cdef double precision = 1 / (x.pll + h)
    cdef double scaled = (y - x.level) * precision
    x.level += x.pll * scaled
    x.pll = x.pll * h * precision
    if order == 2:
        x.slope += x.pls * scaled
        x.pss -= x.pls * x.pls * precision
        x.pls = x.pls * h * precision
    return precision


cdef inline void observe(Walk* x, int order, double q, double y, double h) noexcept nogil:
    if x.needed:
        determine(x, order, q, y, h)
    else:
        update(x, order, y, h)


cdef inline void predict(Walk* x, int order, double q) noexcept nogil:
    if x.needed:
        x.since += 1
    elif order == 1:
        x.pll += q
    else:
        x.level += x.slope
        x.pss += q
        x.pll += 2 * x.pls + x.pss
        x.pls += x.pss


cdef inline Link link(const Walk* x, int order, double q) noexcept nogil:
    """Say how a filtered state depends on the next one."""
    cdef double lean, left, carry
    if x.needed == order or (x.needed and x.since == 0):
        return Link(0.0, 0.0, 1.0)
    if order == 1:
        carry = x.pll / (x.pll + q)
        return Link((1 - carry) * x.level, 0.0, carry)
    if x.needed:
        lean = 1 / x.since
        left = spread(x, q) * lean * lean
    else:
        lean = x.pls / x.pll if x.pll > 0 else 0.0
        left = max(x.pss - lean * x.pls, 0.0)
    carry = left / (left + q)
    return Link((1 - carry) * (x.slope - lean * x.level), (1 - carry) * lean, carry)


cdef inline void retreat_mean(Walk* x, int order, const Link* back) noexcept nogil:
    """Move a smoothed mean one row back."""
    if order == 1:
        x.level = back.offset + back.carry * x.level
    else:
        x.level -= x.slope
        x.slope = back.offset + back.lean * x.level + back.carry * x.slope


cdef inline void retreat_variance(Walk* x, int order, double q, const Link* back) noexcept nogil:
    """Move a smoothed covariance one row back."""
    cdef double cross
    if order == 1:
        x.pll = back.carry * (q + back.carry * x.pll)
    else:
        cross = x.pls - x.pss
        x.pll = max(x.pll - x.pls - cross, 0.0)
        x.pls = back.lean * x.pll + back.carry * cross
        x.pss = back.lean * x.pls + back.carry * (q + back.lean * cross + back.carry * x.pss)
