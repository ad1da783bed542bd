"""A user's viscosity, evaluated at the points of a `ViscosityField`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..._support.internals import CustomRule
from ..._support.parallel import anywhere, largest, whereabouts
from ..._support.signal import signals_in
from ..element_tensors import ElementTensors, Given
from ..expressions import Watch, functions_in, own_rule, scalar_field
from ..problem import DiscreteProblem
from .field import ViscosityField, viscosity_degree, viscosity_rule

_SETTLED = 20  # stages without a change, after which a viscosity counts as fixed again


def varies(viscosity: Any) -> bool:
    """Return whether a user's viscosity varies in space or with the flow.

    A number, or UFL of Constants alone, does not count as varying, even if it changes in time.
    """
    if not isinstance(viscosity, Expr):
        return callable(viscosity)
    is_real = isinstance(viscosity, fd.Function) and viscosity.ufl_element().family() == "Real"
    return bool(extract_domains(viscosity)) and not is_real


class _ShearRate(ufl.Coefficient):
    """The placeholder for the shear rate that a user's function is called with."""

    def evaluate(self, *_: Any) -> float:
        """Refuse conversion to a number, as in `math.exp(rate)`, where UFL recurses for hours."""
        raise TypeError("the shear rate is no number")


def _called(law: Callable[[Expr], Any], rate: _ShearRate) -> Any:
    try:
        return law(rate)
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            "a function for the viscosity takes one argument, the shear rate, which is UFL. So use "
            f"Firedrake's exp, max_value or conditional, not math, NumPy or if. It raised {error!r}"
        ) from error


class Slopes(NamedTuple):
    """The derivatives of ν at each quadrature point.

    Attributes
    ----------
    strain
        The derivative with respect to ∇u + ∇uᵀ, as [cell, entry, point], or None if ν does not
        depend on the shear rate.
    scalars
        The derivative with respect to the coefficients of each scalar that ν depends on, as
        [cell, point, mode]. The key is the scalar's index in the flow.
    """

    strain: np.ndarray | None
    scalars: dict[int, np.ndarray]


