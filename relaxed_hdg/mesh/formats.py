"""Knows a mesh file's format by its content."""

import gzip
import re
import zlib
from contextlib import suppress
from pathlib import Path

from .._support.files import refuse_lfs_pointer
from .readers.elements import without_mark

_HEAD = 2**16  # bytes
_XML = rb"\s*(?:<[?!].*?>\s*)*<"
# How a file starts, and its reader.
_FORMATS = (
    (rb"\s*\$(?:MeshFormat|Comments)", "with_gmsh.read_msh"),
    (_XML + b"VTKFile", "with_vtk.read_xml"),
    (_XML + b"Xdmf", "with_meshio.read_xdmf"),
    (_XML + b"dolfin", "with_meshio.read_dolfin"),
    (rb"# vtk DataFile", "with_vtk.read_legacy"),
    (rb"CDF[\x01\x02\x05]", "with_vtk.read_exodus"),
    (rb"\s*-1\s+\d+\s", "with_gmsh.read_unv"),
    (rb"\s*(?:[%#][^\n\r]*\s+)*(?:NDIME|NZONE) *=", "with_meshio.read_su2"),
    (rb"\s*(?:#[^\n\r]*\s+)*mesh3d", "with_netgen.read"),
    (rb"\s*\(\d+[ \"(]", "fluent.read"),
)


def reader_of(path: Path) -> str:
    """The function in `readers/` that reads the file, as "module.function"."""
    refuse_lfs_pointer(path)
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if head.startswith(b"\x1f\x8b"):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as unpacked:
            head = unpacked.read(_HEAD)
    if head.startswith(b"\x89HDF"):
        return _reader_of_hdf5(path)
    for start, reader in _FORMATS:
        if re.match(start, without_mark(head), re.S):
            return reader
    raise ValueError(
        "it is not a Gmsh mesh, nor one of VTK, XDMF, DOLFIN XML, SU2, Fluent, UNV, MED, Exodus "
        "or Netgen. Export it as one of those; a geometry or a script must be meshed first"
    )


def _reader_of_hdf5(path: Path) -> str:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            names = set(file)
    except (OSError, RuntimeError, KeyError) as error:
        raise ValueError(f"it is damaged, and HDF5 says: {error}. Export the mesh again") from None
    if "ENS_MAA" in names:
        return "with_gmsh.read_med"
    if "num_nodes" in names:
        return "with_vtk.read_exodus"
    raise ValueError(
        "it is an HDF5 file, but no MED or Exodus mesh. Open a checkpoint with Checkpoint, and "
        "XDMF data by their .xdmf file; export a CGNS mesh in another format"
    )
