"""A viscosity that varies in space, with a scalar, or with the shear rate."""

import math

import numpy as np
import pytest
from _cli import SCHEMES
from firedrake import (
    Constant,
    ConvergenceError,
    Function,
    FunctionSpace,
    PeriodicRectangleMesh,
    RectangleMesh,
    SpatialCoordinate,
    as_vector,
    conditional,
    cos,
    div,
    dot,
    exp,
    grad,
    sin,
)
from firedrake.petsc import PETSc
from scipy.integrate import quad
from scipy.optimize import brentq
from support import (
    assert_same,
    fingerprint,
    flow_of,
    mesh_of,
    norm,
    order,
    pressure_error,
    swirl,
    without_multiplier,
)

from relaxed_hdg import (
    Flow,
    Flux,
    NoSlip,
    Probes,
    Scalar,
    Signal,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Value,
    Velocity,
)
from relaxed_hdg.method import forms

STRESSES = ["gradient", "symmetric"]


def carreau(rate, index=0.4, delay=5.0):
    return 0.01 + 0.99 * (1 + (delay * rate) ** 2) ** ((index - 1) / 2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, stress",
    [
        ("stretched curved square", "gradient"),
        ("square", "symmetric"),
        ("curved cube", "symmetric"),
    ],
)
def test_a_uniform_function_is_that_number(kind, stress):
    results = []
    for is_field in (False, True):
        flow = flow_of(kind, stress=stress)
        if is_field:
            flow.viscosity = Function(FunctionSpace(flow.mesh, "DG", 0)).assign(flow.viscosity)
        StokesSolver(flow).solve()
        list(TimeStepper(flow, dt=1e-3).run(3e-3))
        shear = Probes(flow, [(0, 0.4, 0.3)[: flow.mesh.topological_dimension]]).wall_shear()
        results.append(np.hstack([fingerprint(flow), flow.torque(1), shear.ravel()]))
    assert_same(*results, 1e-7 if "stretched" in kind else 1e-10)


def manufactured(kind, cells, degree, stress, follows_shear):
    mesh = mesh_of(kind, cells)
    x, dim = SpatialCoordinate(mesh), mesh.topological_dimension
    u = as_vector([sin(x[(i + 1) % dim] + i + 0.3) for i in range(dim)])
    p, symmetric = cos(x[0] + 2 * x[1]), stress == "symmetric"
    law = (lambda rate: carreau(rate, delay=1.0)) if follows_shear else exp(2 * x[0] - x[1])
    nu = law(forms.shear_rate(u)) if follows_shear else law
    forcing = grad(p) - div(nu * forms.stress(u, symmetric))
    walls, settings = {"on_boundary": Velocity(u)}, {"quadrature_degree": 2 * degree + 4}
    settings["method"] = "auto" if dim == 2 else "conforming"  # which shows its order sooner
    flow = Flow(
        mesh,
        degree=degree,
        viscosity=law,
        boundaries=walls,
        forcing=forcing,
        stress=stress,
        **settings,
    )
    StokesSolver(flow).solve()
    return norm(flow.velocity - u), pressure_error(flow, p)


@pytest.mark.parametrize(
    "kind, degree, stress, follows_shear, cells",
    [
        ("square", 2, "gradient", False, 8),
        ("square", 4, "gradient", False, 8),
        ("curved square", 2, "symmetric", False, 32),
        ("square", 2, "symmetric", True, 24),
        ("cube", 2, "gradient", False, 3),
    ],
)
def test_order_in_space(kind, degree, stress, follows_shear, cells):
    errors = np.array(
        [manufactured(kind, n, degree, stress, follows_shear) for n in (cells, 2 * cells)]
    )
    assert (order(errors) > [degree + 0.8, degree - 0.2]).all()


