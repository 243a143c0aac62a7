"""Names for the arrays that planning passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]
Times = NDArray[np.int64]

SECOND = 10**9
HOUR = 3600 * SECOND
