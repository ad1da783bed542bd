"""The instruction set that kernels are compiled for."""

import os
import platform
from dataclasses import dataclass
from functools import cache

import numpy as np
from mpi4py import MPI

SETTING = "RELAXED_HDG_INSTRUCTIONS"
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_ARM_LINUX = platform.machine() == "aarch64"


@dataclass(frozen=True)
class InstructionSet:
    """A vector width, with the sizes and compiler flags that go with it."""

    name: str
    lanes: int  # numbers in a vector register, and so cells in a batch
    panel: int  # sums that a matrix product keeps in registers
    # These compiler flags replace Firedrake's -march=native, under which one cache key means
    # different code on different processors.
    flags: tuple[str, ...]


_BASELINE = ("-march=x86-64",) if _X86 else ("-march=armv8-a",) if _ARM_LINUX else ()
INSTRUCTION_SETS = (  # the narrowest first
    InstructionSet("128", 2, 12, _BASELINE),
    InstructionSet("avx2", 4, 12, ("-march=haswell",)),
    InstructionSet("avx512", 8, 12, ("-march=skylake-avx512", "-mprefer-vector-width=512")),
)


@cache
def supported() -> tuple[InstructionSet, ...]:
    """Return the instruction sets that this processor can run, the narrowest first."""
    extensions = np.show_config(mode="dicts")["SIMD Extensions"]
    found = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    wide = [
        {"X86_V3"} <= found or {"AVX2", "FMA3"} <= found,
        bool({"X86_V4", "AVX512_SKX"} & found),
    ]
    return INSTRUCTION_SETS[: 1 + sum(wide)]


def instruction_set(comm: MPI.Comm) -> InstructionSet:
    """Return the widest instruction set that all ranks of `comm` support. Collective.

    The environment variable RELAXED_HDG_INSTRUCTIONS may name a narrower one as the limit.
    """
    names = [candidate.name for candidate in INSTRUCTION_SETS]
    wanted = os.environ.get(SETTING, "").lower() or names[-1]
    index = min(names.index(wanted), len(supported()) - 1) if wanted in names else -1
    if (index := comm.allreduce(index, MPI.MIN)) < 0:
        raise ValueError(f"{SETTING} must be one of {', '.join(names)}, not {wanted!r}")
    return INSTRUCTION_SETS[index]
