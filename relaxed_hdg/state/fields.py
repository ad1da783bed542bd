"""The Firedrake Functions that a flow hands out, and keeps current from then on."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd

from .._support.adjoint import TapeRecorder
from .._support.guards import Guards
from ..method.problem import DiscreteProblem
from .recovered import State


class OutputFields:
    def __init__(self, problem: DiscreteProblem) -> None:
        self._spaces, self._functions = problem.spaces, dict[str, fd.Function]()
        self._guards, self._tape = Guards(problem.comm), TapeRecorder()
        moved = "the mesh has moved since the Flow was made; make a new Flow"
        self._guards.add("mesh", problem.mesh.coordinates, moved)

    def check_unchanged(self, *names: str) -> None:
        """Raises if a script has written to the "mesh" or to a velocity. Collective."""
        self._guards.check(*names)

    def copy(self, name: str, state: State) -> fd.Function:
        """A Function that costs later steps nothing."""
        function = fd.Function(getattr(self._spaces, name), name=name)
        self._write(name, function, state)
        return function

    def live(self, name: str, state: State) -> fd.Function:
        if name not in self._functions:
            self._functions[name] = function = self.copy(name, state)
            self._tape.wrote(function)
            if name != "pressure":
                remedy = f"flow.{name} was written to, but is an output; use flow.set_velocity"
                self._guards.add(name, function, remedy)
        return self._functions[name]

    def update(self, state: State, inputs: Sequence[Any]) -> None:
        """A user may hold these Functions, or forms made of them, without asking again."""
        if "pressure" in self._functions:
            _ = state.recovered.pressure  # may solve, and so fail, before anything has changed
        self._tape.solved(*inputs)
        for name, function in self._functions.items():
            self._write(name, function, state)
            self._guards.accept(name)
            self._tape.wrote(function)

    def _write(self, name: str, function: fd.Function, state: State) -> None:
        if name == "pressure":
            self._spaces.write_pressure(function, state.recovered.pressure)
        else:
            velocity = state.level.reconstructed if name == "velocity" else state.level.raw
            self._spaces.write_velocity(function, velocity)
