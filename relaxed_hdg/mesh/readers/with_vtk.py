"""The readers for VTK's own formats, and for SimVascular's folders of such files."""

import re
from collections.abc import Iterator
from importlib import import_module
from typing import Any
from xml.etree import ElementTree

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkGenericCell
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from .elements import Elements, Unfit, damaged
from .parts import Part, combined
from .program import Source
from .tag_arrays import tag_array

_CORNERS = {  # the number of corners by VTK's type of cell: linear, quadratic, and of any order
    **dict.fromkeys((3, 21, 35, 68), 2),
    **dict.fromkeys((5, 22, 34, 69), 3),
    **dict.fromkeys((9, 23, 28, 70, 10, 24, 71), 4),
    **dict.fromkeys((14, 27), 5),
    **dict.fromkeys((13, 26, 32, 73), 6),
    **dict.fromkeys((12, 25, 29, 72), 8),
}
_PIXELS = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])}
_POINTS = (0, 1, 2)
_LINE = 3
_POLYLINE = 4
_TRIANGLE = 5
_STRIP = 6
_POLYGON = 7
_QUAD = 9
_CHAINS = {_POLYLINE: (_LINE, 2), _STRIP: (_TRIANGLE, 3)}  # the type and size of their links
_BLANKED = 8 | 32  # the bits of vtkGhostType for a cell that is refined, or hidden
_DATA_SETS = "UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData"
_COLLECTIONS = (
    *("Collection", "vtkMultiBlockDataSet"),
    *("vtkPartitionedDataSet", "vtkPartitionedDataSetCollection"),
)


def reference_element(kind: int, count: int) -> tuple[int, np.ndarray]:
    """Return the number of corners and the node positions [node, direction] of a VTK cell.

    Parameters
    ----------
    kind
        VTK's number for the type of cell.
    count
        The number of nodes, which sets the order of a Lagrange cell.
    """
    cell: Any = vtkGenericCell()
    cell.SetCellType(kind)
    if kind not in _CORNERS:
        name = cell.GetRepresentativeCell().GetClassName().removeprefix("vtk")
        raise Unfit(
            f"it has cells of the type {name}. Remesh it with simplices, quadrilaterals, "
            "hexahedra, prisms or pyramids"
        )
    cell = cell.GetRepresentativeCell()
    if kind < 68 and count != cell.GetNumberOfPoints():
        raise damaged(f"a cell of type {kind} has {count} nodes")
    cell.GetPointIds().SetNumberOfIds(count)
    cell.GetPoints().SetNumberOfPoints(count)
    if hasattr(cell, "SetUniformOrderFromNumPoints"):
        cell.SetUniformOrderFromNumPoints(count)
    cell.Initialize()
    places = np.reshape(cell.GetParametricCoords(), (count, 3))[:, : cell.GetCellDimension()]
    if kind == 27:  # VTK has the pyramid as a cube
        places[9:] = (places[:4] + places[4]) / 2
    return _CORNERS[kind], places


def run(reader: Any, path: str) -> Any:
    """Run a VTK reader and return its output, and raise the errors that VTK would only print.

    Parameters
    ----------
    reader
        The VTK reader.
    path
        The file to read.
    """
    messages = vtkStringOutputWindow()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(messages)
    reader.SetFileName(path)
    reader.Update()
    lines = messages.GetOutput().splitlines()
    for first, second in zip(lines, lines[1:]):
        if first.startswith("ERROR") or "Error reading" in second:
            raise damaged(f"VTK says {second.partition('): ')[2] or second!r}")
    return reader.GetOutputDataObject(0)


def points_of(grid: Any) -> np.ndarray:
    """Return the nodes of a VTK grid, as [node, component]."""
    return vtk_to_numpy(grid.GetPoints().GetData()).astype(float)


def blocks_of(grid: Any) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the arguments of `Elements.add` for each type of cell in an unstructured grid.

    The cells' indices in the grid take the place of their tags.
    """
    if not grid.GetNumberOfCells():
        return
    types = grid.GetCellTypesArray() if hasattr(grid, "GetCellTypesArray") else grid.GetCellTypes()
    kinds = vtk_to_numpy(types).astype(int)
    starts = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    counts = np.diff(starts)
    for key in np.unique(keys := 1000 * counts + kinds):
        count, kind = divmod(int(key), 1000)
        cells = np.flatnonzero(keys == key)
        if kind == _POLYGON and count in (3, 4):
            kind = _TRIANGLE if count == 3 else _QUAD
        kind, order = _PIXELS.get(kind, (kind, list(range(count))))
        members = nodes[starts[cells, None] + np.array(order, dtype=int)]
        if kind in _CHAINS:
            kind, count = _CHAINS[kind]
            links = np.lib.stride_tricks.sliding_window_view(members, count, axis=1)
            members = links.reshape(-1, count)
            cells = cells.repeat(links.shape[1])
        if kind not in _POINTS:
            yield *reference_element(kind, count), members, cells


def _arrays(data: Any) -> dict[str, np.ndarray]:
    found = (data.GetArray(n) for n in range(data.GetNumberOfArrays()))
    return {array.GetName(): vtk_to_numpy(array) for array in found if array is not None}


# A data set, and the number of nodes in each of its pieces.
_Loaded = tuple[Any, list[int]]


def _one_grid(outputs: list[Any]) -> Any:
    """Merge data sets into one unstructured grid that keeps all their nodes, in order."""
    if len(outputs) == 1 and outputs[0].IsA("vtkUnstructuredGrid"):
        return outputs[0]
    converter = vtkAppendFilter()
    converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
    for output in outputs:
        converter.AddInputData(output)
    converter.Update()
    return converter.GetOutput()


def _elements(loaded: list[_Loaded], facets_only: bool = False) -> Elements:
    """Return the elements of the data sets that are the pieces of one mesh.

    With `facets_only`, elements of the highest dimension count as facets in the search for tags.
    """
    if not (loaded := [entry for entry in loaded if entry[0].GetNumberOfCells()]):
        raise Unfit("it has no cells, or is damaged. Export the mesh again")
    grid = _one_grid([output for output, _ in loaded])
    elements = Elements(points_of(grid))
    blocks = list(blocks_of(grid))
    sizes = [size for _, own in loaded for size in own]
    if sum(sizes) != len(elements.points):
        raise damaged("its pieces do not hold as many nodes as they say")
    elements.pieces = np.repeat(np.arange(len(sizes)), sizes)
    arrays = _arrays(grid.GetCellData())
    dims = np.zeros(grid.GetNumberOfCells(), dtype=int)
    for _, reference, _, cells in blocks:
        dims[cells] = reference.shape[1]
    is_facet = (dims > 0) & (facets_only | (dims < dims.max()))
    name = tag_array(arrays, is_facet, elements.warnings)
    shown = arrays.get("vtkGhostType", 0 * dims).astype(int) & _BLANKED == 0
    for corners, reference, nodes, cells in blocks:
        tags = arrays[name][cells[shown[cells]]] if name else None
        elements.add(corners, reference, nodes[shown[cells]], tags)
    for label, values in _arrays(loaded[0][0].GetFieldData()).items():
        if values.size == 2 and (values == values.round()).all():  # as meshio has a physical name
            elements.names.append((int(values.flat[1]), int(values.flat[0]), label))
    return elements


def _type_of(content: bytes) -> str:
    found = re.search(rb"""<VTKFile\b[^>]*?\stype\s*=\s*["'](\w+)""", content)
    return found[1].decode() if found else ""