def layers(mesh, contrast, stress="symmetric"):
    """Couette flow, with the stiffer fluid on top."""
    y, dim = SpatialCoordinate(mesh)[1], mesh.topological_dimension
    top, shear = Constant(contrast), Constant(2 / (1 + 1 / contrast))
    profile = shear * conditional(y < 0.5, y, 0.5 + (y - 0.5) / top)
    u = as_vector([profile] + [0] * (dim - 1))
    settings = {"viscosity": conditional(y < 0.5, 1, top), "stress": stress}
    return Flow(mesh, degree=2, boundaries={"on_boundary": Velocity(u)}, **settings), u, shear


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("contrast", [1e6, 1e-6])
@pytest.mark.parametrize(
    "kind, stress", [("square", "gradient"), ("square", "symmetric"), ("cube", "symmetric")]
)
def test_two_layers_are_exact(kind, stress, contrast):
    flow, u, shear = layers(mesh_of(kind), contrast, stress)
    StokesSolver(flow).solve()
    assert norm(flow.velocity - u) < 1e-10
    assert (flow.force(3)[0], -flow.force(4)[0]) == pytest.approx([float(shear)] * 2, rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind, cells", [("square", 8), ("square", 32), ("cube", 4)])
def test_iterations_across_a_jump(kind, cells):
    counts = []
    for contrast in (1, 1e6, 1e-6):
        flow, u, _ = layers(mesh_of(kind, cells), contrast)
        (solver := StokesSolver(flow, solver_parameters="iterative")).solve()
        counts.append(solver.ksp.getIterationNumber())
        assert norm(flow.velocity - u) < 1e-7
    assert max(counts) <= 2 * counts[0]


def test_a_jump_may_cut_the_cells():
    errors = []
    for cells in (7, 15):
        flow, u, _ = layers(mesh_of("square", cells), 1e6)
        StokesSolver(flow).solve()
        errors.append(norm(flow.velocity - u))
    assert errors[1] < 0.6 * errors[0] < 0.1


def carreau_profile(y, gradient, index):
    """Between walls at ±1, from the shear rate that carries each stress."""

    def rate(height):
        return brentq(lambda s: s * carreau(s, index) - gradient * height, 0, 1e6, xtol=1e-15)

    return quad(rate, abs(y), 1, epsabs=1e-13)[0]


def carreau_channel(cells, degree, index, scale=1.0):
    mesh = PeriodicRectangleMesh(3, cells, 6 / cells, 2, direction="x")
    settings = {
        "viscosity": lambda rate: Constant(scale) * carreau(rate, index),
        "stress": "symmetric",
    }
    return Flow(
        mesh,
        degree=degree,
        boundaries={"on_boundary": NoSlip()},
        forcing=(0.5 * scale, 0),
        **settings,
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "index, solver", [(0.4, "direct"), (0.4, "iterative"), (0.2, "direct"), (1.8, "direct")]
)
def test_a_carreau_channel(index, solver):
    flow, heights = carreau_channel(48, 4, index), np.linspace(-0.97, 0.99, 9)
    (steady := SteadySolver(flow, solver_parameters=solver)).solve()
    found = Probes(flow, [(0.01, 1 + y) for y in heights]).velocity()[:, 0]
    exact = [carreau_profile(y, 0.5, index) for y in heights]
    assert_same(found, exact, 1e-6)
    assert steady.newton_steps < 12
    assert flow.force("on_boundary")[0] == pytest.approx(0.5 * 2 * 6 / 48, rel=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("index", [0.2, 1.8])
def test_long_steps_reach_the_steady_flow_with_few_factorisations(scheme, index):
    """From rest, where the viscosity is up to 100 times off."""
    steady, flow = (carreau_channel(8, 2, index, 1e4) for _ in range(2))
    SteadySolver(steady).solve()
    stepper = TimeStepper(flow, dt=1e-3, scheme=scheme)
    energies = [flow.kinetic_energy() for _ in stepper.run(0.1)][30:]
    # It settles from the relaxed method's steady flow to the conforming one's, 1.6e-3 away.
    assert energies == pytest.approx([steady.kinetic_energy()] * len(energies), rel=2.5e-3)
    assert stepper.factorisations < 15


@pytest.mark.parametrize("scheme, expected", list(zip(SCHEMES, (1, 2, 2, 3))))
def test_order_in_time(scheme, expected):
    """The shear rate is uniform and the scalar linear, so the flow is exact in space."""
    mesh, t = mesh_of("square", 2), Constant(0.0)
    x, y = SpatialCoordinate(mesh)
    a, da, e, de = 2 + sin(5 * t), 5 * cos(5 * t), cos(4 * t), -4 * sin(4 * t)
    shape = as_vector((x + 2 * y, -y))
    u, c = a * shape, e * (x + y)

    def law(rate, heat):
        return (0.3 + 0.1 * heat) * (1 + t) * carreau(rate, delay=1.0)

    forcing = da * shape + dot(grad(u), u) - div(law(a * 8**0.5, c) * forms.stress(u, True))
    errors = []
    for steps in (100, 200):  # beyond that, SBDF3 shows the 1e-10 that a stage may keep
        t.assign(0)
        walls = {"on_boundary": Velocity(u)}
        flow = Flow(
            mesh,
            degree=2,
            viscosity=1,
            boundaries=walls,
            forcing=forcing,
            time=t,
            stress="symmetric",
            method="conforming",
        )
        source = de * (x + y) + dot(u, grad(c))
        heat = Scalar(
            flow, "c", diffusivity=0.1, boundaries={"on_boundary": Value(c)}, source=source
        )
        heat.set(c)
        flow.viscosity = lambda rate, heat=heat: law(rate, heat.value)
        flow.set_velocity(u)
        stepper = TimeStepper(flow, dt=0.5 / steps, scheme=scheme)
        list(stepper.run(0.5))
        errors.append([norm(flow.velocity - u), pressure_error(flow, 0)])
        assert stepper.factorisations < 8
    assert (order(np.array(errors)) > expected - 0.15).all()


def thinning_vortex(dt, scheme, end=0.25):
    """Returns the velocity at the end, and the solves for each of the last steps."""
    mesh = mesh_of("periodic square", 6)
    flow = Flow(
        mesh,
        degree=2,
        viscosity=lambda rate: Constant(0.01) * carreau(rate, delay=1.0),
        boundaries={},
        stress="symmetric",
    )
    flow.set_velocity(Constant((1, 0.5)) + Constant(0.3) * swirl(mesh))
    PETSc.Log.begin()
    stepper, event = TimeStepper(flow, dt=dt, scheme=scheme), PETSc.Log.Event("HDGEliminate")
    solves = [event.getPerfInfo()["count"] for _ in stepper.run(end)]
    return flow.velocity.dat.data_ro.copy(), np.diff(solves)[-48:].mean()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_few_solves_leave_less_than_the_schemes_error(scheme, request):
    ours, solves = thinning_vortex(1e-3, scheme)
    request.getfixturevalue("settled_stages")
    settled, more_solves = thinning_vortex(1e-3, scheme)
    finer, _ = thinning_vortex(5e-4, scheme)
    assert solves <= (1.5 if scheme == "sbdf2" else more_solves)
    assert np.linalg.norm(ours - settled) < 0.5 * np.linalg.norm(finer - settled)


@pytest.mark.parametrize("scheme, dt", [("ars222", 0.021), ("sbdf2", 0.0102), ("sbdf3", 0.0083)])
def test_they_do_not_shorten_the_longest_stable_step(scheme, dt, request):
    def is_stable(dt):
        try:
            return np.abs(thinning_vortex(dt, scheme, 200 * dt)[0]).max() < 1
        except ConvergenceError:
            return False

    assert is_stable(dt)
    request.getfixturevalue("settled_stages")
    assert not is_stable(1.15 * dt)


def test_a_uniform_viscosity_that_follows_the_time_keeps_the_order():
    mesh, t, errors = mesh_of("periodic square", 8), Constant(0.0), []
    for steps in (10, 20):
        t.assign(0)
        flow = Flow(mesh, degree=4, viscosity=0.02 * (1 + 30 * t), boundaries={}, time=t)
        flow.set_velocity(
            wave := as_vector((1e-6 * sin(2 * np.pi * SpatialCoordinate(mesh)[1]), 0))
        )
        list(TimeStepper(flow, dt=0.1 / steps).run(0.1))
        errors.append(norm(flow.velocity - Constant(np.exp(-4 * np.pi**2 * 0.005)) * wave))
    assert order(errors) > 1.8


@pytest.mark.parallel([1, 2])
def test_a_function_may_change_between_steps():
    results = []
    for is_field in (False, True):
        flow = without_multiplier(flow_of("square", stress="symmetric"))
        nu = Function(FunctionSpace(flow.mesh, "DG", 0)) if is_field else Constant(0)
        flow.viscosity = nu.assign(0.05)
        flow.set_velocity(swirl(flow.mesh))
        stepper = TimeStepper(flow, dt=1e-3, scheme="ars222")
        for step in range(30):
            nu.assign(0.05 * 1.1 ** min(step, 10))
            stepper.advance()
            if step in (5, 29):
                results.append(fingerprint(flow))
    assert stepper.factorisations <= 3 and flow.viscosity is nu
    assert_same(results[2:], results[:2], 1e-8)


@pytest.mark.parallel([1, 2])
def test_bad_viscosities_change_nothing():
    mesh, walls = RectangleMesh(8, 4, 2, 1), {4: Velocity((1, 0)), "on_boundary": NoSlip()}
    x, y = SpatialCoordinate(mesh)
    with pytest.raises(ValueError, match="needs its stress named"):
        Flow(mesh, degree=2, viscosity=1 + x, boundaries=walls)
    flow = Flow(mesh, degree=2, viscosity=2, boundaries=walls, stress="symmetric")
    for kind, message, value in [
        (ValueError, r"falls to -0\.4.* between \(1\.5\d*, 0\.0\d*\) and \(1\.9", 1.5 - x),
        (ValueError, "not finite.*shear rate is 0", lambda rate: rate**-0.5),
        (ValueError, "must be a scalar", as_vector((x, y))),
        (ValueError, "cannot hold flow.velocity", 1 + flow.velocity[0] ** 2),
        (ValueError, "another mesh", 1 + SpatialCoordinate(mesh_of("square"))[0]),
        (TypeError, "cannot follow a Signal", Signal(abs) + x),
        (TypeError, "must be a number, a Constant, a Function or UFL", lambda rate: None),
        (TypeError, "not math, NumPy or if", lambda rate: math.exp(-rate)),
        (TypeError, "not math, NumPy or if", lambda rate: np.exp(-rate)),
        (TypeError, "not math, NumPy or if", lambda rate: max(rate, 1)),
        (TypeError, "takes one argument", lambda rate, heat: 1),
    ]:  # fmt: skip
        with pytest.raises(kind, match=message):
            flow.viscosity = value
        assert flow.viscosity == 2

    heat = Scalar(flow, "heat", diffusivity=1, boundaries={1: Value(3), "on_boundary": Flux(0)})
    flow.viscosity = 1.5 - heat.value
    with pytest.raises(ValueError, match="viscosity must be positive"):
        SteadySolver(flow).solve()
    stepper = TimeStepper(flow, dt=1e-2)
    with pytest.raises(ValueError, match=r"viscosity must be positive.*between \(0\.0"):
        stepper.advance()
    assert (float(flow.time), heat.total(), flow.kinetic_energy()) == (0, 0, 0)
