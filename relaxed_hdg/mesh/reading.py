"""Firedrake meshes from Gmsh files."""

from itertools import permutations
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial.distance import cdist

from .._support import internals
from .._support.parallel import shared_errors, warn
from .geometry import Geometry
from .gmsh_file import CellList, is_among, read_cells
from .simplex import barycentric, node_points


def read_mesh(
    path: str | PathLike[str], *, comm: MPI.Comm = fd.COMM_WORLD, periodic: bool = True
) -> fd.MeshGeometry:
    """Reads Gmsh 2.2, 4.0 or 4.1, with its physical names and its curved cells.

    The sides that a periodic section pairs are joined, unless `periodic` is False. Collective.
    """
    with shared_errors(comm):
        source = read_cells(Path(path), periodic) if comm.rank == 0 else None
    outline = source and (source.order, source.periodic, source.reference, source.names)
    order, joined, reference, names = comm.bcast(outline)
    for tag, count in comm.bcast(source and source.strays).items():
        called = "".join(f" ({name!r})" for name, tags in names.items() if tag in tags)
        warn(
            comm,
            f"{path}: {count} elements with tag {tag}{called} are no side of any cell, and so take "
            "no boundary condition. For a thin wall, cut a slit in the domain",
        )
    dim = reference.shape[1]

    empty = np.zeros((0, dim + 1)), np.zeros((0, dim))
    cells, vertices = (source.cells, source.vertices) if source else empty
    plex = internals.serial_plex(cells, vertices, comm)
    plex.createLabel(internals.FACET_LABEL)
    plex.createLabel(internals.CELL_LABEL)
    if source:
        _label(plex, source)
    serial_size = plex.getChart()[1]
    mesh = fd.Mesh(plex, comm=comm)
    if order > 1 or joined:
        space = fd.VectorFunctionSpace(mesh, "DG" if joined else "CG", order, variant="equispaced")
        mesh = fd.Mesh(_coordinates(space, source, reference, serial_size))
    internals.attach_names(mesh, names)
    Geometry(mesh)  # checks the cells
    return mesh


def _label(plex: fd.PETSc.DMPlex, source: CellList) -> None:
    dim, first_vertex = plex.getDimension(), len(source.cells)
    facets = range(*plex.getHeightStratum(1))
    for tag, members in source.groups[dim - 1].items():
        for vertices in members:
            for point in plex.getFullJoin((first_vertex + vertices).tolist()):
                if point in facets:
                    plex.setLabelValue(internals.FACET_LABEL, point, tag)
    for tag, members in source.groups[dim].items():
        cells = np.flatnonzero(is_among(source.cells, members)).astype(fd.PETSc.IntType)
        stratum = fd.PETSc.IS().createGeneral(cells, comm=MPI.COMM_SELF)
        plex.getLabel(internals.CELL_LABEL).setStratumIS(tag, stratum)


def _coordinates(
    space: fd.FunctionSpace, source: CellList | None, reference: np.ndarray, serial_size: int
) -> fd.Function:
    """Rank 0 sends each rank the nodes of its cells, which then go into Firedrake's order."""
    mesh = space.mesh()
    original = internals.original_points(mesh, serial_size)
    vertex_points, _, cell_points = internals.cell_points(mesh)
    wanted = mesh.comm.gather(original[cell_points])
    parts = source and [
        (source.nodes[i], source.cells[i] + len(source.cells)) for i in wanted or ()
    ]
    nodes, corners = mesh.comm.scatter(parts)

    lattice = barycentric(node_points(internals.fiat_element(space)))
    in_file = barycentric(reference)
    values = np.empty(nodes.shape)
    for order in permutations(range(corners.shape[1])):
        alike = (original[vertex_points][:, order] == corners).all(1)
        values[alike] = nodes[alike][:, cdist(lattice[:, order], in_file).argmin(1)]
    coordinates = fd.Function(space)
    internals.set_cell_values(coordinates, values)
    return coordinates
