"""The demos' command line: flags with two dashes are theirs, and those with one are PETSc's."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD, ConvergenceError
from firedrake.petsc import PETSc

VARIANTS = {
    "conforming": {"method": "conforming"},
    "a": {"method": "relaxed", "pressure_robust": False, "energy_stable": False},
    "b": {"method": "relaxed", "pressure_robust": True, "energy_stable": False},
    "c": {"method": "relaxed", "pressure_robust": False, "energy_stable": True},
    "d": {"method": "relaxed", "pressure_robust": True, "energy_stable": True},
}
SCHEMES = ("euler", "ars222", "sbdf2", "sbdf3")


def say(text: str = "") -> None:
    if COMM_WORLD.rank == 0:
        print(text, flush=True)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """In Markdown, as the docs have it."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        say("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths)) + " |")
    say()


def parser(description: str | None, solves: bool = True) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        description=description,
        epilog="Options with one dash go to PETSc, such as -hdg_ksp_monitor or -log_view.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    flags.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    if solves:
        flags.add_argument("--solver", choices=("direct", "iterative"), default="direct")
    return flags


def _own_arguments(arguments: Sequence[str]) -> list[str]:
    own, after_petsc_option = [], False
    for argument in arguments:
        is_petsc = bool(re.match(r"-[A-Za-z]", argument)) and argument != "-h"
        if not is_petsc and (argument.startswith("--") or not after_petsc_option):
            own.append(argument)
        after_petsc_option = is_petsc
    return own


def hide_flags_from_petsc() -> None:
    """Or it reports them as options that nothing read."""
    for argument in sys.argv[1:]:
        if argument.startswith("--"):
            PETSc.Options().delValue(argument)


def run(main: Callable[..., Any], flags: argparse.ArgumentParser) -> None:
    """Calls `main` with the flags as keywords. PETSc then warns of options that nothing read."""
    hide_flags_from_petsc()
    arguments = flags.parse_args(_own_arguments(sys.argv[1:]))
    try:
        main(**vars(arguments))
    except (ValueError, OSError, ConvergenceError) as error:
        if COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        COMM_WORLD.barrier()
        sys.exit(1)
