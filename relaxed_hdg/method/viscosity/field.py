"""A viscosity by its values at points inside the cells."""

from dataclasses import dataclass

import numpy as np

from ...mesh.quadrature import positive_rule
from ..reference_cell import ReferenceCell


def viscosity_degree(cell: ReferenceCell) -> int:
    """Of the quadrature that has those points."""
    return 2 * cell.degree + 2 * (cell.dim == 2)


def viscosity_rule(cell: ReferenceCell) -> tuple[np.ndarray, np.ndarray]:
    return positive_rule(cell.dim, viscosity_degree(cell))


@dataclass(frozen=True, eq=False)
class ViscosityField:
    """The viscous form is linear in these three."""

    values: np.ndarray  # [cell, point]
    least: np.ndarray  # [cell]
    most: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "ViscosityField":
        by_point = np.ascontiguousarray(values.T)  # numpy is slow along a short last axis
        return cls(values, by_point.min(0), by_point.max(0))

    def __sub__(self, other: "ViscosityField") -> "ViscosityField":
        return ViscosityField(
            self.values - other.values, self.least - other.least, self.most - other.most
        )

    def derivative(self, change: np.ndarray) -> "ViscosityField":
        """Of `of`, for that change of the values."""
        cells = np.arange(len(change))
        ends = (change[cells, place] for place in (self.values.argmin(1), self.values.argmax(1)))
        return ViscosityField(change, *ends)
