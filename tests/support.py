"""Meshes and flows that the tests share. Few kinds of both keep the number of kernels down."""

from contextlib import contextmanager
from pathlib import Path

import gmsh
import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    FacetNormal,
    Function,
    Mesh,
    PeriodicUnitCubeMesh,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    assemble,
    cos,
    div,
    dot,
    dS,
    dx,
    exp,
    grad,
    inner,
    jump,
    pi,
    sin,
)
from firedrake.petsc import PETSc
from mpi4py import MPI

from relaxed_hdg import (
    Flow,
    Flux,
    NoSlip,
    Outflow,
    Probes,
    Scalar,
    Slip,
    Traction,
    Transfer,
    Value,
    Velocity,
)

DATA = Path(__file__).with_name("data")
CHECKOUT = Path(__file__).parents[1]
REGULAR = ["square", "curved square", "periodic square", "cube", "curved cube", "periodic cube"]
# These have both relaxed and conforming facets, and aspect ratios of 30 to 300.
THIN = [
    "stretched curved square",
    "stretched periodic square",
    "slanted square",
    "rescaled stretched square",
    "slanted cube",
]
KINDS = REGULAR + THIN


def mesh_of(kind, cells=None, comm=COMM_WORLD):
    """The unit square or cube, or if rescaled one of 1e-4.

    A stretched one has thin cells along y = 0, and a slanted one across its middle. A curved one
    bulges, but only for x > 1/2 and not at its corners.
    """
    dim = 2 if "square" in kind else 3
    thin = "stretched" in kind or "slanted" in kind
    cells = cells or (4 if dim == 2 else 3 if "periodic" in kind else 2)
    makers = (
        (PeriodicUnitSquareMesh, PeriodicUnitCubeMesh)
        if "periodic" in kind
        else (UnitSquareMesh, UnitCubeMesh)
    )
    mesh = makers[dim - 2](cells, cells + 2 * thin, *[cells] * (dim - 2), comm=comm)
    x = mesh.coordinates.dat.data
    if thin:
        first = 0 if "stretched" in kind else cells // 2
        heights = np.insert(np.full(cells, 0.989 / cells), first, (0.001, 0.01))
        x[:, 1] = np.interp(x[:, 1], np.linspace(0, 1, cells + 3), np.append(0, heights.cumsum()))
    if "slanted" in kind:
        x[:, 1] += 0.5 * (x[:, 0] - 0.5) * x[:, 1] * (1 - x[:, 1])
    if "rescaled" in kind:
        x *= 1e-4
    if "curved" not in kind:
        return mesh
    coordinates = Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh))
    x = coordinates.dat.data
    x += 0.3 * np.maximum(x[:, :1] - 0.5, 0) ** 2 * np.sin(pi * np.roll(x, -1, axis=1))
    return Mesh(coordinates)


def scattered_cube():
    """On three ranks at random, so that many cells have facets on all three."""
    cells = np.random.default_rng(0).permutation(6 * 3**3).astype(PETSc.IntType)
    partition = ([54] * 3, cells) if COMM_WORLD.rank == 0 else (None, None)
    return UnitCubeMesh(3, 3, 3, distribution_parameters={"partition": partition})


def size_of(mesh):
    """Of a mesh from `mesh_of`."""
    farthest = mesh.comm.allreduce(mesh.coordinates.dat.data_ro.max(initial=0), MPI.MAX)
    return 10.0 ** round(np.log10(farthest))


def swirl(mesh):
    """Smooth, periodic and divergence-free, with no symmetry to hide a wrong sign."""
    size, dim = Constant(size_of(mesh)), mesh.topological_dimension
    x = 2 * pi * SpatialCoordinate(mesh) / size
    return size * as_vector([sin(x[(i + 1) % dim] + i + 0.3) + 0.2 * (i + 1) for i in range(dim)])


def busy_flow(mesh, periodic=False, **settings):
    """With every kind of condition, and with data that depend on time."""
    dim, time = mesh.topological_dimension, Constant(0.0)
    varying = cos(3 * time) * swirl(mesh)
    boundaries = {1: Velocity(varying), 2: Outflow(backflow=True), 3: Slip(), 4: NoSlip()}
    if dim == 3:
        boundaries |= {5: Traction((0.1, 0.2, 0.3)), 6: Outflow()}
    settings = {"degree": 2, "viscosity": 0.05, "forcing": varying, "time": time} | settings
    if (size := size_of(mesh)) != 1:
        settings["viscosity"] *= size**2
    if periodic and dim == 3:
        settings["degree"] = 1
    return Flow(mesh, boundaries={} if periodic else boundaries, **settings)


def flow_of(kind, comm=COMM_WORLD, **settings):
    return busy_flow(mesh_of(kind, comm=comm), "periodic" in kind, **settings)


