"""Times our steps in turn with those of other codes, and prints medians of the pairs.

The cases are the cylinder flow, with drag and lift at every step, and the Taylor-Green vortex with
the iterative solver. All sides take SBDF2 steps on the same mesh at the same degree. Set-up runs
from the start of the process to the first step. Run it on an idle machine, and not under mpiexec.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from _release import checked_out
from _rounds import print_medians

# name: degree, refinements of the channel or cubes along the box, dt, steps
CASES = {
    "k4": (4, 0, 5e-4, 1000),
    "k2": (2, 0, 5e-4, 2000),
    "k6": (6, 0, 2.5e-4, 500),
    "large": (3, 2, 1e-4, 100),
    "small": (3, 0, 4e-4, 1000),
    "long": (2, 0, 5e-4, 20000),
    "whole": (4, 0, 5e-4, 16000),
    "vortex2k": (3, 7, 7e-3, 40),
    "vortex6k": (3, 10, 5e-3, 40),
    "vortex48k": (3, 20, 2.5e-3, 40),
}
TURNS = 40  # of each side, in a comparison of physics
FIGURES = {
    "ms_per_step": "ms a step",
    "setup_s": "set-up, s",
    "whole_s": "whole run, s",
    "peak_mb": "peak MB",
    "own_mb": "over Firedrake's",
    "iterations": "iterations",
}


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def add_physics(flow: Any, kind: str, is_vortex: bool) -> None:
    from firedrake import SpatialCoordinate, cos

    from relaxed_hdg import Flux, Scalar, Value

    viscosity, x = flow.viscosity, SpatialCoordinate(flow.mesh)
    if kind == "carreau":
        flow.viscosity = lambda rate: viscosity * (1 + 3 * (1 + (0.1 * rate) ** 2) ** -0.3)
        return
    walls = {} if is_vortex else {"inlet": Value(0), "cylinder": Value(1)}
    walls["on_boundary"] = Flux(0)
    up = [0] * (len(x) - 1) + [1] if kind == "buoyant" else None
    heat = Scalar(flow, "heat", diffusivity=viscosity / 0.71, boundaries=walls, buoyancy=up)
    if is_vortex:
        heat.set(cos(x[2]))


def started(case: str, physics: str | None) -> Any:
    """The case's stepper, after its first step."""
    from relaxed_hdg import StokesSolver, TimeStepper

    (degree, size, dt, _), is_vortex = CASES[case], case.startswith("vortex")
    if is_vortex:
        from _vortex import vortex_flow

        flow = vortex_flow(size, degree, "iterative")
    else:
        from _channel import channel_flow, channel_mesh

        settings = {"stress": "symmetric"} if physics == "carreau" else {}
        flow = channel_flow(channel_mesh(degree, refine=size), degree, **settings)
        StokesSolver(flow).solve()
    if physics:
        add_physics(flow, physics, is_vortex)
    solver = "iterative" if is_vortex else "direct"
    stepper = TimeStepper(flow, dt=dt, scheme="sbdf2", solver_parameters=solver)
    stepper.advance()
    return stepper


