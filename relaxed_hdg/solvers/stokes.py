"""Steady Stokes flow."""

from firedrake.petsc import PETSc

from ..flow import Flow, State
from ..linalg.options import SolverOptions, SolverParameters
from .linear import LinearSolver, checked_flow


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
        self.flow = checked_flow(flow)
        options = SolverOptions(
            solver_parameters, options_prefix, flow.mesh.topological_dimension, "stokes"
        )
        self._linear = LinearSolver(flow, options)
        self._linear.prepare(flow._viscous_terms(), 0.0)

    @property
    def ksp(self) -> PETSc.KSP:
        """Of the trace system."""
        return self._linear.condensed.ksp

    def solve(self) -> None:
        """Updates the flow, or raises `ConvergenceError` and leaves it as it was."""
        problem = self.flow._problem
        self.flow._check_guards()
        self._linear.prepare(self.flow._viscous_terms(), 0.0)
        balance = self._linear.solve(problem.data.current())
        self.flow._set_state(State(problem.level(balance.solution.velocity, balance.data), balance))
