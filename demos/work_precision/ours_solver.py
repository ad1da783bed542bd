"""Both cases in this library. `ours.run` starts this program, and times it with its imports."""

import json
import sys
import time
from collections.abc import Iterator
from itertools import islice
from typing import Any

import firedrake
import numpy as np
from _channel import channel_flow

from relaxed_hdg import Flow, Probes, TimeStepper

from . import cases, meshes

WARM_UP_STEPS = 8  # enough to pass every scheme's start


def _stepper(flow: Flow, request: dict[str, Any]) -> TimeStepper:
    arguments = dict(request["stepper"])
    if "steps" in arguments:
        arguments["dt"] = cases.END_TIME[request["case"]] / arguments.pop("steps")
    return TimeStepper(flow, **arguments)


def _steps(stepper: TimeStepper, request: dict[str, Any]) -> Iterator[float]:
    times = stepper.run(until=cases.END_TIME[request["case"]])
    return islice(times, WARM_UP_STEPS) if request.get("warm_up") else times


def _cylinder(request: dict[str, Any]) -> dict[str, Any]:
    degree = request["degree"]
    before = time.process_time()
    triangles = meshes.netgen_channel(**request["mesh"])
    mesh_seconds = time.process_time() - before
    mesh = firedrake.Mesh(triangles, netgen_flags={"degree": degree})
    flow = channel_flow(mesh, degree, "2D-3", **request.get("flow", {}))
    stepper = _stepper(flow, request)
    before = time.process_time()
    forces = [(now, *flow.force("cylinder")) for now in _steps(stepper, request)]
    step_seconds = time.process_time() - before
    front, back = Probes(flow, (cases.FRONT, cases.BACK)).pressure()
    return {
        "errors": cases.cylinder_errors(np.array(forces), front - back),
        "step_seconds": step_seconds,
        "steps": stepper.steps,
        "cells": int(mesh.num_cells()),
        "excluded_seconds": mesh_seconds,
    }


def _beltrami(request: dict[str, Any]) -> dict[str, Any]:
    degree = request["degree"]
    before = time.process_time()
    mesh = firedrake.PeriodicBoxMesh(*[request["mesh"]] * 3, *[cases.SIDE] * 3)
    mesh_seconds = time.process_time() - before
    position = firedrake.SpatialCoordinate(mesh)
    arguments = request.get("flow", {})
    flow = Flow(mesh, degree=degree, viscosity=cases.VISCOSITY, boundaries={}, **arguments)
    start = firedrake.as_vector(cases.beltrami_velocity(position, 0.0, firedrake))
    solver = request["stepper"].get("solver_parameters", "direct")
    flow.set_velocity(start, solver_parameters=solver)
    stepper = _stepper(flow, request)
    before = time.process_time()
    for _ in _steps(stepper, request):
        pass
    after = time.process_time()
    exact = cases.beltrami_velocity(position, cases.END_TIME["beltrami"], firedrake)
    error = flow.velocity - firedrake.as_vector(exact)
    measure = firedrake.dx(degree=2 * degree + 6)
    squared_error = firedrake.assemble(firedrake.inner(error, error) * measure)
    return {
        "errors": {"velocity": cases.beltrami_error(squared_error)},
        "step_seconds": after - before,
        "steps": stepper.steps,
        "cells": int(mesh.num_cells()),
        "excluded_seconds": mesh_seconds + time.process_time() - after,
    }


def main(request: dict[str, Any]) -> None:
    """Runs one case, and prints what `processes.run_solver` reads.

    Parameters
    ----------
    request : dict
        The case, the settings that `ours` lists, and `warm_up` if a few steps are enough.
    """
    simulate = _cylinder if request["case"] == "cylinder" else _beltrami
    print(json.dumps(simulate(request)))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
