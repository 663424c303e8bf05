"""The Kalman filter, smoother and gradient, as whole passes over the data, block by block.

Going backwards needs the filter's history. A first pass stores only the estimate at the start
of each block, and each block is filtered again just before it is needed, so the history stays
in cache and memory does not grow with rows x states x states. `Kalman` lists the arrays' shapes,
and the steps are in recursion/.
"""

from libc.math cimport M_PI, log

from .interrupt cimport check_interrupt
from .recursion.adjoint cimport differentiate_rows
from .recursion.algebra cimport (
    Pairs, Pairs2, Pairs4, Pairs6, Pairs8, Pairs10, Pairs12, Single, Sparse, add_scaled, clear,
    copy, shape
)
from .recursion.forward cimport filter_rows, report_filtered
from .recursion.smoother cimport smooth_rows
from .recursion.system cimport (
    Adjoint, Estimate, Gradient, Readout, Sums, System, Varying, Work, update_size
)

import numpy as np

cdef enum:
    HISTORY_SIZE = 131072  # numbers in one block's history: a megabyte
    SHORTEST_BLOCK = 128  # rows, so that checkpoints stay a small share of the history
    EFFORT_BETWEEN_INTERRUPTS = 20000000  # in rows x channels x states x states


cdef enum Pass:
    SKIM
    KEEP
    SMOOTH
    DIFFERENTIATE


cdef struct Job:
    Pass kind
    Py_ssize_t start
    Py_ssize_t stop
    const Readout* readout
    double weight
    const Gradient* gradient


cdef void run_as(shape* size, const System* system, Work* work, const Job* job) noexcept nogil:
    if job.kind == SMOOTH:
        smooth_rows(size, system, work, job.start, job.readout)
    elif job.kind == DIFFERENTIATE:
        differentiate_rows(size, system, work, job.start, job.weight, job.gradient)
    else:
        filter_rows(size, system, work, job.start, job.stop, job.kind == KEEP)


cdef void run(const System* system, Work* work, const Job* job) noexcept nogil:
    """Do a job with the copy of the recursion that suits the transition."""
    cdef int m = system.n_states
    if m > 1 and not system.in_pairs:
        run_as(<Sparse*>NULL, system, work, job)
    elif m == 1:
        run_as(<Single*>NULL, system, work, job)
    elif m == 2:
        run_as(<Pairs2*>NULL, system, work, job)
    elif m == 4:
        run_as(<Pairs4*>NULL, system, work, job)
    elif m == 6:
        run_as(<Pairs6*>NULL, system, work, job)
    elif m == 8:
        run_as(<Pairs8*>NULL, system, work, job)
    elif m == 10:
        run_as(<Pairs10*>NULL, system, work, job)
    elif m == 12:
        run_as(<Pairs12*>NULL, system, work, job)
    else:
        run_as(<Pairs*>NULL, system, work, job)


cdef void copy_estimate(Py_ssize_t m, const Estimate* source, Estimate* target) noexcept nogil:
    copy(m, source.mean, target.mean)
    copy(m * m, source.covariance, target.covariance)


cdef void cross_link(
    Py_ssize_t m, const double* M, bint back, double* vector, double* matrix, double* scratch
) noexcept nogil:
    """vector = M vector, and matrix = M matrix M'. Going back, M' takes M's place."""
    cdef Py_ssize_t right = m if back else 1, down = 1 if back else m, i, j, k
    copy(m, vector, scratch)
    clear(m, vector)
    for i in range(m):
        for k in range(m):
            vector[i] += M[i * down + k * right] * scratch[k]
    clear(m * m, scratch)
    for i in range(m):
        for k in range(m):
            add_scaled(m, M[i * down + k * right], matrix + k * m, scratch + i * m)
    clear(m * m, matrix)
    for i in range(m):
        for j in range(i + 1):
            for k in range(m):
                matrix[i * m + j] += scratch[i * m + k] * M[j * down + k * right]
            matrix[j * m + i] = matrix[i * m + j]


cdef inline Py_ssize_t checkpoint_size(Py_ssize_t m) noexcept nogil:
    return m + m * m


