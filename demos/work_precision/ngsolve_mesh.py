"""Our meshes in NGSolve. Only NGSolve's environment can import this."""

from typing import Any

import ngsolve as ng
import numpy as np
from netgen import meshing
from ngsolve.meshes import MakeStructured3DMesh

from . import meshes
from .cases import CENTRE, SIDE

CURVE_NAMES = ("wall", "outlet", "wall", "inlet", *["cylinder"] * 4)


def _curve_at(middle: np.ndarray) -> int:
    """The number, from 1, of the curve of `meshes.netgen_geometry` that holds an outer edge."""
    name = meshes.channel_boundary(middle)
    if name == "cylinder":
        # The arcs start at the cylinder's lowest point, and run counter-clockwise.
        angle = np.angle((middle - CENTRE) @ (1j, -1)) % (2 * np.pi)
        return 5 + int(angle // (np.pi / 2))
    is_top = name == "wall" and middle[1] > CENTRE[1]
    return 3 if is_top else CURVE_NAMES.index(name) + 1


def _with_geometry(mesh: meshes.Mesh) -> meshing.Mesh:
    """Netgen's copy of the quadrilaterals. No edge may span two of the cylinder's arcs."""
    copy = meshing.Mesh(dim=2)
    copy.SetGeometry(meshes.netgen_geometry())
    copy.AddPoints(np.insert(mesh.points, 2, 0, axis=1))
    copy.AddElements(dim=2, index=copy.AddRegion("fluid", dim=2), data=mesh.cells.astype(np.int32))
    for number, name in enumerate(CURVE_NAMES, 1):
        curve = meshing.EdgeDescriptor()
        curve.edgenr = number
        curve.name = name
        curve.surfnr = (1, 0)
        copy.Add(curve)
        copy.SetBCName(number - 1, name)
    edges = meshes.faces(mesh).reshape(-1, 2)
    first, last, _ = meshes.number_faces(edges)
    for edge in edges[first[first == last]]:
        vertices = [meshing.PointId(vertex + 1) for vertex in edge]
        copy.Add(meshing.Element1D(vertices, index=_curve_at(mesh.points[edge].mean(axis=0))))
    return copy


def channel(shape: str, sizes: dict[str, Any], degree: int) -> ng.Mesh:
    """The cylinder's mesh, curved.

    Parameters
    ----------
    shape, sizes
        As for `meshes.channel`. Quadrilaterals need even `along` and `across`.
    degree : int
        Of the curved edges.
    """
    if shape == "simplex":
        mesh = ng.Mesh(meshes.netgen_channel(**sizes))
    else:
        mesh = ng.Mesh(_with_geometry(meshes.quadrilateral_channel(**sizes)))
    mesh.Curve(degree)
    return mesh


def box(shape: str, cubes: int) -> ng.Mesh:
    """NGSolve's own periodic box.

    Parameters
    ----------
    shape, cubes
        As for `meshes.box`.
    """
    return MakeStructured3DMesh(
        hexes=shape == "tensor",
        nx=cubes,
        mapping=lambda *point: tuple(SIDE * np.array(point)),
        periodic_x=True,
        periodic_y=True,
        periodic_z=True,
    )
