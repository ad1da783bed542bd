"""The public solver for steady Stokes flow."""

from functools import cached_property, partial

from firedrake.petsc import PETSc

from .._support.attributes import SOLVER_SYNONYMS, WarnsOfIdleSettings
from ..flow import Flow
from ..linalg.options import INNER_TOLERANCE, SolverOptions, SolverParameters
from ..scalar import Scalar
from ..state.recovered import State
from .linear import LinearSolver, core_of
from .scalar_coupling import needs_newton
from .steady_scalars import SteadyScalars
from .steady_search import SteadySearch, with_passive_scalars


class StokesSolver(WarnsOfIdleSettings):
    """A solver for steady Stokes flow, -νΔu + ∇p = f with div u = 0.

    Further solves with new data reuse the factorisation. The flow's scalars get their steady state.
    If a scalar acts on the flow, or the viscosity depends on the shear rate, the problem is
    nonlinear. It is then solved as by `SteadySolver`, without the convection of momentum. Every
    call is collective.

    Parameters
    ----------
    flow
        The flow to solve for. It is kept as the attribute `flow`.
    solver_parameters
        "direct", "iterative" or a dictionary of PETSc options, as in docs/solvers.md. Options on
        the command line take precedence.
    options_prefix
        The prefix of this solver's PETSc options on the command line.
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
        if not needs_newton(self._core):
            self._linear.prepare(self._core.terms(), 0.0)

    @cached_property
    def _search(self) -> SteadySearch:
        return SteadySearch(self._core, self._options("oseen", INNER_TOLERANCE), convects=False)

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc KSP of the trace system, which is left after static condensation."""
        linear = self._search.newton.linear if needs_newton(self._core) else self._linear
        return linear.condensed.ksp

    def scalar_ksp(self, scalar: Scalar | str) -> PETSc.KSP:
        """Return the PETSc KSP of a scalar's own trace system.

        The KSP's options prefix is the solver's, followed by the scalar's name.

        Parameters
        ----------
        scalar
            A `Scalar` of the flow, or its name.
        """
        level = self._core.level_of(scalar)
        solvers = self._search.scalars if needs_newton(self._core) else self._scalars
        return solvers[level].condensed.ksp

    def solve(self) -> None:
        """Solve with the present data, and store the solution in the flow.

        Raises
        ------
        firedrake.ConvergenceError
            If the solve fails. The flow is then unchanged.
        ValueError
            If the data admit no steady solution, as with a net flux into a closed domain.
        """
        core = self._core
        problem = self._core.problem
        if needs_newton(core):
            self._search.solve()
            return
        core.fields.check_unchanged()
        scalars = self._scalars.with_present_data(core.state.level.scalars)
        self._linear.prepare(core.terms(), 0.0)
        balance = self._linear.solve(problem.data.current(), scalars=scalars)
        state = State(balance.level(), balance, balance.terms)
        core.set_state(with_passive_scalars(state, [], self._scalars))
