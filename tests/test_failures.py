"""Failures are reported promptly and by their cause, and leave the solvers fit for use."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from firedrake import (
    Constant,
    ConvergenceError,
    DistributedMeshOverlapType,
    FacetNormal,
    RectangleMesh,
    SpatialCoordinate,
    UnitSquareMesh,
    as_vector,
    conditional,
    exp,
)
from firedrake.petsc import PETSc
from support import CHECKOUT, assert_same, busy_flow, fingerprint, flow_of, mesh_of

from relaxed_hdg import (
    Flow,
    NoSlip,
    Outflow,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Traction,
    Velocity,
)

PRESETS = ["direct", "iterative"]


@pytest.mark.parametrize("solver", [StokesSolver, SteadySolver])
def test_one_atmosphere_does_not_hide_a_slow_flow(solver):
    height, drop = 0.1, 1e-8
    mesh = RectangleMesh(16, 4, 4 * height, height)
    ends = {
        end: Traction(-Constant(101.325 + drop * (end == 1)) * FacetNormal(mesh)) for end in (1, 2)
    }
    flow = Flow(mesh, degree=2, viscosity=1e-6, boundaries=ends | {(3, 4): NoSlip()})
    solver(flow, solver_parameters="iterative").solve()
    assert flow.flux(2) == pytest.approx(drop * height**2 / 48e-6, rel=1e-3)


@pytest.mark.parametrize("scheme, viscosity, dt", [("euler", 100, 0.1), ("sbdf2", 1e3, 0.1)])
def test_an_inflow_that_stops(scheme, viscosity, dt):
    energies = []
    for preset in PRESETS:
        inflow = Constant((1, 0))
        boundaries = {1: Velocity(inflow), 2: Outflow(), (3, 4): NoSlip()}
        flow = Flow(mesh_of("square"), degree=2, viscosity=viscosity, boundaries=boundaries)
        stepper = TimeStepper(flow, dt=dt, scheme=scheme, solver_parameters=preset)
        list(stepper.run(6 * dt))
        inflow.assign((0, 0))
        list(stepper.run(14 * dt))
        energies.append(flow.kinetic_energy())
    assert 0 < energies[1] == pytest.approx(energies[0], rel=1e-3, abs=0)


@pytest.mark.parametrize("steps", [{"cfl": 0.9}, {"tolerance": 1e-2}])
def test_automatic_steps_report_a_blow_up_promptly(steps):
    """Energy comes in through a plain outlet, ever faster."""
    boundaries = {(1, 2): Outflow(), (3, 4): Slip()}
    mesh = mesh_of("square")
    mesh.coordinates.dat.data[:, 1] *= 1 + 2 * mesh.coordinates.dat.data_ro[:, 0]
    flow = Flow(mesh, degree=2, viscosity=1e-2, boundaries=boundaries)
    flow.set_velocity((1, 0))
    stepper, times = TimeStepper(flow, **steps), []
    stepper.advance()
    saved = stepper.core.save()
    with pytest.raises(ConvergenceError, match="blew up after t = .* CFL number.*backflow=True"):
        times.extend(stepper.run(100))
    assert (np.diff(times) > 0).all() and len(times) < 3000
    assert np.isfinite(flow.kinetic_energy())
    stepper.core.restore(saved)  # as a checkpoint does
    assert next(stepper.run(100)) == times[0]


def test_a_steep_rise_of_the_data_is_no_blow_up():
    time = Constant(0.0)
    inflow = as_vector((conditional(time < 1, exp(30 * (time - 1)), 1), 0))
    boundaries = {1: Velocity(inflow), 2: Outflow(), (3, 4): Slip()}
    flow = Flow(mesh_of("square"), degree=2, viscosity=0.1, boundaries=boundaries, time=time)
    list(TimeStepper(flow, cfl=0.9, max_dt=0.01).run(1.1))
    assert flow.flux(2) == pytest.approx(1)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("steps", [{"dt": 1e-2}, {"cfl": 0.5, "max_dt": 1e-2}, {"tolerance": 1e-3}])
def test_an_overflow_stops_the_run(steps, preset):
    mesh, size = mesh_of("square"), Constant(1.0)
    forcing = as_vector((size * SpatialCoordinate(mesh)[1], 0))
    flow = Flow(
        mesh, degree=2, viscosity=0.01, boundaries={"on_boundary": NoSlip()}, forcing=forcing
    )
    stepper = TimeStepper(flow, scheme="ars222", solver_parameters=preset, **steps)
    stepper.advance()
    before = fingerprint(flow)
    size.assign(1e250)
    with pytest.raises(ConvergenceError, match="blew up"):
        stepper.advance()
    assert (fingerprint(flow) == before).all()
    size.assign(1)
    stepper.advance()


def press_ctrl_c_in(ksp):
    """Once, from inside the next solve."""
    pending = [signal.SIGINT]
    ksp.setMonitor(lambda *_: pending and signal.raise_signal(pending.pop()))


@pytest.mark.parametrize("preset", PRESETS)
def test_ctrl_c_leaves_every_solver_usable(preset):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    flows = flow_of("square"), flow_of("square")
    for flow, interrupt in zip(flows, (False, True)):
        settings = {"solver_parameters": preset}
        stokes, steady = StokesSolver(flow, **settings), SteadySolver(flow, **settings)
        stepper = TimeStepper(flow, dt=1e-3, **settings)
        for solver, solve in (
            (stokes, stokes.solve),
            (steady, steady.solve),
            (stepper, lambda stepper=stepper: list(stepper.run(3e-3))),
        ):
            if interrupt:
                press_ctrl_c_in(solver.ksp)
                with pytest.raises(KeyboardInterrupt):
                    solve()
            solve()
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert_same(*map(fingerprint, flows), 1e-6)


DEGREE_6 = """
import resource
from firedrake import SpatialCoordinate, UnitCubeMesh, as_vector
from relaxed_hdg import Flow, Probes, SteadySolver, Velocity
resource.setrlimit(resource.RLIMIT_STACK, (2**23, resource.getrlimit(resource.RLIMIT_STACK)[1]))
mesh = UnitCubeMesh(1, 1, 1)
x, y, z = SpatialCoordinate(mesh)
forcing = as_vector((2 * y * z**2 - 1, 2 * z * x**2 - 2, 2 * x * y**2 - 2))
boundaries = {"on_boundary": Velocity(as_vector((y**2, z**2, x**2)))}
flow = Flow(mesh, degree=6, viscosity=1, forcing=forcing, boundaries=boundaries)
SteadySolver(flow).solve()
print(*Probes(flow, [(0.3, 0.4, 0.6)]).velocity()[0])
"""


def test_newton_at_the_highest_degree_fits_the_usual_stack():
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
    run = subprocess.run([sys.executable, "-c", DEGREE_6], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr
    assert list(map(float, run.stdout.split())) == pytest.approx([0.16, 0.36, 0.09], abs=1e-9)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("preset", PRESETS)
def test_a_mesh_without_overlap(preset):
    results = []
    for overlap in ((DistributedMeshOverlapType.NONE, 0), (DistributedMeshOverlapType.FACET, 1)):
        flow = busy_flow(UnitSquareMesh(4, 4, distribution_parameters={"overlap_type": overlap}))
        SteadySolver(flow, solver_parameters=preset).solve()
        results.append([flow.kinetic_energy(), *flow.force(4)])
    assert_same(*results, 1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, preset", [("square", "direct"), ("slanted square", "iterative"), ("cube", "iterative")]
)
def test_a_sweep_frees_its_solvers(kind, preset):
    mesh, matrices = mesh_of(kind), []
    for case in range(4):
        flow = busy_flow(mesh, viscosity=1 + case)
        solvers = (
            SteadySolver(flow, solver_parameters=preset),
            TimeStepper(flow, dt=1e-6, scheme="euler", solver_parameters=preset),
        )
        solvers[0].solve()
        solvers[1].advance()
        matrices += [solver.ksp.getOperators()[0] for solver in solvers]
    # A matrix that only this list holds has one reference.
    assert [matrix.getRefCount() for matrix in matrices[:4]] == [1] * 4


@pytest.mark.parametrize(
    "parameters, error, message",
    [
        ({"ksp_type": "fastest"}, ValueError, "PETSc refuses an option.*fastest"),
        ({"pc_type": "fieldsplit", "split": "both"}, ValueError, "-hdg_split must be one of"),
        ({"pc_factor_mat_solver_type": "magic"}, ConvergenceError, "PETSc reports.*magic"),
        (
            {"pc_type": "fieldsplit", "fieldsplit_velocity_pc_type": "best"},
            ConvergenceError,
            "PETSc reports.*best",
        ),
    ],
)
@pytest.mark.parallel([1, 2])
def test_no_raw_petsc_error_reaches_the_user(parameters, error, message):
    with pytest.raises(error, match=message):
        StokesSolver(flow_of("square"), solver_parameters=parameters).solve()


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parallel([1, 2])
def test_no_raw_numpy_error_reaches_the_user(preset):
    with pytest.raises(ConvergenceError, match="singular or overflow"), np.errstate(all="ignore"):
        StokesSolver(flow_of("square", viscosity=1e308), solver_parameters=preset)


def test_a_petsc_without_mumps_is_named(monkeypatch):
    from relaxed_hdg.linalg import matrices

    class Plain:
        class Sys:
            hasExternalPackage = staticmethod(lambda name: False)

    monkeypatch.setattr(matrices, "PETSc", Plain)
    with pytest.raises(ValueError, match="no MUMPS.*-hdg_pc_factor_mat_solver_type"):
        StokesSolver(flow_of("square"))


def test_cholmod_for_the_steps_leaves_steady_solvers_working(command_line):
    expected = flow_of("square")
    SteadySolver(expected).solve()
    command_line(hdg_pc_factor_mat_solver_type="cholmod")
    flow = flow_of("square")
    StokesSolver(flow).solve()
    SteadySolver(flow).solve()
    assert_same(fingerprint(flow), fingerprint(expected), 1e-10)


def test_a_view_in_the_dictionary_is_shown(tmp_path):
    SteadySolver(flow_of("square"), solver_parameters={"snes_view": f":{tmp_path}/view"}).solve()
    assert "SNES Object" in (tmp_path / "view").read_text()


def test_a_deleted_option_stays_deleted():
    options = PETSc.Options()
    options["hdg_snes_max_it"] = 77
    solver = SteadySolver(flow_of("square"))
    del options["hdg_snes_max_it"]
    solver.solve()
    assert not [name for name in options.getAll() if name.startswith("hdg_")]
    assert solver.snes.getTolerances()[3] == 77
