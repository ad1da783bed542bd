"""The reader for XDMF 2 and 3.

meshio is not used, since it takes only files with one grid, rounds text to single precision, and
skips the offset of the nodes' numbers.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from math import prod
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from .elements import Elements, Unfit, damaged
from .parts import Part, combined
from .program import Source, allow_time_for
from .tag_arrays import tag_array
from .with_vtk import reference_element

# By name: the number in a mixed topology, VTK's type of cell, and the nodes, or 0 for any number.
_TYPES = {
    **{"polyvertex": (1, 2, 0), "polyline": (2, 4, 0), "polygon": (3, 7, 0)},
    **{"triangle": (4, 5, 3), "quadrilateral": (5, 9, 4), "tetrahedron": (6, 10, 4)},
    **{"pyramid": (7, 14, 5), "wedge": (8, 13, 6), "hexahedron": (9, 12, 8)},
    **{"edge_3": (34, 21, 3), "quadrilateral_9": (35, 28, 9), "triangle_6": (36, 22, 6)},
    **{"quadrilateral_8": (37, 23, 8), "tetrahedron_10": (38, 24, 10), "pyramid_13": (39, 27, 13)},
    **{"wedge_15": (40, 26, 15), "wedge_18": (41, 32, 18), "hexahedron_20": (48, 25, 20)},
    "hexahedron_27": (50, 29, 27),
}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_POLYVERTEX = 2
_POLYLINE = 4
_LINE = 3
_POLYGONS = {(7, 3): 5, (7, 4): 9}
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_INCLUDE = re.compile(r"(?:\{.*XInclude\}|xi:)include")
_MOST_LINKS = 20

# VTK's type, the elements as [element, node], and their indices in the topology.
_Block = tuple[int, np.ndarray, np.ndarray]


def _setting(node: Element, *keys: str, default: str = "") -> str:
    """Return the first of these attributes that a node has, in lower case.

    Versions 2 and 3 spell the keys differently, and the values may have any case.
    """
    return next((node.attrib[key] for key in keys if key in node.attrib), default).strip().lower()


def _select(root: Element, pointer: str) -> list[Element]:
    """Return the nodes that an XPath or XPointer names, for the forms that programs write."""
    if steps := re.fullmatch(r"element\(/1((?:/\d+)*)\)", pointer):
        for step in steps[1].split("/")[1:]:
            root = root[int(step) - 1]
        return [root]
    path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer)
    tags = re.findall(r"self::(\w+)", path)
    path = re.sub(r"\[self::[^]]*\]", "", path)
    (document := Element("document")).append(root)
    return [node for node in document.findall(f".{path}") if node.tag in tags or not tags]


class _Document:
    """An XDMF file, with those that it includes."""

    def __init__(self, source: Source) -> None:
        self._roots: dict[str, Element] = {}
        self._homes: dict[Element, tuple[Source, Element]] = {}  # a node's file, and its root
        self._points: dict[Element, np.ndarray] = {}
        self.root = self._open(source)

    def _open(self, source: Source) -> Element:
        if (key := str(source.path.resolve())) not in self._roots:
            root = self._roots[key] = ElementTree.fromstring(source.content().lstrip())
            self._homes |= dict.fromkeys(root.iter(), (source, root))
        return self._roots[key]

    def _targets(self, node: Element, links: int = 0) -> list[Element]:
        """Return the nodes that a node includes or refers to, or else the node itself."""
        source, root = self._homes[node]
        if _INCLUDE.fullmatch(node.tag):
            root = self._open(source.beside(node.attrib["href"])) if node.get("href") else root
            pointer = node.get("xpointer", "/*")
        elif pointer := node.get("Reference", ""):
            pointer = (node.text or "") if pointer == "XML" else pointer
        else:
            return [node]
        if not (found := _select(root, pointer.strip())) or links > _MOST_LINKS:
            raise damaged(f"it refers to {pointer.strip()}, which it does not hold")
        return self._targets(found[0], links + 1) + found[1:]

    def children(self, node: Element, tag: str) -> list[Element]:
        """Return the children that have an XML tag, after following includes and references."""
        links = (child for child in node if child.tag == tag or _INCLUDE.fullmatch(child.tag))
        return [target for link in links for target in self._targets(link) if target.tag == tag]

    def values(self, item: Element) -> np.ndarray:
        """Return the array of a DataItem, which may be stored as text, HDF5 or raw binary."""
        source = self._homes[item][0]
        text = (item.text or "").strip()
        if not _is_plain(item):
            kind = _setting(item, "ItemType", "Type")
            raise Unfit(f"its mesh is in a DataItem of the type {kind}. Export it as VTU")
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        storage = _setting(item, "Format", default="xml")
        if storage == "hdf":
            import h5py

            name, _, place = text.rpartition(":")
            with h5py.File(source.beside(name.strip()).path, "r") as file:
                allow_time_for(file[place.strip()].nbytes)
                return np.asarray(file[place.strip()])
        number = _setting(item, "NumberType", "DataType", default="float")
        if storage == "xml":
            values = np.array(text.split(), dtype=float)
            if -1 not in shape and len(values) != prod(shape):
                raise damaged(f"a DataItem announces {prod(shape)} numbers, and has {len(values)}")
            values = values.reshape(shape)
            return values if number == "float" else values.clip(-(2**62), 2**62).astype(np.int64)
        size = "1" if "char" in number else item.get("Precision", "4")
        order = {"big": ">", "little": "<"}.get(_setting(item, "Endian"), "=")
        content = source.beside(text).path.read_bytes()
        allow_time_for(len(content))
        dtype = order + _NUMBER_TYPES[number] + size
        start = int(item.get("Seek", 0))
        return np.frombuffer(content, dtype, prod(shape), start).reshape(shape)

    def points(self, geometry: Element) -> np.ndarray:
        """Return a Geometry's nodes, as one shared array for all grids with the same nodes."""
        if geometry not in self._points:
            kind = _setting(geometry, "GeometryType", "Type", default="xyz")
            arrays = [self.values(item) for item in self.children(geometry, "DataItem")]
            if kind in ("xy", "xyz"):
                points = arrays[0].reshape(-1, len(kind)).astype(float)
            elif kind in ("x_y", "x_y_z"):
                points = np.column_stack([array.ravel() for array in arrays]).astype(float)
            else:
                raise Unfit(f"it has a geometry of the type {kind}. Export it as VTU")
            origin = np.array(geometry.get("Origin", "").split(), dtype=float)
            points[:, : len(origin)] += origin[: points.shape[1]]
            same = (old for old in self._points.values() if np.array_equal(old, points))
            self._points[geometry] = next(same, points)
        return self._points[geometry]


