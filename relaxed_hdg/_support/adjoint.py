"""The record of a flow on pyadjoint's tape, which raises rather than give a wrong derivative.

The library has no adjoint. If a flow depends on a control, replaying or differentiating the tape
raises NotImplementedError. Any other flow is fixed data, with the values it had at each step.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import firedrake as fd
from pyadjoint import AdjFloat, Block, OverloadedType, Tape, annotate_tape, get_working_tape
from pyadjoint.tape import no_annotations
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals


def _refuse(action: str) -> NoReturn:
    raise NotImplementedError(
        f"pyadjoint cannot {action} a relaxed_hdg flow that depends on a control. Solve the flow "
        "anew for each value, or under stop_annotating() to have it taken as fixed data"
    )


def _recordable(inputs: Iterable[Any]) -> Iterator[OverloadedType]:
    """Yield the objects that pyadjoint tracks, looking inside sequences and UFL expressions."""
    for value in inputs:
        if isinstance(value, OverloadedType):
            yield value
        elif isinstance(value, tuple | list):
            yield from _recordable(value)
        elif isinstance(value, Expr):
            terminals = traverse_unique_terminals(value)
            yield from (part for part in terminals if isinstance(part, OverloadedType))


class _ControlDependents:
    """The variables of a tape that depend on a control.

    pyadjoint marks these variables for a gradient, but not for a replay.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._found: set[Any] | None = None

    def forget(self) -> None:
        """Discard the variables found so far, so that the tape is searched again."""
        self._found = None

    def include(self, block: Block) -> bool:
        """Return whether an output of the block depends on a control."""
        if self._found is None:
            self._found = found = set()
            for other in self.tape.get_blocks():
                if any(v.is_control or v in found for v in other.get_dependencies()):
                    found.update(other.get_outputs())
        return any(output in self._found for output in block.get_outputs())


class _FlowBlock(Block):
    """A block that keeps its recorded output, and raises if an input depends on a control."""

    def __init__(self, inputs: Iterable[Any], output: Any, dependents: _ControlDependents) -> None:
        super().__init__()
        self._dependents = dependents
        self._value = output.copy(deepcopy=True) if isinstance(output, fd.Function) else output
        for value in _recordable(inputs):
            self.add_dependency(value, no_duplicates=True)

    def reset(self) -> None:
        """Forget what depends on the controls. pyadjoint calls this before each replay."""
        self._dependents.forget()

    def recompute_component(self, inputs: Any, variable: Any, index: int, prepared: Any) -> Any:
        if self._dependents.include(self):
            _refuse("replay")
        return self._value

    def evaluate_adj(self, markings: bool = False) -> None:
        # Forces and probes are plain numbers, so a functional may depend on the flow in ways that
        # the tape does not show.
        if any(variable.is_control_dependent for variable in self.get_dependencies()):
            _refuse("differentiate")

    evaluate_hessian = evaluate_adj

    def evaluate_tlm(self, markings: bool = False) -> None:
        if any(variable.tlm_value is not None for variable in self.get_dependencies()):
            _refuse("differentiate")


class TapeRecorder:
    """The recorder of one flow's states and Functions on pyadjoint's tape.

    Only states that were computed while pyadjoint was annotating are recorded.
    """

    def __init__(self) -> None:
        self._state: AdjFloat | None = None
        self._dependents: _ControlDependents | None = None

    @property
    def state(self) -> AdjFloat | None:
        """The placeholder on the tape for the present state, or None if that was not recorded."""
        return self._state

    def solved(self, *inputs: Any) -> None:
        """Record that the flow has a new state, which depends on its previous state.

        Parameters
        ----------
        *inputs
            Whatever else the new state depends on: meshes, UFL expressions, another flow's `state`,
            or lists of these. Objects that pyadjoint does not track are ignored.
        """
        last = self._state
        self._state = AdjFloat(0) if annotate_tape() else None
        if self._state is not None:
            self._record([last, *inputs], self._state)

    def wrote(self, function: fd.Function) -> None:
        """Record that `function` now holds a field of the present state."""
        if self._state is not None:
            self._record([self._state], function)

    @no_annotations
    def _block(self, inputs: list[Any], output: Any) -> _FlowBlock:
        if self._dependents is None or self._dependents.tape is not get_working_tape():
            self._dependents = _ControlDependents(get_working_tape())
        return _FlowBlock(inputs, output, self._dependents)

    def _record(self, inputs: list[Any], output: Any) -> None:
        block = self._block(inputs, output)
        get_working_tape().add_block(block)
        block.add_output(output.create_block_variable())
