"""Newton's method for a viscosity that follows the shear rate too sharply for a line search."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from .._support.parallel import total
from ..method.viscosity.tangent import PrimalDualSlopes
from .newton import Newton
from .primal_dual_progress import Progress

_ONE_STEP_TAKEN = PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT
_KRYLOV_FAILED = PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
_MILD = 100  # a ratio between the viscosities under this is not why Newton's method fails
_TO_YIELD = 6  # a sharp law shows a ratio above `_MILD` within this many steps
_TOLERANCE = 1e-9  # the relative change in a step at which the solve has converged
_CLOSE = 1e-5  # under this change the usual steps get one more try, as they converge faster
_ON_THE_WAY = 1e-4  # replaces `_TOLERANCE` before the last stage of continuation
# Above this ratio between the viscosities, a small residual no longer shows that a plug has the
# right speed, since the residual is relative to the energy of the plug's motion.
_STIFF = 1e6


class PrimalDualNewton(Newton):
    """Newton's method, with primal-dual steps for a viscosity such as that of a yield stress.

    The arguments are those of `Newton`. The primal-dual steps linearise with `PrimalDualSlopes`,
    and take no line search.
    """

    def __call__(
        self, start: np.ndarray, weight: float = 1.0, mass_shift: float = 0.0
    ) -> np.ndarray | None:
        """Solve as `Newton.__call__` does, and go on with primal-dual steps if needed. Collective.

        Those steps are for a viscosity that depends on the shear rate, and are never taken in
        pseudo-time. They follow if the usual steps fail, or if the viscosity of the final solution
        spans a ratio above `_STIFF`.
        """
        found = super().__call__(start, weight, mass_shift)
        if mass_shift or not self._follows_shear():
            return found
        if found is None:
            return self._primal_dual(start, weight)
        if weight == 1 and self._contrast() > _STIFF:
            return self._primal_dual(found, weight)
        return found

    def _contrast(self) -> float:
        """Return the ratio of the largest viscosity to the least, at the last starting point."""
        least, most = self.system.rows.stokes.terms.viscosity_range
        return most / least

    def _follows_shear(self) -> bool:
        law = self.system.scalar_coupling.law
        return law is not None and law.follows_shear

    def _primal_dual(self, unknowns: np.ndarray, weight: float) -> np.ndarray | None:
        """Take primal-dual steps, and return the solution, or None if they fail.

        Each step is a new SNES solve, since the viscosity in the norms moves by decades.
        """
        system = self.system
        slopes = PrimalDualSlopes(self._problem.varying)
        progress = Progress(_TOLERANCE if weight == 1 else _ON_THE_WAY)
        while not progress.has_failed():
            try:
                system.start_from(unknowns, weight, slopes=slopes)
            except ValueError as error:  # the viscosity is not positive and finite
                system.refusal = error
                return None
            system.forget_preconditioner()
            with self.without_line_search(), self._one_step():
                self._iterate(0.0)
            if (reason := self.snes.getConvergedReason()) < 0 and reason != _ONE_STEP_TAKEN:
                return None
            after = system.unknowns(self._unknowns)
            progress.record(self._change(unknowns, after))
            if progress.has_converged(self._contrast()):
                return after
            if len(progress.changes) >= _TO_YIELD and self._contrast() < _MILD:
                return None
            unknowns = unknowns + progress.share * (after - unknowns)
            if progress.changes[-1] < _CLOSE <= min(progress.changes[:-1], default=0):
                found = super().__call__(unknowns, weight)
                unknowns = unknowns if found is None else found
        return None

    def _change(self, before: np.ndarray, after: np.ndarray) -> float:
        """Return the larger of the velocity's relative change in L² and the scalars' change.

        The scalars' change is measured in the scaled unknowns of SNES.
        """
        problem = self._problem
        layout = self.system.layout
        velocities = layout.velocity(after - before), layout.velocity(after)
        change, size = (total(problem.comm, np.vdot(u, problem.mass(u))) for u in velocities)
        scalars = total(problem.comm, np.sum(self._unknowns.array_r[layout.first_scalar :] ** 2))
        return max(change / (size or 1), scalars) ** 0.5

    @contextmanager
    def without_line_search(self) -> Iterator[None]:
        """Take full Newton steps within a `with` block, however much the residual grows."""
        snes = self.snes
        kind = snes.getLineSearch().getType()
        growth = snes.getDivergenceTolerance()
        snes.getLineSearch().setType("none")
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        try:
            yield
        finally:
            snes.getLineSearch().setType(kind)
            snes.setDivergenceTolerance(growth)

    @contextmanager
    def _one_step(self) -> Iterator[None]:
        """Make SNES take exactly one step within a `with` block, however small the residual is."""
        snes = self.snes
        ksp = self.snes.getKSP()
        tolerances = snes.getTolerances()
        ksp_atol = ksp.getTolerances()[1]
        snes.setTolerances(atol=1e-50, max_it=1)
        ksp.setTolerances(atol=1e-50)
        try:
            yield
        finally:
            snes.setTolerances(*tolerances)
            ksp.setTolerances(atol=ksp_atol)

    def error(self, reached: float) -> ValueError | ConvergenceError:
        """Return the exception of `Newton.error`, or one that blames a sharp viscosity law."""
        reason = self.snes.getConvergedReason()
        has_other_cause = self.system.refusal or self.system.failure or reason == _KRYLOV_FAILED
        if has_other_cause or not self._follows_shear() or self._contrast() < _MILD:
            return super().error(reached)
        return ConvergenceError(
            "Newton's method did not converge with a viscosity that spans a ratio of "
            f"{self._contrast():.0e}, and continuation got to {reached:.1%} of the nonlinear "
            "terms. The flow is as it was. A steady state may well exist. Regularise a yield "
            "stress more gently, since a ratio above 1e9 leaves too few digits, and check that the "
            "stress rises with the shear rate. At a high Reynolds number, use TimeStepper"
        )
