"""Output for ParaView, in Lagrange cells that keep the order and the curvature."""

import math
import re
from functools import partial
from os import PathLike
from typing import Any
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.distance import cdist

from .._support.arrays import merge
from .._support.attributes import WarnsOfIdleSettings
from .._support.files import is_before, real_path, replace_together
from .._support.interrupts import uninterrupted
from .._support.parallel import on_root, shared_errors
from ..flow import Flow
from ..mesh.simplex import barycentric, tabulate
from ..method.wall_stress import WallField, at_wall_points
from ..state.averages import realisable
from ..state.measures import velocity_at, vorticity_at


def _lagrange_cell(dim: int, degree: int) -> tuple[int, np.ndarray]:
    """Return VTK's type number for a Lagrange cell, and its reference points in VTK's order."""
    from vtkmodules.vtkCommonDataModel import vtkLagrangeTetra, vtkLagrangeTriangle

    cell: Any = vtkLagrangeTriangle() if dim == 2 else vtkLagrangeTetra()
    count = (degree + 1) * (degree + 2) * (degree + 3 if dim == 3 else 3) // 6
    index = [0] * (dim + 1)
    points = []
    for number in range(count):
        cell.BarycentricIndex(number, index, degree)
        points.append(index[:dim])
    return cell.GetCellType(), np.array(points) / degree


def _piece(cell_type: int, points: np.ndarray, fields: dict[str, np.ndarray]) -> bytes:
    """Return the bytes of a .vtu file, built in memory because VTK aborts on a full disk."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    def array(values: np.ndarray) -> Any:
        flat = values.reshape(-1, values.shape[2])
        return numpy_to_vtk(np.pad(flat, ((0, 0), (0, int(flat.shape[1] == 2)))), deep=True)

    cells, per_cell = points.shape[:2]
    grid = vtkUnstructuredGrid()
    nodes = vtkPoints()
    topology = vtkCellArray()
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
    writer.WriteToOutputStringOn()
    writer.SetInputData(grid)
    writer.SetDataModeToBinary()
    writer.SetHeaderTypeToUInt64()
    if not writer.Write():
        raise OSError("VTK could not encode the frame")
    return writer.GetOutputString().encode()


def _document(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    root = ElementTree.Element("VTKFile", type=kind, version="2.2", byte_order="LittleEndian")
    return root, ElementTree.SubElement(root, kind)


def _encoded(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _index(pieces: list[str], fields: dict[str, np.ndarray]) -> bytes:
    """Return the bytes of the .pvtu file that lists the ranks' pieces of one frame."""
    root, grid = _document("PUnstructuredGrid")
    points, data = (ElementTree.SubElement(grid, tag) for tag in ("PPoints", "PPointData"))
    ElementTree.SubElement(points, "PDataArray", type="Float64", NumberOfComponents="3")
    for field, values in fields.items():
        count = str(3 if values.shape[2] == 2 else values.shape[2])
        ElementTree.SubElement(
            data, "PDataArray", type="Float64", Name=field, NumberOfComponents=count
        )
    for piece in pieces:
        ElementTree.SubElement(grid, "Piece", Source=piece)
    return _encoded(root)


def _distinct(times: list[float]) -> list[float]:
    """Return the frames' times, with repeated ones moved later.

    ParaView would load frames with the same time as parts of one frame. If the time never changes,
    the repeats count up by 1, and otherwise by far less than any step.
    """
    levels, counts = np.unique(times, return_counts=True)
    spacing = 1e-3 * float(np.diff(levels).min() / counts.max()) if len(levels) > 1 else 1.0
    shown = list(times)
    last = -math.inf
    for n in sorted(range(len(times)), key=times.__getitem__):
        if shown[n] <= last:
            shown[n] = last + max(spacing, math.ulp(last))
        last = shown[n]
    return shown


def _collection(frames: list[tuple[float, str]]) -> bytes:
    """Return the bytes of the .pvd file that lists the frames, given as (time, file name)."""
    root, collection = _document("Collection")
    for (time, name), shown in zip(frames, _distinct([time for time, _ in frames])):
        frame = ElementTree.SubElement(collection, "DataSet", timestep=repr(shown), file=name)
        if shown != time:
            frame.set("flow_time", repr(time))
    return _encoded(root)


def _free_number(frames: list[tuple[float, str]]) -> int:
    """Return a frame number above all that are in use.

    Counting the frames would not do: after a run has gone back in time, the frames that are kept
    may have any numbers.
    """
    matches = (re.search(r"frame_(\d+)\.p?vtu$", name) for _, name in frames)
    return 1 + max((int(match[1]) for match in matches if match), default=-1)


