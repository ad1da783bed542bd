"""The multiplier of the top normal moments, which the relaxed method leaves out of its matrix."""

from dataclasses import dataclass

import numpy as np

# With this multiplier u tends to Ru, so the convection may take any mixture of the two, for the
# transported velocity and for the test function alike. Either u or Ru alone gives larger
# eigenvalues than the conforming method has, and Ru gives several times larger ones on tetrahedra.
# This share of Ru gives about the smallest.
RECONSTRUCTED_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class TopMultiplier:
    """The modes of degree k of λ, as one time step hands them to the next.

    Attributes
    ----------
    load
        The term `forms.normal_moments` of those modes, as [cell, top moment].
    trend
        The change of the load that the next step expects.
    dt
        The step size for which the trend holds.
    inherited
        The jumps u - Ru that are left from earlier, longer steps, as [cell, top moment], or None.
    removal_time
        The time over which the inherited jumps are to be removed.
    """

    load: np.ndarray
    trend: np.ndarray
    dt: float
    inherited: np.ndarray | None = None
    removal_time: float = 0.0
