"""A script's own code inside a solve: its signal handlers, monitors and Signals."""

import signal
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from firedrake import COMM_WORLD, Constant
from support import assert_same, fingerprint, flow_of, mesh_of

from relaxed_hdg import (
    Checkpoint,
    Flow,
    Probes,
    Scalar,
    Signal,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Value,
    Velocity,
    save_checkpoint,
)
from relaxed_hdg._support.error_copy import PackedError
from relaxed_hdg.output import checkpoint as checkpoint_module

PRESETS = ["direct", "iterative"]
IS_LAST_RANK = COMM_WORLD.rank == COMM_WORLD.size - 1


class TableEnded(Exception):
    def __init__(self, time, end):
        super().__init__(f"t = {time} lies after {end}")
        self.time, self.lock = time, threading.Lock()


class Rewording(Exception):
    def __init__(self, name):
        super().__init__(f"no column {name}")


def local_error():
    class Local(ValueError):
        pass

    return Local("made in a function")


@contextmanager
def handling(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        assert signal.signal(number, before) is handler


def uniform_flow(speed, mesh=None):
    walls = {"on_boundary": Velocity(Signal(speed) * Constant((1, 0)))}
    flow = Flow(mesh or mesh_of("square"), degree=2, viscosity=1, boundaries=walls)
    flow.set_velocity((1, 0))
    return flow


def speed_of(flow):
    return Probes(flow, [(0.4, 0.3)]).velocity()[0, 0]


@pytest.mark.parametrize(
    "preset, name", [("iterative", "SIGTERM"), ("direct", "SIGXCPU"), ("direct", "SIGRTMIN")]
)
def test_a_handler_runs_when_the_step_has_ended(preset, name):
    pending, seen = [getattr(signal, name)], []

    def speed(t):
        if t > 0.15 and pending:
            signal.raise_signal(pending.pop())
        return 1 + t

    def handler(*_):
        seen.append((stepper.steps, float(flow.time), speed_of(flow)))
        raise KeyboardInterrupt

    flow = uniform_flow(speed)
    stepper = TimeStepper(flow, dt=0.1, solver_parameters=preset)
    with handling(pending[0], handler), pytest.raises(KeyboardInterrupt):
        list(stepper.run(1))
    np.testing.assert_allclose(seen, [(2, 0.2, 1.2)], atol=1e-6)
    assert float(flow.time) == pytest.approx(0.2)


def test_a_handler_that_saves_waits_for_the_save_under_way(tmp_path, monkeypatch):
    flow, pending, seal = flow_of("square"), [signal.SIGUSR1], checkpoint_module._seal  # noqa: SLF001

    def signalled_seal(path):
        if pending:
            signal.raise_signal(pending.pop())
        seal(path)

    def handler(*_):
        flow.time.assign(2)
        save_checkpoint(tmp_path / "run.h5", flow)

    monkeypatch.setattr(checkpoint_module, "_seal", signalled_seal)
    with handling(signal.SIGUSR1, handler):
        save_checkpoint(tmp_path / "run.h5", flow)
    assert Checkpoint(tmp_path / "run.h5").time == 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("preset, part", [("iterative", 0), ("direct", 1)], ids=["flow", "scalar"])
def test_ctrl_c_cuts_a_steady_solve_short(preset, part):
    (flow, solve, parts), calls = watched_by_scripts(StokesSolver, preset), []

    def monitor(*_):
        calls.append(IS_LAST_RANK and signal.raise_signal(signal.SIGINT))

    parts[part].setMonitor(monitor)
    with handling(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        solve()
    assert len(calls) <= 3 and flow.kinetic_energy() == 0


@pytest.mark.parametrize(
    "error",
    [
        TableEnded(2, 1),
        Rewording("rate"),
        local_error(),
        FileNotFoundError(2, "No such file", "rates.csv"),
        KeyError(lambda: 0),
        SystemExit(3),
    ],
    ids=lambda error: type(error).__name__,
)
def test_a_copy_of_an_error_has_its_class_and_its_words(error):
    copy = PackedError(error).unpack()
    assert type(copy) is type(error) and str(error) in str(copy)
    assert isinstance(error, KeyError) or copy.args == error.args
    for name in ("time", "errno", "filename", "code"):
        assert getattr(copy, name, None) == getattr(error, name, None)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("everywhere", [False, True])
def test_an_error_in_a_signal_reaches_the_script(everywhere):
    pending = []

    def speed(t):
        if t > 0.15 and pending and (everywhere or IS_LAST_RANK):
            raise pending[0]
        return 1 + t

    flow = uniform_flow(speed)
    stepper = TimeStepper(flow, dt=0.1)
    stepper.advance()
    for error in (TableEnded(0.2, 0.15), local_error(), SystemExit(3), StopIteration()):
        pending[:] = [error]
        with pytest.raises(type(error)) as caught:
            stepper.advance()
        assert str(caught.value) == str(error) and float(flow.time) == 0.1
        assert (caught.value is error) == (everywhere or IS_LAST_RANK)
    pending.clear()
    assert stepper.advance() == 0.2 and speed_of(flow) == pytest.approx(1.2)


@pytest.mark.parametrize("call", ["restore", "set_state"])
def test_taking_over_a_state_moves_time_and_velocity_together(call, tmp_path):
    pending, seen = [], []

    def speed(t):
        if t > 0 and pending:
            pending.pop()()
        return 1 + t

    def fail():
        raise TableEnded(0.1, 0)

    source = uniform_flow(speed)
    TimeStepper(source, dt=0.1).advance()
    save_checkpoint(tmp_path / "run.h5", source)
    saved = Checkpoint(tmp_path / "run.h5")
    flow = uniform_flow(speed, saved.mesh)
    take_over = {
        "restore": lambda: saved.restore(flow),
        "set_state": lambda: flow.set_state(saved),
    }[call]
    pending.append(fail)
    with pytest.raises(TableEnded):
        take_over()
    assert (float(flow.time), speed_of(flow)) == pytest.approx((0, 1))
    pending.append(lambda: signal.raise_signal(signal.SIGUSR1))
    with handling(signal.SIGUSR1, lambda *_: seen.append((float(flow.time), speed_of(flow)))):
        take_over()
    np.testing.assert_allclose(seen, [(0.1, 1.1)])


def watched_by_scripts(kind, preset):
    """A flow, its solve, and the PETSc solvers that take a monitor."""
    flow = flow_of("square")
    Scalar(flow, "dye", diffusivity=0.1, boundaries={"on_boundary": Value(1)})
    solver = kind(flow, solver_parameters=preset, **({"dt": 1e-3} if kind is TimeStepper else {}))
    parts = [solver.ksp, solver.scalar_ksp("dye")]
    if kind is SteadySolver:
        parts += [solver.snes, solver.snes.getKSP()]
    elif preset == "iterative":
        parts.append(solver.ksp.getPC().getFieldSplitSubKSP()[0])
    return flow, solver.advance if kind is TimeStepper else solver.solve, parts


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("kind", [StokesSolver, SteadySolver, TimeStepper])
def test_an_error_in_a_monitor_on_one_rank_reaches_all(kind, preset):
    expected, solve, _ = watched_by_scripts(kind, preset)
    solve()
    flow, solve, parts = watched_by_scripts(kind, preset)
    before, cause = flow.core.state, OSError("the disk is full")
    for part in parts:
        error = local_error()

        def monitor(solver, iteration, residual, error=error):
            if iteration == 1 and IS_LAST_RANK:
                raise error from cause

        part.setMonitor(monitor)
        with pytest.raises(type(error), match="made in a function") as caught:
            solve()
        assert not IS_LAST_RANK or (caught.value is error and error.__cause__ is cause)
        assert flow.core.state is before and float(flow.time) == 0
        assert part.getMonitor()[0][0] is monitor
        part.monitorCancel()
    solve()
    assert_same(fingerprint(flow), fingerprint(expected), 1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("part", ["snes", "ksp"])
def test_an_error_in_a_convergence_test_reaches_the_script(part):
    solver = SteadySolver(flow_of("square"), solver_parameters="iterative")
    error, expected = TableEnded(2, 1), flow_of("square")

    def converged(*_):
        raise error

    getattr(solver, part).setConvergenceTest(converged)
    with pytest.raises(TableEnded) as caught:
        solver.solve()
    assert caught.value is error
    getattr(solver, part).setConvergenceTest(None if part == "ksp" else "default")
    solver.solve()
    SteadySolver(expected).solve()
    assert_same(fingerprint(solver.flow), fingerprint(expected), 1e-8)
