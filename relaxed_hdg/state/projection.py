"""The L² projection of initial data, and the pressure and forces that balance them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.arrays import merge
from .._support.parallel import check_finite
from ..linalg.condensation import Solution, TermSizes
from ..linalg.options import SolverOptions
from ..linalg.saddle_point import SaddlePointSolver
from ..method.cell_system import CellSystem
from ..method.convection import VelocityLevel
from ..method.expressions import vector_field
from ..method.modes import facet_unknowns
from ..method.problem import DiscreteProblem
from ..method.stokes_terms import StokesTerms
from .balance import MomentumBalance


def _nearest(
    problem: DiscreteProblem,
    used: np.ndarray,
    load: np.ndarray,
    moments: np.ndarray,
    options: SolverOptions,
) -> Solution:
    """Solves M u + ∇p = load, with those modes [side, mode] tied, and given on closed sides."""
    operators, boundary, modes = problem.operators, problem.boundary, used.shape[1]
    side_load = np.zeros(used.shape)
    side_load[boundary.sides] = moments[:, :modes] * boundary.closed[:, None]
    tied = used.reshape(-1, problem.reference.sides, modes, 1)

    def system(cells: slice) -> CellSystem:
        normal = operators.normal(cells)[:, :, :modes] * tied[cells]
        return CellSystem(operators.mass(cells), normal, normal[:, :, :0], normal[:, :, :0, :0])

    solver = SaddlePointSolver(problem, options)
    solver.set_system(system, facet_unknowns(problem.boundary, used, 1), TermSizes(0.0, 1.0))
    return solver.solve(load, side_load * used)


def project(problem: DiscreteProblem, velocity: Any, options: SolverOptions) -> VelocityLevel:
    """Onto the divergence-free fields of conforming BDM that have the given normal velocity.

    With all normal moments tied, R leaves the result alone and gradients project to zero.
    """
    cell, name = problem.reference, "the initial velocity"
    field = vector_field(name, velocity, problem.mesh)
    load = problem.integrator.load(field, name)()[:, : cell.solenoidal].copy()
    check_finite(problem.comm, name, load)
    data, used = problem.data.current(), np.ones((problem.facets.sides, cell.facet_modes), bool)
    return problem.level(_nearest(problem, used, load, data.normal, options).velocity, data)


def initial_balance(
    terms: StokesTerms, level: VelocityLevel, normal_rate: np.ndarray, options: SolverOptions
) -> MomentumBalance:
    """The momentum equation at that velocity, solved for ∂ₜu and the pressure.

    `normal_rate` is the time derivative of the data's normal moments.
    """
    problem, velocity = terms.problem, level.raw
    facets, modes, free = problem.facets, problem.modes.count, slice(velocity.shape[1])
    check_finite(problem.comm, "the rate of change of the boundary velocity", normal_rate)
    load, side_load, fixed = terms.loads(level.data)

    def gathered(compute: Callable[[slice, CellSystem], np.ndarray]) -> np.ndarray:
        return np.concatenate([compute(c, terms.system(c)) for c in problem.operators.chunks()])

    # û follows from u, facet by facet.
    rows = gathered(
        lambda cells, system: np.concatenate(
            [system.facet, -system.tangential[..., free] @ velocity[cells, None, :, None]], axis=3
        )
    )
    rows = merge(rows, 0)
    rows[:, :, -1] += side_load[:, modes:]
    sums = facets.sum(merge(rows, 1)).reshape(facets.owned, *rows.shape[1:])
    along = facets.spread(np.linalg.solve(sums[..., :-1], sums[..., -1:])[..., 0])
    along[problem.unknowns.fixed[:, modes:]] = 0

    by_cell = along.reshape(-1, facets.per_cell, along.shape[1])
    viscous = gathered(
        lambda cells, system: (
            np.einsum("cij,cj->ci", system.velocity[:, free, free], velocity[cells])
            + np.einsum("csmi,csm->ci", system.tangential[..., free], by_cell[cells])
        )
    )
    load = load - viscous - problem.tested(level.convection)
    rate = _nearest(problem, problem.modes.used, load, normal_rate, options)
    solution = Solution(velocity, np.hstack([rate.traces, along]))
    past = velocity - rate.velocity
    return MomentumBalance(terms, solution, level.data, fixed, [(1.0, level)], 1.0, past)
