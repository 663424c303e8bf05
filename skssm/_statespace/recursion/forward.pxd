"""The filter, one channel at a time, so that nothing is inverted.

Once the covariance has settled, rows share one slot of updates until the gaps, the design or the
variances change, and only the mean moves. The arrays' shapes are in system.pxd.
"""

from libc.math cimport isnan, log

from ..two_lanes cimport both, load, store, times
from .algebra cimport (
    Input, Output, Pairs, Sparse, add_scaled, clear, copy, copy_diagonal, dimension, dot,
    has_settled, move, move_matrix, multiply, non_negative, shape, subtract_outer
)
from .system cimport History, Readout, System, Update, Varying, Work, at_row, update_at

cdef enum:
    MOST_FIXED_STATES = 12  # of the largest `shape` whose size is known when compiling


cdef inline void condition_covariance(
    Py_ssize_t m, Input P, Input z, double noise, bint observed, Output Pz, Update update
) noexcept nogil:
    """Fill one channel's update. An observation without variance tells nothing and is skipped."""
    cdef Py_ssize_t i
    cdef double variance = 0, precision
    if observed:
        multiply(m, P, z, Pz)
        variance = non_negative(dot(m, z, Pz)) + noise
    if variance == 0:
        update.precision[0] = 0
        clear(m, update.gain)
        copy(m * m, P, update.covariance)
        return
    precision = 1 / variance
    update.precision[0] = precision
    for i in range(0, m - 1, 2):
        store(update.gain + i, times(both(precision), load(Pz + i)))
    if m % 2:
        update.gain[m - 1] = precision * Pz[m - 1]
    subtract_outer(m, P, Pz, update.gain, update.covariance)


cdef inline void predict_covariance(
    shape* size, const System* system, Work* work, Py_ssize_t t, const double* filtered
) noexcept nogil:
    cdef Py_ssize_t m = dimension(size, system), i
    cdef double* P = work.estimate.covariance
    cdef const double* q = at_row(system.process_variance, t)
    move_matrix(size, system, False, filtered, work.matrices[0], P)
    for i in range(m):
        P[i * m + i] = non_negative(P[i * m + i]) + q[i]


cdef inline bint advance_covariance(
    shape* size, const System* system, Work* work, Py_ssize_t t, Py_ssize_t slot
) noexcept nogil:
    """Take the covariance through row t, and tell whether it came out as it went in."""
    cdef Py_ssize_t m = dimension(size, system), j
    cdef const double* y = system.observations + t * system.n_channels
    cdef const double* P = work.estimate.covariance
    cdef Update update
    cdef bint informed = False
    copy_diagonal(m, P, work.vectors[1])
    for j in range(system.n_channels):
        update = update_at(m, system, work, slot, j)
        condition_covariance(
            m, P, at_row(system.design, t) + j * m, at_row(system.noise_variance, t)[j],
            not isnan(y[j]), work.vectors[0], update,
        )
        informed |= not isnan(y[j])
        P = update.covariance
    predict_covariance(size, system, work, t, P)
    return informed and has_settled(m, work.vectors[1], work.estimate.covariance)


cdef inline bint is_as_before(Varying array, Py_ssize_t t) noexcept nogil:
    cdef Py_ssize_t i
    cdef const double* now = at_row(array, t)
    for i in range(array.stride):
        if now[i] != now[i - array.stride]:
            return False
    return True


cdef inline Py_ssize_t end_of_repeats(
    const System* system, Py_ssize_t t, Py_ssize_t stop
) noexcept nogil:
    """Return the first row after t whose gaps, design or variances differ from those of t."""
    cdef Py_ssize_t J = system.n_channels, i = (t + 1) * J, row
    cdef const double* y = system.observations
    while i < stop * J and isnan(y[i]) == isnan(y[i - J]):
        i += 1
    if system.design.stride or system.process_variance.stride or system.noise_variance.stride:
        for row in range(t + 1, i // J):
            if not (
                is_as_before(system.design, row)
                and is_as_before(system.process_variance, row)
                and is_as_before(system.noise_variance, row)
            ):
                return row
    return i // J


cdef inline void advance_means(
    shape* size, const System* system, Work* work, Py_ssize_t start, Py_ssize_t stop,
    Py_ssize_t slot, Py_ssize_t row, bint keep, Output x, Output filtered,
) noexcept nogil:
    """Take the mean through rows that share one slot's gains, the first being `row` of a block."""
    cdef Py_ssize_t m = dimension(size, system), J = system.n_channels, t, j
    cdef const double* Z = at_row(system.design, start)
    cdef Update update
    cdef double v, squares = 0
    for t in range(start, stop):
        copy(m, x, filtered)
        for j in range(J):
            update = update_at(m, system, work, slot, j)
            v = 0
            if update.precision[0] != 0:
                v = system.observations[t * J + j] - dot(m, Z + j * m, filtered)
                add_scaled(m, v, update.gain, filtered)
                squares += v * v * update.precision[0]
            if keep:
                work.history.innovations[row * J + j] = v
        if keep:
            copy(m, filtered, work.history.means + row * m)
            work.history.slots[row] = slot
            row += 1
        move(size, system, False, filtered, x)
    work.sums.squares += squares


cdef inline void filter_rows(
    shape* size, const System* system, Work* work, Py_ssize_t first, Py_ssize_t stop, bint keep
) noexcept nogil:
    """Filter the block first:stop. Without `keep`, nothing is stored."""
    cdef Py_ssize_t m = dimension(size, system), j, end
    cdef Py_ssize_t t = first, slot = 0
    cdef double precision, product = 1  # one logarithm serves many rows
    cdef double on_stack[2][MOST_FIXED_STATES]  # lets a state of known size live in registers
    cdef double* x = work.vectors[2]
    cdef double* filtered = work.vectors[3]
    if shape is not Sparse and shape is not Pairs:
        x, filtered = on_stack[0], on_stack[1]
    copy(m, work.estimate.mean, x)
    while t < stop:
        end = t + 1
        if advance_covariance(size, system, work, t, slot):
            end = end_of_repeats(system, t, stop)
        advance_means(size, system, work, t, end, slot, t - first, keep, x, filtered)
        for j in range(system.n_channels):
            precision = update_at(m, system, work, slot, j).precision[0]
            if precision == 0:
                continue
            work.sums.n_observed += end - t
            if end > t + 1:
                work.sums.log_determinant -= (end - t) * log(precision)
                continue
            product *= precision
            if not 1e-100 < product < 1e100:  # well short of overflow
                work.sums.log_determinant -= log(product)
                product = 1
        slot += keep
        t = end
    work.sums.log_determinant -= log(product)
    copy(m, x, work.estimate.mean)


cdef inline void report_filtered(
    const System* system, Work* work, Py_ssize_t first, const Readout* out
) noexcept nogil:
    """Copy what is asked for from the history of the block that starts at row `first`."""
    cdef Py_ssize_t m = system.n_states, J = system.n_channels, row, t, k
    cdef History* history = &work.history
    cdef const double* P
    cdef const double* c
    for row in range(history.n_rows):
        t = first + row
        P = update_at(m, system, work, history.slots[row], J - 1).covariance
        for k in range(out.size):
            c = out.weights + k * m
            out.means[t * out.size + k] = dot(m, c, history.means + row * m)
            if out.variances == NULL:
                continue
            if row > 0 and history.slots[row] == history.slots[row - 1]:
                out.variances[t * out.size + k] = out.variances[(t - 1) * out.size + k]
            else:
                multiply(m, P, c, work.vectors[0])
                out.variances[t * out.size + k] = non_negative(dot(m, c, work.vectors[0]))
