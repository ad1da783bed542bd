"""The Windkessel outlets of a flow: their fluxes, their laws, and the loads of their pressures.

An outlet with outward flux Q has the pressure p = R Q + q. The distal pressure q is that on its
capacitor, and obeys C dq/dt = Q - q / R_distal.
"""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from .._support.parallel import anywhere, reduce, warn
from ..mesh.boundary_parts import Key
from ..mesh.geometry import Geometry
from .boundary import Boundary
from .conditions import Windkessel, parameters_of
from .reference_cell import ReferenceCell

# How far an outlet's centre may lie from a saved one, as a fraction of its width. Refining moves
# the computed centre of an outlet with a curved rim.
_CENTRE_TOLERANCE = 0.05


class OutletLaws(NamedTuple):
    """The outlets' laws at the end of an implicit stage: p = R Q + q and q = share · Q + memory.

    Attributes
    ----------
    resistances
        The resistance R of each outlet.
    shares
        The derivative of each distal pressure q with respect to the outlet's flux Q.
    memories
        The part of each q that the capacitor retains from earlier time levels.
    """

    resistances: np.ndarray
    shares: np.ndarray
    memories: np.ndarray

    @property
    def impedances(self) -> np.ndarray:
        """The derivative of each outlet's pressure p with respect to its flux Q."""
        return self.resistances + self.shares

    def distal(self, fluxes: np.ndarray) -> np.ndarray:
        """Return the distal pressure q of each outlet, given the outward fluxes Q."""
        return self.shares * fluxes + self.memories


