"""XDMF, DOLFIN XML and SU2."""

import re
from copy import deepcopy
from itertools import count
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from .elements import Elements, Unfit, damaged, decoded, plain_text
from .program import Source
from .with_vtk import reference_element, tag_array

_VTK_TYPES = {
    **{"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13},
    **{"pyramid": 14, "line3": 21, "triangle6": 22, "quad8": 23, "tetra10": 24},
    **{"hexahedron20": 25, "wedge15": 26, "pyramid13": 27, "quad9": 28, "hexahedron27": 29},
    "wedge18": 32,
}
_MARKER = re.compile(rb"^ *MARKER_TAG *= *(.*)$", re.M)


def elements_of(mesh: Any, has_facets: bool = False) -> Elements:
    elements = Elements(np.asarray(mesh.points, dtype=float))
    arrays = {name: np.concatenate(values) for name, values in mesh.cell_data.items()}
    has_facets |= len({block.dim for block in mesh.cells}) > 1
    name = tag_array(arrays, has_facets, elements.warnings)
    for index, block in enumerate(mesh.cells):
        if block.dim and block.type not in _VTK_TYPES:
            raise Unfit(f"it has cells of the type {block.type}; export it from Gmsh instead")
        if block.dim:
            shape = reference_element(_VTK_TYPES[block.type], block.data.shape[1])
            elements.add(*shape, block.data, mesh.cell_data[name][index] if name else None)
    for label, (tag, dim) in mesh.field_data.items():
        elements.names.append((int(dim), int(tag), label))
    return elements


def read_su2(source: Source) -> Elements:
    content = plain_text(source.content())
    content = re.sub(rb"(?m)^ *([A-Z_]+) +=", rb"\1=", re.sub(rb"(?m)^(?: *%.*)?\n", b"", content))

    def counts(key: bytes) -> list[int]:
        return [int(number) for number in re.findall(rb"(?m)^ *%s= *(\d+)" % key, content)]

    if len(counts(b"NDIME")) > 1:
        raise Unfit("it has several zones; save the fluid's as a file of its own")
    names = [decoded(name) for name in _MARKER.findall(content)]
    if numbered := all(name.isdigit() and int(name) for name in names):
        names, markers = [], len(names)
    else:  # meshio takes only numbers
        numbers, markers = count(1), len(names)
        content = _MARKER.sub(lambda _: b"MARKER_TAG= %d" % next(numbers), content)
    mesh = meshio.su2.read(source.copy(".su2", content))
    announced = sum(counts(b"NELEM") + counts(b"MARKER_ELEMS"))
    if announced != sum(map(len, mesh.cells)) or [markers] != counts(b"NMARK"):
        raise damaged("it does not hold as many elements and markers as it says")
    elements = elements_of(mesh)
    if not numbered:
        elements.names = [(elements.dim - 1, tag, name) for tag, name in enumerate(names, 1)]
    return elements


def _grids(source: Source) -> list[Any]:
    """One mesh for each grid, since meshio takes only files with one. DOLFINx writes several."""
    root, meshes = ElementTree.fromstring(source.content()), []
    for item in root.iter("DataItem"):
        if item.get("Format") == "HDF":
            name, _, place = (item.text or "").strip().rpartition(":")
            if not (data := source.path.parent / name).is_file():
                raise Unfit(f"its data are in {data}, which is missing; copy that too")
            if not (link := source.folder / Path(name).name).exists():
                link.symlink_to(data.absolute())
            item.text = f"{link.name}:{place}"
    geometry = root.find(".//Geometry")
    for grid in root.iter("Grid"):
        if grid.find("Topology") is None or geometry is None:
            continue
        alone = ElementTree.Element("Xdmf", Version="3.0")
        own = ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid")
        own.append(geometry)
        own.extend(
            deepcopy(part)
            for part in grid
            if part.tag in ("Topology", "Information") or part.get("Center") == "Cell"
        )
        for topology in own.iter("Topology"):  # DOLFIN's spelling differs
            key = "Type" if "Type" in topology.attrib else "TopologyType"
            topology.set(key, re.sub("(?i)polyline", "Polyline", topology.attrib[key]).title())
        meshes.append(meshio.xdmf.read(source.copy(".xdmf", ElementTree.tostring(alone))))
    return meshes


def read_xdmf(source: Source) -> Elements:
    if not (meshes := _grids(source)):
        raise Unfit("it has no grid with a topology and a geometry. Export the mesh again")
    elements = elements_of(meshes[0], source.mesh is not None)
    for mesh in meshes[1:]:
        tags = elements_of(mesh, True)
        elements.groups += tags.groups
        elements.names += tags.names
        elements.warnings += tags.warnings
    return elements


def read_dolfin(source: Source) -> Elements:
    if source.mesh is None:
        if b"<vertices" not in (content := source.content()):
            raise Unfit("it holds no mesh. Give the mesh's file, and this one as `facets`")
        # Markers inside the file would each draw a warning from meshio.
        cells = re.sub(rb"(?s)<domains\b.*</domains>|<data\b.*</data>", b"", content)
        elements = elements_of(meshio.dolfin.read(source.copy(".xml", cells)))
        markers = content if b"<mesh_value_collection" in content else None
    else:
        elements = read_dolfin(Source(source.mesh, source.folder, False))
        elements.groups, markers = [], source.content()
    if markers is not None:
        _tag_dolfin_facets(elements, ElementTree.fromstring(markers))
    return elements


def _tag_dolfin_facets(elements: Elements, root: ElementTree.Element) -> None:
    """DOLFIN sorts a cell's vertices, and its facet i lies opposite vertex i."""
    cells, dim = np.sort(elements.blocks[0][2]), elements.dim
    sides = np.stack([np.delete(cells, side, 1) for side in range(dim + 1)], axis=1)

    def table(parent: ElementTree.Element, *keys: str) -> np.ndarray:
        return np.array([[entry.attrib[key] for key in keys] for entry in parent], dtype=float).T

    for values in root.iterfind(f".//mesh_value_collection[@dim='{dim - 1}'][value]"):
        cell, side, tags = table(values, "cell_index", "local_entity", "value")
        elements.tag(dim - 1, sides[cell.astype(int), side.astype(int)], tags)
    for values in root.iterfind(f".//mesh_function[@dim='{dim - 1}'][entity]"):
        index, tags = table(values, "index", "value")
        facets, first, cells_beside = np.unique(sides.reshape(-1, dim), True, False, True, axis=0)
        if len(index) != len(facets):
            raise Unfit(f"it has {len(index)} facets, and the mesh {len(facets)}: it is another's")
        tags = tags[np.argsort(index)]

        def marked_inside(order: np.ndarray) -> int:
            inner = tags[cells_beside[order] == 2]  # noqa: B023
            return len(inner) - np.unique(inner, return_counts=True)[1].max(initial=0)

        # DOLFIN has numbered facets by their vertices, and before that as it met them.
        order = min(np.arange(len(facets)), np.argsort(first), key=marked_inside)
        if marked_inside(order) > (cells_beside == 1).sum() / 2:
            raise Unfit("its facets are numbered in an unknown order; save both files as XDMF")
        elements.tag(dim - 1, facets[order], tags)
