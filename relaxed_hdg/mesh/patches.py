"""Tagging of a mesh's untagged boundary, in patches that end at its sharp edges."""

from itertools import product

import numpy as np

from .cell_list import CellList, set_numbers
from .facets import components
from .simplex import outward_normals
from .splitting import lattice


def _slopes(dim: int, order: int, place: np.ndarray) -> np.ndarray:
    """Return the gradients of the `lattice`'s shape functions at a point, as [direction, node]."""
    powers = np.array([p for p in product(range(order + 1), repeat=dim) if sum(p) <= order])
    values = np.prod(lattice(dim, order)[:, None, 1:] ** powers, axis=2)
    lowered = np.maximum(powers - np.eye(dim, dtype=int)[:, None], 0)
    return powers.T * np.prod(place**lowered, axis=2) @ np.linalg.inv(values)


def _rims(mesh: CellList, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return three arrays with a row for each edge of each side, or in 2D for each end.

    The arrays hold the side's index in `sides`, the edge's vertices, and the side's unit normal at
    the middle of the edge.
    """
    dim = mesh.vertices.shape[1]
    found = []
    cells, local = np.divmod(sides, dim + 1)
    for side, other in product(range(dim + 1), repeat=2):
        if side != other:
            own = np.flatnonzero(local == side)
            edge = np.delete(np.arange(dim + 1), [side, other])
            nodes = mesh.nodes[cells[own]]
            slopes = _slopes(dim, mesh.order, np.eye(dim + 1)[edge, 1:].mean(0))
            normals = np.linalg.pinv(slopes @ (nodes - nodes[:, :1])) @ outward_normals(dim)[side]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            found.append((own, mesh.cells[cells[own]][:, edge], normals))
    own, edges, normals = map(np.concatenate, zip(*found))
    return own, edges, normals


def tag_patches(mesh: CellList, angle: float) -> None:
    """Give a new tag to each smooth patch of the untagged boundary.

    The new tags follow the highest old one, from the largest patch down.

    Parameters
    ----------
    mesh
        The mesh, whose `facet_tags` are extended.
    angle
        The turn of the normal, in degrees, from which an edge counts as sharp.
    """
    facets = mesh.facets.ravel()
    dim = mesh.vertices.shape[1]
    is_free = np.bincount(facets) == 1
    for tagged in mesh.facet_tags.values():
        is_free[facets[tagged]] = False
    if not len(sides := np.flatnonzero(is_free[facets])):
        return
    own, edges, normals = _rims(mesh, sides)
    numbers = set_numbers(edges)
    order = np.argsort(numbers)
    first = order[:-1]
    second = order[1:]
    cosines = (normals[first] * normals[second]).sum(1)
    # An edge at just that angle counts as sharp, whatever the round-off.
    smooth = (numbers[first] == numbers[second]) & (cosines > np.cos(np.radians(angle)) + 1e-9)
    _, patch = components(len(sides), own[first[smooth]], own[second[smooth]])

    cells, local = np.divmod(sides, dim + 1)
    corners = mesh.nodes[cells, : dim + 1][np.arange(dim + 1) != local[:, None]].reshape(
        -1, dim, dim
    )
    spans = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.abs(np.linalg.det(spans @ spans.swapaxes(1, 2))))
    sizes = np.bincount(patch, areas)
    offsets = (corners.mean(1) - mesh.vertices.min(0)) / np.ptp(mesh.vertices, axis=0).max()
    centres = [np.bincount(patch, areas * x) / sizes for x in offsets.T]
    ranking = np.lexsort(np.round([*centres[::-1], -sizes / sizes.max()], 4))
    highest = max([*mesh.facet_tags, *(tag for tags in mesh.names.values() for tag in tags), 0])
    by_patch = np.split(sides[np.argsort(patch)], np.cumsum(np.bincount(patch))[:-1])
    for tag, number in enumerate(ranking, highest + 1):
        mesh.facet_tags[tag] = by_patch[number]
