"""The readers for Gmsh's own format and for MED, which use the gmsh package."""

import os
import re
import resource
from contextlib import suppress
from itertools import product

import gmsh
import numpy as np

from .elements import Elements, Unfit
from .gmsh_sections import check_counts, normalised, periodic_pairs, physical_names, unpaired_maps
from .labels import Group, add_groups
from .program import Source

gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)

_PART = re.compile(r"_part\{([\d,]+)\}_physical\{(\d+)\}_dim\{\d\}")
_FAMILIES = {  # by dimension and number of corners
    **{(1, 2): "Line", (2, 3): "Triangle", (2, 4): "Quadrangle", (3, 4): "Tetrahedron"},
    **{(3, 5): "Pyramid", (3, 6): "Prism", (3, 8): "Hexahedron"},
}
_MED_DIMENSIONS = {  # by the name of a type, or its first two letters
    "SE": 1,
    **dict.fromkeys(("TR", "QU", "POG", "PO2"), 2),
    **dict.fromkeys(("TE", "T1", "PY", "PE", "P1", "HE", "H2", "O1", "POE"), 3),
}


class _Model:
    """A file as Gmsh has opened it."""

    def __init__(self, path: str) -> None:
        # Gmsh allocates for whatever count a damaged file announces.
        with suppress(ValueError, OSError):  # the limit is lower already
            most = 2**30 + 200 * os.path.getsize(path)
            resource.setrlimit(resource.RLIMIT_DATA, (most, most))
        gmsh.open(path)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        order = np.argsort(tags)
        self._tags = tags[order]
        self.elements = Elements(coordinates.reshape(-1, 3)[order])
        self.node_counts = {}
        for kind in gmsh.model.mesh.getElementTypes():
            _, dim, _, count, reference, corners = gmsh.model.mesh.getElementProperties(kind)
            self.node_counts[int(kind)] = count
            if dim:
                nodes = self._numbers(gmsh.model.mesh.getElementsByType(kind)[1])
                places = np.reshape(reference, (count, dim))
                self.elements.add(corners, places, nodes.reshape(-1, count))
        self._dims = self.elements.dim - 1, self.elements.dim

    def _numbers(self, tags: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._tags, tags)

    def _tag(self, dim: int, entity: int, tag: int) -> None:
        for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dim, entity)):
            _, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
            members = self._numbers(nodes.reshape(-1, count)[:, :corners])
            self.elements.groups.append((dim, tag, members))

    def tag_by_groups(self) -> None:
        """Tag the cells and facets with the numbers of their physical groups."""
        for dim, tag in gmsh.model.getPhysicalGroups():
            if dim in self._dims and tag > 0:
                for entity in gmsh.model.getEntitiesForPhysicalGroup(dim, tag):
                    self._tag(dim, entity, tag)

    def tag_by_entities(self) -> None:
        """Tag the cells and facets with the numbers of their entities."""
        for dim, tag in gmsh.model.getEntities():
            if dim in self._dims and tag > 0:
                self._tag(dim, tag, tag)

    def join(self, pairs: np.ndarray, unpaired: list[np.ndarray]) -> None:
        """Set the periodic pairs of nodes, from pairs of node tags and from affine maps.

        For structured faces Gmsh writes only the affine map, so the nodes are matched by position
        under each map in `unpaired`.
        """
        pairs = pairs[np.isin(pairs, self._tags).any(1)]  # drops the pairs of unsaved parts
        if not np.isin(pairs, self._tags).all():
            raise Unfit(
                "$Periodic pairs nodes that it does not have. Export it again, or pass "
                "periodic=False"
            )
        found = [self._numbers(pairs)]
        points = self.elements.points
        for affine in unpaired:
            from scipy.spatial import KDTree

            images = np.column_stack([points, np.ones(len(points))]) @ affine.reshape(4, 4)[:3].T
            reach = 1e-9 * np.abs(points).max()
            distances, nodes = KDTree(points, balanced_tree=False).query(images, 1, 0, 2, reach)
            found.append(np.column_stack([np.arange(len(points)), nodes])[distances < np.inf])
        self.elements.periodic = np.vstack(found)


def _join_parts(elements: Elements) -> None:
    """Restore the tags of physical groups that Gmsh has split among the partitions.

    The original tag then survives only in the names of the split groups.
    """
    wholes = {}
    for dim, tag, name in elements.names:
        if part := _PART.fullmatch(name):
            wholes[dim, tag] = 0 if "," in part[1] else int(part[2])  # 0 between partitions
    elements.names = [entry for entry in elements.names if entry[:2] not in wholes]
    groups = ((dim, wholes.get((dim, tag), tag), rows) for dim, tag, rows in elements.groups)
    elements.groups = [group for group in groups if group[1]]