cdef inline Estimate view_checkpoint(Py_ssize_t m, double* stored) noexcept nogil:
    return Estimate(mean=stored, covariance=stored + m)


cdef void clear_gradient(const System* system, Gradient* gradient) noexcept nogil:
    cdef Py_ssize_t m = system.n_states, J = system.n_channels, n = system.bounds[system.n_series]
    clear(m * m, gradient.transition)
    if gradient.design.values != NULL:
        clear(max(n * gradient.design.stride, J * m), gradient.design.values)
    clear(max(n * gradient.process_variance.stride, m), gradient.process_variance.values)
    clear(max(n * gradient.noise_variance.stride, J), gradient.noise_variance.values)
    clear(m, gradient.initial_mean)
    clear(m * m, gradient.initial_covariance)


cdef class Kalman:
    """The Kalman recursion for one system and one set of series.

    Parameters
    ----------
    y : array of shape (n_rows, n_channels)
        The series, end to end. It is not copied.
    bounds : array of shape (n_series + 1,)
        The first row of each series, and then n_rows.
    transition : array of shape (n_states, n_states)
    design : array of shape (1 or n_rows, n_channels, n_states)
    process_variance : array of shape (1 or n_rows, n_states)
        Row t is added on the way from row t to row t + 1.
    noise_variance : array of shape (1 or n_rows, n_channels)
    mean : array of shape (n_states,)
    covariance : array of shape (n_states, n_states)
        The state at each series' first row.
    pattern : boolean array of shape (n_states, n_states)
        The entries of the transition that are, or may become, other than zero.
    gradient : {None, "variances", "all"}
        Whether to make room for the gradient; "variances" leaves out the design's.
    links : array of shape (n_series, 2, n_states, n_states), optional
        Matrices M and W for each series. It then starts from M x plus noise of covariance W, where
        x is the state at which the series before ended, or for the first, the start.
    """

    def __init__(
        self, const double[:, ::1] y, bounds, transition, design, process_variance,
        noise_variance, mean, covariance, pattern, gradient=None, links=None,
    ):
        cdef Py_ssize_t n = y.shape[0], J = y.shape[1], m = len(mean)
        if min(n, J, m) < 1:
            raise ValueError("The Kalman recursion needs a row, a channel and a state.")
        _check_shapes(
            transition=(transition, [(m, m)]),
            design=(design, [(1, J, m), (n, J, m)]),
            process_variance=(process_variance, [(1, m), (n, m)]),
            noise_variance=(noise_variance, [(1, J), (n, J)]),
            mean=(mean, [(m,)]),
            covariance=(covariance, [(m, m)]),
            pattern=(pattern, [(m, m)]),
        )
        cdef const Py_ssize_t[::1] edges = np.array(bounds, dtype=np.intp)
        cdef Py_ssize_t i, n_series = edges.shape[0] - 1
        if n_series < 1 or edges[0] != 0 or edges[n_series] != n:
            raise ValueError(f"bounds must run from 0 to the number of rows, {n}.")
        for i in range(n_series):
            if edges[i] >= edges[i + 1]:
                raise ValueError("bounds must rise: every series needs a row.")
        cdef const int[:, ::1] entries = np.array(np.nonzero(pattern), np.intc).T.copy()
        self.arrays = {"y": y, "bounds": edges, "entries": entries}

        self.system = System(
            n_states=m, n_channels=J, transition=self._keep("transition", transition),
            n_entries=entries.shape[0], entries=&entries[0, 0], in_pairs=m % 2 == 0,
            design=self._keep_varying("design", design),
            process_variance=self._keep_varying("process_variance", process_variance),
            noise_variance=self._keep_varying("noise_variance", noise_variance),
            initial=Estimate(self._keep("mean", mean), self._keep("covariance", covariance)),
            observations=&y[0, 0], bounds=&edges[0], n_series=n_series,
        )
        for i in range(entries.shape[0]):
            self.system.in_pairs &= entries[i, 0] // 2 == entries[i, 1] // 2
        self._reserve()
        if links is not None:
            _check_shapes(links=(links, [(n_series, 2, m, m)]))
            self.links = self._keep("links", links)
        if gradient is None:
            return
        if links is not None:
            raise ValueError("Linked series have no gradient.")
        self.gradient.transition = self._keep("by_transition", np.zeros((m, m)))
        self.gradient.process_variance = self._keep_varying(
            "by_process_variance", np.zeros(np.shape(process_variance))
        )
        self.gradient.noise_variance = self._keep_varying(
            "by_noise_variance", np.zeros(np.shape(noise_variance))
        )
        self.gradient.initial_mean = self._keep("by_mean", np.zeros(m))
        self.gradient.initial_covariance = self._keep("by_covariance", np.zeros((m, m)))
        if gradient == "all":
            self.gradient.design = self._keep_varying("by_design", np.zeros(np.shape(design)))

    # For Python callers

    def run_likelihood(self, bint concentrate=False):
        """Return the log-likelihood. With `concentrate`, `scale` takes its best value."""
        cdef double value
        with nogil:
            value = self.log_likelihood(concentrate)
        return value

    def run_gradient(self, bint concentrate=False):
        """Return the log-likelihood, and its derivatives by the name of each system array."""
        cdef double value
        if self.gradient.transition == NULL:
            raise ValueError("Make this Kalman with gradient='variances' or 'all'.")
        with nogil:
            value = self.differentiate(concentrate)
        return value, {name[3:]: a for name, a in self.arrays.items() if name.startswith("by_")}

    def run_filter(self, weights, means, variances=None):
        """Fill the readouts' moments, and return the state's mean and covariance a row later."""
        cdef Readout readout = self._readout(weights, means, variances)
        cdef Py_ssize_t m = self.system.n_states
        with nogil:
            self.filter(&readout)
        state = self.arrays["estimate"].copy()
        return state[:m], state[m:].reshape(m, m)

    def run_on(
        self, const double[:, ::1] y, double[::1] estimate, const double[:, ::1] weights,
        double[:, ::1] means, double[:, ::1] variances=None,
    ):
        """Filter other rows with the same system, at the least cost for each call.

        `estimate` holds the state's mean and then its covariance, and is moved past the rows.
        """
        cdef System* system = &self.system
        cdef Py_ssize_t m = system.n_states, n = y.shape[0], size = weights.shape[0]
        if system.design.stride or system.process_variance.stride or system.noise_variance.stride:
            raise ValueError("Only a system that is the same in every row can take other rows.")
        if (
            y.shape[1] != system.n_channels or estimate.shape[0] != checkpoint_size(m)
            or weights.shape[1] != m or means.shape[0] != n or means.shape[1] != size
            or (variances is not None and (variances.shape[0] != n or variances.shape[1] != size))
        ):
            raise ValueError("The shapes of the rows, estimate and readout must suit the system.")
        cdef Readout readout = Readout(size, &weights[0, 0], &means[0, 0], NULL)
        if variances is not None:
            readout.variances = &variances[0, 0]
        cdef const double* own = system.observations
        system.observations = &y[0, 0]
        copy(checkpoint_size(m), &estimate[0], self.work.estimate.mean)
        try:
            with nogil:
                self._filter_rows(0, n, &readout)
        finally:
            system.observations = own
        copy(checkpoint_size(m), self.work.estimate.mean, &estimate[0])

    def run_smoother(self, weights, means, variances=None):
        """Fill the readouts' moments, given all rows."""
        cdef Readout readout = self._readout(weights, means, variances)
        with nogil:
            self.smooth(&readout)

    @property
    def n_observed(self):
        """The observations behind the last likelihood."""
        return self.work.sums.n_observed

    # For compiled callers

    cdef double log_likelihood(self, bint concentrate) except? -1 nogil:
        cdef Py_ssize_t series, start, stop, step = 16 * self.block_size
        self.work.sums = Sums(0, 0, 0)
        for series in range(self.system.n_series):
            self._begin(series)
            start, stop = self.system.bounds[series], self.system.bounds[series + 1]
            while start < stop:
                self._forward(start, min(start + step, stop), False)
                start += step
        return self._finish_sums(concentrate)

    cdef double differentiate(self, bint concentrate) except? -1 nogil:
        """Return the log-likelihood and fill `gradient`.

        Over a run of identical rows, only the sum of the rows' own derivatives has a meaning.
        """
        cdef Py_ssize_t n_blocks = self._checkpoint_blocks()
        cdef double value = self._finish_sums(concentrate)
        clear_gradient(&self.system, &self.gradient)
        self._replay_blocks(n_blocks, NULL)
        return value

    cdef int filter(self, const Readout* readout) except -1 nogil:
        cdef Py_ssize_t series
        self.work.sums = Sums(0, 0, 0)
        for series in range(self.system.n_series):
            self._begin(series)
            self._filter_rows(self.system.bounds[series], self.system.bounds[series + 1], readout)
        return 0

    cdef int smooth(self, const Readout* readout) except -1 nogil:
        return self._replay_blocks(self._checkpoint_blocks(), readout)

    # Steps

    cdef void _begin(self, Py_ssize_t series) noexcept nogil:
        cdef Py_ssize_t m = self.system.n_states
        cdef Estimate* estimate = &self.work.estimate
        cdef const double* link
        if series == 0 or self.links == NULL:
            copy_estimate(m, &self.system.initial, estimate)
        if self.links != NULL:
            link = self.links + 2 * series * m * m
            cross_link(m, link, False, estimate.mean, estimate.covariance, self.work.matrices[0])
            add_scaled(m * m, 1, link + m * m, estimate.covariance)

    cdef int _filter_rows(
        self, Py_ssize_t start, Py_ssize_t stop, const Readout* readout
    ) except -1 nogil:
        while start < stop:
            self._forward(start, min(start + self.block_size, stop), True)
            report_filtered(&self.system, &self.work, start, readout)
            start += self.block_size
        return 0

    cdef int _forward(self, Py_ssize_t start, Py_ssize_t stop, bint keep) except -1 nogil:
        cdef Job job = Job(KEEP if keep else SKIM, start, stop, NULL, 0, NULL)
        self.work.history.n_rows = stop - start
        run(&self.system, &self.work, &job)
        self.effort += <double>(stop - start) * self.system.n_channels * (
            self.system.n_states * self.system.n_states + 8
        )
        if self.effort > EFFORT_BETWEEN_INTERRUPTS:
            self.effort = 0
            check_interrupt()
        return 0

    cdef Py_ssize_t _checkpoint_blocks(self) except -1 nogil:
        """Filter everything, keep the last block's history, and return the number of blocks."""
        cdef Py_ssize_t m = self.system.n_states, series, start, stop, end, block = 0
        cdef Estimate stored
        self.work.sums = Sums(0, 0, 0)
        for series in range(self.system.n_series):
            self._begin(series)
            start, stop = self.system.bounds[series], self.system.bounds[series + 1]
            while start < stop:
                stored = view_checkpoint(m, self.checkpoints + block * checkpoint_size(m))
                copy_estimate(m, &self.work.estimate, &stored)
                end = min(start + self.block_size, stop)
                self._forward(start, end, end == self.system.bounds[self.system.n_series])
                start, block = end, block + 1
        return block

    cdef int _replay_blocks(self, Py_ssize_t n_blocks, const Readout* readout) except -1 nogil:
        """Go back through the blocks: for the smoother, or without a readout for the gradient."""
        cdef Py_ssize_t m = self.system.n_states, block = n_blocks, series, first
        cdef Adjoint* adjoint = &self.work.adjoint
        cdef Sums sums = self.work.sums
        cdef Estimate stored
        cdef Job job = Job(SMOOTH, 0, 0, readout, 1, &self.gradient)
        if readout == NULL:
            job.kind, job.weight = DIFFERENTIATE, 1 / self.scale
        for series in range(self.system.n_series - 1, -1, -1):
            if self.links == NULL or series == self.system.n_series - 1:
                clear(m, adjoint.score)
                clear(m * m, adjoint.information)
            else:
                cross_link(
                    m, self.links + 2 * (series + 1) * m * m, True, adjoint.score,
                    adjoint.information, self.work.matrices[0],
                )
            clear(self.system.n_channels * (m + 1), adjoint.pending)
            first, job.stop = self.system.bounds[series], self.system.bounds[series + 1]
            while job.stop > first:
                job.start = first + (job.stop - 1 - first) // self.block_size * self.block_size
                block -= 1
                if block < n_blocks - 1:
                    stored = view_checkpoint(m, self.checkpoints + block * checkpoint_size(m))
                    copy_estimate(m, &stored, &self.work.estimate)
                    self._forward(job.start, job.stop, True)
                run(&self.system, &self.work, &job)
                job.stop = job.start
            if readout == NULL:
                add_scaled(m, job.weight, adjoint.score, self.gradient.initial_mean)
                add_scaled(m * m, -0.5, adjoint.information, self.gradient.initial_covariance)
        self.work.sums = sums
        return 0

    cdef double _finish_sums(self, bint concentrate) noexcept nogil:
        cdef Sums* sums = &self.work.sums
        self.scale = 1
        if concentrate and sums.n_observed > 0:
            # A perfect fit keeps a finite likelihood.
            self.scale = sums.squares / sums.n_observed + 1e-100
        return -0.5 * (
            sums.n_observed * log(2 * M_PI) + sums.log_determinant
            + sums.n_observed * log(self.scale) + sums.squares / self.scale
        )

    # Memory

    cdef double* _keep(self, str name, array) except NULL:
        """Return a pointer to `array`, copied only if it has another type or layout."""
        self.arrays[name] = array = np.ascontiguousarray(array, dtype=float)
        cdef const double[::1] flat = array.reshape(-1)
        return <double*>&flat[0]

    cdef Varying _keep_varying(self, str name, array) except *:
        return Varying(self._keep(name, array), array[0].size if len(array) > 1 else 0)

    cdef int _reserve(self) except -1:
        cdef Py_ssize_t m = self.system.n_states, J = self.system.n_channels, i
        cdef Py_ssize_t n = self.system.bounds[self.system.n_series]
        cdef Py_ssize_t per_row = m + J + J * update_size(m)
        cdef Py_ssize_t size = min(n, max(SHORTEST_BLOCK, HISTORY_SIZE // per_row))
        cdef Work* work = &self.work
        cdef int[::1] slots = np.empty(size, np.intc)
        self.block_size, self.arrays["slots"], work.history.slots = size, slots, &slots[0]
        work.history.means = self._keep("means", np.empty(size * per_row))
        work.history.innovations = work.history.means + size * m
        work.history.updates = work.history.innovations + size * J
        self.checkpoints = self._keep(
            "checkpoints", np.empty((n // size + self.system.n_series) * checkpoint_size(m))
        )
        work.estimate = view_checkpoint(m, self._keep("estimate", np.zeros(checkpoint_size(m))))
        cdef double* space = self._keep("space", np.zeros(5 * m + 3 * m * m + J * (m + 1)))
        for i in range(4):
            work.vectors[i], space = space, space + m
        for i in range(2):
            work.matrices[i], space = space, space + m * m
        work.adjoint = Adjoint(score=space, information=space + m, pending=space + m + m * m)
        return 0

    cdef Readout _readout(self, weights, double[:, ::1] means, double[:, ::1] variances) except *:
        cdef Py_ssize_t size = len(weights), n = self.system.bounds[self.system.n_series]
        if size < 1 or means is None:
            raise ValueError("A readout needs weights and means.")
        _check_shapes(weights=(weights, [(size, self.system.n_states)]))
        if means.shape[0] != n or means.shape[1] != size or (
            variances is not None and (variances.shape[0] != n or variances.shape[1] != size)
        ):
            raise ValueError(f"means and variances must have shape {(n, size)}.")
        cdef Readout readout = Readout(size, self._keep("weights", weights), &means[0, 0], NULL)
        if variances is not None:
            readout.variances = &variances[0, 0]
        return readout


def _check_shapes(**arrays):
    for name, (array, shapes) in arrays.items():
        if np.shape(array) not in shapes:
            wanted = " or ".join(map(str, shapes))
            raise ValueError(f"{name} must have shape {wanted}; got {np.shape(array)}.")
