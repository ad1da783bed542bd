"""Vortices that drift with a uniform stream: exact solutions in which convection dominates."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import gmsh
from firedrake import (
    COMM_WORLD,
    Constant,
    MeshGeometry,
    PeriodicUnitCubeMesh,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    as_vector,
    cos,
    exp,
    inner,
    pi,
    sin,
)
from ufl.core.expr import Expr

from relaxed_hdg import Flow, Velocity, read_mesh

DRIFT = 1.0, 0.5, 0.25


class Vortex(NamedTuple):
    """A flow, and its exact solution at the flow's time."""

    flow: Flow
    velocity: Expr
    pressure: Expr


def periodic_box(dim: int, cells: int) -> MeshGeometry:
    """Return the unit square or cube, with that many squares or cubes along a side."""
    if dim == 2:
        return PeriodicUnitSquareMesh(cells, cells)
    return PeriodicUnitCubeMesh(cells, cells, cells)


def unstructured_box(dim: int, cells: int) -> MeshGeometry:
    """Return the unit square or cube from Gmsh, with about that many edges along a side."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "box.msh")
        if COMM_WORLD.rank == 0:  # which alone reads it
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            if dim == 2:
                gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
                gmsh.option.setNumber("Mesh.Algorithm", 5)  # the default is almost a lattice
            else:
                gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
            gmsh.model.occ.synchronize()
            gmsh.option.setNumber("Mesh.MeshSizeMin", 1 / cells)
            gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / cells)
            gmsh.model.mesh.generate(dim)
            gmsh.write(str(path))
            gmsh.finalize()
        return read_mesh(path)


def drifting_vortex(
    mesh: MeshGeometry,
    degree: int,
    viscosity: float,
    periodic: bool,
    size: float = 1.0,
    solver: str = "direct",
    **settings: Any,
) -> Vortex:
    """Return the Taylor-Green vortex in 2D, or the ABC flow in 3D, at its start.

    Parameters
    ----------
    mesh
        A box of that `size`, or a shape like it.
    degree, viscosity, **settings
        For `Flow`.
    periodic
        Whether the mesh is. If not, the boundary has the exact velocity, and half a wave fills it.
    size
        That of the box, and also the speed of the vortex.
    solver
        For the initial velocity.
    """
    dim, time, speed = mesh.topological_dimension, Constant(0.0), Constant(size)
    wavenumber = Constant((2 if periodic else 1) * pi / size)
    drift = speed * as_vector(DRIFT[:dim])
    phase = wavenumber * (SpatialCoordinate(mesh) - drift * time)
    decay = Constant(viscosity) * wavenumber**2 * time
    if dim == 2:
        x, y = phase
        amplitude = speed * exp(-2 * decay)
        swirl = amplitude * as_vector((sin(x) * cos(y), -cos(x) * sin(y)))
        pressure = amplitude**2 * (cos(2 * x) + cos(2 * y)) / 4
    else:
        x, y, z = phase
        swirl = speed * exp(-decay) * as_vector((sin(z) + cos(y), sin(x) + cos(z), sin(y) + cos(x)))
        pressure = -inner(swirl, swirl) / 2
    velocity = drift + swirl
    boundaries = {} if periodic else {"on_boundary": Velocity(velocity)}
    settings.setdefault("quadrature_degree", 2 * degree + 4)  # the default would double a step
    flow = Flow(
        mesh, degree=degree, viscosity=viscosity, boundaries=boundaries, time=time, **settings
    )
    flow.set_velocity(velocity, solver_parameters=solver)
    return Vortex(flow, velocity, pressure)
