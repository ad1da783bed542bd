"""Quadrature rules that do not depend on the order of a cell's vertices.

Firedrake orders vertices differently on different numbers of ranks. Wherever an integrand is not a
polynomial, only a symmetric rule gives the same answer on all of them.
"""

from functools import cache
from itertools import product
from math import factorial

import FIAT
import numpy as np
import ufl
from FIAT.quadrature_schemes import create_quadrature

from .._support.internals import CustomRule


@cache
def rule(dim: int, degree: int, symmetric: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on the reference simplex. FIAT's are symmetric except on tetrahedra."""
    if dim == 3 and symmetric:
        return _grundmann_moeller(dim, degree // 2)
    standard = create_quadrature(FIAT.ufc_simplex(dim), degree)
    return np.array(standard.get_points()), np.array(standard.get_weights())


def _grundmann_moeller(dim: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Exact to degree 2 level + 1."""
    degree = 2 * level + 1
    points, weights = [], []
    for i in range(level + 1):
        spacing = degree + dim - 2 * i
        weight = (
            (-1) ** i * spacing**degree / (4**level * factorial(i) * factorial(degree + dim - i))
        )
        for index in product(range(level - i + 1), repeat=dim):
            if sum(index) <= level - i:
                points.append((2 * np.array(index) + 1) / spacing)
                weights.append(weight)
    return np.array(points), np.array(weights)


def cell_measure(mesh: ufl.Mesh, degree: int, symmetric: bool = False) -> ufl.Measure:
    """`dx` with the points of `rule`."""
    if mesh.topological_dimension == 3 and symmetric:
        scheme = CustomRule(f"Grundmann-Moeller {degree // 2}", *rule(3, degree, True))
        return ufl.dx(mesh, degree=degree, scheme=scheme)
    return ufl.dx(mesh, degree=degree)
