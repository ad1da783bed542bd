"""Steady Stokes flow."""

from functools import cached_property, partial

from firedrake.petsc import PETSc

from .._support.attributes import SOLVER_SYNONYMS, WarnsOfIdleSettings
from ..flow import Flow
from ..linalg.options import INNER_TOLERANCE, SolverOptions, SolverParameters
from ..scalar import Scalar
from ..state.recovered import State
from .linear import LinearSolver, core_of
from .scalar_coupling import feeds_back
from .steady_scalars import SteadyScalars
from .steady_search import SteadySearch, with_passive_scalars


class StokesSolver(WarnsOfIdleSettings):
    """Solves -νΔu + ∇p = f, div u = 0. Further solves with new data reuse the factorisation.

    Scalars get their steady state. If one acts on the flow, or the viscosity follows the shear
    rate, it is `SteadySolver` without the fluid's inertia. `solver_parameters` is "direct",
    "iterative" or a PETSc dictionary; the command line wins.
    """

    _SYNONYMS = SOLVER_SYNONYMS
    _FOLLOWS_CONSTANTS = False

    def __init__(
        self,
        flow: Flow,
        *,
        solver_parameters: SolverParameters = "direct",
        options_prefix: str = "hdg_",
    ) -> None:
        self.flow = flow
        self._core = core_of(flow)
        dim = flow.mesh.topological_dimension
        self._options = partial(SolverOptions, solver_parameters, options_prefix, dim)
        options = self._options("stokes")
        self._linear = LinearSolver(self._core.problem, options)
        self._scalars = SteadyScalars(options)
        if not feeds_back(self._core):
            self._linear.prepare(self._core.terms(), 0.0)

    @cached_property
    def _search(self) -> SteadySearch:
        return SteadySearch(self._core, self._options("oseen", INNER_TOLERANCE), convects=False)

    @property
    def ksp(self) -> PETSc.KSP:
        """Of the trace system."""
        linear = self._search.newton.linear if feeds_back(self._core) else self._linear
        return linear.condensed.ksp

    def scalar_ksp(self, scalar: Scalar | str) -> PETSc.KSP:
        """Of a scalar's own trace system, whose prefix goes on with its name."""
        level = self._core.level_of(scalar)
        solvers = self._search.scalars if feeds_back(self._core) else self._scalars
        return solvers[level].condensed.ksp

    def solve(self) -> None:
        """Updates the flow, or raises `ConvergenceError` and leaves it as it was."""
        core = self._core
        problem = self._core.problem
        if feeds_back(core):
            self._search.solve()
            return
        core.fields.check_unchanged()
        scalars = self._scalars.with_present_data(core.state.level.scalars)
        self._linear.prepare(core.terms(), 0.0)
        balance = self._linear.solve(problem.data.current(), scalars=scalars)
        state = State(balance.level(), balance, balance.terms)
        core.set_state(with_passive_scalars(state, [], self._scalars))
