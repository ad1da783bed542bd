"""Uniform refinement that keeps a mesh's shape, names and periodicity."""

from numbers import Integral

import firedrake as fd
import numpy as np

from .._support import internals
from .geometry import check_cell_type
from .simplex import barycentric, node_points, tabulate


def refine(mesh: fd.MeshGeometry, times: int = 1) -> fd.MeshGeometry:
    """Refine a mesh uniformly, and keep its curvature, tags, names and periodicity. Collective.

    Each triangle is split in four, or each tetrahedron in eight, on the rank that owns it. The
    domain stays exactly the same: new nodes lie on the coarse cells' curves, and not on the CAD
    model.

    Parameters
    ----------
    mesh
        A Firedrake mesh of triangles or tetrahedra, which is left as it is.
    times
        How often to split the cells.

    Returns
    -------
    firedrake.MeshGeometry
        The refined mesh, or `mesh` itself if `times` is 0.

    Raises
    ------
    TypeError
        If `mesh` is not a Firedrake mesh, or `times` is not an integer.
    ValueError
        If the mesh has other cells or is a surface in 3D. Also if `times` is negative, or so large
        that PETSc's integers could not number the cells.
    """
    check_cell_type(mesh)
    if isinstance(times, bool) or not isinstance(times, Integral):
        raise TypeError(f"times must be an integer, not {times!r}")
    if times < 0:
        raise ValueError(f"times must be 0 or more, not {times}")
    _check_size(mesh, int(times))
    for _ in range(times):
        mesh = _refine_once(mesh)
    return mesh


def _check_size(mesh: fd.MeshGeometry, times: int) -> None:
    dim = mesh.topological_dimension
    cells = mesh.comm.allreduce(internals.owned_cell_count(mesh))
    # With its facets, edges and vertices, a cell takes at least `dim + 1` of PETSc's numbers.
    if (dim + 1) * cells * 2 ** min(dim * times, 64) > np.iinfo(fd.PETSc.IntType).max:
        raise ValueError(
            f"times={times} is too many: each time multiplies the {cells} cells by {2**dim}, and "
            "PETSc's integers could not number them"
        )


def _refine_once(coarse: fd.MeshGeometry) -> fd.MeshGeometry:
    straight, parents, corners = internals.split_cells(coarse)
    coarse_space = coarse.coordinates.function_space()
    element = internals.fiat_element(coarse_space)
    lattice = barycentric(node_points(element))

    # The parent's map, restricted to a child, is a polynomial of the same degree.
    nodes = internals.cell_values(coarse.coordinates)[parents]
    origins = nodes[:, :1].copy()
    placements, kinds = np.unique(corners, axis=0, return_inverse=True)
    for kind, placement in enumerate(placements):
        alike = kinds.ravel() == kind
        nodes[alike] = tabulate(element, lattice @ placement) @ (nodes[alike] - origins[alike])
    coordinates = fd.Function(fd.FunctionSpace(straight, coarse_space.ufl_element()))
    internals.set_cell_values(coordinates, origins + nodes)

    fine = fd.Mesh(coordinates, name=coarse.name)
    internals.attach_names(fine, internals.tags_by_name(coarse))
    return fine
