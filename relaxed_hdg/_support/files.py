"""Paths, checks and safe replacement of files, shared by the readers and writers."""

import errno
import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from .parallel import on_root, shared_errors


def real_path(comm: MPI.Comm, path: str | os.PathLike[str]) -> Path:
    """Return the absolute path, with links resolved, as rank 0 sees it now. Collective.

    The file need not exist. The result is not affected by a later change of directory, and
    replacing the file at the result leaves any symbolic link to it in place.

    Parameters
    ----------
    comm
        The ranks that receive the result.
    path
        The path that the user gave.

    Raises
    ------
    OSError
        If the path names a directory, a pipe or a device.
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
    """Raise ValueError if the file at `path` is a Git LFS pointer.

    A clone without Git LFS holds a few lines of text in place of each large file.
    """
    with path.open("rb") as file:
        if b"version https://git-lfs." in file.read(32):
            raise ValueError(
                f"{path} is a Git LFS pointer, not the file itself; fetch that with `git lfs pull`"
            )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Add `path` to an OSError in the block that names no file, as that of a failed write."""
    try:
        yield
    except OSError as error:
        if error.errno and error.filename is None:
            error.filename = str(path)
        raise


def scratch_path(path: Path) -> Path:
    """Return the temporary name under which the file at `path` is written.

    The temporary file lies in the same directory, so it can replace the real one atomically.
    """
    return path.with_name(path.name + ".partial")


def discard_scratch(path: Path) -> None:
    """Delete the temporary file of `path`, and ignore any failure to do so."""
    with suppress(OSError):
        scratch_path(path).unlink()


def replace_file(path: Path, content: bytes) -> None:
    """Write `content` to `path` atomically, on this rank alone.

    A reader, even after a run that was killed, finds either the whole old file or the new one.
    """
    replace_together(MPI.COMM_SELF, {path: content})


def replace_together(comm: MPI.Comm, contents: Mapping[Path, bytes]) -> None:
    """Write each rank's files, and replace none unless all could be written. Collective.

    Parameters
    ----------
    comm
        The ranks that write. An error on any of them is raised on all.
    contents
        The content of each of this rank's files. Missing directories are created.
    """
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
    """Return whether `time` is earlier than `now` by more than round-off.

    A resumed run may reach a time that it has already written, with different round-off.
    """
    return time < now - 1e-12 * abs(now)
