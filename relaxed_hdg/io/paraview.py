"""Output for ParaView, in Lagrange cells that keep the order and the curvature."""

from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .._parallel import on_root, shared_errors
from ..diagnostics import velocity_at, vorticity_at
from ..discretisation.reference import tabulate
from ..flow import Flow
from .files import is_before, replace


def _lagrange_cell(dim: int, degree: int) -> tuple[int, np.ndarray]:
    """VTK's number for the cell, and its reference points in VTK's order."""
    from vtkmodules.vtkCommonDataModel import vtkLagrangeTetra, vtkLagrangeTriangle

    cell: Any = vtkLagrangeTriangle() if dim == 2 else vtkLagrangeTetra()
    count = (degree + 1) * (degree + 2) * (degree + 3 if dim == 3 else 3) // 6
    index, points = [0] * (dim + 1), []
    for number in range(count):
        cell.BarycentricIndex(number, index, degree)
        points.append(index[:dim])
    return cell.GetCellType(), np.array(points) / degree


def _write_piece(
    path: Path, cell_type: int, points: np.ndarray, fields: dict[str, np.ndarray]
) -> None:
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    def array(values: np.ndarray) -> Any:
        flat = values.reshape(-1, values.shape[2])
        return numpy_to_vtk(np.pad(flat, ((0, 0), (0, int(flat.shape[1] == 2)))), deep=True)

    cells, per_cell = points.shape[:2]
    grid, nodes, topology = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
    nodes.SetData(array(points))
    numbers = per_cell * np.arange(cells + 1), np.arange(cells * per_cell)
    topology.SetData(*(numpy_to_vtkIdTypeArray(n, deep=True) for n in numbers))
    grid.SetPoints(nodes)
    grid.SetCells(cell_type, topology)
    for name, values in fields.items():
        data = array(values)
        data.SetName(name)
        grid.GetPointData().AddArray(data)
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    writer.SetDataModeToBinary()
    writer.SetHeaderTypeToUInt64()
    if not writer.Write():
        raise OSError(f"cannot write {path}")


def _document(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    root = ElementTree.Element("VTKFile", type=kind, version="2.2", byte_order="LittleEndian")
    return root, ElementTree.SubElement(root, kind)


def _save(path: Path, root: ElementTree.Element) -> None:
    ElementTree.indent(root)
    replace(path, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))


class ParaViewWriter:
    """Writes velocity, pressure and vorticity to a .pvd file and a folder of the same name.

    With `append` it keeps the frames from before the time of its first `write`. Collective.
    """

    def __init__(self, path: str | PathLike[str], flow: Flow, *, append: bool = False) -> None:
        self._path, self._flow, self._comm = Path(path), flow, flow.mesh.comm
        if self._path.suffix != ".pvd":
            raise ValueError(f"ParaView output needs a name that ends in .pvd, not {path}")
        self._folder = self._path.with_suffix("")
        geometry = flow._problem.geometry
        degree = max(flow.degree, geometry.element.degree())
        self._cell_type, self._points = _lagrange_cell(geometry.dim, degree)
        self._frames = on_root(self._comm, lambda: self._open(append))
        self._resuming = append

    def _open(self, append: bool) -> list[tuple[float, str]]:
        self._folder.mkdir(parents=True, exist_ok=True)
        if not (append and self._path.exists()):
            return []
        try:
            frames = ElementTree.parse(self._path).iter("DataSet")
            return [(float(frame.attrib["timestep"]), frame.attrib["file"]) for frame in frames]
        except (ElementTree.ParseError, KeyError) as error:
            raise ValueError(f"cannot append to {self._path}: it is damaged ({error})") from None

    def write(self) -> None:
        """Adds the flow's present state."""
        problem, state, now = self._flow._problem, self._flow._state, self._flow._now()
        if self._resuming:
            self._frames = [frame for frame in self._frames if is_before(frame[0], now)]
            self._resuming = False
        velocity, modes = (
            state.level.reconstructed,
            tabulate(problem.reference.pressure, self._points),
        )
        fields = {
            "velocity": velocity_at(problem, velocity, self._points),
            "pressure": (state.stress.pressure @ modes.T)[..., None],
            "vorticity": vorticity_at(problem, velocity, self._points),
        }
        stem, size = f"frame_{len(self._frames)}", self._comm.size
        pieces = [f"{stem}_{rank}.vtu" for rank in range(size)] if size > 1 else [f"{stem}.vtu"]
        with shared_errors(self._comm):
            positions = problem.geometry.positions(self._points)
            _write_piece(self._folder / pieces[self._comm.rank], self._cell_type, positions, fields)
        name = pieces[0] if size == 1 else f"{stem}.pvtu"
        if size > 1:
            on_root(self._comm, lambda: self._write_index(name, pieces, fields))
        self._frames.append((now, f"{self._folder.name}/{name}"))
        on_root(self._comm, self._write_collection)

    def _write_index(self, name: str, pieces: list[str], fields: dict[str, np.ndarray]) -> None:
        root, grid = _document("PUnstructuredGrid")
        points, data = (ElementTree.SubElement(grid, tag) for tag in ("PPoints", "PPointData"))
        ElementTree.SubElement(points, "PDataArray", type="Float64", NumberOfComponents="3")
        for field, values in fields.items():
            count = "1" if values.shape[2] == 1 else "3"
            ElementTree.SubElement(
                data, "PDataArray", type="Float64", Name=field, NumberOfComponents=count
            )
        for piece in pieces:
            ElementTree.SubElement(grid, "Piece", Source=piece)
        _save(self._folder / name, root)

    def _write_collection(self) -> None:
        root, collection = _document("Collection")
        for time, name in self._frames:
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
        _save(self._path, root)
