"""Gmsh's own format, UNV and MED."""

import os
import re
import resource
from contextlib import suppress

import gmsh
import numpy as np

from .elements import Elements, Unfit, damaged, decoded, plain_text
from .gmsh_sections import check_counts, normalised, periodic_pairs, physical_names, unpaired_maps
from .program import Source

gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)

_PART = re.compile(r"_part\{([\d,]+)\}_physical\{(\d+)\}_dim\{\d\}")
_UNV_GROUPS = re.compile(rb"^    -1\n +24(?:35|52|67|77)\n(.*?)^    -1$", re.M | re.S)
_UNV_GROUP = re.compile(rb"^ *(\d+)((?: +\d+){7}\n)(?!(?: +\d+){4,8}$)(.+)$", re.M)
_UNV_SHIFT = 10**8


class _Model:
    """A file as Gmsh has opened it."""

    def __init__(self, path: str) -> None:
        # Gmsh allocates for whatever count a damaged file announces.
        with suppress(ValueError, OSError):  # the limit is lower already
            most = 2**30 + 200 * os.path.getsize(path)
            resource.setrlimit(resource.RLIMIT_DATA, (most, most))
        gmsh.logger.start()
        gmsh.open(path)
        if any("Skipping unknown type of element" in line for line in gmsh.logger.get()):
            raise Unfit("it has elements that Gmsh cannot read; export it as MED")
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        order = np.argsort(tags)
        self._tags, self.elements = tags[order], Elements(coordinates.reshape(-1, 3)[order])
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

    def tag_by_groups(self, shift: int = 0) -> None:
        for dim, tag in gmsh.model.getPhysicalGroups():
            if dim in self._dims and tag > shift:
                for entity in gmsh.model.getEntitiesForPhysicalGroup(dim, tag):
                    self._tag(dim, entity, tag - shift)

    def tag_by_entities(self) -> None:
        for dim, tag in gmsh.model.getEntities():
            if dim in self._dims and tag > 0:
                self._tag(dim, tag, tag)

    def join(self, pairs: np.ndarray, unpaired: list[np.ndarray]) -> None:
        """Of structured faces Gmsh writes only the affine map."""
        pairs = pairs[np.isin(pairs, self._tags).any(1)]  # not those of parts that were not saved
        if not np.isin(pairs, self._tags).all():
            raise Unfit(
                "$Periodic pairs nodes that it does not have. Export it again, or pass "
                "periodic=False"
            )
        found, points = [self._numbers(pairs)], self.elements.points
        for affine in unpaired:
            from scipy.spatial import KDTree

            images = np.column_stack([points, np.ones(len(points))]) @ affine.reshape(4, 4)[:3].T
            reach = 1e-9 * np.abs(points).max()
            distances, nodes = KDTree(points, balanced_tree=False).query(images, 1, 0, 2, reach)
            found.append(np.column_stack([np.arange(len(points)), nodes])[distances < np.inf])
        self.elements.periodic = np.vstack(found)


def _join_parts(elements: Elements) -> None:
    """Gmsh can split each group among the partitions, and then has its tag only in names."""
    wholes = {}
    for dim, tag, name in elements.names:
        if part := _PART.fullmatch(name):
            wholes[dim, tag] = 0 if "," in part[1] else int(part[2])  # 0 between partitions
    elements.names = [entry for entry in elements.names if entry[:2] not in wholes]
    groups = ((dim, wholes.get((dim, tag), tag), rows) for dim, tag, rows in elements.groups)
    elements.groups = [group for group in groups if group[1]]


def read_msh(source: Source) -> Elements:
    content, version, binary = normalised(source.content())
    # Or it would renumber the entities of a partitioned file of version 2.
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    # In version 2 each element has its own physical tag, but Gmsh pools the tags of an entity.
    # Other programs put the whole boundary in one entity, so read the tags as if they were those.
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


def read_unv(source: Source) -> Elements:
    content, names = plain_text(source.content()), {}
    if not content.endswith(b"\n    -1\n") or len(re.findall(rb"(?m)^    -1$", content)) % 2:
        raise damaged("a dataset does not end")

    def shifted(group: re.Match[bytes]) -> bytes:
        names[int(group[1])] = decoded(group[3].strip())
        return b"%10d%sgroup" % (int(group[1]) + _UNV_SHIFT + 1, group[2])

    # Gmsh does not know the number that Salome gives to the dataset of groups. And it mixes the
    # groups' numbers with those of the elements' properties, unless they lie apart.
    content = _UNV_GROUPS.sub(
        lambda found: b"    -1\n  2477\n" + _UNV_GROUP.sub(shifted, found[1]) + b"    -1", content
    )
    model, first = _Model(source.copy(".unv", content)), int(0 not in names)
    if names:
        model.tag_by_groups(_UNV_SHIFT + first)
    for dim, tag in sorted({group[:2] for group in model.elements.groups}):
        model.elements.names.append((dim, tag, names[tag + first - 1]))
    return model.elements


def read_med(source: Source) -> Elements:
    model = _Model(source.copy(".med"))
    model.tag_by_groups()
    for dim, tag in gmsh.model.getPhysicalGroups():
        if name := gmsh.model.getPhysicalName(dim, tag).strip():
            model.elements.names.append((dim, tag, name))
    return model.elements
