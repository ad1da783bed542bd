"""Values of a flow at fixed points."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ._parallel import reduce
from .discretisation.facets import Facets
from .discretisation.geometry import Geometry
from .discretisation.reference import barycentric, tabulate
from .flow import Flow

# How far outside a cell a point may lie, as a share of the cell. A curved cell only approximates
# its boundary, so a point on the true one needs some room.
_REACH = 1e-4
_TIE = 1e-9


def _candidates(geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a cell and a point in a ball around it."""
    centres = geometry.vertices.mean(1)
    radii = 1.2 * np.linalg.norm(geometry.nodes - centres[:, None], axis=2).max(1, initial=0)
    radii = np.maximum(radii, 0.8 * geometry.diameter)
    # Firedrake's kernels switch subnormal numbers off, and a balanced tree then recurses without
    # end where most points have the coordinate 0.
    tree = KDTree(points, balanced_tree=False)
    near = tree.query_ball_point(centres, radii) if len(centres) else []
    cells = np.repeat(np.arange(len(near)), [len(found) for found in near])
    return cells, np.concatenate([[], *near]).astype(int)


def _map(geometry: Geometry, cells: np.ndarray, places: np.ndarray, order: int) -> np.ndarray:
    """The offset from the cell's first node, or the Jacobian, each cell at its own point."""
    nodes = geometry.nodes[cells]
    table = tabulate(geometry.element, places, order)
    return np.einsum("p...n,pni->pi...", table, nodes - nodes[:, :1])


def _newton(
    geometry: Geometry, cells: np.ndarray, points: np.ndarray, leash: float
) -> tuple[np.ndarray, np.ndarray]:
    """Reference coordinates, kept within `leash` of the cell, and how far each lies outside it."""
    offsets = points - geometry.nodes[cells, 0]  # a far origin would drown the residual
    places = np.full(points.shape, 1 / (geometry.dim + 1))
    moving = np.arange(len(points))
    for _ in range(30):
        if not len(moving):
            break
        arguments = geometry, cells[moving], places[moving]
        miss = offsets[moving] - _map(*arguments, 0)
        step = np.einsum("pij,pj->pi", np.linalg.pinv(_map(*arguments, 1)), miss)
        places[moving] = np.clip(places[moving] + step, -leash, 1 + leash)
        moving = moving[np.abs(places[moving] - arguments[2]).max(1) > 1e-8]
    outside = np.maximum(-barycentric(places).min(1), 0)
    outside[moving] = np.inf
    return places, outside


class _Hits(NamedTuple):
    """Pairs of a cell and a point in it, or nearly."""

    cells: np.ndarray
    point: np.ndarray  # its number
    places: np.ndarray  # in the reference cell
    outside: np.ndarray  # as a share of the cell
    blur: np.ndarray  # the round-off in the point's coordinates, likewise

    def where(self, chosen: np.ndarray) -> "_Hits":
        return _Hits(*(array[chosen] for array in self))


def _search(geometry: Geometry, points: np.ndarray) -> _Hits:
    cells, index = _candidates(geometry, points)
    places, outside = _newton(geometry, cells, points[index], 0.5)
    # In a cell that bends by more than its thickness, the way to the point leads far outside.
    again = np.flatnonzero(geometry.curved[cells] & (outside > _REACH))
    places[again], outside[again] = _newton(geometry, cells[again], points[index[again]], 1e6)

    cells, index, places, outside = (a[outside < 0.4] for a in (cells, index, places, outside))
    blur = np.full(len(cells), _TIE)
    if len(cells):
        slopes = np.abs(np.linalg.pinv(_map(geometry, cells, places, 1)))
        blur += 1e-15 * np.einsum("pij,pj->p", slopes, np.abs(points[index]))
    return _Hits(cells, index, places, outside, blur).where(outside <= _REACH + blur)


def _across_seams(geometry: Geometry, facets: Facets, points: np.ndarray, hits: _Hits) -> _Hits:
    """Adds the cells that meet at a point's periodic images. Collective."""
    shifts = geometry.seam_shifts(facets).reshape(geometry.cells, geometry.dim + 1, geometry.dim)
    latest, positions = hits, points[hits.point]
    for _ in range(geometry.dim):  # the seams between opposite corners of a periodic box
        on_side = barycentric(latest.places) <= latest.blur[:, None]
        hit, side = np.nonzero(on_side & shifts[latest.cells].any(2))
        own = np.column_stack([latest.point[hit], positions[hit] + shifts[latest.cells[hit], side]])
        images = np.vstack(geometry.comm.allgather(np.unique(own, axis=0)))
        if not len(images):
            break
        found = _search(geometry, images[:, 1:])
        index, positions = images[found.point, 0].astype(int), images[found.point, 1:]
        known = len(hits.cells)
        hits = _Hits(*map(np.concatenate, zip(hits, found._replace(point=index))))
        first = np.sort(np.unique(hits.cells * len(points) + hits.point, return_index=True)[1])
        new = first[first >= known]
        hits, latest, positions = hits.where(first), hits.where(new), positions[new - known]
    return hits


class Probes:
    """The velocity and the pressure at points in the domain or on its boundary. Collective.

    Where cells meet, on a periodic seam too, a value is the mean over them.
    """

    def __init__(self, flow: Flow, points: Any) -> None:
        self._flow = flow
        geometry, cell = flow._problem.geometry, flow._problem.reference
        self.points = np.atleast_2d(np.array(points, dtype=float))
        if self.points.shape[1:] != (cell.dim,) or not np.isfinite(self.points).all():
            raise ValueError(
                f"points must be rows of {cell.dim} finite coordinates, not {points!r}"
            )
        hits = _search(geometry, self.points)
        hits = _across_seams(geometry, flow._problem.facets, self.points, hits)
        best = np.full(len(self.points), np.inf)
        np.minimum.at(best, hits.point, hits.outside)
        best = reduce(geometry.comm, best, MPI.MIN)
        if len(lost := self.points[np.isinf(best)]):
            raise ValueError(
                f"{len(lost)} of the points lie outside the domain, the first at "
                f"{tuple(lost[0].tolist())}; move them into the fluid"
            )

        hits = hits.where(hits.outside <= best[hits.point] + hits.blur)
        self._cells, self._index, places = hits.cells, hits.point, hits.places
        counts = np.bincount(self._index, minlength=len(self.points))
        self._counts = reduce(geometry.comm, counts, MPI.SUM)[:, None]
        self._velocity = np.zeros((0, cell.dim, cell.solenoidal))
        self._pressure = np.zeros((0, 1, cell.size - cell.solenoidal))
        if len(places):
            jacobian = _map(geometry, self._cells, places, 1)
            piola = jacobian / np.linalg.det(jacobian)[:, None, None]
            self._velocity = piola @ cell.velocities(places)[:, :, : cell.solenoidal]
            self._pressure = tabulate(cell.pressure, places)[:, None]

    def velocity(self) -> np.ndarray:
        """Ru as [point, component]"""
        return self._evaluate(self._velocity, self._flow._state.level.reconstructed)

    def pressure(self) -> np.ndarray:
        return self._evaluate(self._pressure, self._flow._state.stress.pressure)[:, 0]

    def _evaluate(self, table: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self.points), table.shape[1]))
        np.add.at(sums, self._index, np.einsum("pin,pn->pi", table, coefficients[self._cells]))
        return reduce(self._flow._problem.comm, sums, MPI.SUM) / self._counts
