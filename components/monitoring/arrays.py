"""The array types of this package, and how its kernels are compiled."""

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

compiled = numba.njit(cache=True, error_model="numpy")
