"""Recovery of the corners of cells that a file gives only by their faces."""

from collections.abc import Iterator

import numpy as np

from .elements import Unfit, damaged

NO_NODE = -1
# A key is a cell's number of faces, and of quadrilaterals among them. Its value is the number of
# corners of the cell, and of the face that serves as its base.
_PLANE = {(3, 0): (3, 2), (4, 0): (4, 2)}
_SOLID = {(4, 0): (4, 3), (5, 1): (5, 4), (5, 3): (6, 3), (6, 6): (8, 4)}


def polyhedral() -> Unfit:
    """Return the error for cells whose faces make none of the supported shapes."""
    return Unfit(
        "it has polyhedral cells, or lacks faces. Remesh it with triangles and quadrilaterals, "
        "or with tetrahedra, pyramids, prisms and hexahedra"
    )


def _edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both ends of the edges as [cell, edge], from faces [cell, face, corner].

    Each edge is listed in both directions.
    """
    sizes = (faces[0] != NO_NODE).sum(1)
    rings = [faces[:, face, :size] for face, size in enumerate(sizes)]
    tails = np.hstack(rings)
    heads = np.hstack([np.roll(ring, -1, axis=1) for ring in rings])
    return np.hstack([tails, heads]), np.hstack([heads, tails])


def _corners(faces: np.ndarray, count: int, base_size: int) -> np.ndarray:
    """Return the `count` corners of each cell, from faces [cell, face, corner].

    A face with `base_size` corners is the base, and an edge leads from each of those to the top.
    """
    sizes = (faces[0] != NO_NODE).sum(1)
    base = faces[:, np.argmax(sizes == base_size), :base_size]
    tails, heads = _edges(faces)
    rising = (heads[:, :, None] != base[:, None]).all(2)
    tops = [
        np.where(rising & (tails == corner[:, None]), heads, NO_NODE).max(1) for corner in base.T
    ]
    if base_size == 2:  # the corners of a quadrilateral go round
        tops.reverse()
    corners = np.column_stack([base, *tops])[:, :count]

    # The faces close if each edge lies in two of them, or in the plane each node.
    joints = faces[:, :, :2].reshape(len(faces), -1) if base_size == 2 else tails << 32 | heads
    joints = np.sort(joints, axis=1)
    distinct = np.diff(np.sort(corners, axis=1), axis=1, prepend=NO_NODE).all()
    if not distinct or (joints[:, ::2] != joints[:, 1::2]).any():
        raise damaged("the faces of a cell do not close")
    return corners


def cells_of(faces: np.ndarray, beside: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the cells' numbers and their corners [cell, corner], for each shape of cell.

    Parameters
    ----------
    faces
        The nodes of the faces as [face, 4], padded with `NO_NODE`. A face may have either
        orientation.
    beside
        The cells on the two sides of each face, as [face, 2]. Cells count from 1, and 0 means none.
    """
    sizes = (faces != NO_NODE).sum(1)
    if 2 in sizes and (sizes != 2).any():
        raise damaged("it has faces both of a plane mesh and of a solid one")
    shapes = _PLANE if 2 in sizes else _SOLID
    face, side = np.nonzero(beside)
    cell = beside[face, side]
    order = np.lexsort((sizes[face], cell))
    face = face[order]
    numbers, starts, counts = np.unique(cell[order], return_index=True, return_counts=True)
    quadrilaterals = np.add.reduceat((sizes[face] == 4).astype(int), starts)
    chosen = {key: (counts == key[0]) & (quadrilaterals == key[1]) for key in shapes}
    if not np.any(list(chosen.values()), axis=0).all():
        raise polyhedral()
    for key, own in chosen.items():
        if own.any():
            own_faces = faces[face[starts[own, None] + np.arange(key[0])]]
            yield numbers[own], _corners(own_faces, *shapes[key])
