"""Output of time series to a CSV file."""

import csv
import io
import weakref
from collections.abc import Sequence, Sized
from os import PathLike

from .._support.attributes import WarnsOfIdleSettings
from .._support.files import is_before, naming, real_path, replace_file
from .._support.interrupts import uninterrupted
from .._support.parallel import on_root
from ..flow import Flow


def _plain(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _number(value: float) -> float:
    try:
        return float(value)
    except TypeError:
        raise TypeError(
            f"a column takes one number, not {type(value).__name__}; spread an array with *"
        ) from None


class CSVWriter(WarnsOfIdleSettings):
    """A writer of a CSV file, in which each row holds the flow's time and the given values.

    Every call is collective, and rank 0 writes the file.

    Parameters
    ----------
    path
        The file to write. If it is a symbolic link, its target is written.
    flow
        The flow whose time starts each row.
    columns
        The names of the columns after the time.
    append
        Whether to keep the file's rows from before the time of the first `write`. Otherwise an
        existing file is replaced at once.

    Raises
    ------
    ValueError
        If the file to append to has other columns.
    OSError
        If the file cannot be written.
    """

    _SYNONYMS = {"filename": "path", "header": "columns", "mode": "append"}
    _FOLLOWS_CONSTANTS = False

    def __init__(
        self, path: str | PathLike[str], flow: Flow, columns: Sequence[str], *, append: bool = False
    ) -> None:
        if not isinstance(flow, Flow):
            raise TypeError(f"a CSVWriter takes a path and a Flow, not {type(flow).__name__}")
        if isinstance(columns, str) or not isinstance(columns, Sized):
            example = columns if isinstance(columns, str) else "drag"
            raise TypeError(f"columns must be a list of names, such as [{example!r}]")
        self._flow = flow
        self._comm = flow.mesh.comm
        self._path = real_path(self._comm, path)
        self._columns = len(columns)
        self._resuming = append
        self._file: io.FileIO | None = None
        text = io.StringIO()
        csv.writer(text).writerow(["time", *(_plain(str(name)) for name in columns)])
        self._header = text.getvalue().encode()
        on_root(self._comm, self._open)

    def _open(self) -> None:
        if not (self._resuming and self._path.exists()):
            replace_file(self._path, self._header)
        elif not self._path.read_bytes().startswith(self._header):
            raise ValueError(
                f"cannot append to {self._path}: it has other columns; use another file"
            )

    @uninterrupted
    def write(self, *values: float) -> None:
        """Add a row with the flow's present time and the values.

        Parameters
        ----------
        *values
            One number for each column. Spread an array with a star, as in ``*flow.force("wall")``.

        Raises
        ------
        ValueError
            If the number of values is wrong, or the file to append to is damaged.
        OSError
            If the row cannot be written, as on a full disk. The earlier rows are unchanged.
        """
        if len(values) != self._columns:
            raise ValueError(f"a row needs {self._columns} values, not {len(values)}")
        row = [self._flow.core.now(), *map(_number, values)]
        line = ",".join(map(repr, row)).encode() + b"\r\n"
        if self._resuming:
            on_root(self._comm, lambda: replace_file(self._path, self._before(row[0]) + line))
            self._resuming = False
        else:
            on_root(self._comm, lambda: self._add(line))

    def _before(self, now: float) -> bytes:
        """Return the file's header and its complete rows from before the time `now`."""
        # A killed run may have left half a row after the last line end.
        lines = self._path.read_bytes()[len(self._header) :].split(b"\r\n")[:-1]
        try:
            kept = [line for line in lines if is_before(float(line.split(b",")[0]), now)]
        except ValueError as error:
            raise ValueError(f"cannot append to {self._path}: it is damaged ({error})") from None
        return self._header + b"".join(line + b"\r\n" for line in kept)

    def _add(self, line: bytes) -> None:
        if self._file is None:
            # Unbuffered, so that the file is up to date whenever it is read or the run is killed.
            self._file = self._path.open("ab", buffering=0)
            weakref.finalize(self, self._file.close)
        written = 0
        with naming(self._path):
            try:
                while written < len(line):
                    written += self._file.write(line[written:])
            except OSError:
                if written:  # a full disk takes the part of the row that fits
                    self._file.truncate(self._file.tell() - written)
                raise
