"""PETSc matrices from arrays of blocks, and the solvers inside others."""

import weakref
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI


def empty_matrix(
    comm: MPI.Comm,
    sizes: tuple[int, int],
    row_length: int | np.ndarray,
    block_sizes: tuple[int, int] = (1, 1),
    by_blocks: bool = False,
) -> PETSc.Mat:
    """`sizes` are this rank's, and `row_length` bounds the entries of its rows. Collective."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((sizes[0], None), (sizes[1], None)), bsize=block_sizes)
    matrix.setType("baij" if by_blocks else "aij")
    lengths = np.broadcast_to(row_length, sizes[0])
    bounds = sizes[1], comm.allreduce(sizes[1]) - sizes[1]
    step = block_sizes[0] if by_blocks else 1
    room = tuple((lengths[::step].clip(0, most) // step).astype(PETSc.IntType) for most in bounds)
    matrix.setPreallocationNNZ(room if sizes[0] else (0, 0))
    return matrix


def add_blocks(
    matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> None:
    """Adds [item, row, column], whose rows and columns are dropped where negative."""
    if values.size:
        indices = (np.ascontiguousarray(index, dtype=PETSc.IntType) for index in (rows, columns))
        matrix.setValuesRCV(*indices, values.reshape(len(values), -1), addv=True)


def add_identity(matrix: PETSc.Mat, rows: np.ndarray) -> None:
    add_blocks(matrix, rows[:, None], rows[:, None], np.ones(len(rows)))


def assemble(
    comm: MPI.Comm,
    sizes: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    row_length: int,
    block_sizes: tuple[int, int] = (1, 1),
) -> PETSc.Mat:
    matrix = empty_matrix(comm, sizes, row_length, block_sizes)
    add_blocks(matrix, rows, columns, values)
    matrix.assemble()
    return matrix


def refreshed(old: PETSc.Mat | None, new: PETSc.Mat) -> PETSc.Mat:
    """The old matrix with the new values, so that solvers that hold it reuse their analysis."""
    if old is None:
        return new
    new.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    new.destroy()
    return old


def set_unreachable(matrix: PETSc.Mat, last_rows: np.ndarray) -> None:
    """Declares a vector that no product has a part along, by this rank's last rows.

    A right-hand side with such a part, if only from round-off, would stall the iteration.
    """
    vector = matrix.createVecLeft()
    vector.zeroEntries()
    vector.array[vector.getLocalSize() - len(last_rows) :] = last_rows
    vector.normalize()
    matrix.setTransposeNullSpace(PETSc.NullSpace().create(vectors=[vector], comm=matrix.comm))


def callbacks(owner: object, *names: str) -> SimpleNamespace:
    """Those methods, for PETSc to call while something else keeps their owner alive.

    Under MPI, PETSc destroys what Python has dropped in `garbage_cleanup`, and loses for good any
    object that is dropped during that call. So a Python context must own none.
    """
    weak = weakref.proxy(owner)

    def forward(name: str) -> Callable[..., Any]:
        return lambda *arguments: getattr(weak, name)(*arguments)

    return SimpleNamespace(**{name: forward(name) for name in names})


def set_preconditioner(pc: PETSc.PC, context: object) -> None:
    """Of a Python PC that the options have left without one. The caller keeps it alive."""
    if pc.getType() == "python" and pc.getPythonContext() is None:
        pc.setPythonContext(callbacks(context, "setUp", "apply", "view"))


def require_mumps(option: str) -> None:
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise ValueError(
            "this PETSc has no MUMPS, which the default solvers need. Build it as Firedrake's "
            f"instructions say, or name another factorisation that pivots with {option}"
        )


def factorisation(matrix: PETSc.Mat, prefix: str, symmetric: bool = True) -> PETSc.KSP:
    """An inner direct solver, which options with that prefix may change."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky" if symmetric else "lu")
    if (option := f"{prefix}pc_factor_mat_solver_type") not in PETSc.Options():
        if f"{prefix}pc_type" not in PETSc.Options():
            require_mumps(f"-{option}")
        ksp.getPC().setFactorSolverType("mumps")
    ksp.setFromOptions()
    return ksp
