import numpy as np
import pytest
from _channel import channel_flow, channel_mesh, coefficients
from benchmark_solvers import box, cavity, count
from firedrake import COMM_WORLD, Constant, ConvergenceError
from firedrake.petsc import PETSc
from scipy import sparse
from support import (
    KINDS,
    THIN,
    assert_same,
    busy_flow,
    fingerprint,
    flow_of,
    mesh_of,
    norm,
    normal_jumps,
)

from relaxed_hdg import Flow, Outflow, StokesSolver, TimeStepper, Velocity
from relaxed_hdg.linalg.block_ldl import BlockLDL


def stokes(kind="square", **settings):
    solver = StokesSolver(flow_of(kind), **settings)
    solver.solve()
    return solver


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_iterative_steps_agree_with_direct_ones(kind):
    results = []
    for preset in ("direct", "iterative", {"pc_type": "fieldsplit", "ksp_rtol": 1e-12}):
        flow = flow_of(kind)
        list(TimeStepper(flow, dt=2e-3, solver_parameters=preset).run(0.011))
        results.append(fingerprint(flow))
    # The pressure in a thin cell is more sensitive, to a residual as to round-off.
    loose, tight = (5e-3, 1e-5) if kind in THIN else (2e-5, 2e-9)
    assert_same(results[1], results[0], loose)
    assert_same(results[2], results[0], tight)
    assert flow.divergence_norm() < 1e-9 and normal_jumps(flow.velocity) < 1e-13


@pytest.mark.parametrize(
    "dim, degree, sizes, most", [(2, 2, (4, 32), 40), (2, 4, (4, 32), 40), (3, 2, (3, 6), 70)]
)
def test_iterations_depend_on_neither_mesh_nor_viscosity(dim, degree, sizes, most):
    coarse, fine = (count(cavity(box(dim, cells), degree), 0) for cells in sizes)
    assert fine <= min(most, 1.3 * coarse)
    assert abs(count(cavity(box(dim, sizes[0]), degree, 1e-6), 0) - coarse) <= 1
    for mass_shift in (1e2, 1e6):
        assert count(cavity(box(dim, sizes[0]), degree), mass_shift) <= most


def test_time_steps_of_the_cylinder_start_from_a_good_guess():
    flow = channel_flow(channel_mesh(4), 4)
    StokesSolver(flow).solve()
    stepper, counts = TimeStepper(flow, dt=5e-4, scheme="sbdf2", solver_parameters="iterative"), []
    for _ in stepper.run(0.01):
        counts.append(stepper.ksp.getIterationNumber())
    assert max(counts) <= 30 and counts[-1] <= 10
    assert coefficients(flow)[0] > 0


@pytest.mark.parametrize(
    "preset, options",
    [
        ("direct", {"pc_factor_mat_solver_type": "mumps"}),
        ("direct", {"pc_factor_mat_solver_type": "umfpack"}),
        ("iterative", {"pc_type": "lu"}),
        ("iterative", {"ksp_view": ":/dev/null"}),
        ("direct", {"pc_type": "fieldsplit"}),
        ("iterative", {"fieldsplit_velocity_pc_type": "lu"}),
        ("iterative", {"fieldsplit_velocity_mg_coarse_pc_type": "lu"}),
        (
            "iterative",
            {
                "fieldsplit_velocity_mg_levels_ksp_type": "chebyshev",
                "fieldsplit_velocity_mg_levels_pc_type": "jacobi",
            },
        ),
        (
            "iterative",
            {"fieldsplit_pressure_pc_type": "jacobi", "pc_fieldsplit_schur_precondition": "selfp"},
        ),
        ("iterative", {"pc_fieldsplit_schur_fact_type": "full"}),
    ],
    ids=str,
)
def test_options_on_the_command_line(preset, options, command_line):
    expected = fingerprint(stokes().flow)
    command_line(**{f"hdg_{name}": value for name, value in options.items()})
    assert_same(fingerprint(stokes(solver_parameters=preset).flow), expected, 1e-5)
    assert all(PETSc.Options().used(f"hdg_{name}") for name in options)


@pytest.mark.parametrize("package", ["petsc", "cholmod", "klu"])
def test_factorisations_without_pivoting_serve_time_steps(package, command_line):
    flows = flow_of("cube"), flow_of("cube")  # large enough for CHOLMOD to prefer supernodes
    TimeStepper(flows[0], dt=1e-3).advance()
    command_line(hdg_pc_factor_mat_solver_type=package)
    stepper = TimeStepper(flows[1], dt=1e-3)
    stepper.advance()
    assert stepper.ksp.getPC().getFactorSolverType() == package
    assert_same(*map(fingerprint, flows), 1e-9)


