"""The L² projection of initial data, and the stress that balances them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .discretisation.data import check_finite
from .discretisation.expressions import vector_field
from .discretisation.operators import CellSystem, merge
from .discretisation.problem import Level, Problem
from .linalg.condensation import Physics, Solution
from .linalg.options import SolverOptions
from .linalg.saddle_point import SaddlePointSolver
from .stress import Balance, ViscousTerms


def _nearest(
    problem: Problem,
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
    solver.set_system(system, problem.facet_unknowns(used, 1), Physics(0.0, 1.0))
    return solver.solve(load, side_load * used)


def project(problem: Problem, velocity: Any, options: SolverOptions) -> Level:
    """Onto the divergence-free fields of conforming BDM that have the given normal velocity.

    With all normal moments tied, R leaves the result alone and gradients project to zero.
    """
    cell, name = problem.reference, "the initial velocity"
    field = vector_field(name, velocity, problem.mesh)
    load = problem.integrator.load(field, name)()[:, : cell.solenoidal].copy()
    check_finite(problem.comm, name, load)
    data, used = problem.data.current(), np.ones((problem.facets.sides, cell.facet_modes), bool)
    return problem.level(_nearest(problem, used, load, data.normal, options).velocity, data)


def balance(
    terms: ViscousTerms, level: Level, normal_rate: np.ndarray, options: SolverOptions
) -> Balance:
    """The momentum equation at that velocity, solved for ∂ₜu and the pressure.

    `normal_rate` is the time derivative of the data's normal moments.
    """
    problem, velocity = terms.problem, level.raw
    facets, modes, free = problem.facets, problem.modes.count, slice(velocity.shape[1])
    check_finite(problem.comm, "the rate of change of the boundary velocity", normal_rate)
    load, side_load, boundary = terms.loads(level.data)

    def gathered(compute: Callable[[slice, CellSystem], np.ndarray]) -> np.ndarray:
        chunks, stokes = problem.operators.chunks(), problem.operators.stokes
        return np.concatenate(
            [compute(c, stokes(terms.viscosity, terms.penalty, c)) for c in chunks]
        )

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
    load = load - viscous - problem.tested(problem.convection(level))
    rate = _nearest(problem, problem.modes.used, load, normal_rate, options)
    solution = Solution(velocity, np.hstack([rate.traces, along]))
    past = velocity - rate.velocity
    return Balance(terms, solution, level.data, boundary.fixed, [(1.0, level)], 1.0, past)
