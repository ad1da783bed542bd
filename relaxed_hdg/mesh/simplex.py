"""The reference triangle and tetrahedron, and tables of functions on them."""

from functools import lru_cache
from typing import Any

import numpy as np

# Small tables are cached: FIAT takes milliseconds for each, and every chunk of cells needs them.
_MOST_POINTS_KEPT = 500


def tabulate(element: Any, points: np.ndarray, order: int = 0) -> np.ndarray:
    """Return a basis or its derivatives, as [point, component..., direction..., function].

    The table may be cached, and is then read-only. A scalar element has no axis of components.

    Parameters
    ----------
    element
        A FIAT element.
    points
        Points of the element's reference cell, as [point, direction].
    order
        The number of derivatives, each of which adds an axis of directions.
    """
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
    """Return the reference points of an element's degrees of freedom, as [node, direction].

    Parameters
    ----------
    element
        A FIAT element whose degrees of freedom are point values, such as a Lagrange element.
    """
    return np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])


def barycentric(points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of points, as [..., vertex].

    Parameters
    ----------
    points
        Points of a reference simplex, as [..., direction].
    """
    return np.concatenate([1 - points.sum(-1, keepdims=True), points], axis=-1)


def side_points(dim: int, facet_points: np.ndarray) -> np.ndarray:
    """Map points of the reference facet onto every side of the reference cell.

    The result is [point, direction], with all points of side 0 first, then those of side 1, and so
    on. Side i lies opposite vertex i.

    Parameters
    ----------
    dim
        The dimension of the cell.
    facet_points
        Points of the reference facet, as [point, direction].
    """
    vertices = np.eye(dim + 1)[:, 1:]
    return np.vstack(
        [barycentric(facet_points) @ np.delete(vertices, i, 0) for i in range(dim + 1)]
    )


def outward_normals(dim: int) -> np.ndarray:
    """Return the outward normals of the reference cell, as [side, direction].

    The length of a normal is the measure of its side over that of the reference facet.

    Parameters
    ----------
    dim
        The dimension of the cell.
    """
    return np.vstack([np.ones(dim), -np.eye(dim)])
