"""Boundary-layer meshes and slivers."""

import warnings

import numpy as np
import pytest
from _channel import channel_flow, channel_mesh
from _cli import VARIANTS
from _thin import graded, layer_error, poiseuille
from benchmark_solvers import trace_unknowns
from firedrake import (
    BoxMesh,
    Constant,
    ConvergenceError,
    RectangleMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    as_vector,
    div,
    grad,
    sin,
    tanh,
)
from support import (
    THIN,
    assert_same,
    fingerprint,
    flow_of,
    gmsh_model,
    mesh_of,
    norm,
    normal_jumps,
    size_of,
)

from relaxed_hdg import (
    Flow,
    NoSlip,
    Outflow,
    Probes,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Velocity,
    read_mesh,
)


@pytest.mark.parametrize("slant", [0, 1])
@pytest.mark.parametrize("dim, degree, most", [(2, 2, 5e-4), (2, 4, 3e-7), (3, 2, 4e-3)])
def test_the_error_does_not_depend_on_the_aspect_ratio(dim, degree, most, slant):
    regular, *thin = (layer_error(dim, degree, a, slant) for a in (1, 2, 3, 6, 30, 1e3, 1e4))
    assert regular < most and max(thin) < 2 * regular


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("aspect", [8, 250, 25000])
def test_direct_solves_keep_their_digits(aspect):
    flow, u = poiseuille(graded(RectangleMesh(8, 24, 4, 1), 24, 0.5 / aspect / 2), 1e-2)
    for solve in (
        StokesSolver(flow).solve,
        StokesSolver(flow, solver_parameters={"pc_type": "lu"}).solve,
        SteadySolver(flow).solve,
        lambda: list(TimeStepper(flow, dt=1e-3).run(4e-3)),
        lambda: flow.set_velocity(u),
    ):
        solve()
        assert norm(flow.velocity - u) < 1e-9 and normal_jumps(flow.velocity) < 1e-12
        assert flow.force(3)[0] == pytest.approx(0.24, rel=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "make, area, most",
    [
        (lambda: RectangleMesh(16, 16, 2, 1), 2, 40),
        (lambda: RectangleMesh(16, 16, 100, 1), 100, 40),
        (lambda: RectangleMesh(200, 3, 70, 1), 70, 40),
        (lambda: graded(RectangleMesh(16, 24, 4, 1), 24, 0.0025), 4, 40),
        (lambda: BoxMesh(3, 3, 3, 100, 1, 1), 100, 80),
        (lambda: graded(BoxMesh(3, 7, 2, 1.5, 1, 1), 7, 0.005), 1.5, 80),
    ],
    ids=["2 to 1", "100 to 1", "long duct", "graded", "needles", "graded in 3D"],
)
def test_the_field_split_does_not_mind_thin_cells(make, area, most):
    flow, _ = poiseuille(make())
    solver = StokesSolver(flow, solver_parameters="iterative")
    solver.solve()
    assert solver.ksp.getIterationNumber() <= most
    assert flow.force((3, 4))[0] == pytest.approx(12 * area, rel=1e-5)
    stepper = TimeStepper(flow, dt=1e-6, scheme="euler", solver_parameters="iterative")
    stepper.advance()
    assert stepper.ksp.getIterationNumber() <= most


def sliver(**settings):
    mesh = UnitCubeMesh(2, 2, 2)
    x = mesh.coordinates.dat.data
    x[np.abs(x - 0.5).max(1) < 1e-9] += 0.97 * np.array([0.25, -0.25, 0])
    return poiseuille(mesh, 0.05, **settings)[0]


def plate(**settings):
    mesh = graded(RectangleMesh(8, 16, 1, 1), 16, 7.6e-4)
    inflow = Velocity(as_vector((tanh(SpatialCoordinate(mesh)[1] / 0.03), 0)))
    boundaries = {(1, 4): inflow, 2: Outflow(), 3: NoSlip()}
    return Flow(mesh, degree=2, viscosity=1e-3, boundaries=boundaries, **settings)


