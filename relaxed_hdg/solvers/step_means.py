"""The means of the pressure and of the wall shear over one step.

Both are unbounded where the data jump, so their values at the ends of a step do not give their
mean. The scheme itself integrates them instead, as it would the equation dI/dt = p. The result is
the impulse that has changed the fluid's momentum in that step.
"""

from collections.abc import Sequence

import numpy as np

from .._support.arrays import combination
from ..state.averages import Stresses
from ..state.balance import MomentumBalance
from ..state.core import FlowCore
from ..state.recovered import State
from .history import History
from .schemes import Scheme


def step_means(
    core: FlowCore,
    scheme: Scheme,
    balances: Sequence[MomentumBalance],
    past: History,
    new: State,
    spans_jump: bool,
) -> tuple[Stresses, ...]:
    """Return the means over the earlier steps in `past`, and then over this one. Collective.

    Parameters
    ----------
    core
        The core of the flow.
    scheme
        The scheme of this step, which may be the starter of a multistep scheme.
    balances
        The solved momentum balance of each of its stages.
    past
        The history from which the step started.
    new
        The state at the end of the step.
    spans_jump
        Whether the scheme reached back across a jump in the data.
    """
    earlier = past.means
    if len(earlier) < scheme.history - 1:  # the averaging has only just begun
        last = _of_state(core, new)
        if spans_jump:  # the state then has the pressure of this step alone
            return (*earlier, last)
        first = _of_state(core, past.state)
        return (*earlier, Stresses(*((one + other) / 2 for one, other in zip(first, last))))
    needed = earlier[len(earlier) - scheme.history + 1 :]
    stages = [_of_stage(balance) for balance in balances]
    pressure = _integrate(scheme, [s.pressure for s in needed], [s.pressure for s in stages])
    shear = _integrate(scheme, [s.wall_shear for s in needed], [s.wall_shear for s in stages])
    return (*earlier, Stresses(pressure, shear))


def _of_state(core: FlowCore, state: State) -> Stresses:
    return Stresses(state.recovered.pressure, core.wall_shear(state))


def _of_stage(balance: MomentumBalance) -> Stresses:
    velocity = balance.solution.velocity[balance.terms.problem.boundary.cells]
    return Stresses(balance.pressure, balance.terms.wall_stress.shear(velocity, balance.data))


def _integrate(scheme: Scheme, earlier: list[np.ndarray], stages: list[np.ndarray]) -> np.ndarray:
    """Return the mean over this step, from the earlier steps' means and the stages' values."""
    # The integrals are divided by dt, and count from the start of this step.
    integrals = [np.zeros(stages[0].shape)]
    for mean in reversed(earlier):
        integrals.insert(0, integrals[0] - mean)
    for stage, value in zip(scheme.stages, stages):
        integrals.append(combination([(scheme.gamma, value), *zip(stage.mass, integrals)]))
    return integrals[-1]
