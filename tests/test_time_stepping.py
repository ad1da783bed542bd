import gc
import tracemalloc

import numpy as np
import pytest
from _cli import SCHEMES, VARIANTS
from firedrake import (
    Constant,
    ConvergenceError,
    SpatialCoordinate,
    as_vector,
    cos,
    diff,
    exp,
    grad,
    inner,
    pi,
    sin,
    variable,
)
from firedrake.petsc import PETSc
from support import (
    assert_same,
    convection_of,
    fingerprint,
    flow_of,
    mesh_of,
    norm,
    normal_jumps,
    order,
    pressure_error,
    stokes_forcing,
    swirl,
)

from relaxed_hdg import Flow, NoSlip, StokesSolver, TimeStepper, Velocity


def polynomial_flow(kind="square", phase=1.0, **settings):
    """It is exact in space at k = 4, so only the time error is left."""
    mesh, time, viscosity = mesh_of(kind, 2), Constant(0.0), 0.1
    x, y = SpatialCoordinate(mesh)
    t = variable(time)
    u = sin(3 * t + Constant(phase)) * as_vector((x**2 + y, -2 * x * y)) + sin(2 * t) * as_vector(
        (y**2, x)
    )
    p = cos(2 * t) * (x * y - 0.25)
    forcing = diff(u, t) + convection_of(u) + stokes_forcing(u, p, viscosity)
    boundaries = {"on_boundary": Velocity(u)}
    flow = Flow(
        mesh,
        degree=4,
        viscosity=viscosity,
        boundaries=boundaries,
        forcing=forcing,
        time=time,
        **settings,
    )
    flow.set_velocity(u)
    return flow, u, p


def errors_at(until, phase=1.0, **steps):
    flow, u, p = polynomial_flow(phase=phase)
    stepper = TimeStepper(flow, **steps)
    assert list(stepper.run(until))[-1] == until
    # The mean pressure is zero, and the stress of the exact solution on y = 0 is known.
    shear = (
        0.1 * (np.sin(3 * until + phase) + np.sin(2 * until)),
        0.2 * -np.sin(3 * until + phase) + np.cos(2 * until) / 4,
    )
    return (
        norm(flow.velocity - u),
        pressure_error(flow, p),
        np.linalg.norm(flow.force(3) - shear),
        stepper,
    )


@pytest.mark.parametrize("reconstruct_steps", [False, True])
@pytest.mark.parametrize(
    "scheme, velocity_order, pressure_order",
    [("euler", 0.95, 0.95), ("ars222", 1.8, 1.8), ("sbdf2", 1.8, 1.8), ("sbdf3", 2.7, 2.7)],
)
def test_order_with_time_dependent_data(scheme, velocity_order, pressure_order, reconstruct_steps):
    steps = {"scheme": scheme, "reconstruct_steps": reconstruct_steps}
    orders = order(np.array([errors_at(0.5, dt=dt, **steps)[:3] for dt in (1 / 200, 1 / 400)]))
    print(scheme, "orders of velocity, pressure and force:", orders.round(2))
    assert orders[0] > velocity_order
    assert min(orders[1:]) > pressure_order


@pytest.mark.parametrize("scheme, expected", [("sbdf2", 1.8), ("sbdf3", 2.7)])
@pytest.mark.parametrize("phase", [1.0, 0.0], ids=["moving", "from rest"])
def test_automatic_steps_keep_the_order_and_change_seldom(scheme, expected, phase):
    coarse, fine = (errors_at(1.5, phase, cfl=cfl, scheme=scheme) for cfl in (0.8, 0.2))
    assert np.log(coarse[0] / fine[0]) / np.log(fine[3].steps / coarse[3].steps) > expected
    assert 2 < fine[3].factorisations < fine[3].steps / 30


@pytest.mark.parametrize("kind, aspect", [("square", 1), ("square", 8), ("cube", 1)])
@pytest.mark.parametrize("scheme", ["ars222", "sbdf2", "sbdf3"])
def test_the_cfl_limit_is_safe_and_not_far_off(kind, aspect, scheme):
    mesh = mesh_of(kind)
    mesh.coordinates.dat.data[:, 1] /= aspect
    stream = Constant((1, 0.2, 0.1)[: mesh.topological_dimension])
    flow = Flow(mesh, degree=2, viscosity=1e-8, boundaries={"on_boundary": Velocity(stream)})

    def disturbance_after(cfl):
        flow.set_velocity(stream + Constant(1e-4) * swirl(mesh))
        stepper = TimeStepper(flow, dt=1, scheme=scheme)
        stepper.dt = cfl / stepper.cfl_number()
        for _ in range(300):
            stepper.advance()
        return norm(flow.velocity - stream)

    assert disturbance_after(0.95) < 1e-4
    with pytest.raises(ConvergenceError):
        disturbance_after(4)


def test_automatic_steps_cope_with_a_sudden_start():
    flow = Flow(
        mesh_of("square"),
        degree=2,
        viscosity=1e-3,
        boundaries={4: Velocity((50, 0)), "on_boundary": NoSlip()},
    )
    stepper = TimeStepper(flow, cfl=0.5, max_dt=0.01)
    for _ in range(100):
        stepper.advance()
        assert stepper.cfl_number() < 0.75 and stepper.dt <= 0.01
    assert stepper.cfl_number() > 0.2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_run_lands_on_the_end(scheme):
    flow, u, _ = polynomial_flow()
    stepper = TimeStepper(flow, dt=0.002, scheme=scheme)
    np.testing.assert_allclose(list(stepper.run(0.007)), [0.002, 0.004, 0.006, 0.007])
    assert float(flow.time) == 0.007 and stepper.dt == 0.002
    assert list(stepper.run(0.007)) == []
    assert len(list(stepper.run(0.027))) == 10
    assert norm(flow.velocity - u) < 1e-3


