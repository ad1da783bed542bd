"""Warns when a script assigns to an attribute in the belief that it is a setting."""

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
    """A base of the public classes.

    A script may keep attributes of its own on an object. So it is warned only of a name that is,
    or resembles, a member, an argument of the constructor, or one of the `_SYNONYMS`.
    """

    # What other programs call a member or an argument.
    _SYNONYMS: ClassVar[Mapping[str, str]] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and not self._is_setting(name):
            is_own_method = sys._getframe(1).f_locals.get("self") is self  # noqa: SLF001
            if not is_own_method and (meant := self._meant_by(name)):
                _warn_without_communicating(self._advice(name, meant))
        super().__setattr__(name, value)

    def _is_setting(self, name: str) -> bool:
        """A property takes the value, or raises an error by itself."""
        return isinstance(getattr(type(self), name, None), property)

    def _arguments(self) -> list[str]:
        return list(inspect.signature(type(self)).parameters)

    def _meant_by(self, name: str) -> str | None:
        """The member or argument that the name seems to stand for."""
        members = [member for member in dir(type(self)) if not member.startswith("_")]
        meanings = dict(self._SYNONYMS)
        meanings.update({known: known for known in (*members, *self._arguments())})
        similar = difflib.get_close_matches(name.lower(), meanings, 1, _LEAST_SIMILARITY)
        return meanings[similar[0]] if similar else None

    def _advice(self, name: str, meant: str) -> str:
        kind = type(self).__name__
        if self._is_setting(meant):
            remedy = f"Did you mean {meant}?"
        elif meant == "flow":
            remedy = f"Set it on the flow, or make a new {kind}."
        elif meant in self._arguments():
            remedy = f"It reads {meant} when it is made, and then follows only Constants in that."
        elif hasattr(type(self), meant):
            remedy = f"Did you mean to call {meant}()?"
        else:
            remedy = f"Its {meant} is only there to be read."
        return (
            f"setting {name} has no effect on a {kind}. {remedy} To keep a value of your own "
            "here with no warning, start its name with an underscore"
        )


def _warn_without_communicating(message: str) -> None:
    """A script may assign on one rank alone.

    Only rank 0 prints, but every rank raises if a filter makes the warning an error.
    """
    with nullcontext() if MPI.COMM_WORLD.rank == 0 else warnings.catch_warnings(record=True):
        warnings.warn(message, stacklevel=3)
