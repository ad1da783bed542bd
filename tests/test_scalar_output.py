"""Scalars and a varying viscosity in results, on several ranks, and across a restart."""

import numpy as np
import pytest
from _cli import SCHEMES
from firedrake import COMM_SELF, COMM_WORLD, Constant, SpatialCoordinate, sin
from support import (
    DATA,
    THIN,
    assert_same,
    busy_flow,
    busy_scalars,
    fingerprint,
    mesh_of,
    norm,
    scalar_fingerprint,
    swirl,
    warm_flow,
    without_multiplier,
)
from test_checkpoint import first_ranks, steps
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from relaxed_hdg import (
    Checkpoint,
    Flow,
    Flux,
    NoSlip,
    ParaViewWriter,
    Probes,
    Scalar,
    SteadySolver,
    TimeAverages,
    TimeStepper,
    save_checkpoint,
)


def repeatable_flow(mesh, periodic=False):
    """The top multiplier's corrections would depend on which viscosity was last factored."""
    flow, scalars = warm_flow(mesh, periodic)
    return without_multiplier(flow), scalars


def started(mesh, periodic=False, **settings):
    flow, scalars = repeatable_flow(mesh, periodic)
    flow.set_velocity(swirl(mesh))
    TimeAverages(flow)
    return TimeStepper(flow, **settings), scalars


def with_means(scalars):
    flow = scalars[0].flow
    means = [norm(TimeAverages(flow).scalar(scalar)) for scalar in scalars]
    return np.hstack([scalar_fingerprint(*scalars), means])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "kind, settings",
    [
        *(("curved square", {"dt": 1e-3, "scheme": scheme}) for scheme in SCHEMES),
        ("periodic square", {"cfl": 0.5}),
        ("square", {"tolerance": 1e-3}),
        ("rescaled stretched square", {"dt": 1e-4}),
        ("cube", {"dt": 1e-3, "scheme": "sbdf3"}),
    ],
    ids=str,
)
def test_ten_steps_equal_five_and_five(kind, settings, shared_path, settled_stages):
    """On three ranks it saves on two of them, and resumes on one and on all."""
    path, periodic, halfway, end = shared_path / "run.h5", "periodic" in kind, None, None
    if comm := first_ranks(2):
        stepper, scalars = started(mesh_of(kind, comm=comm), periodic, **settings)
        save_checkpoint(path, steps(stepper, 5))
        halfway = with_means(scalars)
        steps(stepper, 5)
        end = with_means(scalars)
    halfway, end = COMM_WORLD.bcast((halfway, end))
    for size in sorted({1, COMM_WORLD.size}):
        if comm := first_ranks(size):
            checkpoint = Checkpoint(path, comm=comm)
            flow, scalars = repeatable_flow(checkpoint.mesh, periodic)
            checkpoint.restore(stepper := TimeStepper(flow, **settings))
            assert checkpoint.viscosity is None and list(checkpoint.scalars) == ["heat", "dye"]
            assert_same(with_means(scalars), halfway, 1e-11)
            steps(stepper, 5)
            assert_same(
                with_means(scalars), end, 1e-6 if kind in THIN or not settings.get("dt") else 1e-7
            )


@pytest.mark.parallel([3])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["stretched curved square", "cube"])
def test_three_ranks_give_what_one_does(kind, solver):
    results = []
    for comm in (COMM_SELF, COMM_WORLD):
        flow, scalars = warm_flow(mesh_of(kind, comm=comm), viscosity=1)
        SteadySolver(flow, solver_parameters=solver).solve()
        steady = scalar_fingerprint(*scalars)
        scalars[0].set(SpatialCoordinate(flow.mesh)[0])
        steps(TimeStepper(flow, dt=1e-3, solver_parameters=solver), 4)
        results.append([steady, scalar_fingerprint(*scalars)])
    assert_same(*results, 1e-8 if solver == "direct" else 1e-4)


@pytest.mark.parallel([1, 2])
def test_format_4_opens(settled_stages):
    """The file was saved after five steps of this run, and must never be written again."""
    checkpoint = Checkpoint(DATA / "checkpoint_format_4.h5")
    flow, scalars = repeatable_flow(checkpoint.mesh)
    checkpoint.restore(stepper := TimeStepper(flow, dt=1e-3))
    assert_same(with_means(scalars), np.loadtxt(DATA / "checkpoint_format_4.txt"), 1e-10)
    whole, others = started(mesh_of("curved square", 2), dt=1e-3)
    steps(stepper, 5)
    steps(whole, 10)
    assert_same(with_means(scalars), with_means(others), 1e-7)


