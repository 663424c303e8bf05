"""The particle kernels, in the fastest build that this processor can run."""

import os
from typing import TYPE_CHECKING

from . import portable

if TYPE_CHECKING or os.environ.get("SKSSM_PORTABLE", "0") not in {"", "0"}:
    from . import portable as kernels
elif portable.has_avx2():
    from . import wide_avx2 as kernels
else:
    kernels = portable

__all__ = ["kernels"]
