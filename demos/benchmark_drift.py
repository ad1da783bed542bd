"""Compares the default method with the conforming one and the paper's, on vortices that drift.

errors: their errors over the conforming method's, for each degree, mesh and viscosity.
times:  the time that each takes in 3D at k = 2, from `Flow` to the end. Run it on an idle machine.
"""

import time
from pathlib import Path
from statistics import median

import _cli
import numpy as np
from _drift import Vortex, drifting_vortex, periodic_box, unstructured_box
from _exact import l2_norm
from _rounds import print_medians
from firedrake import MeshGeometry

from relaxed_hdg import TimeStepper

MESHES = {"periodic": periodic_box, "Gmsh": unstructured_box}
VISCOSITIES = 1e-1, 1e-2, 1e-3, 1e-6
# For each dimension and degree, the cells along a side of each of the meshes.
CELLS = {
    (2, 1): (32, 24),
    (2, 2): (24, 16),
    (2, 3): (12, 8),
    (2, 4): (8, 6),
    (3, 1): (8, 6),
    (3, 2): (5, 4),
    (3, 3): (4, 3),
}
END = 0.25
TIMED_END = 0.1
ROUNDS = 3


def error_of(vortex: Vortex) -> float:
    """Return the error of the velocity in L²."""
    return l2_norm(vortex.flow.velocity - vortex.velocity, 2 * vortex.flow.degree + 4)


def errors(solver: str) -> None:
    """Print the ratios. The steps are so short that the error is that of the mesh."""
    rows = []
    for (dim, degree), sizes in CELLS.items():
        for (name, make_mesh), cells in zip(MESHES.items(), sizes):
            mesh = make_mesh(dim, cells)
            rows.append([f"{dim}D", degree, name])
            for viscosity in VISCOSITIES:
                found = []
                for method in ("auto", "relaxed", "conforming"):
                    vortex = drifting_vortex(
                        mesh, degree, viscosity, name == "periodic", solver=solver, method=method
                    )
                    scheme = "sbdf3" if degree > 1 else "sbdf2"
                    stepper = TimeStepper(
                        vortex.flow, cfl=0.9, scheme=scheme, solver_parameters=solver
                    )
                    list(stepper.run(END))
                    found.append(error_of(vortex))
                rows[-1].append(f"{found[0] / found[2]:.2f} / {found[1] / found[2]:.1f}")
    _cli.say("default / relaxed")
    _cli.table(["", "k", "mesh", *(f"ν = {viscosity:g}" for viscosity in VISCOSITIES)], rows)


def _timed(mesh: MeshGeometry, periodic: bool, method: str, solver: str) -> dict[str, float]:
    start = time.perf_counter()
    vortex = drifting_vortex(mesh, 2, 1e-3, periodic, solver=solver, method=method)
    stepper = TimeStepper(vortex.flow, cfl=0.9, solver_parameters=solver)
    times = [time.perf_counter() for _ in stepper.run(TIMED_END)]
    return {
        "steps": stepper.steps,
        "error": 1e3 * error_of(vortex),
        "step": 1e3 * median(np.diff(times)),
        "whole": times[-1] - start,
    }


def times(solver: str) -> None:
    """Print the medians of a few rounds, after a run that compiles the kernels."""
    methods = {"ours": "auto", "conforming": "conforming"}
    figures = {"steps": "steps", "error": "1000 × error", "step": "ms a step", "whole": "whole, s"}
    for name, make_mesh in MESHES.items():
        periodic = name == "periodic"
        _timed(make_mesh(3, 3), periodic, "auto", solver)
        mesh = make_mesh(3, 8)
        rounds = [
            {side: _timed(mesh, periodic, method, solver) for side, method in methods.items()}
            for _ in range(ROUNDS)
        ]
        _cli.say(f"\n{name}: {mesh.comm.allreduce(mesh.cell_set.size)} cells")
        if mesh.comm.rank == 0:
            print_medians(rounds, figures)


TABLES = {"errors": errors, "times": times}


def main(table: str, solver: str, output: Path) -> None:
    """Print that table. Nothing is written to `output`."""
    TABLES[table](solver)


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("table", choices=TABLES)
    _cli.run(main, parser)
