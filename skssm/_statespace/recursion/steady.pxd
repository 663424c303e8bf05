"""The backward passes over a run of steady rows, for one channel and 2x2 blocks.

These do what the loops of smoother.pxd and adjoint.pxd do, with each block in one register.
"""

from ..two_lanes cimport both, lane, load, store, swapped, times, times_plus, total, two, two_of
from .algebra cimport Single, Sparse, dimension, shape
from .system cimport Readout, System, Update, Work, at_row, update_at

cdef enum:
    MOST_BLOCKS = 8  # more would not stay in registers
    SHORTEST_RUN = 4  # rows that repay loading a Run


cdef struct Run:  # what stays the same from row to row
    two diagonal[MOST_BLOCKS]  # of each block of T'
    two across[MOST_BLOCKS]
    two design[MOST_BLOCKS]
    two gain[MOST_BLOCKS]
    double precision


cdef inline bint starts_run(
    shape* size, const System* system, Work* work, Py_ssize_t row
) noexcept nogil:
    """Whether the row, and a few before it, borrow their gain and suit the loops below."""
    if shape is Sparse or shape is Single:
        return False
    else:
        return (
            system.n_channels == 1 and system.n_states <= 2 * MOST_BLOCKS
            and row >= SHORTEST_RUN
            and work.history.slots[row - SHORTEST_RUN] == work.history.slots[row]
        )


cdef inline void load_run(
    Py_ssize_t m, const System* system, Py_ssize_t t, Update update, Run* run
) noexcept nogil:
    cdef Py_ssize_t k
    cdef const double* T
    for k in range(m // 2):
        T = system.transition + 2 * k * (m + 1)
        run.diagonal[k] = two_of(T[0], T[m + 1])
        run.across[k] = two_of(T[m], T[1])
        run.design[k] = load(at_row(system.design, t) + 2 * k)
        run.gain[k] = load(update.gain + 2 * k)
    run.precision = update.precision[0]


cdef inline void retract_score(
    Py_ssize_t n_blocks, const Run* run, double e, two* r, two* s
) noexcept nogil:
    """s = T' r, and then r = s + (e - gain . s) design."""
    cdef Py_ssize_t k
    cdef two seen = both(0)
    for k in range(n_blocks):
        s[k] = times_plus(run.diagonal[k], r[k], times(run.across[k], swapped(r[k])))
        seen = times_plus(run.gain[k], s[k], seen) if k else times(run.gain[k], s[k])
    seen = both(e - total(seen))
    for k in range(n_blocks):
        r[k] = times_plus(seen, run.design[k], s[k])


cdef inline Py_ssize_t smooth_run(
    shape* size, const System* system, Work* work, Py_ssize_t first, Py_ssize_t row,
    const Readout* out,
) noexcept nogil:
    """Report the means back to the row that owns the slot, and return that row."""
    cdef Py_ssize_t m = dimension(size, system), slot = work.history.slots[row], i, k
    cdef Update update = update_at(m, system, work, slot, 0)
    cdef const double* P = update.covariance
    cdef two[MOST_BLOCKS] r, s, x
    cdef two first_lane, second_lane, value
    cdef Run run
    load_run(m, system, first + row, update, &run)
    for k in range(m // 2):
        r[k] = load(work.adjoint.score + 2 * k)
    while row > 0 and work.history.slots[row - 1] == slot:
        retract_score(m // 2, &run, work.history.innovations[row] * run.precision, r, s)
        for k in range(m // 2):
            x[k] = load(work.history.means + row * m + 2 * k)
        for i in range(m // 2):
            first_lane, second_lane = both(lane(s[i], 0)), both(lane(s[i], 1))
            for k in range(m // 2):
                x[k] = times_plus(first_lane, load(P + 2 * i * m + 2 * k), x[k])
                x[k] = times_plus(second_lane, load(P + (2 * i + 1) * m + 2 * k), x[k])
        for i in range(out.size):
            value = both(0)
            for k in range(m // 2):
                value = times_plus(load(out.weights + i * m + 2 * k), x[k], value)
            out.means[(first + row) * out.size + i] = total(value)
        row -= 1
    for k in range(m // 2):
        store(work.adjoint.score + 2 * k, r[k])
    return row


cdef inline Py_ssize_t differentiate_run(
    shape* size, const System* system, Work* work, Py_ssize_t first, Py_ssize_t row, double weight,
    double* by_transition,
) noexcept nogil:
    """Add to the gradient and the pending sums back to the slot's own row, and return that row."""
    cdef Py_ssize_t m = dimension(size, system), slot = work.history.slots[row], i, k
    cdef two[MOST_BLOCKS] r, s, by_diagonal, by_across, pending
    cdef two x
    cdef double e, squares = 0
    cdef Run run
    load_run(m, system, first + row, update_at(m, system, work, slot, 0), &run)
    for k in range(m // 2):
        r[k] = load(work.adjoint.score + 2 * k)
        by_diagonal[k] = by_across[k] = pending[k] = both(0)
    while row > 0 and work.history.slots[row - 1] == slot:
        for k in range(m // 2):
            x = load(work.history.means + row * m + 2 * k)
            by_diagonal[k] = times_plus(r[k], x, by_diagonal[k])
            by_across[k] = times_plus(r[k], swapped(x), by_across[k])
        e = work.history.innovations[row] * run.precision
        retract_score(m // 2, &run, e, r, s)
        for k in range(m // 2):
            pending[k] = times_plus(both(e), s[k], pending[k])
        squares += e * e
        row -= 1
    for k in range(m // 2):
        store(work.adjoint.score + 2 * k, r[k])
        for i in range(2):
            by_transition[(2 * k + i) * m + 2 * k + i] += weight * lane(by_diagonal[k], i)
            by_transition[(2 * k + i) * m + 2 * k + 1 - i] += weight * lane(by_across[k], i)
            work.adjoint.pending[2 * k + i] += weight * lane(pending[k], i)
    work.adjoint.pending[m] += weight * squares
    return row
