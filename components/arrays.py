"""Names for the arrays that the models pass around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Indices = Ints
Mask = NDArray[np.bool_]
Records = NDArray[Any]
