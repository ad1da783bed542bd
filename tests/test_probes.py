from itertools import product

import numpy as np
import pytest
from firedrake import (
    Function,
    Mesh,
    SpatialCoordinate,
    VectorFunctionSpace,
    as_vector,
    cos,
    pi,
    sin,
)
from support import assert_same, mesh_of

from relaxed_hdg import Flow, NoSlip, Probes, StokesSolver
from relaxed_hdg.state.recovered import State, StoredPressureAndForces


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["periodic square", "periodic cube"])
def test_a_seam_is_like_any_other_facet(kind):
    """The same flow, on the same cells moved by one, has those points inside the box."""
    cells, results = 3, []
    for shift in (0, 1 / cells):
        mesh = mesh_of(kind, cells)
        dim = mesh.topological_dimension
        mesh.coordinates.dat.data[:] -= shift
        x = 2 * pi * SpatialCoordinate(mesh)
        forcing = as_vector([sin(x[(i + 1) % dim] + i) + cos(x[i] + 0.3) for i in range(dim)])
        flow = Flow(mesh, degree=4 - dim, viscosity=0.1, boundaries={}, forcing=forcing)
        StokesSolver(flow).solve()
        points = np.array(list(product((0, 0.4, 1), repeat=dim)))
        probes = Probes(flow, points % 1 if shift else points)
        results.append(np.column_stack([probes.velocity(), probes.pressure()]))
    assert_same(*results, 1e-9)
    with pytest.raises(ValueError, match="outside"):
        Probes(flow, [0.9] * dim)


def mapped_flow(kind, degree, place):
    """On the image of the unit square or cube, with a pressure that tells its cells apart."""
    mesh = mesh_of(kind)
    coordinates = Function(VectorFunctionSpace(mesh, "CG", degree))
    before = coordinates.interpolate(SpatialCoordinate(mesh)).dat.data
    centres = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    before[:] = place(before)
    flow = Flow(Mesh(coordinates), degree=1, viscosity=1, boundaries={"on_boundary": NoSlip()})
    pressure = np.sin(centres.mean(1) @ (17, 29, 41)[: mesh.topological_dimension])[:, None]
    flow.core.state = State(
        flow.core.state.level, StoredPressureAndForces(pressure, np.zeros(0), None)
    )
    return flow


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind, bend", [("square", 0), ("square", 0.3), ("cube", 0), ("cube", 0.3)])
@pytest.mark.parametrize("scale, origin", [(1, 0), (1e-7, 0), (1e6, 0), (1, 1e6), (1e-7, 1e-3)])
def test_thin_slanted_cells_in_any_units(kind, bend, scale, origin):
    """The cells are 1e4 times as long as thick, and if curved, bend by far more than that."""
    dim = 2 if kind == "square" else 3
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]

    def place(x):
        thin = np.column_stack([x[:, 1:], 1e-4 * x[:, 0] + bend * x[:, 1] ** 2])
        return origin + scale * thin @ rotation

    inner = np.random.default_rng(1).uniform(size=(30, dim))
    points = np.vstack([inner, list(product((0, 0.25, 0.5, 1), repeat=dim))])
    flow = mapped_flow(kind, 2 if bend else 1, place)
    expected = Probes(mapped_flow(kind, 1, lambda x: x), points).pressure()
    assert_same(Probes(flow, place(points)).pressure(), expected, 1e-12)
    with pytest.raises(ValueError, match="2 of the points lie outside"):
        Probes(flow, place(np.array([[-0.01, 0.3, 0.3], [1.01, 0.6, 0.6]])[:, :dim]))


def test_wrong_arguments():
    flow = mapped_flow("square", 1, lambda x: x)
    with pytest.raises(TypeError, match="Probes takes a Flow, not Mesh"):
        Probes(flow.mesh, [(0.5, 0.5)])
    for points in (None, "inlet", {"a": 1}, [(0.5, 0.5), (0.5,)], [(0.5j, 0.5)], [0.1, 0.2, 0.3]):
        with pytest.raises(ValueError, match="rows of 2 finite coordinates"):
            Probes(flow, points)
    with pytest.raises(ValueError, match="no scalar of this flow"):
        Probes(flow, [(0.5, 0.5)]).mean_scalar(flow)
