"""Small operations on arrays."""

from collections.abc import Sequence

import numpy as np


def merge(array: np.ndarray, axis: int) -> np.ndarray:
    """Joins that axis with the next. Unlike `reshape(-1)`, it works on a rank without cells."""
    shape = array.shape
    return array.reshape(*shape[:axis], shape[axis] * shape[axis + 1], *shape[axis + 2 :])


def combination(terms: Sequence[tuple[float, np.ndarray]]) -> np.ndarray:
    """Σ weight · array, as a new array."""
    (weight, array), *rest = terms
    result = weight * array
    for weight, array in rest:
        result += weight * array
    return result
