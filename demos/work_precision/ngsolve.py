"""NGSolve: H(div)-conforming elements, as `ngsolve_solver` uses them.

The settings of a run are:

mesh
    The sizes for `meshes.channel`, or the cubes along the box.
degree
    Of the velocity.
steps
    Of SBDF3.
extra_quadrature
    By how much the convection's rule passes twice the degree of its space.
"""

import sys
from pathlib import Path
from typing import Any

from .processes import Job, Measurement, install_with, run_solver

NAME = "NGSolve"
TRIANGLES = {"maxh": 0.075, "cylinder_maxh": 0.04, "grading": 0.5, "far_maxh": 0.21}
QUADRILATERALS = {
    "quarter": 2,
    "rings": 2,
    "ring_ratio": 1,
    "margin": 1,
    "wake": 12,
    "wake_ratio": 6,
}
LADDERS: dict[tuple[str, str], list[dict[str, Any]]] = {
    ("cylinder", "simplex"): [
        {"mesh": TRIANGLES, "degree": 5, "steps": 6500, "extra_quadrature": 2},
        {"mesh": TRIANGLES, "degree": 6, "steps": 8500, "extra_quadrature": 3},
        {"mesh": TRIANGLES, "degree": 7, "steps": 10500, "extra_quadrature": 3},
    ],
    ("cylinder", "tensor"): [
        {"mesh": QUADRILATERALS, "degree": 6, "steps": 10000, "extra_quadrature": 2},
        {"mesh": QUADRILATERALS, "degree": 7, "steps": 12500, "extra_quadrature": 2},
    ],
    ("beltrami", "simplex"): [
        {"mesh": 3, "degree": 3, "steps": 200, "extra_quadrature": 2},
        {"mesh": 3, "degree": 4, "steps": 280, "extra_quadrature": 2},
    ],
    ("beltrami", "tensor"): [
        {"mesh": 2, "degree": 4, "steps": 200, "extra_quadrature": 0},
        {"mesh": 2, "degree": 5, "steps": 280, "extra_quadrature": 0},
        {"mesh": 2, "degree": 6, "steps": 370, "extra_quadrature": 0},
    ],
}


def install(cache: Path) -> None:
    """Makes an environment with NGSolve, unless it is there. Its Netgen must not replace ours.

    Parameters
    ----------
    cache : Path
        Gets the folder "ngsolve".
    """
    prefix = cache / "ngsolve"
    if (prefix / "bin/ngscxx").exists():
        return
    commands = [
        [sys.executable, "-m", "venv", str(prefix)],
        [str(prefix / "bin/pip"), "install", "ngsolve==6.2.2608", "numpy"],
    ]
    install_with(commands, cache, "Run: " + " && ".join(" ".join(words) for words in commands))


def run(job: Job) -> Measurement:
    """Times `ngsolve_solver`.

    Parameters
    ----------
    job : Job
        With the settings that this module's docstring lists.
    """
    return run_solver(job.cache / "ngsolve/bin/python", "ngsolve_solver", job)