def test_a_very_long_step_is_as_accurate_as_a_stokes_solve():
    """With next to no mass, and open sides, pivots of the block factorisation nearly vanish."""
    boundaries = {1: Velocity((0, 1)), "on_boundary": Outflow()}
    flow = Flow(box(2, 16), degree=2, viscosity=1e6, boundaries=boundaries)
    StokesSolver(flow).solve()
    stepper = TimeStepper(flow, dt=100, scheme="euler")
    for _ in range(2):
        stepper.advance()
        assert norm(flow.velocity - Constant((0, 1))) < 1e-10


def test_the_command_line_wins_and_prefixes_are_separate(command_line):
    command_line(one_ksp_rtol=1e-3)
    parameters = {"pc_type": "fieldsplit", "ksp": {"rtol": 1e-10}}
    one, two = (
        stokes(solver_parameters=parameters, options_prefix=prefix) for prefix in ("one_", "two")
    )
    assert (one.ksp.getTolerances()[0], two.ksp.getTolerances()[0]) == (1e-3, 1e-10)
    assert one.ksp.getIterationNumber() < two.ksp.getIterationNumber()
    assert not [name for name in PETSc.Options().getAll() if name.startswith("two")]


def test_the_view_names_every_inner_solver(tmp_path):
    stepper = TimeStepper(flow_of("square"), dt=1e-3, solver_parameters="iterative")
    stepper.advance()
    viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"))
    stepper.ksp.view(viewer)
    viewer.destroy()
    for name in ("velocity_mg_levels_1_", "velocity_mg_coarse_", "pressure_poisson_"):
        assert f"(hdg_fieldsplit_{name})" in (tmp_path / "view").read_text()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"pc_type": "fieldsplit", "ksp_max_it": 2}, "DIVERGED_(ITS|MAX_IT) after 2"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "relative residual"),
    ],
)
def test_a_failed_solve_leaves_the_state(parameters, message):
    flow = stokes().flow
    flow.time.assign(1)
    before = fingerprint(flow)
    for attempt in (
        StokesSolver(flow, solver_parameters=parameters).solve,
        TimeStepper(flow, dt=1e-3, solver_parameters=parameters).advance,
    ):
        for _ in range(2):
            with pytest.raises(ConvergenceError, match=message):
                attempt()
    assert (fingerprint(flow) == before).all()


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("width, size, seed", [(2, 60, 0), (4, 3, 1), (6, 41, 2), (10, 25, 3)])
def test_the_block_factorisation_solves_random_indefinite_systems(width, size, seed):
    random = np.random.default_rng(seed)
    graph = sparse.random_array((size, size), density=min(1, 3 / size), rng=random).toarray() != 0
    dense = np.kron(graph, np.ones((width, width))) * random.normal(size=(size * width,) * 2)
    # Zeros on the diagonal need pivoting inside the blocks.
    dense = (dense + dense.T) * (1 - np.eye(len(dense))) + np.kron(
        np.eye(size), 60 * np.eye(width)[::-1]
    )
    matrix = PETSc.Mat().createAIJ(dense.shape, bsize=width, comm=COMM_WORLD)
    rows = slice(*matrix.getOwnershipRange())
    own = sparse.csr_array(dense[rows])
    matrix.setValuesCSR(own.indptr, own.indices, own.data)
    matrix.assemble()
    pc = PETSc.PC().createPython(BlockLDL(np.full(own.shape[0] // width, width)), COMM_WORLD)
    pc.setOperators(matrix)
    rhs, solution = matrix.createVecs()
    expected = random.normal(size=len(dense))
    rhs.array[:] = (dense @ expected)[rows]
    pc.apply(rhs, solution)
    np.testing.assert_allclose(solution.array_r, expected[rows], atol=1e-11)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["curved cube", "periodic cube", "square"])
def test_the_split_follows_the_step_and_the_answer_does_not(kind):
    mesh = mesh_of(kind)
    steppers = [
        TimeStepper(
            busy_flow(mesh, "periodic" in kind, viscosity=3), dt=1e-5, solver_parameters=parameters
        )
        for parameters in ("direct", "iterative", {"pc_type": "fieldsplit", "split": "mass"})
    ]
    kinds = []
    for dt in (1e-5, 0.05, 2e-5):
        for stepper in steppers:
            stepper.dt = dt
            stepper.advance()
        kinds.append(steppers[1].ksp.getOperators()[0].getType() == "python")
        assert steppers[1].ksp.getIterationNumber() < 60
        for stepper in steppers[1:]:
            assert norm(stepper.flow.velocity - steppers[0].flow.velocity) < 1e-6
    assert kinds == ([True, False, True] if "cube" in kind else [False] * 3)


def test_options_of_the_viscous_split_choose_it(command_line):
    command_line(hdg_fieldsplit_pressure_poisson_pc_type="lu")
    stepper = TimeStepper(flow_of("cube"), dt=1e-5, solver_parameters="iterative")
    stepper.advance()
    assert PETSc.Options().used("hdg_fieldsplit_pressure_poisson_pc_type")
