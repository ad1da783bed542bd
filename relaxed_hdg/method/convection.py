"""The paper's variants of the convection, and the velocities that keep theirs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake.petsc import PETSc

from .convection_kernel import ConvectionKernel, SpectralRadii
from .data import DataMoments
from .top_multiplier import RECONSTRUCTED_SHARE, TopMultiplier

if TYPE_CHECKING:
    from .scalars.equation import ScalarLevel
    from .scalars.transport import Transport

_CONVECTION = PETSc.Log.Event("HDGConvection")
NONE = np.zeros(0)


@dataclass(frozen=True)
class Variant:
    method: str
    pressure_robust: bool
    energy_stable: bool

    @property
    def is_default(self) -> bool:
        """Any other choice asks for one of the paper's methods."""
        return self.method == "auto" and self.pressure_robust and self.energy_stable

    def convected(self, raw: Any, reconstructed: Any) -> tuple[Any, Any]:
        """The wind and the transported velocity."""
        wind = reconstructed if self.energy_stable else raw
        return wind, wind if self.pressure_robust else raw


class Convection:
    """C of one variant. Its kernel is compiled when first needed, which Stokes flow never does."""

    def __init__(
        self, variant: Variant, top: int, make_kernel: Callable[[], ConvectionKernel]
    ) -> None:
        """A cell has `top` normal moments of degree k."""
        self._variant, self._make_kernel = variant, make_kernel
        self.top = top

    @cached_property
    def kernel(self) -> ConvectionKernel:
        return self._make_kernel()

    def __call__(self, level: "VelocityLevel", expanding: bool) -> tuple[np.ndarray, SpectralRadii]:
        kernel, fields = self.kernel, self._variant.convected(level.raw, level.reconstructed)
        with _CONVECTION:
            offset = None
            if level.multiplier is not None:
                offset = (1 - RECONSTRUCTED_SHARE) * level.jumps
            return kernel(*fields, level.data.inflow, expanding, offset=offset)


class VelocityLevel:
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
        scalars: tuple["ScalarLevel", ...] = (),
        multiplier: TopMultiplier | None = None,
    ) -> None:
        self.multiplier = multiplier  # of the step that led here, if it carried one
        self.scalars = scalars
        self.distal = distal  # the pressure on each Windkessel's capacitor
        self.raw, self.reconstructed, self.data, self._convect = raw, reconstructed, data, convect

    @cached_property
    def jumps(self) -> np.ndarray:
        """u - Ru as [cell, top moment]. Its other coefficients are zero."""
        top = self._convect.top
        return self.raw[:, :top] - self.reconstructed[:, :top]

    @cached_property
    def _convection(self) -> tuple[np.ndarray, SpectralRadii]:
        return self._convect(self, expanding=False)

    @property
    def convection(self) -> np.ndarray:
        """Against the divergence-free functions, before R is applied to them."""
        return self._convection[0]

    @property
    def spectral_radii(self) -> SpectralRadii:
        """Of the convection, estimated on this rank's cells."""
        return self._convection[1]

    @cached_property
    def expanding_convection(self) -> np.ndarray:
        """Against the functions that determine the pressure, which R leaves alone."""
        return self._convect(self, expanding=True)[0]

    @cached_property
    def transports(self) -> tuple["Transport", ...]:
        return tuple(scalar.transport(self.reconstructed) for scalar in self.scalars)

    def without_jumps(self) -> "VelocityLevel":
        """Ru in place of u."""
        smooth = self.reconstructed
        return VelocityLevel(smooth, smooth, self.data, self._convect, self.distal, self.scalars)

    def with_scalars(self, scalars: tuple["ScalarLevel", ...]) -> "VelocityLevel":
        fields = self.raw, self.reconstructed, self.data
        return VelocityLevel(*fields, self._convect, self.distal, scalars, self.multiplier)

    def with_distal(self, distal: np.ndarray) -> "VelocityLevel":
        fields = self.raw, self.reconstructed, self.data
        return VelocityLevel(*fields, self._convect, distal, self.scalars, self.multiplier)

    def as_saved(
        self, load: np.ndarray, radii: SpectralRadii, transports: tuple["Transport", ...]
    ) -> "VelocityLevel":
        """With that convection, against all functions. The data of its time are then not needed."""
        level = self.with_scalars(self.scalars)
        own, expanding = (part.copy() for part in np.split(load, [self.raw.shape[1]], axis=1))
        vars(level).update(_convection=(own, radii), expanding_convection=expanding)
        vars(level).update(transports=transports)
        return level
