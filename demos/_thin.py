"""Flows with known answers, on thin cells."""

from typing import Any

import numpy as np
from _exact import l2_norm
from firedrake import (
    BoxMesh,
    Constant,
    MeshGeometry,
    RectangleMesh,
    SpatialCoordinate,
    as_vector,
    cos,
    diff,
    dot,
    exp,
    sin,
    variable,
)
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from relaxed_hdg import Flow, NoSlip, Outflow, Slip, StokesSolver, Traction, Velocity


def layer_error(dim: int, degree: int, aspect: float, slant: float, **settings: Any) -> float:
    """The rms error of a boundary layer that is squeezed with its mesh, and turned by `slant`."""
    mesh = RectangleMesh(6, 6, 1, 1 / aspect) if dim == 2 else BoxMesh(3, 3, 2, 1, 1 / aspect, 1)
    turn = Rotation.from_rotvec(slant * np.array((0.2 * (dim - 2), 0.5 * (dim - 2), 0.6)))
    turn = turn.as_matrix()[:dim, :dim]
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn.T
    axes, height, viscosity = Constant(turn), Constant(1 / aspect), Constant(aspect**-2.0)
    x = variable(dot(SpatialCoordinate(mesh), axes))
    slope, p = diff(height * sin(2 * x[0] + 0.3) * exp(-2 * x[1] / height), x), cos(2 * x[0])
    u = as_vector([slope[1], -slope[0], 0][:dim])
    laplacian = sum(diff(diff(u, x), x)[:, i, i] for i in range(dim))
    outlet = Traction(dot(axes, viscosity * diff(u, x)[:, 0] - p * Constant((1, 0, 0)[:dim])))
    flow = Flow(
        mesh,
        degree=degree,
        viscosity=viscosity,
        boundaries={2: outlet, "on_boundary": Velocity(dot(axes, u))},
        forcing=dot(axes, diff(p, x) - viscosity * laplacian),
        **settings,
    )
    StokesSolver(flow).solve()
    return l2_norm(flow.velocity - dot(axes, u), 10) * aspect**0.5


def graded(mesh: MeshGeometry, layers: int, first: float) -> MeshGeometry:
    """Moves that many equal layers between y = 0 and 1, to grow from the first by one ratio."""
    ratio = brentq(lambda r: first * (r**layers - 1) / (r - 1) - 1, 1.001, 9)
    y = mesh.coordinates.dat.data[:, 1]
    y[:] = (ratio ** (layers * y) - 1) / (ratio**layers - 1)
    return mesh


def poiseuille(mesh: MeshGeometry, viscosity: float = 1.0, **settings: Any) -> tuple[Flow, Any]:
    """Between y = 0 and 1. Degree 2 holds it exactly, and the drag is 12 ν per area of a wall."""
    dim, y = mesh.topological_dimension, SpatialCoordinate(mesh)[1]
    u = as_vector((6 * y * (1 - y), 0, 0)[:dim])
    boundaries = {1: Velocity(u), 2: Outflow(), (3, 4): NoSlip(), "on_boundary": Slip()}
    return Flow(mesh, degree=2, viscosity=viscosity, boundaries=boundaries, **settings), u
