# The data of the Kalman recursion, for a number type `real` that the including file defines.
#
#   y[t, j] = Z[t, j] . x[t] + e,    e ~ N(0, h[t, j])
#   x[t + 1] = T x[t] + w,           w ~ N(0, diag q[t])
#   x[0] ~ N(mean, covariance + kappa * diffuse),  kappa -> infinity


cdef struct Varying:
    real* values
    Py_ssize_t stride  # between rows; 0 if every row shares the values


cdef struct Estimate:  # the law of the state, before its row is seen
    real* mean
    real* covariance
    real* diffuse
    int n_diffuse  # the rank of `diffuse`


cdef struct System:
    int n_states
    int n_channels
    real* transition
    int n_entries  # of the transition that can differ from zero
    const int* entries  # their (row, column) pairs
    bint in_pairs  # the transition is made of 2x2 diagonal blocks
    Varying design
    Varying process_variance
    Varying noise_variance
    Estimate initial
    const double* observations  # NaN where missing
    const Py_ssize_t* bounds  # series i has the rows bounds[i]:bounds[i + 1], and starts afresh
    Py_ssize_t n_series


cdef struct Sums:  # -2 log likelihood = n_observed log 2 pi + log_determinant + squares
    real squares
    double log_determinant
    Py_ssize_t n_observed
    Py_ssize_t n_diffuse  # observations spent on the diffuse start, which add no square


cdef struct Gradient:  # each array has the shape of its namesake in System
    real* transition
    Varying design
    Varying process_variance
    Varying noise_variance
    real* initial_mean
    real* initial_covariance


cdef struct Readout:  # what to report for each row; NULL arrays are left out
    int size
    const real* weights  # (size, n_states): linear combinations of the state
    real* means  # (n_rows, size)
    real* variances  # (n_rows, size)
    real* covariances  # (n_rows, n_states, n_states); the filter only
    real* innovations  # (n_rows, n_channels); the filter only
    real* precisions  # of the innovations: 0 where missing or diffuse; the filter only


cdef struct History:  # of one block of rows
    Py_ssize_t n_rows
    Py_ssize_t n_diffuse_rows  # at the start of the block
    real* means  # filtered
    real* innovations
    int* slots  # each row's place in `updates`; rows in the steady state share one
    real* updates  # for each slot and channel: precision, gain, filtered covariance
    real* diffuse_updates  # the same terms in 1 / kappa


cdef struct Adjoint:  # carried backwards; the second and third entries are terms in 1 / kappa
    real* score[2]  # r of Durbin and Koopman
    real* information[3]  # their N, less r r' in a gradient
    real* pending  # for each channel, the sums over rows that share a slot


cdef struct Work:
    Estimate estimate
    Sums sums
    History history
    Adjoint adjoint
    real* vectors[4]
    real* matrices[2]


cdef class Kalman:
    # Compiled callers may write through the pointers of `system` between calls, and may point
    # `system.observations` at other data of the same shape. One object serves one thread.
    cdef System system
    cdef Gradient gradient
    cdef Work work
    cdef readonly real scale  # the common factor of all variances: 1 unless concentrated out
    cdef Py_ssize_t block_size
    cdef real* checkpoints
    cdef double effort  # since the last look for an interrupt
    cdef dict arrays

    cdef double log_likelihood(self, bint concentrate) except? -1 nogil
    cdef double differentiate(self, bint concentrate) except? -1 nogil
    cdef int filter(self, const Readout* readout) except -1 nogil
    cdef int smooth(self, const Readout* readout) except -1 nogil

    cdef real* _keep(self, str name, array) except NULL
    cdef Varying _keep_varying(self, str name, array) except *
    cdef int _reserve(self) except -1
    cdef Readout _readout(self, weights, dict outputs) except *
    cdef int _forward(self, Py_ssize_t start, Py_ssize_t stop, bint keep) except -1 nogil
    cdef Py_ssize_t _checkpoint_blocks(self) except -1 nogil
    cdef int _replay_blocks(self, Py_ssize_t n_blocks, const Readout* readout) except -1 nogil
    cdef double _finish_sums(self, bint concentrate) noexcept nogil
