"""Transported scalars, against exact solutions and their own balance."""

import numpy as np
import pytest
from _cli import SCHEMES
from firedrake import (
    Constant,
    ConvergenceError,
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
from support import (
    KINDS,
    THIN,
    assert_same,
    busy_flow,
    flow_of,
    mesh_of,
    norm,
    order,
    size_of,
    swirl,
)

from relaxed_hdg import (
    Flow,
    Flux,
    NoSlip,
    Outflow,
    Probes,
    Scalar,
    Signal,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Transfer,
    Value,
    Velocity,
)

PRESETS = ["direct", "iterative"]


def uniform_flow(mesh, speed, degree=2, **settings):
    walls = {"on_boundary": Velocity(speed)}
    return Flow(mesh, degree=degree, viscosity=1, boundaries=walls, **settings)


def exact_conditions(exact, diffusivity):
    """A Value on the sides of least x and z, and the other two kinds along y."""
    flux, h = Constant(diffusivity) * grad(exact)[1], Constant(3.0)
    inlet = Flux(flux) if diffusivity > 0.1 else Value(exact)
    return {3: inlet, 4: Transfer(h, exact + flux / h), "on_boundary": Value(exact)}


def steady_error(kind, cells, degree, diffusivity, solver="direct"):
    mesh = mesh_of(kind, cells)
    x, dim = SpatialCoordinate(mesh), mesh.topological_dimension
    exact, wind = sin(2 * x[0] + x[dim - 1]) * exp(x[1]), Constant((1, 0.3, 0.5)[:dim])
    flow = uniform_flow(mesh, wind, degree)
    straight = diffusivity and "curved" not in kind
    walls = exact_conditions(exact, diffusivity) if straight else {"on_boundary": Value(exact)}
    source = dot(wind, grad(exact)) - Constant(diffusivity) * div(grad(exact))
    scalar = Scalar(flow, "c", diffusivity=diffusivity, boundaries=walls, source=source)
    StokesSolver(flow, solver_parameters=solver).solve()
    return norm(scalar.value - exact)


@pytest.mark.parametrize(
    "kind, degree, diffusivity, cells",
    [
        ("square", 1, 0.5, 8),
        ("square", 2, 0.5, 4),
        ("square", 2, 0, 8),
        ("square", 4, 0.5, 4),
        ("curved square", 2, 0.5, 8),
        ("cube", 2, 0.5, 2),
    ],
)
def test_order_in_space(kind, degree, diffusivity, cells):
    errors = [steady_error(kind, n, degree, diffusivity) for n in (cells, 2 * cells)]
    assert order(errors) > degree + 0.85


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("diffusivity", [0, 1e-3, 0.5])
@pytest.mark.parametrize("kind", ["slanted square", "cube"])
def test_both_presets_give_one_steady_state(kind, diffusivity):
    errors = [steady_error(kind, None, 2, diffusivity, solver) for solver in PRESETS]
    assert errors[0] < 0.03 and errors[1] == pytest.approx(errors[0], rel=1e-4)


@pytest.mark.parametrize("scheme, expected", list(zip(SCHEMES, (1, 2, 2, 3))))
def test_order_in_time(scheme, expected):
    """The flow and the scalar act on each other, and are exact in space."""
    mesh, t = mesh_of("square", 2), Constant(0.0)
    x, y = SpatialCoordinate(mesh)
    a, da, e, de = 1 + sin(5 * t), 5 * cos(5 * t), cos(4 * t), -4 * sin(4 * t)
    shape, profile, up = as_vector((y * y + x, x - y)), x - y * x + y, Constant((0.5, 3.0))
    u, c, kappa = a * shape, e * profile, Constant(0.2)
    forcing = da * shape + dot(grad(u), u) - 0.1 * div(grad(u)) - c * up
    source = de * profile + dot(u, grad(c)) - kappa * div(grad(c))
    errors = []
    for steps in (200, 400):
        t.assign(0)
        walls = {"on_boundary": Velocity(u)}
        settings = {"forcing": forcing, "time": t, "method": "conforming"}
        flow = Flow(mesh, degree=2, viscosity=0.1, boundaries=walls, **settings)
        walls = {4: Transfer(Constant(2), c + kappa * grad(c)[1] / 2), "on_boundary": Value(c)}
        scalar = Scalar(flow, "c", diffusivity=0.2, boundaries=walls, source=source, buoyancy=up)
        scalar.set(c)
        flow.set_velocity(u)
        list(TimeStepper(flow, dt=0.5 / steps, scheme=scheme).run(0.5))
        # On x = 1, c = e and ∂ₓc = e (1 - y).
        flux = float(e) * (float(a) * 4 / 3 - 0.1)
        errors.append([norm(flow.velocity - u), norm(scalar.value - c), abs(scalar.flux(2) - flux)])
    assert (order(np.array(errors)) > expected - 0.15).all()


def stirred(kind, solver, diffusivity, conditions, **data):
    flow = flow_of(kind)
    size = size_of(flow.mesh)
    walls = {} if "periodic" in kind else conditions
    scalar = Scalar(flow, "c", diffusivity=diffusivity * size**2, boundaries=walls, **data)
    flow.set_velocity(swirl(flow.mesh))
    return scalar, TimeStepper(flow, dt=2e-5, solver_parameters=solver)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "solver, diffusivity", [("direct", 0), ("direct", 0.1), ("iterative", 0.1)]
)
def test_a_constant_stays_constant(kind, solver, diffusivity):
    walls = {1: Value(293.15), 3: Transfer(2, 293.15), "on_boundary": Flux(0)}
    scalar, stepper = stirred(kind, solver, diffusivity, walls)
    scalar.set(293.15)
    scalar.diffusivity *= 1000  # so that the thin cells' matrices are at their worst
    list(stepper.run(4e-4))
    error = np.abs(scalar.value.dat.data_ro / 293.15 - 1).max(initial=0)
    assert max(stepper.flow.mesh.comm.allgather(error)) < 1e-12


