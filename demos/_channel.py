"""The plane channel with a cylinder of Schäfer and Turek."""

from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    Mesh,
    MeshGeometry,
    SpatialCoordinate,
    as_vector,
    pi,
    sin,
)
from netgen.geom2d import SplineGeometry

from relaxed_hdg import Flow, NoSlip, Outflow, Velocity

HEIGHT, DIAMETER, VISCOSITY = 0.41, 0.1, 1e-3
FRONT_AND_BACK = (0.15, 0.2), (0.25, 0.2)
MEAN_SPEED = {"2D-1": 0.2, "2D-2": 1.0, "2D-3": 1.0}


def channel_mesh(
    degree: int,
    maxh: float = 0.065,
    cylinder_maxh: float = 0.02,
    refine: int = 0,
    grading: float = 0.3,
    comm: Any = COMM_WORLD,
) -> MeshGeometry:
    """Curved to that degree. The defaults give 545 cells."""
    if not (maxh > 0 and cylinder_maxh > 0 and degree > 0):
        raise ValueError("the degree and the mesh sizes must be positive")
    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (2.2, HEIGHT), bcs=("wall", "outlet", "wall", "inlet"))
    geometry.AddCircle(
        (0.2, 0.2), r=DIAMETER / 2, leftdomain=0, rightdomain=1, bc="cylinder", maxh=cylinder_maxh
    )
    triangles = geometry.GenerateMesh(maxh=maxh, grading=grading)
    for _ in range(refine):
        triangles.Refine()
    return Mesh(triangles, netgen_flags={"degree": degree}, comm=comm)


def channel_flow(mesh: MeshGeometry, degree: int, case: str = "2D-2", **settings: Any) -> Flow:
    y, time = SpatialCoordinate(mesh)[1], Constant(0.0)
    speed = sin(pi * time / 8) if case == "2D-3" else Constant(MEAN_SPEED[case])
    boundaries = {
        "inlet": Velocity(as_vector((speed * 6 * y * (HEIGHT - y) / HEIGHT**2, 0))),
        "outlet": Outflow(),
        ("wall", "cylinder"): NoSlip(),
    }
    return Flow(
        mesh, degree=degree, viscosity=VISCOSITY, boundaries=boundaries, time=time, **settings
    )


def coefficients(flow: Flow, case: str = "2D-2") -> np.ndarray:
    """Drag and lift"""
    return 2 * flow.force("cylinder") / (MEAN_SPEED[case] ** 2 * DIAMETER)


def peak(times: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The time and the height of the maximum, from a parabola through the samples around it."""
    top = int(values.argmax())
    if top in (0, len(values) - 1):
        return times[top], values[top]
    near = slice(top - 1, top + 2)
    a, b, c = np.polyfit(times[near] - times[top], values[near], 2)
    return (times[top] - b / (2 * a), c - b * b / (4 * a)) if a < 0 else (times[top], values[top])


def shedding(history: np.ndarray) -> dict[str, float]:
    """From rows of time, drag and lift: the last two periods' extremes and frequency."""
    times, drag, lift = history[history[:, 0] >= history[-1, 0] - 0.7].T
    rising = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    crossings = times[rising] - lift[rising] * np.diff(times)[rising] / np.diff(lift)[rising]
    return {
        "min drag": -peak(times, -drag)[1],
        "max drag": peak(times, drag)[1],
        "min lift": -peak(times, -lift)[1],
        "max lift": peak(times, lift)[1],
        "Strouhal": DIAMETER / np.diff(crossings).mean() if len(crossings) > 1 else np.nan,
    }