def _load(source: Source) -> list[_Loaded]:
    """Load the data set in an XML file, or the data sets in the files of its partitions."""
    kind = _type_of(content := source.content())
    if kind not in _DATA_SETS:
        if kind.removeprefix("P") not in _DATA_SETS:
            raise Unfit(f"it is a VTK file of the type {kind!r}. Export it as an unstructured grid")
        pieces = ElementTree.fromstring(content).iter("Piece")
        return [entry for piece in pieces for entry in _load(source.beside(piece.attrib["Source"]))]
    reader = getattr(import_module("vtkmodules.vtkIOXML"), f"vtkXML{kind}Reader")()
    output = run(reader, source.copy(".vtu", content))
    markup = content.partition(b"<AppendedData")[0]
    sizes = re.findall(rb"""<Piece\b[^>]*?NumberOfPoints\s*=\s*["']\s*(\d+)""", markup)
    return [(output, list(map(int, sizes)) if len(sizes) > 1 else [output.GetNumberOfPoints()])]


def _members(node: ElementTree.Element, name: str = "") -> Iterator[tuple[str, str]]:
    """Yield the name and the file of each data set in a collection, at its first time."""
    for child in node:
        if child.get("timestep") == node[0].get("timestep"):
            is_piece = node.tag in ("Piece", "Partitions")
            own = name if is_piece else child.get("name", "")
            if file := child.get("file"):
                yield own, file
            yield from _members(child, own)


def _named_sets(source: Source, name: str = "") -> Iterator[tuple[str, _Loaded]]:
    if _type_of(content := source.content()) not in _COLLECTIONS:
        yield from ((name, entry) for entry in _load(source))
        return
    for own, file in _members(ElementTree.fromstring(content)):
        yield from _named_sets(source.beside(file), own or name)


def _dimension(output: Any) -> int:
    blocks = blocks_of(_one_grid([output]))
    return max((reference.shape[1] for _, reference, _, _ in blocks), default=0)


def _of_named_sets(sets: list[tuple[str, _Loaded]], source: Source) -> Elements:
    """Merge named data sets: those with cells are pieces of the mesh, and the others boundaries."""
    dims = [_dimension(output) if len(sets) > 1 else 0 for _, (output, _) in sets]
    if len({(name, dim) for (name, _), dim in zip(sets, dims)}) < 2:
        return _elements([entry for _, entry in sets], source.mesh is not None)
    by_name: dict[str | None, list[_Loaded]] = {}
    for (name, entry), dim in sorted(zip(sets, dims), key=lambda pair: -pair[1]):
        holds_cells = dim == max(dims) and source.mesh is None
        if dim:
            by_name.setdefault(None if holds_cells else name, []).append(entry)
    parts = []
    for label, own in by_name.items():
        parts.append(Part(_elements(own, facets_only=label == ""), label or "", label or ""))
    return combined(parts)


def read_xml(source: Source) -> Elements:
    """Read one of VTK's XML files, with any partitions or blocks that it refers to."""
    return _of_named_sets(list(_named_sets(source)), source)


def read_legacy(source: Source) -> Elements:
    """Read a file in VTK's legacy .vtk format."""
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    output = run(reader, source.copy(".vtk"))
    loaded = [] if output is None else [(output, [output.GetNumberOfPoints()])]
    return _elements(loaded, source.mesh is not None)


def read_surfaces(source: Source) -> Elements:
    """Read a folder with a VTK file for each boundary, such as SimVascular's mesh-surfaces."""
    parts = []
    for path in sorted(source.path.glob("[!.]*.vt[pu]")):
        try:
            elements = _elements(_load(Source(path, source.folder, False)))
        except Unfit as error:
            raise Unfit(f"of its file {path.name}: {error}") from None
        parts.append(Part(elements, path.name, path.stem))
    if not parts:
        raise Unfit("it holds no .vtp or .vtu file. Export one for each boundary")
    return combined(parts)