@pytest.mark.parametrize("kind", ["curved square", "periodic square", "curved cube", *THIN])
@pytest.mark.parametrize("diffusivity", [0, 0.1])
def test_the_total_follows_the_fluxes(kind, diffusivity):
    """By the scheme's own difference in time."""
    size = 1e-4 if "rescaled" in kind else 1
    walls = {1: Value(2), 3: Transfer(3 * size, 1), 4: Flux(0.3 * size), "on_boundary": Flux(0)}
    scalar, stepper = stirred(kind, "direct", diffusivity, walls, source=5)
    scalar.set(1)
    volume, keys = scalar.total(), () if "periodic" in kind else walls
    scalar.set(swirl(scalar.flow.mesh)[0] / Constant(size))
    totals = []
    for _ in range(8):
        stepper.advance()
        totals.append(scalar.total())
        if len(totals) > 2:
            gain = 5 * volume - sum(map(scalar.flux, keys))
            change = np.dot([0.5, -2, 1.5], totals[-3:])
            assert abs(change - stepper.dt * gain) < 1e-12 * volume


@pytest.mark.parallel([3])
@pytest.mark.parametrize("kind", ["stretched curved square", "periodic square", "curved cube"])
def test_both_hold_on_three_ranks(kind):
    test_a_constant_stays_constant(kind, "iterative", 0.1)
    for diffusivity in (0, 0.1):
        test_a_constant_stays_constant(kind, "direct", diffusivity)
        test_the_total_follows_the_fluxes(kind, diffusivity)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("solver", PRESETS)
def test_a_closed_box_gains_what_its_walls_supply(scheme, solver):
    flow = Flow(
        mesh_of("stretched curved square"),
        degree=2,
        viscosity=0.05,
        boundaries={"on_boundary": NoSlip()},
    )
    walls = {1: Flux(Signal(lambda t: -2.0)), "on_boundary": Flux(0)}
    scalar = Scalar(flow, "c", diffusivity=0.1, boundaries=walls, buoyancy=(0, 100))
    list(TimeStepper(flow, cfl=0.9, scheme=scheme, solver_parameters=solver).run(0.2))
    assert flow.kinetic_energy() > 1e-2
    assert (scalar.total(), scalar.flux(1)) == pytest.approx((0.4, -2), rel=1e-12)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("solver", PRESETS)
def test_a_wall_that_conducts_to_the_air_in_si_units(solver):
    mesh = mesh_of("rescaled stretched square")
    flow = Flow(mesh, degree=2, viscosity=1e-6, boundaries={"on_boundary": NoSlip()})
    walls = {3: Value(350), 4: Transfer(2e-3, 290), "on_boundary": Flux(0)}
    heat = Scalar(flow, "heat", diffusivity=1.4e-7, boundaries=walls)
    SteadySolver(flow, solver_parameters=solver).solve()
    expected = 60 / (1e-4 / 1.4e-7 + 1 / 2e-3) * 1e-4
    assert (heat.flux(4), -heat.flux(3)) == pytest.approx((expected, expected), rel=1e-8, abs=0)


