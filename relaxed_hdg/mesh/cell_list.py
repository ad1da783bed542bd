"""Conversion of a file's elements into a checked list of simplices, on one rank."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from .facets import components
from .readers.elements import Elements
from .splitting import Pieces, node_weights, order_of, pieces, volumes, with_centre

Block = tuple[int, np.ndarray, np.ndarray]  # as in `Elements.blocks`
_FLAT = 1e-9  # a simplex is flat below this fraction of the largest volume in its cell
_DIRECTIONS = (0.81, 0.52, 0.27), (-0.33, 0.79, 0.51), (0.49, -0.29, 0.83), (0.71, 0.43, -0.57)


@dataclass
class CellList:
    """A whole mesh of simplices, with its tags and names, before it is distributed.

    `order` is the polynomial degree of the cells' maps, and `names` has the facet tags behind each
    boundary name.
    """

    order: int
    nodes: np.ndarray  # [cell, node of the `lattice`, component]
    cells: np.ndarray  # [cell, corner], as numbers of vertices; periodic images share one
    vertices: np.ndarray  # [vertex, component]
    periodic: bool
    facets: np.ndarray  # [cell, side]: a number for each facet
    cell_tags: dict[int, np.ndarray]  # for each tag, the cells that have it
    facet_tags: dict[int, np.ndarray]  # for each tag, a side of each facet that has it
    names: dict[str, list[int]]
    warnings: list[str]


def set_numbers(rows: np.ndarray) -> np.ndarray:
    """Return a number from 0 up for each row, the same for rows that are equal once sorted."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.empty(len(rows), dtype=np.int64)
    rows = rows[order]
    numbers[order] = np.cumsum(np.append(False, (rows[1:] != rows[:-1]).any(1)))[: len(rows)]
    return numbers