@pytest.mark.parametrize(
    "make",
    [sliver, plate, lambda **method: poiseuille(BoxMesh(3, 15, 2, 2, 1, 4 / 3), **method)[0]],
    ids=["sliver", "plate", "flat boxes"],
)
def test_steps_are_nearly_as_long_as_the_conforming_methods(make):
    steps = []
    for flow in (make(), make(method="conforming")):
        StokesSolver(flow).solve()
        steps.append(TimeStepper(flow, cfl=0.9).dt)
    assert steps[0] > 2 / 3 * steps[1]


def test_a_sliver_leaves_steady_flow_alone():
    flow = sliver()
    StokesSolver(flow).solve()
    list(TimeStepper(flow, dt=1e-3).run(0.1))
    assert flow.kinetic_energy() == pytest.approx(0.6, rel=1e-10)


def krylov_iterations(flow):
    solver, counts = SteadySolver(flow), []
    solver.snes.getKSP().setMonitor(lambda _, iteration, residual: counts.append(iteration > 0))
    solver.solve()
    return sum(counts)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("variant", "abcd")
def test_newton_needs_about_the_conforming_methods_iterations(variant):
    auto, conforming = plate(**VARIANTS[variant] | {"method": "auto"}), plate(method="conforming")
    assert krylov_iterations(auto) <= (2 if variant == "d" else 6) * krylov_iterations(conforming)
    assert auto.force(3)[0] == pytest.approx(conforming.force(3)[0], rel=1e-3)


def test_newton_tells_a_failed_linear_solve_from_a_missing_steady_state():
    with pytest.raises(
        ConvergenceError, match="A linear solve failed.*newton_ksp_max_it"
    ) as caught:
        SteadySolver(plate(), solver_parameters={"newton_ksp_max_it": 1}).solve()
    assert "no steady state" not in str(caught.value)
    with pytest.raises(ConvergenceError, match="linear solves succeeded.*no steady state"):
        SteadySolver(plate(), solver_parameters={"snes_max_it": 1}).solve()


def test_on_regular_cells_the_default_is_the_relaxed_method():
    mesh, solvers = channel_mesh(4), []
    for method in ({}, {"method": "relaxed"}):
        solvers.append(StokesSolver(channel_flow(mesh, 4, **method)))
        solvers[-1].solve()
    assert solvers[0].ksp.getOperators()[0].equal(solvers[1].ksp.getOperators()[0])
    assert solvers[0].flow.force("cylinder").tolist() == solvers[1].flow.force("cylinder").tolist()


def test_on_stretched_cells_the_default_is_the_conforming_method():
    results = []
    for method in ("auto", "conforming"):
        mesh = mesh_of("square")
        mesh.coordinates.dat.data[:, 1] /= 4
        boundaries = {4: Velocity((1, 0)), "on_boundary": NoSlip()}
        flow = Flow(mesh, degree=2, viscosity=0.1, boundaries=boundaries, method=method)
        SteadySolver(flow).solve()
        results.append(flow.force(3))
    assert_same(*results, 1e-12)


def test_unused_modes_stay_out_of_the_global_system(tmp_path):
    with gmsh_model(tmp_path / "box.msh", dim=3, size=0.25) as model:
        model.occ.addBox(0, 0, 0, 1.5, 1, 1)
        model.occ.synchronize()
    mesh, sizes = read_mesh(tmp_path / "box.msh"), []
    for method in ("auto", "conforming"):
        flow = Flow(
            mesh, degree=3, viscosity=1, boundaries={"on_boundary": NoSlip()}, method=method
        )
        sizes.append(trace_unknowns(flow))
    relaxed = sizes[1] * 6 / 10
    assert relaxed < sizes[0] <= 1.2 * relaxed

    flow = flow_of("slanted square")
    cells, facets = flow.mesh.num_cells(), flow.mesh.num_facets()
    size = StokesSolver(flow).ksp.getOperators()[0].getSize()[0] - cells
    assert 4 * facets < size == trace_unknowns(flow) < 6 * facets


