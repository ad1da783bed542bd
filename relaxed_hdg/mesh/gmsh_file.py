"""A Gmsh file as a checked list of cells, on one rank."""

import os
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

from .._support.files import refuse_lfs_pointer
from .gmsh_sections import check_counts, damaged, normalised, periodic_pairs, section

_PART = re.compile(r"_part\{([\d,]+)\}_physical\{(\d+)\}_dim\{\d\}")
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
    strays: dict[int, int]  # tag: how many of its elements are no facets, and were left out


def is_among(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each row, whether one of the table holds the same vertices."""
    kinds = np.unique(np.sort(np.vstack([table, rows])), return_inverse=True, axis=0)[1]
    return np.isin(kinds[len(table) :], kinds[: len(table)])


def _names(content: bytes, dim: int) -> dict[str, list[int]]:
    """Read here, since Gmsh drops a name that two tags share and insists on UTF-8."""
    names: dict[str, list[int]] = {}
    for own_dim, tag, name in _NAME.findall(section(content, b"PhysicalNames")):
        if int(own_dim) == dim:
            try:
                text = name.decode()
            except UnicodeDecodeError:
                text = name.decode("cp1252", errors="replace")
            if int(tag) not in names.setdefault(text, []):
                names[text].append(int(tag))
    return names


def _join_parts(groups: dict[int, np.ndarray], names: dict[str, list[int]]) -> None:
    """Gmsh can split each group among the partitions, and then has its tag only in names."""
    for name in list(names):
        if part := _PART.fullmatch(name):
            pieces = [groups.pop(tag) for tag in names.pop(name) if tag in groups]
            between_partitions, whole = "," in part[1], int(part[2])
            if pieces and whole and not between_partitions:
                groups[whole] = np.vstack([*pieces, groups.get(whole, pieces[0][:0])])


def _drop_strays(groups: dict[int, np.ndarray], cells: np.ndarray) -> dict[int, int]:
    """Takes out what is no facet of any cell, and counts it by tag."""
    if not groups:
        return {}
    members = np.vstack(list(groups.values()))
    facets = np.vstack([np.delete(cells, side, 1) for side in range(cells.shape[1])])
    fitting = is_among(members, facets[np.isin(facets, members).all(1)])
    ends, strays = np.cumsum([len(rows) for rows in groups.values()]), {}
    for tag, fits in zip(list(groups), np.split(fitting, ends)):
        groups[tag] = groups[tag][fits]
        if not fits.all():
            strays[tag] = int((~fits).sum())
    return strays


def _run_gmsh(content: bytes, version: float) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        mesh, result = Path(folder, "input.msh"), Path(folder, "result")
        mesh.write_bytes(content)
        program = Path(__file__).with_name("gmsh_arrays.py")
        command = [sys.executable, "-P", str(program), str(mesh), str(result), str(version)]
        serial = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each would count against its memory
        run = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, env=serial)
        if run.returncode > 0:
            raise ImportError(
                "read_mesh needs a working gmsh package (pip install gmsh; on Debian it links "
                "libglu1-mesa, libxcursor1, libxft2 and libxinerama1). Where pip has none, as on "
                "ARM Linux, put the system's on PYTHONPATH (Debian's is python3-gmsh):\n"
                + run.stderr.decode()[-300:]
            )
        if run.returncode:
            raise damaged("Gmsh's reader crashed on it")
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
    refuse_lfs_pointer(path)
    content = path.read_bytes()
    try:
        content, version, binary = normalised(content)
        arrays = _run_gmsh(content, version)
        if not binary:
            check_counts(content, version, arrays["node_counts"])
        # Gmsh skips this section in version 2, and misplaces nodes if told not to.
        if periodic and (version < 4 or not binary):
            arrays["periodic"] = np.array(periodic_pairs(content), dtype=float).reshape(-1, 2)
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

    pairs = arrays["periodic"] if periodic else np.zeros((0, 2))
    pairs = pairs[np.isin(pairs, tags).any(1)]  # without those of parts that were not saved
    if not np.isin(pairs, tags).all():
        raise ValueError(
            "$Periodic pairs nodes that it does not have. Export it again, or pass periodic=False"
        )
    pairs = np.searchsorted(tags, pairs)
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
    names = {own_dim: _names(content, own_dim) for own_dim in groups}
    for own_dim in groups:
        _join_parts(groups[own_dim], names[own_dim])
    strays = _drop_strays(groups[dim - 1], numbers)
    return CellList(
        order,
        arrays["reference"],
        nodes[..., :dim],
        numbers,
        coordinates[corners.ravel()[first], :dim],
        len(pairs) > 0,
        groups,
        names[dim - 1],
        strays,
    )
