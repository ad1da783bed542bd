"""The steady equations, with Jacobian and preconditioner, for SNES."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.interrupts import interrupted
from .._support.parallel import largest, reduce, total
from ..linalg.condensation import Solution, TermSizes
from ..linalg.outlet_coupling import OutletCoupling
from ..linalg.saddle_point import SaddlePointSolver
from ..method.approximate_coupled_jacobian import ApproximateCoupledJacobian, Linearisation
from ..method.approximate_jacobian import ApproximateJacobian
from ..method.derivative import Derivative
from ..method.problem import DiscreteProblem
from ..method.stokes_terms import StokesTerms, StoredStokes
from ..method.time_level import TimeLevel, time_level
from ..method.viscosity.tangent import PrimalDualSlopes
from .linear import LinearSolver
from .scalar_coupling import LinearisedScalarCoupling, ScalarCoupling
from .steady_unknowns import LinearRows, SteadyUnknowns

_JACOBIAN = PETSc.Log.Event("HDGJacobianAction")
_STALE = 0.15  # the relative change at which the preconditioner is rebuilt
_UNIFORM = 1e-6  # a scalar's scale is at least this fraction of its size, however little it varies


class NewtonSystem:
    """The residual, the Jacobian and the preconditioner of the steady equations, for SNES.

    SNES sees only the change of the unknowns from a starting point, in the units of an energy norm.
    The flow's change is relative to the velocity, and a scalar's to its deviation from its mean. So
    the tolerances do not depend on units, on a scalar's offset, or on a large pressure.

    The Jacobian (`mult`) is exact and never assembled. The preconditioner (`apply`) solves with an
    approximate Jacobian, which can be condensed.

    Parameters
    ----------
    problem
        The discrete flow problem.
    linear
        The solver that factors the approximate Jacobian.
    convects
        Whether the momentum equation has its convection and, in pseudo-time, its mass term.
    """

    def __init__(self, problem: DiscreteProblem, linear: LinearSolver, convects: bool) -> None:
        self._problem = problem
        self._linear = linear
        self.convects = convects
        self._approximate_jacobian = ApproximateJacobian(problem)
        self._stored: StoredStokes | None = None
        self.layout = SteadyUnknowns(problem, 0)
        self.failure: ConvergenceError | None = None
        self.refusal: ValueError | None = None  # from the last viscosity that was not positive

    def begin(self, scalar_coupling: ScalarCoupling) -> None:
        """Start a steady solve with the present data and these scalars."""
        self.scalar_coupling = scalar_coupling
        self.layout = SteadyUnknowns(self._problem, len(scalar_coupling.active))
        if scalar_coupling.fixed_terms is not None:
            self.use(scalar_coupling.fixed_terms)
        self.forget_preconditioner()

    def use(self, terms: StokesTerms) -> StoredStokes:
        """Make these terms the linear part of the equations, and return their stored matrices."""
        if self._stored is None or terms is not self._stored.terms:
            self._stored = None  # frees the old blocks first
            vars(self).pop("rows", None)
            # The rows that recover the pressure take little memory beside a direct solver's
            # factors, and fixed terms will need them. So they come from the same pass.
            early = terms is self.scalar_coupling.fixed_terms and not self._linear.iterates
            self._stored = StoredStokes(terms, with_pressure_rows=early)
        self.rows = LinearRows(self.layout, self._stored, self._linear.null_space)
        return self._stored

    def _norm(self, vector: np.ndarray) -> float:
        return total(self._problem.comm, np.vdot(vector, vector)) ** 0.5

    def velocity_size(self, unknowns: np.ndarray) -> float:
        """Return the velocity's norm, with the energy weights of the last `start_from`."""
        return self._norm(self.layout.velocity(self._weights * unknowns))

    def start_from(
        self,
        unknowns: np.ndarray,
        weight: float = 1.0,
        mass_shift: float = 0.0,
        slopes: PrimalDualSlopes | None = None,
    ) -> float:
        """Set the starting point and the equations of the next solve, and scale them. Collective.

        Parameters
        ----------
        unknowns
            The starting point, as a vector that `SteadyUnknowns` lays out.
        weight
            The continuation parameter, which rises from 0 to 1. It scales the convection of
            momentum, the coupling of the scalars to the flow, and the shear rate in the viscosity.
        mass_shift
            If this σ is not 0, the equations are those of an implicit Euler step of length 1/σ from
            `unknowns`.
        slopes
            If given, the Jacobian has these in place of the viscosity's own derivative by the
            strain rate.

        Returns
        -------
        float
            The size that the flow's residuals are relative to.

        Raises
        ------
        ValueError
            If the viscosity at the starting point is not positive and finite.
        """
        self._slopes = slopes
        layout = self.layout
        scalar_coupling = self.scalar_coupling
        problem = self._problem
        velocity = layout.velocity(unknowns)
        values = layout.scalars(unknowns)
        if scalar_coupling.law is not None:
            self.use(scalar_coupling.terms(velocity, values, weight))
        self._start, self._weight, self._mass_shift, rows = unknowns, weight, mass_shift, self.rows
        load = rows.loads.cells + scalar_coupling.felt_buoyancy(values, weight)
        self._deviations = deviations = scalar_coupling.deviations(values)
        diffusion = scalar_coupling.diffusion(deviations, True)
        self._imbalance = rows(unknowns, load, rows.loads.sides, diffusion)
        wind = problem.reconstruct(velocity, rows.data.normal) if values else velocity
        self._weights = rows.weights(
            [own.weights() for own in scalar_coupling.approximate_jacobians(wind, 0.0)]
        )

        imbalance = self._imbalance / self._weights
        # At rest, the velocity is the round-off of a buoyancy that the pressure balances.
        floor = (
            1e-2 * weight * scalar_coupling.buoyancy(deviations) / layout.velocity(self._weights)
        )
        sizes = self.velocity_size(unknowns), self._norm(imbalance[: layout.first_scalar])
        size = max(*sizes, self._norm(floor)) or 1.0
        scale = np.full(layout.size, size)
        self._scales = []
        parts = map(layout.scalars, (scale, self._weights, imbalance))
        for own, weights, rest, whole, varying in zip(*parts, values, deviations):
            sizes = self._norm(weights * varying), _UNIFORM * self._norm(weights * whole)
            own[...] = own_size = max(*sizes, self._norm(rest)) or 1.0
            self._scales.append((size / own_size) ** 2)
        self._row_scale, self._unit = 1 / (scale * self._weights), scale / self._weights
        return size

    def unknowns(self, x: PETSc.Vec) -> np.ndarray:
        """Return the unknowns for SNES's vector `x`, which is a scaled change from the start."""
        return self._start + self._unit * x.array_r

    def forget_preconditioner(self) -> None:
        """Make the next `linearise` rebuild the preconditioner."""
        self._preconditioned_at: tuple[list[np.ndarray], np.ndarray, np.ndarray] | None = None

    def _rows_of(
        self,
        change: np.ndarray,
        convection: np.ndarray | None,
        viscous: tuple[np.ndarray, np.ndarray] | None,
        transport: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Return the linear terms of a change of the unknowns, plus the given nonlinear terms."""
        problem = self._problem
        layout = self.layout
        scalar_coupling = self.scalar_coupling
        values = layout.scalars(change)
        side_load: np.ndarray | float = 0.0
        load = self._weight * scalar_coupling.buoyancy(values)
        if convection is not None:
            load = load - self._weight * problem.tested(convection)
        if viscous is not None:
            load = load - viscous[0]
            side_load = -viscous[1]
        scalars = [a + b for a, b in zip(scalar_coupling.diffusion(values, False), transport)]
        if self._mass_shift:
            load = load - self.convects * self._mass_shift * problem.mass(layout.velocity(change))
            for rows, own in zip(scalars, values):
                rows += self._mass_shift * problem.scalar_operators.times_mass(own)
        return self.rows(change, load, side_load, scalars)

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """Write the scaled residual at `x` into `f`, or infinity if the viscosity is invalid."""
        layout = self.layout
        scalar_coupling = self.scalar_coupling
        unknowns = self.unknowns(x)
        viscous = None
        level = time_level(self._problem, layout.velocity(unknowns), self.rows.data)
        values = layout.scalars(unknowns)
        if scalar_coupling.law is not None:
            try:
                field = scalar_coupling.field(level.raw, values, self._weight)
            except ValueError as error:  # the line search steps back
                self.refusal, f.array_w[:] = error, np.inf
                return
            traces = layout.traces(unknowns, self.rows.loads.fixed)
            viscous = self.rows.stokes.terms.remainder(field, level.raw, traces)
        convection = level.convection if self.convects else None
        change = self._unit * x.array_r
        deviations = [a + b for a, b in zip(self._deviations, layout.scalars(change))]
        transport = scalar_coupling.transport(level.reconstructed, deviations)
        rows = self._rows_of(change, convection, viscous, transport)
        f.array_w[:] = self._row_scale * (self._imbalance + rows)

    def mult(self, jacobian: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Write the product of the scaled Jacobian and `x` into `y`."""
        with _JACOBIAN:
            layout = self.layout
            direction = self._unit * x.array_r
            at = self._at
            viscous = None
            change = layout.velocity(direction)
            changes = layout.scalars(direction)
            if at.field is not None:
                terms = self.rows.stokes.terms
                traces = layout.traces(direction)
                viscous = at.viscous(terms, change, traces, changes)
            convection = self._derivative(change) if self.convects else None
            rows = self._rows_of(direction, convection, viscous, at.transport(change, changes))
            y.array_w[:] = self._row_scale * rows

    def linearise(self, snes: PETSc.SNES, x: PETSc.Vec, jacobian: PETSc.Mat, _: PETSc.Mat) -> None:
        """Linearise the equations at `x`, and rebuild the preconditioner if it is out of date."""
        problem = self._problem
        layout = self.layout
        unknowns = self.unknowns(x)
        level = time_level(problem, layout.velocity(unknowns), self.rows.data)
        if self.convects:
            self._derivative = Derivative(problem, level)
        traces = layout.traces(unknowns, self.rows.loads.fixed)
        values = layout.scalars(unknowns)
        self._at = LinearisedScalarCoupling(
            problem, self.scalar_coupling, level, traces, values, self._weight
        )
        if self._slopes is not None:
            self._at.use(self._slopes)
        wind = self._weight * problem.variant.convected(level.raw, level.reconstructed)[0]
        fields = [wind, level.raw][: 1 + bool(values)] + self.scalar_coupling.deviations(values)
        viscosity = np.ones(1) if self._at.field is None else self._at.field.values
        point = fields, viscosity, np.array([self._mass_shift, self._weight * bool(values)])
        if self._is_stale(*point):
            self.forget_preconditioner()
            try:
                self._precondition(level, self.convects * wind, values)
                self._preconditioned_at = point
            except ConvergenceError as error:  # cannot be raised through PETSc; see `apply`
                self.failure = error

    def _is_stale(self, fields: list[np.ndarray], viscosity: np.ndarray, sizes: np.ndarray) -> bool:
        """Return whether the iterate has moved too far from where the preconditioner was built."""
        if self._preconditioned_at is None:
            return True
        comm = self._problem.comm
        old_fields, old_viscosity, old_sizes = self._preconditioned_at
        sums = [[np.sum((new - old) ** 2), np.sum(new**2)] for new, old in zip(fields, old_fields)]
        changes, squares = reduce(comm, np.array(sums), MPI.SUM).T
        drift = largest(comm, np.abs(np.log(viscosity / old_viscosity)).max(initial=0))
        moved = (np.abs(sizes - old_sizes) > 4 * _STALE * np.maximum(sizes, old_sizes)).any()
        return bool((changes > _STALE**2 * squares).any() or drift > 4 * _STALE or moved)

    def _precondition(self, level: TimeLevel, wind: np.ndarray, values: list[np.ndarray]) -> None:
        """Build and factor the approximate Jacobian at the present iterate."""
        problem = self._problem
        at = self._at
        stored = self.rows.stokes
        terms = stored.terms
        if at.field is not None:
            terms = StokesTerms(problem, at.field, terms.penalty)
        buoyancy = self._weight * self.scalar_coupling.rayleigh_numbers(
            values, terms.cell_viscosity
        )
        self._approximate_jacobian.widen(wind, terms.cell_viscosity, buoyancy)
        point = Linearisation(
            stored.system if at.field is None else terms.system,
            terms.facet_weights,
            level.raw,
            wind,
            self.convects * self._mass_shift,
            self._weight,
            at.slopes.strain,
            at.active(self._mass_shift, self._scales),
        )
        narrow = self._linear.null_space.pinned(problem.unknowns)
        self._coupled = coupled = ApproximateCoupledJacobian(
            problem, self._approximate_jacobian, narrow, point
        )
        self._linear.set_system(coupled.system, coupled.unknowns, TermSizes.of(terms, 0.0, True))
        solve = partial(_response, self._linear.condensed, coupled, 0 * self.rows.loads.sides)
        self._coupling = OutletCoupling(problem, solve)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner to `x`, and write the result into `y`.

        After a failure or an interrupt the result is NaN, which makes PETSc stop.
        """
        try:
            if self.failure is None:
                y.array_w[:] = self._correction(x.array_r / self._row_scale) / self._unit
        except ConvergenceError as error:
            self.failure = error
        if self.failure is not None or interrupted():
            y.array_w[:] = np.nan

    def _correction(self, rows: np.ndarray) -> np.ndarray:
        """Solve with the approximate Jacobian, for an unscaled residual."""
        layout = self.layout
        owners = self._problem.facets.owners
        pressures = layout.outlets(rows)
        side_load = np.zeros(self.rows.loads.sides.shape)
        side_load[owners] = layout.facets(rows)
        solve = partial(_condensed, self._linear.condensed)
        loads = layout.velocity(rows), side_load, layout.scalars(rows)
        velocity, traces, values = self._coupled.solve(solve, *loads)
        solution = Solution(velocity, traces)
        if len(pressures):  # the scalars' response to these is left to the Krylov method
            offsets = -pressures * self.rows.resistances
            solution, pressures, _ = self._coupling(solution, self.rows.laws.impedances, offsets)
        solution = self._linear.null_space.removed(solution)
        return layout.join(solution.velocity, solution.traces[owners], pressures, values)


def _condensed(
    solver: SaddlePointSolver, load: np.ndarray, side_load: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    solution = solver.solve(load, side_load)
    return solution.velocity, solution.traces


def _response(
    solver: SaddlePointSolver,
    coupled: ApproximateCoupledJacobian,
    side_load: np.ndarray,
    load: np.ndarray,
) -> Solution:
    """Return the flow's response to a load on its own rows, by the approximate Jacobian."""
    return Solution(*coupled.solve(partial(_condensed, solver), load, side_load, ())[:2])
