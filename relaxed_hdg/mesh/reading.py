"""Construction of a distributed Firedrake mesh from a file."""

from itertools import permutations
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial.distance import cdist

from .._support import internals
from .._support.checks import check_comm, finite_number
from .._support.parallel import shared_errors, warn
from .cell_list import CellList, cell_list
from .geometry import Geometry
from .mesh_file import read_elements
from .patches import tag_patches
from .simplex import barycentric, node_points
from .splitting import lattice

_MOST_PATCHES = 1000


def read_mesh(
    path: str | PathLike[str],
    *,
    comm: MPI.Comm = fd.COMM_WORLD,
    periodic: bool = True,
    patch_angle: float | None = None,
    facets: str | PathLike[str] | None = None,
) -> fd.MeshGeometry:
    """Read a mesh with its tags, boundary names and curved cells. Collective.

    The formats are those of Gmsh, MED, VTK, SimVascular, XDMF, DOLFIN XML, Exodus II, OpenFOAM,
    Fluent, SU2, UNV and Netgen. A file is recognised by its content, and may be packed with gzip.
    docs/files.md says what is read of each format.

    Quadrilaterals, hexahedra, prisms and pyramids are split into simplices. Coordinates are taken
    as they stand, whatever unit the file names. Rank 0 reads the whole mesh before it is
    distributed, so for a very large run read a coarser mesh and `refine` it.

    Parameters
    ----------
    path
        A mesh file, an OpenFOAM case, or SimVascular's folder mesh-complete.
    comm
        The ranks that share the mesh.
    periodic
        Whether to join the sides that the file pairs as periodic. Those sides must be translates of
        each other, at least three cells apart. If False, they stay boundaries.
    patch_angle
        An angle in degrees, between 0 and 180. If given, the untagged boundary is cut wherever it
        turns by that much or more. The patches get the tags after the file's highest, from the
        largest patch down, and `describe_boundaries` shows where each lies.
    facets
        A second file with the boundary's tags, or a folder with a VTK file for each boundary. These
        tags replace those of the mesh's own boundary. Beside an XDMF or DOLFIN XML mesh, a file
        with a conventional name such as NAME_facets is found without this argument.

    Returns
    -------
    firedrake.MeshGeometry
        A mesh of triangles or tetrahedra, distributed over `comm`.

    Raises
    ------
    ValueError
        If the file is damaged or of an unknown format, or its cells cannot be used. Also if
        `patch_angle` is out of range, or cuts more than 1000 patches.
    ImportError
        If the format needs a package, such as `gmsh` or `vtk`, that is missing or does not load.
    OSError
        If the file is missing or cannot be opened.
    """
    check_comm(comm)
    if patch_angle is not None and not 0 < finite_number("patch_angle", patch_angle) < 180:
        raise ValueError(f"patch_angle is in degrees, between 0 and 180, not {patch_angle}")
    with shared_errors(comm):
        source = _read(Path(path), facets, periodic, patch_angle) if comm.rank == 0 else None
    outline = source and (
        *(source.vertices.shape[1], source.order, source.periodic),
        *(source.names, source.warnings),
    )
    dim, order, joined, names, warnings = comm.bcast(outline)
    for warning in warnings:
        warn(comm, f"{path}: {warning}")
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
        mesh = fd.Mesh(_coordinates(space, source, lattice(dim, order), serial_size))
    internals.attach_names(mesh, names)
    Geometry(mesh)  # checks the cells
    return mesh


def _read(
    path: Path, facets: str | PathLike[str] | None, periodic: bool, patch_angle: float | None
) -> CellList:
    try:
        source = cell_list(read_elements(path, None if facets is None else Path(facets), periodic))
    except ValueError as error:
        raise ValueError(f"cannot use {path}: {error}") from None
    if patch_angle is not None:
        before = len(source.facet_tags)
        tag_patches(source, float(patch_angle))
        if (count := len(source.facet_tags) - before) > _MOST_PATCHES:
            raise ValueError(f"patch_angle={patch_angle} cuts {count} patches; give a larger one")
    return source


def _facet_opposite(plex: fd.PETSc.DMPlex, cell: int, vertex: int) -> int:
    """Return the DMPlex point of the cell's facet that lies opposite a vertex.

    DMPlex's own join would take a time proportional to the size of the mesh.
    """

    def touches(point: int) -> bool:
        return point == vertex or any(map(touches, plex.getCone(point).tolist()))

    return next(facet for facet in plex.getCone(cell).tolist() if not touches(facet))


def _label(plex: fd.PETSc.DMPlex, source: CellList) -> None:
    """Set the facet and cell tags on the serial plex, whose vertices follow its cells."""
    for tag, sides in source.facet_tags.items():
        cells, local = np.divmod(sides, source.cells.shape[1])
        opposite = len(source.cells) + source.cells[cells, local]
        for cell, vertex in zip(cells.tolist(), opposite.tolist()):
            plex.setLabelValue(internals.FACET_LABEL, _facet_opposite(plex, cell, vertex), tag)
    for tag, cells in source.cell_tags.items():
        stratum = fd.PETSc.IS().createGeneral(cells.astype(fd.PETSc.IntType), comm=MPI.COMM_SELF)
        plex.getLabel(internals.CELL_LABEL).setStratumIS(tag, stratum)


def _coordinates(
    space: fd.FunctionSpace, source: CellList | None, in_file: np.ndarray, serial_size: int
) -> fd.Function:
    """Return the coordinate field of a curved or periodic mesh. Collective.

    Rank 0 sends each rank the nodes of its cells, which are then put into Firedrake's order.

    Parameters
    ----------
    space
        The space of the coordinates, on the distributed mesh.
    source
        The whole mesh on rank 0, and None on the other ranks.
    in_file
        The barycentric coordinates of a cell's nodes in the order of `source`, as [node, corner].
    serial_size
        The number of DMPlex points that this rank had before the mesh was distributed.
    """
    mesh = space.mesh()
    original = internals.original_points(mesh, serial_size)
    vertex_points, _, cell_points = internals.cell_points(mesh)
    wanted = mesh.comm.gather(original[cell_points])
    parts = source and [
        (source.nodes[i], source.cells[i] + len(source.cells)) for i in wanted or ()
    ]
    nodes, corners = mesh.comm.scatter(parts)

    wanted_places = barycentric(node_points(internals.fiat_element(space)))
    values = np.empty(nodes.shape)
    for order in permutations(range(corners.shape[1])):
        alike = (original[vertex_points][:, order] == corners).all(1)
        values[alike] = nodes[alike][:, cdist(wanted_places[:, order], in_file).argmin(1)]
    coordinates = fd.Function(space)
    internals.set_cell_values(coordinates, values)
    return coordinates
