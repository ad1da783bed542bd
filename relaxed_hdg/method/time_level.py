"""The solution at one time or stage."""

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
    """The velocity at one time or stage, as [cell, divergence-free function]. It never changes.

    It has the scalars of that time with it. Its convection and their transport are computed once,
    by the first read, which is collective.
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
        self.multiplier = multiplier  # of the step that led here, if it carried one
        self.scalars = scalars
        self.distal = distal  # the pressure on each Windkessel's capacitor
        self.raw = raw
        self.reconstructed = reconstructed
        self.data = data
        self._convect = convect

    @cached_property
    def jumps(self) -> np.ndarray:
        """u - Ru as [cell, top moment]. Its other coefficients are zero."""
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
        """Against the divergence-free functions, before R is applied to them."""
        return self._convection[0]

    @property
    def spectral_radii(self) -> SpectralRadii:
        """Of the convection, estimated on this rank's cells."""
        return self._convection[1]

    @cached_property
    def non_solenoidal_convection(self) -> np.ndarray:
        """Against the functions that determine the pressure, which R leaves alone."""
        return self._convected(non_solenoidal=True)[0]

    @cached_property
    def transports(self) -> tuple[Transport, ...]:
        return tuple(scalar.transport(self.reconstructed) for scalar in self.scalars)

    def without_jumps(self) -> "TimeLevel":
        """Ru in place of u."""
        smooth = self.reconstructed
        return TimeLevel(smooth, smooth, self.data, self._convect, self.distal, self.scalars)

    def with_scalars(self, scalars: tuple[ScalarLevel, ...]) -> "TimeLevel":
        fields = self.raw, self.reconstructed, self.data
        return TimeLevel(*fields, self._convect, self.distal, scalars, self.multiplier)

    def with_distal(self, distal: np.ndarray) -> "TimeLevel":
        fields = self.raw, self.reconstructed, self.data
        return TimeLevel(*fields, self._convect, distal, self.scalars, self.multiplier)

    def as_saved(
        self, load: np.ndarray, radii: SpectralRadii, transports: tuple[Transport, ...]
    ) -> "TimeLevel":
        """With that convection, against all functions. The data of its time are then not needed."""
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
    """Apply R to the velocity `raw`, and return the level that holds both. Collective."""
    reconstructed = problem.reconstruct(raw, data.normal)
    return TimeLevel(raw, reconstructed, data, problem.convection, distal, scalars, multiplier)
