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
    """Solves M u + ∇p = load, with those modes [side, mode] tied, and given on closed sides."""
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
