"""Small operations on arrays."""

from collections.abc import Sequence

import numpy as np


def merge(array: np.ndarray, axis: int) -> np.ndarray:
    """Return the array with the axes `axis` and `axis + 1` joined into one.

    Unlike `reshape(-1)`, this also works for the empty arrays of a rank without cells.
    """
    shape = array.shape
    return array.reshape(*shape[:axis], shape[axis] * shape[axis + 1], *shape[axis + 2 :])


def combination(terms: Sequence[tuple[float, np.ndarray]]) -> np.ndarray:
    """Return Σ weight · array as a new array, for one or more pairs (weight, array)."""
    (weight, array), *rest = terms
    result = weight * array
    for weight, array in rest:
        result += weight * array
    return result
