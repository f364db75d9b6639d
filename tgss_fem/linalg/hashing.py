"""Random numbers that belong to a key, so that they do not depend on the rank that draws them."""

import numpy as np
from scipy import special

from tgss_fem.parallel import Array


def mix(keys: Array) -> Array:
    """Scramble 64-bit integers one to one, with the output function of SplitMix64."""
    z = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def uniform(keys: Array, *seed: int) -> Array:
    """An independent number between 0 and 1 for each key."""
    stream = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    bits = mix(mix(keys) ^ stream) >> np.uint64(12)
    return (bits + 0.5) / 2**52


def standard_normal(keys: Array, *seed: int) -> Array:
    """An independent standard normal number for each key."""
    return special.ndtri(uniform(keys, *seed))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The index of the first of each set of equal rows, and the set of each row. Sorting by a hash
    is many times quicker than by the rows.
    """
    keys = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        keys = mix(keys ^ (column + 0.0).view(np.uint64))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[which]
