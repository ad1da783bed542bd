"""Means over time, and the wall's fields in ParaView."""

from functools import cache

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
    Slip,
    TimeAverages,
    TimeStepper,
    Velocity,
    save_checkpoint,
)


def run(stepper, until):
    for _ in stepper.run(until):
        pass


def swinging_flow(scheme, dt):
    """Couette flow of the strength 1 + 2 sin ωt, with p = (3 + sin ωt)(1 - x), over a period."""
    mesh, time, omega = mesh_of("slanted square"), Constant(0.0), 20 * np.pi
    y, swing = SpatialCoordinate(mesh)[1], sin(omega * time)
    u = as_vector(((1 + 2 * swing) * y, 0))
    forcing = as_vector((2 * omega * cos(omega * time) * y - 3 - swing, 0))
    boundaries = {(1, 4): Velocity(u), 2: Outflow(), 3: NoSlip()}
    flow = Flow(mesh, degree=3, viscosity=0.5, boundaries=boundaries, forcing=forcing, time=time)
    flow.set_velocity(u)
    averages = TimeAverages(flow, start=0.0123)
    run(TimeStepper(flow, dt=dt, scheme=scheme), 0.1123)
    return flow, averages


@pytest.fixture(scope="module")
def swinging():
    return swinging_flow("sbdf3", 2.5e-4)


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


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "scheme, error, wall_error",
    [("euler", 8e-3, 0.15), ("ars222", 5e-5, 4e-4), ("sbdf2", 5e-4, 3e-3)],
)
def test_the_means_of_the_other_schemes(scheme, error, wall_error):
    flow, _ = swinging_flow(scheme, 1e-3)
    inside, wall = Probes(flow, [(0.3, 0.6)]), Probes(flow, [(0.3, 0)])
    assert_same(inside.mean_velocity(), [(0.6, 0)], error)
    assert_same(inside.mean_pressure(), [2.1], error)
    assert_same(inside.reynolds_stress(), [[(0.72, 0), (0, 0)]], error)
    assert_same(wall.mean_wall_shear(), [(0.5, 0)], wall_error)
    assert_same(wall.mean_wall_shear_magnitude(), [0.5 * SIZE], wall_error)
    assert_same(wall.oscillatory_shear_index(), [(1 - 1 / SIZE) / 2], wall_error)


def in_paraview(flow, folder):
    """Return the points' x and y, and a function that gives a field by its name."""
    ParaViewWriter(folder / "flow.pvd", flow).write()
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(folder / "flow" / "frame_0.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    x, y, _ = vtk_to_numpy(grid.GetPoints().GetData()).T

    def field(name):
        return vtk_to_numpy(grid.GetPointData().GetArray(name))

    return x, y, field


def test_paraview_shows_them(swinging, tmp_path):
    x, y, field = in_paraview(swinging[0], tmp_path)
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


@cache
def separating_flow(shape, steady, swinging):
    """Over a period of the floor's shear ν (steady + swinging · sin ωt), with a `shape` in x."""
    mesh, time, omega = mesh_of("square"), Constant(0.0), 20 * np.pi
    x, y = SpatialCoordinate(mesh)
    slope = Constant(1e-6) * (x - 0.4)  # so slow that convection is negligible
    mean = as_vector((slope * y, -1e-6 * y**2 / 2))
    wave = Constant(shape) * mean + Constant(1 - shape) * as_vector((1e-6 * y, 0))
    steady, swinging = Constant(steady), Constant(swinging)
    u = steady * mean + swinging * sin(omega * time) * wave
    forcing = swinging * omega * cos(omega * time) * wave
    boundaries = {3: NoSlip(), (1, 2, 4): Velocity(u)}
    flow = Flow(mesh, degree=3, viscosity=1, boundaries=boundaries, forcing=forcing, time=time)
    flow.set_velocity(u)
    TimeAverages(flow)
    run(TimeStepper(flow, dt=5e-4, scheme="sbdf3"), 0.1)
    return flow


@pytest.mark.parametrize(
    "shape, swinging, size_error, index_error",
    [(1, 0, 1e-6, 1e-9), (1, 2, 1e-3, 1e-3), (0, 0.2, 4e-3, 0.01)],
    ids=["steady", "the separation point stays", "it moves"],
)
def test_the_shear_beside_a_separation_point(shape, swinging, size_error, index_error):
    """The point lies inside a facet, where the size of the shear has a kink."""
    x = np.linspace(0.01, 0.99, 100)
    floor = Probes(separating_flow(shape, 1, swinging), np.column_stack([x, 0 * x]))
    swing = swinging * np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False))[:, None]
    shear = x - 0.4 + swing * (x - 0.4 if shape else 1)
    size = np.abs(shear).mean(0)
    assert_same(1e6 * floor.mean_wall_shear()[:, 0], x - 0.4, size_error)
    assert_same(1e6 * floor.mean_wall_shear_magnitude(), size, size_error)
    index = (1 - np.abs(x - 0.4) / size) / 2
    assert np.abs(floor.oscillatory_shear_index() - index).max() < index_error


def test_a_steady_shear_has_no_index_at_a_corner():
    """The two walls there have shears of different directions."""
    corners = Probes(separating_flow(1, 1, 0), [(0, 0), (1, 0), (0, 1), (1, 1), (0.4, 0)])
    assert np.abs(corners.oscillatory_shear_index()).max() < 1e-9


def test_paraview_has_no_index_in_a_steady_flow(tmp_path):
    x, y, field = in_paraview(separating_flow(1, 1, 0), tmp_path)
    assert np.abs(field("oscillatory_shear_index")).max() < 1e-9
    size = 1e6 * field("mean_wall_shear_magnitude")
    floor = (y == 0) & (x > 0.01) & (x < 0.99) & (size != 0)
    assert floor.sum() >= 10
    assert_same(size[floor], np.abs(x[floor] - 0.4), 1e-6)


def test_a_wall_without_shear_has_no_index():
    """The whole fluid swings to and fro as one body, and leaves only round-off as its shear."""
    time = Constant(0.0)
    boundaries = {(1, 2, 4): Velocity(as_vector((1e-9 * sin(60 * time), 0))), 3: Slip()}
    flow = Flow(mesh_of("square"), degree=2, viscosity=1, boundaries=boundaries, time=time)
    TimeAverages(flow)
    run(TimeStepper(flow, dt=5e-3, scheme="euler"), 0.1)
    assert not Probes(flow, [(0.3, 0), (0.3, 1), (0, 0.6)]).oscillatory_shear_index().any()


def test_no_variance_is_negative():
    """That of v is y⁴ times a number, which an interpolation of degree 3 takes below zero."""
    flow, y = separating_flow(1, 1, 2), np.linspace(0, 0.25, 30)
    stress = Probes(flow, np.column_stack([0.3 + 0 * y, y])).reynolds_stress()
    wave = 1e-6 * np.column_stack([-0.1 * y, -(y**2) / 2])
    assert_same(stress, 2 * wave[:, :, None] * wave[:, None], 0.05)
    assert np.linalg.eigvalsh(stress).min() > -1e-12 * stress.max()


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
