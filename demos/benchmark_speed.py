"""Times the cylinder flow here and in tuned NGSolve, in turn, and prints medians of the pairs.

Both take SBDF2 steps on the same mesh, at the same degree and quadrature, with drag and lift at
every step. Set-up runs from the start of the process to the first step. --peer is the Python of an
environment with `pip install ngsolve numpy`. Run it on an idle machine, and not under mpiexec.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

# name: degree, refinements, dt, steps
CASES = {
    "k4": (4, 0, 5e-4, 1000),
    "k2": (2, 0, 5e-4, 2000),
    "k6": (6, 0, 2.5e-4, 500),
    "large": (3, 2, 1e-4, 100),
    "small": (3, 0, 4e-4, 1000),
    "long": (2, 0, 5e-4, 20000),
    "whole": (4, 0, 5e-4, 16000),
}


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def measure(case: str) -> None:
    """Our side of a pair. It runs in a process of its own, as the peer does."""
    import numpy as np
    from _channel import channel_flow, channel_mesh, coefficients
    from firedrake.petsc import PETSc

    from relaxed_hdg import StokesSolver, TimeStepper

    degree, refine, dt, steps = CASES[case]
    flow = channel_flow(channel_mesh(degree, refine=refine), degree)
    StokesSolver(flow).solve()
    stepper = TimeStepper(flow, dt=dt, scheme="sbdf2")
    stepper.advance()
    forces = np.tile(coefficients(flow), (steps, 1))
    memory, comm = resident_mb(), flow.mesh.comm
    ready, clock = time.time(), time.perf_counter()
    with PETSc.Log.Stage("Steps"):
        for step in range(1, steps):
            stepper.advance()
            forces[step] = coefficients(flow)
    report = {
        "ms_per_step": 1e3 * (time.perf_counter() - clock) / (steps - 1),
        "first_step_at": ready,
        "cells": comm.allreduce(int(flow.mesh.cell_set.size)),
        "peak_mb": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        "growth_mb": comm.allreduce(resident_mb() - memory),
        "drag": [max(drag for drag, _ in forces[-round(0.7 / dt) :])],
    }
    if comm.rank == 0:
        print(json.dumps(report))


def timed(command: list[str], python: str) -> dict:
    path = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"
    start = time.time()
    run = subprocess.run(
        command, env=os.environ | {"PATH": path}, stdout=subprocess.PIPE, check=True
    )
    report = json.loads(next(line for line in run.stdout.splitlines() if line.startswith(b"{")))
    return report | {"whole_s": time.time() - start, "setup_s": report["first_step_at"] - start}


def compare(case: str, peer: str | None, pairs: int, cores: int) -> None:
    degree, refine, dt, steps = CASES[case]
    launcher = ["mpiexec", "-n", str(cores)] if cores > 1 else []
    ours = [*launcher, sys.executable, __file__, "--measure", case]
    flags = {"degree": degree, "refine": refine, "dt": dt, "steps": steps, "threads": cores}
    theirs = [str(Path(__file__).with_name("ngsolve_peer.py"))]
    theirs += [f"--{name}={value}" for name, value in flags.items()]
    runs = [
        (timed(ours, sys.executable), peer and timed([peer, *theirs], peer)) for _ in range(pairs)
    ]
    print(f"\n{case}: {runs[0][0]['cells']} cells, k = {degree}, {steps} steps, {cores} core(s)")
    print(f"{'':14}{'ours':>10}{'NGSolve':>10}{'ratio':>8}")
    labels = {"ms_per_step": "ms a step", "setup_s": "set-up, s", "whole_s": "whole run, s"}
    for key, label in (labels | {"peak_mb": "peak MB"}).items():
        line = f"{label:14}{median(own[key] for own, _ in runs):10.2f}"
        if peer:
            line += f"{median(other[key] for _, other in runs):10.2f}"
            line += f"{median(other[key] / own[key] for own, other in runs):8.2f}"
        print(line, flush=True)
    print(f"{'max drag':14}" + "".join(f"{run['drag'][-1]:10.4f}" for run in runs[0] if run))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="without it, only we run")
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, default=["k4", "k2", "k6", "large", "whole"]
    )
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--cores", type=int, default=1, help="our ranks, and the peer's threads")
    parser.add_argument(
        "--measure", choices=CASES, help="one run of ours, which takes PETSc options"
    )
    arguments, rest = parser.parse_known_args([a for a in sys.argv[1:] if not a.startswith("-hdg")])
    if arguments.measure:
        measure(arguments.measure)
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    else:
        for name in arguments.cases:
            compare(name, arguments.peer, arguments.pairs, arguments.cores)
