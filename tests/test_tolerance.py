"""Steps that follow an error estimate."""

import numpy as np
import pytest
from _drift import drifting_vortex
from firedrake import (
    Constant,
    ConvergenceError,
    SpatialCoordinate,
    as_vector,
    conditional,
    diff,
    div,
    exp,
    grad,
    sin,
    tanh,
    variable,
)
from support import convection_of, flow_of, mesh_of, norm, swirl

from relaxed_hdg import (
    Flow,
    Flux,
    NoSlip,
    Outflow,
    Probes,
    Scalar,
    StokesSolver,
    TimeStepper,
    Traction,
    Value,
    Velocity,
    Windkessel,
)

# The weights of a wave, a ramp, a rise and a pulse, then the wave's frequency, ν, and the end.
HISTORIES = {
    "wave": (1, 0, 0, 0, 3, 0.1, 1.5),
    "ramp": (0, 1, 0, 0, 0, 0.02, 2),
    "sudden rise in a slow flow": (0.01, 0, 0.1, 0, 0.1, 0.1, 10),
    "pulse in a slow flow": (0.01, 0, 0, 0.1, 0.1, 1, 10),
    "rise from rest": (0, 0, 0.5, 0, 0, 0.1, 6),
}


def amplitude(t, weights, sin=np.sin, tanh=np.tanh, exp=np.exp):
    late = (t - 5) / 0.05
    shapes = sin(weights[4] * t + 1), t, 1 + tanh(late), exp(-(late**2))
    return sum(weights[i] * shape for i, shape in enumerate(shapes))


def worst_error(history, **steps):
    """Over the run and relative to the largest velocity. The flow is exact in space."""
    mesh, time, viscosity = mesh_of("square", 2), Constant(0.0), Constant(history[5])
    (x, y), t = SpatialCoordinate(mesh), variable(time)
    u = amplitude(t, Constant(history), sin, tanh, exp) * as_vector((x**2 + y, -2 * x * y))
    forcing = diff(u, t) + convection_of(u) - viscosity * div(grad(u))
    flow = Flow(
        mesh, degree=2, viscosity=viscosity, boundaries={"on_boundary": Velocity(u)},
        forcing=forcing, time=time, method="conforming",
    )  # fmt: skip
    flow.set_velocity(u)
    probes = Probes(flow, np.random.default_rng(0).uniform(0, 1, (30, 2)))
    x, y = probes.points.T
    shape, stepper = np.column_stack([x**2 + y, -2 * x * y]), TimeStepper(flow, **steps)
    times, errors = np.transpose([
        (now, np.linalg.norm(probes.velocity() - amplitude(now, history) * shape))
        for now in stepper.run(history[6])
    ])  # fmt: skip
    assert times[-1] == history[6]
    return errors.max() / np.abs(amplitude(times, history)).max() / np.linalg.norm(shape), stepper


@pytest.mark.parametrize(
    "scheme, tolerance",
    [("sbdf2", 1e-3), ("sbdf2", 1e-5), ("ars222", 1e-4), ("sbdf3", 1e-6)],
)
@pytest.mark.parametrize("name", HISTORIES)
def test_the_error_stays_under_the_tolerance_and_the_steps_change_seldom(name, scheme, tolerance):
    error, stepper = worst_error(HISTORIES[name], tolerance=tolerance, scheme=scheme)
    assert error < tolerance
    assert stepper.factorisations < 60


@pytest.mark.parametrize("settings", [{}, {"scheme": "euler"}, {"solver_parameters": "iterative"}])
def test_the_default_tolerance(settings):
    error, stepper = worst_error(HISTORIES["wave"], **settings)
    assert 1e-6 < error < 1e-3 and stepper.steps < (5000 if "scheme" in settings else 300)


def unlike_flow(name):
    """Each is slow or viscous enough that accuracy limits its steps. Returns it, and its end."""
    if name == "drifting vortex":
        return drifting_vortex(mesh_of("periodic square"), 2, 1e-3, periodic=True).flow, 1
    mesh, time = mesh_of("square"), Constant(0.0)
    x, y = SpatialCoordinate(mesh)
    pulse, parabola = sin(Constant(2 * np.pi) * time), as_vector((4 * y * (1 - y), 0))
    boundaries = {
        "pulsed channel": {1: Velocity(pulse * parabola), 2: Outflow(backflow=True)},
        "oscillating lid": {4: Velocity(as_vector((pulse * 4 * x * (1 - x), 0)))},
        "pressure pulse": {1: Traction(as_vector((pulse, 0))), 2: Windkessel(0.1, 1, 1)},
        "sudden start": {1: Velocity(parabola), 2: Outflow()},
        "heated wall": {},
    }[name] | {"on_boundary": NoSlip()}
    flow = Flow(mesh, degree=2, viscosity=0.05, boundaries=boundaries, time=time)
    if name == "heated wall":
        walls = {1: Value(pulse), "on_boundary": Flux(0)}
        Scalar(flow, "heat", diffusivity=0.05, boundaries=walls, buoyancy=(0, 1))
    if name == "sudden start":
        flow.set_velocity(parabola * 0)
    return flow, 2


