import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from _channel import channel_flow, channel_mesh
from _cli import SCHEMES
from firedrake import COMM_WORLD, SpatialCoordinate, as_vector
from mpi4py import MPI
from support import (
    CHECKOUT,
    DATA,
    THIN,
    assert_same,
    busy_flow,
    busy_scalars,
    fingerprint,
    flow_of,
    mesh_of,
    norm,
    normal_jumps,
    scalar_fingerprint,
    swirl,
    warm_flow,
    without_multiplier,
)

from relaxed_hdg import (
    Checkpoint,
    Flow,
    Inflow,
    NoSlip,
    Outflow,
    Probes,
    Signal,
    StokesSolver,
    TimeAverages,
    TimeStepper,
    Velocity,
    Windkessel,
    save_checkpoint,
)
from relaxed_hdg.output import checkpoint as checkpoint_module


def steps(stepper, count):
    for _ in range(count):
        stepper.advance()
    return stepper


def first_ranks(count):
    comm = COMM_WORLD.Split(0 if COMM_WORLD.rank < count else MPI.UNDEFINED)
    return None if comm == MPI.COMM_NULL else comm


CASES = [
    *(
        (kind, {"dt": 1e-3, "scheme": scheme})
        for kind in ("curved square", "periodic square")
        for scheme in SCHEMES
    ),
    ("curved cube", {"dt": 1e-3, "scheme": "sbdf3"}),
    ("curved square", {"cfl": 2.0, "scheme": "sbdf3"}),
    ("square", {"dt": 1e-3, "scheme": "sbdf2", "reconstruct_steps": True}),
    ("rescaled stretched square", {"dt": 1e-3, "scheme": "sbdf2"}),
]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind, settings", CASES, ids=str)
def test_ten_steps_equal_five_and_five(kind, settings, shared_path):
    """On three ranks it saves on two of them, and resumes on one and on all."""
    path, halfway, end = shared_path / "run.h5", None, None
    if comm := first_ranks(2):
        stepper = steps(TimeStepper(flow_of(kind, comm), **settings), 5)
        save_checkpoint(path, stepper)
        halfway = fingerprint(stepper.flow)
        end = fingerprint(steps(stepper, 5).flow)
    halfway, end = COMM_WORLD.bcast((halfway, end))
    for size in sorted({1, COMM_WORLD.size}):
        if comm := first_ranks(size):
            checkpoint = Checkpoint(path, comm=comm)
            stepper = TimeStepper(busy_flow(checkpoint.mesh, "periodic" in kind), **settings)
            checkpoint.restore(stepper)
            assert_same(fingerprint(stepper.flow), halfway, 1e-12)
            assert_same(fingerprint(steps(stepper, 5).flow), end, 1e-7 if kind in THIN else 1e-11)
            assert stepper.steps == 10


@pytest.mark.parallel([1, 2])
def test_a_run_resumes_just_after_its_step_has_shrunk(shared_path):
    whole = steps(TimeStepper(flow_of("curved square"), dt=1e-3), 10)
    whole.dt = 1e-5
    save_checkpoint(shared_path / "run.h5", steps(whole, 3))
    checkpoint = Checkpoint(shared_path / "run.h5")
    checkpoint.restore(resumed := TimeStepper(busy_flow(checkpoint.mesh), dt=1e-5))
    assert_same(fingerprint(steps(resumed, 5).flow), fingerprint(steps(whole, 5).flow), 1e-9)


@pytest.mark.parallel([1, 2])
def test_a_netgen_mesh_keeps_its_names_and_can_be_saved_again(shared_path):
    flow = channel_flow(channel_mesh(4), 4)
    StokesSolver(flow).solve()
    expected = flow.force("cylinder")
    for _ in range(2):
        save_checkpoint(shared_path / "flow.h5", flow)
        checkpoint = Checkpoint(shared_path / "flow.h5")
        flow = channel_flow(checkpoint.mesh, checkpoint.degree)
        checkpoint.restore(flow)
        assert_same(flow.force("cylinder"), expected, 1e-13)
    StokesSolver(flow).solve()
    assert_same(flow.force("cylinder"), expected, 1e-10)


