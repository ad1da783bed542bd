"""A flow refuses what would make its numbers stale: writes behind its back, and pyadjoint."""

import re

import numpy as np
import pytest
from firedrake import Function, FunctionSpace, as_vector, assemble, dx
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import AdjFloat, set_working_tape
from support import flow_of, mesh_of

from relaxed_hdg import (
    Checkpoint,
    CSVWriter,
    Flow,
    NoSlip,
    Outflow,
    ParaViewWriter,
    Probes,
    Scalar,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeAverages,
    TimeStepper,
    Value,
    Velocity,
    Windkessel,
    save_checkpoint,
)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("field, message", [(None, "mesh has moved"), ("velocity", "an output")])
def test_a_write_through_a_held_array(field, message):
    flow = flow_of("square")
    held = (getattr(flow, field) if field else flow.mesh.coordinates).dat.data
    stepper = TimeStepper(flow, dt=1e-3)
    stepper.advance()
    before = held.copy()
    if flow.mesh.comm.rank == 0:
        held *= 2
    with pytest.raises(ValueError, match=message):
        stepper.advance()
    held[:] = before
    assert stepper.advance() == 2e-3


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("error")
def test_setting_an_argument_that_is_read_once():
    stepper = TimeStepper(flow := flow_of("square"), cfl=0.5)
    flow.label = "a script's own"
    for owner, name in ((flow, "forcing"), (flow, "boundaries"), (stepper, "cfl")):
        with pytest.raises(UserWarning, match=f"setting {name} has no effect"):
            setattr(owner, name, 1)


@pytest.mark.filterwarnings("error")
def test_a_misspelt_setting_is_warned_of_and_a_scripts_own_is_not():
    class Counted(Flow):
        def count(self):
            self.forces = 1

    flow = Counted(mesh_of("square"), degree=2, viscosity=1, boundaries={"on_boundary": NoSlip()})
    heat = Scalar(flow, "heat", diffusivity=1, boundaries={"on_boundary": Value(0)})
    stepper, stokes = TimeStepper(flow, dt=0.1), StokesSolver(flow)
    for owner, name, advice in (
        (flow, "viscocity", "Did you mean viscosity?"),
        (flow, "nu", "Did you mean viscosity?"),
        (flow, "force", "call force()"),
        (flow, "quadrature_degree", "reads quadrature_degree when it is made"),
        (heat, "diffusivty", "Did you mean diffusivity?"),
        (stepper, "timestep", "Did you mean dt?"),
        (stepper, "viscosity", "Set it on the flow"),
        (stokes, "solver_parameters", "reads solver_parameters when it is made"),
    ):
        with pytest.raises(UserWarning, match=f"setting {name} has no .*{re.escape(advice)}"):
            setattr(owner, name, 1)
    flow.count()
    for owner in (flow, heat, stepper, stokes):
        owner.history, owner.case = [], "A"
    with pytest.warns(UserWarning) as caught:
        flow.nu = 2
    assert caught[0].filename == __file__ and flow.nu == 2


@pytest.mark.filterwarnings("error::UserWarning")
def test_conditions_and_outputs_warn_of_idle_settings(tmp_path):
    flow, outlet = flow_of("square"), Windkessel(1, 2, 3)
    save_checkpoint(tmp_path / "a.h5", flow)
    for owner, name, advice in (
        (outlet, "resistance", "Give the condition a Constant"),
        (outlet, "C", "Give the condition a Constant"),
        (outlet, "pressure", "set_outlet_pressure"),
        (Outflow(), "backflow", "Make a new Flow"),
        (Velocity((1, 0)), "value", "Give the condition a Constant"),
        (Value(0), "g", "Give the condition a Constant"),
        (TimeAverages(flow), "start", "reads start when it is made, so make a new one"),
        (Probes(flow, [(0.5, 0.5)]), "points", "reads points when it is made"),
        (CSVWriter(tmp_path / "a.csv", flow, []), "colums", "reads columns when it is made"),
        (ParaViewWriter(tmp_path / "a.pvd", flow), "filename", "reads path when it is made"),
        (Checkpoint(tmp_path / "a.h5"), "time", "only there to be read"),
    ):
        with pytest.raises(UserWarning, match=f"setting {name} has no .*{advice}"):
            setattr(owner, name, 1)
        owner.history, owner.label, owner.tag = [], "A", 1


@pytest.fixture
def number():
    """Makes numbers that can be controls on one mesh, while pyadjoint records."""
    with set_working_tape():
        continue_annotation()
        space = FunctionSpace(mesh_of("square"), "R", 0)
        yield lambda value: Function(space, val=value)
        pause_annotation()


def plug_flow(speed, viscosity=1):
    boundaries = {1: Velocity(as_vector((speed, 0))), 2: Outflow(), (3, 4): Slip()}
    return Flow(speed.function_space().mesh(), degree=2, viscosity=viscosity, boundaries=boundaries)


@pytest.mark.parametrize("route", ["inflow", "derived inflow", "viscosity", "start", "force"])
def test_pyadjoint_refuses_to_go_through_a_flow(route, number):
    control = number(1.0)
    speed = {"inflow": control, "force": control}.get(route, number(1.0))
    if route == "derived inflow":
        speed.assign(2 * control)
    flow = plug_flow(speed, control if route == "viscosity" else 1)
    if route == "start":
        flow.set_velocity(as_vector((control, 0)))
        TimeStepper(flow, dt=1e-3).advance()
    else:
        StokesSolver(flow).solve()
    if route == "force":
        value = assemble(control * dx) * float(flow.force(1)[0])
    else:
        value = assemble(flow.velocity[0] * dx)
    functional = ReducedFunctional(value, Control(control))
    with pytest.raises(NotImplementedError, match="differentiate"):
        functional.derivative()
    with pytest.raises(NotImplementedError, match="differentiate"):
        functional.tlm(number(1.0))
    with pytest.raises(NotImplementedError, match="replay"):
        functional(number(2.0))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("solver", [StokesSolver, SteadySolver])
def test_a_taped_program_that_only_reads_a_flow(solver, number):
    """J = Σ c² ∫u over the speeds 1, 2 and 3."""
    control, speed, value = number(1.0), number(0.0), AdjFloat(0)
    flow = plug_flow(speed)
    for step in (1.0, 2.0, 3.0):
        speed.assign(step)
        solver(flow).solve()
        value += assemble(control**2 * flow.velocity[0] * dx)
    functional = ReducedFunctional(value, Control(control))
    assert functional(number(2.0)) == pytest.approx(24)
    np.testing.assert_allclose(functional.derivative().dat.data_ro, 24)
