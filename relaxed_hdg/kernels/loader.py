"""Loads the package's C kernels."""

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
    """The C file of that name, after lanes.h, with the sizes as macros. Collective."""
    target = instruction_set(comm)
    sizes = {"LANES": target.lanes, "PANEL": target.panel, **sizes}
    macros = "".join(f"#define {key} {size}\n" for key, size in sizes.items())
    return compiled(macros + _text("lanes.h") + _text(name), comm)


def compiled(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    # -O2 compiles several times faster than -O3.
    flags = "-O2", "-ftree-vectorize", "-Wno-psabi", *instruction_set(comm).flags
    return load_library(source, comm, *flags)


def function(dll: ctypes.CDLL, name: str, result: Any = None) -> Callable[..., Any]:
    """A C function to be called with pointers and 64-bit integers, both as Python integers."""

    symbol = dll[name]
    symbol.restype = result

    def call(*arguments: int) -> Any:
        if symbol.argtypes is None:
            symbol.argtypes = [ctypes.c_int64] * len(arguments)
        return symbol(*arguments)

    return call


def address(array: np.ndarray) -> int:
    """Of a contiguous array, which the caller must keep alive."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))  # faster
    except (TypeError, ValueError):  # read-only, empty, or with gaps
        if not array.flags.c_contiguous:
            raise ValueError("a C kernel needs a contiguous array") from None
        return array.ctypes.data


def record(*fields: int | np.ndarray) -> np.ndarray:
    """A C struct of 64-bit integers and pointers."""
    return np.array(
        [address(f) if isinstance(f, np.ndarray) else f for f in fields], dtype=np.int64
    )


def aligned_zeros(*shape: int) -> np.ndarray:
    """Starts on a cache line, and has a line to spare at its end for vector loads."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 32)
    first = -buffer.ctypes.data % 64 // 8
    return buffer[first : first + size].reshape(shape)


def in_batches(cells: np.ndarray, lanes: int) -> np.ndarray:
    """[batch, lane]. The last batch is filled up with repeats."""
    filled = np.concatenate([cells, cells[-1:].repeat(-len(cells) % lanes)])
    return filled.astype(np.int32).reshape(-1, lanes)


def best_panel(products: list[np.ndarray], target: InstructionSet) -> int:
    """The height of a panel that pads those tables least."""

    def work(panel: int) -> int:
        return sum(-(-len(table) // panel) * (panel + 1) * table.shape[1] for table in products)

    # AVX-512 has twice the registers.
    return min(range(8, (18 if target.lanes == 8 else target.panel) + 1), key=work)


def in_panels(table: np.ndarray, panel: int) -> np.ndarray:
    """The layout that `multiply` in lanes.h reads."""
    padded = np.pad(table, ((0, -len(table) % panel), (0, 0)))
    return lanes_last(padded.reshape(-1, panel, table.shape[1]))


def lanes_last(batched: np.ndarray) -> np.ndarray:
    """[batch, lane, ...] as [batch, ..., lane], in the kernels' layout."""
    moved = np.moveaxis(batched, 1, -1)
    result = aligned_zeros(*moved.shape)
    result[...] = moved
    return result