def test_ethier_steinman_converges():
    a, d, errors = pi / 4, pi / 2, []
    for cells in (2, 4):
        mesh, time = mesh_of("cube", cells), Constant(0.0)
        mesh.coordinates.dat.data[:] = 2 * mesh.coordinates.dat.data_ro - 1
        x = SpatialCoordinate(mesh)
        cyclic = [(x[i], x[(i + 1) % 3], x[(i + 2) % 3]) for i in range(3)]
        u = as_vector(
            [
                exp(a * x) * sin(a * y + d * z) + exp(a * z) * cos(a * x + d * y)
                for x, y, z in cyclic
            ]
        )
        u *= -a * exp(-(d**2) * time)
        flow = Flow(mesh, degree=2, viscosity=1, boundaries={"on_boundary": Velocity(u)}, time=time)
        flow.set_velocity(u)
        list(TimeStepper(flow, dt=2e-3).run(0.05))
        errors.append([norm(flow.velocity - u), pressure_error(flow, -inner(u, u) / 2)])
    assert (order(np.array(errors)) > [2.7, 1.7]).all()


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", ["periodic square", "periodic cube"])
def test_every_variant_carries_a_wave_along(kind, variant):
    mesh, time = mesh_of(kind, 8 if "square" in kind else 6), Constant(0.0)
    dim, x = mesh.topological_dimension, SpatialCoordinate(mesh)[0]
    u = as_vector([1, exp(-0.04 * pi**2 * time) * sin(2 * pi * (x - time)), 0][:dim])
    flow = Flow(mesh, degree=2, viscosity=0.01, boundaries={}, time=time, **VARIANTS[variant])
    flow.set_velocity(u)
    list(TimeStepper(flow, dt=2e-3).run(0.2))
    assert norm(flow.velocity - u) < 0.03  # a wave that stood still would be off by 0.7


def test_reconstructed_steps_keep_the_raw_velocity_conforming():
    flow = flow_of("square")
    TimeStepper(flow, dt=1e-3, scheme="euler", reconstruct_steps=True).advance()
    assert norm(flow.velocity) > 0.1 and normal_jumps(flow.raw_velocity) < 1e-13


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["curved square", "cube"])
def test_set_velocity_projects(kind, solver):
    mesh = mesh_of(kind)
    flow = Flow(mesh, degree=2, viscosity=1, boundaries={"on_boundary": NoSlip()})
    flow.set_velocity(swirl(mesh), solver_parameters=solver)
    first = flow.velocity.copy(deepcopy=True)
    assert 0.1 < norm(first) < norm(swirl(mesh)) and abs(flow.flux(1)) < 1e-7
    x = SpatialCoordinate(mesh)
    flow.set_velocity(first + grad(x[0] ** 3 * x[1]), solver_parameters=solver)
    assert norm(flow.velocity - first) < (1e-10 if solver == "direct" else 1e-6)


def test_fields_that_are_held_stay_current():
    flow = flow_of("square")
    held = flow.velocity, flow.raw_velocity, flow.pressure
    other = flow_of("square")
    for each in (flow, other):
        list(TimeStepper(each, dt=1e-3, scheme="ars222").run(3e-3))
    for field, fresh in zip(held, (other.velocity, other.raw_velocity, other.pressure)):
        assert_same(field.dat.data_ro, fresh.dat.data_ro, 1e-14)


def test_a_new_state_discards_the_history():
    flow, fresh = flow_of("square"), flow_of("square")
    stepper = TimeStepper(flow, dt=1e-3)
    list(stepper.run(5e-3))
    flow.time.assign(0)
    for each, steps in ((flow, stepper), (fresh, TimeStepper(fresh, dt=1e-3))):
        StokesSolver(each).solve()
        list(steps.run(5e-3))
    assert_same(fingerprint(flow), fingerprint(fresh), 1e-13)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_steps_compile_and_factor_nothing_and_parameters_only_factor(scheme):
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("HDGCompile", "HDGFactor", "MatAssemblyEnd")]
    viscosity = Constant(0.05)
    flow = flow_of("square", viscosity=viscosity)
    stepper = TimeStepper(flow, dt=1e-3, scheme=scheme)

    def counts():
        return np.array([event.getPerfInfo()["count"] for event in events])

    before = counts()
    assert before.all()
    list(stepper.run(5e-3))
    assert (counts() == before).all()

    viscosity.assign(0.1)
    flow.penalty, stepper.dt = 20, 2e-3
    fresh = flow_of("square", viscosity=0.1, penalty=20)
    for each in (flow, fresh):
        each.time.assign(0)
        each.set_velocity((1, 0))
    list(TimeStepper(fresh, dt=2e-3, scheme=scheme).run(6e-3))
    before = counts()
    list(stepper.run(6e-3))
    assert (counts() - before)[:2].tolist() == [0, 1]
    assert_same(fingerprint(flow), fingerprint(fresh), 1e-12)


@pytest.mark.parametrize("scheme", ["ars222", "sbdf3"])
def test_memory_stays_flat(scheme):
    flow = flow_of("square")
    stepper, sizes = TimeStepper(flow, dt=1e-3, scheme=scheme), []
    tracemalloc.start()
    for until in (0.25, 0.5):
        for _ in stepper.run(until):
            flow.force(4)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 50_000  # one velocity a step would be 500 kB
