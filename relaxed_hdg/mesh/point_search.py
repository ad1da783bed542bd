"""The search for the cells that hold given points."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from .._support.parallel import reduce
from .facets import Facets
from .geometry import Geometry
from .simplex import barycentric

# How far outside a cell a point may lie, as a share of the cell. A curved cell only approximates
# its boundary, so a point on the true one needs some room.
_REACH = 1e-4
_TIE = 1e-9


def _candidates(geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a cell and the index of a point that lies in a ball around the cell."""
    centres = geometry.vertices.mean(1)
    radii = 1.2 * np.linalg.norm(geometry.nodes - centres[:, None], axis=2).max(1, initial=0)
    radii = np.maximum(radii, 0.8 * geometry.diameter)
    # Firedrake's kernels switch subnormal numbers off, and a balanced tree then recurses without
    # end where most points have the coordinate 0.
    tree = KDTree(points, balanced_tree=False)
    near = tree.query_ball_point(centres, radii) if len(centres) else []
    cells = np.repeat(np.arange(len(near)), [len(found) for found in near])
    return cells, np.concatenate([[], *near]).astype(int)


def _newton(
    geometry: Geometry, cells: np.ndarray, points: np.ndarray, leash: float
) -> tuple[np.ndarray, np.ndarray]:
    """Invert each cell's map at its point by Newton's method.

    The iterates stay within `leash` of the unit box. The results are the reference coordinates, and
    how far each point lies outside its cell, which is infinite if the iteration did not converge.
    """
    offsets = points - geometry.nodes[cells, 0]  # a far origin would drown the residual
    places = np.full(points.shape, 1 / (geometry.dim + 1))
    moving = np.arange(len(points))
    for _ in range(30):
        if not len(moving):
            break
        arguments = cells[moving], places[moving]
        miss = offsets[moving] - geometry.map_each(*arguments, 0)
        step = np.einsum("pij,pj->pi", np.linalg.pinv(geometry.map_each(*arguments, 1)), miss)
        places[moving] = np.clip(places[moving] + step, -leash, 1 + leash)
        moving = moving[np.abs(places[moving] - arguments[1]).max(1) > 1e-8]
    outside = np.maximum(-barycentric(places).min(1), 0)
    outside[moving] = np.inf
    return places, outside


class Hits(NamedTuple):
    """Pairs of a cell and a point that lies in or very near the cell, with a row for each pair."""

    cells: np.ndarray
    point: np.ndarray  # the point's index among those searched for
    places: np.ndarray  # the point's reference coordinates, as [pair, direction]
    outside: np.ndarray  # how far the point lies outside the cell, in barycentric coordinates
    blur: np.ndarray  # the round-off in the point's coordinates, in the same measure

    def where(self, chosen: np.ndarray) -> "Hits":
        """Return the pairs that a mask or an array of indices chooses."""
        return Hits(*(array[chosen] for array in self))


def _search(geometry: Geometry, points: np.ndarray) -> Hits:
    cells, index = _candidates(geometry, points)
    places, outside = _newton(geometry, cells, points[index], 0.5)
    # In a cell that bends by more than its thickness, Newton's iterates may pass far outside.
    again = np.flatnonzero(geometry.curved[cells] & (outside > _REACH))
    places[again], outside[again] = _newton(geometry, cells[again], points[index[again]], 1e6)

    cells, index, places, outside = (a[outside < 0.4] for a in (cells, index, places, outside))
    blur = np.full(len(cells), _TIE)
    if len(cells):
        slopes = np.abs(np.linalg.pinv(geometry.map_each(cells, places, 1)))
        blur += 1e-15 * np.einsum("pij,pj->p", slopes, np.abs(points[index]))
    return Hits(cells, index, places, outside, blur).where(outside <= _REACH + blur)


def _across_seams(geometry: Geometry, facets: Facets, points: np.ndarray, hits: Hits) -> Hits:
    """Add the cells that meet at a point's periodic images. Collective."""
    shifts = geometry.seam_shifts(facets).reshape(geometry.cells, geometry.dim + 1, geometry.dim)
    latest = hits
    positions = points[hits.point]
    for _ in range(geometry.dim):  # the seams between opposite corners of a periodic box
        on_side = barycentric(latest.places) <= latest.blur[:, None]
        hit, side = np.nonzero(on_side & shifts[latest.cells].any(2))
        own = np.column_stack([latest.point[hit], positions[hit] + shifts[latest.cells[hit], side]])
        images = np.vstack(geometry.comm.allgather(np.unique(own, axis=0)))
        if not len(images):
            break
        found = _search(geometry, images[:, 1:])
        index = images[found.point, 0].astype(int)
        positions = images[found.point, 1:]
        known = len(hits.cells)
        hits = Hits(*map(np.concatenate, zip(hits, found._replace(point=index))))
        first = np.sort(np.unique(hits.cells * len(points) + hits.point, return_index=True)[1])
        new = first[first >= known]
        hits, latest, positions = hits.where(first), hits.where(new), positions[new - known]
    return hits


def locate_points(geometry: Geometry, facets: Facets, points: np.ndarray) -> Hits:
    """Find all of this rank's cells that meet at each point, across periodic seams too.

    Collective.

    Parameters
    ----------
    geometry, facets
        The cell maps and the facet connectivity of the mesh.
    points
        Physical positions as [point, component], which must be the same on all ranks.

    Returns
    -------
    Hits
        The pairs of a cell and a point. A point on a facet or a vertex occurs once for each cell.

    Raises
    ------
    ValueError
        If a point lies outside the domain.
    """
    hits = _search(geometry, points)
    hits = _across_seams(geometry, facets, points, hits)
    best = np.full(len(points), np.inf)
    np.minimum.at(best, hits.point, hits.outside)
    best = reduce(geometry.comm, best, MPI.MIN)
    if len(lost := points[np.isinf(best)]):
        raise ValueError(
            f"{len(lost)} of the points lie outside the domain, the first at "
            f"{tuple(lost[0].tolist())}; move them into the fluid"
        )

    return hits.where(hits.outside <= best[hits.point] + hits.blur)