def compare_physics(case: str, kinds: list[str], steps: int | None) -> None:
    """In one process, whose flows take a few steps in turn, so that the machine's drift cancels."""
    from _channel import coefficients

    steppers = {kind: started(case, kind) for kind in (None, *kinds)}
    block, times = max(1, (steps or CASES[case][3]) // TURNS), {kind: [] for kind in steppers}
    for _ in range(TURNS):
        for kind, stepper in steppers.items():
            clock = time.perf_counter()
            for _ in range(block):
                stepper.advance()
                if not case.startswith("vortex"):
                    coefficients(stepper.flow)
            times[kind].append(time.perf_counter() - clock)
    print(f"\n{case}: {1e3 * median(times[None]) / block:.2f} ms a step for the flow alone")
    for kind in kinds:
        low, middle, high = quantiles(own / alone for own, alone in zip(times[kind], times[None]))
        print(
            f"{kind}: {middle:.2f} times that, with quartiles {low:.2f} and {high:.2f}", flush=True
        )


def measure(case: str, steps: int | None, physics: str | None) -> None:
    """One side of a pair. It runs in a process of its own, as the others do."""
    import firedrake

    import relaxed_hdg  # noqa: F401

    dt, usual = CASES[case][2:]
    steps, imported, is_vortex = steps or usual, resident_mb(), case.startswith("vortex")
    stepper = started(case, physics)
    flow = stepper.flow
    if not is_vortex:
        from _channel import coefficients
    drags, iterations = [] if is_vortex else [coefficients(flow)[0]] * steps, 0
    memory, comm = resident_mb(), flow.mesh.comm
    ready, clock = time.time(), time.perf_counter()
    with firedrake.PETSc.Log.Stage("Steps"):
        for step in range(1, steps):
            stepper.advance()
            if is_vortex:
                iterations += stepper.ksp.getIterationNumber()
            else:
                drags[step] = coefficients(flow)[0]
    seconds = time.perf_counter() - clock
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    report = {
        "ms_per_step": 1e3 * seconds / (steps - 1),
        "first_step_at": ready,
        "cells": comm.allreduce(int(flow.mesh.cell_set.size)),
        "peak_mb": comm.allreduce(peak),
        "own_mb": comm.allreduce(peak - imported),
        "growth_mb": comm.allreduce(resident_mb() - memory),
    }
    if is_vortex:
        report["iterations"] = iterations / (steps - 1)
        report["result"] = f"E {flow.kinetic_energy():.9f}, div {flow.divergence_norm():.0e}"
    else:
        report["result"] = f"max drag {max(drags[-round(0.7 / dt) :]):.4f}"
    if comm.rank == 0:
        print(json.dumps(report))


def timed(command: list[str], python: str, **environment: str) -> dict:
    environment["PATH"] = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"
    start = time.time()
    run = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    report = json.loads(next(line for line in run.stdout.splitlines() if line.startswith(b"{")))
    return report | {"whole_s": time.time() - start, "setup_s": report["first_step_at"] - start}


def at_once(run: Callable[[], dict], count: int) -> dict:
    """The slowest of separate runs. They share the cores' memory, as ranks do, but send nothing."""
    with ThreadPoolExecutor(count) as pool:
        copies = [pool.submit(run) for _ in range(count)]
    return max((each.result() for each in copies), key=lambda report: report["ms_per_step"])


def sides(case: str, flags: argparse.Namespace, release: str) -> dict[str, Callable[[], dict]]:
    degree, size, dt, steps = CASES[case]
    steps = flags.steps or steps

    def ours(cores: int = flags.cores, **environment: str) -> dict:
        launcher = ["mpiexec", "-n", str(cores)] if cores > 1 else []
        command = [*launcher, sys.executable, __file__, "--measure", case, "--steps", str(steps)]
        return timed(command, sys.executable, **environment)

    found: dict[str, Callable[[], dict]] = {"ours": ours}
    if flags.peer:
        settings = {"degree": degree, "dt": dt, "steps": steps, "threads": flags.cores}
        settings["vortex" if case.startswith("vortex") else "refine"] = size
        command = [flags.peer, str(Path(__file__).with_name("ngsolve_peer.py"))]
        command += [f"--{name}={value}" for name, value in settings.items()]
        found["NGSolve"] = lambda: timed(command, flags.peer)
    if flags.release:
        found[flags.release] = lambda: ours(PYTHONPATH=release)
    for name in flags.instructions:
        blas = {"avx2": "Haswell", "128": "Nehalem"}[name]
        narrower = {"RELAXED_HDG_INSTRUCTIONS": name, "OPENBLAS_CORETYPE": blas}
        found[name] = lambda narrower=narrower: ours(**narrower)
    if flags.one_rank:
        found["one rank"] = lambda: ours(1)
        found["on each core"] = lambda: at_once(lambda: ours(1), flags.cores)
    return found


def compare(case: str, flags: argparse.Namespace, release: str) -> None:
    runners = sides(case, flags, release)
    rounds = [{name: run() for name, run in runners.items()} for _ in range(flags.pairs)]
    first = rounds[0]["ours"]
    print(f"\n{case}: {first['cells']} cells, k = {CASES[case][0]}, {flags.cores} core(s)")
    print_medians(rounds, FIGURES)
    for name, report in rounds[0].items():
        print(f"{name}: {report['result']}", flush=True)


def mistake(flags: argparse.Namespace, others: list[str]) -> str | None:
    """`others` are the arguments that are no flags of ours."""
    cases = [flags.measure] if flags.measure else flags.cases
    if others and not flags.measure:
        return f"unrecognized arguments: {' '.join(others)}. PETSc's options need --measure"
    if min(flags.pairs, flags.cores) < 1 or (flags.steps is not None and flags.steps < 2):
        return "--pairs and --cores must be positive, and --steps at least 2"
    if "carreau" in flags.physics and any(case.startswith("vortex") for case in cases):
        return "--physics carreau is for the cylinder's cases"
    if flags.peer and not shutil.which(flags.peer):
        return f"--peer {flags.peer} is no program"
    return None


def main(flags: argparse.Namespace) -> None:
    with checked_out(flags.release) as release:
        for name in flags.cases:
            if flags.physics:
                compare_physics(name, flags.physics, flags.steps)
            else:
                compare(name, flags, str(release))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="the Python of an environment with ngsolve and numpy")
    parser.add_argument("--release", help="a commit of ours to compare with, such as 50855d1")
    parser.add_argument(
        "--instructions", nargs="+", choices=("avx2", "128"), default=[], help="to compare with"
    )
    parser.add_argument(
        "--physics",
        nargs="+",
        choices=("passive", "buoyant", "carreau"),
        default=[],
        help="the only other sides: one scalar, or for the cylinder a viscosity that thins",
    )
    parser.add_argument(
        "--one-rank",
        action="store_true",
        help="to compare --cores with, alone and as a separate run on each core",
    )
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, default=["k4", "k2", "k6", "large", "whole"]
    )
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--steps", type=int, help="in place of each case's own number")
    parser.add_argument("--cores", type=int, default=1, help="our ranks, and the peer's threads")
    parser.add_argument(
        "--measure", choices=CASES, help="one run of ours, which takes PETSc options"
    )
    options = [argument for argument in sys.argv[1:] if argument.startswith("-hdg")]  # not -h
    arguments, rest = parser.parse_known_args([a for a in sys.argv[1:] if a not in options])
    if message := mistake(arguments, options + rest):
        parser.error(message)
    if arguments.measure:
        from _cli import hide_flags_from_petsc

        hide_flags_from_petsc()
        measure(arguments.measure, arguments.steps, next(iter(arguments.physics), None))
    else:
        del sys.argv[1:]  # or PETSc reports them as unused
        main(arguments)
