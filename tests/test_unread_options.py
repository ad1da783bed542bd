"""A key of solver_parameters that nothing reads is reported, and no other."""

import warnings

import pytest
from firedrake import COMM_WORLD, Constant
from support import flow_of, mesh_of

from relaxed_hdg import Flow, Scalar, SteadySolver, StokesSolver, TimeStepper, Value, Velocity

SPLIT = {"pc_type": "fieldsplit"}


def reports(kind, parameters, flow=None):
    """The warnings of two solves of a flow with a scalar."""
    flow = flow or flow_of("square")
    Scalar(flow, "dye", diffusivity=0.1, boundaries={"on_boundary": Value(1)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if kind is Flow:
            flow.set_velocity((1, 0), solver_parameters=parameters)
            flow.force("on_boundary")
        elif kind is TimeStepper:
            list(TimeStepper(flow, dt=1e-3, solver_parameters=parameters).run(1.5e-3))
        else:
            solver = kind(flow, solver_parameters=parameters)
            solver.solve()
            solver.solve()
    ours = [each for each in caught if "solver_parameters" in str(each.message)]
    assert all(each.filename == __file__ for each in ours)
    return [str(each.message) for each in ours]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, parameters, words",
    [
        (StokesSolver, {"ksp_rtoll": 1e-9}, "'ksp_rtoll'"),
        (StokesSolver, {"ksp_rtol": 1e-9}, "This solver is direct"),
        (StokesSolver, {"snes_max_it": 3}, "'snes_max_it'"),
        (StokesSolver, {"dye": {"pc_typ": "mg"}}, "'dye_pc_typ'"),
        (TimeStepper, SPLIT | {"hdg_ksp_rtol": 1e-9}, "Only the command line takes the prefix"),
        (TimeStepper, {"die": {"pc_type": "mg"}}, "'die_pc_type'"),
        (SteadySolver, {"snes_max_its": 3}, "'snes_max_its'"),
        (SteadySolver, SPLIT | {"fieldsplit_low_pc_typ": "lu"}, "'fieldsplit_low_pc_typ'"),
        (Flow, {"ksp_rtoll": 1e-9}, "'ksp_rtoll'"),
    ],
)
def test_an_unread_key_warns_once(kind, parameters, words):
    found = reports(kind, parameters)
    assert len(found) == (COMM_WORLD.rank == 0) and all(words in message for message in found)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, parameters",
    [
        (StokesSolver, {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}),
        (StokesSolver, SPLIT | {"split": "viscous", "dye_steady_ksp_rtol": 1e-8}),
        (TimeStepper, SPLIT | {"fieldsplit_pressure_poisson_pc_type": "lu", "dye_pc_type": "mg"}),
        (SteadySolver, {"snes_ksp_ew": True, "snes_view": ":/dev/null", "newton_ksp_atol": 1e-12}),
        (SteadySolver, SPLIT | {"fieldsplit_high_sub_pc_factor_levels": 1}),
    ],
)
def test_keys_that_are_read_late_do_not_warn(kind, parameters):
    assert reports(kind, parameters) == []


def test_the_warning_waits_for_a_solve_that_iterates_and_may_be_an_error():
    lid = Constant((0, 0))
    walls = {"on_boundary": Velocity(lid)}
    flow = Flow(mesh_of("square"), degree=2, viscosity=1, boundaries=walls)
    solver = StokesSolver(flow, solver_parameters=SPLIT | {"ksp_rtoll": 1e-9})
    solver.solve()
    lid.assign((1, 0))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(UserWarning, match="read 'ksp_rtoll' in"):
            solver.solve()
    assert flow.kinetic_energy() == 0
    solver.solve()
    assert flow.kinetic_energy() == pytest.approx(0.5)


def test_the_command_line_makes_a_direct_solver_iterate(command_line):
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    expected, flow = flow_of("square"), flow_of("square")
    StokesSolver(expected, solver_parameters=direct).solve()
    command_line(hdg_pc_type="fieldsplit")
    assert reports(StokesSolver, direct, flow) == []
    assert StokesSolver(flow, solver_parameters=direct).ksp.getType() == "fgmres"
    assert flow.kinetic_energy() == pytest.approx(expected.kinetic_energy(), rel=1e-6)
