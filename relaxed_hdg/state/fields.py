"""The Firedrake Functions that a flow hands out, and keeps current from then on."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from .._support.adjoint import TapeRecorder
from .._support.guards import Guards
from ..method.problem import DiscreteProblem
from .recovered import State

Field = str | int  # "velocity", "raw_velocity" or "pressure", or the index of a scalar


class OutputFields:
    """The `Function`s that a flow has handed to the user, which every new state overwrites.

    A script's own writes to a velocity, a scalar or the mesh would be ignored by the solvers, so
    this class also detects them.

    Parameters
    ----------
    problem
        The discretised flow problem.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._spaces = problem.spaces
        self._functions = dict[Field, fd.Function]()
        self._guards = Guards(problem.comm)
        self.tape = TapeRecorder()
        moved = "the mesh has moved since the Flow was made; make a new Flow"
        self._guards.add("mesh", problem.mesh.coordinates, moved)

    def check_unchanged(self, *names: str) -> None:
        """Raise `ValueError` if a script has moved the mesh or written to an output. Collective.

        Parameters
        ----------
        *names
            What to check, such as "mesh". By default the mesh, the velocities and the scalars are
            all checked.
        """
        self._guards.check(*names)

    def copy(self, field: Field, state: State) -> fd.Function:
        """Return a `Field` of `state` as a new `Function`, which later steps do not update."""
        if isinstance(field, int):
            scalar = state.level.scalars[field]
            return self._spaces.scalar_function(scalar.values, scalar.equation.name)
        function = fd.Function(getattr(self._spaces, field), name=field)
        self._write(field, function, state)
        return function

    def live(self, field: Field, state: State) -> fd.Function:
        """Return the one `Function` of a field that `update` keeps current.

        Parameters
        ----------
        field
            "velocity", "raw_velocity" or "pressure", or the index of a scalar.
        state
            The flow's present state, which fills the `Function` on the first call.
        """
        if field not in self._functions:
            self._functions[field] = function = self.copy(field, state)
            self.tape.wrote(function)
            if field != "pressure":
                setter = "its set" if isinstance(field, int) else "flow.set_velocity"
                remedy = f"{self._label(field)} was written to, but is an output; use {setter}"
                self._guards.add(str(field), function, remedy)
        return self._functions[field]

    def _label(self, field: Field) -> str:
        name = self._functions[field].name()
        return f"the value of {name!r}" if isinstance(field, int) else f"flow.{name}"

    def live_scalars(self) -> dict[int, fd.Function]:
        """Return the scalars' `Function`s that have been handed out, by index."""
        return {field: own for field, own in self._functions.items() if isinstance(field, int)}

    def refuse_in(self, name: str, fields: Sequence[Expr], remedy: str) -> None:
        """Raise `ValueError` if any expression contains one of the output `Function`s.

        As data, an output would lag behind the solution and so give a wrong result.

        Parameters
        ----------
        name
            What the message calls the expressions, such as "the viscosity".
        fields
            The UFL expressions to search.
        remedy
            The advice that ends the message.
        """
        found = [function for field in fields for function in extract_coefficients(field)]
        for field, function in self._functions.items():
            if any(function is other for other in found):
                raise ValueError(f"{name} cannot hold {self._label(field)}, an output. {remedy}")

    def update(self, state: State, inputs: Sequence[Any]) -> None:
        """Write a new state into every `Function` that has been handed out.

        This cannot wait for the next request, since a user may hold the `Function`s, or forms made
        of them, without asking again.

        Parameters
        ----------
        state
            The new solution.
        inputs
            What the state was computed from, for pyadjoint's tape.
        """
        if "pressure" in self._functions:
            _ = state.recovered.pressure  # may solve, and so fail, before anything has changed
        self.tape.solved(*inputs)
        for field, function in self._functions.items():
            self._write(field, function, state)
            self._guards.accept(str(field))
            self.tape.wrote(function)

    def _write(self, field: Field, function: fd.Function, state: State) -> None:
        if isinstance(field, int):
            self._spaces.write_scalar(function, state.level.scalars[field].values)
        elif field == "pressure":
            self._spaces.write_pressure(function, state.recovered.pressure)
        else:
            velocity = state.level.reconstructed if field == "velocity" else state.level.raw
            self._spaces.write_velocity(function, velocity)
