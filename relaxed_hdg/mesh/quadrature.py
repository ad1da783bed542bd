"""Quadrature rules that do not depend on the order of a cell's vertices.

Firedrake orders vertices differently on different numbers of ranks. Wherever an integrand is not a
polynomial, only a symmetric rule gives the same answer on all of them.
"""

from functools import cache
from itertools import permutations, product
from math import factorial

import FIAT
import numpy as np
import ufl
from FIAT.quadrature_schemes import create_quadrature

from .._support.internals import CustomRule
from .simplex import tabulate


@cache
def rule(dim: int, degree: int, symmetric: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the points [point, direction] and the weights of a rule on the reference simplex.

    The arrays are cached, so callers must not change them.

    Parameters
    ----------
    dim
        The dimension of the simplex.
    degree
        The polynomial degree that the rule integrates exactly.
    symmetric
        Whether the rule must be independent of the order of the vertices. FIAT's rules are, except
        on tetrahedra. There this option takes a Grundmann-Möller rule, whose weights may be
        negative.
    """
    if dim == 3 and symmetric:
        return _grundmann_moeller(dim, degree // 2)
    standard = create_quadrature(FIAT.ufc_simplex(dim), degree)
    return np.array(standard.get_points()), np.array(standard.get_weights())


def _grundmann_moeller(dim: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Grundmann-Möller rule that is exact to degree ``2 * level + 1``."""
    degree = 2 * level + 1
    points = []
    weights = []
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


@cache
def positive_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points [point, direction] and weights of a symmetric rule with positive weights.

    Such a rule keeps a weighted energy positive. On tetrahedra the points are chosen from the
    orbits of a lattice under permutations of the vertices, and from the small orbits if those
    suffice.

    Parameters
    ----------
    dim
        The dimension of the reference simplex, 2 or 3.
    degree
        The polynomial degree that the rule integrates exactly.
    """
    if dim == 2:
        return rule(dim, degree)
    from scipy.optimize import nnls  # a quarter of the package's import, and seldom needed

    basis = FIAT.Legendre(FIAT.ufc_simplex(dim), degree, variant="integral")
    steps = 2 * degree + 4
    places = [(*i, steps - sum(i)) for i in product(range(steps + 1), repeat=dim)]
    places = [place for place in places if place == tuple(sorted(place))]
    orbits = [(np.array(sorted(set(permutations(p))))[:, 1:] + 0.4) / (steps + 1.6) for p in places]
    for largest in (12, 24):
        chosen = [orbit for orbit in orbits if len(orbit) <= largest]
        starts = np.cumsum([0, *map(len, chosen)])[:-1]
        sums = np.add.reduceat(tabulate(basis, np.vstack(chosen)), starts)
        weights, misfit = nnls(sums.T, np.eye(sums.shape[1])[0] / factorial(dim), maxiter=10**5)
        if misfit < 1e-14:
            kept = [(orbit, weight) for orbit, weight in zip(chosen, weights) if weight > 1e-14]
            points = np.vstack([orbit for orbit, _ in kept])
            return points, np.concatenate([[weight] * len(orbit) for orbit, weight in kept])
    raise ValueError(f"no symmetric rule of degree {degree} was found")


def cell_measure(mesh: ufl.Mesh, degree: int, symmetric: bool = False) -> ufl.Measure:
    """Return UFL's `dx` on a mesh, with the points of `rule` for that degree and symmetry."""
    if mesh.topological_dimension == 3 and symmetric:
        scheme = CustomRule(f"Grundmann-Moeller {degree // 2}", *rule(3, degree, True))
        return ufl.dx(mesh, degree=degree, scheme=scheme)
    return ufl.dx(mesh, degree=degree)
