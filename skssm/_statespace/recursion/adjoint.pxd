"""The gradient, as the adjoint of the filter, backwards over one block's history.

The smoother's r is the derivative of the log-likelihood with respect to the predicted mean, and
N - r r' is -2 times that with respect to the predicted covariance. Rows in the steady state
borrow their gain from one earlier row, so they only add to sums that this row then takes
through the covariance: a steady row costs O(n_states), as it does going forward.
The arrays' shapes are in system.pxd.
"""

from ..two_lanes cimport both, load, store, times_plus, two
from .algebra cimport (
    Input, Output, Single, Sparse, add_product, add_scaled, clear, copy, count_entries, dimension,
    dot, locate_entry, move, move_matrix, shape
)
from .smoother cimport retract_information
from .steady cimport differentiate_run, starts_run
from .system cimport Gradient, History, System, Update, Work, at_row, update_at


cdef inline void add_transition_outer(
    shape* size, const System* system, double weight, Input r, Input x, Output gradient
) noexcept nogil:
    cdef Py_ssize_t m = dimension(size, system), entry, i, k
    if shape is Sparse or shape is Single:
        for entry in range(count_entries(size, system)):
            i, k = locate_entry(size, system, entry)
            gradient[i * m + k] += weight * r[i] * x[k]
    else:
        for entry in range(m // 2):
            k = 2 * entry
            for i in range(k, k + 2):
                add_scaled(2, weight * r[i], x + k, gradient + i * m + k)


cdef inline void retract_transition(
    shape* size, const System* system, Work* work, const double* P, double* N, double* gradient
) noexcept nogil:
    """N = T' N T, and subtract N T P from the transition's gradient, unless P is NULL."""
    cdef Py_ssize_t m = dimension(size, system), entry, i, k
    cdef double* half = work.matrices[0]
    move_matrix(size, system, True, N, half, N)
    if P == NULL:
        return
    # (N T P)[i, k] is the sum over j of half[j, i] P[j, k]. Side by side, the sums vectorise.
    cdef Py_ssize_t j
    cdef double entry_sum
    cdef two upper, lower, column
    if shape is Sparse or shape is Single:
        for entry in range(count_entries(size, system)):
            i, k = locate_entry(size, system, entry)
            entry_sum = 0
            for j in range(m):
                entry_sum += half[j * m + i] * P[j * m + k]
            gradient[i * m + k] -= entry_sum
    else:
        for entry in range(m // 2):
            i = 2 * entry
            upper, lower = load(gradient + i * m + i), load(gradient + (i + 1) * m + i)
            for j in range(m):
                column = load(P + j * m + i)
                upper = times_plus(both(-half[j * m + i]), column, upper)
                lower = times_plus(both(-half[j * m + i + 1]), column, lower)
            store(gradient + i * m + i, upper)
            store(gradient + (i + 1) * m + i, lower)


cdef inline void differentiate_covariance(
    shape* size, const System* system, Work* work, Py_ssize_t t, Py_ssize_t slot,
    Py_ssize_t n_sharing, const Gradient* gradient,
) noexcept nogil:
    """Go back through row t's covariance step, for all the rows that used its gains."""
    cdef Py_ssize_t m = dimension(size, system), J = system.n_channels, i, j
    cdef double* N = work.adjoint.information
    cdef Update update = update_at(m, system, work, slot, J - 1)
    cdef const double* z
    cdef double* g
    cdef double* by_z
    cdef double D
    for i in range(m):
        at_row(gradient.process_variance, t)[i] -= 0.5 * N[i * m + i]
    retract_transition(size, system, work, update.covariance, N, gradient.transition)
    for j in range(J - 1, -1, -1):
        update = update_at(m, system, work, slot, j)
        if update.precision[0] == 0:
            continue
        z, g = at_row(system.design, t) + j * m, work.adjoint.pending + j * (m + 1)
        D = retract_information(m, z, update.gain, n_sharing * update.precision[0] - g[m], g, N)
        at_row(gradient.noise_variance, t)[j] -= 0.5 * D
        if gradient.design.values != NULL:
            by_z = at_row(gradient.design, t) + j * m
            add_scaled(m, 0.5 * D, z, g)
            add_product(m, update.covariance, g, by_z)
            add_scaled(m, -n_sharing, update.gain, by_z)
        clear(m + 1, g)


cdef inline void differentiate_rows(
    shape* size, const System* system, Work* work, Py_ssize_t first, double weight,
    const Gradient* gradient,
) noexcept nogil:
    """Add one block's share of the gradient. `weight` is the inverse of the common scale."""
    cdef Py_ssize_t m = dimension(size, system), J = system.n_channels, row, t, j, slot
    cdef Py_ssize_t n_sharing = 0
    cdef History* history = &work.history
    cdef Update update
    cdef double* pending
    cdef double v, e, u
    cdef double* r = work.adjoint.score
    cdef double* s = work.vectors[3]
    cdef double* x = work.vectors[2]
    row = history.n_rows
    while row > 0:
        row -= 1
        if gradient.design.values == NULL and starts_run(size, system, work, row):
            n_sharing += row
            row = differentiate_run(size, system, work, first, row, weight, gradient.transition)
            n_sharing -= row
        t, slot = first + row, history.slots[row]
        copy(m, history.means + row * m, x)
        add_transition_outer(size, system, weight, r, x, gradient.transition)
        move(size, system, True, r, s)
        for j in range(J - 1, -1, -1):
            update = update_at(m, system, work, slot, j)
            pending = work.adjoint.pending + j * (m + 1)
            v = history.innovations[row * J + j]
            e = v * update.precision[0]
            u = e - dot(m, update.gain, s)
            add_scaled(m, weight * e, s, pending)
            pending[m] += weight * e * e
            add_scaled(m, u, at_row(system.design, t) + j * m, s)
            if gradient.design.values != NULL:
                add_scaled(m, weight * u, x, at_row(gradient.design, t) + j * m)
                add_scaled(m, -v, update.gain, x)
        copy(m, s, r)
        n_sharing += 1
        if row == 0 or history.slots[row - 1] != slot:
            differentiate_covariance(size, system, work, t, slot, n_sharing, gradient)
            n_sharing = 0