def _is_plain(item: Element) -> bool:
    return _setting(item, "ItemType", "Type", default="uniform") == "uniform"


def _mixed_blocks(numbers: np.ndarray) -> Iterator[_Block]:
    """Yield a block for each type and size of element in a mixed topology.

    Each element is listed as its type, its number of nodes if that can vary, and its nodes.
    """
    types = {number: (kind, count) for number, kind, count in _TYPES.values()}
    found = defaultdict(list)
    listed = numbers.tolist()
    at = 0
    place = 0
    while at < len(listed):
        if listed[at] not in types:
            raise Unfit(f"it has cells of the type {listed[at]}; export it from Gmsh instead")
        kind, count = types[listed[at]]
        at, count = (at + 1, count) if count else (at + 2, listed[at + 1])
        if not 0 < count <= len(listed) - at:
            raise damaged("its mixed topology does not end with a whole element")
        found[kind, count].append((at, place))
        at = at + count
        place = place + 1
    for (kind, count), own in found.items():
        starts, places = np.transpose(own)
        yield kind, numbers[starts[:, None] + np.arange(count)], places


def _blocks(document: _Document, topology: Element) -> list[_Block]:
    name = _setting(topology, "TopologyType", "Type")
    shape, mark, nodes = name.partition("_")
    name = _SHORT.get(shape, shape) + mark + nodes
    if name != "mixed" and name not in _TYPES or topology.get("Order"):
        raise Unfit(f"it has a topology of the type {name}. Export it as VTU, or from Gmsh")
    numbers = document.values(document.children(topology, "DataItem")[0]).astype(np.int64)
    if name == "mixed":
        blocks = list(_mixed_blocks(numbers.ravel()))
    else:
        _, kind, count = _TYPES[name]
        usual = numbers.shape[1] if numbers.ndim > 1 else 1 + (kind == _POLYLINE)
        count = count or int(topology.get("NodesPerElement", usual))
        if numbers.ndim > 1 and numbers.shape[1] not in (1, count) and len(numbers) > 1:
            raise damaged(f"its cells of the type {name} have {numbers.shape[1]} nodes")
        blocks = [(kind, numbers.reshape(-1, count), np.arange(numbers.size // count))]
    announced = _setting(topology, "NumberOfElements", "Dimensions").split()
    if len(announced) == 1 and int(announced[0]) != sum(len(places) for *_, places in blocks):
        raise damaged("a topology does not hold as many elements as it says")
    offset = int(_setting(topology, "BaseOffset", "Offset", default="0"))
    return [(kind, nodes - offset, places) for kind, nodes, places in blocks]


def _shapes(blocks: list[_Block]) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the arguments of `Elements.add`, with the elements' indices in place of their tags."""
    for kind, nodes, places in blocks:
        if kind == _POLYLINE:
            segments = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2)
            kind = _LINE
            nodes = segments.reshape(-1, 2)
            places = places.repeat(segments.shape[1])
        if kind != _POLYVERTEX and len(nodes):
            kind = _POLYGONS.get((kind, nodes.shape[1]), kind)
            yield *reference_element(kind, nodes.shape[1]), nodes, places


def _cell_data(document: _Document, grid: Element, count: int) -> dict[str, np.ndarray]:
    arrays = {}
    for attribute in document.children(grid, "Attribute"):
        if _setting(attribute, "Center") == "cell":
            items = document.children(attribute, "DataItem")
            if len(items) == 1 and _is_plain(items[0]):
                values = document.values(items[0]).ravel()
                if len(values) % count:
                    raise damaged(f"{attribute.get('Name')!r} has not one value for each element")
                if len(values) == count:
                    arrays[attribute.get("Name", "")] = values
    return arrays


def _names(document: _Document, grid: Element) -> Iterator[tuple[int, int, str]]:
    """Yield the dimension, tag and name of Gmsh's physical groups, as meshio stores them."""
    for information in document.children(grid, "Information"):
        if "<map " in (text := information.text or ""):
            for entry in ElementTree.fromstring(text.strip()):
                yield int(entry.attrib["dim"]), int(entry.text or ""), entry.attrib["key"]


def _leaves(document: _Document, grid: Element, depth: int = 0) -> Iterator[Element]:
    """Yield the grids that hold elements, and of a series in time only those at the first time."""
    inner = document.children(grid, "Grid")
    if depth > _MOST_LINKS:
        raise damaged("a grid holds itself")
    for child in inner[:1] if _setting(grid, "CollectionType") == "temporal" else inner:
        yield from _leaves(document, child, depth + 1)
    if not inner:
        yield grid


class _Grid:
    """The elements and nodes of one grid.

    `top` is the child of the Domain that holds the grid `node`, or is `node` itself.
    """

    def __init__(self, document: _Document, node: Element, top: Element) -> None:
        self.node = node
        self.top = top
        self.name = node.get("Name", "")
        blocks = _blocks(document, document.children(node, "Topology")[0])
        self.shapes = list(_shapes(blocks))
        self.dims = np.zeros(sum(len(places) for *_, places in blocks), dtype=int)
        for _, reference, _, places in self.shapes:
            self.dims[places] = reference.shape[1]
        self.dim = self.dims.max(initial=0)
        own = document.children(node, "Geometry") or document.root.findall(".//Geometry")
        if not own:
            raise Unfit("it has no geometry. Write the mesh into it too, before its tags")
        self.points = document.points(own[0])

    def repeats(self, other: "_Grid") -> bool:
        """Return whether the first cell is also in `other`, as in a grid that only tags cells."""
        count, _, nodes, _ = max(self.shapes, key=lambda shape: shape[1].shape[1])
        first = np.sort(nodes[0, :count])
        theirs = (np.sort(shape[2][:, :count]) for shape in other.shapes if shape[0] == count)
        return self.points is other.points and any((own == first).all(1).any() for own in theirs)


def _grids(document: _Document, warnings: list[str]) -> list[_Grid]:
    grids = []
    for domain in document.children(document.root, "Domain"):
        for top in document.children(domain, "Grid"):
            for node in _leaves(document, top):
                on_faces = node.findall("Attribute[@Center='Face']")
                if node.findall("Set") or on_faces or _setting(node, "GridType") == "subset":
                    warnings.append(
                        f"the sets, subsets and data on faces of the grid {node.get('Name')!r} "
                        "were left out. For tags, write the facets as a grid with cell data"
                    )
                # A grid that borrows its topology holds results.
                if any(not own.get("Reference") for own in node.findall("Topology")):
                    grids.append(_Grid(document, node, top))
    return [grid for grid in grids if grid.dim]


def _same_tags(first: Elements, second: Elements) -> bool:
    return len(first.groups) == len(second.groups) and all(
        a[:2] == b[:2] and np.array_equal(first.points[a[2]], second.points[b[2]])
        for a, b in zip(first.groups, second.groups)
    )


def read(source: Source) -> Elements:
    """Read the mesh in an XDMF file, with the tags in its cell data and its further grids."""
    document = _Document(source)
    parts = list[Part]()
    if not (grids := _grids(document, warnings := list[str]())):
        raise Unfit("it has no grid with a topology and a geometry. Export the mesh again")
    mesh = max(grids, key=lambda grid: grid.dim)
    numberings: dict[tuple[Element, str], str] = {}
    for grid in grids:
        is_apart = grid.top is not mesh.top
        if grid.dim == mesh.dim and is_apart and grid.points is not mesh.points and not source.mesh:
            warnings.append(
                f"its grid {grid.name!r} is a second mesh, and was left out. The pieces of one "
                "mesh belong in a spatial collection"
            )
            continue
        own = Elements(grid.points, names=list(_names(document, grid.node)))
        only_tags = grid.dim < mesh.dim or is_apart and grid.repeats(mesh)
        any_cells = only_tags or source.mesh is not None
        arrays = _cell_data(document, grid.node, len(grid.dims))
        array = tag_array(arrays, any_cells | (grid.dims < grid.dim), own.warnings)
        for corners, reference, nodes, places in grid.shapes:
            own.add(corners, reference, nodes, arrays[array][places] if array else None)
        own.check_nodes()
        if grid.dim == mesh.dim and only_tags:
            own.blocks = []
        if own.groups and is_apart and any(_same_tags(own, part.elements) for part in parts):
            continue
        # The grids of a collection share the numbers of an array, and separate grids do not.
        label = array or grid.name
        if (grid.top, label) not in numberings:
            is_taken = label in numberings.values()
            numberings[grid.top, label] = f"{label}, number {len(parts) + 1}" if is_taken else label
        is_boundary = grid.dim == mesh.dim - 1 and not array
        parts.append(Part(own, numberings[grid.top, label], grid.name if is_boundary else ""))
    elements = combined(parts)
    elements.warnings += dict.fromkeys(warnings)
    return elements
