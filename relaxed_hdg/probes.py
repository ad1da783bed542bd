"""Values of a flow at fixed points."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ._parallel import reduce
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
    near = KDTree(points).query_ball_point(centres, radii) if len(centres) else []
    cells = np.repeat(np.arange(len(near)), [len(found) for found in near])
    return cells, np.concatenate([[], *near]).astype(int)


def _map(geometry: Geometry, cells: np.ndarray, places: np.ndarray, order: int) -> np.ndarray:
    """The position or the Jacobian, each in its own cell at its own reference point."""
    table = tabulate(geometry.element, places, order)
    return np.einsum("p...n,pni->pi...", table, geometry.nodes[cells])


def _pull_back(
    geometry: Geometry, cells: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Reference coordinates by Newton's method, and how far each lies outside its cell."""
    places = np.full(points.shape, 1 / (geometry.dim + 1))
    moving = np.arange(len(points))
    for _ in range(30):
        arguments = geometry, cells[moving], places[moving]
        miss = points[moving] - _map(*arguments, 0)
        step = np.einsum("pij,pj->pi", np.linalg.pinv(_map(*arguments, 1)), miss)
        places[moving] = np.clip(places[moving] + step, -0.5, 1.5)
        if not len(moving := moving[np.abs(places[moving] - arguments[2]).max(1) > 1e-9]):
            break
    outside = np.maximum(-barycentric(places).min(1), 0)
    outside[moving] = np.inf
    return places, outside


class Probes:
    """The velocity and the pressure at points in the domain or on its boundary. Collective.

    Where cells meet, a value is the mean over them.
    """

    def __init__(self, flow: Flow, points: Any) -> None:
        self._flow = flow
        geometry, cell = flow._problem.geometry, flow._problem.reference
        self.points = np.atleast_2d(np.array(points, dtype=float))
        if self.points.shape[1:] != (cell.dim,) or not np.isfinite(self.points).all():
            raise ValueError(
                f"points must be rows of {cell.dim} finite coordinates, not {points!r}"
            )
        cells, index = _candidates(geometry, self.points)
        places, outside = np.zeros((0, cell.dim)), np.zeros(0)
        if len(cells):
            places, outside = _pull_back(geometry, cells, self.points[index])
        best = np.full(len(self.points), np.inf)
        np.minimum.at(best, index, outside)
        best = reduce(geometry.comm, best, MPI.MIN)
        if len(lost := self.points[best > _REACH]):
            raise ValueError(
                f"{len(lost)} of the points lie outside the domain, the first at "
                f"{tuple(lost[0].tolist())}; move them into the fluid"
            )

        inside = outside <= best[index] + _TIE
        self._cells, self._index, places = cells[inside], index[inside], places[inside]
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
