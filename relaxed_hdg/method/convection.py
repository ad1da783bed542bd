"""The paper's variants of the convection."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from .convection_kernel import ConvectionKernel, SpectralRadii
from .data import DataMoments
from .top_multiplier import RECONSTRUCTED_SHARE

_CONVECTION = PETSc.Log.Event("HDGConvection")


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
        self._variant = variant
        self._make_kernel = make_kernel
        self.top = top

    @cached_property
    def kernel(self) -> ConvectionKernel:
        return self._make_kernel()

    def __call__(
        self,
        raw: np.ndarray,
        reconstructed: np.ndarray,
        data: DataMoments,
        jumps: np.ndarray | None,
        non_solenoidal: bool,
    ) -> tuple[np.ndarray, SpectralRadii]:
        """Return the convection of u, and the spectral radii. `jumps` go with a top multiplier."""
        kernel = self.kernel
        fields = self._variant.convected(raw, reconstructed)
        with _CONVECTION:
            offset = None if jumps is None else (1 - RECONSTRUCTED_SHARE) * jumps
            return kernel(*fields, data.inflow, non_solenoidal, offset=offset)
