"""Our meshes as Nektar++ reads them.

Composite 0 holds the cells. Those from 1 on hold the channel's boundaries, or the box's sides in
the order x = 0, x = 2π, y = 0, and so on.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from . import meshes
from .cases import CENTRE, RADIUS
from .processes import timed


def _words(values: Iterable) -> str:
    return " ".join(map(str, values))


def _arc(ends: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced points of the cylinder from one end of an edge to the other, in 3D."""
    start, end = (ends - CENTRE) @ (1, 1j)
    turns = np.exp(1j * np.linspace(0, np.angle(end / start), count))
    arc = RADIUS * start / abs(start) * turns + complex(*CENTRE)
    return np.column_stack([arc.real, arc.imag, np.zeros(count)])


def write_channel(path: Path, mesh: meshes.Mesh, degree: int) -> None:
    """Writes the channel, with curved edges on the cylinder.

    Parameters
    ----------
    path : Path
        An XML file.
    mesh : Mesh
        Triangles or quadrilaterals.
    degree : int
        Of the curved edges.
    """
    all_edges = meshes.faces(mesh).reshape(-1, 2)
    first, last, numbers = meshes.number_faces(all_edges)
    edges = all_edges[first]
    outer = np.flatnonzero(first == last)
    boundaries = {name: outer[mask] for name, mask in meshes.boundaries(mesh, edges[outer]).items()}
    tag = "T" if mesh.cells.shape[1] == 3 else "Q"

    lines = ['<NEKTAR><GEOMETRY DIM="2" SPACE="2">', "<VERTEX>"]
    lines += [f'<V ID="{i}">{_words(point)} 0</V>' for i, point in enumerate(mesh.points)]
    lines += ["</VERTEX>", "<EDGE>"]
    lines += [f'<E ID="{i}">{_words(edge)}</E>' for i, edge in enumerate(edges)]
    lines += ["</EDGE>", "<ELEMENT>"]
    for i, cell in enumerate(numbers.reshape(mesh.cells.shape)):
        lines.append(f'<{tag} ID="{i}">{_words(cell)}</{tag}>')
    lines += ["</ELEMENT>", "<CURVED>"]
    for i, edge in enumerate(boundaries["cylinder"]):
        arc = _arc(mesh.points[edges[edge]], degree + 1)
        kind = f'TYPE="PolyEvenlySpaced" NUMPOINTS="{len(arc)}"'
        lines.append(f'<E ID="{i}" EDGEID="{edge}" {kind}>{_words(arc.ravel())}</E>')
    lines += ["</CURVED>", "<COMPOSITE>", f'<C ID="0">{tag}[0-{len(mesh.cells) - 1}]</C>']
    for i, members in enumerate(boundaries.values(), 1):
        lines.append(f'<C ID="{i}">E[{",".join(map(str, members))}]</C>')
    lines += ["</COMPOSITE>", '<DOMAIN><D ID="0">C[0]</D></DOMAIN>', "</GEOMETRY></NEKTAR>"]
    path.write_text("\n".join(lines))


def write_box(path: Path, mesh: meshes.Mesh, nekmesh: Path) -> None:
    """Writes the box by way of a Gmsh file, so that NekMesh orients the cells and pairs the sides.

    Parameters
    ----------
    path : Path
        An XML file.
    mesh : Mesh
        Tetrahedra or hexahedra.
    nekmesh : Path
        The program.
    """
    is_simplex = mesh.cells.shape[1] == 4
    face_type = 2 if is_simplex else 3
    cell_type = 4 if is_simplex else 5
    all_faces = np.concatenate(meshes.faces(mesh))
    elements = []
    for side, is_on_side in enumerate(meshes.boundaries(mesh, all_faces).values(), 1):
        tags = f"2 {side} {side}"
        elements += [f"{face_type} {tags} {_words(face + 1)}" for face in all_faces[is_on_side]]
    elements += [f"{cell_type} 2 0 0 {_words(cell + 1)}" for cell in mesh.cells]

    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(mesh.points))]
    lines += [f"{i} {_words(point)}" for i, point in enumerate(mesh.points, 1)]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    lines += [f"{i} {element}" for i, element in enumerate(elements, 1)]
    lines += ["$EndElements", ""]
    source = path.with_suffix(".msh")
    source.write_text("\n".join(lines))

    command: list[str | Path] = [nekmesh]
    for axis, name in enumerate("xyz"):
        command += ["-m", f"peralign:surf1={2 * axis + 1}:surf2={2 * axis + 2}:dir={name}"]
    timed([*command, source, f"{path}:xml:uncompress"], path.parent)
