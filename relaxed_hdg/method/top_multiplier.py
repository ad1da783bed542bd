"""The multiplier of the top normal moments, which the relaxed method leaves out of its matrix."""

from dataclasses import dataclass

import numpy as np

# With this multiplier u tends to Ru, so convection may take any mixture of the two, for the
# transported velocity and for the test function alike. Either alone has larger eigenvalues than
# the conforming method, and Ru several times larger on tetrahedra. This share of Ru has the least.
RECONSTRUCTED_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class TopMultiplier:
    """The modes of degree k of λ, as one time step hands them to the next.

    Attributes
    ----------
    load
        `forms.normal_moments` of those modes, as [cell, top moment].
    trend
        The change of the load that the next step expects.
    dt
        The step for which the trend holds.
    inherited
        The jumps [cell, top moment] that are left from longer steps, if there are any.
    removal_time
        The time over which those are to be removed.
    """

    load: np.ndarray
    trend: np.ndarray
    dt: float
    inherited: np.ndarray | None = None
    removal_time: float = 0.0