@pytest.mark.parametrize("diffusivity", [0, 1e-6, 1e-3, 1e-2])
@pytest.mark.parametrize("degree", [2, 4])
def test_fluid_may_enter_where_no_value_is_given(diffusivity, degree):
    """Carrying the inside value in alone would be unstable."""
    flow = uniform_flow(mesh := mesh_of("curved square"), (1, 0.6), degree)
    StokesSolver(flow).solve()
    dye = Scalar(flow, "dye", diffusivity=diffusivity, boundaries={"on_boundary": Flux(0)})
    dye.set(swirl(mesh)[0])
    start = norm(dye.value)
    list(TimeStepper(flow, cfl=0.9).run(4))
    assert norm(dye.value) < 3 * start


@pytest.mark.parallel([1, 2])
def test_a_scalar_that_blows_up_in_a_stable_flow():
    flow = uniform_flow(mesh := mesh_of("square"), (1, 0.6))
    StokesSolver(flow).solve()
    dye = Scalar(flow, "dye", diffusivity=1e-4, boundaries={"on_boundary": Value(0)})
    dye.set(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    with pytest.raises(ConvergenceError, match="'dye' blew up.*Try dt"):
        list(TimeStepper(flow, dt=0.05).run(5))
    assert norm(dye.value) < 200
    dye.set(1)
    list(TimeStepper(flow).run(float(flow.time) + 2))
    assert norm(dye.value) < 1e-3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "make", [StokesSolver, SteadySolver, lambda flow: TimeStepper(flow, dt=0.01)]
)
def test_a_solver_takes_up_scalars_and_changes_made_after_it(make):
    flow = Flow(mesh_of("square"), degree=2, viscosity=1, boundaries={"on_boundary": NoSlip()})
    solver, top = make(flow), Constant(1.0)

    def settle():
        if isinstance(solver, TimeStepper):
            list(solver.run(float(flow.time) + 3))
        else:
            solver.solve()

    settle()
    walls = {3: Value(0), 4: Value(top), "on_boundary": Flux(0)}
    heat = Scalar(flow, "heat", diffusivity=1, boundaries=walls, buoyancy=(0, 100))
    settle()
    assert heat.flux(3) == pytest.approx(1, rel=1e-9)
    top.assign(2)
    heat.diffusivity = 3
    salt = Scalar(flow, "salt", diffusivity=2, boundaries=walls, buoyancy=(0, 10))
    settle()
    assert (heat.flux(3), salt.flux(3)) == pytest.approx((6, 4), rel=1e-9)
    assert_same(Probes(flow, [(0.5, 0.25)]).scalar("salt"), [0.5], 1e-9)


@pytest.mark.parametrize("kind", ["square", "cube"])
def test_a_scalar_has_its_own_options(kind, command_line):
    flow = flow_of(kind)
    first, second, third = (
        Scalar(flow, name, diffusivity=0.1, boundaries={"on_boundary": Value(1)})
        for name in ("T", "sea salt", "dye")
    )
    command_line(run_sea_salt_pc_type="mg", run_sea_salt_ksp_rtol=1e-10)
    given = {"dye": {"pc_type": "jacobi", "ksp_type": "cg", "ksp_rtol": 1e-10}}
    stepper = TimeStepper(flow, dt=1e-3, solver_parameters=given, options_prefix="run_")
    stepper.advance()
    ksps = [stepper.scalar_ksp(key) for key in (first, "sea salt", third)]
    assert [ksp.getOptionsPrefix() for ksp in ksps] == ["run_T_", "run_sea_salt_", "run_dye_"]
    assert [ksp.getType() for ksp in (stepper.ksp, *ksps)] == ["preonly"] * 2 + ["fgmres", "cg"]
    assert max(norm(other.value - first.value) for other in (second, third)) < 1e-8


