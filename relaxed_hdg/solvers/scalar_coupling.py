"""The nonlinear terms of a steady flow other than convection: active scalars and the viscosity.

A scalar is active if it has a buoyancy, or if the viscosity depends on it. Continuation passes a
`weight` under 1. The flow then feels only that fraction of each active scalar's deviation from its
mean, and the viscosity only that fraction of the shear rate.

Throughout, `values` has an array [cell, mode] for each active scalar, and `deviations` has the same
less the scalar's mean. A velocity or a wind is [cell, divergence-free function].
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..method.approximate_coupled_jacobian import ActiveScalar
from ..method.problem import DiscreteProblem
from ..method.scalars.approximate_jacobian import ApproximateScalarJacobian
from ..method.scalars.equation import ScalarLevel, buoyant
from ..method.scalars.transport import transport_tables
from ..method.stokes_terms import StokesTerms, viscous_rows
from ..method.time_level import TimeLevel
from ..method.viscosity.field import ViscosityField
from ..method.viscosity.law import Slopes, ViscosityLaw
from ..method.viscosity.tangent import PrimalDualSlopes
from ..state.core import FlowCore
from .steady_scalars import SteadyScalars

Values = Sequence[np.ndarray]  # [cell, mode] of each active scalar


def active_scalars(core: FlowCore) -> list[int]:
    """Return the indices of the scalars that have a buoyancy, or that the viscosity depends on."""
    held = core.law.scalars if core.law else []
    scalars = enumerate(core.state.level.scalars)
    return [index for index, scalar in scalars if scalar.equation.is_buoyant or index in held]


def needs_newton(core: FlowCore) -> bool:
    """Return whether a scalar acts on the flow, or the viscosity depends on the shear rate."""
    return bool(active_scalars(core) or (core.law and core.law.follows_shear))


class ScalarCoupling:
    """The active scalars and the viscosity of one steady solve, with the present data.

    Parameters
    ----------
    core
        The flow, whose scalars give the initial values.
    solvers
        The scalars' steady solvers, which store their diffusion matrices.

    Attributes
    ----------
    scalars
        All scalars of the flow, with the present data.
    active
        The indices of the active ones among them.
    values
        The initial values of the active scalars.
    law
        The viscosity's law if it depends on the shear rate or on a scalar, and otherwise None.
    fixed_terms
        The Stokes terms if `law` is None, and otherwise None.
    """

    def __init__(self, core: FlowCore, solvers: SteadyScalars) -> None:
        self._problem: DiscreteProblem = core.problem
        self.scalars = solvers.with_present_data(core.state.level.scalars)
        self.active = active_scalars(core)
        self.penalty = core.present_penalty()
        self.law: ViscosityLaw | None = core.law if core.law and core.law.follows_state else None
        self.fixed_terms = None if self.law else core.terms()
        self._own = [self.scalars[index] for index in self.active]
        self._stored = [solvers[scalar].stored(scalar) for scalar in self._own]
        self.is_buoyant = bool(buoyant(self._own))
        self.values = [scalar.values for scalar in self._own]
        self.centre(self.values)

    def centre(self, values: Values) -> None:
        """Take the means of these values as the ones that deviations are measured from."""
        self._means = [self._problem.scalar_operators.mean(own) for own in values]
        pairs = zip(self._own, self._means)
        self._centred_data = [own.equation.boundary.above(own.data, mean) for own, mean in pairs]

    def levels(self, values: Values, weight: float = 1.0) -> tuple[ScalarLevel, ...]:
        """Return all scalars as the flow feels them, with the active ones' deviations weighted."""
        scalars = list(self.scalars)
        for index, own, mean in zip(self.active, values, self._means):
            felt = self._problem.scalar_operators.less(weight * own, (weight - 1) * mean)
            scalars[index] = replace(scalars[index], values=felt, offset=mean)
        return tuple(scalars)

    def _arguments(self, velocity: np.ndarray, values: Values, weight: float) -> tuple:
        return weight * velocity, [scalar.values for scalar in self.levels(values, weight)]

    def field(self, velocity: np.ndarray, values: Values, weight: float) -> ViscosityField:
        """Return the viscosity that `law` gives for this state and continuation weight."""
        assert self.law is not None
        return self.law(*self._arguments(velocity, values, weight))

    def terms(self, velocity: np.ndarray, values: Values, weight: float) -> StokesTerms:
        """Return the Stokes terms with the viscosity of this state and continuation weight."""
        if self.fixed_terms is not None:
            return self.fixed_terms
        return StokesTerms(self._problem, self.field(velocity, values, weight), self.penalty)

    def buoyancy(self, values: Values) -> np.ndarray | float:
        """Return the buoyancy's load, which is linear in the values, or 0 if there is none.

        The load is [cell, divergence-free function], and is tested with Rv in a pressure-robust
        variant.
        """
        pairs = [(c.data.buoyancy, own) for c, own in zip(self._own, values)]
        loads = [blocks.free(np.ascontiguousarray(own)) for blocks, own in pairs if blocks]
        return self._problem.tested(np.sum(loads, axis=0)) if loads else 0.0

    def felt_buoyancy(self, values: Values, weight: float) -> np.ndarray | float:
        """Return the buoyancy's load, with the scalars' deviations scaled by the weight."""
        felt = self.levels(values, weight)
        return self.buoyancy([felt[index].values for index in self.active])

    def diffusion(self, deviations: Values, has_data: bool) -> list[np.ndarray]:
        """Return the diffusion of each active scalar, as rows [cell, mode].

        Parameters
        ----------
        deviations
            The scalars less their means, so that a large offset adds no round-off.
        has_data
            Whether to subtract the loads of the sources and of the boundary data.
        """
        return [
            stored(own, stored.terms.loads(data) if has_data else None)
            for stored, own, data in zip(self._stored, deviations, self._centred_data)
        ]

    def transport(self, wind: np.ndarray, deviations: Values) -> list[np.ndarray]:
        """Return the transport of each active scalar by the wind Ru, as rows [cell, mode].

        The rows include the inflow data. As in `diffusion`, the deviations avoid round-off.
        """
        return [
            ScalarLevel(scalar.equation, own, data, 0.0).transport(wind).load
            for scalar, own, data in zip(self._own, deviations, self._centred_data)
        ]

    def approximate_jacobians(
        self, wind: np.ndarray, mass_shift: float
    ) -> list[ApproximateScalarJacobian]:
        """Return each active scalar's approximate Jacobian, for the wind Ru and a mass shift."""
        return [
            ApproximateScalarJacobian(self._problem, stored, wind, mass_shift)
            for stored in self._stored
        ]

    def deviations(self, values: Values) -> list[np.ndarray]:
        """Return the values less the means that `centre` last took."""
        return [self._problem.scalar_operators.less(*pair) for pair in zip(values, self._means)]

    def rayleigh_numbers(self, values: Values, viscosity: np.ndarray | float) -> np.ndarray | float:
        """Return each cell's own Rayleigh number, summed over the buoyant scalars.

        Parameters
        ----------
        values
            The active scalars.
        viscosity
            One number, or one for each cell.
        """
        geometry = self._problem.geometry
        numbers = np.zeros(1)
        slopes = transport_tables(self._problem.reference).gradients
        for scalar, own in zip(self._own, values):
            if (buoyancy := scalar.data.buoyancy) is not None:
                rise = buoyancy.sizes * np.abs(np.tensordot(own, slopes, (1, 2))).max((1, 2))
                damping = viscosity * np.maximum(scalar.data.diffusivity, 1e-6 * viscosity)
                numbers = numbers + rise * geometry.diameter**3 / damping
        return numbers


