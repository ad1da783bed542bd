"""Reference elements, for the formats that no library reads for us."""

import numpy as np

_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# The positions [corner, direction] of each shape's corners, by dimension and number of corners.
CORNERS = {
    (1, 2): np.array([(0,), (1,)]),
    (2, 3): np.array(_TRIANGLE),
    (2, 4): np.array(_SQUARE),
    (3, 4): np.array([(x, y, 0) for x, y in _TRIANGLE] + [(0, 0, 1)]),
    (3, 5): np.array([(x, y, 0) for x, y in _SQUARE] + [(0, 0, 1)]),
    (3, 6): np.array([(x, y, z) for z in (0, 1) for x, y in _TRIANGLE]),
    (3, 8): np.array([(x, y, z) for z in (0, 1) for x, y in _SQUARE]),
}


def corners_first(corners: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the permutation of an element's nodes that puts the corners first.

    Parameters
    ----------
    corners
        The corners in the order wanted, as [corner, direction].
    places
        The nodes' reference positions in the file's order, as [node, direction].
    """
    first = [np.abs(places - corner).sum(1).argmin() for corner in corners]
    return np.concatenate([first, np.setdiff1d(np.arange(len(places)), first)])
