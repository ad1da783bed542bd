"""The choice of which facets are relaxed, and which keep their modes of degree k.

On a cell of aspect ratio a, a change of the top normal moment of a long side forces a flow a times
as fast along that side. So R magnifies errors on stretched cells, and projecting the tangential
jump does harm there too.
"""

from dataclasses import dataclass

import numpy as np

from .._support.parallel import anywhere, largest, warn, whereabouts
from ..mesh.facets import Facets
from ..mesh.geometry import Geometry
from .boundary import Boundary
from .reference_cell import ReferenceCell

METHODS = ("auto", "relaxed", "conforming")

# Limits on `Geometry.aspect_ratios`, some by dimension. The first three avoid round numbers: cells
# of structured meshes would hit those exactly, and round-off would put them on either side.
_STRETCHED = {2: 2.501, 3: 3.001}
_UNSAFE_TO_RELAX = {2: 4.001, 3: 6.001}
_THIN = 8.001  # above this, the solvers use a better conditioned global system
_TOO_THIN = 1e5
# A flow across a cell of aspect ratio a has a relative round-off error of about this times a³.
_CROSSING_ROUND_OFF = 3e-15
_WORTH_A_WARNING = 1e-4


@dataclass(frozen=True, eq=False)
class FacetUnknowns:
    """The layout of the unknowns on each side: the modes of λ, then those of each component of û.

    Attributes
    ----------
    modes
        The number of modes of λ on each side. It is 0 in the system of a scalar.
    used
        A mask [side, facet unknown] of the unknowns that exist. The others are padding, which stays
        out of the global system.
    fixed
        A mask [side, facet unknown] of the unknowns that are held at zero, including the padding.
    scalars
        The index at which the modes of each scalar's ĉ start, if scalars follow the flow's
        unknowns.
    """

    modes: int
    used: np.ndarray
    fixed: np.ndarray
    scalars: tuple[int, ...] = ()


def facet_unknowns(boundary: Boundary, used: np.ndarray, components: int) -> FacetUnknowns:
    """Return the layout of λ and û, with λ fixed on open sides and û where the velocity is given.

    Parameters
    ----------
    boundary
        The flow's boundary conditions.
    used
        A mask [side, mode] of the modes that each side has.
    components
        The number of fields on a side: d for λ and û, or 1 for λ alone.
    """
    modes = used.shape[1]
    used = np.tile(used, components)
    fixed = ~used
    fixed[boundary.sides, :modes] |= ~boundary.closed[:, None]
    fixed[boundary.sides, modes:] |= boundary.sticks[:, None]
    return FacetUnknowns(modes, used, fixed)


class FacetModes:
    """The modes that each facet keeps, chosen from the cells' aspect ratios. Collective.

    Parameters
    ----------
    method
        "relaxed" drops the modes of degree k on every facet, and "conforming" keeps them. "auto"
        keeps them on the facets of stretched cells.
    geometry, facets, reference
        The flow's cell geometry, facet connectivity and reference cell.

    Attributes
    ----------
    aspect_ratios, worst_aspect_ratio
        The aspect ratio of each cell, and the largest on any rank.
    beside_stretched
        A mask of the sides whose facet belongs to a stretched cell.
    conforming
        A mask of the sides that keep their modes of degree k.
    count
        The length of the mode axis in arrays of facet unknowns.
    used
        A mask [side, mode] of the modes that each side has.
    any_stretched, any_thin, any_relaxed
        Whether any rank has a stretched cell, a cell of aspect ratio over 8, or a relaxed facet.
    may_lose_digits
        Whether some cells are thin enough for `warn_of_round_off`, and it has not yet warned.

    Raises
    ------
    ValueError
        If a cell is so thin that round-off would spoil the flow in it.
    """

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
        worst = np.maximum(worst, facets.opposite(worst[:, None])[:, 0])  # of the facet's cells
        self.beside_stretched = worst > _STRETCHED[geometry.dim]
        self.any_thin = self.worst_aspect_ratio > _THIN
        self.any_stretched = self.worst_aspect_ratio > _STRETCHED[geometry.dim]
        self.conforming = self.beside_stretched & (method == "auto") | (method == "conforming")
        self.any_relaxed = anywhere(comm, not self.conforming.all())
        # If any side keeps its top modes, arrays have space for them on every side.
        has_top = anywhere(comm, self.conforming.any())
        self.count = reference.facet_modes if has_top else reference.lower_modes
        self.used = self.conforming[:, None] | (np.arange(self.count) < reference.lower_modes)

    def warn_of_round_off(self, fluxes: np.ndarray) -> None:
        """Warn if the flow crosses cells so thin that round-off may spoil it. Collective.

        A warning clears `may_lose_digits`, so that the caller warns only once.

        Parameters
        ----------
        fluxes
            The volume flux through each side, as [cell, side].
        """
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
        """Describe the cells with an aspect ratio over `limit`, for a message. Collective."""
        comm = self._geometry.comm
        centres = self._geometry.vertices.mean(1)
        count, where = whereabouts(comm, centres[self.aspect_ratios > limit])
        worst = centres[self.aspect_ratios == self.worst_aspect_ratio][:1]
        _, place = whereabouts(comm, worst if comm.scan(len(worst)) == 1 else worst[:0])
        return (
            f"{count} cells with aspect ratios over {limit:.3g}, {where}; "
            f"the worst has {self.worst_aspect_ratio:.3g} and lies {place}"
        )
