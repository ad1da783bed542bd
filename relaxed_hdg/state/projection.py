"""The L² projection of initial data, and the pressure and forces that balance them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.arrays import merge
from .._support.parallel import check_finite
from .._support.signal import signals_in
from ..linalg.condensation import Solution
from ..linalg.nearest import nearest
from ..linalg.options import SolverOptions
from ..method.cell_system import CellSystem
from ..method.expressions import vector_field
from ..method.problem import DiscreteProblem
from ..method.scalars.equation import buoyant
from ..method.stokes_terms import StokesTerms
from ..method.time_level import TimeLevel, time_level
from .balance import MomentumBalance


def project(
    problem: DiscreteProblem, velocity: Any, before: TimeLevel, options: SolverOptions
) -> TimeLevel:
    """Return the time level whose velocity is the L² projection of an initial one. Collective.

    The projection is onto the divergence-free fields of conforming BDM that have the prescribed
    normal velocity. With all normal moments tied, R leaves the result unchanged and gradients
    project to zero.

    Parameters
    ----------
    problem
        The discretised flow problem.
    velocity
        The initial velocity, as a tuple, a `Constant`, a `Function` or UFL.
    before
        The time level from which the scalars and the pressures of the capacitors are kept.
    options
        The options of the linear solver.
    """
    cell = problem.reference
    name = "the initial velocity"
    field = vector_field(name, velocity, problem.mesh)
    problem.data.follow_time(signals_in(field))
    load = problem.integrator.load(field, name)()[:, : cell.solenoidal].copy()
    check_finite(problem.comm, name, load)
    data = problem.data.current()
    used = np.ones((problem.facets.sides, cell.facet_modes), bool)
    raw = nearest(problem, used, load, data.normal, options).velocity
    scalars = tuple(scalar.equation.level(scalar.values) for scalar in before.scalars)
    return time_level(problem, raw, data, problem.outlets.settled(raw, before.distal)[1], scalars)


def initial_balance(
    terms: StokesTerms,
    level: TimeLevel,
    normal_rate: np.ndarray,
    outlet_pressures: np.ndarray,
    options: SolverOptions,
) -> MomentumBalance:
    """Solve the momentum equation at a given velocity for ∂ₜu and the pressure. Collective.

    Parameters
    ----------
    terms
        The Stokes terms at that velocity.
    level
        The time level with the velocity, its data and its scalars.
    normal_rate
        The time derivative of the prescribed normal velocity, with the axes of
        `DataMoments.normal`.
    outlet_pressures
        The pressure P of each Windkessel outlet.
    options
        The options of the linear solver.

    Returns
    -------
    MomentumBalance
        The equation with σ = 1, and with `past` chosen so that u - past is ∂ₜu.
    """
    problem = terms.problem
    velocity = level.raw
    facets = problem.facets
    modes = problem.modes.count
    free = slice(velocity.shape[1])
    check_finite(problem.comm, "the rate of change of the boundary velocity", normal_rate)
    load, side_load, fixed = terms.loads(level.data)
    load = load + problem.outlets.load(outlet_pressures)
    fixed = problem.outlets.with_pressures(fixed, outlet_pressures)

    def gathered(compute: Callable[[slice, CellSystem], np.ndarray]) -> np.ndarray:
        return np.concatenate([compute(c, terms.system(c)) for c in problem.operators.chunks()])

    # With u known, the equations for û decouple into one small system on each facet.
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
    forces = sum(scalar.buoyancy() for scalar in buoyant(level.scalars)) - level.convection
    load = load - viscous + problem.tested(forces)
    tied = problem.modes.used
    if problem.carries_multiplier:
        tied = np.ones((facets.sides, problem.reference.facet_modes), dtype=bool)
    rate = nearest(problem, tied, load, normal_rate, options)
    multipliers = rate.traces[:, :modes] * problem.modes.used
    solution = Solution(velocity, np.hstack([multipliers, along]))
    past = velocity - rate.velocity
    rest = 1.0, past, (outlet_pressures, level.distal), level.scalars
    return MomentumBalance(terms, solution, level.data, fixed, [(1.0, level)], *rest)
