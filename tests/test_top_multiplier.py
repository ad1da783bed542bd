"""The default method's time steps have the conforming method's accuracy, and its step."""

import numpy as np
import pytest
from _cli import SCHEMES
from _drift import drifting_vortex, periodic_box, unstructured_box
from firedrake import (
    Constant,
    SpatialCoordinate,
    grad,
    sin,
)
from support import (
    assert_same,
    convection_of,
    mesh_of,
    norm,
    pressure_error,
    size_of,
    stokes_forcing,
    swirl,
)

from relaxed_hdg import (
    Flow,
    NoSlip,
    Scalar,
    SteadySolver,
    TimeStepper,
    Value,
    Velocity,
    Windkessel,
)

NEAR = 1.3  # times the conforming method's error


def errors_after(mesh, degree, periodic, method="auto", viscosity=1e-6, end=0.2, **steps):
    """Of the velocity and the pressure."""
    size = size_of(mesh)
    vortex = drifting_vortex(mesh, degree, viscosity * size**2, periodic, size, method=method)
    list(TimeStepper(vortex.flow, **steps or {"cfl": 0.9, "scheme": "sbdf3"}).run(end))
    velocity = norm(vortex.flow.velocity - vortex.velocity)
    return np.array([velocity, pressure_error(vortex.flow, vortex.pressure)])


@pytest.mark.parametrize(
    "periodic, dim, degree, cells",
    [
        *((True, 2, degree, (8, 16)) for degree in (1, 2, 3, 4)),
        *((False, 2, degree, (6, 12)) for degree in (1, 2, 3, 4)),
        (True, 3, 1, (6, 9)),
        (True, 3, 2, (4, 6)),
        (False, 3, 2, (3, 6)),
        (False, 3, 3, (3, 6)),
    ],
)
def test_a_drifting_vortex_has_the_full_order(periodic, dim, degree, cells):
    coarse, fine = (periodic_box(dim, n) if periodic else unstructured_box(dim, n) for n in cells)
    end = 0.2 if dim == 2 else 0.05
    errors = [errors_after(mesh, degree, periodic, end=end) for mesh in (coarse, fine)]
    refinement = (fine.num_cells() / coarse.num_cells()) ** (1 / dim)
    orders = np.log(errors[0] / errors[1]) / np.log(refinement)
    assert (orders > [degree + 0.7, degree - 0.3]).all()
    assert (errors[0] < NEAR * errors_after(coarse, degree, periodic, "conforming", end=end)).all()


@pytest.mark.parametrize("degree", [1, 2])
def test_the_papers_method_has_not(degree):
    mesh = unstructured_box(2, 12)
    assert (
        errors_after(mesh, degree, False, "relaxed")[0] > 3 * errors_after(mesh, degree, False)[0]
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "kind, viscosity, steps",
    [
        *(("curved square", 1e-6, {"cfl": 0.9, "scheme": scheme}) for scheme in SCHEMES),
        ("curved square", 1e-1, {}),
        ("curved square", 1e-3, {"cfl": 0.9, "solver_parameters": "iterative"}),
        ("curved square", 1e-6, {"tolerance": 1e-4}),
        ("rescaled square", 1e-6, {}),
        ("slanted square", 1e-3, {"cfl": 0.9}),
    ],
    ids=str,
)
def test_it_has_the_conforming_error(kind, viscosity, steps):
    mesh = mesh_of(kind, 4 if "slanted" in kind else 12)
    ours, conforming = (
        errors_after(mesh, 2, False, method, viscosity, **steps)
        for method in ("auto", "conforming")
    )
    assert (ours < NEAR * conforming).all()


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_steps_may_change_at_random(scheme):
    mesh, errors = unstructured_box(2, 12), []
    for method in ("auto", "conforming"):
        flow, u, p = drifting_vortex(mesh, 2, 1e-6, False, method=method)
        stepper, random = TimeStepper(flow, dt=1e-3, scheme=scheme), np.random.default_rng(0)
        for _ in range(25):
            stepper.dt = 1e-3 * 10 ** random.uniform(-1.5, 0)
            for _ in range(random.integers(1, 12)):
                stepper.advance()
        errors.append(np.array([norm(flow.velocity - u), pressure_error(flow, p)]))
    assert (errors[0] < NEAR * errors[1]).all()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("short_steps", [1, 30])
