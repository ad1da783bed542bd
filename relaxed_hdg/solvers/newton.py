"""Newton's method on the steady equations, by PETSc's SNES."""

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from .._support.interrupts import interruptible
from ..linalg.matrices import callbacks
from ..linalg.monitors import run_monitored
from ..linalg.options import DEGREE_SPLIT_KEYS, SolverOptions
from ..linalg.trace_ksp import ksp_outcome, petsc_message, read_options, reason_name
from ..method.problem import DiscreteProblem
from .linear import LinearSolver
from .newton_system import NewtonSystem
from .scalar_coupling import ScalarCoupling

# The residual is relative to the velocity, so `snes_atol` is the tolerance that decides.
_NEWTON = {
    "snes_type": "newtonls",
    "snes_atol": 1e-12,
    "snes_rtol": 1e-12,
    "snes_stol": 1e-13,
    "snes_max_it": 15,
    "snes_linesearch_type": "bt",
    "snes_linesearch_minlambda": 0.05,
    "newton_ksp_type": "fgmres",
    "newton_ksp_rtol": 1e-4,
    "newton_ksp_atol": 1e-13,
    "newton_ksp_max_it": 200,
    "newton_ksp_gmres_restart": 100,
    "newton_ksp_orthogonalization_cgs_refinement_type": "refine_always",  # thin cells need it
}
_OWN_KEYS = ("snes_", "npc_", "newton_")
HIDDEN = 100  # a residual this many times the velocity makes the tolerances too loose for it
_ON_THE_WAY = 1e-3  # the relative tolerance before the last stage of continuation
_IN_PSEUDO_TIME = 3e-2  # the relative tolerance of a step in pseudo-time


