"""The loops that the search for peaks runs dozens of times on each periodogram."""

from libc.math cimport sin, sinh

import numpy as np


def resonances(
    const double[:] angles,
    const double[:] centres,
    const double[:] decays,
    const double[:] variances,
    const double[:, ::1] blur,
    double length,
):
    """Return each resonance's expected periodogram, of shape (K, n_angles).

    `blur` holds the taper's rates per `length` rows, and their shares.
    """
    cdef Py_ssize_t n = angles.shape[0], K = centres.shape[0], k, i, part
    cdef double rate, height, width
    if decays.shape[0] != K or variances.shape[0] != K or blur.shape[0] != 2:
        raise ValueError("Each resonance needs a decay and a variance, and blur two rows.")
    spectra = np.zeros((K + 2, n))
    cdef double[:, ::1] out = spectra
    cdef double[::1] near = out[K], far = out[K + 1]  # from the pole, and from its mirror image
    with nogil:
        for k in range(K):
            for i in range(n):
                near[i] = sin((centres[k] - angles[i]) / 2) ** 2
                far[i] = sin((centres[k] + angles[i]) / 2) ** 2
            for part in range(blur.shape[1]):
                rate = decays[k] + blur[0, part] / length
                height, width = blur[1, part] * variances[k] / 4 * sinh(rate), sinh(rate / 2) ** 2
                for i in range(n):
                    out[k, i] += height / (width + near[i]) + height / (width + far[i])
    return spectra[:K]


cdef class Windows:
    """Half-overlapping windows on a whitened periodogram, which `widen` doubles in width.

    The tallest of each width are listed in `found`, as a half-width, a position and a height.
    """

    cdef double[::1] means, tops
    cdef Py_ssize_t[::1] best
    cdef Py_ssize_t count
    cdef readonly Py_ssize_t size  # the ordinates in half a window
    cdef readonly list found

    def __init__(self, whitened, Py_ssize_t most):
        self.means, self.tops = np.array(whitened, float), np.array(whitened, float)
        self.best = np.empty(most + 1, np.intp)
        self.count, self.size, self.found = len(whitened), 0, []

    def widen(self):
        """Join neighbours that do not overlap, and return whether any window is left."""
        cdef Py_ssize_t i, stride = 2 if self.size else 1
        self.count, self.size = max(self.count - 1, 0) // stride, stride * self.size or 1
        for i in range(self.count):
            self.means[i] = (self.means[i * stride] + self.means[(i + 1) * stride]) / 2
            self.tops[i] = max(self.tops[i * stride], self.tops[(i + 1) * stride])
        return self.count > 0

    def keep_tallest(self, Py_ssize_t first, Py_ssize_t stop, double least, double peakiest):
        """List the tallest local maxima above `least` among some windows, or else the highest.

        Any whose top ordinate is `peakiest` times its mean is then left out.
        """
        cdef Py_ssize_t i, rank, highest, n_best = 0, most = self.best.shape[0] - 1
        cdef double[::1] means = self.means
        first, stop = max(first, 0), min(stop, self.count)
        highest = first
        for i in range(first, stop):
            if means[i] > means[highest]:
                highest = i
            if means[i] >= max(least, means[max(i - 1, first)], means[min(i + 1, stop - 1)]):
                rank = n_best
                while rank and means[self.best[rank - 1]] < means[i]:
                    self.best[rank] = self.best[rank - 1]
                    rank -= 1
                self.best[rank], n_best = i, min(n_best + 1, most)
        if not n_best and first < stop:
            self.best[0], n_best = highest, 1
        for rank in range(n_best):
            i = self.best[rank]
            if self.tops[i] < peakiest * means[i]:
                self.found.append((self.size, i, means[i]))
