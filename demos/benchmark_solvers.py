"""Measures the trace solvers on the unit square and cube, for the tables in docs/solvers.md.

iterations: FGMRES iterations under refinement, for each σ.
scaling:    time and memory of one Stokes solve, with the kernels cached.
methods:    the relaxed method against the conforming one.
thin:       errors and iterations as the cells get thinner.
"""

import resource
import time
import warnings
from pathlib import Path
from typing import Any

import _cli
from _thin import graded, layer_error, poiseuille
from firedrake import (
    COMM_WORLD,
    BoxMesh,
    Constant,
    ConvergenceError,
    MeshGeometry,
    RectangleMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitSquareMesh,
    as_vector,
)
from firedrake.petsc import PETSc

from relaxed_hdg import Flow, NoSlip, StokesSolver, TimeStepper, Velocity


def box(dim: int, cells: int) -> MeshGeometry:
    return UnitSquareMesh(cells, cells) if dim == 2 else UnitCubeMesh(cells, cells, cells)


def cavity(mesh: MeshGeometry, degree: int, viscosity: float = 1.0, **settings: Any) -> Flow:
    """Driven by its lid and by a force that is no gradient."""
    dim, x = mesh.topological_dimension, SpatialCoordinate(mesh)
    lid = Velocity((1,) + (0,) * (dim - 1))
    forcing = Constant(viscosity) * as_vector([x[(i + 1) % dim] ** 2 for i in range(dim)])
    boundaries = {2 * dim: lid, "on_boundary": NoSlip()}
    return Flow(
        mesh, degree=degree, viscosity=viscosity, boundaries=boundaries, forcing=forcing, **settings
    )


def count(flow: Flow, mass_shift: float) -> int:
    """From a zero guess. An Euler step has σ = 1/dt."""
    if mass_shift:
        solver = TimeStepper(flow, dt=1 / mass_shift, scheme="euler", solver_parameters="iterative")
        solver.advance()
    else:
        solver = StokesSolver(flow, solver_parameters="iterative")
        solver.solve()
    return solver.ksp.getIterationNumber()


def iterations(**_: Any) -> None:
    cases = (1, 0), (1e-6, 0), (1, 1e2), (1, 1e4), (1, 1e6)
    rows = []
    for dim, degree, sizes in (
        (2, 2, (8, 16, 32, 64)),
        (2, 4, (8, 16, 32, 64)),
        (3, 2, (3, 6, 12)),
    ):
        for cells in sizes:
            mesh = box(dim, cells)
            counts = [
                count(cavity(mesh, degree, viscosity), mass_shift)
                for viscosity, mass_shift in cases
            ]
            rows.append([f"{dim}D", degree, cells, *counts])
    _cli.table(["", "k", "n", "σ = 0", "σ = 0, ν = 1e-6", "σ = 1e2", "σ = 1e4", "σ = 1e6"], rows)


def trace_unknowns(flow: Flow) -> int:
    """λ and û, the same for both solvers."""
    problem = flow.core.problem
    return COMM_WORLD.allreduce(int(problem.unknowns.used[problem.facets.owners].sum()))


def scaling(dim: int, degree: int, cells: list[int], solver: str, **_: Any) -> None:
    StokesSolver(cavity(box(dim, 2), degree), solver_parameters=solver).solve()  # loads the kernels
    rows = []
    for size in cells:
        mesh = box(dim, size)
        start = time.perf_counter()
        flow = cavity(mesh, degree)
        stokes = StokesSolver(flow, solver_parameters=solver)
        stokes.solve()
        seconds = time.perf_counter() - start
        memory = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
        steps = stokes.ksp.getIterationNumber()
        rows.append([size, trace_unknowns(flow), steps, f"{seconds:.1f}", f"{memory:.1f}"])
        del flow, stokes
        PETSc.garbage_cleanup(COMM_WORLD)
    _cli.table(["n", "trace unknowns", "iterations", "seconds", "peak GB"], rows)


def methods(solver: str, **_: Any) -> None:
    PETSc.Log.begin()
    factor, rows = PETSc.Log.Event("HDGFactor"), []
    for dim, cells, degrees in ((2, 48, range(1, 5)), (3, 6, range(1, 4))):
        mesh = box(dim, cells)
        for degree in degrees:
            columns = []
            for method in ("relaxed", "conforming"):
                flow = cavity(mesh, degree, 1e-3, method=method)
                stepper = TimeStepper(flow, dt=2e-4, scheme="sbdf2", solver_parameters=solver)
                # The second factorisation compiles nothing, and is what a change of dt costs.
                stepper.dt, before = 1e-4, factor.getPerfInfo()["time"]
                stepper.advance()
                factoring, start = factor.getPerfInfo()["time"] - before, time.perf_counter()
                for _step in range(20):
                    stepper.advance()
                step = (time.perf_counter() - start) / 20
                matrix = stepper.ksp.getOperators()[0]
                entries = 0 if matrix.getType() == "python" else matrix.getInfo()["nz_used"]
                columns.append(
                    [
                        f"{trace_unknowns(flow):,}",
                        f"{entries / 1e6:.2f}",
                        f"{factoring:.2f}",
                        f"{1e3 * step:.1f}",
                    ]
                )
            rows.append([f"{dim}D", degree, *(" / ".join(pair) for pair in zip(*columns))])
    _cli.say("relaxed / conforming")
    _cli.table(["", "k", "unknowns", "million non-zeros", "factor, s", "step, ms"], rows)


def thin(**_: Any) -> None:
    aspects, rows = (1, 3, 10, 30, 100, 1e4), []
    with warnings.catch_warnings(action="ignore"):  # of the relaxed method, whose fault this shows
        for method in ("auto", "conforming", "relaxed"):
            rows.append([method])
            for aspect in aspects:
                try:
                    rows[-1].append(f"{layer_error(2, 2, aspect, 0, method=method):.1e}")
                except ConvergenceError:
                    rows[-1].append("fails")
    _cli.table(["length over height", *(f"{aspect:g}" for aspect in aspects)], rows)

    meshes = {
        "2D, 16 × 16 equal": lambda a: RectangleMesh(16, 16, a, 1),
        "2D, graded": lambda a: graded(RectangleMesh(16, 16, 4, 1), 16, 0.25 / a),
        "3D, 4 × 4 × 4 needles": lambda a: BoxMesh(4, 4, 4, a, 1, 1),
        "3D, graded": lambda a: graded(BoxMesh(4, 10, 3, 2, 1, 1.5), 10, 0.4 / a),
    }
    aspects = 5, 20, 100
    rows = [
        [name, *(count(poiseuille(make(a))[0], 0) for a in aspects)]
        for name, make in meshes.items()
    ]
    _cli.table(["length over height", *aspects], rows)


TABLES = {"iterations": iterations, "scaling": scaling, "methods": methods, "thin": thin}


def main(table: str, output: Path, **settings: Any) -> None:
    TABLES[table](**settings)


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--dim", type=int, choices=(2, 3), default=2, help="for scaling")
    parser.add_argument("--degree", type=int, default=2, help="for scaling")
    parser.add_argument("--cells", type=int, nargs="+", default=[32, 92], help="n, for scaling")
    _cli.run(main, parser)