class Outlets:
    """The Windkessel outlets of one flow.

    Arrays of pressures and fluxes have an entry for each outlet, and are the same on all ranks. A
    `velocity` is [cell, divergence-free function]. Construction is collective.

    Parameters
    ----------
    boundary
        The flow's boundary. Each key with a `Windkessel` condition is one outlet.
    geometry
        The cells of the mesh.
    reference
        The reference cell of the velocity.

    Attributes
    ----------
    count
        The number of outlets, which may be zero.
    sides
        The indices of this rank's outlet sides, among the boundary sides.
    areas, centres
        The area of each outlet, and its centre as [outlet, component].
    are_all_openings
        Whether every open boundary is an outlet. A pressure common to all then drives no flow.
    """

    def __init__(self, boundary: Boundary, geometry: Geometry, reference: ReferenceCell) -> None:
        self._comm = boundary.comm
        self._shape = (geometry.cells, reference.solenoidal)
        parts = [part for part in boundary.parts if isinstance(part[2], Windkessel)]
        self._conditions: list[Any] = [condition for *_, condition in parts]
        self._keys = [key for key, *_ in parts]
        self._boundary = boundary
        self.count = len(parts)
        masks = np.reshape([mask for _, mask, _ in parts], (self.count, len(boundary.sides))) > 0
        self.sides = np.flatnonzero(masks.any(0))
        self._members, self._cells = masks[:, self.sides].astype(float), boundary.cells[self.sides]
        means = reference.normal_moments[boundary.local[self.sides], 0, : reference.solenoidal]
        self._rows = geometry.sign[self._cells, None] * means
        self.are_all_openings = not anywhere(self._comm, (~boundary.closed & ~masks.any(0)).any())
        areas = boundary.of(geometry.side_areas)[self.sides]
        self.areas = self.sum(areas)
        for (key, *_), area, (_, capacitance, distal) in zip(
            parts, self.areas, self._parameters().T
        ):
            if not area:
                raise ValueError(f"the Windkessel on {key!r} has no facets")
            if capacitance and not distal:
                warn(
                    self._comm,
                    f"the capacitance on {key!r} has no effect without a distal_resistance. The "
                    "two-element model is Windkessel(0, capacitance, resistance)",
                )
        centres = geometry.side_corners(boundary.sides[self.sides]).mean(1)
        self.centres = self.sum(areas[:, None] * centres) / self.areas[:, None]

    def _parameters(self) -> np.ndarray:
        return np.reshape(list(map(parameters_of, self._conditions)), (-1, 3)).T

    def index_of(self, where: Key) -> int:
        """Return the index of the outlet whose facets are exactly those of `where`. Collective."""
        chosen = self._boundary.select(where)
        for index, key in enumerate(self._keys):
            if not anywhere(self._comm, (self._boundary.select(key) != chosen).any()):
                return index
        known = ", ".join(map(repr, self._keys)) or "none"
        raise ValueError(f"{where!r} is not a Windkessel outlet. The keys of those are: {known}")

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Sum values that have a row for each of `sides` over each outlet. Collective."""
        return reduce(self._comm, self._members @ values, MPI.SUM)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return, for each of `sides`, the value of the outlet that the side belongs to."""
        return values @ self._members

    def fluxes(self, velocity: np.ndarray) -> np.ndarray:
        """Return the outward flux Q of the velocity through each outlet. Collective."""
        return self.sum(np.einsum("sn,sn->s", self._rows, velocity[self._cells]))

    def load(self, pressures: np.ndarray) -> np.ndarray:
        """Return the load -<p, v·n> of the pressures, as [cell, divergence-free function]."""
        load = np.zeros(self._shape)
        np.add.at(load, self._cells, -self.spread(pressures)[:, None] * self._rows)
        return load

    def with_pressures(self, fixed: np.ndarray, pressures: np.ndarray) -> np.ndarray:
        """Return a copy of the fixed facet unknowns, with the outlets' pressures added to λ.

        Parameters
        ----------
        fixed
            The values of the fixed unknowns, as [boundary side, facet unknown].
        pressures
            The pressure p of each outlet.
        """
        fixed = fixed.copy()
        fixed[self.sides, 0] += self.spread(pressures)
        return fixed

    def laws(self, mass_shift: float = 0.0, past: np.ndarray | float = 0.0) -> OutletLaws:
        """Return the laws of a stage that solves C σ (q - past) = Q - q / R_distal.

        Parameters
        ----------
        mass_shift
            The stage's σ, or 0 for a steady flow.
        past
            The scheme's combination of earlier distal pressures, for each outlet.
        """
        resistances, capacitances, distal = self._parameters()
        lag = mass_shift * capacitances * distal
        return OutletLaws(resistances, distal / (1 + lag), lag / (1 + lag) * past)

    def settled(self, velocity: np.ndarray, distal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pressures p and q of each outlet at a given velocity. Collective.

        Parameters
        ----------
        velocity
            The velocity, which gives the fluxes Q.
        distal
            The distal pressures q. An outlet with a capacitor keeps its entry, unless the entry is
            NaN. The other outlets get the steady value R_distal Q.
        """
        resistances, capacitances, beyond = self._parameters()
        fluxes = self.fluxes(velocity)
        distal = np.where((capacitances * beyond > 0) & ~np.isnan(distal), distal, beyond * fluxes)
        return resistances * fluxes + distal, distal

    def charged(
        self, velocity: np.ndarray, distal: np.ndarray, outlet: int, pressure: float
    ) -> np.ndarray:
        """Return the distal pressures q, with one changed to set that outlet's p. Collective.

        Parameters
        ----------
        velocity
            The velocity, which gives the fluxes Q.
        distal
            The present q of each outlet.
        outlet
            The index of the outlet to change.
        pressure
            The pressure p that this outlet should have.

        Raises
        ------
        ValueError
            If the outlet lacks a capacitance or a distal resistance.
        """
        resistance, capacitance, beyond = self._parameters()[:, outlet]
        if capacitance * beyond == 0:
            raise ValueError(
                f"the pressure on {self._keys[outlet]!r} follows from its flux alone. To be set, a "
                "Windkessel needs a capacitance and a distal_resistance"
            )
        distal = distal.copy()
        distal[outlet] = pressure - resistance * self.fluxes(velocity)[outlet]
        return distal

    def save(self, distal: np.ndarray) -> list[list[float]]:
        """Return a row for each outlet with its distal pressure and its centre, for a checkpoint.

        The centre identifies the outlet, since it does not depend on how a script names it.
        """
        return np.column_stack([distal, self.centres]).tolist()

    def restored(self, saved: list[list[float]], velocity: np.ndarray) -> np.ndarray:
        """Return the saved distal pressures, matched to the outlets by their centres. Collective.

        Parameters
        ----------
        saved
            The result of `save`.
        velocity
            The restored velocity. An outlet that was not saved gets the steady q for its flux.
        """
        distal = np.full(self.count, np.nan)
        room = _CENTRE_TOLERANCE * self.areas ** (1 / (self.centres.shape[1] - 1))
        lost = []
        for pressure, *centre in saved:
            miss = np.abs(self.centres - centre).max(1, initial=0)
            # Concentric outlets have one centre, and are told apart by their order.
            candidates = np.flatnonzero((miss <= room) & np.isnan(distal))
            if len(candidates):
                distal[candidates[0]] = pressure
            else:
                lost.append(centre)
        is_new = np.isnan(distal)
        if lost and is_new.any():
            warn(
                self._comm,
                f"no Windkessel lies where a saved one did, at {tuple(lost[0])}. The one on "
                f"{self._keys[is_new.argmax()]!r} starts with the pressure of a steady flow",
            )
        return self.settled(velocity, distal)[1] if is_new.any() else distal
