"""Random numbers that are a function of a key and a counter, so that no draw depends on which others were made.

A message's fate then follows from the seed, the device and the time alone, whatever else a controller sends. Passing a
NumPy generator into a compiled kernel would also cost more than most of these kernels do. `subkey` and
`uniform` are for use inside kernels.
"""

import numpy as np
from numba.extending import register_jitable


def new_key(rng: np.random.Generator) -> int:
    """A key small enough to be held exactly in a float."""
    return int(rng.integers(2**52))


@register_jitable
def subkey(key: int, counter: int) -> int:
    """Output number `counter` of the SplitMix64 sequence (Steele, Lea and Flood, 2014) seeded with `key`: 52 bits."""
    bits = np.uint64(key) + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12))  # type: ignore[return-value]


@register_jitable
def uniform(key: int, counter: int) -> float:
    """A value strictly between 0 and 1."""
    return float((subkey(key, counter) + 0.5) / 2.0**52)
