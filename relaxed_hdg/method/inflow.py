"""The profile of developed flow over a flat inlet."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.core.expr import Expr

from .._support.internals import fiat_element, set_cell_values
from .._support.parallel import anywhere, largest, reduce, total
from ..mesh.facets import SharedNodes
from ..mesh.geometry import Geometry
from ..mesh.simplex import barycentric, node_points
from . import forms
from .boundary import Boundary
from .element_tensors import ElementTensors

_MOST_TILT = 10.0  # degrees


def _mean_normal(name: str, geometry: Geometry, sides: np.ndarray) -> np.ndarray:
    normals = geometry.side_normals()[sides]
    mean = reduce(geometry.comm, normals.sum(0), MPI.SUM)
    if not anywhere(geometry.comm, len(sides) > 0):
        raise ValueError(f"{name} has no facets to enter through")
    mean /= np.linalg.norm(mean) or 1
    cosines = normals @ mean / np.linalg.norm(normals, axis=1)
    tilt = largest(geometry.comm, np.degrees(np.arccos(np.clip(cosines.min(initial=1), -1, 1))))
    if tilt > _MOST_TILT:
        raise ValueError(
            f"{name} needs a flat inlet, but its facets tilt by up to {tilt:.0f}°. Give each flat "
            "part its own Inflow, or use Velocity(g)"
        )
    return mean


def _solve(
    comm: MPI.Comm, size: int, numbers: np.ndarray, matrices: np.ndarray, loads: np.ndarray
) -> np.ndarray:
    """The sides' matrices and loads have those rows, or none where the number is negative."""
    matrix = PETSc.Mat().createAIJ(((size, None), (size, None)), comm=comm)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    solution, rhs = matrix.createVecs()
    rhs.setOption(PETSc.Vec.Option.IGNORE_NEGATIVE_INDICES, True)
    if len(numbers):
        matrix.setValuesRCV(numbers, numbers, matrices.reshape(len(numbers), -1), addv=True)
        rhs.setValues(numbers, loads, addv=True)
    matrix.assemble()
    rhs.assemble()
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-14, atol=0, max_it=10**6)
    ksp.solve(rhs, solution)
    return solution.array_r.copy() if ksp.getConvergedReason() > 0 else np.full(size, np.nan)


def unit_inflow(
    name: str,
    mesh: fd.MeshGeometry,
    geometry: Geometry,
    boundary: Boundary,
    inlet: np.ndarray,
    degree: int,
) -> Expr:
    """The velocity that carries a unit volume in through those boundary sides. Collective.

    It vanishes where the inlet meets a wall, and is level where it meets a plane of symmetry.
    """
    comm, degree = mesh.comm, max(degree, geometry.dim)  # so that a single facet has a bubble
    normal = fd.Constant(_mean_normal(name, geometry, boundary.sides[inlet]))
    space = fd.FunctionSpace(mesh, "CG", degree)
    nodes, places = SharedNodes(space), barycentric(node_points(fiat_element(space)))
    on_side = np.array([np.flatnonzero(np.abs(column) < 1e-12) for column in places.T])

    def touched(sides: np.ndarray) -> np.ndarray:
        marks = np.zeros(nodes.shape)
        marks[boundary.cells[sides, None], on_side[boundary.local[sides]]] = 1
        return nodes.sum(marks) > 0

    inside, walls = touched(inlet), touched(boundary.sticks & ~inlet)
    free, cells, local = inside & ~walls, boundary.cells[inlet], boundary.local[inlet]
    own, phi, psi = on_side[local], fd.TrialFunction(space), fd.TestFunction(space)
    ds = ufl.ds(mesh, degree=2 * degree + 2 * (geometry.element.degree() - 1))
    fluxes = ElementTensors(forms.normal_moments(normal, psi, mesh) * ds, mesh)(cells, local)
    fluxes, values = np.take_along_axis(fluxes, own, 1), free.astype(float)
    if anywhere(comm, (inside & walls).any()):
        matrices = ElementTensors(forms.duct_flow(phi, psi, mesh) * ds, mesh)(cells, local)
        matrices = matrices[np.arange(len(own))[:, None, None], own[:, :, None], own[:, None]]
        count = int(free.sum())
        numbers = nodes.spread(np.where(free, comm.scan(count) - count + np.cumsum(free) - 1, -1))
        numbers = numbers[cells[:, None], own].astype(PETSc.IntType)
        values[free] = _solve(comm, count, numbers, matrices, fluxes)
    values = nodes.spread(values)
    flux = total(comm, np.vdot(fluxes, values[cells[:, None], own]))
    if not 0 < flux < np.inf:
        raise ValueError(f"{name} has no developed profile; give each piece of it its own Inflow")
    profile = fd.Function(space)
    set_cell_values(profile, values / flux)
    return -profile * normal
