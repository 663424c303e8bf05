"""A Fourier transform that Ctrl-C can cut short."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from numpy.typing import NDArray

from .typing import Floats

_LONG = 2**21  # about a tenth of a second


def rfft(x: Floats, n: int, axis: int = -1) -> NDArray[Any]:
    """Return scipy.fft.rfft. A long one runs in a thread, as SciPy looks for no interrupt."""
    from scipy import fft

    if n * (x.size // max(x.shape[axis], 1)) < _LONG:
        return fft.rfft(x, n, axis)
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(fft.rfft, x, n, axis).result()
    finally:
        pool.shutdown(wait=False)
