"""Small dense algebra, on vectors of m numbers and row-major (m, m) matrices.

A function with a `shape` is compiled once for each structure below, so that its loops have
constant bounds. The argument only selects the copy and is never read.
"""

from libc.math cimport fabs

from ..two_lanes cimport both, lane, load, store, swapped, times, times_plus, total, two, two_of
from .system cimport System

cdef extern from *:
    """
    typedef const double* __restrict Input;
    typedef double* __restrict Output;
    #define SETTLED 1e-12
    """
    ctypedef const double* Input
    ctypedef double* Output
    const double SETTLED  # a variance's relative change that is only rounding


cdef struct Single:
    char states[1]


cdef struct Pairs2:
    char states[2]


cdef struct Pairs4:
    char states[4]


cdef struct Pairs6:
    char states[6]


cdef struct Pairs8:
    char states[8]


cdef struct Pairs10:
    char states[10]


cdef struct Pairs12:
    char states[12]


cdef struct Pairs:  # any number of 2x2 blocks
    char unused


cdef struct Sparse:  # any transition
    char unused


ctypedef fused shape:
    Single
    Pairs2
    Pairs4
    Pairs6
    Pairs8
    Pairs10
    Pairs12
    Pairs
    Sparse


cdef inline Py_ssize_t dimension(shape* size, const System* system) noexcept nogil:
    if shape is Sparse or shape is Pairs:
        return system.n_states
    else:
        return sizeof(shape)


cdef inline double non_negative(double variance) noexcept nogil:
    return 0 if variance < 0 else variance


cdef inline void copy(Py_ssize_t n, Input source, Output target) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(0, n - 1, 2):
        store(target + i, load(source + i))
    if n % 2:
        target[n - 1] = source[n - 1]


cdef inline void clear(Py_ssize_t n, Output target) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] = 0


cdef inline double dot(Py_ssize_t m, Input a, Input b) noexcept nogil:
    cdef Py_ssize_t i
    if m == 1:
        return a[0] * b[0]
    cdef two sums = times(load(a), load(b))
    for i in range(2, m - 1, 2):
        sums = times_plus(load(a + i), load(b + i), sums)
    if m % 2:
        return total(sums) + a[m - 1] * b[m - 1]
    return total(sums)


cdef inline void combine(
    Py_ssize_t m, double factor, Input a, const double* b, double* out
) noexcept nogil:
    """out = factor a + b, where out may be b."""
    cdef Py_ssize_t i
    for i in range(0, m - 1, 2):
        store(out + i, times_plus(both(factor), load(a + i), load(b + i)))
    if m % 2:
        out[m - 1] = factor * a[m - 1] + b[m - 1]


cdef inline void add_scaled(Py_ssize_t m, double factor, Input a, Output out) noexcept nogil:
    combine(m, factor, a, out, out)


cdef inline void add_product(Py_ssize_t m, Input P, Input a, Output out) noexcept nogil:
    """out += P a, for a symmetric P."""
    cdef Py_ssize_t i, k
    cdef two sums
    for k in range(0, m - 1, 2):
        sums = load(out + k)
        for i in range(m):
            sums = times_plus(both(a[i]), load(P + i * m + k), sums)
        store(out + k, sums)
    if m % 2:
        out[m - 1] += dot(m, P + (m - 1) * m, a)


cdef inline void multiply(Py_ssize_t m, Input P, Input a, Output out) noexcept nogil:
    """out = P a, for a symmetric P. Zeros in `a`, which designs are full of, cost nothing."""
    cdef Py_ssize_t i
    for i in range(0, m - 1, 2):
        store(out + i, times(both(a[0]), load(P + i)))
    if m % 2:
        out[m - 1] = a[0] * P[m - 1]
    for i in range(1, m):
        if m <= 2 or a[i] != 0:
            add_scaled(m, a[i], P + i * m, out)


cdef inline void subtract_outer(Py_ssize_t m, Input P, Input a, Input b, Output out) noexcept nogil:
    """out = P - a b'."""
    cdef Py_ssize_t i
    for i in range(m):
        combine(m, -a[i], b, P + i * m, out + i * m)


cdef inline void subtract_symmetric(Py_ssize_t m, Input a, Input b, Output N) noexcept nogil:
    """N -= a b' + b a'."""
    cdef Py_ssize_t i, k
    cdef two term
    for i in range(m):
        for k in range(0, m - 1, 2):
            term = times_plus(both(-a[i]), load(b + k), load(N + i * m + k))
            store(N + i * m + k, times_plus(both(-b[i]), load(a + k), term))
        if m % 2:
            N[i * m + m - 1] -= a[i] * b[m - 1] + b[i] * a[m - 1]


