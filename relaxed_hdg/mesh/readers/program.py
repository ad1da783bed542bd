"""The entry point of the process in which a reader runs, and the reader's access to its file."""

import gzip
import pickle
import resource
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from .elements import Unfit, without_mark

# The processor time that a reader is allowed. The slowest reader takes a twentieth of this.
_SECONDS = 20
_SECONDS_PER_BYTE = 2e-5


def allow_time_for(size: int) -> None:
    """Extend this process's limit of processor time, so that it can read `size` more bytes.

    Some libraries loop for ever on a damaged file, so the system ends a reader that passes the
    limit.
    """
    soft, hard = resource.getrlimit(resource.RLIMIT_CPU)
    needed = int(time.process_time() + _SECONDS + _SECONDS_PER_BYTE * size)
    with suppress(ValueError):  # the user's own limit is lower
        resource.setrlimit(resource.RLIMIT_CPU, (max(soft, needed), hard))


class Source:
    """A file to read, with a folder for mended copies of it.

    Parameters
    ----------
    path
        The file, or the folder for formats that consist of one.
    folder
        A temporary folder for the copies.
    periodic
        Whether to read the pairs of periodic nodes.
    mesh
        If this is a facet file, the file of the mesh whose facets it tags.
    """

    def __init__(self, path: Path, folder: Path, periodic: bool, mesh: Path | None = None) -> None:
        self.path = path
        self.folder = folder
        self.periodic = periodic
        self.mesh = mesh

    def content(self) -> bytes:
        """Return the content, unpacked and without a byte-order mark, and allow time to read it."""
        content = self.path.read_bytes()
        if content[:2] == b"\x1f\x8b":
            content = gzip.decompress(content)
        allow_time_for(len(content))
        return without_mark(content)

    def beside(self, name: str | Path) -> "Source":
        """Return another file to which this one refers, by a path from this file's folder."""
        if not (path := self.path.parent / name).is_file():
            raise Unfit(f"its data are in {path}, which is missing; copy that too")
        return Source(path, self.folder, self.periodic, self.mesh)

    def copy(self, suffix: str, content: bytes | None = None) -> str:
        """Write this file's content, or the given one, to a temporary file and return its path.

        The libraries choose a format by the suffix, and some would read other files that lie beside
        the original.
        """
        path = self.folder / f"input{suffix}"
        path.write_bytes(self.content() if content is None else content)
        return str(path)


def main(reader: str, path: str, folder: str, periodic: str, mesh: str = "") -> None:
    """Run a reader, and pickle its outcome to the file "result" in `folder`.

    The outcome is the fields of the `Elements` as a dictionary, or else the message of an error. An
    `ImportError` is not caught, and leaves no result.

    Parameters
    ----------
    reader
        The function that reads the file, as "module.function".
    path
        The file or folder to read.
    folder
        A temporary folder for the result, and for copies of the file.
    periodic
        Any text to have the pairs of periodic nodes read, or "" to leave them out.
    mesh
        If `path` is a facet file, the file of the mesh whose facets it tags.
    """
    module, name = reader.split(".")
    # A failure to import is not the file's fault, so this stays outside the `try`.
    read = getattr(import_module(f".{module}", __package__), name)
    source = Source(Path(path), Path(folder), bool(periodic), Path(mesh) if mesh else None)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    allow_time_for(0)
    try:
        elements = read(source)
        elements.check_nodes()
        outcome: dict[str, Any] | str = vars(elements)
    except ImportError:
        raise
    except Unfit as error:
        outcome = str(error)
    except Exception as error:
        words = str(error) or type(error).__name__
        outcome = (
            f"it is damaged, or of an unusual kind: its reader says {words!r}. Export it again"
        )
    with Path(folder, "result").open("wb") as file:
        pickle.dump(outcome, file)
