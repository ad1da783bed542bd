"""Warnings for a script that assigns to an attribute in the belief that it is a setting."""

import difflib
import inspect
import sys
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, ClassVar

from mpi4py import MPI

_LEAST_SIMILARITY = 0.75  # one wrong letter in four
SOLVER_SYNONYMS = {
    **dict.fromkeys(("parameters", "options", "tolerance", "tol", "rtol"), "solver_parameters"),
    **dict.fromkeys(("viscosity", "time"), "flow"),
}


class WarnsOfIdleSettings:
    """A base of the public classes, which warns of assignments that would have no effect.

    A script may keep attributes of its own on an object. So the warning comes only for a name that
    is, or resembles, a member, an argument of the constructor, or one of the `_SYNONYMS`.
    """

    # Maps the names that other programs use to this class's members and arguments.
    _SYNONYMS: ClassVar[Mapping[str, str]] = {}
    _FOLLOWS_CONSTANTS: ClassVar[bool] = True  # whether changes to Constant arguments take effect

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and not self._is_setting(name):
            is_own_method = sys._getframe(1).f_locals.get("self") is self  # noqa: SLF001
            if not is_own_method and (meant := self._meant_by(name)):
                _warn_without_communicating(self._advice(name, meant))
        super().__setattr__(name, value)

    def _is_setting(self, name: str) -> bool:
        """Return whether the name is a property, which takes the value or raises by itself."""
        return isinstance(getattr(type(self), name, None), property)

    def _arguments(self) -> list[str]:
        return list(inspect.signature(type(self)).parameters)

    def _meant_by(self, name: str) -> str | None:
        """Return the member or argument that the name seems to stand for, if any."""
        members = [member for member in dir(type(self)) if not member.startswith("_")]
        meanings = dict(self._SYNONYMS)
        meanings.update({known: known for known in (*members, *self._arguments())})
        similar = difflib.get_close_matches(name.lower(), meanings, 1, _LEAST_SIMILARITY)
        return meanings[similar[0]] if similar else None

    def _advice(self, name: str, meant: str) -> str:
        return (
            f"setting {name} has no effect on a {type(self).__name__}. {self._remedy(meant)} To "
            "keep a value of your own here with no warning, start its name with an underscore"
        )

    def _remedy(self, meant: str) -> str:
        if self._is_setting(meant):
            return f"Did you mean {meant}?"
        if meant == "flow":
            return f"Set it on the flow, or make a new {type(self).__name__}."
        if meant in self._arguments() and self._FOLLOWS_CONSTANTS:
            return f"It reads {meant} when it is made, and then follows only Constants in that."
        if meant in self._arguments():
            return f"It reads {meant} when it is made, so make a new one."
        if hasattr(type(self), meant):
            return f"Did you mean to call {meant}()?"
        return f"Its {meant} is only there to be read."


def _warn_without_communicating(message: str) -> None:
    """Warn without any MPI call, since a script may assign on one rank alone.

    Only rank 0 prints, but every rank raises if a filter makes the warning an error.
    """
    with nullcontext() if MPI.COMM_WORLD.rank == 0 else warnings.catch_warnings(record=True):
        warnings.warn(message, stacklevel=3)
