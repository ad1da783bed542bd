"""The least penalty for which the viscous form is positive, and the default penalty."""

from functools import cached_property

import numpy as np

from .._support.parallel import largest, warn
from ..mesh.geometry import Geometry
from .operators import Operators, side_product
from .reference_cell import ReferenceCell
from .scalars.operators import ScalarOperators

_MARGIN = 1.25
_WORTH_A_WARNING = 30  # times the penalty of straight cells
_REMEDY = "Remesh there, or optimise the high-order mesh"


class Penalty:
    """The default penalty of a mesh and degree, and the check of a penalty that a user gives.

    A penalty here is the factor in τ = penalty · k².

    Parameters
    ----------
    operators
        The element matrices of the flow's viscous form, or of a scalar's diffusion.
    geometry
        The cells of the mesh.
    reference
        The reference cell, which fixes the degree k.
    """

    def __init__(
        self, operators: Operators | ScalarOperators, geometry: Geometry, reference: ReferenceCell
    ) -> None:
        self._operators = operators
        self._geometry = geometry
        self._reference = reference
        self._known_stable = np.inf

    @cached_property
    def default(self) -> float:
        """A penalty that is stable on every cell, curved or not, with a margin. Collective."""
        dim = self._reference.dim
        degree = self._reference.degree
        enough = (dim + 1) * (degree + dim - 1) / degree  # by the inverse trace inequality
        # The bound holds for the symmetric stress too, whose shear is no larger against its energy.
        if self._geometry.has_curved:
            curved = np.flatnonzero(self._geometry.curved)
            ratios = self._least(curved) / enough
            # Round up, since on thin cells the last digits depend on the number of ranks.
            ratio = np.ceil(32 * largest(self._geometry.comm, ratios.max(initial=1))) / 32
            count, where = self._geometry.locate_cells(curved[ratios > _WORTH_A_WARNING])
            if count:
                warn(
                    self._geometry.comm,
                    f"{count} cells {where} are nearly folded by their curvature, and need "
                    f"{ratio:.3g} times the usual penalty. That costs accuracy everywhere, and can "
                    f"stall the iterative solver. {_REMEDY}",
                )
            enough *= ratio
        return _MARGIN * enough

    def check(self, penalty: float) -> None:
        """Raise a ValueError if the penalty is too small to be stable on some cell. Collective."""
        if penalty >= self._known_stable:
            return
        least = 0.0
        if penalty < self.default:
            each = self._least(np.arange(self._geometry.cells))
            least = largest(self._geometry.comm, each.max(initial=0))
        if penalty <= least:
            raise ValueError(
                f"penalty={penalty:g} is too small to be stable: this mesh and degree need more "
                f"than {least:.3g}. Leave it out to get {self.default:.3g}"
            )
        self._known_stable = penalty

    def _least(self, cells: np.ndarray) -> np.ndarray:
        """Return each cell's penalty below which its viscous energy can be negative. Collective."""
        quotients = self._operators.collect(self._shear_quotients, cells)
        count, where = self._geometry.locate_cells(cells[~np.isfinite(quotients)])
        if count:
            raise ValueError(
                f"{count} cells {where} are so nearly folded by their curvature that no penalty "
                f"makes them stable at degree {self._reference.degree}. {_REMEDY}"
            )
        return quotients / self._reference.degree**2

    def _shear_quotients(self, cells: np.ndarray) -> np.ndarray:
        """Return each cell's largest ratio of the shear's energy on its sides to (Du, ∇u)."""
        operators = self._operators
        free = slice(self._operators.unknowns)
        shear = operators.shear(cells)[..., free]
        boundary = side_product(shear, np.linalg.solve(operators.facet_mass(cells), shear))
        # Both energies vanish for a rigid motion; a little mass makes the quotient zero there.
        diameter = self._geometry.diameter[cells, None, None]
        interior = operators.gradients(cells)[:, free, free]
        interior = interior + 1e-6 / diameter**2 * operators.mass(cells)[:, free, free]
        interior += 1e-13 * np.einsum("cii->c", interior)[:, None, None] * np.eye(interior.shape[1])
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(interior))
        except np.linalg.LinAlgError:  # the quadrature has negative weights
            lowest = np.linalg.eigvalsh(interior)[:, 0]
            return np.where(lowest <= max(lowest.min(), 0), np.inf, 0.0)
        return np.linalg.eigvalsh(whitening @ boundary @ whitening.swapaxes(1, 2))[:, -1]