def test_iterations_do_not_grow_with_the_mesh():
    counts = []
    for cells in (8, 32):
        walls = {"on_boundary": Outflow()}
        flow = Flow(mesh_of("square", cells), degree=2, viscosity=1, boundaries=walls)
        Scalar(flow, "c", diffusivity=1, boundaries={1: Value(0), "on_boundary": Flux(1)})
        stepper = TimeStepper(flow, dt=1, scheme="euler", solver_parameters="iterative")
        stepper.advance()
        counts.append(stepper.scalar_ksp("c").getIterationNumber())
    assert 0 < counts[1] <= counts[0] + 2 < 20


@pytest.mark.parallel([1, 2])
def test_bad_input_changes_nothing():
    flow = busy_flow(mesh := mesh_of("square"))
    x, good = SpatialCoordinate(mesh), {"diffusivity": 1, "boundaries": {"on_boundary": Flux(0)}}
    first = Scalar(flow, "first", **good)
    first.set(3)
    state, probes = flow.core.state, Probes(flow, [(0.5, 0.5)])

    def step(parameters):
        TimeStepper(flow, dt=1e-3, solver_parameters=parameters).advance()

    def on(key, condition):
        return {"boundaries": {key: condition}}

    for kind, message, name, changes in [
        (ValueError, "diffusivity of 'c' must be 0 or more", "c", {"diffusivity": -1}),
        (ValueError, "must be finite", "c", {"diffusivity": np.nan}),
        (ValueError, "must be finite", "c", {"diffusivity": Constant(np.inf)}),
        (TypeError, "number or a scalar Constant", "c", {"diffusivity": 1 + x[0]}),
        (ValueError, r"facets between \(0, 1\).*no condition", "c", on((1, 2, 3), Flux(0))),
        (ValueError, "two conditions", "c", {"boundaries": {(1, 2): Flux(0), (2, 3, 4): Value(0)}}),
        (TypeError, r"must be Value\(g\)", "c", {"boundaries": {"on_boundary": NoSlip()}}),
        (ValueError, "must be a scalar", "c", {"boundaries": {"on_boundary": Value(x)}}),
        (TypeError, "Signal", "c", {"boundaries": {"on_boundary": Value(abs)}}),
        (ValueError, "negative h on 16 facets", "c", on("on_boundary", Transfer(-1, 0))),
        (ValueError, "source of 'c' is not finite", "c", {"source": Constant(np.nan)}),
        (ValueError, "buoyancy of 'c' must be a vector", "c", {"buoyancy": 9.81}),
        (ValueError, "cannot hold the value of 'first'", "c", {"source": first.value}),
        (ValueError, "named 'first' already", "first", {}),
        (ValueError, "taken", "pressure", {}),
        (ValueError, "taken", "fieldsplit_velocity", {}),
        (ValueError, "blank", " ", {}),
        (ValueError, "holds one of", "a<b", {}),
        (TypeError, "string", 1, {}),
    ]:  # fmt: skip
        with pytest.raises(kind, match=message):
            Scalar(flow, name, **good | changes)
    for kind, message, action in [
        (ValueError, "0 or more", lambda: setattr(first, "diffusivity", -1)),
        (AttributeError, "source cannot be replaced", lambda: setattr(first, "source", 5)),
        (ValueError, "of 'first' must be a dictionary", lambda: step({"first": "iterative"})),
        (ValueError, "not finite", lambda: first.set(Constant(np.nan))),
        (ValueError, "nothing fixes the steady state of 'first'", SteadySolver(flow).solve),
        (ValueError, "nothing fixes", StokesSolver(flow).solve),
        (ValueError, "no scalar of this flow, which has 'first'", lambda: probes.scalar("c")),
        (TypeError, "must be NoSlip", lambda: Flow(mesh, degree=2, viscosity=1, **on(1, Value(0)))),
    ]:  # fmt: skip
        with pytest.raises(kind, match=message):
            action()
    assert flow.core.state is state and first.diffusivity == 1
    first.value.assign(1)
    with pytest.raises(ValueError, match="'first' was written to"):
        TimeStepper(flow, dt=1e-3).advance()


def test_nothing_fixes_a_scalar_that_neither_diffuses_nor_enters():
    walls = {4: Velocity((1, 0)), "on_boundary": NoSlip()}
    flow = Flow(mesh_of("square"), degree=2, viscosity=1, boundaries=walls)
    Scalar(flow, "c", diffusivity=0, boundaries={"on_boundary": Value(1)})
    with pytest.raises(ValueError, match="nothing fixes.*where the fluid enters"):
        SteadySolver(flow).solve()
    assert flow.kinetic_energy() == 0
