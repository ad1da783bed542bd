"""Means over time, and the wall's fields in ParaView."""

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    SpatialCoordinate,
    as_matrix,
    as_vector,
    cos,
    sin,
)
from support import DATA, assert_same, busy_flow, flow_of, mesh_of, norm
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from relaxed_hdg import (
    Checkpoint,
    Flow,
    NoSlip,
    Outflow,
    ParaViewWriter,
    Probes,
    TimeAverages,
    TimeStepper,
    Velocity,
    save_checkpoint,
)


def run(stepper, until):
    for _ in stepper.run(until):
        pass


@pytest.fixture(scope="module")
def swinging():
    """Couette flow of the strength 1 + 2 sin ωt, with p = (3 + sin ωt)(1 - x), over a period."""
    mesh, time, omega = mesh_of("slanted square"), Constant(0.0), 20 * np.pi
    y, swing = SpatialCoordinate(mesh)[1], sin(omega * time)
    u = as_vector(((1 + 2 * swing) * y, 0))
    forcing = as_vector((2 * omega * cos(omega * time) * y - 3 - swing, 0))
    boundaries = {(1, 4): Velocity(u), 2: Outflow(), 3: NoSlip()}
    flow = Flow(mesh, degree=3, viscosity=0.5, boundaries=boundaries, forcing=forcing, time=time)
    flow.set_velocity(u)
    averages = TimeAverages(flow, start=0.0123)
    run(TimeStepper(flow, dt=2.5e-4, scheme="sbdf3"), 0.1123)
    return flow, averages


SIZE = 1 / 3 + 2 * 3**0.5 / np.pi  # the mean of |1 + 2 sin|


def test_means_of_a_swinging_flow(swinging):
    flow, averages = swinging
    x, y = SpatialCoordinate(flow.mesh)
    assert averages.duration == pytest.approx(0.1)
    assert norm(averages.velocity() - as_vector((y, 0))) < 1e-5
    assert norm(averages.pressure() - 3 * (1 - x)) < 1e-3
    assert norm(averages.reynolds_stress() - as_matrix([[2 * y**2, 0], [0, 0]])) < 1e-4
    inside, wall = Probes(flow, [(0.3, 0.6)]), Probes(flow, [(0.3, 0), (0.5, 1)])
    assert_same(inside.mean_velocity(), [(0.6, 0)], 1e-4)
    assert_same(inside.mean_pressure(), [2.1], 1e-3)
    assert_same(inside.reynolds_stress(), [[(0.72, 0), (0, 0)]], 1e-4)
    assert_same(wall.mean_wall_shear(), [(0.5, 0), (-0.5, 0)], 1e-4)
    assert_same(wall.mean_wall_shear_magnitude(), [0.5 * SIZE] * 2, 1e-4)
    assert_same(wall.oscillatory_shear_index(), [(1 - 1 / SIZE) / 2] * 2, 1e-3)


def test_paraview_shows_them(swinging, tmp_path):
    ParaViewWriter(tmp_path / "flow.pvd", swinging[0]).write()
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(tmp_path / "flow" / "frame_0.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    x, y, _ = vtk_to_numpy(grid.GetPoints().GetData()).T

    def field(name):
        return vtk_to_numpy(grid.GetPointData().GetArray(name))

    assert_same(field("mean_velocity")[:, 0], y, 1e-4)
    assert_same(field("mean_pressure"), 3 * (1 - x), 1e-3)
    assert_same(field("reynolds_stress"), 2 * y[:, None] ** 2 * np.eye(9)[0], 1e-4)
    floor = (y == 0) & np.repeat((y == 0).reshape(-1, 10).sum(1) == 4, 10)
    assert floor.sum() == 16 and not field("wall_shear")[(x > 1e-9) & (y > 1e-9) & (y < 0.99)].any()
    floor &= x > 0.1  # the corner has the mean of floor and inlet
    now = 0.5 * (1 + 2 * np.sin(20 * np.pi * 0.1123))
    assert_same(field("wall_shear")[floor], [(now, 0, 0)] * 14, 1e-3)
    assert_same(field("mean_wall_shear")[floor], [(0.5, 0, 0)] * 14, 1e-3)
    assert_same(field("mean_wall_shear_magnitude")[floor], [0.5 * SIZE] * 14, 1e-3)
    assert_same(field("oscillatory_shear_index")[floor], [(1 - 1 / SIZE) / 2] * 14, 1e-3)


def readings(flow):
    dim = flow.mesh.topological_dimension
    points = np.random.default_rng(1).uniform(0.05, 0.45, (6, dim))
    inside, wall = Probes(flow, points), Probes(flow, points * (np.arange(dim) != 0))
    values = inside.mean_velocity(), inside.mean_pressure(), 1e3 * inside.reynolds_stress()
    values += wall.wall_shear(), wall.mean_wall_shear(), wall.mean_wall_shear_magnitude()
    return np.concatenate([np.ravel(value) for value in (*values, TimeAverages(flow).duration)])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["stretched curved square", "cube"])
def test_the_same_on_any_ranks_and_across_a_restart(kind, shared_path):
    def started(comm):
        TimeAverages(flow := flow_of(kind, comm=comm), start=2.5e-3)
        run(stepper := TimeStepper(flow, dt=1e-3), 5e-3)
        return stepper

    run(whole := started(COMM_SELF), 0.01)
    save_checkpoint(shared_path / "run.h5", started(COMM_WORLD))
    for comm, asked_first in ((COMM_SELF, False), (COMM_WORLD, True)):
        checkpoint = Checkpoint(shared_path / "run.h5", comm=comm)
        stepper = TimeStepper(busy_flow(checkpoint.mesh), dt=1e-3)
        if asked_first:
            TimeAverages(stepper.flow, start=2.5e-3)
        checkpoint.restore(stepper)
        run(stepper, 0.01)
        assert_same(readings(stepper.flow), readings(whole.flow), 1e-8)


def test_starting_anew():
    flow = flow_of("square")
    stepper = TimeStepper(flow, dt=1e-3)
    with pytest.raises(ValueError, match="make a TimeAverages"):
        Probes(flow, [(0.5, 0.5)]).mean_velocity()
    run(stepper, 2e-3)
    averages = TimeAverages(flow)
    run(stepper, 5e-3)
    assert TimeAverages(flow).duration == pytest.approx(3e-3)
    averages.reset()
    with pytest.raises(ValueError, match="nothing has been averaged"):
        averages.velocity()
    run(stepper, 6e-3)
    assert averages.duration == pytest.approx(1e-3)
    assert TimeAverages(flow, start=1.0).duration == 0


def test_an_old_checkpoint_has_no_torque_until_the_next_step():
    checkpoint = Checkpoint(DATA / "checkpoint_format_1.h5")
    checkpoint.restore(flow := busy_flow(checkpoint.mesh))
    with pytest.raises(ValueError, match="take a step"):
        flow.torque(4)
    TimeStepper(flow, dt=1e-3).advance()
    assert flow.torque(4) != 0
