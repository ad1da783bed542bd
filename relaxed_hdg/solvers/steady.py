"""The public solver for steady Navier-Stokes flow, by Newton's method."""

from firedrake.petsc import PETSc

from .._support.attributes import SOLVER_SYNONYMS, WarnsOfIdleSettings
from ..flow import Flow
from ..linalg.options import INNER_TOLERANCE, SolverOptions, SolverParameters
from ..scalar import Scalar
from .linear import core_of
from .steady_search import SteadySearch


class SteadySolver(WarnsOfIdleSettings):
    """A solver for the steady state of a flow and its scalars, by Newton's method.

    The iteration starts from the flow's state, or from Stokes flow if the fluid is at rest. If
    Newton's method fails, the solver raises the Reynolds and Rayleigh numbers from zero in stages.
    Every call is collective.

    Parameters
    ----------
    flow
        The flow to solve for. It is kept as the attribute `flow`.
    solver_parameters
        "direct", "iterative" or a dictionary of PETSc options, as in docs/solvers.md. They apply to
        the trace system of the approximate Jacobian, which is the preconditioner. A dictionary may
        also hold `snes_` and `newton_ksp_` options. Options on the command line take precedence.
    options_prefix
        The prefix of this solver's PETSc options on the command line.

    Attributes
    ----------
    snes
        The PETSc SNES that runs Newton's method.
    newton_steps
        The number of Newton steps in the last solve, including those of failed attempts.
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
        self.newton_steps = 0

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc KSP of the approximate Jacobian's trace system."""
        return self._search.newton.linear.condensed.ksp

    def scalar_ksp(self, scalar: Scalar | str) -> PETSc.KSP:
        """Return the PETSc KSP of a scalar's own trace system.

        The KSP's options prefix is the solver's, followed by the scalar's name.

        Parameters
        ----------
        scalar
            A `Scalar` of the flow, or its name.
        """
        level = self.flow.core.level_of(scalar)
        return self._search.scalars[level].condensed.ksp

    def solve(self) -> None:
        """Find the steady state for the present data, and store it in the flow.

        Raises
        ------
        firedrake.ConvergenceError
            If no steady state is found. The message gives the likely cause, and the flow is
            unchanged.
        ValueError
            If the data admit no steady solution, as with a net flux into a closed domain.
        """
        try:
            self._search.solve()
        finally:
            self.newton_steps = self._search.newton.steps
