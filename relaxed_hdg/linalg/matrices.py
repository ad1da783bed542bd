"""Helpers for PETSc: matrices from arrays of blocks, Python contexts, and inner direct solvers."""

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
    """Return a preallocated sparse matrix with no entries. Collective.

    Parameters
    ----------
    comm
        The communicator of the matrix.
    sizes
        The numbers of rows and of columns that this rank owns.
    row_length
        An upper bound on the number of entries in a row, for all rows or for each.
    block_sizes
        PETSc's block sizes of the rows and of the columns.
    by_blocks
        Whether to store the matrix by blocks, as `baij`, instead of as `aij`.
    """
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
    """Add dense blocks to a matrix, leaving out the rows and columns with negative numbers.

    Parameters
    ----------
    matrix
        The matrix, which the caller must assemble afterwards.
    rows, columns
        The global numbers, as [block, row] and [block, column].
    values
        The entries, as [block, row, column].
    """
    if values.size:
        indices = (np.ascontiguousarray(index, dtype=PETSc.IntType) for index in (rows, columns))
        matrix.setValuesRCV(*indices, values.reshape(len(values), -1), addv=True)


def add_identity(matrix: PETSc.Mat, rows: np.ndarray) -> None:
    """Add 1 to the diagonal in the rows with the given global numbers."""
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
    """Return a new matrix that is the sum of dense blocks. Collective.

    The arguments are those of `empty_matrix` and `add_blocks`.
    """
    matrix = empty_matrix(comm, sizes, row_length, block_sizes)
    add_blocks(matrix, rows, columns, values)
    matrix.assemble()
    return matrix


def refreshed(old: PETSc.Mat | None, new: PETSc.Mat) -> PETSc.Mat:
    """Copy `new` into `old`, destroy `new` and return `old`, or return `new` if `old` is None.

    The two must have the same pattern. Solvers that hold `old` then reuse their symbolic analysis.
    """
    if old is None:
        return new
    new.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    new.destroy()
    return old


def set_unreachable(matrix: PETSc.Mat, last_rows: np.ndarray) -> None:
    """Declare a vector that is orthogonal to the matrix's range, as its transpose null space.

    A right-hand side with a part along that vector would stall the iteration, even if the part is
    only round-off.

    Parameters
    ----------
    matrix
        The singular matrix.
    last_rows
        The vector's entries in this rank's last rows. Its other entries are zero.
    """
    vector = matrix.createVecLeft()
    vector.zeroEntries()
    vector.array[vector.getLocalSize() - len(last_rows) :] = last_rows
    vector.normalize()
    matrix.setTransposeNullSpace(PETSc.NullSpace().create(vectors=[vector], comm=matrix.comm))


def callbacks(owner: object, *names: str) -> SimpleNamespace:
    """Return a Python context for PETSc that calls methods of `owner` through a weak reference.

    Under MPI, PETSc destroys the objects that Python has dropped in `garbage_cleanup`. Any PETSc
    object that is dropped during that call is leaked for good. So a Python context must not own
    PETSc objects.

    Parameters
    ----------
    owner
        The object whose methods PETSc is to call. Something else must keep it alive.
    names
        The names of those methods.
    """
    weak = weakref.proxy(owner)

    def forward(name: str) -> Callable[..., Any]:
        return lambda *arguments: getattr(weak, name)(*arguments)

    return SimpleNamespace(**{name: forward(name) for name in names})


def set_preconditioner(pc: PETSc.PC, context: object) -> None:
    """Give a Python PC its context, unless the options have chosen another type or context.

    Parameters
    ----------
    pc
        A PC that has read its options.
    context
        An object with the methods `setUp`, `apply` and `view`. The caller must keep it alive.
    """
    if pc.getType() == "python" and pc.getPythonContext() is None:
        pc.setPythonContext(callbacks(context, "setUp", "apply", "view"))


def require_mumps(option: str) -> None:
    """Raise a ValueError if PETSc lacks MUMPS, and name `option` as the way to choose another."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise ValueError(
            "this PETSc has no MUMPS, which the default solvers need. Build it as Firedrake's "
            f"instructions say, or name another factorisation that pivots with {option}"
        )


def factorisation(matrix: PETSc.Mat, prefix: str, symmetric: bool = True) -> PETSc.KSP:
    """Return a KSP that solves directly, by default with MUMPS, for use inside another solver.

    Parameters
    ----------
    matrix
        The matrix to factor.
    prefix
        The options prefix, under which a user may change the solver.
    symmetric
        Whether to use a Cholesky factorisation instead of LU.
    """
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
