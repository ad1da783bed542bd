"""`program.main(READER, FILE, FOLDER, PERIODIC[, MESH])` leaves its outcome in FOLDER/result."""

import gzip
import pickle
import resource
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from .elements import Unfit, without_mark

# Of processor time. The slowest reader takes a twentieth of this.
_SECONDS = 20
_SECONDS_PER_BYTE = 2e-5


def allow_time_for(size: int) -> None:
    """Some libraries loop for ever on a damaged file, so the system ends a reader that is late."""
    soft, hard = resource.getrlimit(resource.RLIMIT_CPU)
    needed = int(time.process_time() + _SECONDS + _SECONDS_PER_BYTE * size)
    with suppress(ValueError):  # the user's own limit is lower
        resource.setrlimit(resource.RLIMIT_CPU, (max(soft, needed), hard))


class Source:
    """A file to read, with a folder for mended copies of it."""

    def __init__(self, path: Path, folder: Path, periodic: bool, mesh: Path | None = None) -> None:
        """`mesh` is the file whose facets this one tags."""
        self.path = path
        self.folder = folder
        self.periodic = periodic
        self.mesh = mesh

    def content(self) -> bytes:
        content = self.path.read_bytes()
        if content[:2] == b"\x1f\x8b":
            content = gzip.decompress(content)
        allow_time_for(len(content))
        return without_mark(content)

    def beside(self, name: str | Path) -> "Source":
        """Another file, to which this one refers."""
        if not (path := self.path.parent / name).is_file():
            raise Unfit(f"its data are in {path}, which is missing; copy that too")
        return Source(path, self.folder, self.periodic, self.mesh)

    def copy(self, suffix: str, content: bytes | None = None) -> str:
        """The libraries go by the suffix, and some read other files that lie beside theirs."""
        path = self.folder / f"input{suffix}"
        path.write_bytes(self.content() if content is None else content)
        return str(path)


def main(reader: str, path: str, folder: str, periodic: str, mesh: str = "") -> None:
    module, name = reader.split(".")
    read = getattr(import_module(f".{module}", __package__), name)  # not the file's fault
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
