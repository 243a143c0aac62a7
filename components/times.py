"""Times as the engine keeps them: whole nanoseconds."""

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.int64]

SECOND = 10**9
HOUR = 3600 * SECOND
