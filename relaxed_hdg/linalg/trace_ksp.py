"""The KSP of a trace system, and the assembly of its matrix."""

from collections.abc import Callable

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .options import SolverOptions

_SOLVE = PETSc.Log.Event("HDGTraceSolve")
_FACTOR = PETSc.Log.Event("HDGFactor")


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def assemble(
    comm: MPI.Comm,
    sizes: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    row_length: int | np.ndarray,
    block_sizes: tuple[int, int] = (1, 1),
    identity_rows: np.ndarray | None = None,
) -> PETSc.Mat:
    """Sums the matrices [item, row, column], whose rows and columns are dropped where negative.

    `sizes` are this rank's, and `row_length` bounds the entries of its rows. Collective.
    """
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((sizes[0], None), (sizes[1], None)), bsize=block_sizes)
    matrix.setType("aij")
    lengths = np.broadcast_to(row_length, sizes[0])
    bounds = sizes[1], comm.allreduce(sizes[1]) - sizes[1]
    room = tuple(np.minimum(lengths, bound).astype(PETSc.IntType) for bound in bounds)
    matrix.setPreallocationNNZ(room if sizes[0] else (0, 0))
    if values.size:
        indices = (np.ascontiguousarray(index, dtype=PETSc.IntType) for index in (rows, columns))
        matrix.setValuesRCV(*indices, values.reshape(len(values), -1), addv=True)
    if identity_rows is not None and len(identity_rows):
        index = identity_rows.astype(PETSc.IntType)[:, None]
        matrix.setValuesRCV(index, index, np.ones(index.shape), addv=True)
    matrix.assemble()
    return matrix


def refreshed(old: PETSc.Mat | None, new: PETSc.Mat) -> PETSc.Mat:
    """The old matrix with the new values, so that solvers that hold it reuse their analysis."""
    if old is None:
        return new
    new.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    new.destroy()
    return old


def factorisation(matrix: PETSc.Mat, prefix: str) -> PETSc.KSP:
    """An inner direct solver, which options with that prefix may change."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    known, symmetric = matrix.isSymmetricKnown()
    ksp.getPC().setType("cholesky" if known and symmetric else "lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.setFromOptions()
    return ksp


class TraceKSP:
    """One KSP that outlives its matrices, so that what a user sets on it stays."""

    def __init__(self, options: SolverOptions, comm: MPI.Comm) -> None:
        self.options = options
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(options.options_prefix)
        with options.inserted_options():
            self.ksp.setFromOptions()
        self._matrix: PETSc.Mat | None = None
        self._unproven = True

    def set_matrix(self, matrix: PETSc.Mat, configure: Callable[[PETSc.PC], None]) -> None:
        """Every matrix has the pattern of the first. `configure` sees the PC after its options."""
        with _FACTOR, self.options.inserted_options():
            if self._matrix is None:
                self._rhs, self._solution = matrix.createVecs()
                self._work, self._correction = matrix.createVecs()
                self.ksp.setOperators(matrix)
            self._matrix = refreshed(self._matrix, matrix)
            configure(self.ksp.getPC())
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        self.is_direct = self.ksp.getType() == "preonly"
        self._unproven = True

    def solve(self, rhs: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Takes and gives this rank's part."""
        with _SOLVE:
            self._rhs.array_w[:] = rhs
            if not self.is_direct:
                self.ksp.setInitialGuessNonzero(guess is not None)
                self._solution.array_w[:] = 0 if guess is None else guess
            if self._unproven:
                # Some inner solvers read their options only when first applied.
                with self.options.inserted_options():
                    self.ksp.solve(self._rhs, self._solution)
            else:
                self.ksp.solve(self._rhs, self._solution)
        if (reason := self.ksp.getConvergedReason()) < 0:
            self._fail(
                f"{reason_name(PETSc.KSP.ConvergedReason, reason)} after "
                f"{self.ksp.getIterationNumber()} iterations"
            )
        if self.is_direct and self._unproven:
            self._count_refinements()
        elif self.is_direct:
            for _ in range(self._refinements):
                self._refine(self._residual())
        else:
            self._unproven = False
        return self._solution.array_r.copy()

    def _residual(self) -> PETSc.Vec:
        self.ksp.getOperators()[0].mult(self._solution, self._work)
        self._work.aypx(-1, self._rhs)
        return self._work

    def _refine(self, residual: PETSc.Vec) -> None:
        self.ksp.solve(residual, self._correction)
        self._solution.axpy(1, self._correction)

    def _count_refinements(self) -> None:
        """PETSc calls any one application of a PC converged, so check the first with each matrix.

        A factorisation with small pivots loses digits, which later solves then also win back.
        """
        if not (size := self._rhs.norm()):
            return
        self._refinements, relative = 0, self._residual().norm() / size
        while relative > 1e-11 and self._refinements < 3:
            self._refine(self._work)
            relative, before = self._residual().norm() / size, relative
            if not relative < before / 10:
                break
            self._refinements += 1
        if not relative < 1e-8:
            self._fail(f"its direct solver left a relative residual of {relative:.1e}")
        self._unproven = False

    def _fail(self, cause: str) -> None:
        prefix = self.options.options_prefix
        raise ConvergenceError(
            f"the trace system was not solved: {cause}. The flow is as it was. Watch with "
            f"-{prefix}ksp_monitor, raise -{prefix}ksp_max_it, or use a factorisation that pivots: "
            f"-{prefix}pc_type lu -{prefix}pc_factor_mat_solver_type mumps"
        )
