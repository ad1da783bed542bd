"""What is measured on a velocity."""

import firedrake as fd
import numpy as np

from ._firedrake import cell_values
from ._parallel import total
from .discretisation.problem import Problem
from .discretisation.reference import tabulate


def side_fluxes(problem: Problem, velocity: np.ndarray) -> np.ndarray:
    """Outward, through each boundary side."""
    means = problem.on_boundary(problem.operators.normal[:, :, 0, : velocity.shape[1]])
    return np.einsum("sn,sn->s", means, velocity[problem.boundary.cells])


def divergence_norm(problem: Problem, velocity: fd.Function) -> float:
    geometry = problem.geometry
    points, weights = geometry.weights(2 * problem.reference.degree)
    reference = np.einsum("qiin->nq", tabulate(problem.reference.bdm, points, 1))
    divergence = cell_values(velocity) @ reference / geometry.determinants(points)
    return total(problem.comm, np.vdot(weights, divergence**2)) ** 0.5
