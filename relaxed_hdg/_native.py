"""Loads the package's C kernels."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ._firedrake import load_library

_PACKAGE = Path(__file__).parent

# Cells in a batch: one AVX-512 register. Compilers split it on narrower machines.
LANES = 8


@cache
def _text(name: str) -> str:
    return (_PACKAGE / name).read_text()


def library(name: str, comm: MPI.Comm, **sizes: int) -> ctypes.CDLL:
    """The C file of that name, after lanes.h, with the sizes as macros. Collective."""
    macros = "".join(f"#define {key} {size}\n" for key, size in {"LANES": LANES, **sizes}.items())
    source = macros + _text("lanes.h") + _text(name)
    return load_library(source, comm, "-O2", "-ftree-vectorize", "-fopenmp-simd", "-Wno-psabi")


def function(dll: ctypes.CDLL, name: str, result: Any = None) -> Callable[..., Any]:
    """A C function to be called with pointers and 64-bit integers, both as Python integers."""

    def call(*arguments: int) -> Any:
        return symbol(*map(ctypes.c_int64, arguments))

    symbol = dll[name]
    symbol.restype = result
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


def in_batches(cells: np.ndarray) -> np.ndarray:
    """[batch, lane]. The last batch is filled up with repeats."""
    filled = np.concatenate([cells, cells[-1:].repeat(-len(cells) % LANES)])
    return filled.astype(np.int32).reshape(-1, LANES)


def lanes_last(batched: np.ndarray) -> np.ndarray:
    """[batch, lane, ...] as [batch, ..., lane], in the kernels' layout."""
    moved = np.moveaxis(batched, 1, -1)
    result = aligned_zeros(*moved.shape)
    result[...] = moved
    return result
