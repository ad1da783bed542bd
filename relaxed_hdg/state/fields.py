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

Field = str | int  # a name of the flow's, or the place of a scalar


class OutputFields:
    def __init__(self, problem: DiscreteProblem) -> None:
        self._spaces = problem.spaces
        self._functions = dict[Field, fd.Function]()
        self._guards = Guards(problem.comm)
        self.tape = TapeRecorder()
        moved = "the mesh has moved since the Flow was made; make a new Flow"
        self._guards.add("mesh", problem.mesh.coordinates, moved)

    def check_unchanged(self, *names: str) -> None:
        """Raises if a script has written to the "mesh", a velocity or a scalar. Collective."""
        self._guards.check(*names)

    def copy(self, field: Field, state: State) -> fd.Function:
        """A Function that costs later steps nothing."""
        if isinstance(field, int):
            scalar = state.level.scalars[field]
            return self._spaces.scalar_function(scalar.values, scalar.equation.name)
        function = fd.Function(getattr(self._spaces, field), name=field)
        self._write(field, function, state)
        return function

    def live(self, field: Field, state: State) -> fd.Function:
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
        return {field: own for field, own in self._functions.items() if isinstance(field, int)}

    def refuse_in(self, name: str, fields: Sequence[Expr], remedy: str) -> None:
        """As data these would lag behind the solution, and give a wrong one."""
        found = [function for field in fields for function in extract_coefficients(field)]
        for field, function in self._functions.items():
            if any(function is other for other in found):
                raise ValueError(f"{name} cannot hold {self._label(field)}, an output. {remedy}")

    def update(self, state: State, inputs: Sequence[Any]) -> None:
        """A user may hold these Functions, or forms made of them, without asking again."""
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
