"""The KSP of a trace system, with its initial guesses, checks of accuracy and error messages."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .guess import Guess
from .monitors import run_monitored
from .options import SolverOptions

T = TypeVar("T")

_MOST_CORRECTIONS = 3
_SOLVE = PETSc.Log.Event("HDGTraceSolve")
_FACTOR = PETSc.Log.Event("HDGFactor")
_ROUND_OFF = 2e-16  # of a residual, relative to the right-hand side and the solution


def reason_name(reasons: type, code: int) -> str:
    """Return the name of a PETSc convergence reason, or its number if it has no name.

    Parameters
    ----------
    reasons
        The class that lists the reasons, such as `PETSc.SNES.ConvergedReason`.
    code
        The number of the reason.
    """
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def ksp_outcome(ksp: PETSc.KSP) -> str:
    """Return a phrase with the reason and the iteration count of the last solve of `ksp`."""
    reason = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
    return f"{reason} after {ksp.getIterationNumber()} iterations"


def petsc_message(error: PETSc.Error) -> str:
    """Return the message of `error` without PETSc's stack, or the Python error that caused it."""
    if isinstance(error.__cause__, PETSc.Error):  # raised inside one of our Python PCs
        return petsc_message(error.__cause__)
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    words = [line for line in lines[1:] if "() at " not in line and line.strip()]
    return repr(error.__cause__) if error.__cause__ else " ".join(words) or lines[0]


def read_options(solver: PETSc.KSP | PETSc.SNES, options: SolverOptions) -> None:
    """Configure a PETSc solver from the command line, the user's dictionary and the defaults.

    Parameters
    ----------
    solver
        The solver, whose options prefix must already be set.
    options
        The merged options.

    Raises
    ------
    ValueError
        If PETSc refuses an option.
    """
    try:
        with options.inserted_options():
            solver.setFromOptions()
    except PETSc.Error as error:
        raise ValueError(
            f"PETSc refuses an option with the prefix {options.options_prefix}: "
            + petsc_message(error)
        ) from error


class _KSP(PETSc.KSP):
    """A KSP that keeps its Python preconditioners alive, in case a script keeps only the KSP."""

    contexts: list[object]


