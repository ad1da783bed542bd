"""One scalar's equation, discretised, and its value at one time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._support.signal import signals_in
from ...mesh.boundary_parts import Key
from ..conditions import ScalarCondition
from ..expressions import scalar_field
from ..problem import DiscreteProblem
from .data import ScalarBoundary, ScalarData, ScalarSource
from .diffusion import Diffusion
from .integrals import cell_load
from .transport import Transport, TransportKernel


class ScalarEquation:
    """∂ₜc + ∇·(c Ru) - κΔc = s"""

    def __init__(
        self,
        problem: DiscreteProblem,
        name: str,
        conditions: Mapping[Key, ScalarCondition],
        diffusivity: Any,
        source: Any,
        buoyancy: Any,
    ) -> None:
        self.problem = problem
        self.name = name
        self.is_buoyant = buoyancy is not None
        self.boundary = ScalarBoundary(problem, conditions)
        self.data = ScalarSource(problem, name, self.boundary, diffusivity, source, buoyancy)
        self._diffusion: Diffusion | None = None

    @cached_property
    def kernel(self) -> TransportKernel:
        return TransportKernel(self.problem, self.boundary.is_given)

    def diffusion(self, data: ScalarData) -> Diffusion:
        """The same object for as long as its matrices hold. Collective."""
        if self._diffusion is None or not self._diffusion.fits(data):
            self._diffusion = Diffusion(self.problem, self.boundary, data)
        return self._diffusion

    def level(self, values: np.ndarray | None = None) -> "ScalarLevel":
        """With the present data. Without values it is zero."""
        if values is None:
            values = np.zeros((self.problem.geometry.cells, self.problem.reference.scalar_modes))
        offset = self.problem.scalar_operators.mean(values)
        return ScalarLevel(self, values, self.data.current(), offset)

    def projected(self, value: Any) -> "ScalarLevel":
        """In L²"""
        problem = self.problem
        label = f"the initial value of {self.name!r}"
        field = scalar_field(label, value, problem.mesh)
        problem.data.follow_time(signals_in(field))
        return self.level(problem.scalar_operators.over_mass(cell_load(problem, label, field)()))


@dataclass(frozen=True, eq=False)
class ScalarLevel:
    equation: ScalarEquation
    values: np.ndarray  # [cell, mode]
    data: ScalarData
    offset: float  # near its mean. Sums that must cancel are taken relative to it
    # The weights and the `Transport.carried` that the step to here has used, if it has them.
    carried: Sequence[tuple[float, np.ndarray]] = ()

    def transport(self, wind: np.ndarray, frozen: np.ndarray | None = None) -> Transport:
        """With a `frozen` wind it is the derivative there."""
        given = self.data.boundary.given
        diffusivity = self.data.diffusivity
        return self.equation.kernel(wind, self.values, given, diffusivity, self.offset, frozen)

    def transport_of(self, change: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """The derivative by the scalar."""
        nothing = np.zeros(self.data.boundary.given.shape)
        return self.equation.kernel(wind, change, nothing, self.data.diffusivity).load

    def buoyancy(self, non_solenoidal: bool = False) -> np.ndarray:
        """(c b, v), for the divergence-free functions or the others."""
        blocks = self.data.buoyancy
        assert blocks is not None
        return (blocks.non_solenoidal if non_solenoidal else blocks.free)(self.values)

    def diffused(self) -> np.ndarray:
        """Outward, through each boundary side. Collective."""
        return self.equation.diffusion(self.data).diffused(self.values, self.data)


def buoyant(scalars: Sequence[ScalarLevel]) -> list[ScalarLevel]:
    return [scalar for scalar in scalars if scalar.equation.is_buoyant]
