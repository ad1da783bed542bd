"""Knows a mesh file by its content, and has it read, on one rank."""

import gzip
import os
import pickle
import re
import subprocess
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.spatial import KDTree

from .._support.files import refuse_lfs_pointer
from .readers.elements import Elements, without_mark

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
_FACET_FILES = ("{}_facet_region", "{}_facets", "{}_facet", "{}_boundaries", "facet_{}")
_REMEDIES = {
    "gmsh": "pip install gmsh; on Debian it links libglu1-mesa, libxcursor1, libxft2 and "
    "libxinerama1. Where pip has none, as on ARM Linux, put the system's on PYTHONPATH: Debian's "
    "is python3-gmsh",
    "netgen": "pip install netgen-mesher",
    "meshio": "pip install meshio vtk",
    "vtk": "pip install vtk",
}
_PROGRAM = (
    "import sys; sys.path.append(sys.argv[1]); from readers import program; "
    "program.main(*sys.argv[2:])"
)


def _reader_of(path: Path) -> str:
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


def _run(reader: str, path: Path, periodic: bool, mesh: Path | None = None) -> Elements:
    with TemporaryDirectory() as folder:
        arguments = Path(__file__).parent, reader, path, folder, "1" * periodic, mesh or ""
        command = [sys.executable, "-P", "-c", _PROGRAM, *map(str, arguments)]
        serial = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each would count against its memory
        run = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, env=serial)
        if run.returncode > 0 and b"Traceback" in run.stderr:
            package = next((name for name in _REMEDIES if name in reader), "meshio")
            raise ImportError(
                f"read_mesh needs a working {package} package ({_REMEDIES[package]}):\n"
                + run.stderr.decode(errors="replace")[-300:]
            )
        if run.returncode:
            raise ValueError(
                "it is damaged, or too large for the memory: its reader crashed. Export it again"
            )
        outcome = pickle.loads(Path(folder, "result").read_bytes())
    if isinstance(outcome, str):
        raise ValueError(re.sub(re.escape(folder) + r"/input\.\w+", "the file", outcome))
    elements = Elements(**outcome)
    lists = [nodes for *_, nodes in (*elements.blocks, *elements.groups)]
    if any(((nodes < 0) | (nodes >= len(elements.points))).any() for nodes in lists):
        raise ValueError("it is damaged: an element has a node that is missing. Export it again")
    elements.points = np.pad(elements.points, ((0, 0), (0, 3 - elements.points.shape[1])))
    return elements


def _facet_file_beside(path: Path) -> Path | None:
    name = path.name.removesuffix(".gz")
    stem, suffix = Path(name).stem, Path(name).suffix
    names = (form.format(stem) + suffix + gz for form in _FACET_FILES for gz in ("", ".gz"))
    return next((other for name in names if (other := path.with_name(name)).is_file()), None)


def _add_facets(elements: Elements, other: Elements) -> None:
    """The other file may have only some of the nodes, in another order and precision."""
    groups = [group for group in other.groups if group[0] == elements.dim - 1]
    if not groups:
        raise ValueError("it tags no facets. Give each a positive integer as cell data")
    used = np.unique(np.concatenate([nodes.ravel() for *_, nodes in groups]))
    numbers = np.arange(len(other.points))
    if not np.array_equal(elements.points, other.points):
        tree = KDTree(np.nan_to_num(elements.points), balanced_tree=False)
        distances, numbers[used] = tree.query(np.nan_to_num(other.points[used]))
        if distances.max() > 1e-6 * np.abs(elements.points).max():
            raise ValueError("its nodes are not those of the mesh. Export both files again")
    elements.groups = [group for group in elements.groups if group[0] == elements.dim]
    elements.groups += [(dim, tag, numbers[nodes]) for dim, tag, nodes in groups]
    elements.names += other.names
    elements.warnings += other.warnings


def read_elements(path: Path, facets: Path | None, periodic: bool) -> Elements:
    """Its errors do not name the path."""
    reader = _reader_of(path)
    elements = _run(reader, path, periodic)
    if elements.dim < 2:
        raise ValueError("it has no triangles, tetrahedra or other cells. Export those too")
    if facets is None and reader in ("with_meshio.read_xdmf", "with_meshio.read_dolfin"):
        facets = _facet_file_beside(path)
    if facets is not None:
        try:
            _add_facets(elements, _run(_reader_of(facets), facets, False, path))
        except ValueError as error:
            raise ValueError(f"its facet file is {facets}, and {error}") from None
    return elements
