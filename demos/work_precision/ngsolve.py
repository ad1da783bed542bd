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

from .meshes import QUADRILATERALS, TRIANGLES
from .processes import Job, Measurement, install_with, run_solver

NAME = "NGSolve"


def _runs(
    mesh: Any, steps_by_degree: dict[int, int], extra_quadrature: int
) -> list[dict[str, Any]]:
    return [
        {"mesh": mesh, "degree": degree, "steps": steps, "extra_quadrature": extra_quadrature}
        for degree, steps in steps_by_degree.items()
    ]


LADDERS = {
    ("cylinder", "simplex"): _runs(TRIANGLES, {6: 8500, 7: 10500}, extra_quadrature=3),
    ("cylinder", "tensor"): _runs(QUADRILATERALS, {5: 8500, 6: 12000}, extra_quadrature=0),
    ("beltrami", "simplex"): _runs(3, {3: 200, 4: 280}, extra_quadrature=2),
    ("beltrami", "tensor"): _runs(2, {4: 200, 5: 280, 6: 370}, extra_quadrature=0),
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