def test_very_short_steps_leave_no_spike_in_the_pressure(short_steps, scheme):
    mesh, errors = mesh_of("square", 8), []
    for method in ("auto", "conforming"):
        flow, _, p = drifting_vortex(mesh, 2, 1e-6, False, method=method)
        stepper = TimeStepper(flow, dt=2e-3, scheme=scheme)
        list(stepper.run(0.05))
        errors.append([])
        for stepper.dt in [2e-8] * short_steps + [2e-3] * 3:
            stepper.advance()
            errors[-1].append(pressure_error(flow, p))
    assert (np.divide(*errors) < NEAR).all()


@pytest.mark.parametrize("steps_in_a_frame", [1.3, 1.7, 2.05])
def test_frames_need_not_be_multiples_of_the_step(steps_in_a_frame):
    mesh, errors = mesh_of("square", 8), []
    for method in ("auto", "conforming"):
        flow, u, _ = drifting_vortex(mesh, 2, 1e-6, False, method=method)
        stepper = TimeStepper(flow, dt=2e-3)
        for frame in range(1, 40):
            list(stepper.run(frame * steps_in_a_frame * 2e-3))
        errors.append(norm(flow.velocity - u))
    assert errors[0] < 1.05 * errors[1]


def test_one_very_long_step_does_not_freeze_the_multiplier():
    mesh, errors = mesh_of("square", 8), []
    stream = Constant((2, 0)) + Constant(0.3) * swirl(mesh)
    for method in ("auto", "conforming", "relaxed"):
        speed = Constant(0.0)
        walls = {"on_boundary": Velocity(speed * stream)}
        flow = Flow(mesh, degree=2, viscosity=1e-6, boundaries=walls, method=method)
        stepper = TimeStepper(flow, dt=1e3)
        stepper.advance()
        stepper.dt = 2e-3
        for step in range(300):
            speed.assign(min(step / 50, 1))
            stepper.advance()
        errors.append(flow.velocity)
    ours, conforming, relaxed = errors
    assert norm(ours - conforming) < 0.2 * norm(relaxed - conforming)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("viscosity", [1, 1e-6])
@pytest.mark.parametrize("short_steps", [1, 3, 8, 30])
def test_steps_may_grow_a_thousandfold_after_a_sudden_start(short_steps, viscosity):
    """While the multiplier removes the jumps of that start, it is in proportion to 1/dt."""
    mesh, velocities = mesh_of("square"), []
    walls = {"on_boundary": Velocity(Constant((2, 0)) + Constant(0.3) * swirl(mesh))}
    for method in ("auto", "conforming", "relaxed"):
        flow = Flow(mesh, degree=2, viscosity=viscosity, boundaries=walls, method=method)
        stepper = TimeStepper(flow, dt=2e-6)
        for _ in range(short_steps):
            stepper.advance()
        stepper.dt = 2e-3
        velocities.append([(stepper.advance(), flow.velocity.copy(True))[1] for _ in range(20)])
    ours, conforming, relaxed = velocities
    worst = [max(norm(a - b) for a, b in zip(each, conforming)) for each in (ours, relaxed)]
    assert worst[0] < 1.5 * worst[1]


@pytest.mark.parametrize("degree", [1, 2])
def test_forces_and_torques_are_those_of_the_conforming_method(degree):
    """Without the top multiplier's part they differ by 8e-3 at k = 1, and 1e-5 at k = 2."""
    mesh, found = mesh_of("curved square"), []
    for method in ("auto", "conforming"):
        x = SpatialCoordinate(mesh)
        gravity = grad(x[0] ** 3 * x[1] ** 2)
        flow = drifting_vortex(mesh, degree, 1e-8, False, method=method, forcing=gravity).flow
        list(TimeStepper(flow, dt=2e-4).run(0.05))
        found.append([[*flow.force(side), flow.torque(side)] for side in (1, 2, 3, 4)])
    assert_same(*found, 1e-6)


