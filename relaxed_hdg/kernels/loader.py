"""Compilation and loading of the C kernels, and the array layouts that they read."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._support.internals import load_library
from .instructions import InstructionSet, instruction_set

_FOLDER = Path(__file__).parent


@cache
def _text(name: str) -> str:
    return (_FOLDER / name).read_text()


def library(name: str, comm: MPI.Comm, **sizes: int) -> ctypes.CDLL:
    """Compile and load one of this subpackage's C files, with lanes.h before it. Collective.

    Parameters
    ----------
    name
        The file's name, such as "cell_blocks.c".
    comm
        The ranks that load the library.
    **sizes
        Macros to define. LANES and PANEL default to those of the instruction set.
    """
    target = instruction_set(comm)
    sizes = {"LANES": target.lanes, "PANEL": target.panel, **sizes}
    macros = "".join(f"#define {key} {size}\n" for key, size in sizes.items())
    return compiled(macros + _text("lanes.h") + _text(name), comm)


def compiled(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Compile and load the C code `source`, for the instruction set of `comm`. Collective."""
    # -O2 compiles several times faster than -O3.
    flags = "-O2", "-ftree-vectorize", "-Wno-psabi", *instruction_set(comm).flags
    return load_library(source, comm, *flags)


def function(dll: ctypes.CDLL, name: str, result: Any = None) -> Callable[..., Any]:
    """Return a C function that takes its pointers and 64-bit integers as Python integers.

    Parameters
    ----------
    dll
        The loaded library.
    name
        The function's name in C.
    result
        The ctypes type of its result, or None for void.
    """
    symbol = dll[name]
    symbol.restype = result

    def call(*arguments: int) -> Any:
        if symbol.argtypes is None:
            symbol.argtypes = [ctypes.c_int64] * len(arguments)
        return symbol(*arguments)

    return call


def address(array: np.ndarray) -> int:
    """Return the address of a C-contiguous array, which the caller must keep alive."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))  # faster
    except (TypeError, ValueError):  # read-only, empty, or with gaps
        if not array.flags.c_contiguous:
            raise ValueError("a C kernel needs a contiguous array") from None
        return array.ctypes.data


def record(*fields: int | np.ndarray) -> np.ndarray:
    """Return an array that C can read as a struct of 64-bit integers and pointers.

    Parameters
    ----------
    *fields
        The struct's members in order. An array stands for its address, and the caller must keep it
        alive.
    """
    return np.array(
        [address(f) if isinstance(f, np.ndarray) else f for f in fields], dtype=np.int64
    )


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return zeros that start on a cache line, with a line to spare at the end for vector loads."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 32)
    first = -buffer.ctypes.data % 64 // 8
    return buffer[first : first + size].reshape(shape)


def in_batches(cells: np.ndarray, lanes: int) -> np.ndarray:
    """Return the cell numbers as [batch, lane], with `lanes` of them in each batch.

    The last batch is filled up by repeating the last cell.
    """
    filled = np.concatenate([cells, cells[-1:].repeat(-len(cells) % lanes)])
    return filled.astype(np.int32).reshape(-1, lanes)


def best_panel(products: list[np.ndarray], target: InstructionSet) -> int:
    """Return the number of rows in a panel that makes the products with some tables cheapest.

    Parameters
    ----------
    products
        The tables that a kernel multiplies by, each as [row, column]. Their rows are padded to
        whole panels, which wastes work.
    target
        The instruction set, whose registers limit the size of a panel.
    """

    def work(panel: int) -> int:
        return sum(-(-len(table) // panel) * (panel + 1) * table.shape[1] for table in products)

    # AVX-512 has twice the registers.
    return min(range(8, (18 if target.lanes == 8 else target.panel) + 1), key=work)


def in_panels(table: np.ndarray, panel: int) -> np.ndarray:
    """Return a table in the layout that `multiply` in lanes.h reads.

    Parameters
    ----------
    table
        The matrix, as [row, column].
    panel
        The number of rows in a panel, which must be the kernel's PANEL.

    Returns
    -------
    numpy.ndarray
        The table as [panel, column, row in the panel], padded with rows of zeros.
    """
    padded = np.pad(table, ((0, -len(table) % panel), (0, 0)))
    return lanes_last(padded.reshape(-1, panel, table.shape[1]))


def lanes_last(batched: np.ndarray) -> np.ndarray:
    """Return an aligned copy of [batch, lane, ...] in the kernels' layout, [batch, ..., lane]."""
    moved = np.moveaxis(batched, 1, -1)
    result = aligned_zeros(*moved.shape)
    result[...] = moved
    return result
