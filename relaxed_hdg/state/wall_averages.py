"""Means over time of the wall shear τ, and of its magnitude |τ|.

On each side τ is a polynomial, and so are its mean and its variance. The magnitude is not: it has a
kink wherever τ passes through zero, so interpolating it fails beside each separation point. But the
mean magnitude lies between the magnitude of the mean and the root mean square, which has the same
kinks. So only the ratio of the mean magnitude to the root mean square is interpolated. That is
exact for a steady flow, and for any shear that keeps its shape along the side.
"""

import numpy as np

from ..method.problem import DiscreteProblem
from ..method.wall_stress import at_wall_points, from_wall_nodes, wall_nodes
from .snapshot import NodalValues, Snapshot


def _ratio(size: np.ndarray, rms: np.ndarray) -> np.ndarray:
    return np.divide(size, rms, out=np.ones(size.shape), where=rms != 0)


class WallAverages:
    """The running means of the wall shear τ on every boundary side.

    Parameters
    ----------
    problem
        The discretised flow problem.

    Attributes
    ----------
    shear
        The mean of τ, as [boundary side, wall node, component].
    size, variance
        The means of |τ| and of |τ - mean τ|², as [boundary side, wall node of degree 2k].
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._cell = cell = problem.reference
        self._degree = 2 * cell.degree
        self._to_fine_nodes = from_wall_nodes(cell, wall_nodes(cell, self._degree))
        sides = len(problem.boundary.sides)
        self.shear = np.zeros((sides, cell.facet_modes, cell.dim))
        self.size = np.zeros((sides, len(self._to_fine_nodes)))
        self.variance = np.zeros(self.size.shape)

    def _fine_sizes(self, values: np.ndarray) -> np.ndarray:
        """Return the magnitude of a vector field on the walls, at the wall nodes of degree 2k."""
        return np.linalg.norm(self._to_fine_nodes @ values, axis=2)

    def add(self, shear: np.ndarray, share: float) -> None:
        """Add the wall shear of one step to the means.

        Parameters
        ----------
        shear
            The shear, as [boundary side, wall node, component].
        share
            The step's fraction of all the time averaged so far, this step included.
        """
        change = shear - self.shear
        self.variance += share * self._fine_sizes(change) ** 2
        self.variance *= 1 - share
        self.size += share * (self._fine_sizes(shear) - self.size)
        self.shear += share * change

    def at(self, sides: np.ndarray, facet_points: np.ndarray) -> np.ndarray:
        """Return the components of the mean of τ, followed by the mean of |τ|, at points on walls.

        This method is a `WallField`.

        Parameters
        ----------
        sides
            The boundary side of each point. A column of sides evaluates all points on each side.
        facet_points
            The points on the reference facet, as [point, coordinate].
        """
        shear = at_wall_points(self._cell, self.shear, sides, facet_points)
        nodal_rms = np.sqrt(self._fine_sizes(self.shear) ** 2 + self.variance)
        nodal = np.stack([self.size, nodal_rms, self.variance], axis=2)
        interpolated = at_wall_points(self._cell, nodal, sides, facet_points, self._degree)
        size, rms, variance = np.split(interpolated, 3, axis=-1)
        # The quotient has a pole if the interpolated root mean square passes through zero.
        lowest = _ratio(self.size, nodal_rms).min(1)[sides, None]
        ratio = np.maximum(_ratio(size, rms), lowest)
        least = np.linalg.norm(shear, axis=-1, keepdims=True)
        most = np.sqrt(least**2 + np.maximum(variance, 0))
        return np.concatenate([shear, np.clip(ratio * most, least, most)], axis=-1)

    def save(self, snapshot: Snapshot, nodal: NodalValues) -> None:
        """Add the means to the snapshot."""
        spread = np.stack([self.size, self.variance], axis=2)
        means = self.at(np.arange(len(self.shear))[:, None], wall_nodes(self._cell))
        snapshot.functions["mean_wall_shear"] = nodal.from_walls(means)
        snapshot.functions["wall_shear_spread"] = nodal.from_walls(spread, self._degree)

    def restore(self, snapshot: Snapshot, nodal: NodalValues) -> None:
        """Replace the means by those in the snapshot."""
        values = nodal.to_walls(snapshot.functions["mean_wall_shear"])
        self.shear = values[..., :-1].copy()
        if "wall_shear_spread" in snapshot.functions:
            spread = nodal.to_walls(snapshot.functions["wall_shear_spread"], self._degree)
            self.size, self.variance = spread[..., 0].copy(), spread[..., 1].copy()
            return
        # Formats 3 and 4 hold the mean of |τ| only at the wall nodes of degree k, and no variance.
        # So take the least variance that is consistent with that mean.
        excess = values[..., -1] - np.linalg.norm(self.shear, axis=2)
        least = self._fine_sizes(self.shear)
        self.size = least + np.maximum(excess @ self._to_fine_nodes.T, 0)
        self.variance = self.size**2 - least**2
