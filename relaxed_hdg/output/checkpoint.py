"""Saving a run to a file, and restoring it. The file format is in docs/reference.md."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, BinaryIO

import firedrake as fd
from mpi4py import MPI

from .._support.attributes import WarnsOfIdleSettings
from .._support.checks import check_comm
from .._support.files import discard_scratch, naming, real_path, refuse_lfs_pointer, scratch_path
from .._support.internals import attach_names, cell_values, tags_by_name
from .._support.interrupts import uninterrupted
from .._support.parallel import anywhere, on_root
from ..flow import Flow
from ..solvers.time_stepper import TimeStepper
from ..state.snapshot import Snapshot
from .hdf5_limits import check_room, checkpoint_size, plain_path

FORMAT_VERSION = 5
_GROUP = "/relaxed_hdg"
# HDF5 may crash or return wrong numbers if a file is damaged. So a seal with a checksum follows the
# data, where HDF5 ignores it.
_SEAL = b"relaxed_hdg sha256 "
_SEAL_LENGTH = len(_SEAL) + hashlib.sha256().digest_size


def _digest(file: BinaryIO, length: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    while length > 0 and (block := file.read(min(length, 2**24))):
        digest.update(block)
        length -= len(block)
    return digest.digest()


def _prepare(path: Path, size: int) -> None:
    """Create the empty scratch file, and check that the disk has room for `size` bytes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with naming(path):
        scratch_path(path).write_bytes(b"")
        check_room(scratch_path(path), size)


def _seal(path: Path) -> None:
    """Append the checksum to the scratch file, and rename that file to `path`."""
    scratch = scratch_path(path)
    with naming(path), scratch.open("r+b") as file:
        # MPI may not report a failed write, so distrust a file on a disk that has filled since.
        check_room(scratch, 2**13)
        file.write(_SEAL + _digest(file, scratch.stat().st_size))
        file.flush()
        os.fsync(file.fileno())
    os.replace(scratch, path)


def _check_seal(path: Path) -> None:
    refuse_lfs_pointer(path)
    with path.open("rb") as file:
        expected = _SEAL + _digest(file, path.stat().st_size - _SEAL_LENGTH)
        found = file.read()
    if not found.startswith(_SEAL):
        raise ValueError(
            f"{path} is truncated, or was not written by save_checkpoint; use another copy"
        )
    if found != expected:
        raise ValueError(f"{path} is damaged: its checksum does not match; use another copy")


def _write(
    path: Path, mesh: fd.MeshGeometry, functions: dict[str, fd.Function], contents: dict[str, Any]
) -> None:
    try:
        with (
            plain_path(mesh.comm, scratch_path(path)) as name,
            fd.CheckpointFile(name, "w", comm=mesh.comm) as file,
        ):
            file.save_mesh(mesh)
            for key, function in functions.items():
                file.save_function(function, name=key)
            file.require_group(_GROUP)
            file.set_attr(_GROUP, "format_version", FORMAT_VERSION)
            file.set_attr(_GROUP, "contents", json.dumps(contents))
    except RuntimeError as error:  # PETSc's and h5py's
        raise OSError(f"HDF5 could not write {path}; is the disk full?") from error


def _flow_of(target: Flow | TimeStepper) -> Flow:
    if not isinstance(target, Flow | TimeStepper):
        raise TypeError(f"a checkpoint holds a Flow or a TimeStepper, not {type(target).__name__}")
    return target if isinstance(target, Flow) else target.flow


