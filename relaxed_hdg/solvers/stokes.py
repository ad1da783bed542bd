"""Steady Stokes flow."""

from firedrake.petsc import PETSc

from ..flow import Flow
from ..linalg.options import SolverOptions, SolverParameters
from ..state.recovered import State
from .linear import LinearSolver, core_of


class StokesSolver:
    """Solves -νΔu + ∇p = f, div u = 0. Further solves with new data reuse the factorisation.

    `solver_parameters` is "direct", "iterative" or a PETSc dictionary; the command line wins.
    """

    def __init__(
        self,
        flow: Flow,
        *,
        solver_parameters: SolverParameters = "direct",
        options_prefix: str = "hdg_",
    ) -> None:
        self.flow, self._core = flow, core_of(flow)
        options = SolverOptions(
            solver_parameters, options_prefix, flow.mesh.topological_dimension, "stokes"
        )
        self._linear = LinearSolver(self._core.problem, options)
        self._linear.prepare(self._core.terms(), 0.0)

    @property
    def ksp(self) -> PETSc.KSP:
        """Of the trace system."""
        return self._linear.condensed.ksp

    def solve(self) -> None:
        """Updates the flow, or raises `ConvergenceError` and leaves it as it was."""
        core, problem = self._core, self._core.problem
        core.fields.check_unchanged()
        self._linear.prepare(core.terms(), 0.0)
        balance = self._linear.solve(problem.data.current())
        core.set_state(State(balance.level(), balance, balance.terms))
