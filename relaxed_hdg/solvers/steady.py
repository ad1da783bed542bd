"""Steady Navier-Stokes flow, by Newton's method."""

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from .._support.interrupts import uninterrupted
from .._support.parallel import anywhere
from ..flow import Flow
from ..linalg.matrices import callbacks
from ..linalg.options import SolverOptions, SolverParameters
from ..linalg.trace_ksp import ksp_outcome, petsc_message, read_options, reason_name
from ..state.balance import MomentumBalance
from .linear import LinearSolver, core_of
from .newton_system import NewtonSystem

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
_INNER_TOLERANCE = 0.1  # of an iterative trace solve, which only preconditions
_HIDDEN = 100  # a residual this much larger than the velocity hides it
_ON_THE_WAY = 1e-3  # the relative tolerance before the last stage of continuation
_SMALLEST_INCREMENT = 2**-8


class SteadySolver:
    """Finds the state that the time stepper would leave unchanged.

    It starts from the flow's state, or from Stokes flow if that is at rest. If Newton's method
    fails, it raises the Reynolds number from zero in stages. `solver_parameters` concern the
    condensed preconditioner, and may also hold `snes_` and `newton_ksp_` options.
    """

    def __init__(
        self,
        flow: Flow,
        *,
        solver_parameters: SolverParameters = "direct",
        options_prefix: str = "hdg_",
    ) -> None:
        self.flow, self._core = flow, core_of(flow)
        problem, dim = self._core.problem, flow.mesh.topological_dimension
        self._options = options = SolverOptions(
            solver_parameters, options_prefix, dim, "oseen", _INNER_TOLERANCE
        )
        options.add_defaults(_NEWTON)
        self._linear = LinearSolver(problem, options)
        self._system = system = NewtonSystem(problem, self._linear)
        self.newton_steps = 0  # in the last solve, with those of failed attempts

        sizes = (system.size, None), (system.size, None)
        jacobian = PETSc.Mat().createPython(sizes, callbacks(system, "mult"), problem.comm)
        jacobian.setUp()
        self._unknowns, residual = jacobian.createVecs()
        self.snes = PETSc.SNES().create(problem.comm)
        self.snes.setFunction(callbacks(system, "residual").residual, residual)
        self.snes.setJacobian(callbacks(system, "linearise").linearise, jacobian)
        self.snes.setOptionsPrefix(options.options_prefix)
        self.snes.getKSP().setOptionsPrefix(options.options_prefix + "newton_")
        self.snes.getKSP().getPC().setType("python")
        self.snes.getKSP().getPC().setPythonContext(callbacks(system, "apply"))
        read_options(self.snes, options)

    @property
    def ksp(self) -> PETSc.KSP:
        """Of the trace system."""
        return self._linear.condensed.ksp

    def solve(self) -> None:
        """Updates the flow, or raises `ConvergenceError` and leaves it as it was."""
        core, system, state = self._core, self._system, self._core.state
        core.fields.check_unchanged()
        system.begin(core.terms())
        self.newton_steps = 0
        unknowns = None
        if anywhere(core.problem.comm, state.level.raw.any()):
            balance = state.recovered if isinstance(state.recovered, MomentumBalance) else None
            start = system.pack(state.level.raw, balance)
            if system.start_from(start) > _HIDDEN * system.velocity_size(start):
                # Stokes flow has the large pressure that the start lacks, and that would make
                # Newton's inexact steps throw the velocity away.
                start = system.pack(state.level.raw, self._stokes())
            unknowns = self._newton(start, 1.0)
        if unknowns is None:
            unknowns = self._continuation()
        core.set_state(system.state(unknowns))

    def _stokes(self) -> MomentumBalance:
        stored = self._system.stokes
        self._linear.prepare(stored.terms, 0.0, stored.system)
        self._system.forget_preconditioner()
        with self._linear.relative_tolerance(1e-5):
            return self._linear.solve(self._core.problem.data.current())

    def _continuation(self) -> np.ndarray:
        stokes = self._stokes()
        unknowns = self._system.pack(stokes.solution.velocity, stokes)
        reached, increment = 0.0, 1.0
        while reached < 1:
            weight = min(1.0, reached + increment)
            if (found := self._newton(unknowns, weight)) is not None:
                unknowns, reached = found, weight
                increment *= 2 if self.snes.getIterationNumber() <= 4 else 1
            elif (increment := (weight - reached) / 2) < _SMALLEST_INCREMENT:
                raise self._error(reached)
        return unknowns

    def _newton(self, start: np.ndarray, weight: float) -> np.ndarray | None:
        """With the convection at that weight."""
        size = self._system.start_from(start)
        found = self._iterate(weight)
        if found is not None and weight == 1 and size > _HIDDEN * self._system.velocity_size(found):
            # The start was far off, and its residual has set too loose a tolerance.
            self._system.start_from(found)
            found = self._iterate(weight)
        return found

    @uninterrupted
    def _iterate(self, weight: float) -> np.ndarray | None:
        self._system.weight, self._system.failure = weight, None
        self._unknowns.zeroEntries()
        rtol = self.snes.getTolerances()[0]
        self.snes.setTolerances(rtol=rtol if weight == 1 else max(rtol, _ON_THE_WAY))
        try:
            quiet = np.errstate(over="ignore", invalid="ignore")
            with self._options.inserted_options(), quiet:
                self.snes.solve(None, self._unknowns)
        except PETSc.Error as error:
            raise ConvergenceError(
                f"Newton's method stopped, and PETSc reports: {petsc_message(error)}. The flow is "
                "as it was"
            ) from error
        finally:
            self.snes.setTolerances(rtol=rtol)
        self.newton_steps += self.snes.getIterationNumber()
        return self._system.unknowns(self._unknowns) if self.snes.getConvergedReason() > 0 else None

    def _error(self, reached: float) -> ConvergenceError:
        reasons, code = PETSc.SNES.ConvergedReason, self.snes.getConvergedReason()
        prefix, krylov = self._options.options_prefix, self.snes.getKSP()
        outcome = (
            f"Newton's method stopped with {reason_name(reasons, code)}, and continuation got to "
            f"{reached:.1%} of the Reynolds number."
        )
        if self._system.failure:
            cause = f"A linear solve failed: in its preconditioner {self._system.failure}."
        elif code == reasons.DIVERGED_LINEAR_SOLVE:
            problem = self._core.problem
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