class LinearisedScalarCoupling:
    """The derivatives of the scalars' transport and of the viscosity at one Newton iterate.

    Parameters
    ----------
    problem
        The discrete flow problem.
    scalar_coupling
        The terms to linearise.
    level
        The iterate's velocity.
    traces
        Its (λ, û) as [side, facet unknown], including the values of the fixed unknowns.
    values
        Its active scalars.
    weight
        The continuation parameter.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        scalar_coupling: ScalarCoupling,
        level: TimeLevel,
        traces: np.ndarray,
        values: Values,
        weight: float,
    ) -> None:
        self._problem = problem
        self._scalar_coupling = scalar_coupling
        self._level = level
        self._traces = traces
        self._weight = weight
        scalars = scalar_coupling.levels(values)
        self._own = [scalars[index] for index in scalar_coupling.active]
        self.field: ViscosityField | None = None
        self.slopes = Slopes(None, {})
        if scalar_coupling.law is not None:
            felt = [scalar.values for scalar in scalar_coupling.levels(values, weight)]
            self.field = scalar_coupling.law(weight * level.raw, felt)
            self.slopes = scalar_coupling.law.slopes(weight * level.raw, felt)

    def use(self, slopes: PrimalDualSlopes) -> None:
        """Replace the viscosity's derivative by the strain rate with the primal-dual one.

        The viscosity's derivative then also leaves out the terms in the velocity's jumps.
        """
        if self.field is not None:
            strain = slopes(self._weight * self._level.raw, self.field, self.slopes.strain)
            self.slopes = self.slopes._replace(strain=strain)
            width = self._traces.shape[1]
            self._traces = self._problem.varying.traces_without_jumps(self._level.raw, width)

    def transport(self, change: np.ndarray, changes: Values) -> list[np.ndarray]:
        """Return the derivative of each active scalar's transport, as rows [cell, mode].

        Parameters
        ----------
        change
            The change of the velocity u, before R is applied.
        changes
            The change of each active scalar, as [cell, mode].
        """
        wind = self._level.reconstructed
        gust = self._problem.reconstruct(change) if changes else change
        return [
            scalar.transport_of(own, wind) + scalar.transport(gust, frozen=wind).load
            for scalar, own in zip(self._own, changes)
        ]

    def viscous(
        self, terms: StokesTerms, change: np.ndarray, traces: np.ndarray, changes: Values
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivative of `terms.remainder`, the viscous rows that `terms` leave out.

        Parameters
        ----------
        terms
            The Stokes terms that serve as the linear part of the equations.
        change
            The change of the velocity u.
        traces
            The change of (λ, û), as [side, facet unknown].
        changes
            The change of each active scalar, as [cell, mode].

        Returns
        -------
        cells, sides
            The rows [cell, divergence-free function] and [side, facet unknown].
        """
        problem = self._problem
        field = self.field
        slopes = self.slopes
        assert field is not None
        values = np.zeros(field.values.shape)
        if slopes.strain is not None:
            values += np.einsum("ceq,ceq->cq", slopes.strain, problem.varying.strain(change))
        for index, own in zip(self._scalar_coupling.active, changes):
            if index in slopes.scalars:
                values += np.einsum("cqm,cm->cq", slopes.scalars[index], own)
        direction = field.derivative(self._weight * values)
        penalty = terms.penalty
        cells, sides = viscous_rows(problem, direction, penalty, self._level.raw, self._traces)
        held = terms.remainder(field, change, traces)
        return cells + held[0], sides + held[1]

    def active(self, mass_shift: float, scales: Sequence[float]) -> list[ActiveScalar]:
        """Return what the approximate Jacobian of the coupled system needs of each active scalar.

        Parameters
        ----------
        mass_shift
            The inverse of the step in pseudo-time, or 0.
        scales
            For each scalar, the factor that gives its equation the same weight as the flow's.
        """
        approximate_jacobians = self._scalar_coupling.approximate_jacobians(
            self._level.reconstructed, mass_shift
        )
        return [
            ActiveScalar(
                approximate_jacobian,
                own.values,
                own.data.buoyancy,
                self.slopes.scalars.get(n),
                scale,
            )
            for approximate_jacobian, own, n, scale in zip(
                approximate_jacobians, self._own, self._scalar_coupling.active, scales
            )
        ]
