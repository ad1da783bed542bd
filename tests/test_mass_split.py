"""The split of short time steps in 3D, and its smoother."""

import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, UnitCubeMesh
from firedrake.petsc import PETSc
from scipy import sparse
from support import assert_same, busy_flow, fingerprint, flow_of, scattered_cube

from relaxed_hdg import TimeStepper
from relaxed_hdg.linalg.facet_sweeps import FacetSweeps


def random_facet_matrix(sizes, random):
    """Symmetric, with the identity on each facet. Also gives its pattern, and each row's facet."""
    facet = np.repeat(np.arange(len(sizes)), sizes)
    graph = np.triu(random.random((len(sizes),) * 2) < 0.4, 1)
    upper = graph[facet][:, facet] * random.normal(size=(len(facet),) * 2) / len(facet) ** 0.5
    pattern = (graph | graph.T | np.eye(len(sizes), dtype=bool))[facet][:, facet]
    return np.eye(len(facet)) + 0.3 * (upper + upper.T), pattern, facet


def plain_sweeps(dense, rhs, facet, ranks, damping, count):
    """Each rank sees the others' values of the turn before."""
    x = np.zeros(len(rhs))
    for turn in range(2 * count):
        seen = {rank: x.copy() for rank in ranks}
        for f in range(len(ranks))[:: -1 if turn % 2 else 1]:
            own, rows = seen[ranks[f]], facet == f
            own[rows] += damping[f] * (rhs - dense @ own)[rows]
            x[rows] = own[rows]
    return x


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("facets, widest, seed", [(2, 3, 0), (30, 1, 1), (17, 10, 2), (9, 28, 3)])
def test_the_sweeps_are_gauss_seidel(facets, widest, seed, every_vector_width):
    """Two facets leave a rank without rows."""
    random = np.random.default_rng(seed)
    sizes, damping = random.integers(1, widest + 1, facets), random.uniform(0.5, 1, facets)
    dense, pattern, facet = random_facet_matrix(sizes, random)
    ranks = np.arange(facets) * COMM_WORLD.size // facets
    mine, rows = ranks == COMM_WORLD.rank, ranks[facet] == COMM_WORLD.rank
    own = sparse.csr_array(pattern[rows])
    matrix = PETSc.Mat().createAIJ([(rows.sum(), None)] * 2, comm=COMM_WORLD)
    pc = PETSc.PC().createPython(FacetSweeps(sizes[mine], damping[mine], 2), COMM_WORLD)
    pc.setOperators(matrix)
    for unit in (1e-200, 1e200):  # the second time with new entries
        matrix.setValuesCSR(own.indptr, own.indices, dense[rows][pattern[rows]])
        matrix.assemble()
        rhs, (x, y) = unit * random.normal(size=len(dense)), matrix.createVecs()
        x.array[:] = rhs[rows]
        pc.apply(x, y)
        expected = plain_sweeps(dense.astype(np.float32), rhs, facet, ranks, damping, 2)
        np.testing.assert_allclose(y.array_r, expected[rows], rtol=0, atol=1e-13 * unit)
        dense = (dense + np.eye(len(dense))) / 2


def first_step(flow, **parameters):
    parameters = {"pc_type": "fieldsplit", "split": "mass"} | parameters
    stepper = TimeStepper(flow, dt=1e-5, scheme="euler", solver_parameters=parameters)
    stepper.advance()
    return stepper.ksp


@pytest.mark.parallel([3])
def test_the_iterations_hardly_depend_on_the_partition():
    scattered = busy_flow(scattered_cube())
    alone = busy_flow(UnitCubeMesh(3, 3, 3, comm=COMM_SELF))
    counts = [first_step(flow).getIterationNumber() for flow in (scattered, alone)]
    assert counts[0] <= 1.5 * counts[1]
    assert_same(fingerprint(scattered), fingerprint(alone), 1e-6)


@pytest.mark.parametrize(
    "kind, prefix", [("curved cube", "mg_levels_"), ("slanted cube", "mg_levels_1_sweep_")]
)
def test_petscs_sor_can_take_their_place(kind, prefix, tmp_path):
    flows, views = (flow_of(kind), flow_of(kind)), []
    for flow, options in zip(flows, ({}, {f"fieldsplit_multiplier_{prefix}pc_type": "sor"})):
        viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"))
        first_step(flow, **options).view(viewer)
        viewer.destroy()
        views.append((tmp_path / "view").read_text())
    assert ["sweeps by facets" in view for view in views] == [True, False]
    assert_same(*map(fingerprint, flows), 1e-5)


def test_asking_for_the_split_of_newtons_method_leaves_the_choice_open():
    assert first_step(flow_of("cube"), split="degree").getOperators()[0].getType() == "python"