def without_multiplier(flow):
    """Its steps are then of variant d, whose fixed point the steady solver finds."""
    flow.core.problem.carries_multiplier = False
    return flow


def busy_scalars(flow, periodic=False):
    """A buoyant one with every kind of condition, and one that does not diffuse."""
    size, dim = size_of(flow.mesh), flow.mesh.topological_dimension
    wave = cos(3 * flow.time) * swirl(flow.mesh)[0] / Constant(size)
    walls = {1: Value(wave), 3: Transfer(Constant(size) * (2 + wave), wave), 4: Flux(size * 0.1)}
    walls = {} if periodic else walls | {"on_boundary": Flux(0)}
    up = size * np.array([0.3, 1, 0.2][:dim])
    heat = Scalar(
        flow, "heat", diffusivity=0.1 * size**2, boundaries=walls, source=wave, buoyancy=up
    )
    walls = {} if periodic else {"on_boundary": Value(wave)}
    return heat, Scalar(flow, "dye", diffusivity=0, boundaries=walls)


def warm_flow(mesh, periodic=False, **settings):
    """`busy_flow` with those scalars, and a viscosity that follows one and the shear rate."""
    flow = busy_flow(mesh, periodic, **{"stress": "symmetric"} | settings)
    scalars, level = busy_scalars(flow, periodic), Constant(flow.viscosity)
    flow.viscosity = lambda rate: level * exp(-scalars[0].value) * (1 + rate**2) ** -0.2
    return flow, scalars


def scalar_fingerprint(*scalars):
    flow = scalars[0].flow
    dim, size = flow.mesh.topological_dimension, size_of(flow.mesh)
    probes = Probes(flow, size * np.random.default_rng(0).uniform(0.05, 0.95, (12, dim)))
    sums = [(scalar.total(), scalar.flux("on_boundary")) for scalar in scalars]
    return np.hstack([fingerprint(flow), *map(probes.scalar, scalars), np.ravel(sums) / size**dim])


def fingerprint(flow):
    """Numbers that change with any part of the state."""
    dim, size = flow.mesh.topological_dimension, size_of(flow.mesh)
    probes = Probes(flow, size * np.random.default_rng(0).uniform(0.05, 0.95, (12, dim)))
    norms = np.array([norm(flow.raw_velocity), norm(flow.velocity)])
    return np.hstack([
        probes.velocity().ravel() / size,
        probes.pressure() / size**2,
        flow.force("on_boundary") / size ** (dim + 1),
        flow.kinetic_energy() / size ** (dim + 2),
        norms / size ** (dim / 2 + 1),
        float(flow.time),
    ])  # fmt: skip


def assert_same(first, second, tolerance):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance * np.abs(second).max())


def norm(field, degree=10):
    return assemble(inner(field, field) * dx(degree=degree)) ** 0.5


def pressure_error(flow, exact, degree=10):
    """Up to a constant."""
    error, measure = flow.pressure - exact, dx(flow.mesh, degree=degree)
    return norm(
        error - Constant(assemble(error * measure) / assemble(Constant(1) * measure)), degree
    )


def normal_jumps(field):
    mesh = field.function_space().mesh()
    return assemble(jump(field, FacetNormal(mesh)) ** 2 * dS(degree=6)) ** 0.5


def stokes_forcing(velocity, pressure, viscosity):
    return -Constant(viscosity) * div(grad(velocity)) + grad(pressure)


def convection_of(velocity):
    return dot(grad(velocity), velocity)


def order(errors):
    """From errors at sizes that halve; the last pair is closest to the limit."""
    return np.log2(errors[-2] / errors[-1])


@contextmanager
def gmsh_model(path, dim=2, size=0.3, order=1, **options):
    """Meshes what the block builds, and writes it with the given `Mesh.` options."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh.model
        for name, value in ({"MeshSizeMax": size, "ElementOrder": order} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def write_annulus(path, **settings):
    """Radii 1 and 2, named inner (tag 200) and outer (tag 1001)."""
    with gmsh_model(path, **({"size": 0.6} | settings)) as model:
        outer, inner = (model.occ.addCircle(0, 0, 0, radius) for radius in (2, 1))
        model.occ.addPlaneSurface([model.occ.addCurveLoop([curve]) for curve in (outer, inner)])
        model.occ.synchronize()
        model.addPhysicalGroup(1, [inner], 200, "inner")
        model.addPhysicalGroup(1, [outer], 1001, "outer")
        model.addPhysicalGroup(2, [1], 7, "fluid")
    return path


def write_periodic_channel(path, **settings):
    """The unit square, periodic in x."""
    with gmsh_model(path, **settings) as model:
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
        model.addPhysicalGroup(1, [1, 3], 1, "walls")
        model.addPhysicalGroup(1, [2, 4], 2, "ends")
        model.addPhysicalGroup(2, [1], 3)
    return path
