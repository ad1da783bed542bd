"""What the readers and writers share."""

import errno
import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from .parallel import on_root, shared_errors


def real_path(comm: MPI.Comm, path: str | os.PathLike[str]) -> Path:
    """Return the file that the path means now on rank 0, whether or not it exists. Collective.

    A later change of directory does not move it, and to replace it leaves any link to it in place.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}")

    def resolve() -> Path:
        with suppress(FileNotFoundError):
            if stat.S_ISDIR(mode := os.stat(path).st_mode):
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
            if not stat.S_ISREG(mode):
                raise OSError(f"{path} is a pipe or a device; give the name of a file")
        return Path(os.path.realpath(path))

    return on_root(comm, resolve)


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
