"""Values of a flow at fixed points."""

from typing import Any

import numpy as np
from mpi4py import MPI

from .._support.parallel import reduce
from ..flow import Flow
from ..mesh.geometry import piola_map
from ..mesh.point_search import locate_points
from ..mesh.simplex import tabulate


class Probes:
    """The velocity and the pressure at points in the domain or on its boundary. Collective.

    Where cells meet, on a periodic seam too, a value is the mean over them.
    """

    def __init__(self, flow: Flow, points: Any) -> None:
        self._core, problem = flow.core, flow.core.problem
        geometry, cell = problem.geometry, problem.reference
        self.points = np.atleast_2d(np.array(points, dtype=float))
        if self.points.shape[1:] != (cell.dim,) or not np.isfinite(self.points).all():
            raise ValueError(
                f"points must be rows of {cell.dim} finite coordinates, not {points!r}"
            )
        hits = locate_points(geometry, problem.facets, self.points)
        self._cells, self._index, places = hits.cells, hits.point, hits.places
        counts = np.bincount(self._index, minlength=len(self.points))
        self._counts = reduce(geometry.comm, counts, MPI.SUM)[:, None]
        self._velocity = np.zeros((0, cell.dim, cell.solenoidal))
        self._pressure = np.zeros((0, 1, cell.size - cell.solenoidal))
        if len(places):
            piola = piola_map(geometry.map_each(self._cells, places, 1))
            self._velocity = piola @ cell.velocities(places)[:, :, : cell.solenoidal]
            self._pressure = tabulate(cell.pressure, places)[:, None]

    def velocity(self) -> np.ndarray:
        """Ru as [point, component]"""
        return self._evaluate(self._velocity, self._core.state.level.reconstructed)

    def pressure(self) -> np.ndarray:
        return self._evaluate(self._pressure, self._core.state.recovered.pressure)[:, 0]

    def _evaluate(self, table: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self.points), table.shape[1]))
        np.add.at(sums, self._index, np.einsum("pin,pn->pi", table, coefficients[self._cells]))
        return reduce(self._core.problem.comm, sums, MPI.SUM) / self._counts
