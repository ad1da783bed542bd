"""A viscosity, represented by its values at quadrature points inside the cells."""

from dataclasses import dataclass

import numpy as np

from ...mesh.quadrature import positive_rule
from ..reference_cell import ReferenceCell


def viscosity_degree(cell: ReferenceCell) -> int:
    """Return the degree of the viscosity's quadrature: 2k + 2 in 2D, and 2k in 3D."""
    return 2 * cell.degree + 2 * (cell.dim == 2)


def viscosity_rule(cell: ReferenceCell) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference points at which the viscosity is evaluated, and their weights."""
    return positive_rule(cell.dim, viscosity_degree(cell))


@dataclass(frozen=True, eq=False)
class ViscosityField:
    """A viscosity at the quadrature points, with its extremes in each cell.

    The viscous form is linear in the three arrays together. So a field may also hold a difference
    or a derivative of viscosities, and `least` and `most` are then not the extremes of `values`.

    Attributes
    ----------
    values
        ν as [cell, point], at the points of `viscosity_rule`.
    least, most
        The smallest and the largest ν of each cell.
    """

    values: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "ViscosityField":
        """Return the field that has these values [cell, point], and their extremes."""
        by_point = np.ascontiguousarray(values.T)  # numpy is slow along a short last axis
        return cls(values, by_point.min(0), by_point.max(0))

    def __sub__(self, other: "ViscosityField") -> "ViscosityField":
        return ViscosityField(
            self.values - other.values, self.least - other.least, self.most - other.most
        )

    def derivative(self, change: np.ndarray) -> "ViscosityField":
        """Return the derivative of `of` at this field, in the direction `change` [cell, point]."""
        cells = np.arange(len(change))
        ends = (change[cells, place] for place in (self.values.argmin(1), self.values.argmax(1)))
        return ViscosityField(change, *ends)