@pytest.mark.parallel([1, 2])
def test_with_a_buoyant_scalar_and_a_windkessel_it_follows_the_conforming_method():
    mesh, found = mesh_of("square", 8), {}
    for method in ("auto", "conforming", "relaxed"):
        stream = Constant((2, 0)) + Constant(0.3) * swirl(mesh)
        boundaries = {2: Windkessel(1, 0.1, 2), "on_boundary": Velocity(stream)}
        flow = Flow(mesh, degree=2, viscosity=1e-4, boundaries=boundaries, method=method)
        walls = {"on_boundary": Value(stream[1])}
        heat = Scalar(flow, "heat", diffusivity=0, boundaries=walls, buoyancy=(0, 1))
        heat.set(stream[1])
        flow.set_velocity(stream)
        list(TimeStepper(flow, dt=1e-3).run(0.1))
        found[method] = flow.velocity, flow.pressure, heat.value
    for ours, conforming, relaxed in zip(*found.values()):
        assert norm(ours - conforming) < 0.2 * norm(relaxed - conforming)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", ["curved square", "cube"])
def test_a_gradient_force_moves_nothing_from_the_first_step(kind, scheme):
    mesh, time, velocities = mesh_of(kind), Constant(0.0), []
    x, strength = SpatialCoordinate(mesh), Constant(0.0)
    forcing = strength * (1 + 100 * time) * grad(x[0] ** 3 * x[1] ** 2)
    for value in (0, 1e4):
        time.assign(0)
        strength.assign(value)
        walls = {"on_boundary": NoSlip()}
        flow = Flow(mesh, degree=2, viscosity=1e-6, boundaries=walls, forcing=forcing, time=time)
        flow.set_velocity(swirl(mesh))
        stepper = TimeStepper(flow, dt=1e-3, scheme=scheme)
        velocities.append([flow.velocity.dat.data_ro.copy() for _ in stepper.run(5e-3)])
    assert np.abs(np.subtract(*velocities)).max() < 1e-10


def steady_vortex(cells, viscosity, method="auto"):
    """A stream crosses it, and a force holds it in place."""
    mesh = mesh_of("square", cells)
    x = SpatialCoordinate(mesh)
    u = Constant((2, 1)) + Constant(0.3) * swirl(mesh)
    forcing = convection_of(u) + stokes_forcing(u, sin(x[0] + x[1]), viscosity)
    walls = {"on_boundary": Velocity(u)}
    flow = Flow(
        mesh, degree=2, viscosity=viscosity, boundaries=walls, forcing=forcing, method=method
    )
    flow.set_velocity(u)
    SteadySolver(flow).solve()
    return flow, u


@pytest.mark.parametrize("viscosity", [1e-1, 1e-4])
def test_the_steady_solver_loses_no_order_and_a_run_settles_near_it(viscosity):
    flow, u = steady_vortex(12, viscosity)
    conforming, exact = steady_vortex(12, viscosity, "conforming")
    steady, error = flow.velocity.copy(deepcopy=True), norm(flow.velocity - u)
    assert error < 1.5 * norm(conforming.velocity - exact)  # R alone costs 1.4 in Stokes flow
    list(TimeStepper(flow, cfl=0.9).run(2))
    assert norm(flow.velocity - steady) < 1.5 * error
    assert norm(flow.velocity - u) < 1.05 * norm(conforming.velocity - exact)


@pytest.mark.parametrize("dim, cells", [(2, 6), (3, 3)])
def test_the_step_is_the_conforming_one_and_a_large_cfl_adds_no_risk(dim, cells):
    """With `reconstruct_steps` the default has the limit that scripts have tuned their cfl to."""

    def step(method, cfl, **settings):
        flow = drifting_vortex(unstructured_box(dim, cells), 2, 1e-3, False, method=method).flow
        return TimeStepper(flow, cfl=cfl, **settings).dt

    safe = step("conforming", 0.9)
    assert step("auto", 0.9) == pytest.approx(safe, rel=1e-3)
    assert step("auto", 0.9, reconstruct_steps=True) < (0.5 if dim == 3 else 1.001) * safe
    for cfl in (1.5, 2.5, 6):
        tuned = step("auto", cfl, reconstruct_steps=True)
        assert step("auto", cfl) == pytest.approx(max(safe, 0.9 * tuned), rel=1e-3)