@uninterrupted
def save_checkpoint(path: str | os.PathLike[str], target: Flow | TimeStepper) -> None:
    """Save the mesh and the state of a flow to a file that `Checkpoint` reads. Collective.

    The file is written under another name and then renamed, so a failure leaves an earlier
    checkpoint intact.

    Parameters
    ----------
    path
        The file to write or replace. If it is a symbolic link, its target is written.
    target
        A `Flow`, or a `TimeStepper`. For a stepper the past time levels are saved too, so that the
        run can continue as if it had never stopped.

    Raises
    ------
    OSError
        If the file cannot be written, as on a full disk.
    ValueError
        If the mesh has moved since the flow was made.
    """
    flow = _flow_of(target)
    path = real_path(flow.mesh.comm, path)
    saved = target.core.save()
    mesh = flow.mesh
    if anywhere(
        mesh.comm, (cell_values(mesh.coordinates) != flow.core.problem.geometry.nodes).any()
    ):
        raise ValueError("the mesh has moved since the Flow was made; move it back to save it")
    contents = {**saved.values, "mesh": mesh.name, "functions": list(saved.functions)}
    contents["boundary_names"] = tags_by_name(mesh)
    size = checkpoint_size(mesh, saved.functions.values())
    try:
        on_root(mesh.comm, lambda: _prepare(path, size))
        _write(path, mesh, saved.functions, contents)
        on_root(mesh.comm, lambda: _seal(path))
    except BaseException:
        if mesh.comm.rank == 0:
            discard_scratch(path)
        raise


class Checkpoint(WarnsOfIdleSettings):
    """A saved run, opened on any number of ranks.

    To continue the run, build a flow on the checkpoint's `mesh` and call `restore`. To continue at
    another degree or on another mesh, use `Flow.set_state`. Every call is collective.

    Parameters
    ----------
    path
        A file that `save_checkpoint` has written.
    comm
        The communicator over which to distribute the mesh.

    Attributes
    ----------
    mesh
        The saved mesh, with the names of its boundaries.
    time, degree
        The time and the polynomial degree of the saved flow.
    viscosity
        The saved flow's viscosity, or None if that varied.
    velocity
        The reconstructed velocity Ru, as a `Function` in a vector DG space.
    scalars
        The `Function` of each scalar, by name.

    Raises
    ------
    OSError
        If the file cannot be opened.
    ValueError
        If the file is truncated or damaged, is not a checkpoint, or has a newer format than this
        release reads.
    """

    # `restore` reads none of these attributes, so assigning to one gives a warning.
    _SYNONYMS = {n: n for n in ("mesh", "time", "degree", "viscosity", "velocity", "scalars")}
    _FOLLOWS_CONSTANTS = False

    def __init__(self, path: str | os.PathLike[str], *, comm: MPI.Comm = fd.COMM_WORLD) -> None:
        check_comm(comm)
        source = real_path(comm, path)
        on_root(comm, lambda: _check_seal(source))
        with plain_path(comm, source) as plain, fd.CheckpointFile(plain, "r", comm) as file:
            if (version := file.get_attr(_GROUP, "format_version")) > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}; "
                    "upgrade relaxed_hdg"
                )
            contents = json.loads(file.get_attr(_GROUP, "contents"))
            self.mesh: fd.MeshGeometry = file.load_mesh(contents["mesh"])
            functions = {
                name: file.load_function(self.mesh, name) for name in contents["functions"]
            }
        attach_names(self.mesh, contents["boundary_names"])
        self.core = Snapshot(contents, functions)
        self.time: float = contents["time"]
        self.degree: int = contents["degree"]
        self.viscosity: float | None = contents["viscosity"]
        self.velocity: fd.Function = functions["velocity"]
        self.scalars: dict[str, fd.Function] = {
            name: functions[f"scalar_{index}"]
            for index, name in enumerate(contents.get("scalars", []))
        }

    @uninterrupted
    def restore(self, target: Flow | TimeStepper) -> None:
        """Set the state and the time of a flow, and the past time levels of a stepper.

        If a stepper was saved, a restored stepper continues as if it had never stopped. The
        viscosity, the stress, the data and the choice of steps may differ from those of the saved
        run.

        Parameters
        ----------
        target
            A `Flow` on this checkpoint's `mesh`, or a `TimeStepper` of such a flow.

        Raises
        ------
        ValueError
            If the flow has another mesh, degree or method, or lacks a saved scalar; "auto" and
            "relaxed" count as one method. Also if a stepper differs from the saved one in `scheme`,
            `reconstruct_steps`, `pressure_robust` or `energy_stable`.
        """
        _flow_of(target)
        target.core.restore(self.core)
