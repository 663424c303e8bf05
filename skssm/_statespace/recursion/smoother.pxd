"""The fixed-interval smoother, backwards over one block's history.

It carries Durbin and Koopman's r and N: the smoothed mean is the filtered one plus P T' r, and
the covariance is P - P T' N T P. The arrays' shapes are in system.pxd.
"""

from .algebra cimport (
    Input, Output, add_product, add_scaled, clear, copy, copy_diagonal, dimension, dot,
    has_settled, move, move_matrix, multiply, non_negative, shape, subtract_symmetric
)
from .steady cimport smooth_run, starts_run
from .system cimport History, Readout, System, Update, Work, at_row, update_at


cdef inline double retract_information(
    Py_ssize_t m, Input z, Input gain, double added, Output g, Output N
) noexcept nogil:
    """N = L' N L + added z z' - z g' - g z', with L = I - gain z'.

    Leaves N gain + g - (D / 2) z in g, and returns D, the whole coefficient of z z'.
    """
    cdef double D = added + dot(m, gain, g)
    add_product(m, N, gain, g)
    D += dot(m, gain, g)
    add_scaled(m, -0.5 * D, z, g)
    subtract_symmetric(m, z, g, N)
    return D


cdef inline bint smooth_variances(
    shape* size, const System* system, Work* work, Py_ssize_t t, Py_ssize_t slot,
    const Readout* out,
) noexcept nogil:
    """Report row t's variances, take N back through it, and tell whether N has settled."""
    cdef Py_ssize_t m = dimension(size, system), J = system.n_channels, j, k
    cdef double* N = work.adjoint.information
    cdef double* Pc = work.vectors[0]
    cdef double* NPc = work.vectors[1]
    cdef Update update = update_at(m, system, work, slot, J - 1)
    copy_diagonal(m, N, work.matrices[1])
    move_matrix(size, system, True, N, work.matrices[0], N)
    for k in range(out.size):
        multiply(m, update.covariance, out.weights + k * m, Pc)
        multiply(m, N, Pc, NPc)
        out.variances[t * out.size + k] = non_negative(
            dot(m, out.weights + k * m, Pc) - dot(m, Pc, NPc)
        )
    for j in range(J - 1, -1, -1):
        update = update_at(m, system, work, slot, j)
        if update.precision[0] != 0:
            clear(m, Pc)
            retract_information(
                m, at_row(system.design, t) + j * m, update.gain, update.precision[0], Pc, N
            )
    return has_settled(m, work.matrices[1], N)


cdef inline void smooth_rows(
    shape* size, const System* system, Work* work, Py_ssize_t first, const Readout* out
) noexcept nogil:
    cdef Py_ssize_t m = dimension(size, system), J = system.n_channels, row, t, j, k, slot
    cdef History* history = &work.history
    cdef Update update
    cdef bint settled = False
    cdef double* r = work.adjoint.score
    cdef double* s = work.vectors[3]
    cdef double* x = work.vectors[2]
    row = history.n_rows
    while row > 0:
        row -= 1
        if out.variances == NULL and starts_run(size, system, work, row):
            row = smooth_run(size, system, work, first, row, out)
        t, slot = first + row, history.slots[row]
        move(size, system, True, r, s)
        copy(m, history.means + row * m, x)
        add_product(m, update_at(m, system, work, slot, J - 1).covariance, s, x)
        for k in range(out.size):
            out.means[t * out.size + k] = dot(m, out.weights + k * m, x)
        for j in range(J - 1, -1, -1):
            update = update_at(m, system, work, slot, j)
            add_scaled(
                m, history.innovations[row * J + j] * update.precision[0] - dot(m, update.gain, s),
                at_row(system.design, t) + j * m, s,
            )
        copy(m, s, r)
        if out.variances == NULL:
            continue
        if settled and slot == history.slots[row + 1]:
            copy(out.size, out.variances + (t + 1) * out.size, out.variances + t * out.size)
        else:
            settled = smooth_variances(size, system, work, t, slot, out)
