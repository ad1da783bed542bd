"""Values of a flow at fixed points."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from .._support.attributes import WarnsOfIdleSettings
from .._support.parallel import reduce
from ..flow import Flow
from ..mesh.geometry import piola_map
from ..mesh.point_search import locate_points
from ..mesh.simplex import barycentric, tabulate
from ..method.problem import DiscreteProblem
from ..method.wall_stress import WallField, at_wall_points
from ..scalar import Scalar
from ..state.averages import realisable
from .averages import averages_of

_NEAR_THE_WALL = 0.02  # a fraction of the cell, whose side only approximates a curved wall


def _checked_points(points: Any, dim: int) -> np.ndarray:
    try:
        rows = np.atleast_2d(np.array(points, dtype=float))
    except (TypeError, ValueError):
        rows = None
    if rows is None or rows.shape[1:] != (dim,) or not np.isfinite(rows).all():
        raise ValueError(f"points must be rows of {dim} finite coordinates, not {points!r}")
    return rows


class Probes(WarnsOfIdleSettings):
    """An evaluator of a flow's present fields, and of their means over time, at fixed points.

    Where cells meet, also on a periodic seam, a value is the mean over those cells. The means over
    time, the Reynolds stress and the shear index raise `ValueError` until the flow has a
    `TimeAverages` that covers a step. Every call is collective, and gives the values at all points
    on every rank.

    Parameters
    ----------
    flow
        The flow to evaluate.
    points
        The coordinates as [point, component], in the domain or on its boundary. They are kept as
        the array `points`.

    Raises
    ------
    ValueError
        If `points` has the wrong shape, or a point lies more than 1e-4 of a cell outside the
        domain.
    """

    _SYNONYMS = dict.fromkeys(("locations", "positions", "coordinates"), "points")
    _FOLLOWS_CONSTANTS = False

    def __init__(self, flow: Flow, points: Any) -> None:
        if not isinstance(flow, Flow):
            raise TypeError(f"Probes takes a Flow, not {type(flow).__name__}")
        self._core = flow.core
        problem = flow.core.problem
        geometry = problem.geometry
        cell = problem.reference
        self.points = _checked_points(points, cell.dim)
        hits = locate_points(geometry, problem.facets, self.points)
        self._cells = hits.cells
        self._index = hits.point
        places = hits.places
        self._places = places
        counts = np.bincount(self._index, minlength=len(self.points))
        self._counts = reduce(geometry.comm, counts, MPI.SUM)[:, None]
        self._velocity = np.zeros((0, cell.dim, cell.solenoidal))
        self._pressure = np.zeros((0, 1, cell.size - cell.solenoidal))
        self._scalar = np.zeros((0, 1, cell.scalar_modes))
        if len(places):
            self._scalar = tabulate(cell.scalar, places)[:, None]
            piola = piola_map(geometry.map_each(self._cells, places, 1))
            self._velocity = piola @ cell.velocities(places)[:, :, : cell.solenoidal]
            self._pressure = tabulate(cell.pressure, places)[:, None]

    def velocity(self) -> np.ndarray:
        """Return the reconstructed velocity Ru, as [point, component]."""
        return self._evaluate(self._velocity, self._core.state.level.reconstructed)

    def pressure(self) -> np.ndarray:
        """Return the pressure per unit density at each point."""
        return self._evaluate(self._pressure, self._core.state.recovered.pressure)[:, 0]

    def scalar(self, scalar: Scalar | str) -> np.ndarray:
        """Return the value of a scalar at each point.

        Parameters
        ----------
        scalar
            A `Scalar` of the flow, or its name.
        """
        values = self._core.level_of(scalar).values
        return self._evaluate(self._scalar, values)[:, 0]

    def _evaluate(self, table: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self.points), table.shape[1]))
        np.add.at(sums, self._index, np.einsum("pin,pn->pi", table, coefficients[self._cells]))
        return reduce(self._core.problem.comm, sums, MPI.SUM) / self._counts

    def wall_shear(self) -> np.ndarray:
        """Return the wall shear τ, as [point, component].

        The wall shear is the tangential force of the fluid on the wall, per unit area and density.

        Raises
        ------
        ValueError
            If any point is not on a wall, which is a `NoSlip`, `Velocity` or `Slip` boundary.
        """
        nodal = self._core.wall_shear(self._core.state)
        return self._walls(partial(at_wall_points, self._core.problem.reference, nodal))

    def mean_velocity(self) -> np.ndarray:
        """Return the mean over time of the velocity Ru, as [point, component]."""
        return self._evaluate(self._velocity, averages_of(self._core).velocity)

    def mean_pressure(self) -> np.ndarray:
        """Return the mean over time of the pressure at each point."""
        return self._evaluate(self._pressure, averages_of(self._core).pressure)[:, 0]

    def mean_scalar(self, scalar: Scalar | str) -> np.ndarray:
        """Return the mean over time of a scalar at each point.

        Parameters
        ----------
        scalar
            A `Scalar` of the flow, or its name.
        """
        name = self._core.level_of(scalar).equation.name
        return self._evaluate(self._scalar, averages_of(self._core).scalar(name))[:, 0]

    def reynolds_stress(self) -> np.ndarray:
        """Return the mean over time of u′ ⊗ u′, as [point, component, component].

        Here u′ is the deviation of Ru from its mean. The result has no negative variance.
        """
        averages = averages_of(self._core)
        sums = np.zeros((len(self.points), *averages.covariance.shape[2:]))
        if len(self._places):
            table = tabulate(averages.element, self._places)
            nodal = averages.covariance
            np.add.at(sums, self._index, np.einsum("pn,pnij->pij", table, nodal[self._cells]))
        sums = reduce(self._core.problem.comm, sums, MPI.SUM)
        return realisable(sums / self._counts[..., None])

    def mean_wall_shear(self) -> np.ndarray:
        """Return the mean over time of the wall shear τ, as [point, component].

        All points must lie on walls, as for `wall_shear`.
        """
        return self._walls(averages_of(self._core).walls.at)[:, :-1]

    def mean_wall_shear_magnitude(self) -> np.ndarray:
        """Return the mean over time of |τ| at each point.

        All points must lie on walls, as for `wall_shear`.
        """
        return self._walls(averages_of(self._core).walls.at)[:, -1]

    def oscillatory_shear_index(self) -> np.ndarray:
        """Return ½(1 - |mean τ| / mean |τ|) at each point, which lies between 0 and ½.

        All points must lie on walls, as for `wall_shear`. The index is 0 on `Slip` walls, and where
        the shear is no larger than the solver's noise.
        """
        index = averages_of(self._core).shear_index(self._core.viscosity_range()[1])
        return self._walls(index)[:, 0]

    @cached_property
    def _walls(self) -> "_WallPoints":
        return _WallPoints(self._core.problem, self.points, self._cells, self._index, self._places)


class _WallPoints:
    """An evaluator of wall fields at points, as the mean over the sides that meet at each point.

    Parameters
    ----------
    problem
        The discretised flow problem.
    points
        The coordinates of all points, as [point, component].
    cells, index, places
        For each pair of a cell on this rank and a point in it: the cell, the point's number, and
        the point's reference coordinates.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        points: np.ndarray,
        cells: np.ndarray,
        index: np.ndarray,
        places: np.ndarray,
    ) -> None:
        boundary = problem.boundary
        cell = problem.reference
        self._comm = problem.comm
        wall = np.full(problem.facets.sides, -1)
        wall[boundary.sides[boundary.walls]] = np.flatnonzero(boundary.walls)
        wall = wall.reshape(-1, cell.sides)[cells]
        shares = barycentric(places)
        hit, side = np.nonzero((wall >= 0) & (shares < _NEAR_THE_WALL))
        nearest = np.full(len(points), np.inf)
        np.minimum.at(nearest, index[hit], shares[hit, side])
        nearest = reduce(self._comm, nearest, MPI.MIN)
        if len(lost := points[np.isinf(nearest)]):
            raise ValueError(
                f"{len(lost)} of the points are on no wall, the first at {tuple(lost[0].tolist())}"
                ". The wall shear needs Probes whose points all are"
            )
        kept = shares[hit, side] <= np.maximum(nearest[index[hit]], 0) + 1e-6
        hit = hit[kept]
        side = side[kept]
        self._sides = wall[hit, side]
        self._index = index[hit]
        counts = reduce(self._comm, np.bincount(self._index, minlength=len(points)), MPI.SUM)
        self._counts = counts[:, None]
        on_side = shares[hit][np.arange(cell.sides) != side[:, None]].reshape(-1, cell.dim)
        self._facet_points = (on_side / on_side.sum(1, keepdims=True))[:, 1:]

    def __call__(self, field: WallField) -> np.ndarray:
        values = field(self._sides, self._facet_points)
        sums = np.zeros((len(self._counts), values.shape[1]))
        np.add.at(sums, self._index, values)
        return reduce(self._comm, sums, MPI.SUM) / self._counts
