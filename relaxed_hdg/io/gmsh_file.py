"""A Gmsh file as a checked list of cells, on one rank."""

import codecs
import pickle
import re
import subprocess
import sys
from dataclasses import dataclass
from math import comb
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

_HEADER = re.compile(
    rb"\s*(?:\$Comments.*?\$EndComments\s*)*\$MeshFormat\s+(\d(?:\.\d+)?)\s+([01])\s", re.S
)
_PAIR = re.compile(rb"^(\d+)[ \t]+(\d+)[ \t]*$", re.M)
_NAME = re.compile(rb'^\s*(\d)\s+(\d+)\s+"(.*)"\s*$', re.M)


@dataclass
class CellList:
    order: int
    reference: np.ndarray  # [node, component] on the reference cell, corners first
    nodes: np.ndarray  # [cell, node, component]
    cells: np.ndarray  # [cell, corner], as numbers of vertices; periodic images share one
    vertices: np.ndarray  # [vertex, component]
    periodic: bool
    groups: dict[int, dict[int, np.ndarray]]  # dimension, tag: the elements' vertices
    names: dict[str, list[int]]


def _normalised(content: bytes) -> tuple[bytes, float]:
    """The file as Gmsh would have written it, and its version."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    # Gmsh would run anything else as a script.
    if not (header := _HEADER.match(content)):
        raise ValueError(
            "it is not a Gmsh mesh: it does not start with $MeshFormat. Export a .msh file"
        )
    if header[2] == b"0":
        lines = re.sub(rb"\r\n?", b"\n", content).rstrip(b"\x1a\0 \t\n")
        # Gmsh skips a section whose name is followed by a blank.
        content = b"".join(kept + b"\n" for line in lines.split(b"\n") if (kept := line.strip()))
    last_line = content.rstrip().rpartition(b"\n")[2]
    closed = last_line.startswith(b"$End") and re.search(
        rb"\$%s\s" % re.escape(last_line[4:]), content
    )
    if b"$EndElements" not in content or not closed:
        raise ValueError(
            "it is truncated: a section is missing or does not end. Export or copy it again"
        )
    return content[content.index(b"$MeshFormat") :], float(header[1])


def _section(content: bytes, name: bytes) -> bytes:
    return content.partition(b"$" + name)[2].partition(b"$End" + name)[0]


def _names(content: bytes, dim: int) -> dict[str, list[int]]:
    """Read here, since Gmsh drops a name that two tags share and insists on UTF-8."""
    names: dict[str, list[int]] = {}
    for own_dim, tag, name in _NAME.findall(_section(content, b"PhysicalNames")):
        if int(own_dim) == dim:
            try:
                text = name.decode()
            except UnicodeDecodeError:
                text = name.decode("cp1252", errors="replace")
            names.setdefault(text, []).append(int(tag))
    return names


def _run_gmsh(content: bytes, version: float) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        mesh, result = Path(folder, "input.msh"), Path(folder, "result")
        mesh.write_bytes(content)
        program = Path(__file__).with_name("gmsh_arrays.py")
        command = [sys.executable, "-P", str(program), str(mesh), str(result), str(version)]
        run = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
        if run.returncode > 0:
            raise ImportError(
                "read_mesh needs a working gmsh package (pip install gmsh; on Debian it links "
                "libglu1-mesa, libxcursor1, libxft2 and libxinerama1):\n"
                + run.stderr.decode()[-300:]
            )
        if run.returncode:
            raise ValueError(
                "it is damaged, and Gmsh's reader crashed on it. Export the mesh again"
            )
        outcome = pickle.loads(result.read_bytes())
    if isinstance(outcome, str):
        raise ValueError(outcome.replace(str(mesh), "the file"))
    return outcome


def _check_facets(cells: np.ndarray, corners: np.ndarray, periodic: bool) -> None:
    """Each facet has at most two cells, and they see it alike."""
    order = np.argsort(cells, axis=1)
    cells, corners = (
        np.take_along_axis(cells, order, 1),
        np.take_along_axis(corners, order[..., None], 1),
    )
    sides = range(cells.shape[1])
    facets = np.vstack([np.delete(cells, side, 1) for side in sides])
    _, first, same, count = np.unique(facets, True, True, True, axis=0)
    collapsed = np.flatnonzero((np.diff(cells, axis=1) == 0).any(1))
    if periodic:
        edges = np.vstack([np.diff(np.delete(corners, side, 1), axis=1) for side in sides])
        differ = np.abs(edges - edges[first[same]]).max((1, 2)) > 1e-6 * np.abs(edges).max((1, 2))
        if len(collapsed) or count.max() > 2 or differ.any():
            raise ValueError(
                "its periodic sides must be translates of each other, with at least three cells "
                "between them. Refine it, or pass periodic=False"
            )
    if len(collapsed):
        where = tuple(corners[collapsed[0]].mean(0).tolist())
        raise ValueError(
            f"{len(collapsed)} degenerate cells repeat a vertex, the first at {where}; remesh"
        )
    if count.max() > 2:
        raise ValueError(f"{(count > 2).sum()} facets belong to more than two cells; remesh it")


def read_cells(path: Path, periodic: bool) -> CellList:
    content = path.read_bytes()
    try:
        content, version = _normalised(content)
        arrays = _run_gmsh(content, version)
        if version < 4:
            # Gmsh skips this section in version 2, and misplaces nodes if told not to.
            pairs = _PAIR.findall(_section(content, b"Periodic"))
            arrays["periodic"] = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        return _cell_list(arrays, content, periodic)
    except ValueError as error:
        raise ValueError(f"cannot use {path}: {error}") from None


def _cell_list(arrays: dict[str, Any], content: bytes, periodic: bool) -> CellList:
    dim, order = arrays["reference"].shape[1], arrays["order"]
    if len(arrays["reference"]) != comb(order + dim, dim):
        raise ValueError("its cells are incomplete; remesh it with Mesh.SecondOrderIncomplete = 0")
    by_tag = np.argsort(arrays["node_tags"])
    tags, coordinates = arrays["node_tags"][by_tag], arrays["coordinates"][by_tag]
    cells = np.searchsorted(tags, arrays["cells"])
    # Version 2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells[:, : dim + 1]), return_index=True, axis=0)[1])]
    nodes = coordinates[cells]
    if not np.isfinite(nodes).all():
        raise ValueError("some coordinates are not finite. Export the mesh again")
    if dim == 2 and np.ptp(nodes[..., 2]) > 1e-10 * np.ptp(nodes, axis=(0, 1)).max():
        raise ValueError(
            "it is a surface in 3D; put it in a plane of constant z, or mesh the volume"
        )

    pairs = np.searchsorted(tags, arrays["periodic"] if periodic else np.zeros((0, 2)))
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(tags), len(tags)))
    image = connected_components(links, directed=False)[1]
    corners = cells[:, : dim + 1]
    used, first, numbers = np.unique(image[corners], return_index=True, return_inverse=True)
    _check_facets(numbers, nodes[:, : dim + 1, :dim], len(pairs) > 0)
    vertex = np.full(len(tags), -1)
    vertex[used] = np.arange(len(used))
    groups = {
        own_dim: {
            tag: vertex[image[np.searchsorted(tags, members)]] for tag, members in found.items()
        }
        for own_dim, found in arrays["groups"].items()
    }
    return CellList(
        order,
        arrays["reference"],
        nodes[..., :dim],
        numbers,
        coordinates[corners.ravel()[first], :dim],
        len(pairs) > 0,
        groups,
        _names(content, dim - 1),
    )
