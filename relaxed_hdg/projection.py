"""The L² projection of initial data."""

from typing import Any

import numpy as np

from .discretisation.data import check_finite
from .discretisation.expressions import vector_field
from .discretisation.operators import CellSystem
from .discretisation.problem import Level, Problem
from .linalg.condensation import Physics
from .linalg.options import SolverOptions
from .linalg.saddle_point import SaddlePointSolver


def project(problem: Problem, velocity: Any, options: SolverOptions) -> Level:
    """Onto the divergence-free fields of conforming BDM that have the given normal velocity.

    With all normal moments tied, R leaves the result alone and gradients project to zero.
    """
    cell, operators, boundary = problem.reference, problem.operators, problem.boundary
    field = vector_field("the initial velocity", velocity, problem.mesh)
    load = problem.integrator.load(field)()[:, : cell.solenoidal].copy()
    check_finite(problem.comm, "the initial velocity", load)
    data = problem.data.current()
    side_load = np.zeros((problem.facets.sides, cell.facet_modes))
    side_load[boundary.sides] = data.normal * boundary.closed[:, None]

    def system(cells: slice) -> CellSystem:
        normal = operators.normal(cells)
        return CellSystem(operators.mass(cells), normal, normal[:, :, :0], normal[:, :, :0, :0])

    solver = SaddlePointSolver(problem, options)
    unknowns = problem.facet_unknowns(np.ones(side_load.shape, dtype=bool), 1)
    solver.set_system(system, unknowns, Physics(0.0, 1.0))
    return problem.level(solver.solve(load, side_load).velocity, data)
