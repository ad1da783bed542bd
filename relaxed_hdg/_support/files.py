"""What the readers and writers share."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from .parallel import shared_errors


def refuse_lfs_pointer(path: Path) -> None:
    """A clone without Git LFS holds a few lines of text in place of each large file."""
    with path.open("rb") as file:
        if b"version https://git-lfs." in file.read(32):
            raise ValueError(
                f"{path} is a Git LFS pointer, not the file itself; fetch that with `git lfs pull`"
            )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """The error of a failed write does not say which file it was."""
    try:
        yield
    except OSError as error:
        if error.errno and error.filename is None:
            error.filename = str(path)
        raise


def scratch_path(path: Path) -> Path:
    """Beside the file, so that it can replace it in one step."""
    return path.with_name(path.name + ".partial")


def discard_scratch(path: Path) -> None:
    with suppress(OSError):
        scratch_path(path).unlink()


def replace_file(path: Path, content: bytes) -> None:
    """A reader, or a run that is killed, finds either the old file or the new one."""
    replace_together(MPI.COMM_SELF, {path: content})


def replace_together(comm: MPI.Comm, contents: Mapping[Path, bytes]) -> None:
    """Each rank's own files, of which none is replaced unless all could be written. Collective."""
    try:
        with shared_errors(comm):
            for path, content in contents.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                with naming(path):
                    scratch_path(path).write_bytes(content)
        # Rank 0 goes last, since its files may list those of the others.
        for my_turn in (comm.rank > 0, comm.rank == 0):
            with shared_errors(comm):
                for path in contents if my_turn else ():
                    os.replace(scratch_path(path), path)
    except BaseException:
        for path in contents:
            discard_scratch(path)
        raise


def is_before(time: float, now: float) -> bool:
    """A resumed run may reach a time that it had written with other round-off."""
    return time < now - 1e-12 * abs(now)
