"""The fluxes of `ForceRows` point by point, for the wall shear and the torque."""

from collections.abc import Callable
from functools import cache, cached_property
from math import factorial

import numpy as np
from FIAT.reference_element import make_lattice

from ..mesh.quadrature import rule
from ..mesh.side_frames import SideFrames, moment
from .boundary_rows import BoundaryRows
from .data import DataMoments
from .force_rows import Turning
from .problem import DiscreteProblem
from .reference_cell import ReferenceCell, facet_modes

# Gives [point, component], from each point's boundary side and its place on the reference facet.
# For a column of sides it gives [side, point, component], with the same places on each.
WallField = Callable[[np.ndarray, np.ndarray], np.ndarray]


def wall_nodes(cell: ReferenceCell, degree: int | None = None) -> np.ndarray:
    """The points of the reference facet at which a field on the walls is kept.

    Here and below, the field's `degree` is by default that of the cell.
    """
    return np.array(make_lattice(np.eye(cell.dim)[:, 1:], degree or cell.degree, variant="gll"))


def from_wall_nodes(
    cell: ReferenceCell, facet_points: np.ndarray, degree: int | None = None
) -> np.ndarray:
    """The interpolation [point, node]."""
    degree = degree or cell.degree
    return facet_modes(degree, facet_points) @ _nodes_to_modes(cell, degree)


@cache
def _nodes_to_modes(cell: ReferenceCell, degree: int) -> np.ndarray:
    return np.linalg.inv(facet_modes(degree, wall_nodes(cell, degree)))


def at_wall_points(
    cell: ReferenceCell,
    values: np.ndarray,
    sides: np.ndarray,
    facet_points: np.ndarray,
    degree: int | None = None,
) -> np.ndarray:
    """The `WallField` of the values [boundary side, wall node, component]."""
    if not len(facet_points):
        return np.zeros((0, values.shape[2]))
    return np.einsum("...n,...ni->...i", from_wall_nodes(cell, facet_points, degree), values[sides])


class _Points:
    def __init__(self, problem: DiscreteProblem, points: np.ndarray) -> None:
        self.frames = SideFrames(problem.geometry, problem.boundary.sides, points)
        self.modes = facet_modes(problem.reference.degree, points)


class WallStress:
    """Its arguments and results have a row for each boundary side."""

    def __init__(self, problem: DiscreteProblem, rows: BoundaryRows, turning: Turning) -> None:
        self._problem = problem
        self._rows = rows
        self._turning = turning
        self._dim = problem.reference.dim
        self._modes = problem.modes.count

    @cached_property
    def _nodes(self) -> _Points:
        return _Points(self._problem, wall_nodes(self._problem.reference))

    @cached_property
    def _quadrature(self) -> tuple[_Points, np.ndarray]:
        """The points, and their weights times their arms from each side's centre."""
        geometry = self._problem.geometry
        sides = self._problem.boundary.sides
        degree = self._problem.reference.degree + self._dim * geometry.element.degree()
        points, weights = rule(self._dim - 1, degree + 2 * geometry.has_curved)
        at = _Points(self._problem, points)
        arms = at.frames.positions - geometry.side_corners(sides).mean(1, keepdims=True)
        return at, (weights * at.frames.scales)[..., None] * arms

    def _viscous(
        self, at: _Points, velocity: np.ndarray, along: np.ndarray, data: DataMoments
    ) -> np.ndarray:
        """The fluid's viscous force per area, as [side, point, component]."""
        flux = self._rows.tangential_flux(velocity, along)
        flux = flux.reshape(len(flux), self._dim - 1, self._modes) @ at.modes[:, : self._modes].T
        shear = np.einsum("sq,sqia,saq->sqi", at.frames.inverse_heights, at.frames.tangents, flux)
        turning = factorial(self._dim - 1) * at.modes @ self._turning.moments(velocity, data)
        return -shear - turning / at.frames.scales[..., None]

    def shear(self, velocity: np.ndarray, data: DataMoments) -> np.ndarray:
        """Its tangential part at the `wall_nodes`, from the velocity of the sides' cells alone."""
        along = self._rows.facet_velocity(velocity, data)
        normals = self._nodes.frames.normals
        force = self._viscous(self._nodes, velocity, along, data)
        return force - normals * (force * normals).sum(2, keepdims=True)

    def torques(self, velocity: np.ndarray, traces: np.ndarray, data: DataMoments) -> np.ndarray:
        """About the mean of each side's corners, with one component in 2D."""
        at, arms = self._quadrature
        modes = self._modes
        multiplier = traces[:, :modes] @ at.modes[:, :modes].T
        force = self._viscous(at, velocity, traces[:, modes:], data)
        return moment(arms, force + multiplier[..., None] * at.frames.normals).sum(1)
