"""Steady Navier-Stokes flow, by Newton's method."""

from firedrake.petsc import PETSc

from .._support.attributes import SOLVER_SYNONYMS, WarnsOfIdleSettings
from ..flow import Flow
from ..linalg.options import INNER_TOLERANCE, SolverOptions, SolverParameters
from ..scalar import Scalar
from .linear import core_of
from .steady_search import SteadySearch


class SteadySolver(WarnsOfIdleSettings):
    """Finds the steady state of the flow and its scalars.

    It starts from the flow's state, or from Stokes flow if that is at rest. If Newton's method
    fails, it raises the Reynolds and Rayleigh numbers from zero in stages. `solver_parameters`
    concern the condensed preconditioner, and may also hold `snes_` and `newton_ksp_` options.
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
        core = core_of(flow)
        dim = flow.mesh.topological_dimension
        options = SolverOptions(solver_parameters, options_prefix, dim, "oseen", INNER_TOLERANCE)
        self._search = SteadySearch(core, options, convects=True)
        self.snes: PETSc.SNES = self._search.newton.snes
        self.newton_steps = 0  # in the last solve, with those of failed attempts

    @property
    def ksp(self) -> PETSc.KSP:
        """Of the trace system."""
        return self._search.newton.linear.condensed.ksp

    def scalar_ksp(self, scalar: Scalar | str) -> PETSc.KSP:
        """Of a scalar's own trace system, whose prefix goes on with its name."""
        level = self.flow.core.level_of(scalar)
        return self._search.scalars[level].condensed.ksp

    def solve(self) -> None:
        """Updates the flow, or raises `ConvergenceError` and leaves it as it was."""
        try:
            self._search.solve()
        finally:
            self.newton_steps = self._search.newton.steps
