"""Our meshes as OpenFOAM's polyMesh, and the binary files of its fields."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee

from . import meshes

THICKNESS = 0.01  # of the one layer of cells that stands for a plane


@dataclass(frozen=True)
class PolyMesh:
    """Faces with the cells on either side. The inner ones come first, and then patch by patch.

    Attributes
    ----------
    cells : Mesh
        In the plane or in space, in OpenFOAM's order.
    faces : array
        The vertices of each face, or in the plane of each edge, as its owner lists them.
    owner, neighbour : array
        The cells of each face. Only inner faces have a neighbour.
    patches : dict
        For each boundary's name, its slice of the faces.
    """

    cells: meshes.Mesh
    faces: np.ndarray
    owner: np.ndarray
    neighbour: np.ndarray
    patches: dict[str, slice]


def _renumbered(mesh: meshes.Mesh) -> meshes.Mesh:
    """With a narrow band, as renumberMesh would leave it."""
    cell_faces = meshes.faces(mesh)
    first, last, _ = meshes.number_faces(np.concatenate(cell_faces))
    pairs = np.array([first, last]) // cell_faces.shape[1]
    graph = coo_matrix((np.ones(len(first)), pairs), shape=(len(mesh.cells),) * 2)
    return meshes.Mesh(mesh.points, mesh.cells[reverse_cuthill_mckee(graph.tocsr())])


def poly_mesh(mesh: meshes.Mesh) -> PolyMesh:
    """Finds and orders the faces.

    Parameters
    ----------
    mesh : Mesh
        The channel or the box.
    """
    mesh = _renumbered(mesh)
    cell_faces = meshes.faces(mesh)
    per_cell = cell_faces.shape[1]
    all_faces = np.concatenate(cell_faces)
    first, last, _ = meshes.number_faces(all_faces)
    inner = np.flatnonzero(first != last)
    inner = inner[np.lexsort((last[inner] // per_cell, first[inner] // per_cell))]
    # Periodic faces are paired by their order, which follows their vertices' numbers on either
    # side, and must start at matching vertices.
    outer = first[first == last]
    corners = all_faces.shape[1]
    if corners > 2:
        turned = (all_faces.argmin(axis=1)[:, None] + np.arange(corners)) % corners
        all_faces = np.take_along_axis(all_faces, turned, axis=1)
    rows = first[inner]
    patches = {}
    for name, is_member in meshes.boundaries(mesh, all_faces[outer]).items():
        patches[name] = slice(len(rows), len(rows) + int(is_member.sum()))
        rows = np.concatenate([rows, outer[is_member]])
    return PolyMesh(mesh, all_faces[rows], rows // per_cell, last[inner] // per_cell, patches)


def write_file(path: Path, kind: str, body: str | bytes) -> None:
    """Writes a file with OpenFOAM's header.

    Parameters
    ----------
    path : Path
        Its folder is made if need be.
    kind : str
        OpenFOAM's class of the contents.
    body : str or bytes
        The contents, whose lists are those of `binary_list` if it is bytes.
    """
    encoding = "binary" if isinstance(body, bytes) else "ascii"
    header = f"FoamFile {{ version 2.0; format {encoding}; class {kind}; object {path.name}; }}\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header.encode() + (body if isinstance(body, bytes) else body.encode()))


def binary_list(values: np.ndarray) -> bytes:
    """A list of labels, scalars or vectors in OpenFOAM's binary format.

    Parameters
    ----------
    values : array
        A row for each entry.
    """
    kind = np.int32 if values.dtype.kind == "i" else np.float64
    return b"\n%d\n(%b)\n" % (len(values), values.astype(kind).tobytes())


def read_field(content: bytes) -> np.ndarray:
    """A field's values in the cells, a row for each.

    Parameters
    ----------
    content : bytes
        A file that OpenFOAM wrote in its binary format.
    """
    start = re.search(rb"internalField\s+nonuniform\s+List<(\w+)>\s*(\d+)\s*\(", content)
    if not start:
        raise ValueError("the field has no list of values")
    width = 3 if start[1] == b"vector" else 1
    return np.frombuffer(content, np.float64, width * int(start[2]), start.end()).reshape(-1, width)


def write_mesh(folder: Path, mesh: PolyMesh) -> None:
    """Writes constant/polyMesh. A plane mesh becomes one layer of cells between "empty" faces.

    Parameters
    ----------
    folder : Path
        Of the case.
    mesh : PolyMesh
        The channel or the box.
    """
    points = mesh.cells.points
    blocks = [mesh.faces]
    owner = mesh.owner
    patches = dict(mesh.patches)
    if points.shape[1] == 2:
        above = len(points)
        cells = mesh.cells.cells
        points = np.concatenate([np.insert(points, 2, z, axis=1) for z in (0, THICKNESS)])
        blocks = [np.hstack([mesh.faces, mesh.faces[:, ::-1] + above])]
        blocks += [cells[:, ::-1], cells + above]
        patches["planes"] = slice(len(owner), len(owner) + 2 * len(cells))
        owner = np.concatenate([owner, np.tile(np.arange(len(cells)), 2)])

    kinds = {"inlet": "patch", "outlet": "patch", "wall": "wall", "cylinder": "wall"}
    kinds["planes"] = "empty"
    for side, name in enumerate(meshes.BOX_SIDES):
        kinds[name] = f"cyclic; neighbourPatch {name[0]}{1 - side % 2}"
    entries = [
        f"{name} {{ type {kinds[name]}; startFace {rows.start}; nFaces {rows.stop - rows.start}; }}"
        for name, rows in patches.items()
    ]
    sizes = np.concatenate([[0], *(np.full(len(block), block.shape[1]) for block in blocks)])
    vertices = np.concatenate([block.ravel() for block in blocks])
    target = folder / "constant/polyMesh"
    write_file(target / "points", "vectorField", binary_list(points))
    faces = binary_list(np.cumsum(sizes)) + binary_list(vertices)
    write_file(target / "faces", "faceCompactList", faces)
    write_file(target / "owner", "labelList", binary_list(owner))
    write_file(target / "neighbour", "labelList", binary_list(mesh.neighbour))
    boundary = "\n".join([str(len(entries)), "(", *entries, ")\n"])
    write_file(target / "boundary", "polyBoundaryMesh", boundary)