def test_scalars_are_restored_by_name():
    checkpoint = Checkpoint(DATA / "checkpoint_format_4.h5")
    flow, walls = busy_flow(checkpoint.mesh), {"on_boundary": Flux(0)}
    new, dye = (Scalar(flow, name, diffusivity=0, boundaries=walls) for name in ("new", "dye"))
    new.set(7)
    with pytest.raises(ValueError, match="has the scalar 'heat', and the flow has not"):
        checkpoint.restore(flow)
    assert float(flow.time) == 0
    heat = Scalar(flow, "heat", diffusivity=0, boundaries=walls)
    checkpoint.restore(stepper := TimeStepper(flow, dt=1e-3))
    assert max(norm(c.value - checkpoint.scalars[c.name]) for c in (dye, heat)) < 1e-14
    stepper.advance()
    assert norm(new.value - 7) < 1e-12 and norm(TimeAverages(flow).scalar("new") - 7) < 1e-12


def test_an_old_checkpoint_takes_scalars_on():
    checkpoint = Checkpoint(DATA / "checkpoint_format_1.h5")
    heat, _ = busy_scalars(flow := busy_flow(checkpoint.mesh))
    checkpoint.restore(stepper := TimeStepper(flow, dt=1e-3, scheme="sbdf3"))
    assert_same(fingerprint(flow), np.loadtxt(DATA / "checkpoint_format_1.txt"), 1e-10)
    assert checkpoint.scalars == {} and heat.total() == 0
    assert stepper.advance() == pytest.approx(6e-3) and heat.total() != 0


@pytest.mark.parallel([1, 2])
def test_probes_means_and_paraview(shared_path):
    """c = x + t, in a fluid at rest."""
    mesh = mesh_of("curved square")
    x, y = SpatialCoordinate(mesh)
    settings = {"viscosity": 2 + sin(y), "stress": "symmetric"}
    flow = Flow(mesh, degree=2, boundaries={"on_boundary": NoSlip()}, **settings)
    walls = {"on_boundary": Flux(0)}
    age = Scalar(flow, "âge du fluide", diffusivity=0, boundaries=walls, source=Constant(1))
    age.set(x)
    averages = TimeAverages(flow, start=0.25)
    list(TimeStepper(flow, dt=0.1).run(1))
    probes = Probes(flow, [(0.3, 0.4), (0.9, 0.5)])
    assert_same(
        [probes.scalar(age), probes.mean_scalar(age.name)], [[1.3, 1.9], [0.925, 1.525]], 1e-12
    )
    assert norm(averages.scalar(age) - x - 0.625) < 1e-12 and age.value.name() == age.name

    ParaViewWriter(shared_path / "flow.pvd", flow).write()
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(shared_path / "flow" / f"frame_0.{'p' * (COMM_WORLD.size > 1)}vtu"))
    reader.Update()
    points = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())
    data = reader.GetOutput().GetPointData()
    for name, expected, tolerance in [
        (age.name, points[:, 0] + 1, 1e-12),
        (f"mean_{age.name}", points[:, 0] + 0.625, 1e-12),
        ("viscosity", 2 + np.sin(points[:, 1]), 1e-3),
    ]:
        assert_same(vtk_to_numpy(data.GetArray(name)), expected, tolerance)


@pytest.mark.parallel([3])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_rank_may_have_no_cells(solver, shared_path):
    results = []
    for comm in (COMM_SELF, COMM_WORLD):
        flow, scalars = warm_flow(mesh_of("square", 1, comm), viscosity=1)
        SteadySolver(flow, solver_parameters=solver).solve()
        TimeAverages(flow)
        stepper = steps(TimeStepper(flow, solver_parameters=solver), 6)
        results.append(with_means(scalars))
    ParaViewWriter(shared_path / "flow.pvd", flow).write()
    save_checkpoint(shared_path / "run.h5", stepper)
    assert_same(*results, 1e-4)