def read_msh(source: Source) -> Elements:
    """Read a mesh in Gmsh's format 2 or 4, with its physical groups as tags."""
    content, version, binary = normalised(source.content())
    # Gmsh would otherwise renumber the entities of a partitioned file of version 2.
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    # In version 2 each element has its own physical tag, but Gmsh pools the tags of an entity.
    # Other programs put the whole boundary in one entity, so read the tags as entity numbers.
    gmsh.option.setNumber("Mesh.SwitchElementTags", version < 4)
    model = _Model(source.copy(".msh", content))
    if not model.elements.dim > 1:
        raise Unfit(
            "it has no triangles or tetrahedra. Once there are physical groups Gmsh saves only "
            "those, so put the surface or volume in one. If they are there, the file is damaged"
        )
    if not binary:
        check_counts(content, version, model.node_counts)
    model.tag_by_entities() if version < 4 else model.tag_by_groups()
    if source.periodic:
        side = model.elements.dim - 1
        # Gmsh skips this section in version 2, and misplaces nodes if told not to.
        if version < 4 or not binary:
            pairs = np.array(periodic_pairs(content), dtype=float).reshape(-1, 2)
            model.join(pairs, unpaired_maps(content, side))
        else:
            links = [
                (e[0], *gmsh.model.mesh.getPeriodicNodes(*e)) for e in gmsh.model.getEntities()
            ]
            maps = [m for dim, _, own, _, m in links if dim == side and len(m) and not len(own)]
            model.join(np.vstack([np.column_stack(link[2:4]) for link in links]), maps)
    model.elements.names = physical_names(content)
    _join_parts(model.elements)
    return model.elements


def read_med(source: Source) -> Elements:
    """Read a MED file, with its groups of elements as named tags."""
    path = source.copy(".med")
    cells = _med_counts(path)
    model = _Model(path)
    elements = model.elements
    for dim in (elements.dim - 1, elements.dim, elements.dim + 1):
        found = sum(len(nodes) for _, places, nodes in elements.blocks if places.shape[1] == dim)
        if dim in cells and found != sum(cells[dim].values()):
            raise Unfit(
                f"Gmsh reads only {found} of its elements of the types {', '.join(cells[dim])}. "
                "Remesh it without polygons, polyhedra and biquadratic triangles or prisms"
            )
    model.tag_by_groups()
    name_of = gmsh.model.getPhysicalName
    groups = [Group(dim, tag, name_of(dim, tag).strip(), own) for dim, tag, own in elements.groups]
    elements.groups = []
    add_groups(elements, groups)
    return elements


def _med_counts(path: str) -> dict[int, dict[str, int]]:
    """Return the number of elements in a MED file, by dimension and type.

    The counts reveal elements that Gmsh does not know, and skips in silence.
    """
    import h5py

    counts: dict[int, dict[str, int]] = {}
    with h5py.File(path, "r") as file:
        if len(meshes := file["ENS_MAA"]) != 1:
            names = ", ".join(map(repr, meshes))
            raise Unfit(f"it holds {len(meshes)} meshes ({names}). Export only the fluid's")
        (mesh,) = meshes.values()
        step = mesh if "NOE" in mesh else next(iter(mesh.values()))  # version 2 has no steps
        for kind, group in step.get("MAI", {}).items():
            if dim := _MED_DIMENSIONS.get(kind[:2] if kind[:2] != "PO" else kind):
                # Polygons and polyhedra have an index with one entry more than there are of them.
                index = next((name for name in ("IFN", "INN") if name in group), None)
                count = len(group[index]) - 1 if index else group["NOD"].attrs["NBR"]
                counts.setdefault(dim, {})[kind] = int(count)
    return counts


def reference_nodes(dim: int, corners: int, count: int) -> np.ndarray | None:
    """Return the positions [node, direction] in Gmsh's element with `count` nodes, or None.

    The element has the given dimension and number of corners, and an order from 2 to 9.
    """
    for order, incomplete in product(range(2, 10), (False, True)):
        with suppress(Exception):  # Gmsh lacks some elements, and has no narrower exception
            kind = gmsh.model.mesh.getElementType(_FAMILIES[dim, corners], order, incomplete)
            _, _, _, nodes, places, _ = gmsh.model.mesh.getElementProperties(kind)
            if nodes == count:
                return np.reshape(places, (count, dim))
    return None