cdef inline two turn(Py_ssize_t m, const double* block, bint back, two x) noexcept nogil:
    """Multiply by a 2x2 block of the transition, or by its transpose going back."""
    cdef two across = two_of(block[m], block[1]) if back else two_of(block[1], block[m])
    return times_plus(two_of(block[0], block[m + 1]), x, times(across, swapped(x)))


cdef inline void move(
    shape* size, const System* system, bint back, Input x, Output out
) noexcept nogil:
    """out = T x, or T' x going back."""
    cdef Py_ssize_t m = dimension(size, system), i, k, entry
    cdef Py_ssize_t right = m if back else 1, down = 1 if back else m
    cdef const double* T = system.transition
    if shape is Single:
        out[0] = T[0] * x[0]
    elif shape is Sparse:
        clear(m, out)
        for entry in range(system.n_entries):
            i, k = system.entries[2 * entry + back], system.entries[2 * entry + 1 - back]
            out[i] += T[i * down + k * right] * x[k]
    else:
        for i in range(0, m, 2):
            store(out + i, turn(m, T + i * m + i, back, load(x + i)))


cdef inline void move_matrix(
    shape* size, const System* system, bint back, const double* P, Output half, double* out
) noexcept nogil:
    """out = T P T', exactly symmetric, by way of half = T P; out may be P.

    Going back, T' takes T's place.
    """
    cdef Py_ssize_t m = dimension(size, system), i, j, k, entry
    cdef Py_ssize_t right = m if back else 1, down = 1 if back else m
    cdef const double* T = system.transition
    cdef double factor
    cdef two a, b, c, d, upper, lower
    if shape is Single:
        half[0] = T[0] * P[0]
        out[0] = half[0] * T[0]
    elif shape is Sparse:
        clear(m * m, half)
        for entry in range(system.n_entries):
            i, k = system.entries[2 * entry + back], system.entries[2 * entry + 1 - back]
            add_scaled(m, T[i * down + k * right], P + k * m, half + i * m)
        clear(m * m, out)
        for entry in range(system.n_entries):  # the upper triangle alone
            i, k = system.entries[2 * entry + back], system.entries[2 * entry + 1 - back]
            factor = T[i * down + k * right]
            for j in range(i, m):
                out[i * m + j] += factor * half[j * m + k]
        for i in range(m):
            for k in range(i):
                out[i * m + k] = out[k * m + i]
    else:
        for i in range(0, m, 2):
            k = i * m + i
            a, b, c, d = both(T[k]), both(T[k + right]), both(T[k + down]), both(T[k + m + 1])
            for k in range(0, m, 2):
                upper, lower = load(P + i * m + k), load(P + (i + 1) * m + k)
                store(half + i * m + k, times_plus(a, upper, times(b, lower)))
                store(half + (i + 1) * m + k, times_plus(c, upper, times(d, lower)))
        for k in range(0, m, 2):
            for i in range(k, m, 2):
                upper = turn(m, T + k * m + k, back, load(half + i * m + k))
                lower = turn(m, T + k * m + k, back, load(half + (i + 1) * m + k))
                if i == k:
                    upper = two_of(lane(upper, 0), lane(lower, 0))
                store(out + i * m + k, upper)
                store(out + (i + 1) * m + k, lower)
                store(out + k * m + i, two_of(lane(upper, 0), lane(lower, 0)))
                store(out + (k + 1) * m + i, two_of(lane(upper, 1), lane(lower, 1)))


cdef inline Py_ssize_t count_entries(shape* size, const System* system) noexcept nogil:
    if shape is Sparse:
        return system.n_entries
    elif shape is Single:
        return 1
    else:
        return 2 * dimension(size, system)


cdef inline (Py_ssize_t, Py_ssize_t) locate_entry(
    shape* size, const System* system, Py_ssize_t entry
) noexcept nogil:
    """Return the row and column of one of the transition's entries."""
    if shape is Sparse:
        return system.entries[2 * entry], system.entries[2 * entry + 1]
    else:
        return entry // 2, entry // 4 * 2 + entry % 2


cdef inline bint has_settled(Py_ssize_t m, Input before, Input diagonal_of) noexcept nogil:
    """Whether a matrix's diagonal is as `before`, by a test that is free of units."""
    cdef Py_ssize_t i
    cdef double now
    for i in range(m):
        now = diagonal_of[i * m + i]
        if not fabs(now - before[i]) <= SETTLED * now:
            return False
    return True


cdef inline void copy_diagonal(Py_ssize_t m, Input P, Output diagonal) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(m):
        diagonal[i] = P[i * m + i]
