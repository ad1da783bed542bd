"""The reference triangle and tetrahedron, and tables of functions on them."""

from functools import lru_cache
from typing import Any

import numpy as np

_MOST_POINTS_KEPT = 500  # FIAT takes milliseconds even for few, and they come again for each chunk


def tabulate(element: Any, points: np.ndarray, order: int = 0) -> np.ndarray:
    """Derivatives of that order as [point, component..., direction..., function]."""
    if len(points) > _MOST_POINTS_KEPT:
        return _tabulate(element, points, order)
    return _kept_table(element, np.asarray(points, float).tobytes(), points.shape, order)


@lru_cache(maxsize=128)
def _kept_table(element: Any, points: bytes, shape: tuple[int, ...], order: int) -> np.ndarray:
    table = _tabulate(element, np.frombuffer(points).reshape(shape), order)
    table.flags.writeable = False
    return table


def _tabulate(element: Any, points: np.ndarray, order: int) -> np.ndarray:
    dim = points.shape[1]
    table = element.tabulate(order, points)
    shape = table[(0,) * dim].shape
    result = np.empty((dim,) * order + shape)
    for directions in np.ndindex((dim,) * order):
        result[directions] = table[tuple(directions.count(i) for i in range(dim))]
    components = range(order + 1, result.ndim - 1)
    return result.transpose(-1, *components, *range(order), order)


def node_points(element: Any) -> np.ndarray:
    """Where the degrees of freedom of a Lagrange element lie."""
    return np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])


def barycentric(points: np.ndarray) -> np.ndarray:
    return np.concatenate([1 - points.sum(-1, keepdims=True), points], axis=-1)


def side_points(dim: int, facet_points: np.ndarray) -> np.ndarray:
    """The points on each side of the cell, side by side. Side i lies opposite vertex i."""
    vertices = np.eye(dim + 1)[:, 1:]
    return np.vstack(
        [barycentric(facet_points) @ np.delete(vertices, i, 0) for i in range(dim + 1)]
    )


def outward_normals(dim: int) -> np.ndarray:
    """Each as long as its side is large against the reference facet."""
    return np.vstack([np.ones(dim), -np.eye(dim)])
