"""A state that is carried to another degree or mesh, and the pressures of outlets."""

import numpy as np
import pytest
from firedrake import Function, RectangleMesh, VectorFunctionSpace
from support import assert_same, busy_scalars, flow_of, mesh_of, swirl

from relaxed_hdg import (
    Checkpoint,
    Flow,
    Flux,
    Inflow,
    NoSlip,
    Outflow,
    Probes,
    Scalar,
    Signal,
    StokesSolver,
    TimeAverages,
    TimeStepper,
    Value,
    Windkessel,
    refine,
    save_checkpoint,
)

RESISTANCE, CAPACITANCE, DISTAL = 1.0, 0.02, 100.0


def vessel(mesh, degree=2, rate=lambda t: 1 + 0.8 * np.sin(2 * np.pi * t)):
    outlet = Windkessel(RESISTANCE, CAPACITANCE, DISTAL)
    ends = {1: Inflow(Signal(rate)), 2: outlet, (3, 4): NoSlip()}
    return Flow(mesh, degree=degree, viscosity=0.1, boundaries=ends)


def dye_in(flow):
    return Scalar(flow, "dye", diffusivity=0.1, boundaries={1: Value(1), "on_boundary": Flux(0)})


def readings(flow, until):
    list(TimeStepper(flow, dt=0.005).run(until))
    probes = Probes(flow, [(0.3, 0.4)])
    return np.hstack([flow.outlet_pressure(2), probes.velocity()[0, 0], probes.scalar("dye")])


@pytest.mark.parallel([1, 2])
def test_a_run_goes_on_at_another_degree_or_on_a_finer_mesh(shared_path):
    flow = vessel(RectangleMesh(8, 4, 2.0, 1.0))
    StokesSolver(flow).solve()
    dye_in(flow)
    readings(flow, 0.25)
    save_checkpoint(shared_path / "beat.h5", flow)
    saved = Checkpoint(shared_path / "beat.h5")
    others = []
    for source, mesh, degree in (
        (saved, saved.mesh, 3),
        (saved, refine(saved.mesh), 2),
        (flow, RectangleMesh(9, 5, 2.0, 1.0), 2),
    ):
        others.append(other := vessel(mesh, degree))
        dye_in(other)
        other.set_state(source)
        assert float(other.time) == 0.25
        assert other.outlet_pressure(2) == pytest.approx(flow.outlet_pressure(2), rel=1e-12)
    unbroken = readings(flow, 0.3)
    for other in others:
        found = readings(other, 0.3)
        assert found[0] == pytest.approx(unbroken[0], rel=1e-5)
        assert found == pytest.approx(unbroken, rel=0.01)


@pytest.mark.parametrize(
    "kind", ["stretched curved square", "stretched periodic square", "rescaled stretched square"]
)
def test_refining_keeps_the_scalars_exactly(kind):
    periodic = "periodic" in kind
    flow = flow_of(kind)
    heat, _ = busy_scalars(flow, periodic)
    flow.set_velocity(swirl(flow.mesh))
    heat.set(swirl(flow.mesh)[1])
    boundaries = {} if periodic else {"on_boundary": Outflow()}
    finer = Flow(refine(flow.mesh), degree=2, viscosity=1, boundaries=boundaries)
    busy_scalars(finer, periodic)
    finer.set_state(flow)
    centres = Function(VectorFunctionSpace(finer.mesh, "DG", 0)).interpolate(finer.mesh.coordinates)
    before, after = (Probes(each, centres.dat.data_ro) for each in (flow, finer))
    assert_same(after.scalar("heat"), before.scalar("heat"), 1e-7)
    assert_same(after.velocity(), before.velocity(), 2e-2 if "curved" in kind else 1e-7)


@pytest.mark.parallel([1, 2])
def test_a_state_that_does_not_fit_leaves_the_flow_as_it_was():
    source = vessel(RectangleMesh(4, 2, 2.0, 1.0))
    source.time.assign(0.5)
    larger = vessel(RectangleMesh(4, 2, 20.0, 10.0))
    with pytest.raises(ValueError, match="same domain, in the same units"):
        larger.set_state(source)
    with pytest.raises(ValueError, match="covers only 50% of"):
        vessel(RectangleMesh(4, 2, 1.0, 1.0)).set_state(source)
    with pytest.raises(TypeError, match="a Flow or a Checkpoint, not Function"):
        larger.set_state(source.velocity)
    dye_in(source)
    with pytest.raises(ValueError, match="has the scalar 'dye'"):
        larger.set_state(source)
    assert float(larger.time) == 0 and larger.kinetic_energy() == 0


def test_what_is_not_carried_is_reported():
    mesh = RectangleMesh(4, 2, 2.0, 1.0)
    source = vessel(mesh)
    TimeAverages(source)
    TimeStepper(source, dt=0.01).advance()
    ends = {2: Inflow(1.0), 1: Windkessel(RESISTANCE, CAPACITANCE, DISTAL), (3, 4): NoSlip()}
    mirrored = Flow(mesh, degree=2, viscosity=0.1, boundaries=ends)
    with pytest.warns(match="means over time"), pytest.warns(match="no Windkessel lies where"):
        mirrored.set_state(source)
    assert mirrored.outlet_pressure(1) == pytest.approx(RESISTANCE + DISTAL)


@pytest.mark.parallel([1, 2])
def test_a_charged_outlet_relaxes_to_its_steady_pressure():
    flow = vessel(RectangleMesh(4, 2, 2.0, 1.0), rate=lambda t: 1.0)
    StokesSolver(flow).solve()
    steady = RESISTANCE + DISTAL
    assert flow.outlet_pressure(2) == pytest.approx(steady)
    stepper = TimeStepper(flow, dt=0.01)
    list(stepper.run(0.1))
    flow.set_outlet_pressure(2, 30.0)
    assert flow.outlet_pressure((2,)) == pytest.approx(30.0)
    list(stepper.run(0.6))
    exact = steady + (30.0 - steady) * np.exp(-0.5 / (CAPACITANCE * DISTAL))
    assert flow.outlet_pressure(2) == pytest.approx(exact, rel=1e-5)
    assert Probes(flow, [(2, 0.5)]).pressure()[0] == pytest.approx(exact, rel=1e-3)


def test_only_a_capacitor_can_be_charged():
    ends = {1: Inflow(1.0), 2: Windkessel(3.0), (3, 4): NoSlip()}
    flow = Flow(mesh_of("square"), degree=2, viscosity=1, boundaries=ends)
    with pytest.raises(ValueError, match="needs a capacitance"):
        flow.set_outlet_pressure(2, 1.0)
    with pytest.raises(ValueError, match="1 is not a Windkessel outlet. The keys of those are: 2"):
        flow.outlet_pressure(1)
