"""The linear problem inside every Stokes solve and every stage of a time step."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from .._support.arrays import combination
from ..flow import Flow
from ..linalg.condensation import TermSizes
from ..linalg.null_space import NullSpace
from ..linalg.options import SolverOptions
from ..linalg.outlet_coupling import OutletCoupling
from ..linalg.saddle_point import SaddlePointSolver
from ..linalg.top_moments import TopMomentPreconditioner
from ..method.cell_system import CellSystem, Systems
from ..method.data import DataMoments
from ..method.modes import FacetUnknowns
from ..method.outlets import OutletLaws
from ..method.problem import DiscreteProblem
from ..method.scalars.equation import ScalarLevel, buoyant
from ..method.stokes_terms import StokesTerms
from ..method.time_level import NONE, TimeLevel
from ..state.balance import MomentumBalance
from ..state.core import FlowCore

_LOAD = PETSc.Log.Event("HDGLoad")
# A rank may keep its element matrices if they have fewer entries, and so take under about 50 MB.
_MOST_KEPT = 2**21


def core_of(flow: Flow) -> FlowCore:
    """Return the core of the flow given to a solver, after checking that its mesh is unchanged."""
    if not isinstance(flow, Flow):
        raise TypeError(f"a solver takes a Flow, not {type(flow).__name__}")
    flow.core.fields.check_unchanged("mesh")
    return flow.core


class LinearSolver:
    """The solver of the linear problem in a Stokes solve, or in a stage of a time step.

    The problem is σ M (u - past) + Stokes(u, p) = data + buoyancy - Σ weight · convection(level),
    with the mass shift σ. `prepare` factors its matrix, and `solve` takes one right-hand side.

    Parameters
    ----------
    problem
        The discrete flow problem.
    options
        The PETSc options of the trace system.
    carries_multiplier
        Whether the time steps carry the top multiplier. If so, the preconditioner `top_moments` is
        built with each matrix.
    """

    def __init__(
        self, problem: DiscreteProblem, options: SolverOptions, carries_multiplier: bool = False
    ) -> None:
        self.top_moments = TopMomentPreconditioner(problem) if carries_multiplier else None
        self._problem = problem
        self.iterates = options.splits
        self.condensed = SaddlePointSolver(self._problem, options)
        self.prepared: tuple[StokesTerms, float] | None = None  # the factored terms and σ
        # The Stokes and mass matrices of each chunk of cells, keyed by the chunk's first cell.
        self._kept: dict[int, tuple[CellSystem, np.ndarray]] | None = None
        self._is_small = problem.geometry.cells * problem.reference.size**2 < _MOST_KEPT

    @cached_property
    def null_space(self) -> NullSpace:
        """The rigid motions that the steady problem leaves free."""
        return NullSpace(self._problem, self.iterates)

    def prepare(
        self,
        terms: StokesTerms,
        mass_shift: float,
        stored: Systems | None = None,
        drifts: bool = False,
    ) -> None:
        """Factor the matrix, if the viscosity, the penalty or the mass shift is new. Collective.

        Parameters
        ----------
        terms
            The viscous and pressure terms, for one viscosity and one penalty.
        mass_shift
            σ, which is 1 / (γ dt) in a time step, and 0 in a steady solve.
        stored
            A function that returns the element matrices of `terms.system`, if the caller has stored
            them.
        drifts
            Whether later solves will have a different viscosity, and pass the difference as their
            `remainder`.
        """
        if self.prepared == (terms, mass_shift):
            return
        if self.prepared is None or self.prepared[0] is not terms:
            self._kept = None
        elif self._kept is None and self._is_small:
            self._kept = {}  # dt has changed, and is likely to change again
        stokes_systems = stored or terms.system

        def with_mass(cells: slice) -> CellSystem:
            stokes, mass = self._stokes_and_mass(stokes_systems, cells)
            mass = mass_shift * mass
            if self.top_moments is not None:
                self.top_moments.add_cells(cells, stokes, mass, drifts)
            return replace(stokes, velocity=stokes.velocity + mass)

        unknowns = self._problem.unknowns
        term_sizes = TermSizes.of(terms, mass_shift)
        if mass_shift:
            self.set_system(with_mass, unknowns, term_sizes)
        else:
            self.set_system(stokes_systems, self.null_space.pinned(unknowns), term_sizes)
        if self.top_moments is not None:
            self.top_moments.finish()
        self.prepared = terms, mass_shift
        sides = np.zeros(unknowns.used.shape)
        condensed = self.condensed
        self._coupling = OutletCoupling(self._problem, lambda load: condensed.solve(load, sides))

    def _stokes_and_mass(self, systems: Systems, cells: slice) -> tuple[CellSystem, np.ndarray]:
        if self._kept is not None and cells.start in self._kept:
            return self._kept[cells.start]
        matrices = systems(cells), self._problem.operators.mass(cells)
        if self._kept is not None:
            self._kept[cells.start] = matrices
        return matrices

    def set_system(self, systems: Systems, unknowns: FacetUnknowns, term_sizes: TermSizes) -> None:
        """Condense and factor any system, in place of the one that was prepared. Collective.

        Newton's method factors its approximate Jacobian in this way. After that, `solve` needs a
        new call of `prepare`.

        Parameters
        ----------
        systems
            A function that returns the element matrices of a slice of cells.
        unknowns
            Which facet unknowns are used, and which are fixed.
        term_sizes
            The sizes of the viscous and mass terms, which a preconditioner needs.
        """
        self.prepared = None
        self.condensed.set_system(systems, unknowns, term_sizes)

    @contextmanager
    def relative_tolerance(self, rtol: float) -> Iterator[None]:
        """Set the relative tolerance of the trace system's KSP for the solves in a `with` block."""
        ksp = self.condensed.ksp
        usual = ksp.getTolerances()[0]
        ksp.setTolerances(rtol=rtol)
        try:
            yield
        finally:
            ksp.setTolerances(rtol=usual)

    def response(
        self, load: np.ndarray, past_distal: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for a load alone, with zero data, to two digits or better. Collective.

        Parameters
        ----------
        load
            The right-hand side, as [cell, divergence-free function].
        past_distal
            The past pressure on each Windkessel's capacitor.

        Returns
        -------
        velocity
            The velocity, as [cell, divergence-free function].
        distal
            The new pressure on each Windkessel's capacitor.
        """
        with self.relative_tolerance(1e-3):
            solution = self.condensed.solve(load, np.zeros(self._problem.unknowns.used.shape))
        if not self._problem.outlets.count:
            return solution.velocity, NONE
        assert self.prepared is not None
        laws = self._problem.outlets.laws(self.prepared[1], past_distal)
        solution, _, fluxes = self._coupling(solution, laws.impedances, laws.memories)
        return solution.velocity, laws.distal(fluxes)

    def tested_convection(self, convection: np.ndarray) -> np.ndarray:
        """Return the convection against the test functions that `solve` uses for it. Collective.

        Those are a mixture of v and Rv if the top multiplier is carried. Otherwise they are Rv in a
        pressure-robust variant, and v in the others.

        Parameters
        ----------
        convection
            The convection tested with v, as [cell, divergence-free function]. It may be
            overwritten.
        """
        if self.top_moments is None:
            return self._problem.tested(convection)
        return self._problem.tested_beside_multiplier(convection)

    def solve(
        self,
        data: DataMoments,
        past: np.ndarray | None = None,
        convected: Sequence[tuple[float, TimeLevel]] = (),
        sequence: Hashable = None,
        laws: OutletLaws | None = None,
        scalars: tuple[ScalarLevel, ...] = (),
        multiplier: np.ndarray | None = None,
        remainder: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> MomentumBalance:
        """Solve the linear problem with the matrix that `prepare` has factored. Collective.

        Parameters
        ----------
        data
            The moments of the forcing and of the boundary data.
        past
            The scheme's combination of past velocities, as [cell, divergence-free function]. A
            steady solve has none, and then takes neither `convected` nor `multiplier`.
        convected
            The time levels whose convection is explicit, each after its weight.
        sequence
            A key. Solves in time steps that have the same key start their iterations from each
            other's solutions.
        laws
            The laws of the Windkessel outlets. The default is their steady laws.
        scalars
            The scalars at the new time, whose buoyancy is added to the load.
        multiplier
            The load of the top multiplier, as [cell, top moment]. It is a known term of the
            left-hand side.
        remainder
            What the true viscosity adds to the factored one's rows, from `StokesTerms.remainder`,
            as [cell, divergence-free function] and [side, facet unknown]. It is a known term of the
            left-hand side too.

        Returns
        -------
        MomentumBalance
            The solution with the terms of its equation, from which pressure and forces are
            recovered.
        """
        assert self.prepared is not None
        terms, mass_shift = self.prepared
        problem = self._problem
        load, side_load, fixed = terms.loads(data)
        buoyancies = [(1.0, scalar.buoyancy()) for scalar in buoyant(scalars)]
        if buoyancies:
            load = load + problem.tested(combination(buoyancies))
        if past is not None:
            with _LOAD:
                explicit = problem.mass(past)
                explicit *= mass_shift
                convection = combination([(w, level.convection) for w, level in convected])
                explicit -= self.tested_convection(convection)
                if multiplier is not None:
                    explicit[:, : multiplier.shape[1]] -= multiplier
                load = np.add(explicit, load, out=explicit)
        if remainder is not None:
            load = load - remainder[0]
            side_load = side_load - remainder[1]
        if mass_shift:
            solution = self.condensed.solve(load, side_load, sequence)
        else:
            if not buoyancies:  # only the final solution's buoyancy has to be in balance
                self.null_space.check_balance(load, side_load)
            solution = self.condensed.solve(self.null_space.balanced(load, side_load), side_load)
        outlets = NONE, NONE
        if problem.outlets.count:
            laws = laws or problem.outlets.laws()
            solution, pressures, fluxes = self._coupling(solution, laws.impedances, laws.memories)
            outlets = pressures, laws.distal(fluxes)
            fixed = problem.outlets.with_pressures(fixed, pressures)
        if not mass_shift:
            solution = self.null_space.removed(solution)
        rest = 0.0 if past is None else past
        on_boundary = None if remainder is None else remainder[1][problem.boundary.sides]
        known = convected, mass_shift, rest, outlets, scalars, on_boundary, multiplier
        return MomentumBalance(terms, solution, data, fixed, *known)
