"""The update of the top multiplier, the part of λ of degree k, from one time step to the next.

Without that multiplier the relaxed method loses an order where convection dominates. Each step
takes it as a known load, so the matrix stays the relaxed one. The jumps u - Ru that remain correct
the multiplier for the next step, as the divergence corrects the pressure in an incremental
projection method.
"""

import numpy as np
from mpi4py import MPI

from .._support.parallel import reduce
from ..linalg.top_moments import TopMomentPreconditioner
from ..method.problem import DiscreteProblem
from ..method.time_level import TimeLevel
from ..method.top_multiplier import RECONSTRUCTED_SHARE, TopMultiplier
from .schemes import Scheme

# The shares of each correction that act for one step, that stay in the multiplier, and that enter
# its trend. The update is stable if the preconditioner gives from 0.1 to 1.1 of the exact
# correction, or less where viscosity dominates. The preconditioner gives 0.15 to 1.
_DAMPING = 0.6
_GAINS = {1: 0.4, 2: 0.4, 3: 0.3}  # by the scheme's order
_TREND_GAIN = 0.02
# A multiplier has settled if its correction and its trend are under these shares of its size.
_SETTLED = 0.1
_SETTLED_TREND = 0.3


class CarriedMultiplier:
    """The rule that gives each step its top multiplier, from the last one and the jumps u - Ru.

    Parameters
    ----------
    problem
        The discrete flow problem.
    preconditioner
        The map from the jumps to a load that would remove them. It must belong to the step's
        matrix.
    order
        The order of the time integrator.
    """

    def __init__(
        self, problem: DiscreteProblem, preconditioner: TopMomentPreconditioner, order: int
    ) -> None:
        self._problem = problem
        self._preconditioner = preconditioner
        self._gain = _GAINS[order]

    def for_step(
        self, level: TimeLevel, scheme: Scheme, dt: float
    ) -> tuple[TopMultiplier, np.ndarray]:
        """Return the multiplier to hand on, and the load for the step's stages. Collective.

        The load is [cell, top moment]. It includes a damping term, which is not handed on.

        Parameters
        ----------
        level
            The solution from which the step starts.
        scheme
            The scheme of this step, which may be the starter of a multistep scheme.
        dt
            The length of the step.
        """
        inherited, removal_time = self._inherited(level, dt)
        jumps = level.jumps if inherited is None else level.jumps - inherited
        correction = self._preconditioner(jumps)
        if len(scheme.stages) > 1:  # the load acts for the whole step, and the matrix has γ dt
            correction *= scheme.gamma
        known = self._known(level, correction, dt)
        # A single short step, as when landing on a given time, must leave the multiplier as it was.
        share = min(1.0, dt / known.dt)
        trend = known.trend + _TREND_GAIN * share**2 * correction
        load = known.load + trend + self._gain * share * correction
        multiplier = TopMultiplier(load, trend, dt, inherited, removal_time)
        return multiplier, load + _DAMPING * correction

    def _inherited(self, level: TimeLevel, dt: float) -> tuple[np.ndarray | None, float]:
        """Return the jumps from longer steps that this step leaves, and the time to remove them.

        Removing them in one short step would take a spike in the pressure.
        """
        known = level.multiplier
        if known is None:
            return None, 0.0
        inherited = known.inherited
        removal_time = known.removal_time
        if dt < known.dt:
            inherited = level.jumps
            removal_time = self._removal_time(level.jumps, known)
        if inherited is None or removal_time <= dt:
            return None, 0.0
        return (1 - dt / removal_time) * inherited, removal_time - dt

    def _removal_time(self, jumps: np.ndarray, known: TopMultiplier) -> float:
        """Return the time to remove all the jumps, at the rate at which the last steps did so."""
        if known.inherited is None:
            return known.dt
        whole, old, new = self._norms(jumps, known.inherited, jumps - known.inherited)
        rate = old / known.removal_time + new / known.dt
        return whole / rate if rate else 0.0

    def _norms(self, *arrays: np.ndarray) -> list[float]:
        squares = [np.vdot(each, each) for each in arrays]
        return np.sqrt(reduce(self._problem.comm, squares, MPI.SUM)).tolist()

    def _known(self, level: TimeLevel, correction: np.ndarray, dt: float) -> TopMultiplier:
        """Return the last multiplier with its trend scaled to this dt, or else a new start."""
        known = level.multiplier
        if known is None:
            return self._first(level, dt)
        if dt == known.dt:
            return known
        rescaled = TopMultiplier(known.load, known.trend * (dt / known.dt), known.dt)
        if dt < 1.01 * known.dt:
            return rescaled
        # A multiplier that is still removing jumps is in proportion to 1/dt. Steps that grow
        # tenfold again and again would magnify it without bound.
        size, change, trend = self._norms(known.load, correction, rescaled.trend)
        returns = dt < 1.01 * (known.dt + known.removal_time)  # dt goes back to a recent length
        has_settled = trend < _SETTLED_TREND * size and (returns or change < _SETTLED * size)
        return rescaled if has_settled else self._first(level, dt)

    def _first(self, level: TimeLevel, dt: float) -> TopMultiplier:
        """Return a starting multiplier, which has the effect of testing the convection with Rv.

        The gradient part of the convection then drives no flow.
        """
        moments = level.convection[:, : self._problem.reference.top]
        load = (RECONSTRUCTED_SHARE - 1) * self._problem.reconstruct.jumps(moments)
        return TopMultiplier(load, np.zeros(load.shape), dt)