def _places(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the index of the table's row with the same vertices as each row, or -1."""
    present = np.zeros(max(rows.max(initial=0), table.max(initial=0)) + 1, dtype=bool)
    present[rows] = True
    near = np.flatnonzero(present[table].all(1))
    numbers = set_numbers(np.vstack([table[near], rows]))
    places = np.full(len(numbers), -1)
    places[numbers[: len(near)]] = near
    return places[numbers[len(near) :]]


def sides_of(cells: np.ndarray) -> np.ndarray:
    """Return the sides [side, corner, ...] of cells given as [cell, corner, ...].

    Side i of a cell lies opposite corner i.
    """
    sides = np.stack([np.delete(cells, side, 1) for side in range(cells.shape[1])], axis=1)
    return sides.reshape(-1, *sides.shape[2:])


def _is_whole(corners: np.ndarray) -> np.ndarray:
    """Return whether each row of [element, corner] is free of repeated vertices."""
    return np.diff(np.sort(corners, axis=1), axis=1).min(1, initial=1) > 0


def _cell_blocks(elements: Elements) -> list[Block]:
    """Return one block for each shape of cell, in which each cell occurs once."""
    by_shape = defaultdict(list)
    for count, reference, nodes in elements.blocks:
        if reference.shape[1] == elements.dim:
            by_shape[count, reference.astype(float).tobytes()].append((reference, nodes))
    blocks = []
    for (count, _), own in by_shape.items():
        nodes = np.vstack([nodes for _, nodes in own])
        # Partitions overlap, and Gmsh's version 2 repeats a cell for each group that it is in.
        nodes = nodes[np.sort(np.unique(set_numbers(nodes[:, :count]), return_index=True)[1])]
        if not np.isfinite(elements.points[nodes]).all():
            raise ValueError("some coordinates are not finite. Export the mesh again")
        blocks.append((count, own[0][0], nodes))
    if len({order_of(reference) for _, reference, _ in blocks}) > 1:
        raise ValueError("its cells are of several orders; remesh it with one")
    return blocks


def _whole_pieces(
    block: Block, points: np.ndarray, ranks: np.ndarray, centred: np.ndarray | bool
) -> Pieces:
    """Yield the simplices of a block's cells, without those that splitting leaves collapsed.

    Some programs write a prism as a hexahedron with repeated vertices, which gives such simplices.
    """
    count, reference, nodes = block
    dim = reference.shape[1]
    corners = nodes[:, :count]
    for own, simplex in pieces(dim, ranks[corners], points[corners] if dim == 2 else None, centred):
        old = [corner for corner in simplex if corner < count]
        yield own[_is_whole(corners[own][:, old])] if count > dim + 1 else own, simplex


def _folded(
    block: Block, points: np.ndarray, ranks: np.ndarray, centred: np.ndarray | bool
) -> np.ndarray:
    """Return whether each cell would split into simplices that are flat or that overlap."""
    count, reference, nodes = block
    dim = reference.shape[1]
    if count == dim + 1:
        return np.zeros(len(nodes), dtype=bool)
    positions = with_centre(points[nodes[:, :count], :dim])
    places = with_centre(reference[:count])
    least = np.full(len(nodes), np.inf)
    most = np.full(len(nodes), -np.inf)
    for own, simplex in _whole_pieces(block, points, ranks, centred):
        signed = volumes(positions[own[:, None], simplex]) * np.sign(volumes(places[simplex]))
        least[own], most[own] = np.minimum(least[own], signed), np.maximum(most[own], signed)
    return (least <= _FLAT * most) & (most >= _FLAT * least)


def _sound_split(
    blocks: list[Block], points: np.ndarray, image: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Choose how to split the cells so that no simplices are flat or overlap.

    The file's node numbers may cut two faces of a thin, warped cell along diagonals that cross. An
    ordering of the nodes along one direction cuts those faces alike, so several are tried.

    Parameters
    ----------
    blocks
        The cells, with one block for each shape.
    points
        The nodes' positions, as [node, component].
    image
        A number for each node, which periodic images share.

    Returns
    -------
    ranks
        Each node's place in the ordering that decides the faces' diagonals.
    centred
        For each block, which cells must be split from a new vertex at their centre.
    """
    for direction in (None, *_DIRECTIONS):
        ranks = image
        if direction is not None:
            heights = np.nan_to_num(points[np.unique(image, return_index=True)[1]]) @ direction
            ranks = np.argsort(np.argsort(heights))[image]
        centred = [_folded(block, points, ranks, False) for block in blocks]
        left = [
            points[nodes[own][_folded((count, reference, nodes[own]), points, ranks, True), 0]]
            for (count, reference, nodes), own in zip(blocks, centred)
        ]
        if not sum(map(len, left)):
            return ranks, centred
    where = tuple(np.vstack(left)[0, : blocks[0][1].shape[1]].tolist())
    raise ValueError(
        f"{sum(map(len, left))} cells are flat, or so twisted that the simplices in them would "
        f"overlap, the first at {where}. Remesh there, with smaller cells or with simplices"
    )


def _split_cells(
    elements: Elements, blocks: list[Block], ranks: np.ndarray, centred: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """Split the cells, and return the simplices' corners, node positions and cells by tag.

    The new vertices at the centres of cells are numbered after the file's nodes.
    """
    dim = elements.dim
    points = elements.points
    next_centre = len(elements.points)
    cells = []
    positions = []
    tagged = defaultdict(list)
    total = 0
    for block, has_centre in zip(blocks, centred):
        count, reference, nodes = block
        corners = nodes[:, :count]
        parents = []
        vertices = np.column_stack([corners, next_centre + np.cumsum(has_centre) - 1])
        next_centre += int(has_centre.sum())
        for own, simplex in _whole_pieces(block, points, ranks, has_centre):
            cells.append(vertices[own][:, simplex])
            positions.append(node_weights(count, reference, simplex) @ points[nodes[own]])
            parents.append(own)
        parent = np.concatenate(parents)
        for own_dim, tag, members in elements.groups:
            if (own_dim, members.shape[1]) == (dim, count):
                children = np.isin(parent, _places(members, corners))
                tagged[tag].append(total + np.flatnonzero(children))
        total += len(parent)
    tags = {tag: np.unique(np.concatenate(parts)) for tag, parts in tagged.items()}
    return np.vstack(cells), np.vstack(positions), tags


def _check_plane(points: np.ndarray) -> None:
    if np.ptp(points[:, 2]) > 1e-10 * np.ptp(points, axis=0).max():
        raise ValueError(
            "it is a surface in 3D; put it in a plane of constant z, or mesh the volume"
        )


def _check_facets(mesh: CellList) -> None:
    """Check that no cell repeats a vertex, and that no facet has more than two cells.

    On a periodic mesh the two sides of each facet must also be translates of each other.
    """
    dim = mesh.vertices.shape[1]
    facets = mesh.facets.ravel()
    collapsed = np.flatnonzero(~_is_whole(mesh.cells))
    count = np.bincount(facets)
    if mesh.periodic:
        order = np.argsort(mesh.cells, axis=1)
        edges = np.diff(sides_of(np.take_along_axis(mesh.nodes, order[..., None], 1)), axis=1)
        facets = np.take_along_axis(mesh.facets, order, 1).ravel()
        seen = np.empty(edges.shape)
        seen[facets] = edges
        differ = np.abs(edges - seen[facets]).max((1, 2)) > 1e-6 * np.abs(edges).max((1, 2))
        if len(collapsed) or count.max() > 2 or differ.any():
            raise ValueError(
                "its periodic sides must be translates of each other, with at least three cells "
                "between them. Refine it, or pass periodic=False"
            )
    if len(collapsed):
        where = tuple(mesh.nodes[collapsed[0], : dim + 1].mean(0).tolist())
        raise ValueError(
            f"{len(collapsed)} degenerate cells repeat a vertex, the first at {where}; remesh"
        )
    if count.max() > 2:
        raise ValueError(f"{(count > 2).sum()} facets belong to more than two cells; remesh it")


def _tag_facets(mesh: CellList, elements: Elements, vertex: np.ndarray, ranks: np.ndarray) -> None:
    """Fill `mesh.facet_tags`, and warn of tagged elements that are no side of any cell.

    `vertex` has the vertex of `mesh` for each node of the file. `ranks` is from `_sound_split`.
    """
    dim = elements.dim
    members = []
    tags = []
    for own_dim, tag, corners in elements.groups:
        for own, simplex in pieces(own_dim, ranks[corners]) if own_dim == dim - 1 else ():
            members.append(corners[own][:, simplex])
            members[-1] = vertex[members[-1][_is_whole(members[-1])]]
            tags.append(np.full(len(members[-1]), tag))
    if not members:
        return
    sides = _places(np.vstack(members), sides_of(mesh.cells))
    labels = np.concatenate(tags)
    for tag in np.unique(labels).tolist():
        own = sides[labels == tag]
        mesh.facet_tags[tag] = np.unique(own[own >= 0])
        if strays := (own < 0).sum():
            called = "".join(f" ({name!r})" for name, own in mesh.names.items() if tag in own)
            mesh.warnings.append(
                f"{strays} elements with tag {tag}{called} are no side of any cell, and so take "
                "no boundary condition. For a thin wall, cut a slit in the domain"
            )


def cell_list(elements: Elements) -> CellList:
    """Split a file's elements into simplices, join its periodic sides, and check the result."""
    dim = elements.dim
    count = len(elements.points)
    pairs = elements.periodic
    image = components(count, *pairs.T)[1]
    blocks = _cell_blocks(elements)
    if dim == 2:
        _check_plane(elements.points[np.concatenate([nodes.ravel() for *_, nodes in blocks])])
    ranks, centred = _sound_split(blocks, elements.points, image)
    corners, nodes, cell_tags = _split_cells(elements, blocks, ranks, centred)
    image = np.append(image, np.arange(count, corners.max() + 1))
    used, first, cells = np.unique(image[corners], return_index=True, return_inverse=True)
    vertex = np.full(len(image), len(used))  # marks the nodes that are no cell's vertex
    vertex[used] = np.arange(len(used))
    names: dict[str, list[int]] = {}
    for own_dim, tag, name in dict.fromkeys(elements.names):
        if own_dim == dim - 1:
            names.setdefault(name, []).append(tag)
    mesh = CellList(
        order_of(blocks[0][1]),
        nodes[..., :dim],
        cells,
        nodes[first // (dim + 1), first % (dim + 1), :dim],
        len(pairs) > 0,
        set_numbers(sides_of(cells)).reshape(cells.shape),
        cell_tags,
        {},
        names,
        elements.warnings,
    )
    _check_facets(mesh)
    _tag_facets(mesh, elements, vertex[image], ranks)
    return mesh
