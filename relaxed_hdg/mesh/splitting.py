"""Splitting of quadrilaterals, hexahedra, prisms and pyramids into simplices.

A solid becomes the cones from its lowest-numbered vertex over the faces that lie opposite. Each
quadrilateral face is cut through its own lowest-numbered vertex, so two cells always cut their
common face alike. Where those cones would overlap, as in a twisted solid, they start from a new
vertex at the solid's centre.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

# The faces of a pyramid, a prism and a hexahedron, by the solid's number of corners.
_FACES: dict[int, list[tuple[int, ...]]] = {
    5: [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    6: [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
_HALVES = ((0, 1, 2), (0, 2, 3)), ((1, 2, 3), (1, 3, 0))  # for either diagonal

# Each item has the indices of some elements, and the local corners of one simplex in each of them.
# The index after an element's last corner stands for its centre.
Pieces = Iterator[tuple[np.ndarray, list[int]]]


def lattice(dim: int, order: int) -> np.ndarray:
    """Return the barycentric coordinates of a simplex's equispaced nodes, corners first."""
    steps = [i for i in product(range(order), repeat=dim + 1) if sum(i) == order]
    return np.vstack([np.eye(dim + 1), np.reshape(steps, (-1, dim + 1)) / order])


def order_of(reference: np.ndarray) -> int:
    """Return an element's order, by counting the nodes [node, direction] on its first edge."""
    ends = np.linalg.norm(reference[:, None] - reference[:2], axis=2)
    return int((ends.sum(1) < ends[0, 1] * (1 + 1e-9)).sum()) - 1


def _halves(elements: np.ndarray, face: tuple[int, ...], diagonals: np.ndarray) -> Pieces:
    for diagonal, halves in enumerate(_HALVES):
        for half in halves:
            yield elements[diagonals == diagonal], [face[corner] for corner in half]


def _better_diagonal(corners: np.ndarray) -> np.ndarray:
    """Return the diagonal, 0 or 1, that gives each quadrilateral the better worst triangle.

    In the plane the choice is free, since no neighbour has to match the diagonal.
    """
    z = corners[..., 0] + 1j * corners[..., 1]
    turn = np.sign(((z[:, 2] - z[:, 0]).conj() * (z[:, 3] - z[:, 1])).imag)

    def quality(half: tuple[int, ...]) -> np.ndarray:
        edges = z[:, half] - np.roll(z[:, half], 1, axis=1)
        squares = (np.abs(edges) ** 2).sum(1)
        return turn * (edges[:, 0].conj() * edges[:, 1]).imag / (squares + (squares == 0))

    first, second = (np.minimum(*map(quality, halves)) for halves in _HALVES)
    return (second > first + 1e-6 * np.abs(first)).astype(int)


def pieces(
    dim: int,
    numbers: np.ndarray,
    corners: np.ndarray | None = None,
    centred: np.ndarray | bool = False,
) -> Pieces:
    """Yield the simplices into which elements of one shape are split, as `Pieces` describes.

    Parameters
    ----------
    dim
        The dimension of the elements.
    numbers
        The numbers of the vertices, as [element, corner], whose order decides the diagonals.
        Periodic images must share a number.
    corners
        For the cells of a plane mesh, the positions as [element, corner, component]. The shape of a
        quadrilateral then decides its diagonal.
    centred
        Whether each solid is split from its centre.
    """
    count = numbers.shape[1]
    everything = np.arange(len(numbers))
    if count == dim + 1:
        yield everything, list(range(count))
    elif dim == 2:
        diagonals = numbers.argmin(1) % 2 if corners is None else _better_diagonal(corners)
        yield from _halves(everything, (0, 1, 2, 3), diagonals)
    else:
        apexes = np.where(centred, count, numbers.argmin(1))
        for apex in np.unique(apexes).tolist():
            own = everything[apexes == apex]
            for face in (face for face in _FACES[count] if apex not in face):
                diagonals = numbers[own][:, face].argmin(1) % 2
                bases = _halves(own, face, diagonals) if len(face) == 4 else [(own, list(face))]
                yield from ((elements, [apex, *base]) for elements, base in bases)


def with_centre(corners: np.ndarray) -> np.ndarray:
    """Return corners [..., corner, component] with their mean appended as a further corner."""
    return np.concatenate([corners, corners.mean(-2, keepdims=True)], axis=-2)


def volumes(simplices: np.ndarray) -> np.ndarray:
    """Return the signed volumes, times d!, of simplices given as [..., corner, component]."""
    return np.linalg.det(simplices[..., 1:, :] - simplices[..., :1, :])


def node_weights(corners: int, reference: np.ndarray, simplex: list[int]) -> np.ndarray:
    """Return the matrix that takes an element's nodes to the `lattice` of one of its simplices.

    Parameters
    ----------
    corners
        The element's number of corners.
    reference
        The positions of the element's nodes in its reference element, as [node, direction].
    simplex
        The simplex's corners among those of the element, as `pieces` yields them.
    """
    order = order_of(reference)
    shares = lattice(reference.shape[1], order)
    places = shares @ with_centre(reference[:corners])[simplex]
    weights = _nodes_at(reference, places)
    is_inside = (shares[:, 0] > 0) & (simplex[0] == corners)
    if is_inside.any():
        weights[is_inside] = _interpolation(reference, places[is_inside])
    for row in np.flatnonzero(~weights.any(1)):
        if order != 2:
            raise ValueError(
                "its cells are incomplete; remesh it with Mesh.SecondOrderIncomplete = 0"
            )
        weights[row] = _centre(corners, reference, places[row])
    return weights


def _nodes_at(reference: np.ndarray, places: np.ndarray) -> np.ndarray:
    return (np.abs(places[:, None] - reference).max(2) < 1e-6).astype(float)


def _interpolation(reference: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the weights [place, node] that interpolate from a solid's nodes to some places.

    The interpolant uses the monomials of lowest degree that the nodes tell apart.
    """
    if len(reference) == 5:  # no polynomial treats a pyramid's corners alike
        return np.full((1, 5), 1 / 5)

    def table(points: np.ndarray, powers: list[tuple[int, ...]]) -> np.ndarray:
        return np.prod(points[:, None] ** np.array(powers), axis=2)

    chosen: list[tuple[int, ...]] = []
    for powers in sorted(product(range(order_of(reference) + 1), repeat=3), key=sum):
        if np.linalg.matrix_rank(table(reference, [*chosen, powers])) > len(chosen):
            chosen.append(powers)
    return table(places, chosen) @ np.linalg.pinv(table(reference, chosen))


def _centre(corners: int, reference: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return the nodes' weights for the centre of a face or hexahedron that has no node there.

    The centre is that of the Coons patch through the nodes on the edges.
    """
    faces = [face for face in _FACES.get(corners, [(0, 1, 2, 3)]) if len(face) == 4]
    around = next(
        (list(face) for face in faces if np.allclose(reference[list(face)].mean(0), place)),
        list(range(corners)),
    )
    middles = np.array([reference[list(pair)].mean(0) for pair in combinations(around, 2)])
    weights = _nodes_at(reference, middles).max(0) * (1 / 2 if len(around) == 4 else 1 / 4)
    weights[around] = -1 / 4
    return weights