class Newton:
    """A SNES that solves the steady equations, or one stage on the way to them.

    Parameters
    ----------
    problem
        The discrete flow problem.
    options
        The PETSc options, to which the defaults of Newton's method are added.
    convects
        Whether the momentum equation has its convection. If not, it is that of Stokes.
    """

    def __init__(self, problem: DiscreteProblem, options: SolverOptions, convects: bool) -> None:
        self._problem = problem
        self._options = options
        options.add_defaults(_NEWTON)
        options.read_later = _OWN_KEYS + DEGREE_SPLIT_KEYS  # the initial Stokes solve skips these
        self.linear = LinearSolver(problem, options)
        self.system = NewtonSystem(problem, self.linear, convects)
        self.steps = 0  # since `begin`, with those of failed attempts
        self.snes = PETSc.SNES().create(problem.comm)
        self.snes.setOptionsPrefix(options.options_prefix)
        self.snes.getKSP().setOptionsPrefix(options.options_prefix + "newton_")
        self.snes.getKSP().getPC().setType("python")
        self._connect()
        read_options(self.snes, options)

    def _connect(self) -> None:
        system = self.system
        sizes = ((self.system.layout.size, None),) * 2
        jacobian = PETSc.Mat().createPython(sizes, callbacks(system, "mult"), self._problem.comm)
        jacobian.setUp()
        self._unknowns, residual = jacobian.createVecs()
        self.snes.setFunction(callbacks(system, "residual").residual, residual)
        self.snes.setJacobian(callbacks(system, "linearise").linearise, jacobian, jacobian)
        if (pc := self.snes.getKSP().getPC()).getType() == "python":
            pc.setPythonContext(callbacks(system, "apply"))

    def begin(self, scalar_coupling: ScalarCoupling) -> None:
        """Start a steady solve with the present data and these scalars, and reset `steps`."""
        before = self.system.layout.count
        self.steps = 0
        self.system.begin(scalar_coupling)
        if self.system.layout.count != before:
            self._reconnect()

    def _reconnect(self) -> None:
        self.snes.reset()
        self.snes.setDM(PETSc.DMShell().create(self._problem.comm))  # the old DM keeps its sizes
        self._connect()

    def __call__(
        self, start: np.ndarray, weight: float = 1.0, mass_shift: float = 0.0
    ) -> np.ndarray | None:
        """Run Newton's method, and return the solution, or None if it fails. Collective.

        Only the true steady equations are solved to the full tolerance. A stage of continuation or
        a step in pseudo-time is solved roughly.

        Parameters
        ----------
        start
            The initial guess, as a vector that `SteadyUnknowns` lays out. So is the result.
        weight, mass_shift
            The continuation parameter and the inverse of the step in pseudo-time, as in
            `NewtonSystem.start_from`.
        """
        system = self.system
        system.refusal = None
        try:
            size = system.start_from(start, weight, mass_shift)
        except ValueError as error:  # the viscosity is not positive and finite
            system.refusal = error
            return None
        if mass_shift or weight < 1:
            return self._iterate(_IN_PSEUDO_TIME if mass_shift else _ON_THE_WAY)
        if (found := self._iterate(0.0)) is None:
            return None
        if size > HIDDEN * system.velocity_size(found) or system.scalar_coupling.law is not None:
            # The start was far off, and its residual or viscosity has set too loose a tolerance.
            system.start_from(found)
            return self._iterate(0.0)
        return found

    @interruptible
    def _iterate(self, loosest: float) -> np.ndarray | None:
        """Run SNES from the system's starting point, with an rtol of at least `loosest`."""
        self.system.failure = None
        self._unknowns.zeroEntries()
        rtol = self.snes.getTolerances()[0]
        self.snes.setTolerances(rtol=max(rtol, loosest))
        try:
            run_monitored(self._problem.comm, self._solve, [self.snes, self.snes.getKSP()])
        except PETSc.Error as error:
            self._reconnect()  # PETSc may have left its vectors locked
            raise ConvergenceError(
                f"Newton's method stopped, and PETSc reports: {petsc_message(error)}. The flow is "
                "as it was"
            ) from error
        finally:
            self.snes.setTolerances(rtol=rtol)
        self.steps += self.snes.getIterationNumber()
        return self.system.unknowns(self._unknowns) if self.snes.getConvergedReason() > 0 else None

    def _solve(self) -> None:
        with self._options.inserted_options(), np.errstate(over="ignore", invalid="ignore"):
            self.snes.solve(None, self._unknowns)
        read = self._options.read_later if self.snes.getLinearSolveIterations() else _OWN_KEYS
        self._options.warn_of_unread(self._problem.comm, read)

    def error(self, reached: float) -> ValueError | ConvergenceError:
        """Return the exception that explains why the last attempt failed.

        Parameters
        ----------
        reached
            The largest weight, from 0 to 1, at which continuation has converged.
        """
        if self.system.refusal is not None:
            return ValueError(f"on the way to a steady state, {self.system.refusal}")
        scalar_coupling = self.system.scalar_coupling
        number = "the Reynolds number"
        if scalar_coupling.active or scalar_coupling.law:
            number = "the Rayleigh number" if scalar_coupling.is_buoyant else "the nonlinear terms"
        reasons = PETSc.SNES.ConvergedReason
        code = self.snes.getConvergedReason()
        prefix = self._options.options_prefix
        krylov = self.snes.getKSP()
        outcome = (
            f"Newton's method stopped with {reason_name(reasons, code)}, and continuation got to "
            f"{reached:.1%} of {number}."
        )
        if self.system.failure:
            cause = f"A linear solve failed: in its preconditioner {self.system.failure}."
        elif code == reasons.DIVERGED_LINEAR_SOLVE:
            problem = self._problem
            unsafe = problem.variant.method == "relaxed" and problem.modes.any_stretched
            cause = (
                f"A linear solve failed, with {ksp_outcome(krylov)}. The flow is as it was. "
                + "Use method='auto' on these stretched cells. " * unsafe
                + f"Watch with -{prefix}newton_ksp_monitor, or raise -{prefix}newton_ksp_max_it."
            )
        else:
            return ConvergenceError(
                f"{outcome} Its linear solves succeeded, so there may be no steady state on this "
                f"mesh: refine it, or use TimeStepper. The flow is as it was. See "
                f"-{prefix}snes_monitor"
            )
        return ConvergenceError(f"{outcome} {cause} A steady state may well exist")
