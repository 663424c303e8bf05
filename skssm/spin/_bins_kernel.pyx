"""Work in the phase domain, for the spin separator. Phases are in turns, from 0 to 1.

Bin i of n spans i / n to (i + 1) / n. Arrays are `(n_rows,)` or `(n_bins,)`, except `bounds`,
which is `(n_bins + 1,)` and says where each bin's values lie in `ordered`.
"""

from libc.math cimport INFINITY, NAN, log, sqrt

import numpy as np


def response_at(
    const double[::1] phase, const double[::1] response, bint linear, double[::1] out
):
    """Evaluate a periodic function that is given at the bin centres."""
    cdef Py_ssize_t t, n_bins = response.shape[0]
    if out.shape[0] != phase.shape[0] or n_bins == 0:
        raise ValueError("response_at: the shapes do not match.")
    with nogil:
        for t in range(phase.shape[0]):
            out[t] = at_phase(phase[t], &response[0], n_bins, linear)


def bin_means(
    const double[::1] phase,
    const double[::1] values,
    const double[::1] weights,
    double[::1] means,
    double[::1] totals,
):
    """Give each bin's weighted mean (0 if it is empty) and total weight."""
    cdef Py_ssize_t t, i, n = phase.shape[0], n_bins = means.shape[0]
    if values.shape[0] != n or weights.shape[0] != n or totals.shape[0] != n_bins or n_bins == 0:
        raise ValueError("bin_means: the shapes do not match.")
    with nogil:
        means[:] = 0
        totals[:] = 0
        for t in range(n):
            if weights[t] > 0:
                i = bin_of(phase[t], n_bins)
                means[i] += weights[t] * values[t]
                totals[i] += weights[t]
        for i in range(n_bins):
            if totals[i] > 0:
                means[i] /= totals[i]


def reject_outliers(
    const double[::1] ordered,
    const Py_ssize_t[::1] bounds,
    double[::1] means,
    double[::1] counts,
    double[::1] spreads,
):
    """Drop each bin's largest values by the Kitagawa-Akaike posterior, and describe the rest.

    Bin i is `ordered[bounds[i]:bounds[i + 1]]`, ascending. A bin of under 5 values loses none,
    and the spread of a bin of under 2 is NaN.
    """
    cdef Py_ssize_t i, size, kept
    cdef double first, total, squares, scatter, orderings, posterior, best
    _check_bins(ordered, bounds, means, counts)
    if spreads.shape[0] != means.shape[0]:
        raise ValueError("reject_outliers: the shapes do not match.")
    with nogil:
        for i in range(means.shape[0]):
            size = bounds[i + 1] - bounds[i]
            means[i], counts[i], spreads[i] = 0, 0, NAN
            total, squares, orderings, best = 0, 0, 0, -INFINITY
            for kept in range(1, size + 1):
                first = ordered[bounds[i]]
                total += ordered[bounds[i] + kept - 1] - first
                squares += (ordered[bounds[i] + kept - 1] - first) ** 2
                orderings += log(kept)
                scatter = max(squares - total * total / kept, 0.0)
                if kept < 4 and kept < size:
                    continue
                posterior = orderings
                # Tied values have no scatter, and would win whatever the rest of the bin holds.
                if kept >= 4 and scatter > 1e-24:
                    posterior -= size * (log(scatter) / 2 + (size - kept + 2.0) / (kept - 3))
                elif kept < size or counts[i] > 0:
                    continue
                if posterior > best:
                    best = posterior
                    means[i], counts[i] = first + total / kept, kept
                    spreads[i] = sqrt(scatter / (kept - 1)) if kept > 1 else NAN


def lowest_cluster(
    const double[::1] ordered,
    const Py_ssize_t[::1] bounds,
    double width,
    double[::1] means,
    double[::1] counts,
):
    """Find, in each bin, the interval of this width with most values in it and fewest under it.

    Signal only adds, so a value under the background is evidence against it, and one over it is
    not. A value inside counts by the interval's share of the bin, as a small cluster may be chance.
    The bins are laid out as for `reject_outliers`.
    """
    cdef Py_ssize_t i, low, high, start, stop
    cdef double total, support, best
    _check_bins(ordered, bounds, means, counts)
    with nogil:
        for i in range(means.shape[0]):
            means[i], counts[i] = 0, 0
            start, stop = bounds[i], bounds[i + 1]
            high, total, best = start, 0, 0
            for low in range(start, stop):
                while high < stop and (high <= low or ordered[high] <= ordered[low] + width):
                    total += ordered[high]
                    high += 1
                support = <double>(high - low) * (high - low) / (stop - start) - (low - start)
                if support > best:
                    best = support
                    means[i], counts[i] = total / (high - low), high - low
                total -= ordered[low]


def sector_starts(
    const double[::1] values, const double[::1] weights, double price, unsigned char[::1] is_first
):
    """Mark where flat sectors start, to minimise the weighted squares plus `price` for each."""
    cdef Py_ssize_t n = values.shape[0], start, stop
    cdef double total, weight, cost
    if weights.shape[0] != n or is_first.shape[0] != n:
        raise ValueError("sector_starts: the shapes do not match.")
    cdef double[::1] costs = np.zeros(n + 1)
    cdef Py_ssize_t[::1] starts = np.zeros(n + 1, dtype=np.intp)
    with nogil:
        for stop in range(1, n + 1):
            total, weight, costs[stop] = 0, 0, INFINITY
            for start in range(stop - 1, -1, -1):
                total += weights[start] * values[start]
                weight += weights[start]
                cost = costs[start] + price - total * total / weight
                if cost <= costs[stop]:
                    costs[stop], starts[stop] = cost, start
        is_first[:] = False
        while n:
            n = starts[n]
            is_first[n] = True


cdef int _check_bins(
    const double[::1] ordered, const Py_ssize_t[::1] bounds, double[::1] means, double[::1] counts
) except -1:
    cdef Py_ssize_t i, n_bins = means.shape[0]
    if bounds.shape[0] != n_bins + 1 or counts.shape[0] != n_bins:
        raise ValueError("The shapes of the bins do not match.")
    for i in range(n_bins):
        if not 0 <= bounds[i] <= bounds[i + 1] <= ordered.shape[0]:
            raise ValueError("The bounds of the bins must ascend, within the values.")
    return 0
