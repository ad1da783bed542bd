import numpy as np
import pytest
from _cli import SCHEMES, VARIANTS
from _exact import KOVASZNAY_VISCOSITY, kovasznay
from firedrake import ConvergenceError
from kovasznay import MESH
from support import (
    assert_same,
    fingerprint,
    flow_of,
    mesh_of,
    norm,
    normal_jumps,
    swirl,
    without_multiplier,
)

from relaxed_hdg import Flow, NoSlip, SteadySolver, TimeStepper, Velocity, read_mesh


def cavity(viscosity):
    boundaries = {4: Velocity((1, 0)), "on_boundary": NoSlip()}
    return Flow(mesh_of("square", 8), degree=2, viscosity=viscosity, boundaries=boundaries)


def test_kovasznay_flow_converges_exponentially():
    mesh, errors = read_mesh(MESH), []
    u = kovasznay(mesh)[0]
    for degree in (2, 4, 6, 8):
        flow = Flow(mesh, degree=degree, viscosity=KOVASZNAY_VISCOSITY, boundaries={1: Velocity(u)})
        solver = SteadySolver(flow)
        solver.solve()
        assert solver.newton_steps <= 8 and normal_jumps(flow.velocity) < 1e-11
        errors.append(norm(flow.velocity - u, 24))
    gains = np.array(errors[:-1]) / errors[1:]
    assert gains.min() > 20 and errors[-1] < 1e-6


@pytest.mark.parametrize(
    "kind, variant, scheme",
    [
        *(("curved square", variant, "euler") for variant in VARIANTS),
        *(("curved square", "d", scheme) for scheme in SCHEMES[1:]),
        ("cube", "d", "sbdf2"),
    ],
)
def test_it_is_the_fixed_point_of_the_time_stepper(kind, variant, scheme):
    mesh = mesh_of(kind)
    boundaries = {1: Velocity(swirl(mesh)), "on_boundary": Velocity(swirl(mesh))}
    flow = Flow(mesh, degree=2, viscosity=0.1, boundaries=boundaries, **VARIANTS[variant])
    solver = SteadySolver(flow)
    solver.solve()
    steady = fingerprint(flow)[:-1]
    solver.solve()
    assert solver.newton_steps == 0
    list(TimeStepper(flow, dt=2e-3, scheme=scheme).run(8e-3))
    assert_same(fingerprint(flow)[:-1], steady, 1e-10)


def test_both_presets_agree():
    flows = flow_of("square"), flow_of("square")
    for flow, preset in zip(flows, ("direct", "iterative")):
        SteadySolver(flow, solver_parameters=preset).solve()
    assert_same(*map(fingerprint, flows), 1e-9)


@pytest.mark.parallel([1, 2])
def test_the_iterative_preset_copes_with_re_1000():
    flows = cavity(1e-3), cavity(1e-3)
    for flow, preset in zip(flows, ("direct", "iterative")):
        SteadySolver(flow, solver_parameters=preset).solve()
    assert_same(*map(fingerprint, flows), 1e-9)


def test_continuation_steps_in_by_itself():
    flow = cavity(1 / 1500)
    solver = SteadySolver(flow)
    solver.solve()
    assert solver.newton_steps > solver.snes.getIterationNumber()
    steady = fingerprint(flow)[:-1]
    TimeStepper(without_multiplier(flow), dt=1e-3).advance()
    assert_same(fingerprint(flow)[:-1], steady, 1e-9)


def test_a_failure_names_its_reason_and_leaves_the_flow(command_line):
    flow = cavity(1e-2)
    SteadySolver(flow).solve()
    before = fingerprint(flow)
    flow.viscosity = 1e-3
    with pytest.raises(ConvergenceError, match="preconditioner.*DIVERGED_(ITS|MAX_IT)"):
        solver = SteadySolver(
            flow, solver_parameters={"pc_type": "fieldsplit", "ksp_max_it": 35, "ksp_rtol": 1e-12}
        )
        solver.solve()
    command_line(hdg_snes_max_it=0)
    with pytest.raises(ConvergenceError, match="DIVERGED_MAX_IT"):
        SteadySolver(flow).solve()
    assert (fingerprint(flow) == before).all()
