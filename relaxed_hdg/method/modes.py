"""Which facets are relaxed, and which keep their modes of degree k.

On a cell of aspect ratio a, a change of the top normal moment of a long side forces a flow a times
as fast along it. So R magnifies errors there, and projecting the tangential jump does harm too.
"""

from dataclasses import dataclass

import numpy as np

from .._support.parallel import anywhere, largest, warn, whereabouts
from ..mesh.facets import Facets
from ..mesh.geometry import Geometry
from .boundary import Boundary
from .reference_cell import ReferenceCell

METHODS = ("auto", "relaxed", "conforming")

# Limits of `Geometry.aspect_ratios`, by dimension. The first are no round numbers, which cells of
# structured meshes would hit, to fall on either side by round-off.
_STRETCHED = {2: 2.501, 3: 3.001}
_UNSAFE_TO_RELAX = {2: 4.001, 3: 6.001}
_THIN = 8.001  # from here on the solvers take more care
_TOO_THIN = 1e5
# A flow across a cell of aspect ratio a takes on about this times a³ of round-off.
_CROSSING_ROUND_OFF = 3e-15
_WORTH_A_WARNING = 1e-4


@dataclass(frozen=True, eq=False)
class FacetUnknowns:
    """The layout [side, facet unknown]: `modes` of λ, and then those of each component of û."""

    modes: int
    used: np.ndarray  # the others are padding, which stays out of the global system
    fixed: np.ndarray  # held at zero, the padding too
    scalars: tuple[int, ...] = ()  # where the modes of each scalar's ĉ start, if they follow


def facet_unknowns(boundary: Boundary, used: np.ndarray, components: int) -> FacetUnknowns:
    """For the modes [side, mode]. λ is fixed where the boundary is open, and û where it sticks."""
    modes = used.shape[1]
    used = np.tile(used, components)
    fixed = ~used
    fixed[boundary.sides, :modes] |= ~boundary.closed[:, None]
    fixed[boundary.sides, modes:] |= boundary.sticks[:, None]
    return FacetUnknowns(modes, used, fixed)


class FacetModes:
    def __init__(
        self, method: str, geometry: Geometry, facets: Facets, reference: ReferenceCell
    ) -> None:
        self._geometry = geometry
        comm = facets.comm
        self.aspect_ratios = geometry.aspect_ratios()
        self.worst_aspect_ratio = largest(comm, self.aspect_ratios.max(initial=1))
        if self.worst_aspect_ratio > _TOO_THIN:
            raise ValueError(
                f"the mesh has {self._describe(_TOO_THIN)}. Round-off would spoil the flow in "
                "them: shorten them, or make the first layer thicker"
            )
        if method == "relaxed" and self.worst_aspect_ratio > _UNSAFE_TO_RELAX[geometry.dim]:
            warn(
                comm,
                "method='relaxed' is unsafe on this mesh, which has "
                f"{self._describe(_UNSAFE_TO_RELAX[geometry.dim])}. There its error grows, and its "
                "stable time step shrinks, with the square of that ratio. Use method='auto', the "
                "default",
            )

        self.may_lose_digits = _CROSSING_ROUND_OFF * self.worst_aspect_ratio**3 > _WORTH_A_WARNING

        worst = np.repeat(self.aspect_ratios, facets.per_cell)
        worst = np.maximum(worst, facets.opposite(worst[:, None])[:, 0])  # beside each side
        self.beside_stretched = worst > _STRETCHED[geometry.dim]
        self.any_thin = self.worst_aspect_ratio > _THIN
        self.any_stretched = self.worst_aspect_ratio > _STRETCHED[geometry.dim]
        self.conforming = self.beside_stretched & (method == "auto") | (method == "conforming")
        self.any_relaxed = anywhere(comm, not self.conforming.all())
        # Arrays have room for the top modes on every side as soon as one needs it.
        has_top = anywhere(comm, self.conforming.any())
        self.count = reference.facet_modes if has_top else reference.lower_modes
        self.used = self.conforming[:, None] | (np.arange(self.count) < reference.lower_modes)

    def warn_of_round_off(self, fluxes: np.ndarray) -> None:
        """Once, if the flow with these fluxes [cell, side] crosses very thin cells. Collective."""
        geometry = self._geometry
        comm = self._geometry.comm
        areas = self._geometry.side_areas
        speed = largest(comm, np.abs(fluxes / areas).max(initial=0))
        across = np.abs(fluxes).max(1) / areas.max(1) / (speed or 1)
        errors = _CROSSING_ROUND_OFF * self.aspect_ratios**3 * across
        count, where = whereabouts(comm, geometry.vertices[errors > _WORTH_A_WARNING].mean(1))
        if count:
            self.may_lose_digits = False
            warn(
                comm,
                f"the flow crosses {count} very thin cells {where}. Round-off may spoil the "
                f"velocity or the pressure by {largest(comm, errors.max(initial=0)):.0e} of their "
                "size. Keep the aspect ratio under 3000 where the flow crosses the layers",
            )

    def _describe(self, limit: float) -> str:
        """The cells over that aspect ratio. Collective."""
        comm = self._geometry.comm
        centres = self._geometry.vertices.mean(1)
        count, where = whereabouts(comm, centres[self.aspect_ratios > limit])
        worst = centres[self.aspect_ratios == self.worst_aspect_ratio][:1]
        _, place = whereabouts(comm, worst if comm.scan(len(worst)) == 1 else worst[:0])
        return (
            f"{count} cells with aspect ratios over {limit:.3g}, {where}; "
            f"the worst has {self.worst_aspect_ratio:.3g} and lies {place}"
        )