class ViscosityLaw:
    """A user's viscosity, compiled to give its values and derivatives at the quadrature points.

    Parameters
    ----------
    problem
        The discretisation of the flow.
    given
        The viscosity: UFL, or a Python function that takes the shear rate as UFL. Either may hold
        the `value` of scalars.
    live
        Returns the scalars' `value` Functions that the user has asked for, by index. It is called
        after `given`, since a Python function may be the first to ask for one.

    Attributes
    ----------
    expression
        The viscosity as UFL, with a placeholder for the shear rate.
    data
        The same expression, with placeholders for the scalars too.
    scalars
        The indices in the flow of the scalars that the viscosity depends on.
    follows_shear
        Whether the viscosity depends on the shear rate.
    follows_state
        Whether the viscosity depends on the shear rate or on a scalar.
    """

    def __init__(
        self, problem: DiscreteProblem, given: Any, live: Callable[[], dict[int, fd.Function]]
    ) -> None:
        self._problem = problem
        cell = problem.reference
        mesh = problem.mesh
        degree = viscosity_degree(cell)
        points, self._weights = viscosity_rule(cell)
        scheme: Any = "default" if cell.dim == 2 else CustomRule("positive", points, self._weights)
        space = problem.spaces.pointwise_space(degree, scheme)
        self._shear = _ShearRate(space)
        value = given if isinstance(given, Expr) else _called(given, self._shear)
        self.expression = scalar_field("the viscosity", value, mesh)
        if signals_in(self.expression):
            raise TypeError("viscosity cannot follow a Signal; write it as UFL of the flow's time")
        for function in functions_in(self.expression):
            if own_rule("the viscosity", function, on_boundary=False):
                raise ValueError("the viscosity is in a quadrature space; project it into DG first")

        found = extract_coefficients(self.expression)
        scalars = live()
        self.follows_shear = self._shear in found
        self._scalars = {
            index: problem.spaces.scalar_coefficient()
            for index, function in sorted(scalars.items())
            if any(function is other for other in found)
        }
        self.scalars = list(self._scalars)
        self.follows_state = self.follows_shear or bool(self.scalars)
        stand_ins = {scalars[index]: own for index, own in self._scalars.items()}
        self.data = ufl.replace(self.expression, stand_ins) if stand_ins else self.expression
        integrand = self.data * ufl.Argument(space, 0) / abs(ufl.JacobianDeterminant(mesh))
        self._form = integrand * ufl.dx(mesh, degree=degree, scheme=scheme)
        self._kernel, self._watch = ElementTensors(self._form, mesh), Watch(self.data)
        self._seen: ViscosityField | None = None
        self._unchanged = _SETTLED
        self._latest: tuple[list[np.ndarray], ViscosityField] | None = None

    def _evaluate(self, kernel: ElementTensors, given: Given) -> np.ndarray:
        """Return a kernel's integrand at the points, by dividing out the quadrature weights."""
        terms = np.concatenate(list(kernel.chunks(given)))
        return terms / self._weights.reshape(-1, *[1] * (terms.ndim - 2))

    def _inputs(self, velocity: np.ndarray, scalars: Sequence[np.ndarray]) -> dict:
        given = {own: scalars[index] for index, own in self._scalars.items()}
        given[self._problem.mesh.coordinates] = self._problem.geometry.nodes
        if self.follows_shear:
            given[self._shear] = self._problem.varying.kernel.shear_rate(velocity)
        return given

    def __call__(self, velocity: np.ndarray, scalars: Sequence[np.ndarray]) -> ViscosityField:
        """Evaluate the viscosity for a state of the flow. Collective.

        Parameters
        ----------
        velocity
            u as [cell, divergence-free function].
        scalars
            All the flow's scalars in order, each as [cell, mode].

        Returns
        -------
        ViscosityField
            The same object as in the last call, if nothing that the viscosity depends on has
            changed. The arrays are compared by identity, so they must not be changed in place.

        Raises
        ------
        ValueError
            If the viscosity is not positive and finite at every point.
        """
        state = [scalars[index] for index in self.scalars] + [velocity] * self.follows_shear
        known = None if anywhere(self._problem.comm, self._watch.changed()) else self._latest
        if known is not None and all(new is old for new, old in zip(state, known[0])):
            return known[1]
        given = self._inputs(velocity, scalars)
        values = self._evaluate(self._kernel, given)
        self._check(values, given)
        self._watch.accept()
        self._latest = state, ViscosityField.of(values)
        return self._latest[1]

    def has_settled(self) -> bool:
        """Return whether the viscosity can be treated as one fixed field. Collective.

        A viscosity that depends on the solution never can. Any other can until it changes, and
        again once `_SETTLED` calls in a row have found it unchanged.
        """
        if self.follows_state:
            return False
        before = self._seen
        self._seen = self(np.zeros(0), ())
        self._unchanged = self._unchanged + 1 if before in (None, self._seen) else 0
        return self._unchanged >= _SETTLED

    def to_factor(self, velocity: np.ndarray, scalars: Sequence[np.ndarray]) -> ViscosityField:
        """Return the viscosity with which to factor the matrix of a stage. Collective.

        For a law of the shear rate γ, this is the mean of ν and the stress's slope d(νγ)/dγ, but at
        least ν/2. The stage's iteration then contracts for any stress that rises with γ. For other
        laws it is ν. The arguments are those of `__call__`.
        """
        field = self(velocity, scalars)
        if not self.follows_shear or (slopes := self.slopes(velocity, scalars).strain) is None:
            return field
        strain = self._problem.varying.strain(velocity)
        half = np.einsum("ceq,ceq->cq", slopes, strain) / 2
        return ViscosityField.of(np.maximum(field.values + half, field.values / 2))

    def _check(self, values: np.ndarray, given: Given) -> None:
        """Raise ValueError, with the location, unless all values are positive and finite."""
        problem = self._problem
        bad = ~((values > 0) & (values < np.inf))
        if not anywhere(problem.comm, bad.any()):
            return
        places = problem.geometry.positions(viscosity_rule(problem.reference)[0])
        where = whereabouts(problem.comm, places[bad])[1]
        least = -largest(problem.comm, -np.nan_to_num(values[bad], nan=np.inf).min(initial=np.inf))
        found = f"falls to {least:.3g}" if least <= 0 else "is not finite"
        hint = ""
        if self.follows_shear and anywhere(problem.comm, (given[self._shear][bad] == 0).any()):
            hint = ". The shear rate is 0 there, so bound the law as Carreau's is"
        raise ValueError(f"the viscosity must be positive and finite, but {found} {where}{hint}")

    @cached_property
    def _derivatives(self) -> tuple[ufl.Coefficient, dict[Any, ElementTensors]]:
        """The direction for the shear rate, and a kernel for each nonzero derivative of ν."""
        ones = ufl.Coefficient(self._shear.ufl_function_space())
        directions = {self._shear: ones} if self.follows_shear else {}
        directions |= {c: ufl.Argument(c.ufl_function_space(), 1) for c in self._scalars.values()}
        kernels = {}
        for coefficient, direction in directions.items():
            form = expand_derivatives(ufl.derivative(self._form, coefficient, direction))
            if not form.empty():
                kernels[coefficient] = ElementTensors(form, self._problem.mesh)
        return ones, kernels

    def slopes(self, velocity: np.ndarray, scalars: Sequence[np.ndarray]) -> Slopes:
        """Return the derivatives of ν, for the arguments of `__call__`. Collective.

        A derivative is set to zero where it is not finite, as may happen in a fluid at rest.
        """
        given = self._inputs(velocity, scalars)
        ones, kernels = self._derivatives
        given[ones] = np.ones((len(velocity), len(self._weights)))
        found = {c: self._evaluate(kernel, given) for c, kernel in kernels.items()}
        found = {c: np.where(np.isfinite(slope), slope, 0) for c, slope in found.items()}
        by_scalar = {index: found[c] for index, c in self._scalars.items() if c in found}
        if self._shear not in found:
            return Slopes(None, by_scalar)
        rate = given[self._shear]
        factor = np.divide(found[self._shear], 2 * rate, out=np.zeros(rate.shape), where=rate > 0)
        return Slopes(factor[:, None] * self._problem.varying.strain(velocity), by_scalar)