@pytest.mark.parallel([1, 2])
def test_format_1_opens():
    """The file was saved after five steps of this run, and must never be written again."""
    settings = {"dt": 1e-3, "scheme": "sbdf3"}
    checkpoint = Checkpoint(DATA / "checkpoint_format_1.h5")
    assert (checkpoint.time, checkpoint.degree, checkpoint.viscosity) == (5e-3, 2, 0.05)
    stepper = TimeStepper(busy_flow(checkpoint.mesh, method="relaxed"), **settings)
    checkpoint.restore(stepper)
    assert stepper.flow.force("inlet").tolist() == stepper.flow.force(1).tolist()
    assert_same(fingerprint(stepper.flow), np.loadtxt(DATA / "checkpoint_format_1.txt"), 1e-10)
    flow = busy_flow(mesh_of("curved square", 2), method="relaxed")
    whole = steps(TimeStepper(flow, **settings), 10)
    assert_same(fingerprint(steps(stepper, 5).flow), fingerprint(whole.flow), 1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", ["ars222", "sbdf2", "sbdf3"])
def test_steps_that_follow_a_tolerance_go_on_as_if_they_had_never_stopped(scheme, shared_path):
    settings = {"tolerance": 1e-3, "scheme": scheme}
    whole = TimeStepper(flow_of("square"), **settings)
    for count in (2, 37):  # before the first estimate, and among later ones
        save_checkpoint(shared_path / "run.h5", steps(whole, count))
        checkpoint = Checkpoint(shared_path / "run.h5")
        resumed = TimeStepper(busy_flow(checkpoint.mesh), **settings)
        checkpoint.restore(resumed)
        times = [[stepper.advance() for _ in range(130)] for stepper in (whole, resumed)]
        np.testing.assert_allclose(*times, rtol=1e-5)
        assert len(set(np.diff(times[0]).round(12))) > 1 or count > 2
        assert_same(fingerprint(resumed.flow), fingerprint(whole.flow), 1e-5)


@pytest.mark.parallel([1, 2])
def test_format_2_opens():
    """The file was saved after 30 steps of this run, and must never be written again."""
    checkpoint = Checkpoint(DATA / "checkpoint_format_2.h5")
    stepper = TimeStepper(busy_flow(checkpoint.mesh), tolerance=1e-3)
    checkpoint.restore(stepper)
    *stored, last_step = np.loadtxt(DATA / "checkpoint_format_2.txt")
    assert_same(fingerprint(stepper.flow), stored, 1e-10)
    assert (stepper.steps, stepper.dt) == (30, last_step)
    assert stepper.advance() - checkpoint.time > last_step / 2  # it need not start again


def pulsing(mesh, method="relaxed"):
    inlet = Inflow(Signal(lambda t: 1 + np.sin(20 * t)))
    boundaries = {1: inlet, 2: Windkessel(3, 0.02, 5), "on_boundary": NoSlip()}
    flow = Flow(mesh, degree=2, viscosity=0.05, boundaries=boundaries, method=method)
    return TimeStepper(flow, dt=1e-3)


def with_means(flow):
    wall = Probes(flow, [(0.2, 0), (0.3, 0)])
    means = wall.mean_wall_shear().ravel(), wall.mean_wall_shear_magnitude(), wall.mean_pressure()
    stress = 1e3 * Probes(flow, [(0.3, 0.4)]).reynolds_stress().ravel()
    return np.hstack([fingerprint(flow), flow.torque(3), *means, stress])


def moments_over_time(flow):
    inside, wall = Probes(flow, [(0.3, 0.4)]), Probes(flow, [(0.2, 0), (0.3, 0)])
    velocity = inside.mean_velocity()
    square = inside.reynolds_stress() + velocity.T @ velocity
    shear = wall.mean_wall_shear(), wall.mean_wall_shear_magnitude()
    return velocity, square, wall.mean_pressure(), *shear


@pytest.mark.parallel([1, 2])
def test_format_3_opens():
    """The file was saved after five steps of this run, and must never be written again."""
    checkpoint = Checkpoint(DATA / "checkpoint_format_3.h5")
    checkpoint.restore(stepper := pulsing(checkpoint.mesh))
    assert_same(with_means(stepper.flow), np.loadtxt(DATA / "checkpoint_format_3.txt"), 1e-10)
    TimeAverages((whole := pulsing(mesh_of("curved square", 2))).flow, start=5e-3)
    stored = moments_over_time(stepper.flow)
    assert_same(fingerprint(steps(stepper, 5).flow), fingerprint(steps(whole, 10).flow), 1e-9)
    # The stored means have the start from rest wrong, so compare what the next steps add to them.
    # The file lacks the last step's own means, which changes that by the error of one step.
    both = moments_over_time(stepper.flow), moments_over_time(whole.flow)
    for first, overall, last, tolerance in zip(stored, *both, (1e-9, 1e-3, 1e-4, 1e-4, 1e-4)):
        assert_same(2 * overall - first, last, tolerance)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.filterwarnings("ignore:set_state does not carry means")
def test_older_formats_go_on_with_the_top_multiplier(version):
    """From their velocity, and nearer to the conforming method than without it."""
    checkpoint, flows = Checkpoint(DATA / f"checkpoint_format_{version}.h5"), []
    for method, carries in (("auto", True), ("auto", False), ("conforming", False)):
        if version == 3:
            flow = pulsing(checkpoint.mesh, method).flow
        elif version == 4:
            flow, _ = warm_flow(checkpoint.mesh, method=method)
        else:
            flow = busy_flow(checkpoint.mesh, method=method)
        flow = flow if carries else without_multiplier(flow)
        stepper = TimeStepper(flow, dt=1e-3, scheme="sbdf3" if version == 1 else "sbdf2")
        if method != "conforming":
            checkpoint.restore(stepper)
        else:
            flow.set_state(checkpoint)
        flows.append(steps(stepper, 30).flow)
    ours, relaxed, conforming = (flow.velocity for flow in flows)
    assert norm(ours - conforming) < 0.7 * norm(relaxed - conforming)


def heated_run(mesh):
    flow = busy_flow(mesh)
    scalars = busy_scalars(flow)
    flow.set_velocity(swirl(mesh))
    return TimeStepper(flow, tolerance=1e-3), scalars


@pytest.mark.parallel([1, 2])
def test_format_5_opens():
    """The file was saved after 200 steps of this run, and must never be written again.

    Its text has the state then, and after five more steps.
    """
    checkpoint = Checkpoint(DATA / "checkpoint_format_5.h5")
    stepper, scalars = heated_run(checkpoint.mesh)
    checkpoint.restore(stepper)
    stored, later = np.loadtxt(DATA / "checkpoint_format_5.txt")
    assert_same(scalar_fingerprint(*scalars), stored, 1e-10)
    steps(stepper, 5)
    assert_same(scalar_fingerprint(*scalars), later, 1e-8)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("settings", [{"dt": 1e-4}, {"cfl": 0.5}, {}], ids=str)
def test_a_relaxed_run_on_stretched_cells_goes_on_with_the_default_method(settings):
    """Release 50855d1 saved it, after five steps of 1e-4 on the way to Poiseuille flow."""
    checkpoint = Checkpoint(DATA / "checkpoint_format_1_stretched.h5")
    y = SpatialCoordinate(checkpoint.mesh)[1]
    u = as_vector((4 * y * (1 - y), 0))
    boundaries = {1: Velocity(u), 2: Outflow(), (3, 4): NoSlip()}
    flow = Flow(checkpoint.mesh, degree=2, viscosity=1, boundaries=boundaries)
    stepper = TimeStepper(flow, **settings)
    checkpoint.restore(stepper)
    assert norm(flow.velocity - checkpoint.velocity) < 1e-13 and norm(flow.velocity - u) > 0.01
    assert (
        normal_jumps(flow.raw_velocity)
        > 1e-4
        > 1e-12
        > normal_jumps(steps(stepper, 1).flow.velocity)
    )
    if "dt" in settings:
        stepper.dt = 0.01
    list(stepper.run(1))
    assert norm(flow.velocity - u) < 1e-4


KILLED = """
import os, signal, sys
import firedrake
from support import flow_of
from relaxed_hdg import save_checkpoint
firedrake.CheckpointFile.save_function = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
save_checkpoint(sys.argv[1], flow_of("square"))
"""


def test_a_kill_during_a_write_leaves_the_last_checkpoint(tmp_path):
    stepper = steps(TimeStepper(flow_of("square"), dt=1e-3), 2)
    save_checkpoint(tmp_path / "run.h5", stepper)
    environment = os.environ | {"PYTHONPATH": f"{CHECKOUT}:{CHECKOUT / 'tests'}"}
    run = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "run.h5"], env=environment)
    assert run.returncode == -signal.SIGKILL and (tmp_path / "run.h5.partial").exists()
    assert Checkpoint(tmp_path / "run.h5").time == 2e-3
    save_checkpoint(tmp_path / "run.h5", steps(stepper, 1))
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


