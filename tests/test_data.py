"""Data of unusual kinds, and changes that Firedrake does not report."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    VectorFunctionSpace,
    as_vector,
    assemble,
    ds,
    grad,
    sin,
)
from support import assert_same, fingerprint, flow_of, mesh_of, norm

from relaxed_hdg import Flow, NoSlip, Outflow, Slip, StokesSolver, Velocity, save_checkpoint
from relaxed_hdg._support.guards import Guards


def solved(mesh, forcing=None, inflow=None):
    boundaries = {"on_boundary": NoSlip()}
    if inflow is not None:
        boundaries = {1: Velocity(inflow), 2: Outflow(), (3, 4): Slip()}
    flow = Flow(mesh, degree=2, viscosity=1, boundaries=boundaries, forcing=forcing)
    StokesSolver(flow).solve()
    return flow


def shear(mesh):
    x, y = SpatialCoordinate(mesh)
    return as_vector((y, 1 - 2 * x))


def test_constants_that_differ_only_in_shape():
    mesh = mesh_of("square")
    for table in ([[1, 2], [3, 4]], [[1, 2, 3], [4, 5, 6]]):
        flow = solved(mesh, inflow=as_vector((Constant(table)[1, 0], 0)))
        assert flow.flux(2) == pytest.approx(table[1][0])


@pytest.mark.parallel([1, 3])
def test_a_forcing_written_through_a_held_array():
    mesh = mesh_of("square")
    forcing = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(shear(mesh))
    values = forcing.dat.data
    flow = solved(mesh, forcing)
    energy = flow.kinetic_energy()
    values *= 2
    StokesSolver(flow).solve()
    assert flow.kinetic_energy() == pytest.approx(4 * energy, rel=1e-12)


@pytest.mark.parallel([1, 3])
def test_a_new_flow_on_a_mesh_moved_through_a_held_array(shared_path):
    mesh = mesh_of("square")
    positions = mesh.coordinates.dat.data
    old = solved(mesh, inflow=(1, 0))
    positions *= 2
    assert solved(mesh, inflow=(1, 0)).kinetic_energy() == pytest.approx(2)
    with pytest.raises(ValueError, match="mesh has moved"):
        save_checkpoint(shared_path / "old.h5", old)


@pytest.mark.parallel([1, 2])
def test_guards_see_held_arrays():
    flow, guards = flow_of("square"), Guards(COMM_WORLD)
    functions = {"mesh": flow.mesh.coordinates, "velocity": flow.velocity}
    held = {name: function.dat.data for name, function in functions.items()}
    for name, function in functions.items():
        guards.add(name, function, f"the {name} changed")
    for name, array in held.items():
        array *= 1
        guards.check()
        if COMM_WORLD.rank == COMM_WORLD.size - 1:
            array[-1] = np.nan
        with pytest.raises(ValueError, match=f"the {name} changed"):
            guards.check()
        guards.accept(name)
        guards.check()


@pytest.mark.parametrize("variant", ["alfeld", "iso"])
def test_macro_elements_are_integrated_exactly(variant):
    """Any error of quadrature would let a gradient drive a flow, or change the flux."""
    mesh = mesh_of("square")
    x, y = SpatialCoordinate(mesh)
    rough = Function(FunctionSpace(mesh, "CG", 1, variant=variant)).interpolate(
        sin(40 * x + 30 * y)
    )
    flows = solved(mesh, grad(rough) + shear(mesh)), solved(mesh, shear(mesh))
    assert norm(flows[0].velocity - flows[1].velocity) < 1e-10 * norm(flows[1].velocity)
    flow = solved(mesh, inflow=as_vector((2 + rough, 0)))
    assert flow.flux(2) == pytest.approx(assemble((2 + rough) * ds(1)), rel=1e-12)


def test_quadrature_spaces():
    mesh = mesh_of("square")
    cells, finer, sides = (
        Function(VectorFunctionSpace(mesh, *space)).interpolate(shear(mesh))
        for space in (("Quadrature", 3), ("Quadrature", 6), ("Boundary Quadrature", 4))
    )
    assert_same(fingerprint(solved(mesh, cells)), fingerprint(solved(mesh, shear(mesh))), 1e-11)
    assert solved(mesh, inflow=sides).flux(2) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="forcing mixes quadrature spaces"):
        solved(mesh, cells + finer)
    with pytest.raises(ValueError, match="Velocity on 1 .* no points on the boundary"):
        solved(mesh, inflow=cells)
