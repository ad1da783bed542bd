"""Carries the multiplier of the top normal moments from step to step.

Without that multiplier the relaxed method loses an order where convection dominates. Each step
takes it as a known load, and the jumps that remain correct it for the next one, as the divergence
corrects the pressure in an incremental projection method. So the matrix stays the relaxed one.
"""

import numpy as np
from mpi4py import MPI

from .._support.parallel import reduce
from ..linalg.top_moments import TopMomentPreconditioner
from ..method.convection import VelocityLevel
from ..method.problem import DiscreteProblem
from ..method.top_multiplier import RECONSTRUCTED_SHARE, TopMultiplier
from .schemes import Scheme

# The shares of each correction that act for one step, that stay in the multiplier, and that enter
# its trend. They are stable where the preconditioner reaches from 0.1 to 1.1 of the exact
# correction, or less where viscosity dominates. It reaches 0.15 to 1.
_DAMPING = 0.6
_GAINS = {1: 0.4, 2: 0.4, 3: 0.3}  # by the scheme's order
_TREND_GAIN = 0.02
# The most that a settled multiplier may change in a step, over its size: by a correction, and by
# its trend.
_SETTLED = 0.1, 0.3


class CarriedMultiplier:
    """Gives each step its multiplier.

    Parameters
    ----------
    problem
        The discrete flow problem.
    preconditioner
        It must belong to the matrix of the step.
    order
        That of the time integrator.
    """

    def __init__(
        self, problem: DiscreteProblem, preconditioner: TopMomentPreconditioner, order: int
    ) -> None:
        self._problem = problem
        self._preconditioner = preconditioner
        self._gain = _GAINS[order]

    def for_step(
        self, level: VelocityLevel, scheme: Scheme, dt: float
    ) -> tuple[TopMultiplier, np.ndarray]:
        """Return the multiplier to hand on, and the load for the step's stages. Collective.

        Parameters
        ----------
        level
            The solution from which the step starts.
        scheme
            That of this step, which may be the starter of a multistep scheme.
        dt
            The length of the step.
        """
        correction = self._preconditioner(level.jumps)
        if len(scheme.stages) > 1:  # the load acts for the whole step, and the matrix has γ dt
            correction *= scheme.gamma
        known = self._known(level, correction, dt)
        # Jumps that a longer step has left stand for a smaller error of the multiplier.
        lasting = min(1.0, dt / known.dt) * correction
        trend = known.trend + _TREND_GAIN * lasting
        load = known.load + trend + self._gain * lasting
        return TopMultiplier(load, trend, dt), load + _DAMPING * correction

    def _known(self, level: VelocityLevel, correction: np.ndarray, dt: float) -> TopMultiplier:
        """The last multiplier, with its trend for this step."""
        known = level.multiplier
        if known is None:
            return self._first(level, dt)
        if dt == known.dt:
            return known
        known = TopMultiplier(known.load, known.trend * (dt / known.dt), known.dt)
        # A multiplier that is still removing jumps is in proportion to 1/dt. Steps that grow
        # tenfold again and again would magnify it without bound.
        if dt > 1.01 * known.dt and not self._has_settled(known, correction):
            return self._first(level, dt)
        return known

    def _has_settled(self, known: TopMultiplier, correction: np.ndarray) -> bool:
        squares = [np.vdot(each, each) for each in (known.load, correction, known.trend)]
        size, *changes = np.sqrt(reduce(self._problem.comm, squares, MPI.SUM))
        return all(change < share * size for change, share in zip(changes, _SETTLED))

    def _first(self, level: VelocityLevel, dt: float) -> TopMultiplier:
        """The one that tests the convection with Rv, so that its gradient part moves nothing."""
        moments = level.convection[:, : self._problem.reference.top]
        load = (RECONSTRUCTED_SHARE - 1) * self._problem.reconstruct.jumps(moments)
        return TopMultiplier(load, np.zeros(load.shape), dt)
