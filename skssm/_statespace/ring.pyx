"""The periodic form of the smoothness-prior smoother, in time linear in the rows.

It starts from an unknown state and must return to it. Everything is linear in that state, so
three filters run side by side: the data from a start of zero, and no data from a unit level and
from a unit slope. Least squares then gives the start.

It works on one column of a `Table` (walk.pxd), whose arrays are (n_rows, n_channels).
"""

from libc.math cimport fabs, log

from .interrupt cimport check_at_row
from .walk cimport (
    Link, Table, Terms, Walk, begin, link, multiply, noise, predict, retreat_mean,
    retreat_variance, update
)


cdef inline void begin_ring(Walk* x) noexcept nogil:
    cdef int k
    for k in range(3):
        begin(&x[k], 0)
    x[1].level = x[2].slope = 1.0


cdef inline void drop_faded(Walk* x) noexcept nogil:
    """Zero a response before it turns subnormal, which is slow."""
    if fabs(x.level) + fabs(x.slope) < 1e-100:
        x.level = x.slope = 0.0


cdef inline void add_outer(double* gram, const double* errors, double precision) noexcept nogil:
    cdef int j, k
    for j in range(3):
        for k in range(j + 1):
            gram[3 * j + k] += errors[j] * errors[k] * precision


cdef void close_ring(const Walk* x, int order, double* gram, Ring* ring) noexcept nogil:
    """Observe that the end equals the start, and solve for the start."""
    cdef double[3] errors
    cdef double lean = x[0].pls / x[0].pll, left = x[0].pss - lean * x[0].pls, determinant
    cdef int k
    for k in range(3):
        errors[k] = (k == 1) - x[k].level
    add_outer(gram, errors, 1 / x[0].pll)
    if order == 2:
        for k in range(3):
            errors[k] = (k == 2) - x[k].slope - lean * errors[k]
        add_outer(gram, errors, 1 / left)
    else:
        left = gram[8] = 1.0
    determinant = gram[4] * gram[8] - gram[7] * gram[7]
    ring.pll, ring.pss = gram[8] / determinant, gram[4] / determinant
    ring.pls = -gram[7] / determinant
    ring.level = -(ring.pll * gram[3] + ring.pls * gram[6])
    ring.slope = -(ring.pls * gram[3] + ring.pss * gram[6])
    ring.terms.squares = max(gram[0] + ring.level * gram[3] + ring.slope * gram[6], 0.0)
    ring.terms.log_determinant += log(x[0].pll * left * determinant)


cdef int filter_ring(const Table* t, int order, double q, Link* links, Ring* ring) except -1 nogil:
    """Go once round a periodic record. Return 0 if it has no observation."""
    cdef Walk[3] x
    cdef double[3] errors
    cdef double[9] gram = [0, 0, 0, 0, 0, 0, 0, 0, 0]
    cdef double h, y, precision = 0.0, product = 1.0
    cdef Py_ssize_t step, i = 0, n = t.n_rows
    cdef int k
    while i < n and not noise(t.values, t.weights, i * t.stride, i):
        i += 1
    if i == n:
        return 0
    ring.first, ring.origin, ring.terms = i, t.values[i * t.stride], Terms(0.0, 0.0, -1.0)
    begin_ring(x)
    for step in range(n):
        check_at_row(step)
        h = noise(t.values, t.weights, i * t.stride, i)
        if h:
            for k in range(3):
                y = 0.0 if k else t.values[i * t.stride] - ring.origin
                errors[k] = y - x[k].level
                precision = update(&x[k], order, y, h)
            add_outer(gram, errors, precision)
            multiply(&product, &ring.terms.log_determinant, h * precision)
            ring.terms.n_free += 1
        for k in range(3):
            if links != NULL:
                links[3 * step + k] = link(&x[k], order, q)
            predict(&x[k], order, q)
        drop_faded(&x[1])
        drop_faded(&x[2])
        i = i + 1 if i + 1 < n else 0
    close_ring(x, order, gram, ring)
    # The prior is conditional on closing, so the density of closing is divided out.
    ring.terms.log_determinant -= log(product) + log(q) + (2 * order - 1) * log(n)
    return 1


cdef int smooth_ring(const Table* t, int order, double q, Link* links) except -1 nogil:
    """Smooth a periodic record, with room for 3 links a row. Return 0 if it has no observation."""
    cdef Walk[3] x
    cdef Ring ring
    cdef Py_ssize_t step, at
    cdef double a, b
    cdef int k
    if not filter_ring(t, order, q, links, &ring):
        return 0
    begin_ring(x)
    at = ring.first * t.stride
    for step in range(t.n_rows - 1, -1, -1):
        at = (at if at else t.n_rows * t.stride) - t.stride
        for k in range(3):
            retreat_mean(&x[k], order, &links[3 * step + k])
        drop_faded(&x[1])
        drop_faded(&x[2])
        a, b = x[1].level, x[2].level
        t.trend[at] = ring.origin + x[0].level + a * ring.level + b * ring.slope
        if t.variance != NULL:
            retreat_variance(&x[0], order, q, &links[3 * step])
            t.variance[at] = x[0].pll + a * a * ring.pll + 2 * a * b * ring.pls + b * b * ring.pss
    return 1