class TraceKSP:
    """One KSP that outlives its matrices, so that a user's settings on it persist.

    Parameters
    ----------
    options
        The PETSc options of the KSP.
    comm
        The communicator of the trace system.

    Attributes
    ----------
    ksp
        The PETSc KSP.
    is_direct
        Whether the KSP is `preonly`, as of the last `set_matrix`.
    """

    def __init__(self, options: SolverOptions, comm: MPI.Comm) -> None:
        self.options = options
        self._comm = comm
        self.ksp = _KSP()
        self.ksp.create(comm)
        self.ksp.contexts = []
        self.ksp.setOptionsPrefix(options.options_prefix)
        self._matrix: PETSc.Mat | None = None
        self._unproven = True
        read_options(self.ksp, options)
        if options.overrules_package and options.factors:
            self.ksp.getPC().setFactorSolverType("mumps")

    def release(self) -> None:
        """Free the matrix and its preconditioner, before a matrix of another pattern is built."""
        if self._matrix is not None:
            self.ksp.reset()
            self._matrix = None
            if (pc := self.ksp.getPC()).getType() == "fieldsplit":
                pc.setType("none")  # after a mere reset, new splits would not read their options
                pc.setType("fieldsplit")
            elif pc.getType() == "python" and "pc_python_type" not in self.options.parameters:
                pc.setPythonContext(None)
            self.ksp.contexts.clear()

    def keep(self, context: T) -> T:
        """Keep a preconditioner's Python object alive until `release`, and return that object."""
        self.ksp.contexts.append(context)
        return context

    def set_matrix(
        self,
        matrix: PETSc.Mat,
        configure: Callable[[PETSc.PC], None],
        for_preconditioner: PETSc.Mat | None = None,
    ) -> None:
        """Factor the matrix or set up its preconditioner, and forget earlier solutions.

        Parameters
        ----------
        matrix
            The trace matrix. It must be the same object, with new values, until `release`.
        configure
            A function that completes the PC. It is called only for the first matrix, and for the
            first after each `release`.
        for_preconditioner
            The matrix from which the PC is built, if that is not `matrix`.
        """
        try:
            with _FACTOR, self.options.inserted_options():
                if self._matrix is None:
                    self._create_vectors(matrix)
                    self.ksp.setOperators(matrix, for_preconditioner)
                    self._matrix = matrix
                    configure(self.ksp.getPC())
                self.ksp.setUp()
                self.ksp.setUpOnBlocks()
        except PETSc.Error as error:
            raise self._translated(error) from error
        self.is_direct = self.ksp.getType() == "preonly"
        self._is_split = self.ksp.getPC().getType() == "fieldsplit"
        self._guesses: dict[Hashable, Guess] = {}
        self._unproven = True

    def solve(self, rhs: np.ndarray, sequence: Hashable = None) -> np.ndarray:
        """Solve the trace system, and return this rank's part of the solution.

        Parameters
        ----------
        rhs
            This rank's part of the right-hand side.
        sequence
            A key for a series of similar solves. An iteration starts from the earlier solutions
            with the same key, or from zero for None.
        """
        self._solve(rhs, sequence, 0.0)
        self._remember(sequence)
        return self._solution.array_r.copy()

    def solve_for_velocity(
        self,
        rhs: np.ndarray,
        sequence: Hashable,
        measure: Callable[[np.ndarray], tuple[T, float]],
        expected_size: float = 0.0,
    ) -> T:
        """Solve until the residual is small against the velocity, and return `measure`'s result.

        The pressure may balance most of the right-hand side. A tolerance that is relative to the
        right-hand side would then leave the velocity inaccurate.

        Parameters
        ----------
        rhs, sequence
            As for `solve`.
        measure
            A function that takes this rank's part of a solution. It returns the result, and the
            size of the velocity over all ranks in the units of the residual.
        expected_size
            An estimate of that size. If it exceeds the norm of the right-hand side, the tolerance
            of the first solve is loosened to match.
        """
        self._solve(rhs, sequence, expected_size)
        result, size = measure(self._solution.array_r.copy())
        for _ in range(0 if self.is_direct else _MOST_CORRECTIONS):
            if not self._correct(size):
                break
            result, size = measure(self._solution.array_r.copy())
        self._remember(sequence)
        return result

    def _solve(self, rhs: np.ndarray, sequence: Hashable, size: float) -> None:
        with _SOLVE:
            self._rhs.array_w[:] = rhs
            if not self.is_direct:
                guess = self._guesses.get(sequence)
                self._solution.array_w[:] = 0 if guess is None else guess(rhs)
                self._rhs_norm = self._rhs.norm()
                if not np.isfinite(
                    self._rhs_norm
                ):  # give NaN as a direct solver would, for the caller to judge
                    self._solution.set(np.nan)
                    return
                looser = max(1.0, size / self._rhs_norm) if self._rhs_norm > 0 else 1.0
                self._iterate(self._rhs, self._solution, looser, guess is not None)
                self._unproven &= not self.ksp.getIterationNumber()
                return
            self._apply(self._rhs, self._solution)
            if self._unproven:
                self._count_refinements()
            else:
                for _ in range(self._refinements):
                    self._refine(self._residual())

    def _correct(self, size: float) -> bool:
        """Iterate further if the residual is too large for a velocity of that size.

        Return whether the solution has changed.
        """
        rtol, atol = self.ksp.getTolerances()[:2]
        if not np.isfinite(size) or not self.ksp.getResidualNorm() > 3 * max(rtol * size, atol):
            return False
        with _SOLVE:
            wanted = max(rtol * size, _ROUND_OFF * (self._rhs_norm + self._solution.norm()))
            if not (residual := self._residual().norm()) > 3 * wanted:
                return False
            iterations = self.ksp.getIterationNumber()
            self._iterate(
                self._work, self._correction, max(1, wanted / residual / (rtol or 1)), False
            )
            self._solution.axpy(1, self._correction)
            self.ksp.setIterationNumber(iterations + self.ksp.getIterationNumber())
        return True

    def _remember(self, sequence: Hashable) -> None:
        """Store the solution for the initial guesses of its sequence."""
        if self.is_direct or sequence is None:
            return
        with _SOLVE:
            if sequence not in self._guesses:
                self._guesses[sequence] = Guess(self._rhs.getLocalSize(), self._comm)
            self.ksp.getOperators()[0].mult(self._solution, self._work)
            self._guesses[sequence].add(self._solution.array_r, self._work.array_r)

    def _iterate(self, rhs: PETSc.Vec, solution: PETSc.Vec, looser: float, guessed: bool) -> None:
        """Solve with `ksp_rtol` multiplied by `looser`, though not loosened beyond 0.1."""
        rtol = self.ksp.getTolerances()[0]
        self.ksp.setInitialGuessNonzero(guessed)
        self.ksp.setTolerances(rtol=min(rtol * looser, max(rtol, 0.1)))
        try:
            self._apply(rhs, solution)
        finally:
            self.ksp.setTolerances(rtol=rtol)

    def _apply(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._run(rhs, solution)
        if self.ksp.getConvergedReason() < 0:
            raise self._failure(ksp_outcome(self.ksp))

    def _run(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        solve = self._solve_with_options if self._unproven else self.ksp.solve
        try:
            inner = self.ksp.getPC().getFieldSplitSubKSP() if self._is_split else []
            run_monitored(self._comm, partial(solve, rhs, solution), [self.ksp, *inner])
        except PETSc.Error as error:
            raise self._translated(error) from error

    def _solve_with_options(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve with the options inserted, as some inner solvers read theirs on first use."""
        with self.options.inserted_options():
            self.ksp.solve(rhs, solution)
        if self.ksp.getIterationNumber():
            self.options.warn_of_unread(self._comm)

    def _translated(self, error: PETSc.Error) -> ConvergenceError:
        if self._matrix is not None:  # PETSc may have left the vectors locked
            self._create_vectors(self._matrix)
        return self._failure(f"PETSc reports: {petsc_message(error)}")

    def _create_vectors(self, matrix: PETSc.Mat) -> None:
        self._rhs, self._solution = matrix.createVecs()
        self._work, self._correction = matrix.createVecs()

    def _residual(self) -> PETSc.Vec:
        self.ksp.getOperators()[0].mult(self._solution, self._work)
        self._work.aypx(-1, self._rhs)
        return self._work

    def _refine(self, residual: PETSc.Vec) -> None:
        self._run(residual, self._correction)
        self._solution.axpy(1, self._correction)

    def _count_refinements(self) -> None:
        """Check the first direct solve with a matrix, and count the refinement steps that it needs.

        PETSc reports any single application of a PC as converged. But a factorisation with small
        pivots loses digits. Iterative refinement wins them back, and later solves take the same
        number of steps. Newton's method needs few digits, since it only preconditions with these
        solves.
        """
        if not 0 < (size := self._rhs.norm()) < np.inf:
            return
        self._refinements, relative = 0, self._residual().norm() / size
        wanted, needed = (1e-11, 1e-8) if self.options.symmetric else (1e-3, 0.1)
        while relative > wanted and self._refinements < 3:
            self._refine(self._work)
            relative, before = self._residual().norm() / size, relative
            if not relative < before / 10:
                break
            self._refinements += 1
        if not relative < needed:
            raise self._failure(f"its direct solver left a relative residual of {relative:.1e}")
        self._unproven = False

    def _failure(self, cause: str) -> ConvergenceError:
        prefix = self.options.options_prefix
        return ConvergenceError(
            f"the trace system was not solved: {cause}. The flow is as it was. Watch with "
            f"-{prefix}ksp_monitor, raise -{prefix}ksp_max_it, or use a factorisation that pivots: "
            f"-{prefix}pc_type lu -{prefix}pc_factor_mat_solver_type mumps"
        )