@pytest.mark.parallel([1, 2])
def test_unfit_files(shared_path, monkeypatch):
    whole, path = (DATA / "checkpoint_format_1.h5").read_bytes(), shared_path / "bad.h5"
    flipped = bytearray(whole)
    flipped[np.random.default_rng(0).integers(len(whole) - 100)] ^= 1
    for content, message in [
        (whole[:-1000], "truncated"),
        (b"", "not written by"),
        (flipped, "damaged"),
    ]:
        if COMM_WORLD.rank == 0:
            path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            Checkpoint(path)
    with pytest.raises(FileNotFoundError):
        Checkpoint(shared_path / "nothing.h5")
    with pytest.raises(OSError):
        save_checkpoint(path / "run.h5", flow_of("square"))
    with monkeypatch.context() as future:
        future.setattr(checkpoint_module, "FORMAT_VERSION", 99)
        save_checkpoint(path, flow_of("square"))
    with pytest.raises(ValueError, match="format 99.*upgrade"):
        Checkpoint(path)


def test_mismatches():
    checkpoint = Checkpoint(DATA / "checkpoint_format_1.h5")
    mesh = checkpoint.mesh
    for target, message in [
        (flow_of("curved square"), "build it on checkpoint.mesh"),
        (busy_flow(mesh, degree=1), "degree=2, not 1"),
        (busy_flow(mesh, method="conforming"), "method='relaxed'"),
        (TimeStepper(busy_flow(mesh), dt=1e-3, scheme="euler"), "scheme='sbdf3'.*flow alone"),
        (
            TimeStepper(busy_flow(mesh, energy_stable=False), dt=1e-3, scheme="sbdf3"),
            "energy_stable",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            checkpoint.restore(target)
        assert float(getattr(target, "flow", target).time) == 0
    flow = busy_flow(mesh)
    checkpoint.restore(flow)
    assert norm(checkpoint.velocity - flow.velocity) < 0.01 * norm(flow.velocity)
