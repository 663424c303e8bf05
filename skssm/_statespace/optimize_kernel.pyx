"""BFGS within bounds, without the GIL.

SciPy's optimisers spend more time in Python at each step than a short record's likelihood takes,
and they hold the GIL, so that channels could not share the cores.

Each step follows minus the gradient times an estimate of the inverse Hessian, over the parameters
that no bound holds. For n parameters, the point and its bounds are (n,), and that estimate (n, n).
"""

from cpython.time cimport monotonic
from libc.math cimport INFINITY, NAN, fabs, isfinite

from .interrupt cimport check_interrupt

import numpy as np

cdef enum:  # the rows of `vectors`
    GRADIENT
    DIRECTION
    TRIAL
    TRIAL_GRADIENT
    FREE
    STEP
    CHANGE
    PRODUCT
    N_VECTORS

cdef double LONGEST_STEP = 2.0  # parameters are logarithms, angles and the like: of unit size


cdef inline double dot(int n, const double* a, const double* b) noexcept nogil:
    cdef int i
    cdef double total = 0
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef class Objective:
    """A function of `size` numbers to minimise, with its gradient."""

    def __init__(self, int size):
        if size < 1:
            raise ValueError("An objective needs at least one parameter.")
        self.size = size
        self.inverse_hessian = np.empty((size, size))
        self.vectors = np.empty((N_VECTORS, size))

    def __call__(self, const double[::1] x):
        """Return the value and the gradient at `x`."""
        cdef double[::1] gradient = np.zeros(self.size)
        cdef double value
        if x.shape[0] != self.size:
            raise ValueError(f"x must have {self.size} entries; got {x.shape[0]}.")
        with nogil:
            value = self.evaluate(&x[0], &gradient[0])
        return value, np.asarray(gradient)

    def run(
        self, double[::1] x, const double[::1] lower, const double[::1] upper, int max_iter,
        double tolerance, const double[:, ::1] curvature=None, double give_up_above=INFINITY,
    ):
        """Move `x` to a minimum. Returns the value, the iterations and whether it converged."""
        cdef const double* start = NULL
        cdef double value
        if not self.size == x.shape[0] == lower.shape[0] == upper.shape[0]:
            raise ValueError(f"x and its bounds must have {self.size} entries.")
        if curvature is not None and not self.size == curvature.shape[0] == curvature.shape[1]:
            raise ValueError(f"curvature must have shape ({self.size}, {self.size}).")
        if curvature is not None:
            start = &curvature[0, 0]
        with nogil:
            value = self.minimize(
                &x[0], &lower[0], &upper[0], max_iter, tolerance, start, give_up_above
            )
        return value, self.n_iterations, self.converged

    cdef double evaluate(self, const double* x, double* gradient) except? -1 nogil:
        with gil:
            raise NotImplementedError

    cdef double minimize(
        self, double* x, const double* lower, const double* upper, int max_iter, double tolerance,
        const double* curvature=NULL, double give_up_above=INFINITY,
    ) except? -1 nogil:
        """Move `x` to a minimum, and return the value there.

        It has converged when the last steps gained, and the next promises, less than `tolerance`.
        `curvature` is a guess of the inverse Hessian. The search ends early once its pace shows
        that it will not get below `give_up_above`.
        """
        cdef int n = self.size, i, iteration, n_small = 0
        cdef double* gradient = &self.vectors[GRADIENT, 0]
        cdef double trial, gain, promise, pace = INFINITY, looked = monotonic()
        cdef bint fresh = True
        self.n_iterations, self.converged = 1, False
        for i in range(n):
            x[i] = min(max(x[i], lower[i]), upper[i])
        cdef double value = self.evaluate(x, gradient)
        if not (isfinite(value) and isfinite(dot(n, gradient, gradient))):
            return INFINITY
        self._reset(curvature)
        for iteration in range(1, max_iter + 1):
            self.n_iterations = iteration
            promise = self._choose_direction(x, lower, upper)
            if promise == 0 or (promise < tolerance and n_small >= 2):
                self.converged = True
                break
            if value - 20 * max(pace, promise) > give_up_above:
                break
            trial = self._search_line(x, value, lower, upper)
            if not trial < value:
                # Rounding hides any further gain, or else the curvature has misled us.
                if fresh or promise < tolerance:
                    self.converged = n_small > 0 or promise < max(tolerance, 1e-9 * fabs(value))
                    break
                self._reset(curvature)
                fresh = True
                continue
            self._learn_curvature(x, fresh and curvature == NULL)
            for i in range(n):
                x[i], gradient[i] = self.vectors[TRIAL, i], self.vectors[TRIAL_GRADIENT, i]
            gain, value, fresh = value - trial, trial, False
            pace = gain if pace == INFINITY else 0.7 * pace + 0.3 * gain
            n_small = n_small + 1 if gain < tolerance else 0
            if monotonic() - looked > 0.05:
                check_interrupt()
                looked = monotonic()
        return value

    cdef void _reset(self, const double* curvature) noexcept nogil:
        cdef int n = self.size, i, k
        cdef double steepest = 1
        for i in range(n):
            steepest = max(steepest, fabs(self.vectors[GRADIENT, i]))
        for i in range(n):
            for k in range(n):
                self.inverse_hessian[i, k] = (
                    (i == k) / steepest if curvature == NULL else curvature[i * n + k]
                )

    cdef double _choose_direction(
        self, const double* x, const double* lower, const double* upper
    ) noexcept nogil:
        """Take the Newton step in the parameters that no bound holds, and return its gain."""
        cdef int n = self.size, i
        cdef double* gradient = &self.vectors[GRADIENT, 0]
        cdef double* direction = &self.vectors[DIRECTION, 0]
        cdef double* free = &self.vectors[FREE, 0]
        cdef double* pull = &self.vectors[PRODUCT, 0]
        for i in range(n):
            free[i] = not (
                (x[i] <= lower[i] and gradient[i] >= 0) or (x[i] >= upper[i] and gradient[i] <= 0)
            )
            pull[i] = free[i] * gradient[i]
        for i in range(n):
            direction[i] = -free[i] * dot(n, &self.inverse_hessian[i, 0], pull)
            if (x[i] <= lower[i] and direction[i] < 0) or (x[i] >= upper[i] and direction[i] > 0):
                direction[i] = 0
        return fabs(0.5 * dot(n, direction, gradient))

    cdef double _search_line(
        self, const double* x, double value, const double* lower, const double* upper
    ) except? -1 nogil:
        """Backtrack until the value falls enough. Returns that value, or NaN."""
        cdef int n = self.size, i, _attempt
        cdef double* direction = &self.vectors[DIRECTION, 0]
        cdef double* trial = &self.vectors[TRIAL, 0]
        cdef double* trial_gradient = &self.vectors[TRIAL_GRADIENT, 0]
        cdef double length = 1, expected, found
        for i in range(n):
            length = min(length, LONGEST_STEP / max(fabs(direction[i]), LONGEST_STEP))
        for _attempt in range(20):
            expected = 0
            for i in range(n):
                trial[i] = min(max(x[i] + length * direction[i], lower[i]), upper[i])
                expected += (trial[i] - x[i]) * self.vectors[GRADIENT, i]
            if expected >= 0:  # the bounds have bent the step uphill
                length *= 0.25
                continue
            if -expected < 1e-15 * fabs(value):
                break
            found = self.evaluate(trial, trial_gradient)
            if not (isfinite(found) and isfinite(dot(n, trial_gradient, trial_gradient))):
                length *= 0.1
            elif found <= value + 1e-4 * expected:
                return found
            else:  # to the minimum of the parabola through what is known
                length *= min(0.5, max(0.05, -expected / (2 * (found - value - expected))))
        return NAN

    cdef void _learn_curvature(self, const double* x, bint rescale) noexcept nogil:
        cdef int n = self.size, i, k
        cdef double* step = &self.vectors[STEP, 0]
        cdef double* change = &self.vectors[CHANGE, 0]
        cdef double* product = &self.vectors[PRODUCT, 0]
        cdef double* H = &self.inverse_hessian[0, 0]
        for i in range(n):
            step[i] = self.vectors[TRIAL, i] - x[i]
            change[i] = self.vectors[FREE, i] * (
                self.vectors[TRIAL_GRADIENT, i] - self.vectors[GRADIENT, i]
            )
        cdef double bend = dot(n, step, change)
        cdef double slope = dot(n, step, &self.vectors[GRADIENT, 0])
        if bend <= -0.1 * slope:
            # Hardly curved, or the wrong way: pretend that the next step can be ten times as long.
            for i in range(n):
                change[i] += (-0.1 * slope - bend) / slope * (
                    self.vectors[FREE, i] * self.vectors[GRADIENT, i]
                )
            bend = -0.1 * slope
        if rescale:
            for i in range(n):
                H[i * n + i] = bend / dot(n, change, change)
        for i in range(n):
            product[i] = dot(n, H + i * n, change) / bend
        cdef double stretch = 0.5 * (1 + dot(n, change, product)) / bend
        for i in range(n):
            product[i] -= stretch * step[i]
        for i in range(n):
            for k in range(n):
                H[i * n + k] -= step[i] * product[k] + product[i] * step[k]


cdef class CallableObjective(Objective):
    """An objective from a Python function that returns the value and the gradient."""

    cdef object function

    def __init__(self, function, int size):
        super().__init__(size)
        self.function = function

    cdef double evaluate(self, const double* x, double* gradient) except? -1 nogil:
        with gil:
            value, slopes = self.function(np.array(<const double[:self.size]>x))
            np.asarray(<double[:self.size]>gradient)[:] = slopes
            return value
