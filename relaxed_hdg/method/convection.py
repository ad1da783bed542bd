"""The paper's variants of the convection, which differ in where they apply R."""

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
    """The user's choice of discretisation. docs/method.md has the table of the variants a to d.

    Attributes
    ----------
    method
        "auto", "relaxed" or "conforming", which decides which facets are relaxed.
    pressure_robust
        Whether the convection and the forcing are tested with Rv rather than v.
    energy_stable
        Whether the wind is Ru rather than u.
    """

    method: str
    pressure_robust: bool
    energy_stable: bool

    @property
    def is_default(self) -> bool:
        """Whether all three choices are the defaults. Any other asks for a method of the paper."""
        return self.method == "auto" and self.pressure_robust and self.energy_stable

    def convected(self, raw: Any, reconstructed: Any) -> tuple[Any, Any]:
        """Return the wind and the transported velocity, each of which is one of the arguments.

        Parameters
        ----------
        raw
            The velocity u, or any value that stands for it.
        reconstructed
            The velocity Ru, or any value that stands for it.
        """
        wind = reconstructed if self.energy_stable else raw
        return wind, wind if self.pressure_robust else raw


class Convection:
    """The convection C of one variant.

    The kernel is compiled on first use, so a Stokes flow never compiles it.

    Parameters
    ----------
    variant
        The choice of the wind and of the transported velocity.
    top
        The number of a cell's normal moments of degree k.
    make_kernel
        A function that builds the kernel.
    """

    def __init__(
        self, variant: Variant, top: int, make_kernel: Callable[[], ConvectionKernel]
    ) -> None:
        self._variant = variant
        self._make_kernel = make_kernel
        self.top = top

    @cached_property
    def kernel(self) -> ConvectionKernel:
        """The compiled kernel. Collective on the first read."""
        return self._make_kernel()

    def __call__(
        self,
        raw: np.ndarray,
        reconstructed: np.ndarray,
        data: DataMoments,
        jumps: np.ndarray | None,
        non_solenoidal: bool,
    ) -> tuple[np.ndarray, SpectralRadii]:
        """Return the convection of u, and estimates of its spectral radius. Collective.

        The convection is [cell, function], tested with v. The caller applies R to test it with Rv.

        Parameters
        ----------
        raw, reconstructed
            The velocities u and Ru, as [cell, divergence-free function].
        data
            The boundary data, which give the velocity that flows in.
        jumps
            u - Ru as [cell, top moment] if the time steps carry a top multiplier, or else None.
            With jumps, the transported velocity is ``u + RECONSTRUCTED_SHARE * (Ru - u)``.
        non_solenoidal
            Whether to test with the non-solenoidal basis functions, which give the pressure,
            rather than with the divergence-free ones.
        """
        kernel = self.kernel
        fields = self._variant.convected(raw, reconstructed)
        with _CONVECTION:
            offset = None if jumps is None else (1 - RECONSTRUCTED_SHARE) * jumps
            return kernel(*fields, data.inflow, non_solenoidal, offset=offset)