def frames(name, **steps):
    """The velocity at points, at twenty times."""
    flow, end = unlike_flow(name)
    probes = Probes(flow, np.random.default_rng(0).uniform(0, 1, (300, 2)))
    stepper, velocities = TimeStepper(flow, **steps), []
    for frame in range(1, 21):
        list(stepper.run(frame * end / 20))
        velocities.append(probes.velocity().ravel())
    return np.array(velocities), stepper.steps


@pytest.mark.parametrize(
    "name",
    [
        "drifting vortex",
        "pulsed channel",
        "oscillating lid",
        "pressure pulse",
        "sudden start",
        "heated wall",
    ],
)
def test_the_steps_use_their_tolerance(name):
    exact, _ = frames(name, dt=5e-4, scheme="sbdf3")
    for scheme, tolerance in (("sbdf2", 1e-3), ("sbdf3", 1e-4)):
        found, steps = frames(name, tolerance=tolerance, scheme=scheme)
        error = np.linalg.norm(found - exact, axis=1).max() / np.linalg.norm(exact, axis=1).max()
        print(f"{name}, {scheme}, {tolerance:g}: {error / tolerance:.0%} in {steps} steps")
        assert 0.05 < error / tolerance < 1


@pytest.mark.parametrize("by_script", [False, True])
def test_a_jump_in_the_data(by_script):
    """The flow is slow, so it is linear, and the answer is that of a start from rest."""

    def cavity(jump):
        mesh, time, speed = mesh_of("square"), Constant(0.0), Constant(0.0 if jump else 1e-6)
        lid = speed + conditional(time > Constant(1e9 if by_script else jump or 1e9), 1e-6, 0)
        boundaries = {4: Velocity(as_vector((lid, 0))), "on_boundary": NoSlip()}
        return Flow(mesh, degree=2, viscosity=0.1, boundaries=boundaries, time=time), speed

    (flow, speed), (expected, _) = cavity(3.21), cavity(None)
    stepper = TimeStepper(flow, tolerance=1e-4)
    if by_script:
        list(stepper.run(3.21))
        speed.assign(1e-6)
    list(stepper.run(3.31))
    list(TimeStepper(expected, dt=2e-5, scheme="ars222").run(0.1))
    difference = flow.velocity.dat.data_ro - expected.velocity.dat.data_ro
    assert np.linalg.norm(difference) < 1e-3 * np.linalg.norm(expected.velocity.dat.data_ro)
    assert stepper.factorisations < 40


def test_data_that_a_script_sets_at_every_step_do_not_stall_it():
    speed = Constant(0.0)
    boundaries = {4: Velocity(as_vector((speed, 0))), "on_boundary": NoSlip()}
    flow = Flow(mesh_of("square"), degree=2, viscosity=0.1, boundaries=boundaries)
    speed.assign(1)
    StokesSolver(flow).solve()
    stepper = TimeStepper(flow, tolerance=1e-3)
    for time in stepper.run(1):
        speed.assign(1 + np.sin(time))
        assert stepper.steps < 3000
    assert stepper.factorisations < 40


def test_data_that_jump_at_every_step_are_refused():
    speed, random = Constant(1.0), np.random.default_rng(0)
    boundaries = {1: Velocity(as_vector((speed, 0))), 2: Outflow(), "on_boundary": NoSlip()}
    stepper = TimeStepper(Flow(mesh_of("square"), degree=2, viscosity=0.1, boundaries=boundaries))
    with pytest.raises(ConvergenceError, match="the data jump at every step.*dt or cfl"):
        for _ in range(500):
            stepper.advance()
            speed.assign(random.uniform(1, 2))


def test_steps_find_the_true_limit_of_stability():
    def stream(**steps):
        mesh = mesh_of("stretched curved square")
        boundaries = {"on_boundary": Velocity((1, 0.2))}
        flow = Flow(mesh, degree=2, viscosity=2e-3, boundaries=boundaries)
        flow.set_velocity(Constant((1, 0.2)) + Constant(1e-4) * swirl(mesh))
        return TimeStepper(flow, **steps)

    def is_stable(dt):
        stepper = stream(dt=dt)
        try:
            list(stepper.run(400 * dt))
        except ConvergenceError:
            return False
        return norm(stepper.flow.velocity - Constant((1, 0.2))) < 1e-4

    stepper = stream(tolerance=1e-3)
    for _ in stepper.run(40):
        pass
    mean = 40 / stepper.steps
    assert norm(stepper.flow.velocity - Constant((1, 0.2))) < 1e-4
    assert not is_stable(mean / 0.6) and is_stable(0.7 * mean)
    assert stepper.cfl_number() > 5 and stepper.factorisations < stepper.steps / 50


def test_frames_cost_no_factorisations_and_max_dt_holds():
    flow = flow_of("square")
    stepper = TimeStepper(flow, tolerance=1e-2, max_dt=3e-3)
    for frame in range(1, 41):
        times = [float(flow.time), *stepper.run(frame / 40)]
        assert times[-1] == frame / 40 and np.diff(times).max() < 3.0001e-3
        if frame == 20:
            settled = stepper.factorisations
    assert stepper.factorisations == settled


def test_steps_at_rest_stay_finite():
    flow = Flow(mesh_of("square"), degree=2, viscosity=1, boundaries={"on_boundary": NoSlip()})
    stepper = TimeStepper(flow)
    for _ in range(300):
        stepper.advance()
    assert 1 < stepper.dt < 1e6 and flow.kinetic_energy() == 0