class ParaViewWriter(WarnsOfIdleSettings):
    """A writer of a flow's fields to a .pvd file, with the frames in a folder of the same name.

    A frame holds the velocity, pressure, vorticity, wall shear and scalars, a viscosity that
    varies, and any means over time. Every call is collective.

    Parameters
    ----------
    path
        The .pvd file. If it is a symbolic link, the folder lies beside the link's target.
    flow
        The flow to write.
    append
        Whether to keep the file's frames from before the time of the first `write`.

    Raises
    ------
    ValueError
        If the name does not end in .pvd, or the file to append to is damaged.
    OSError
        If `path` is not a regular file, or the folder cannot be made.
    """

    _SYNONYMS = {"filename": "path", "mode": "append", "time": "flow"}
    _FOLLOWS_CONSTANTS = False

    def __init__(self, path: str | PathLike[str], flow: Flow, *, append: bool = False) -> None:
        if not isinstance(flow, Flow):
            raise TypeError(f"a ParaViewWriter takes a path and a Flow, not {type(flow).__name__}")
        self._flow = flow
        self._comm = flow.mesh.comm
        self._path = real_path(self._comm, path)
        if self._path.suffix != ".pvd":
            raise ValueError(f"ParaView output needs a name that ends in .pvd, not {self._path}")
        self._folder = self._path.with_suffix("")
        geometry = flow.core.problem.geometry
        degree = max(flow.degree, geometry.element.degree())
        self._cell_type, self._points = _lagrange_cell(geometry.dim, degree)
        swapped = self._points[:, [1, 0, 2][: geometry.dim]]
        self._mirrored = cdist(swapped, self._points).argmin(1)
        self._frames = on_root(self._comm, lambda: self._open(append))
        self._resuming = append

    def _open(self, append: bool) -> list[tuple[float, str]]:
        """Make the folder, and return the time and file name of each frame to append to."""
        self._folder.mkdir(parents=True, exist_ok=True)
        if not (append and self._path.exists()):
            return []
        try:
            frames = ElementTree.parse(self._path).iter("DataSet")
            return [
                (float(frame.get("flow_time") or frame.attrib["timestep"]), frame.attrib["file"])
                for frame in frames
            ]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(f"cannot append to {self._path}: it is damaged ({error})") from None

    @uninterrupted
    def write(self) -> None:
        """Add a frame with the flow's present state.

        Raises
        ------
        OSError
            If a file cannot be written, as on a full disk. After any error the files are unchanged.
        """
        now = self._flow.core.now()
        frames = list(self._frames)
        if self._resuming:  # another writer may have added frames since this one was made
            listed = on_root(self._comm, lambda: self._open(append=True))
            frames = [frame for frame in listed if is_before(frame[0], now)]
        stem = f"frame_{_free_number(frames)}"
        size = self._comm.size
        rank = self._comm.rank
        pieces = [f"{stem}_{n}.vtu" for n in range(size)] if size > 1 else [f"{stem}.vtu"]
        name = pieces[0] if size == 1 else f"{stem}.pvtu"
        frames.append((now, f"{self._folder.name}/{name}"))

        fields = {key: self._upright(values) for key, values in self._fields().items()}
        positions = self._upright(self._flow.core.problem.geometry.positions(self._points))
        with shared_errors(self._comm):
            contents = {self._folder / pieces[rank]: _piece(self._cell_type, positions, fields)}
        if rank == 0:
            if size > 1:
                contents[self._folder / name] = _index(pieces, fields)
            contents[self._path] = _collection(frames)
        replace_together(self._comm, contents)
        self._frames = frames
        self._resuming = False

    def _fields(self) -> dict[str, np.ndarray]:
        """Return each field of a frame by name, as [cell, point, component]."""
        problem = self._flow.core.problem
        state = self._flow.core.state
        modes = tabulate(problem.reference.pressure, self._points)
        shear = partial(at_wall_points, problem.reference, self._flow.core.wall_shear(state))
        fields = {
            "velocity": velocity_at(problem, state.level.reconstructed, self._points),
            "pressure": (state.recovered.pressure @ modes.T)[..., None],
            "vorticity": vorticity_at(problem, state.level.reconstructed, self._points),
            "wall_shear": self._on_walls(shear),
        }
        scalars = {scalar.equation.name: scalar.values for scalar in state.level.scalars}
        if (averages := self._flow.core.averages) is not None:
            scalars |= {
                f"mean_{n}": averages.scalars.get(n, (0 * c,))[0] for n, c in scalars.items()
            }
        table = tabulate(problem.reference.scalar, self._points)
        fields |= {name: (values @ table.T)[..., None] for name, values in scalars.items()}
        if self._flow.core.law is not None and (field := self._flow.core.terms().field):
            fields["viscosity"] = problem.varying.fitted(field, self._points)[..., None]
        if averages is None:
            return fields
        walls = self._on_walls(averages.walls.at)
        spare = (0, 3 - problem.geometry.dim)
        index = averages.shear_index(self._flow.core.viscosity_range()[1])
        table = tabulate(averages.element, self._points)
        stress = realisable(np.einsum("pn,cnij->cpij", table, averages.covariance, optimize=True))
        return fields | {
            "mean_velocity": velocity_at(problem, averages.velocity, self._points),
            "mean_pressure": (averages.pressure @ modes.T)[..., None],
            "reynolds_stress": merge(np.pad(stress, ((0, 0), (0, 0), spare, spare)), 2),
            "mean_wall_shear": walls[..., :-1],
            "mean_wall_shear_magnitude": walls[..., -1:],
            "oscillatory_shear_index": self._on_walls(index),
        }

    def _on_walls(self, field: WallField) -> np.ndarray:
        """Return a wall field as [cell, point, component], with 0 at the points off the walls."""
        problem = self._flow.core.problem
        shares = barycentric(self._points)
        boundary = problem.boundary
        shape = (problem.geometry.cells, len(self._points))
        components = field(np.zeros(0, int), np.zeros((0, problem.geometry.dim - 1))).shape[1]
        sums = np.zeros((*shape, components))
        counts = np.zeros((*shape, 1))
        for side, column in enumerate(shares.T):
            points = np.flatnonzero(column < 1e-9)
            own = boundary.walls & (boundary.local == side)
            places = np.delete(shares[points], side, 1)[:, 1:]
            sums[boundary.cells[own, None], points] += field(np.flatnonzero(own)[:, None], places)
            counts[boundary.cells[own, None], points] += 1
        return sums / np.maximum(counts, 1)

    def _upright(self, values: np.ndarray) -> np.ndarray:
        """Reorder the points of negatively oriented cells, or VTK gives them a negative volume."""
        inverted = self._flow.core.problem.geometry.sign < 0
        return np.where(inverted[:, None, None], values[:, self._mirrored], values)
