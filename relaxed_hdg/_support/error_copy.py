"""Copies of exceptions that can be sent to another rank.

Pickle alone fails on a class that was defined inside a function, on a class whose constructor does
not take its `args`, and on attributes such as an open file.
"""

import pickle
from collections.abc import Iterator
from contextlib import suppress
from typing import Any


def _name(kind: type) -> tuple[str, str]:
    return kind.__module__, kind.__qualname__


def _descendants(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    yield kind
    for child in kind.__subclasses__():
        yield from _descendants(child)


def _text(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return ""


def _pickled(value: Any) -> bytes:
    try:
        return pickle.dumps(value)
    except Exception:
        return b""


class PackedError:
    """An exception as strings and bytes, which every rank can receive.

    Parameters
    ----------
    error
        The exception to copy. Attributes that cannot be pickled are lost.
    """

    def __init__(self, error: BaseException) -> None:
        self._classes = [_name(kind) for kind in type(error).__mro__]
        self._text = _text(error)
        self._whole = _pickled(error)
        self._arguments = _pickled(error.args)
        self._attributes = {name: _pickled(value) for name, value in vars(error).items()}

    def has_class_of(self, error: BaseException) -> bool:
        """Return whether `error`, raised on this rank, has the class of the packed exception."""
        return _name(type(error)) == self._classes[0]

    def unpack(self) -> BaseException:
        """Return a copy of the exception, of its nearest base class if this rank lacks its own."""
        with suppress(Exception):
            error = pickle.loads(self._whole)
            if self.has_class_of(error) and _text(error) == self._text:
                return error
        known = {_name(kind): kind for kind in _descendants(BaseException)}  # the newest of a name
        for name in self._classes:
            with suppress(Exception):
                return self._rebuilt(known[name])
        return RuntimeError(self._text)

    def _rebuilt(self, kind: type[BaseException]) -> BaseException:
        """Build the exception without calling `__init__`, whose arguments are unknown."""
        error = kind.__new__(kind)
        error.args = (self._text,)
        with suppress(Exception):
            error.args = pickle.loads(self._arguments)
        for name, value in self._attributes.items():
            with suppress(Exception):
                vars(error)[name] = pickle.loads(value)
        if _text(error) != self._text:
            error.args = (self._text,)
        return error
