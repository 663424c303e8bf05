"""The response's drift as the causal filters carry it: a random walk at each of a few phases.

Each node has two numbers: its mean, and the variance that data have removed from its prior.
Covariances are left out.
"""

from ._bins_kernel cimport between_centers


cdef struct Drift:  # at one phase
    double mean
    double variance
    double *left  # the nodes on either side, or NULL if there is no drift
    double *right
    double left_covariance
    double right_covariance


cdef inline Drift drift_at(
    double phase, const double[::1] rates, double[:, ::1] nodes, double n_steps
) noexcept nogil:
    """Interpolate between the nodes, which have walked for `n_steps` rows."""
    cdef Drift drift = Drift(0, 0, NULL, NULL, 0, 0)
    cdef Py_ssize_t left, right
    cdef double share
    if rates.shape[0]:
        share = between_centers(phase, rates.shape[0], &left, &right)
        drift.left, drift.right = &nodes[left, 0], &nodes[right, 0]
        drift.left_covariance = (1 - share) * (rates[left] * n_steps - drift.left[1])
        drift.right_covariance = share * (rates[right] * n_steps - drift.right[1])
        drift.mean = (1 - share) * drift.left[0] + share * drift.right[0]
        drift.variance = (1 - share) * drift.left_covariance + share * drift.right_covariance
    return drift


cdef inline void learn_drift(Drift *drift, double error, double variance) noexcept nogil:
    """Take in a prediction error of the given variance."""
    if drift.left == NULL:
        return
    drift.left[0] += drift.left_covariance * error / variance
    drift.left[1] += drift.left_covariance * drift.left_covariance / variance
    drift.right[0] += drift.right_covariance * error / variance
    drift.right[1] += drift.right_covariance * drift.right_covariance / variance
    drift.mean += drift.variance * error / variance
    drift.variance -= drift.variance * drift.variance / variance
