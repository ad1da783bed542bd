"""The symmetric stress, torques and wall shear."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    FacetNormal,
    RectangleMesh,
    SpatialCoordinate,
    as_vector,
    assemble,
    cross,
    dot,
    ds,
    dx,
    grad,
    perp,
)
from scipy.special import jv
from support import (
    assert_same,
    fingerprint,
    flow_of,
    gmsh_model,
    mesh_of,
    norm,
    order,
    stokes_forcing,
    swirl,
    write_annulus,
)

from relaxed_hdg import (
    Flow,
    Inflow,
    NoSlip,
    Outflow,
    Probes,
    Signal,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeAverages,
    TimeStepper,
    Traction,
    Velocity,
    read_mesh,
)

CROSSED = "slanted square", 1e-5  # a flow across thin cells takes on round-off


def annulus(folder, size=0.45):
    if COMM_WORLD.rank == 0:
        write_annulus(folder / "annulus.msh", order=4, size=size)
    return read_mesh(folder / "annulus.msh")


def turning_flow(mesh, outer, **settings):
    """The inner cylinder turns at the rate 1."""
    boundaries = {"inner": Velocity(perp(SpatialCoordinate(mesh))), "outer": outer}
    return Flow(mesh, degree=4, viscosity=0.3, boundaries=boundaries, **settings)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
def test_taylor_couette(stress, shared_path):
    flow = turning_flow(annulus(shared_path, 0.3), NoSlip(), stress=stress)
    torque, angles = 4 * np.pi * 0.3 * 4 / 3, np.array([0.0, 1.0, 2.5])
    around = np.column_stack([np.cos(angles), np.sin(angles)])
    for solver in (StokesSolver, SteadySolver):
        solver(flow).solve()
        assert flow.torque("inner") == pytest.approx(-torque, rel=1e-5)
        assert flow.torque("outer", about=(3, 1)) == pytest.approx(torque, rel=1e-5)
        for radius, sign in ((1, -1), (2, 1)):
            shear = sign * torque / (2 * np.pi * radius**2) * around[:, ::-1] * (-1, 1)
            assert_same(Probes(flow, radius * around).wall_shear(), shear, 5e-3)


@pytest.mark.parametrize("preset", ["direct", "iterative"])
def test_fluid_turns_rigidly_inside_a_slip_wall(preset, tmp_path):
    mesh = annulus(tmp_path)
    flow, rigid = turning_flow(mesh, Slip(), stress="symmetric"), perp(SpatialCoordinate(mesh))
    for solver in (StokesSolver, SteadySolver):
        solver(flow, solver_parameters=preset).solve()
        assert norm(flow.velocity - rigid) < 1e-4 * norm(rigid)
        assert abs(flow.torque("inner")) < 1e-4
    stepper = TimeStepper(flow, dt=2e-3, solver_parameters=preset)
    for _ in range(5):
        stepper.advance()
    assert norm(flow.velocity - rigid) < 1e-4 * norm(rigid)
    StokesSolver(flow := turning_flow(mesh, Slip())).solve()
    assert norm(flow.velocity - rigid) > 0.2 * norm(rigid)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("preset", ["direct", "iterative"])
def test_a_free_rotation(preset, shared_path):
    mesh = annulus(shared_path)
    x = SpatialCoordinate(mesh)
    square, push = dot(x, x), Constant(0.0)
    # The angular velocity as a polynomial in r², whose slope vanishes at both walls.
    u = (square**3 / 3 - 2.5 * square**2 + 4 * square + 1.96) * perp(x)
    forcing = stokes_forcing(u, square, 0.3) + push * perp(x)
    u -= Constant(assemble(dot(u, perp(x)) * dx) / assemble(square * dx)) * perp(x)
    settings = {"degree": 4, "viscosity": 0.3, "stress": "symmetric", "forcing": forcing}
    flow = Flow(mesh, boundaries={"on_boundary": Slip()}, **settings)
    for solver in (StokesSolver, SteadySolver):
        solver(flow, solver_parameters=preset).solve()
        assert norm(flow.velocity - u) < 1e-3 * norm(u)
        assert flow.divergence_norm() < 1e-5
        push.assign(0.1)
        with pytest.raises(ValueError, match="no steady state: the net torque is 2.35"):
            solver(flow, solver_parameters=preset).solve()
        push.assign(0)


@pytest.mark.parametrize("kind, error", [("square", 1e-10), ("cube", 1e-10), CROSSED])
@pytest.mark.parametrize("held", [True, False])
def test_tractions_are_those_of_the_symmetric_stress(kind, error, held):
    mesh = mesh_of(kind)
    x, n, dim = SpatialCoordinate(mesh), FacetNormal(mesh), mesh.topological_dimension
    u, p = as_vector([x[(i + 1) % dim] ** 2 + i * x[(i - 1) % dim] for i in range(dim)]), 1 + x[0]
    traction = Traction(0.7 * dot(grad(u) + grad(u).T, n) - p * n)
    boundaries = {1: Velocity(u) if held else traction, "on_boundary": traction}
    settings = {"viscosity": 0.7, "forcing": stokes_forcing(u, p, 0.7), "stress": "symmetric"}
    StokesSolver(flow := Flow(mesh, degree=2, boundaries=boundaries, **settings)).solve()
    miss = flow.velocity - u
    assert norm(grad(miss) + grad(miss).T) + norm(flow.pressure - p) < error
    if held:
        assert norm(miss) < error
    else:
        spin = dot(flow.velocity, perp(x)) if dim == 2 else cross(x, flow.velocity)[1]
        assert abs(assemble(spin * dx)) + abs(assemble(flow.velocity[0] * dx)) < 1e-10


@pytest.mark.parametrize("degree", [1, 2])
def test_orders_with_the_symmetric_stress(degree):
    errors = []
    for cells in (12, 24):
        mesh = mesh_of("square", cells)
        u, n = swirl(mesh), FacetNormal(mesh)
        boundaries = {1: Velocity(u), "on_boundary": Traction(dot(grad(u) + grad(u).T, n))}
        forcing = stokes_forcing(u, Constant(0) * SpatialCoordinate(mesh)[0], 1)
        settings = {"viscosity": 1, "forcing": forcing, "stress": "symmetric"}
        StokesSolver(flow := Flow(mesh, degree=degree, boundaries=boundaries, **settings)).solve()
        errors.append(norm(flow.velocity - u))
    assert order(errors) > degree + 0.75


def test_bad_stresses():
    with pytest.raises(ValueError, match="spin.*degree 2"):
        flow_of("square", degree=1, method="relaxed", stress="symmetric")
    with pytest.raises(ValueError, match="'gradient', 'symmetric'"):
        flow_of("square", stress="sym")


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
@pytest.mark.parametrize("kind, error", [("square", 1e-10), ("cube", 1e-10), CROSSED])
def test_torque_and_shear_on_every_kind_of_boundary(kind, error, stress):
    mesh = mesh_of(kind)
    x, n, dim = SpatialCoordinate(mesh), FacetNormal(mesh), mesh.topological_dimension
    u, p = as_vector([x[(i + 1) % dim] ** 2 + i * x[(i - 1) % dim] for i in range(dim)]), 1 + x[0]
    physical = p * n - 0.7 * dot(grad(u) + grad(u).T, n)
    given = -physical if stress == "symmetric" else 0.7 * dot(grad(u), n) - p * n
    boundaries = {2: Traction(given), "on_boundary": Velocity(u)}
    settings = {"viscosity": 0.7, "forcing": stokes_forcing(u, p, 0.7), "stress": stress}
    StokesSolver(flow := Flow(mesh, degree=2, boundaries=boundaries, **settings)).solve()
    about = (0.3, -2.0, 1.0)[:dim]
    arm = x - Constant(about)
    density = [dot(perp(arm), physical)] if dim == 2 else cross(arm, physical)
    for tag in (1, 2, 4):
        expected = [assemble(part * ds(tag)) for part in density]
        assert_same(np.atleast_1d(flow.torque(tag, about)), expected, error)
    # On y = 0 the normal is -e_y.
    shear = 0.7 * np.array([1 + 2 * 0.3, 0] if dim == 2 else [1, 0, 2 * 0.4 + 2])
    assert_same(Probes(flow, [(0.3, 0, 0.4)[:dim]]).wall_shear(), [shear], error)


@pytest.mark.parallel([1, 2])
def test_the_wall_shear_needs_a_wall():
    mesh = RectangleMesh(4, 2, 2e-4, 1e-4)
    boundaries = {1: Inflow(1e-7), 2: Outflow(), (3, 4): NoSlip()}
    flow = Flow(mesh, degree=2, viscosity=1e-6, boundaries=boundaries)
    probes = Probes(flow, [(0, 0), (1e-4, 1e-4), (2e-4, 0)])
    assert not probes.wall_shear().any() and flow.torque(3) == 0
    StokesSolver(flow).solve()
    assert_same(probes.wall_shear(), [(6e-5, 0)] * 3, 1e-9)
    for point in [(1e-4, 1e-5), (2e-4, 5e-5)]:
        with pytest.raises(ValueError, match="1 of the points are on no wall"):
            Probes(flow, [(0, 0), point]).wall_shear()
    with pytest.raises(ValueError, match="2 coordinates"):
        flow.torque(3, about=(0, 0, 0))


def test_womersley_flow(tmp_path):
    """At α = 4 in a pipe of radius 3 mm, driven by the pressure at its ends.

    The bound on the shear is the conforming method's error on this mesh.
    """
    radius, length, viscosity = 3e-3, 3e-3, 3.5e-6
    omega, root = 16 * viscosity / radius**2, 4 * 1j**1.5
    with gmsh_model(tmp_path / "pipe.msh", dim=3, size=radius / 2.2, order=3) as model:
        model.occ.addCylinder(0, 0, 0, 0, 0, length, radius)
        model.occ.synchronize()
    mesh = read_mesh(tmp_path / "pipe.msh", patch_angle=40)
    gradient = Signal(lambda t: 1e-3 * np.sin(omega * t))
    boundaries = {1: NoSlip(), 2: Traction((0, 0, length * gradient)), 3: Outflow()}
    flow = Flow(mesh, degree=3, viscosity=viscosity, boundaries=boundaries)
    period, angles = 2 * np.pi / omega, np.arange(7.0)
    around = radius * np.column_stack([np.cos(angles), np.sin(angles), (angles + 1) / 8])
    probes, stepper = Probes(flow, around), TimeStepper(flow, dt=period / 50, scheme="sbdf3")
    TimeAverages(flow, start=3 * period)
    amplitude = 1e-3 * radius * jv(1, root) / (root * jv(0, root))
    for time in stepper.run(4 * period):
        if time > 3 * period:
            exact = (0, 0, (amplitude * np.exp(1j * omega * time)).imag)
            assert np.abs(probes.wall_shear() - exact).max() < 0.016 * abs(amplitude)
    assert_same(probes.mean_wall_shear_magnitude(), [2 / np.pi * abs(amplitude)] * 7, 0.01)
    assert_same(probes.oscillatory_shear_index(), [0.5] * 7, 0.01)


@pytest.mark.parametrize("kind", ["curved square", "stretched curved square", "curved cube"])
@pytest.mark.parametrize("dt", [1e-3, 1e6])
def test_both_presets_step_alike_with_the_symmetric_stress(kind, dt):
    results = []
    for preset in ("direct", "iterative"):
        flow = flow_of(kind, stress="symmetric")
        TimeStepper(flow, dt=dt, scheme="euler", solver_parameters=preset).advance()
        results.append(fingerprint(flow)[:-1])
    assert_same(*results, 1e-5)
