"""A scalar's steady state in a given wind."""

from functools import partial

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from .._support.interrupts import interrupted, interruptible
from .._support.parallel import anywhere, total
from ..linalg.matrices import callbacks
from ..linalg.monitors import run_monitored
from ..linalg.options import SolverOptions
from ..linalg.scalar_trace import ScalarTraceSolver
from ..linalg.trace_ksp import ksp_outcome, read_options
from ..method.scalars.approximate_jacobian import ApproximateScalarJacobian
from ..method.scalars.diffusion import StoredDiffusion
from ..method.scalars.equation import ScalarEquation, ScalarLevel

_OUTER = {"ksp_type": "fgmres", "ksp_rtol": 1e-7, "ksp_max_it": 300, "ksp_gmres_restart": 100}
_ROUND_OFF = 1e-15  # a residual this small, relative to the scalar, is round-off


class SteadyScalar:
    """The solver of one scalar's steady equation, which is linear once the wind is known.

    FGMRES solves the exact equation, and its options have the further prefix `steady_`. The
    preconditioner solves with an approximate Jacobian, which can be condensed.

    Parameters
    ----------
    equation
        The scalar's discrete equation.
    options
        The flow's solver options, from which the scalar's are derived.
    """

    def __init__(self, equation: ScalarEquation, options: SolverOptions) -> None:
        self._equation = equation
        self._problem = (problem := equation.problem)
        self._options = options.of_scalar(equation.name, steady=True)
        self._options.add_defaults(_OUTER, "steady_")
        self.condensed = ScalarTraceSolver(problem, self._options)
        self._stored: StoredDiffusion | None = None
        self._failure: ConvergenceError | None = None
        self._shape = problem.geometry.cells, problem.reference.scalar_modes
        sizes = ((self._shape[0] * self._shape[1], None),) * 2
        matrix = PETSc.Mat().createPython(sizes, callbacks(self, "mult"), problem.comm)
        matrix.setUp()
        self._change, self._residual = matrix.createVecs()
        self._ksp = PETSc.KSP().create(problem.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setOptionsPrefix(f"{self._options.options_prefix}steady_")
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(callbacks(self, "apply"))
        read_options(self._ksp, self._options)

    def stored(self, scalar: ScalarLevel) -> StoredDiffusion:
        """Return the diffusion matrices for this scalar's data, computing them only if new."""
        terms = self._equation.diffusion(scalar.data)
        if self._stored is None or self._stored.terms is not terms:
            self._stored = StoredDiffusion(self._problem, terms)
        return self._stored

    def check(self, scalar: ScalarLevel, wind: np.ndarray | None = None) -> None:
        """Raise a ValueError if no boundary condition fixes the steady state. Collective.

        Parameters
        ----------
        scalar
            The scalar, with its data.
        wind
            Ru, as [cell, divergence-free function]. If it is given, a scalar that does not diffuse
            must have a Value where this wind enters.
        """
        problem = self._problem
        boundary = self._equation.boundary
        name = self._equation.name
        holds = boundary.is_given
        if scalar.data.diffusivity:
            holds = holds | (scalar.data.boundary.transfer[:, 0, 0] > 0)
            remedy = "Give it a Value, or a Transfer with a positive h, on some boundary"
        else:
            remedy = "Without diffusion it needs a Value where the fluid enters"
            if wind is not None:
                fluxes = problem.side_fluxes(wind)
                noise = 1e-9 * total(problem.comm, np.abs(fluxes).max(initial=0))
                holds = holds & (boundary.of(fluxes) < -noise)
        if not anywhere(problem.comm, holds.any()):
            raise ValueError(
                f"nothing fixes the steady state of {name!r}. {remedy}, or use TimeStepper. For a "
                "flow to start from, solve before making the Scalar"
            )

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Write the product of the scaled operator of transport and diffusion and `x` into `y`."""
        assert self._stored is not None
        change = x.array_r.reshape(self._shape) / self._weights
        rows = self._scalar.transport_of(change, self._wind) + self._stored(change)
        y.array_w[:] = (rows / self._weights).ravel()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner to `x`, and write the result into `y`.

        After a failure or an interrupt the result is NaN, which makes PETSc stop.
        """
        try:
            load = self._weights * x.array_r.reshape(self._shape)
            y.array_w[:] = (self._weights * self.condensed.solve(load, self._sides)).ravel()
        except ConvergenceError as error:  # cannot be raised through PETSc, which stops at a NaN
            self._failure = error
        if self._failure is not None or interrupted():
            y.array_w[:] = np.nan

    @interruptible
    def __call__(self, scalar: ScalarLevel, wind: np.ndarray) -> ScalarLevel:
        """Return the scalar's steady state in a given wind. Collective.

        Parameters
        ----------
        scalar
            The scalar with the data to use. Its values are ignored, and the solve starts from zero.
        wind
            Ru, as [cell, divergence-free function].

        Raises
        ------
        ValueError
            If no boundary condition fixes the steady state.
        ConvergenceError
            If FGMRES or its preconditioner fails.
        """
        self.check(scalar, wind)
        self._scalar, self._wind, stored = scalar, wind, self.stored(scalar)
        approximate_jacobian = ApproximateScalarJacobian(self._problem, stored, wind, 0.0)
        unknowns = approximate_jacobian.unknowns
        self.condensed.set_system(
            approximate_jacobian.system, unknowns, approximate_jacobian.convection_dominates()
        )
        self._weights, self._sides = (
            approximate_jacobian.weights()[:, None],
            np.zeros(unknowns.used.shape),
        )
        self._failure, before = None, np.inf
        scalar = ScalarLevel(self._equation, np.zeros(self._shape), scalar.data, 0.0)
        for _ in range(5):  # each round starts from the true residual
            values = scalar.values
            rows = scalar.transport(wind).load + stored(values, stored.terms.loads(scalar.data))
            self._residual.array_w[:] = (rows / self._weights).ravel()
            size = total(self._problem.comm, np.sum((self._weights * values) ** 2)) ** 0.5
            residual = self._residual.norm()
            if not np.isfinite(residual):
                raise ConvergenceError(
                    f"the steady equation of {self._equation.name!r} overflows. Check its data"
                )
            if not _ROUND_OFF * size < residual < before / 10:
                break
            self._ksp.setTolerances(atol=_ROUND_OFF * size / 2)
            solve = partial(self._ksp.solve, self._residual, self._change)
            with self._options.inserted_options():
                run_monitored(self._problem.comm, solve, [])
            if self._ksp.getConvergedReason() < 0:
                raise self._failure or ConvergenceError(
                    f"the steady state of {self._equation.name!r} was not found: "
                    f"{ksp_outcome(self._ksp)}. The flow is as it was. Watch with "
                    f"-{self._ksp.getOptionsPrefix()}ksp_monitor. Closed streamlines need diffusion"
                )
            values = values - self._change.array_r.reshape(self._shape) / self._weights
            offset = self._problem.scalar_operators.mean(values)
            before = residual
            scalar = ScalarLevel(self._equation, values, scalar.data, offset)
        return scalar


class SteadyScalars:
    """The steady solvers of a flow's scalars, indexed by a `ScalarLevel`.

    Each is made when first needed, since a flow may get more scalars after its solver is made.

    Parameters
    ----------
    options
        The flow's solver options, from which each scalar's are derived.
    """

    def __init__(self, options: SolverOptions) -> None:
        self._options = options
        self._solvers = dict[str, SteadyScalar]()

    def __getitem__(self, scalar: ScalarLevel) -> SteadyScalar:
        if (name := scalar.equation.name) not in self._solvers:
            self._solvers[name] = SteadyScalar(scalar.equation, self._options)
        return self._solvers[name]

    def with_present_data(self, scalars: tuple[ScalarLevel, ...]) -> tuple[ScalarLevel, ...]:
        """Return the scalars with the present data, after `SteadyScalar.check` of each."""
        scalars = tuple(scalar.equation.level(scalar.values) for scalar in scalars)
        for scalar in scalars:
            self[scalar].check(scalar)
        return scalars
