"""One flow, under changes that must not matter."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    FacetNormal,
    SpatialCoordinate,
    as_vector,
    dot,
    grad,
)
from scipy.spatial.transform import Rotation
from support import assert_same, mesh_of

from relaxed_hdg import (
    Flow,
    NoSlip,
    Probes,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Traction,
    Velocity,
)


@dataclass(frozen=True)
class Frame:
    length: float = 1.0
    time: float = 1.0
    origin: tuple = (0, 0, 0)  # this and the rest are in the flow's own units
    rotation: tuple = (0, 0, 0)
    level: float = 0.0
    gravity: float = 0.0


def random_frame(seed):
    random = np.random.default_rng(seed)
    return Frame(
        length=(1e-7, 1e6, 10 ** random.uniform(-7, 6))[min(seed, 2)],
        time=10 ** random.uniform(-6, 6),
        origin=tuple(random.normal(size=3) * 1e3),
        rotation=tuple(random.normal(size=3)),
        level=random.normal() * 1e5,
        gravity=random.normal() * 1e4,
    )


def results(kind, frame, preset, comm):
    """Of every solver, in the flow's own units: velocities at probes, and a force along a wall."""
    mesh = mesh_of(kind, comm=comm)
    dim, speed = mesh.topological_dimension, frame.length / frame.time
    turn = Rotation.from_rotvec(np.multiply(frame.rotation, (dim == 3, dim == 3, 1))).as_matrix()
    turn, origin = turn[:dim, :dim], np.array(frame.origin[:dim])

    def placed(points):
        return frame.length * (points @ turn.T + origin)

    mesh.coordinates.dat.data[:] = placed(mesh.coordinates.dat.data_ro)
    axes, time = Constant(turn), Constant(0.0)
    x = dot(SpatialCoordinate(mesh) / Constant(frame.length) - Constant(origin), axes)

    def vector(size, *components):
        return Constant(size) * dot(axes, as_vector([*components, x[0] * x[1]][:dim]))

    rise = 1 + time / Constant(frame.time)
    potential = Constant(speed**2) * (Constant(frame.level) + Constant(frame.gravity) * x[0] * x[1])
    boundaries = {
        1: Velocity(rise * vector(speed, x[1] * (1 - x[1]), x[1])),
        2: Traction(-potential * FacetNormal(mesh)),
        3: NoSlip(),
        "on_boundary": Slip(),
    }
    flow = Flow(
        mesh, degree=2, viscosity=0.05 * speed * frame.length, boundaries=boundaries, time=time,
        forcing=vector(speed / frame.time, x[1], -x[0] * x[0]) + grad(potential),
    )  # fmt: skip
    probes = Probes(flow, placed(np.random.default_rng(0).uniform(0.05, 0.95, (8, dim))))
    found, solver = [], {"solver_parameters": preset}

    def record():
        drag = flow.force(3) @ turn[:, 0] / speed**2 / frame.length ** (dim - 1)
        found.append([*(probes.velocity() @ turn).ravel() / speed, drag])

    for steady in (SteadySolver, StokesSolver):
        steady(flow, **solver).solve()
        record()
    for steps in ({"dt": 1e-4 * frame.time}, {"cfl": 0.5}, {"tolerance": 1e-2, "scheme": "ars222"}):
        stepper = TimeStepper(flow, **steps, **solver)
        for _ in range(5):
            stepper.advance()
        record()
    flow.set_velocity(flow.velocity + vector(speed, x[1], x[0] * x[0]), **solver)
    record()
    SteadySolver(flow, **solver).solve()
    record()
    return np.array(found)


@cache
def plain(kind):
    return results(kind, Frame(), "direct", COMM_SELF)


def compare(kind, seed, preset):
    tolerance = {"direct": 1e-6, "iterative": 1e-5}[preset]
    found, expected = results(kind, random_frame(seed), preset, COMM_WORLD), plain(kind)
    assert_same(found[:, :-1], expected[:, :-1], tolerance)
    # A wall's force has the round-off of the pressure, and after a short step that of ∂ₜu.
    assert_same(found[:, -1], expected[:, -1], 100 * tolerance)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("preset", ["direct", "iterative"])
@pytest.mark.parametrize("kind, seed", [("square", 0), ("square", 1), ("slanted square", 2)])
def test_units_frame_pressure_and_ranks_do_not_matter(kind, seed, preset):
    compare(kind, seed, preset)


@pytest.mark.parallel([1, 2])  # with more ranks than cores, its many reductions take minutes
@pytest.mark.parametrize("preset", ["direct", "iterative"])
@pytest.mark.parametrize("seed", [0, 3])
def test_nor_do_they_in_3d(seed, preset):
    compare("cube", seed, preset)
