"""The stress on the boundary point by point, for the wall shear and the torque.

The stress is the same numerical flux that `ForceRows` integrates over each side.
"""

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

# A field on the boundary. It maps each point's boundary side and position on the reference facet
# to values [point, component]. Given the sides as a column, it evaluates the same positions on each
# side, and returns [side, point, component].
WallField = Callable[[np.ndarray, np.ndarray], np.ndarray]


def wall_nodes(cell: ReferenceCell, degree: int | None = None) -> np.ndarray:
    """Return the points of the reference facet at which a field on the walls is stored.

    Parameters
    ----------
    cell
        The reference cell.
    degree
        The polynomial degree of the field, by default that of the cell.
    """
    return np.array(make_lattice(np.eye(cell.dim)[:, 1:], degree or cell.degree, variant="gll"))


def from_wall_nodes(
    cell: ReferenceCell, facet_points: np.ndarray, degree: int | None = None
) -> np.ndarray:
    """Return the matrix [point, node] that interpolates from the `wall_nodes` to other points.

    Parameters
    ----------
    cell
        The reference cell.
    facet_points
        Points of the reference facet, as [point, coordinate].
    degree
        The polynomial degree of the field, by default that of the cell.
    """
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
    """Evaluate a field that is stored at the `wall_nodes`, as a `WallField` does.

    Parameters
    ----------
    cell
        The reference cell.
    values
        The field, as [boundary side, wall node, component].
    sides
        The boundary side of each point, or a column of sides on each of which to take all points.
    facet_points
        Points of the reference facet, as [point, coordinate].
    degree
        The polynomial degree of the field, by default that of the cell.
    """
    if not len(facet_points):
        return np.zeros((0, values.shape[2]))
    return np.einsum("...n,...ni->...i", from_wall_nodes(cell, facet_points, degree), values[sides])


class _Points:
    def __init__(self, problem: DiscreteProblem, points: np.ndarray) -> None:
        self.frames = SideFrames(problem.geometry, problem.boundary.sides, points)
        self.modes = facet_modes(problem.reference.degree, points)


class WallStress:
    """The wall shear and the torque that the fluid exerts on each boundary side.

    Parameters
    ----------
    problem
        The discretised flow problem.
    rows
        The boundary rows of the Stokes system, for the present viscosity.
    turning
        The term ν∇uᵀn, for the same viscosity.
    """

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
        """The quadrature points, and their weights times their offsets from the side's centre."""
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
        """Return the fluid's viscous force per area, as [side, point, component]."""
        flux = self._rows.tangential_flux(velocity, along)
        flux = flux.reshape(len(flux), self._dim - 1, self._modes) @ at.modes[:, : self._modes].T
        shear = np.einsum("sq,sqia,saq->sqi", at.frames.inverse_heights, at.frames.tangents, flux)
        turning = factorial(self._dim - 1) * at.modes @ self._turning.moments(velocity, data)
        return -shear - turning / at.frames.scales[..., None]

    def shear(self, velocity: np.ndarray, data: DataMoments) -> np.ndarray:
        """Return the tangential viscous force per area, as [boundary side, wall node, component].

        No traces are needed, since û on the boundary follows from the velocity and the data.

        Parameters
        ----------
        velocity
            The velocity in each side's cell, as [boundary side, divergence-free function].
        data
            The boundary data at the same time.
        """
        along = self._rows.facet_velocity(velocity, data)
        normals = self._nodes.frames.normals
        force = self._viscous(self._nodes, velocity, along, data)
        return force - normals * (force * normals).sum(2, keepdims=True)

    def torques(self, velocity: np.ndarray, traces: np.ndarray, data: DataMoments) -> np.ndarray:
        """Return the torque about each side's centre, as [boundary side, component].

        The centre is the mean of the side's corners. In 2D the torque has one component.

        Parameters
        ----------
        velocity
            The velocity in each side's cell, as [boundary side, divergence-free function].
        traces
            (λ, û) as [boundary side, facet unknown], including the values of the fixed unknowns.
        data
            The boundary data at the same time.
        """
        at, arms = self._quadrature
        modes = self._modes
        multiplier = traces[:, :modes] @ at.modes[:, :modes].T
        force = self._viscous(at, velocity, traces[:, modes:], data)
        return moment(arms, force + multiplier[..., None] * at.frames.normals).sum(1)
