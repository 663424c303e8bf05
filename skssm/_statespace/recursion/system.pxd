"""The data of the Kalman recursion, for m states and J channels.

    y[t, j] = Z[t, j] . x[t] + e,    e ~ N(0, h[t, j])
    x[t + 1] = T x[t] + w,           w ~ N(0, diag q[t])
    x[0] ~ N(mean, covariance)

Matrices are row-major.
"""


cdef struct Varying:
    double* values
    Py_ssize_t stride  # between rows; 0 if every row shares the values


cdef struct Estimate:  # the law of the state, before its row is seen
    double* mean  # (m,)
    double* covariance  # (m, m)


cdef struct System:
    int n_states
    int n_channels
    double* transition  # (m, m)
    int n_entries  # of the transition that can differ from zero
    const int* entries  # their (row, column) pairs
    bint in_pairs  # the transition is made of 2x2 diagonal blocks
    Varying design  # (J, m)
    Varying process_variance  # (m,)
    Varying noise_variance  # (J,)
    Estimate initial
    const double* observations  # (n_rows, J), NaN where missing
    const Py_ssize_t* bounds  # series i has the rows bounds[i]:bounds[i + 1], and starts afresh
    Py_ssize_t n_series


cdef struct Sums:  # -2 log likelihood = n_observed log 2 pi + log_determinant + squares
    double squares
    double log_determinant
    Py_ssize_t n_observed


cdef struct Gradient:  # each array has the shape of its namesake in System
    double* transition
    Varying design
    Varying process_variance
    Varying noise_variance
    double* initial_mean
    double* initial_covariance


cdef struct Readout:  # what to report for each row
    int size
    const double* weights  # (size, m): linear combinations of the state
    double* means  # (n_rows, size)
    double* variances  # (n_rows, size), or NULL


cdef struct Update:  # what one channel's observation does to the state
    double* precision  # of the innovation; 0 if the observation is missing
    double* gain  # (m,)
    double* covariance  # (m, m), afterwards


cdef struct History:  # of one block of rows
    Py_ssize_t n_rows
    double* means  # (n_rows, m), filtered
    double* innovations  # (n_rows, J)
    int* slots  # each row's place in `updates`; rows in the steady state share one
    double* updates  # the numbers of an Update, for each slot and channel


cdef struct Adjoint:  # carried backwards
    double* score  # (m,): r of Durbin and Koopman
    double* information  # (m, m): their N, less r r' in a gradient
    double* pending  # (J, m + 1): sums over the rows that share a slot


cdef struct Work:
    Estimate estimate
    Sums sums
    History history
    Adjoint adjoint
    double* vectors[4]  # scratch, each (m,)
    double* matrices[2]  # scratch, each (m, m)


cdef inline double* at_row(Varying array, Py_ssize_t t) noexcept nogil:
    return array.values + t * array.stride


cdef inline Py_ssize_t update_size(Py_ssize_t m) noexcept nogil:
    return 1 + m + m * m


cdef inline Update update_at(
    Py_ssize_t m, const System* system, const Work* work, Py_ssize_t slot, Py_ssize_t channel
) noexcept nogil:
    cdef double* first = (
        work.history.updates + (slot * system.n_channels + channel) * update_size(m)
    )
    return Update(precision=first, gain=first + 1, covariance=first + 1 + m)
