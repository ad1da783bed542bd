import warnings
from contextlib import suppress

import numpy as np
import pytest
from _channel import channel_mesh
from firedrake import (
    COMM_WORLD,
    MeshHierarchy,
    SpatialCoordinate,
    UnitSquareMesh,
    as_vector,
    assemble,
    ds,
    dx,
)
from support import (
    KINDS,
    assert_same,
    busy_flow,
    fingerprint,
    mesh_of,
    norm,
    write_annulus,
    write_periodic_channel,
)

from relaxed_hdg import (
    Checkpoint,
    Flow,
    NoSlip,
    StokesSolver,
    Velocity,
    boundary_names,
    read_mesh,
    refine,
    save_checkpoint,
)


def cells(mesh):
    return COMM_WORLD.allreduce(mesh.cell_set.size)


def moments(mesh, tags=()):
    """They depend on the shape of the domain and of those boundaries, and not on the cells."""
    x = SpatialCoordinate(mesh)
    weight = 1 + x[0] + 2 * x[1]
    measures = dx(degree=12), ds(degree=20), *(ds(tag, degree=20) for tag in tags)
    return [assemble(weight * measure) for measure in measures]


def read(write, folder, **settings):
    if COMM_WORLD.rank == 0:
        write(folder / "mesh.msh", **settings)
    return read_mesh(folder / "mesh.msh")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_the_domain_stays_and_the_mesh_can_be_saved(kind, shared_path):
    coarse, periodic = mesh_of(kind), "periodic" in kind
    fine = refine(coarse)
    assert fine.cell_set.size == 2**coarse.topological_dimension * coarse.cell_set.size
    tags = () if periodic else (2,)
    assert_same(moments(fine, tags), moments(coarse, tags), 1e-11)

    save_checkpoint(shared_path / "fine.h5", busy_flow(fine, periodic))
    finer = refine(Checkpoint(shared_path / "fine.h5").mesh)
    assert_same(moments(finer, tags), moments(coarse, tags), 1e-11)


@pytest.mark.parallel([1, 2, 3])
def test_a_netgen_mesh(shared_path):
    coarse = channel_mesh(4)
    fine = refine(coarse)
    assert boundary_names(fine) == boundary_names(coarse) and cells(fine) == 4 * cells(coarse)
    cylinder = boundary_names(fine)["cylinder"]
    assert assemble(1 * ds(cylinder, domain=fine)) == pytest.approx(0.1 * np.pi, rel=1e-7)
    flow = Flow(fine, degree=1, viscosity=1, boundaries={"on_boundary": NoSlip()})
    save_checkpoint(shared_path / "fine.h5", flow)
    assert boundary_names(Checkpoint(shared_path / "fine.h5").mesh) == boundary_names(coarse)


@pytest.mark.parallel([1, 3])
def test_the_error_of_couette_flow_falls(shared_path):
    coarse, errors = read(write_annulus, shared_path, order=4), []
    for mesh in (coarse, refine(coarse, 2)):
        x, y = SpatialCoordinate(mesh)
        turning = as_vector((-y, x))
        boundaries = {"inner": Velocity(turning), "outer": NoSlip()}
        flow = Flow(mesh, degree=2, viscosity=1, boundaries=boundaries)
        StokesSolver(flow).solve()
        errors.append(norm(flow.velocity - (4 / (x * x + y * y) - 1) / 3 * turning))
    assert errors[1] < errors[0] / 4**2.7
    assert assemble(1 * dx(7, domain=mesh)) == pytest.approx(3 * np.pi, rel=1e-6)


@pytest.mark.parallel([1, 3])
def test_a_periodic_gmsh_mesh(shared_path):
    mesh = refine(read(write_periodic_channel, shared_path))
    y = SpatialCoordinate(mesh)[1]
    flow = Flow(mesh, degree=2, viscosity=1, boundaries={"walls": NoSlip()}, forcing=(2, 0))
    StokesSolver(flow).solve()
    assert norm(flow.velocity - as_vector((y * (1 - y), 0))) < 1e-11


@pytest.mark.parallel([1, 3])
def test_a_moved_mesh_with_fewer_cells_than_ranks():
    results = []
    for mesh, times in ((UnitSquareMesh(1, 1), 2), (UnitSquareMesh(4, 4), 0)):
        mesh.coordinates.dat.data[:, 0] *= 2
        flow = busy_flow(refine(mesh, times))
        StokesSolver(flow).solve()
        results.append(fingerprint(flow))
    assert_same(*results, 1e-10)


def test_bad_arguments():
    for times, error in [(-1, ValueError), (40, ValueError), (1.5, TypeError), (True, TypeError)]:
        with pytest.raises(error, match="times"):
            refine(mesh_of("square"), times)
    with pytest.raises(ValueError, match="quadrilateral"):
        refine(UnitSquareMesh(2, 2, quadrilateral=True))


def warnings_about(mesh):
    with warnings.catch_warnings(record=True) as caught, suppress(ValueError):
        warnings.simplefilter("always", UserWarning)
        Flow(mesh, degree=1, viscosity=1, boundaries={"on_boundary": NoSlip()})
    assert all(w.filename == __file__ for w in caught if w.category is UserWarning)
    return COMM_WORLD.allreduce([str(w.message) for w in caught if w.category is UserWarning])


@pytest.mark.parallel([1, 2])
def test_a_hierarchy_that_has_lost_something_gives_one_warning(shared_path):
    for coarse, lost in [
        (read(write_annulus, shared_path, order=2), "curvature and boundary names"),
        (read(write_periodic_channel, shared_path), "boundary names and periodicity"),
        (mesh_of("curved square"), "curvature"),
    ]:
        fine = MeshHierarchy(coarse, 1)[-1]
        (message,) = warnings_about(fine)
        assert f"lost the {lost} of" in message and "refine(" in message
        assert not warnings_about(coarse) + warnings_about(refine(coarse))
    for whole in (mesh_of("square"), mesh_of("periodic square")):
        assert not warnings_about(MeshHierarchy(whole, 1)[-1])
