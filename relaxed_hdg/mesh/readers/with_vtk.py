"""VTK's own formats, and Exodus."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkGenericCell
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from .elements import Elements, Unfit, damaged
from .program import Source

# The arrays of cell data in which mesh generators and converters leave their tags.
TAG_ARRAYS = (
    *("gmsh:physical", "CellEntityIds", "ModelFaceID", "BoundaryID", "MaterialID"),
    *("medit:ref", "su2:tag", "netgen:index"),
)
_NO_TAGS = ("gmsh:geometrical", "GlobalElementID", "ModelRegionID", "vtkGhostType")
_CORNERS = {  # by the type of cell: linear, quadratic, and of any order
    **dict.fromkeys((3, 21, 35, 68), 2),
    **dict.fromkeys((5, 22, 34, 69), 3),
    **dict.fromkeys((9, 23, 28, 70, 10, 24, 71), 4),
    **dict.fromkeys((14, 27), 5),
    **dict.fromkeys((13, 26, 32, 73), 6),
    **dict.fromkeys((12, 25, 29, 72), 8),
}
_PIXELS = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])}
_POINTS, _POLYLINE, _POLYGON = (0, 1, 2), 4, 7


def reference_element(kind: int, count: int) -> tuple[int, np.ndarray]:
    """The number of corners, and the places of that many nodes."""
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


def tag_array(arrays: Mapping[str, np.ndarray], has_facets: bool, warnings: list[str]) -> str:
    """The name of the cell data that holds the tags, or nothing."""
    if known := [name for name in TAG_ARRAYS if name in arrays]:
        return known[0]
    whole = [
        name
        for name, values in arrays.items()
        if name not in _NO_TAGS and values.size == len(values) and (values == values.round()).all()
    ]
    if not (whole and has_facets):
        return ""
    if len(whole) > 1:
        warnings.append(
            f"the tags were taken from the cell data {whole[0]!r}. If they are in another of "
            f"{', '.join(map(repr, whole))}, call that one 'MaterialID'"
        )
    return whole[0]


def run(reader: Any, path: str, prepare: Any = None) -> Any:
    """The reader's output. VTK only prints its errors."""
    messages = vtkStringOutputWindow()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(messages)
    reader.SetFileName(path)
    if prepare is not None:
        reader.UpdateInformation()
        prepare()
    reader.Update()
    lines = messages.GetOutput().splitlines()
    for first, second in zip(lines, lines[1:]):
        if first.startswith("ERROR") or "Error reading" in second:
            raise damaged(f"VTK says {second.partition('): ')[2] or second!r}")
    return reader.GetOutputDataObject(0)


def points_of(grid: Any) -> np.ndarray:
    return vtk_to_numpy(grid.GetPoints().GetData()).astype(float)


def blocks_of(grid: Any) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """The arguments of `Elements.add`, with the cells' numbers in place of their tags."""
    if not grid.GetNumberOfCells():
        return
    types = grid.GetCellTypesArray() if hasattr(grid, "GetCellTypesArray") else grid.GetCellTypes()
    kinds = vtk_to_numpy(types).astype(int)
    starts = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    nodes, counts = vtk_to_numpy(grid.GetCells().GetConnectivityArray()), np.diff(starts)
    for key in np.unique(keys := 1000 * counts + kinds):
        (count, kind), cells = divmod(int(key), 1000), np.flatnonzero(keys == key)
        if kind == _POLYGON and count in (3, 4):
            kind = 5 if count == 3 else 9
        kind, order = _PIXELS.get(kind, (kind, list(range(count))))
        if kind not in (*_POINTS, _POLYLINE):
            yield *reference_element(kind, count), nodes[starts[cells, None] + order], cells


def _arrays(data: Any) -> dict[str, np.ndarray]:
    found = (data.GetArray(n) for n in range(data.GetNumberOfArrays()))
    return {array.GetName(): vtk_to_numpy(array) for array in found if array is not None}


def _elements(output: Any) -> Elements:
    if output is None or not output.GetNumberOfCells():
        raise Unfit("it has no cells, or is damaged. Export the mesh again")
    grid = output
    if not output.IsA("vtkUnstructuredGrid"):
        converter = vtkAppendFilter()
        converter.AddInputData(output)
        converter.Update()
        grid = converter.GetOutput()
    elements, blocks = Elements(points_of(grid)), list(blocks_of(grid))
    dims, arrays = {block[1].shape[1] for block in blocks}, _arrays(grid.GetCellData())
    name = tag_array(arrays, len(dims) > 1 or np.ptp(elements.points[:, 2]) > 0 and 3 not in dims,
                     elements.warnings)  # fmt: skip
    for corners, reference, nodes, cells in blocks:
        elements.add(corners, reference, nodes, arrays[name][cells] if name else None)
    for label, values in _arrays(output.GetFieldData()).items():
        if values.size == 2:  # as meshio has a physical name
            elements.names.append((int(values.flat[1]), int(values.flat[0]), label))
    return elements


def read_xml(source: Source) -> Elements:
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    return _elements(run(vtkXMLGenericDataObjectReader(), source.copy(".vtu")))


def read_legacy(source: Source) -> Elements:
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    return _elements(run(reader, source.copy(".vtk")))


def read_exodus(source: Source) -> Elements:
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    reader = vtkExodusIIReader()
    reader.SetSqueezePoints(False)
    reader.ApplyDisplacementsOff()
    parts = {0: reader.ELEM_BLOCK, 4: reader.SIDE_SET}  # by their place in the output

    def with_side_sets() -> None:
        for number in range(reader.GetNumberOfObjects(reader.SIDE_SET)):
            reader.SetObjectStatus(reader.SIDE_SET, number, 1)

    output = run(reader, source.copy(".exo"), with_side_sets)
    elements = Elements(points_of(output.GetBlock(0).GetBlock(0)))
    for place, kind in parts.items():
        for number in range(reader.GetNumberOfObjects(kind)):
            tag, name = reader.GetObjectId(kind, number), reader.GetObjectName(kind, number)
            for corners, reference, nodes, _ in blocks_of(output.GetBlock(place).GetBlock(number)):
                elements.add(corners, reference, nodes, np.full(len(nodes), tag))
                if not name.startswith("Unnamed "):
                    elements.names.append((reference.shape[1], tag, name))
    return elements
