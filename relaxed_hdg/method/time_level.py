"""The solution at one time level, or at one stage of a time step."""

from functools import cached_property

import numpy as np

from .convection import Convection
from .convection_kernel import SpectralRadii
from .data import DataMoments
from .problem import DiscreteProblem
from .scalars.equation import ScalarLevel
from .scalars.transport import Transport
from .top_multiplier import TopMultiplier

NONE = np.zeros(0)


class TimeLevel:
    """The velocity and the scalars at one time or stage. A time level never changes.

    The convection and the scalars' transport are computed once, by the first read, which is
    collective.

    Parameters
    ----------
    raw
        The velocity u, as [cell, divergence-free function].
    reconstructed
        The normal-continuous velocity Ru, in the same layout.
    data
        The forcing and the boundary data at this time.
    convect
        The convection operator of the problem.
    distal
        The pressure on each Windkessel's capacitor.
    scalars
        The transported scalars at this time.
    multiplier
        The top multiplier of the step that led here, if that step carried one.
    """

    def __init__(
        self,
        raw: np.ndarray,
        reconstructed: np.ndarray,
        data: DataMoments,
        convect: Convection,
        distal: np.ndarray = NONE,
        scalars: tuple[ScalarLevel, ...] = (),
        multiplier: TopMultiplier | None = None,
    ) -> None:
        self.multiplier = multiplier
        self.scalars = scalars
        self.distal = distal
        self.raw = raw
        self.reconstructed = reconstructed
        self.data = data
        self._convect = convect

    @cached_property
    def jumps(self) -> np.ndarray:
        """The difference u - Ru, as [cell, top moment]. Its other coefficients are zero."""
        top = self._convect.top
        return self.raw[:, :top] - self.reconstructed[:, :top]

    def _convected(self, non_solenoidal: bool) -> tuple[np.ndarray, SpectralRadii]:
        jumps = None if self.multiplier is None else self.jumps
        return self._convect(self.raw, self.reconstructed, self.data, jumps, non_solenoidal)

    @cached_property
    def _convection(self) -> tuple[np.ndarray, SpectralRadii]:
        return self._convected(non_solenoidal=False)

    @property
    def convection(self) -> np.ndarray:
        """The convection tested with v, not yet with Rv, as [cell, divergence-free function]."""
        return self._convection[0]

    @property
    def spectral_radii(self) -> SpectralRadii:
        """Estimates of the convection's spectral radius on this rank's cells, for the CFL limit."""
        return self._convection[1]

    @cached_property
    def non_solenoidal_convection(self) -> np.ndarray:
        """The convection in the rows that give the pressure, as [cell, non-solenoidal function].

        R leaves these test functions alone.
        """
        return self._convected(non_solenoidal=True)[0]

    @cached_property
    def transports(self) -> tuple[Transport, ...]:
        """The transport of each scalar by Ru."""
        return tuple(scalar.transport(self.reconstructed) for scalar in self.scalars)

    def without_jumps(self) -> "TimeLevel":
        """Return a copy with Ru in place of u, and with no top multiplier."""
        smooth = self.reconstructed
        return TimeLevel(smooth, smooth, self.data, self._convect, self.distal, self.scalars)

    def with_scalars(self, scalars: tuple[ScalarLevel, ...]) -> "TimeLevel":
        """Return a copy with other scalars."""
        fields = self.raw, self.reconstructed, self.data
        return TimeLevel(*fields, self._convect, self.distal, scalars, self.multiplier)

    def with_distal(self, distal: np.ndarray) -> "TimeLevel":
        """Return a copy with other pressures on the Windkessels' capacitors."""
        fields = self.raw, self.reconstructed, self.data
        return TimeLevel(*fields, self._convect, distal, self.scalars, self.multiplier)

    def as_saved(
        self, load: np.ndarray, radii: SpectralRadii, transports: tuple[Transport, ...]
    ) -> "TimeLevel":
        """Return a copy whose convection and transport are given by a checkpoint, not computed.

        The copy therefore does not need the data of its own time.

        Parameters
        ----------
        load
            The convection as [cell, function], for all basis functions.
        radii
            The estimates of the convection's spectral radius.
        transports
            The transport of each scalar.
        """
        level = self.with_scalars(self.scalars)
        own, non_solenoidal = (part.copy() for part in np.split(load, [self.raw.shape[1]], axis=1))
        vars(level).update(_convection=(own, radii), non_solenoidal_convection=non_solenoidal)
        vars(level).update(transports=transports)
        return level


def time_level(
    problem: DiscreteProblem,
    raw: np.ndarray,
    data: DataMoments,
    distal: np.ndarray = NONE,
    scalars: tuple[ScalarLevel, ...] = (),
    multiplier: TopMultiplier | None = None,
) -> TimeLevel:
    """Apply R to a velocity, and return the time level that holds both u and Ru. Collective.

    Parameters
    ----------
    problem
        The discretised flow problem.
    raw
        The velocity u, as [cell, divergence-free function].
    data
        The data at this time, which give the top moments of Ru on closed boundaries.
    distal, scalars, multiplier
        As in `TimeLevel`.
    """
    reconstructed = problem.reconstruct(raw, data.normal)
    return TimeLevel(raw, reconstructed, data, problem.convection, distal, scalars, multiplier)
