"""Rigid motions: the test functions that give forces, and the null space of steady problems."""

from dataclasses import dataclass
from itertools import combinations

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from .._support.arrays import merge
from .._support.parallel import anywhere, largest, reduce
from ..mesh.facets import Facets
from ..mesh.geometry import Geometry
from ..mesh.quadrature import rule
from ..mesh.side_frames import SideFrames
from .boundary import Boundary
from .integrator import Integrator
from .modes import FacetModes
from .operators import Operators

# Curved cells only approximate a circle, so a motion counts as free up to this `Motion.misfit`.
_MISFIT_OF_CURVED_WALLS = 5e-3
_ROUND_OFF = 1e-7


@dataclass(frozen=True)
class Motion:
    """The rigid motion ``velocity + spin @ (x - centre)``.

    Attributes
    ----------
    velocity
        The velocity at the centre.
    spin
        The rotation, as a skew matrix.
    centre
        The point about which the motion rotates.
    misfit
        The fraction of the motion that crosses the walls, as a root mean square.
    """

    velocity: np.ndarray
    spin: np.ndarray
    centre: np.ndarray
    misfit: float = 0.0

    def field(self, mesh: fd.MeshGeometry) -> Expr:
        """Return the motion as a UFL expression on the mesh."""
        if not self.spin.any():
            return fd.Constant(self.velocity)
        arm = fd.SpatialCoordinate(mesh) - fd.Constant(self.centre)
        return fd.Constant(self.velocity) + fd.dot(fd.Constant(self.spin), arm)

    def describe(self, work: float) -> str:
        """Describe, for an error message, the force or torque that does this work on the motion."""
        if not self.spin.any():
            return f"force along {self.velocity.round(6) + 0} is {work:.6g}"
        return f"torque is {abs(work) / (np.linalg.norm(self.spin) / 2**0.5):.6g}"


def traces_of(
    field: Expr, sides: np.ndarray, integrator: Integrator, operators: Operators, modes: FacetModes
) -> np.ndarray:
    """Return <μ, e·n> and Π eᵗ of a vector field e, as [side, facet unknown]. Collective.

    Parameters
    ----------
    field
        The field e, in UFL.
    sides
        The indices of the sides, among all sides of this rank.
    integrator, operators, modes
        The parts of the `DiscreteProblem` with these names.
    """
    normal, tangential, _ = integrator.side_moments(field)(sides)
    count = modes.count
    used = modes.used[sides]
    moments = merge(tangential[:, :, :count] * used[:, None], 1)[..., None]
    along = np.linalg.solve(operators.on_sides(operators.facet_mass, sides), moments)
    return np.hstack([normal[:, :count] * used, along[..., 0]])


def free_motions(
    geometry: Geometry, facets: Facets, boundary: Boundary, may_rotate: bool
) -> list[Motion]:
    """Return a basis of the rigid motions that no wall resists. Collective.

    A steady problem leaves these motions undetermined.

    Parameters
    ----------
    geometry, facets, boundary
        The parts of the `DiscreteProblem` with these names.
    may_rotate
        Whether to consider rotations, which are free of stress only if the stress is symmetric.
    """
    comm = boundary.comm
    dim = geometry.dim
    if anywhere(comm, boundary.sticks.any()):
        return []
    weighted = geometry.volumes @ np.column_stack([geometry.vertices.mean(1), [1] * geometry.cells])
    *sums, volume = reduce(comm, weighted, MPI.SUM)
    centre = np.array(sums) / volume
    radius = largest(comm, np.abs(geometry.vertices - centre).max(initial=0))
    axes = np.eye(dim)
    planes = list(combinations(range(dim), 2)) * may_rotate
    velocities = np.vstack([axes, np.zeros((len(planes), dim))])
    spins = np.zeros((len(velocities), dim, dim))
    for spin, (i, j) in zip(spins[dim:], planes):
        spin[i, j], spin[j, i] = -1 / radius, 1 / radius

    points, weights = rule(dim - 1, 2 * geometry.element.degree())
    walls = SideFrames(geometry, boundary.sides[boundary.closed], points)
    values = velocities + np.einsum("aij,sqj->sqai", spins, walls.positions - centre)
    crossing = np.einsum("sqai,sqi->sqa", values, walls.normals)
    areas = weights * walls.scales
    area = float(reduce(comm, areas.sum(), MPI.SUM)) or 1.0
    resistance = np.einsum("sq,sqa,sqb->ab", areas / area, crossing, crossing)
    tears = np.einsum("aij,sj->sia", spins, geometry.seam_shifts(facets))  # across periodic seams
    resistance += np.einsum("sia,sib->ab", tears, tears)
    squares, mixtures = np.linalg.eigh(reduce(comm, resistance, MPI.SUM))
    limit = _MISFIT_OF_CURVED_WALLS if may_rotate and geometry.has_curved else _ROUND_OFF
    mixtures[np.abs(mixtures) < 1e-12] = 0
    return [
        Motion(mixture @ velocities, np.tensordot(mixture, spins, 1), centre, abs(square) ** 0.5)
        for square, mixture in zip(squares, mixtures.T)
        if square <= limit**2
    ]
