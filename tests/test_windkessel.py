import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, Constant, FacetNormal, RectangleMesh
from support import assert_same, fingerprint, mesh_of, order, without_multiplier

from relaxed_hdg import (
    Checkpoint,
    Flow,
    Inflow,
    NoSlip,
    Probes,
    Signal,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Traction,
    Velocity,
    Windkessel,
    save_checkpoint,
)

CHANNEL = 12 * 0.04 * 4  # the resistance of the whole channel below


def tee(first, second):
    """Fluid enters along the floor, and leaves at both ends."""
    boundaries = {1: first, 2: second, 3: Velocity((0, 0.25)), 4: NoSlip()}
    return Flow(RectangleMesh(12, 3, 4, 1), degree=2, viscosity=0.04, boundaries=boundaries)


@pytest.mark.parametrize("preset", ["direct", "iterative"])
@pytest.mark.parametrize("ratio", [1, 1e3, 1e6])
def test_steady_resistances_equal_their_tractions(ratio, preset):
    flow = tee(Windkessel(ratio * CHANNEL), Windkessel(ratio * CHANNEL, 3.0, ratio * CHANNEL))
    StokesSolver(flow, solver_parameters=preset).solve()
    pressures = ratio * CHANNEL * np.array([flow.flux(1), 2 * flow.flux(2)])
    assert_same([-flow.force(1)[0], flow.force(2)[0]], pressures, 0.01 / ratio)
    ends = Probes(flow, [(0.5, 0.5), (3.5, 0.5)]).pressure()
    assert np.abs(ends - pressures).max() < CHANNEL
    difference = Constant(pressures[0] - pressures[1])
    other = tee(Traction((difference, 0)), Traction((0, 0)))
    StokesSolver(other).solve()
    assert flow.flux(1) == pytest.approx(other.flux(1), abs=1e-9 + 1e-13 * ratio)

    SteadySolver(flow, solver_parameters=preset).solve()
    assert flow.flux(1) == pytest.approx(2 / 3, abs=0.15 / ratio + 1e-8)
    before, stepper = flow.flux(1), TimeStepper(without_multiplier(flow), dt=1e-2)
    inside = Probes(flow, [(1, 0.5)])
    pressure = inside.pressure()
    for _ in range(5):
        stepper.advance()
    assert flow.flux(1) == pytest.approx(before, abs=1e-9)
    assert inside.pressure() == pytest.approx(pressure, rel=1e-7)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("steps", [{"cfl": 0.9}, {}])
def test_resistances_split_the_flow_at_the_automatic_step(steps):
    counts = []
    for ratio in (1, 1e3, 1e6):
        flow = tee(Windkessel(ratio * CHANNEL), Windkessel(2 * ratio * CHANNEL))
        StokesSolver(flow).solve()
        stepper = TimeStepper(flow, **steps)
        late = [flow.flux(1) for time in stepper.run(3.0) if time > 2]
        assert late == pytest.approx([2 / 3] * len(late), abs=0.15 / ratio)
        counts.append(stepper.steps)
    assert max(counts) < 1.5 * min(counts)


def test_new_parameters_cost_no_factorisation():
    resistance = Constant(1e4)
    flow = tee(Windkessel(resistance), Windkessel(1e4))
    stepper = TimeStepper(flow, dt=0.01)
    stepper.advance()
    resistance.assign(3e4)
    for _ in range(20):
        stepper.advance()
    assert flow.flux(1) == pytest.approx(0.25, abs=1e-3) and stepper.factorisations == 1
    resistance.assign(-1)
    with pytest.raises(ValueError, match="resistance must be 0 or more"):
        stepper.advance()
    assert float(flow.time) == pytest.approx(0.21)


