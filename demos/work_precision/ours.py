"""This library, through its public interface. `ours_solver` runs it.

The settings of a run are:

mesh
    The sizes for `meshes.netgen_channel`, or the cubes along the box.
degree
    Of the velocity, and of the cylinder's shape.
flow
    Further arguments of `Flow`, if any.
stepper
    The arguments of `TimeStepper`. `steps` stands for the `dt` that takes so many.
"""

import sys
from pathlib import Path
from typing import Any

from .meshes import TRIANGLES
from .processes import Job, Measurement, run_solver

NAME = "relaxed_hdg"
CYLINDER_STEPS = {"scheme": "sbdf3", "cfl": 3.1}  # viscosity steadies the smallest cells
# The mass split beats a factorisation even on these few cells.
BOX_STEPS = {"scheme": "sbdf3", "solver_parameters": {"pc_type": "fieldsplit", "ksp_rtol": 1e-5}}


def _box(degree: int, steps: int) -> dict[str, Any]:
    """On the coarsest periodic mesh that Firedrake has."""
    flow = {"quadrature_degree": 2 * degree + 4}
    return {"mesh": 3, "degree": degree, "flow": flow, "stepper": BOX_STEPS | {"steps": steps}}


LADDERS: dict[tuple[str, str], list[dict[str, Any]]] = {
    ("cylinder", "simplex"): [
        {"mesh": TRIANGLES, "degree": degree, "stepper": CYLINDER_STEPS} for degree in (5, 6, 7)
    ],
    ("beltrami", "simplex"): [_box(3, 200), _box(4, 275), _box(5, 400)],
}


def install(cache: Path) -> None:
    """Does nothing, since ci/python has made the library ready.

    Parameters
    ----------
    cache : Path
        Not used.
    """


def run(job: Job) -> Measurement:
    """Times `ours_solver`, after a few steps in another process have compiled its kernels.

    Parameters
    ----------
    job : Job
        With the settings that this module's docstring lists.
    """
    run_solver(sys.executable, "ours_solver", job, warm_up=True)
    return run_solver(sys.executable, "ours_solver", job)
