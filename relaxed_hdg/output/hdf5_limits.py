"""Protection of parallel HDF5 from a full disk and from certain paths, which it cannot survive."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import firedrake as fd
from mpi4py import MPI

from .._support.internals import point_count
from .._support.parallel import shared_errors

# Open MPI 4 puts the path and a suffix into a buffer of 256 bytes, and aborts if they do not fit.
_LONGEST_PATH = 230


def checkpoint_size(mesh: fd.MeshGeometry, functions: Iterable[fd.Function]) -> int:
    """Return a slight overestimate of the bytes in a checkpoint of these functions. Collective."""
    spaces = [function.function_space() for function in (mesh.coordinates, *functions)]
    points = mesh.comm.allreduce(point_count(mesh))
    values = sum(space.dim() for space in spaces)
    # Each DMPlex point has its cone, labels, owner and place, and an entry in each space's section.
    integers = points * (16 + 3 * len({space.ufl_element() for space in spaces}))
    return 8 * values + fd.PETSc.IntType().itemsize * integers + 2**17 + 2**13 * len(spaces)


def check_room(path: Path, size: int) -> None:
    """Raise the `OSError`, if any, that appending `size` bytes would. The content is unchanged."""
    with path.open("ab") as file:
        end = file.tell()
        try:
            # Asking the file system for its free space would miss quotas and limits on size.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), end, size)
            else:
                for done in range(0, size, 2**24):
                    file.write(bytes(min(size - done, 2**24)))
        finally:
            file.truncate(end)


def _is_plain(path: Path) -> bool:
    """Return whether the path is short enough for Open MPI, and contains no ``${``.

    PETSc takes ${NAME} in a path for a variable, and would open another file than Python does.
    """
    return len(os.fsencode(path)) <= _LONGEST_PATH and "${" not in str(path)


@contextmanager
def plain_path(comm: MPI.Comm, path: Path) -> Iterator[str]:
    """Yield the path, or a temporary link to it if HDF5 cannot take the path itself. Collective."""
    if _is_plain(path):
        yield str(path)
        return
    with ExitStack() as stack:
        with shared_errors(comm):
            link = Path(stack.enter_context(TemporaryDirectory()), "link")
            # Link to the folder if possible: ranks may look there for one another's lock files.
            if _is_plain(short := link / path.name):
                link.symlink_to(path.absolute().parent)
            else:
                (short := link).symlink_to(path.absolute())
        yield str(short)
