cdef inline Py_ssize_t bin_of(double phase, Py_ssize_t n_bins) noexcept nogil:
    """Return the bin of a phase in turns. It is in range for any input, NaN too."""
    cdef double position = phase * n_bins + 1e-6  # rounding must not split a phase on an edge
    if not position > 0:
        return 0
    return <Py_ssize_t>position if position < n_bins else 0


cdef inline double between_centers(
    double phase, Py_ssize_t n_bins, Py_ssize_t *left, Py_ssize_t *right
) noexcept nogil:
    """Find the bin centres on either side of a phase, and return the right one's share."""
    cdef double position = phase * n_bins + 0.5
    cdef Py_ssize_t above = <Py_ssize_t>position if 0 < position < n_bins + 1 else 0
    left[0] = above - 1 if above > 0 else n_bins - 1
    right[0] = above if above < n_bins else 0
    return position - above


cdef inline double at_phase(
    double phase, const double *levels, Py_ssize_t n_bins, bint linear
) noexcept nogil:
    """Evaluate a periodic function that is given at the bin centres."""
    cdef Py_ssize_t left, right
    cdef double share
    if not linear:
        return levels[bin_of(phase, n_bins)]
    share = between_centers(phase, n_bins, &left, &right)
    return levels[left] + share * (levels[right] - levels[left])
