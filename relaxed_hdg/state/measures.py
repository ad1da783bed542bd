"""Quantities computed from a velocity: its energy, divergence, point values and vorticity."""

import firedrake as fd
import numpy as np

from .._support.internals import cell_values
from .._support.parallel import total
from ..mesh.simplex import tabulate
from ..method.problem import DiscreteProblem


def kinetic_energy(problem: DiscreteProblem, velocity: np.ndarray) -> float:
    """Return ½‖u‖² for a velocity given as [cell, divergence-free function]. Collective."""
    return total(problem.comm, float(np.vdot(velocity, problem.mass(velocity)))) / 2


def divergence_norm(problem: DiscreteProblem, velocity: fd.Function) -> float:
    """Return the L² norm of the divergence of a `Function` in BDM_k. Collective."""
    geometry = problem.geometry
    points, weights = geometry.weights(2 * problem.reference.degree)
    reference = np.einsum("qiin->nq", tabulate(problem.reference.bdm, points, 1))
    divergence = cell_values(velocity) @ reference / geometry.determinants(points)
    return total(problem.comm, np.vdot(weights, divergence**2)) ** 0.5


def velocity_at(problem: DiscreteProblem, velocity: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return a velocity at the same reference points in every cell, as [cell, point, component].

    Parameters
    ----------
    problem
        The discretised flow problem.
    velocity
        The coefficients, as [cell, divergence-free function].
    points
        The points in the reference cell, as [point, coordinate].
    """
    reference = np.tensordot(
        velocity, problem.reference.velocities(points)[..., : velocity.shape[1]], (1, -1)
    )
    return np.einsum("cqia,cqa->cqi", problem.geometry.piola(points), reference)


def vorticity_at(problem: DiscreteProblem, velocity: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the curl of a velocity as [cell, point, component], with one component in 2D.

    The arguments are those of `velocity_at`.
    """
    geometry = problem.geometry
    curved = problem.geometry.curved
    values, slopes = (
        np.tensordot(
            velocity, problem.reference.velocities(points, n)[..., : velocity.shape[1]], (1, -1)
        )
        for n in (0, 1)
    )
    slopes = geometry.piola(points) @ slopes
    slopes[curved] += np.einsum(
        "cqiaj,cqa->cqij", geometry.piola_gradient(points, curved), values[curved]
    )
    gradient = slopes @ np.linalg.inv(geometry.derivatives(points))
    spin = gradient - gradient.swapaxes(2, 3)
    return spin[:, :, [1], [0]] if geometry.dim == 2 else spin[:, :, [2, 0, 1], [1, 2, 0]]
