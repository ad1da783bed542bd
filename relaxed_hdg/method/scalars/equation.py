"""The discretised equation of one scalar, and the scalar's value at one time level."""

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
    """The equation ∂ₜc + ∇·(c Ru) - κΔc = s of one transported scalar, with its data.

    Parameters
    ----------
    problem
        The discretised flow problem, whose velocity carries the scalar.
    name
        The scalar's name.
    conditions
        The `Value`, `Flux` or `Transfer` for each boundary key.
    diffusivity
        The diffusivity κ, as a number or a Constant.
    source
        The source s as the user gave it, or None.
    buoyancy
        The vector b of the force c b on the flow as the user gave it, or None.
    """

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
        """The C kernel of the scalar's transport. The first read is collective."""
        return TransportKernel(self.problem, self.boundary.is_given)

    def diffusion(self, data: ScalarData) -> Diffusion:
        """Return the diffusion terms for the data, reused while their matrices hold. Collective."""
        if self._diffusion is None or not self._diffusion.fits(data):
            self._diffusion = Diffusion(self.problem, self.boundary, data)
        return self._diffusion

    def level(self, values: np.ndarray | None = None) -> "ScalarLevel":
        """Return a time level of the scalar with the present data. Collective.

        Parameters
        ----------
        values
            The scalar, as [cell, mode]. The default is zero.
        """
        if values is None:
            values = np.zeros((self.problem.geometry.cells, self.problem.reference.scalar_modes))
        offset = self.problem.scalar_operators.mean(values)
        return ScalarLevel(self, values, self.data.current(), offset)

    def projected(self, value: Any) -> "ScalarLevel":
        """Return the time level that holds the L² projection of a user's field. Collective."""
        problem = self.problem
        label = f"the initial value of {self.name!r}"
        field = scalar_field(label, value, problem.mesh)
        problem.data.follow_time(signals_in(field))
        return self.level(problem.scalar_operators.over_mass(cell_load(problem, label, field)()))


@dataclass(frozen=True, eq=False)
class ScalarLevel:
    """One scalar at one time or stage.

    Attributes
    ----------
    equation
        The scalar's equation.
    values
        The scalar c, as [cell, mode].
    data
        The scalar's data at this time.
    offset
        A constant near the mean of c. Sums that must cancel are taken relative to it.
    carried
        The pairs of a weight and a `Transport.carried` that the step to this level used. It is
        empty if the step did not record them.
    """

    equation: ScalarEquation
    values: np.ndarray
    data: ScalarData
    offset: float
    carried: Sequence[tuple[float, np.ndarray]] = ()

    def transport(self, wind: np.ndarray, frozen: np.ndarray | None = None) -> Transport:
        """Return the transport C(wind; c, ψ), or its derivative in the wind. Collective.

        Parameters
        ----------
        wind
            A normal-continuous velocity, as [cell, divergence-free function].
        frozen
            If given, the result is the derivative at this velocity, in the direction `wind`.
        """
        given = self.data.boundary.given
        diffusivity = self.data.diffusivity
        return self.equation.kernel(wind, self.values, given, diffusivity, self.offset, frozen)

    def transport_of(self, change: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """Return the transport's derivative with respect to c, as [cell, mode]. Collective.

        Parameters
        ----------
        change
            The direction of the derivative, as [cell, mode].
        wind
            A normal-continuous velocity, as [cell, divergence-free function].
        """
        nothing = np.zeros(self.data.boundary.given.shape)
        return self.equation.kernel(wind, change, nothing, self.data.diffusivity).load

    def buoyancy(self, non_solenoidal: bool = False) -> np.ndarray:
        """Return the load (c b, v) on the flow, as [cell, function]. The scalar must be buoyant.

        Parameters
        ----------
        non_solenoidal
            Whether to test with the non-solenoidal functions, rather than the divergence-free ones.
        """
        blocks = self.data.buoyancy
        assert blocks is not None
        return (blocks.non_solenoidal if non_solenoidal else blocks.free)(self.values)

    def diffused(self) -> np.ndarray:
        """Return the outward diffusive flux, integrated over each boundary side. Collective."""
        return self.equation.diffusion(self.data).diffused(self.values, self.data)


def buoyant(scalars: Sequence[ScalarLevel]) -> list[ScalarLevel]:
    """Return the scalars that exert a buoyancy on the flow."""
    return [scalar for scalar in scalars if scalar.equation.is_buoyant]