def plug_flow(driven_by_pressure):
    """With R = 2, C = 0.05 and a distal 4, the flux 1 - cos 5t, and its exact outlet pressure."""

    def outlet(t):
        distal = 4 * (1 - (np.cos(5 * t) + np.sin(5 * t) + np.exp(-5 * t)) / 2)
        return 2 * (1 - np.cos(5 * t)) + distal

    mesh = mesh_of("square")
    inlet = Inflow(Signal(lambda t: 1 - np.cos(5 * t)))
    if driven_by_pressure:
        inlet = Traction(-Signal(lambda t: outlet(t) + 5 * np.sin(5 * t)) * FacetNormal(mesh))
    boundaries = {1: inlet, 2: Windkessel(2, 0.05, 4), (3, 4): Slip()}
    return Flow(mesh, degree=2, viscosity=0.1, boundaries=boundaries), outlet


@pytest.mark.parametrize("driven_by_pressure", [False, True])
@pytest.mark.parametrize("scheme, rate", [("euler", 1), ("ars222", 2), ("sbdf2", 2), ("sbdf3", 3)])
def test_three_elements_follow_their_exact_pressure(scheme, rate, driven_by_pressure):
    errors = []
    for steps in (50, 100):
        flow, exact = plug_flow(driven_by_pressure)
        stepper = TimeStepper(flow, dt=0.3 / steps, scheme=scheme)
        errors.append(max(abs(flow.force(2)[0] - exact(t)) for t in stepper.run(0.3)))
    assert order(errors) > rate - 0.2


def test_a_tolerance_holds_for_the_capacitor():
    """The velocity is steady, and would allow any step."""
    boundaries = {1: Inflow(1.0), 2: Windkessel(0, 1e-3, 4), (3, 4): Slip()}
    flow = Flow(mesh_of("square"), degree=2, viscosity=1, boundaries=boundaries)
    flow.set_velocity((1, 0))
    assert flow.force(2)[0] == pytest.approx(0, abs=1e-9)
    for time in TimeStepper(flow, tolerance=1e-4).run(1.0):
        assert flow.force(2)[0] == pytest.approx(4 * (1 - np.exp(-250 * time)), abs=4e-3)


def branching(mesh, keys=(2, 4)):
    inlet = Inflow(Signal(lambda t: 1 + np.sin(20 * t)))
    outlets = Windkessel(3, 0.02, 5), Windkessel(1, 0.01, 9)
    boundaries = {1: inlet, "on_boundary": NoSlip()} | {
        key: outlets[key in (4, (4,))] for key in keys
    }
    return Flow(mesh, degree=2, viscosity=0.05, boundaries=boundaries, stress="symmetric")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["stretched curved square", "cube"])
@pytest.mark.parametrize("steps", [{"dt": 1e-3, "scheme": "sbdf3"}, {"tolerance": 1e-2}], ids=str)
def test_the_same_on_any_ranks_and_across_a_restart(kind, steps, shared_path):
    def run(stepper, until):
        for _ in stepper.run(until):
            pass
        return np.append(fingerprint(stepper.flow), stepper.flow.torque(3))

    def started(comm):
        StokesSolver(flow := branching(mesh_of(kind, comm=comm))).solve()
        run(stepper := TimeStepper(flow, **steps), 0.01)
        return stepper

    whole = run(started(COMM_SELF), 0.02)
    save_checkpoint(shared_path / "run.h5", stepper := started(COMM_WORLD))
    saved = run(stepper, 0.01)
    assert_same(run(stepper, 0.02), whole, 1e-8)
    for comm in (COMM_SELF, COMM_WORLD):
        checkpoint = Checkpoint(shared_path / "run.h5", comm=comm)
        stepper = TimeStepper(branching(checkpoint.mesh, [(4,), (2,)]), **steps)
        checkpoint.restore(stepper)
        assert_same(run(stepper, 0.01), saved, 1e-10)
        assert_same(run(stepper, 0.02), whole, 1e-8)


def test_bad_outlets():
    for arguments in [(-1,), (1, np.nan), (1, 1, -2)]:
        with pytest.raises(ValueError, match="must be"):
            Windkessel(*arguments)
    with pytest.warns(UserWarning, match="two-element model"):
        tee(Windkessel(1, 2), Windkessel(1))
    with pytest.raises(ValueError, match="needs a wall or an inlet"):
        StokesSolver(plug_flow(True)[0])
