"""Exact solutions, and errors against them."""

from firedrake import (
    Constant,
    MeshGeometry,
    SpatialCoordinate,
    as_vector,
    assemble,
    cos,
    dx,
    exp,
    grad,
    inner,
    pi,
    sin,
)
from ufl.core.expr import Expr

KOVASZNAY_VISCOSITY = 1 / 40


def kovasznay(mesh: MeshGeometry) -> tuple[Expr, Expr]:
    """Velocity and pressure of a steady Navier-Stokes flow without forcing."""
    x, y = SpatialCoordinate(mesh)
    half = 1 / (2 * KOVASZNAY_VISCOSITY)
    rate = half - (half**2 + 4 * pi**2) ** 0.5
    decay = exp(rate * x)
    velocity = as_vector((1 - decay * cos(2 * pi * y), rate / (2 * pi) * decay * sin(2 * pi * y)))
    return velocity, -exp(2 * rate * x) / 2


def lattice(mesh: MeshGeometry, viscosity: float, time: Constant) -> Expr:
    """Four vortices in the periodic unit square."""
    x, y = 2 * pi * SpatialCoordinate(mesh)
    return exp(-8 * pi**2 * Constant(viscosity) * time) * as_vector(
        (sin(x) * sin(y), cos(x) * cos(y))
    )


def l2_norm(field: Expr, degree: int) -> float:
    return assemble(inner(field, field) * dx(degree=degree)) ** 0.5


def h1_seminorm(field: Expr, degree: int) -> float:
    """Cell by cell"""
    return l2_norm(grad(field), degree)
