"""`program.main(READER, FILE, FOLDER, PERIODIC[, MESH])` leaves its outcome in FOLDER/result."""

import gzip
import pickle
from importlib import import_module
from pathlib import Path
from typing import Any

from .elements import Unfit, without_mark


class Source:
    """A file to read, with a folder for mended copies of it."""

    def __init__(self, path: Path, folder: Path, periodic: bool, mesh: Path | None = None) -> None:
        """`mesh` is the file whose facets this one tags."""
        self.path, self.folder, self.periodic, self.mesh = path, folder, periodic, mesh

    def content(self) -> bytes:
        content = self.path.read_bytes()
        return without_mark(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)

    def copy(self, suffix: str, content: bytes | None = None) -> str:
        """The libraries go by the suffix, and some read other files that lie beside theirs."""
        path = self.folder / f"input{suffix}"
        path.write_bytes(self.content() if content is None else content)
        return str(path)


def main(reader: str, path: str, folder: str, periodic: str, mesh: str = "") -> None:
    module, name = reader.split(".")
    read = getattr(import_module(f".{module}", __package__), name)  # not the file's fault
    source = Source(Path(path), Path(folder), bool(periodic), Path(mesh) if mesh else None)
    try:
        outcome: dict[str, Any] | str = vars(read(source))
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
