"""The L² projection onto the discretely divergence-free fields."""

import numpy as np

from ..method.cell_system import CellSystem
from ..method.modes import facet_unknowns
from ..method.problem import DiscreteProblem
from .condensation import Solution, TermSizes
from .options import SolverOptions
from .saddle_point import SaddlePointSolver


def nearest(
    problem: DiscreteProblem,
    used: np.ndarray,
    load: np.ndarray,
    moments: np.ndarray,
    options: SolverOptions,
) -> Solution:
    """Return the discretely divergence-free u that solves M u + ∇p = load. Collective.

    The traces of the result hold λ alone, since this problem has no û.

    Parameters
    ----------
    problem
        The discretisation.
    used
        The mask [side, mode] of the normal moments that are continuous across facets, and given on
        closed boundaries.
    load
        The integrals of the field to project against the test functions, as
        [cell, divergence-free function].
    moments
        The normal moments of u, as [boundary side, mode]. Those on open boundaries are ignored.
    options
        The options of the linear solver.
    """
    operators = problem.operators
    boundary = problem.boundary
    modes = used.shape[1]
    side_load = np.zeros(used.shape)
    side_load[boundary.sides] = moments[:, :modes] * boundary.closed[:, None]
    tied = used.reshape(-1, problem.reference.sides, modes, 1)

    def system(cells: slice) -> CellSystem:
        normal = operators.normal(cells)[:, :, :modes] * tied[cells]
        return CellSystem(operators.mass(cells), normal, normal[:, :, :0], normal[:, :, :0, :0])

    solver = SaddlePointSolver(problem, options)
    solver.set_system(system, facet_unknowns(problem.boundary, used, 1), TermSizes(0.0, 1.0))
    return solver.solve(load, side_load * used)