@pytest.mark.parametrize("kind", [kind for kind in THIN if "periodic" not in kind])
def test_mixed_facets_keep_the_velocity_solenoidal_and_blind_to_gradients(kind):
    flow = flow_of(kind)
    size, mesh = size_of(flow.mesh), flow.mesh
    StokesSolver(flow).solve()
    speed = norm(flow.velocity)
    assert norm(div(flow.velocity)) * size < 1e-10 * speed
    assert normal_jumps(flow.velocity) < 1e-12 * speed / size**0.5 < normal_jumps(flow.raw_velocity)

    x = SpatialCoordinate(mesh) / Constant(size)
    forcing = grad(sin(3 * x[0] + 2 * x[1] ** 2))
    flow = Flow(mesh, degree=2, viscosity=1, boundaries={"on_boundary": NoSlip()}, forcing=forcing)
    StokesSolver(flow).solve()
    assert norm(flow.velocity) < 1e-11 * norm(forcing) * size**2


@pytest.mark.parametrize("kind", ["slanted square", "slanted cube"])
def test_the_systems_in_the_fluxes_and_in_the_multipliers_agree(kind):
    """A factorisation that cannot pivot gets the second."""
    flows = flow_of(kind), flow_of(kind)
    for flow, parameters in zip(flows, ("direct", {"pc_factor_mat_solver_type": "petsc"})):
        list(TimeStepper(flow, dt=1e-4, solver_parameters=parameters).run(3e-4))
    assert_same(*map(fingerprint, flows), 1e-6)


@pytest.mark.parallel([1, 2])
def test_the_relaxed_method_warns_once_where_it_is_unsafe():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        flow_of("curved square", method="relaxed")
        flow = flow_of("stretched curved square", method="relaxed")
        StokesSolver(flow).solve()
        TimeStepper(flow, dt=1e-6).advance()
    messages = flow.mesh.comm.allreduce(
        [str(w.message) for w in caught if "unsafe" in str(w.message)]
    )
    assert len(messages) == 1
    assert (
        "the worst has 29" in messages[0] and "lies at (" in messages[0] and "'auto'" in messages[0]
    )


@pytest.mark.parallel([1, 2])
def test_cells_beyond_the_limit_are_named():
    mesh = mesh_of("square")
    y = mesh.coordinates.dat.data[:, 1]
    y[np.isclose(y, 0.25)] = 1e-7
    with pytest.raises(ValueError, match=r"8 cells with aspect ratios over 1e\+05, between \(0.08"):
        poiseuille(mesh)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "aspect, stream, warns", [(1e3, (1, 1), False), (3e4, (1, 0), False), (3e4, (1, 1), True)]
)
def test_round_off_from_a_flow_across_thin_cells_is_small_or_named(aspect, stream, warns):
    mesh = mesh_of("square")
    y = mesh.coordinates.dat.data[:, 1]
    y[np.isclose(y, 0.5)] = 0.25 + 0.25 / aspect
    flow = Flow(mesh, degree=2, viscosity=1, boundaries={"on_boundary": Velocity(stream)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            StokesSolver(flow).solve()
    named = sum("crosses 8 very thin cells between" in str(each.message) for each in caught)
    assert mesh.comm.allreduce(named) == warns
    assert (norm(flow.velocity - Constant(stream)) > 1e-4) == warns


@pytest.mark.parametrize("first", [1e-2, 1e-4])
def test_the_iterative_solver_keeps_the_pressure_on_the_wall(first):
    flow, _ = poiseuille(graded(RectangleMesh(4, 8, 4, 1), 8, first), 1e-2)
    along = np.linspace(0.1, 3.9, 9)
    wall = Probes(flow, np.column_stack([along, 0 * along]))
    StokesSolver(flow, solver_parameters="iterative").solve()
    assert_same(wall.pressure(), 0.12 * (4 - along), 1e-3)
    for _ in TimeStepper(flow, dt=1e-2, solver_parameters="iterative").run(0.05):
        assert_same(wall.pressure(), 0.12 * (4 - along), 2e-3)


def test_the_iterative_solver_warns_where_it_cannot():
    flow, _ = poiseuille(graded(RectangleMesh(4, 8, 4, 1), 8, 2e-5))
    with pytest.warns(UserWarning, match="pressure in those cells"):
        StokesSolver(flow, solver_parameters="iterative")
