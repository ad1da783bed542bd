"""Joining of a mesh's pieces, each of which has its own nodes, where those nodes coincide."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from .facets import components
from .readers.elements import Elements

_SINGLE_PRECISION = 1e-6


def _corners(elements: Elements) -> list[np.ndarray]:
    """Return the corners of the cells, as an array [cell, corner] for each block of cells."""
    blocks = elements.blocks
    dim = elements.dim
    return [nodes[:, :count] for count, places, nodes in blocks if places.shape[1] == dim]


def _uses(elements: Elements) -> np.ndarray:
    """Return how often each node is a corner of a cell."""
    corners = np.concatenate([own.ravel() for own in _corners(elements)])
    return np.bincount(corners, minlength=len(elements.points))


def _shortest_edge(elements: Elements) -> float:
    shortest = np.inf
    for corners in _corners(elements):
        for first, second in combinations(corners.T, 2):
            lengths = np.linalg.norm(elements.points[first] - elements.points[second], axis=1)
            shortest = lengths[lengths > 0].min(initial=shortest)
    return shortest


def nearest_vertices(elements: Elements, points: np.ndarray) -> np.ndarray:
    """Return the node that is a cell's corner at each point, to single precision, or -1."""
    vertices = np.flatnonzero(_uses(elements))
    positions = np.nan_to_num(elements.points[vertices])
    distances, nearest = KDTree(positions, balanced_tree=False).query(np.nan_to_num(points))
    is_near = distances <= _SINGLE_PRECISION * np.abs(positions).max()
    return np.where(is_near, vertices[nearest % len(vertices)], -1)


def _merged_vertices(elements: Elements, pieces: np.ndarray) -> np.ndarray:
    """Return the node that replaces each node once coinciding vertices have been merged.

    Two nodes of one piece stay apart, since they are the two sides of a thin wall.
    """
    numbers = np.arange(len(pieces))
    uses = _uses(elements)
    vertices = np.flatnonzero(uses)
    # Results that jump between cells are written with nodes for each cell.
    is_loose = uses.max() == 1 and sum(map(len, _corners(elements))) > 1
    if not is_loose and np.ptp(pieces[vertices]) == 0:
        return numbers
    positions = np.nan_to_num(elements.points[vertices])
    round_off = _SINGLE_PRECISION * np.abs(positions).max()
    reach = min(round_off, 0.01 * _shortest_edge(elements))
    tree = KDTree(positions, balanced_tree=False)
    first, second = vertices[tree.query_pairs(reach, output_type="ndarray")].T
    is_across = is_loose | (pieces[first] != pieces[second])
    group = components(len(numbers), first[is_across], second[is_across])[1]
    if len(closed := first[~is_across & (group[first] == group[second])]):
        where = tuple(elements.points[closed[0]].tolist())
        raise ValueError(
            f"its pieces meet at a thin wall at {where}, where it is unclear which nodes belong "
            "together. Export it as one piece"
        )
    return np.unique(group, return_index=True)[1][group]


def join_pieces(elements: Elements) -> None:
    """Renumber the elements in place, so that pieces and tagged elements share their vertices."""
    if elements.pieces is None:
        return
    numbers = _merged_vertices(elements, elements.pieces)
    is_tagged = np.zeros(len(numbers), dtype=bool)
    for *_, members in elements.groups:
        is_tagged[members] = True
    if len(loose := np.flatnonzero(is_tagged & (_uses(elements) == 0))):
        nearest = nearest_vertices(elements, elements.points[loose])
        numbers[loose[nearest >= 0]] = numbers[nearest[nearest >= 0]]
    elements.blocks = [(count, places, numbers[nodes]) for count, places, nodes in elements.blocks]
    elements.groups = [(dim, tag, numbers[members]) for dim, tag, members in elements.groups]
