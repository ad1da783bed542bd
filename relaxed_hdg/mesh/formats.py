"""Recognition of a mesh file's format from its content."""

import gzip
import io
import re
import zlib
from pathlib import Path

from .._support.files import refuse_lfs_pointer
from .readers.elements import without_mark

_HEAD = 2**16  # bytes
# These patterns never backtrack, since matching a long header could otherwise take for ever.
_XML = rb"\s*+(?>(?:<!--.*?-->|<!DOCTYPE[^>[]*+\[.*?\]\s*+>|<[?!].*?>)\s*+)*+<"
_REMARKS = rb"\s*+(?:[%#][^\n\r]*+\s++)*+"
# A pattern for the start of each format, and the function in `readers/` that reads that format.
_FORMATS = (
    (rb"\s*\$(?:MeshFormat|Comments)", "with_gmsh.read_msh"),
    (_XML + b"VTKFile", "with_vtk.read_xml"),
    (_XML + b"Xdmf", "xdmf.read"),
    (_XML + b"dolfin", "with_meshio.read_dolfin"),
    (rb"# vtk DataFile", "with_vtk.read_legacy"),
    (rb"CDF[\x01\x02\x05]", "exodus.read"),
    (rb"\s*+-1\s++\d++b?\s", "unv.read"),
    (_REMARKS + rb"(?:NDIME|NELEM|NPOIN|[NI]ZONE|AO[AS]_OFFSET)[ \t]*+=", "su2.read"),
    (_REMARKS + b"mesh3d", "with_netgen.read"),
    (rb"\s*+\(\s*+\d++[\s\"(]", "fluent.read"),
)


def _unpacked(path: Path, size: int = -1) -> bytes:
    try:
        with gzip.open(path) as file:
            return file.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"it is damaged, and gzip says: {error}. Export it again") from None


def reader_of(path: Path) -> str:
    """Return the name of the function in `readers/` that reads a file, as "module.function"."""
    refuse_lfs_pointer(path)
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if packed := head.startswith(b"\x1f\x8b"):
        head = _unpacked(path, _HEAD)
    if head.startswith(b"\x89HDF"):
        return _reader_of_hdf5(io.BytesIO(_unpacked(path)) if packed else path)
    for start, reader in _FORMATS:
        if re.match(start, without_mark(head), re.S):
            return reader
    if head.startswith(b"$NOD"):
        raise ValueError("it is in Gmsh's format 1. Open it in Gmsh, and export it as 4.1")
    raise ValueError(
        "it is not a Gmsh mesh, nor one of VTK, XDMF, DOLFIN XML, SU2, Fluent, UNV, MED, Exodus "
        "or Netgen. Export it as one of those; a geometry or a script must be meshed first. For "
        "OpenFOAM or SimVascular, give the folder that holds the finished mesh"
    )


def _reader_of_hdf5(source: Path | io.BytesIO) -> str:
    import h5py

    try:
        with h5py.File(source, "r") as file:
            names = set(file)
    except (OSError, RuntimeError, KeyError) as error:
        raise ValueError(f"it is damaged, and HDF5 says: {error}. Export the mesh again") from None
    if "ENS_MAA" in names:
        return "with_gmsh.read_med"
    if "num_nodes" in names:
        return "exodus.read"
    if {"meshes", "settings"} <= names:
        raise ValueError(
            "it is in Fluent's HDF5 format. Export a legacy .msh or .cas file, after the command "
            "/file/cff-files no"
        )
    raise ValueError(
        "it is an HDF5 file, but no MED or Exodus mesh. Open a checkpoint with Checkpoint, and "
        "XDMF data by their .xdmf file; export a CGNS or VTKHDF mesh in another format"
    )
