"""Every use of the internals of Firedrake, PyOP2, TSFC and FInAT. An upgrade starts here."""

import ctypes
import hashlib
from functools import lru_cache
from importlib.metadata import version
from typing import Any, NamedTuple

import FIAT
import firedrake as fd
import loopy
import numpy as np
import petsctools
import tsfc
import ufl
from finat.element_factory import create_element
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.cython.dmcommon import complete_facet_labels
from firedrake.cython.mgimpl import create_lgmap, transform_source_points
from firedrake.mesh import plex_from_cell_list
from firedrake.mg.mesh import make_unoverlapped_dm
from firedrake.mg.utils import get_level
from mpi4py import MPI
from pyop2 import compilation
from pyop2.caching import memory_and_disk_cache, memory_cache
from pyop2.configuration import configuration
from tsfc.ufl_utils import extract_firedrake_constants

FACET_LABEL = "Face Sets"
CELL_LABEL = "Cell Sets"
_COMPILERS = tuple(map(version, ("firedrake", "firedrake-fiat", "fenics-ufl", "loopy")))


@memory_cache()
def _found_compiler(comm: MPI.Comm) -> Any:
    """`compilation.load` would run the compiler twice for each kernel, to ask its version."""
    return compilation.sniff_compiler(petsctools.get_petscvariables()["CC"], comm)


@memory_cache()
def load_library(source: str, comm: MPI.Comm, *flags: str) -> ctypes.CDLL:
    """Compiles C once, into Firedrake's kernel cache. Collective."""
    kind = compilation._compiler or _found_compiler(comm)
    # Firedrake's -ffast-math would optimise the tests for NaN away.
    compiler = kind(("-fno-finite-math-only", *flags), ("-lm",), debug=configuration["debug"])
    return ctypes.CDLL(compilation.make_so(compiler, source, "c", comm))


class KernelSource(NamedTuple):
    """The C function that computes one element tensor, and what each of its arguments is."""

    name: str
    code: str
    arguments: list[str]
    coefficients: list[tuple[int, int]]  # position in the form, and field of a mixed function


def _kernel_key(form: ufl.Form, comm: MPI.Comm) -> tuple[Any, ...]:
    """A form's signature leaves out the shapes of its Constants."""
    shapes = tuple(constant.ufl_shape for constant in constants_in(form))
    return "relaxed_hdg kernel", _COMPILERS, form.signature(), shapes


@memory_and_disk_cache(hashkey=_kernel_key, get_comm=lambda form, comm: comm)
def kernel_source(form: ufl.Form, comm: MPI.Comm) -> KernelSource | None:
    """Of a form with one type of integral, or None if the form vanishes."""
    kernels = tsfc.compile_form(form)
    if not kernels:
        return None
    (kernel,) = kernels
    return KernelSource(
        kernel.name,
        loopy.generate_code_v2(kernel.ast).device_code(),
        [type(argument).__name__.removesuffix("KernelArg") for argument in kernel.arguments],
        [(number, field) for number, fields in kernel.coefficient_numbers for field in fields],
    )


def constants_in(expression: ufl.core.expr.Expr | ufl.Form) -> list[fd.Constant]:
    """In the order in which kernels take them."""
    return list(extract_firedrake_constants(expression))


def stored_values(quantity: fd.Constant | fd.Function) -> np.ndarray:
    """A read-only view of what this rank owns."""
    return quantity.dat.data_ro


def assign_number(constant: fd.Constant, value: float) -> None:
    """`constant.assign(value)`, without the checks that cost a tenth of a small time step."""
    constant.dat.data[0] = value


def cell_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """The nodes of each cell that this rank owns."""
    return space.cell_node_map().values


def global_nodes(space: fd.FunctionSpace) -> tuple[np.ndarray, int]:
    """The global numbers of each owned cell's nodes in a scalar space, and how many are owned."""
    return space.dof_dset.lgmap.indices[cell_nodes(space)], space.dof_dset.size


def cell_values(function: fd.Function, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The coefficients on the given owned cells. Collective."""
    space = function.function_space()
    if space.ufl_element().family() == "Real":
        return function.dat.data_ro[None]
    # Firedrake does not see writes through an array that a script has kept.
    if function.dat._data.flags.writeable:  # a RelabeledMesh's coordinates are not
        function.dat.halo_valid = False
    return function.dat.data_ro_with_halos[cell_nodes(space)[cells]]


def set_cell_values(function: fd.Function, values: np.ndarray) -> None:
    """Writes each owned cell's coefficients. Every owned node lies on an owned cell. Collective."""
    nodes = cell_nodes(function.function_space())
    owned = function.dat.data_wo
    mine = nodes < len(owned)
    owned[nodes[mine]] = values[mine].reshape(-1, *owned.shape[1:])


def fiat_element(space: fd.FunctionSpace) -> Any:
    """The reference element; for a vector of scalars, that of one component."""
    element = space.finat_element
    return getattr(element, "base_element", element).fiat_equivalent


def reference_element(element: ufl.AbstractFiniteElement) -> Any:
    """FIAT's counterpart of a UFL element."""
    return create_element(element).fiat_equivalent


@lru_cache(maxsize=256)  # FInAT forgets an element as soon as no form holds it
def function_count(element: ufl.AbstractFiniteElement) -> int:
    """How many basis functions a cell has."""
    return int(create_element(element).space_dimension())


def is_macro_element(element: ufl.AbstractFiniteElement) -> bool:
    """Whether its functions are polynomials only on parts of a cell."""
    return bool(create_element(element).complex.is_macrocell())


def owned_cell_count(mesh: fd.MeshGeometry) -> int:
    return int(mesh.cell_set.size)


def point_count(mesh: fd.MeshGeometry) -> int:
    """This rank's cells, facets, edges and vertices, with those of its halo."""
    return int(mesh.topology_dm.getChart()[1])


class CustomRule(QuadratureRule):
    """A quadrature rule that a UFL measure takes as its `scheme`."""

    def __init__(self, name: str, points: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(PointSet(points), weights, FIAT.ufc_simplex(points.shape[1]))
        digest = hashlib.sha256(points.tobytes() + weights.tobytes()).hexdigest()
        self.ufl_signature = f"{name} {digest}"

    def __repr__(self) -> str:
        """It is the signature of a quadrature element."""
        return self.ufl_signature


def closure_of(mesh: fd.MeshGeometry) -> np.ndarray:
    """The DMPlex points of each owned cell, by dimension and then in FIAT's order."""
    return mesh.cell_closure[: mesh.cell_set.size]


def cell_points(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The DMPlex points of each owned cell's vertices and facets, in order, and its own."""
    closure = closure_of(mesh)
    corners = mesh.topological_dimension + 1
    return closure[:, :corners], closure[:, -1 - corners : -1], closure[:, -1]


def tagged_points(mesh: fd.MeshGeometry) -> dict[int, np.ndarray]:
    """This rank's DMPlex points for each facet tag. A facet may have several tags."""
    plex = mesh.topology_dm
    if not plex.hasLabel(FACET_LABEL):
        return {}
    return {
        int(tag): plex.getStratumIS(FACET_LABEL, tag).indices
        for tag in plex.getLabelIdIS(FACET_LABEL).indices
        if plex.getStratumSize(FACET_LABEL, tag)
    }


def tag_facets(mesh: fd.MeshGeometry, tag: int, points: np.ndarray) -> None:
    """Gives a new tag to these DMPlex points, and tells what Firedrake has cached. Collective."""
    plex = mesh.topology_dm
    if not plex.hasLabel(FACET_LABEL):
        plex.createLabel(FACET_LABEL)
    stratum = fd.PETSc.IS().createGeneral(np.sort(points), comm=MPI.COMM_SELF)
    plex.getLabel(FACET_LABEL).setStratumIS(tag, stratum)
    complete_facet_labels(plex)  # also on the ranks that share them
    for kind in ("exterior_facets", "interior_facets"):
        if (facets := vars(mesh.topology).get(kind)) is not None:
            facets.unique_markers = np.union1d(facets.unique_markers, [tag]).astype(points.dtype)
            facets._subsets.clear()


def serial_plex(cells: np.ndarray, vertices: np.ndarray, comm: MPI.Comm) -> fd.PETSc.DMPlex:
    """A DMPlex that lies wholly on rank 0, with the cells numbered first and then the vertices."""
    return plex_from_cell_list(vertices.shape[1], cells, vertices, comm)


def original_points(mesh: fd.MeshGeometry, serial_size: int) -> np.ndarray:
    """For each DMPlex point of this rank, its number in the serial plex, of that size here."""
    return _distributed(mesh, np.arange(serial_size))


def _distributed(mesh: fd.MeshGeometry, numbers: np.ndarray) -> np.ndarray:
    """From the points of the plex that the mesh was made of, to its own. Collective."""
    numbers = numbers.astype(np.int64)
    if mesh.sfBC is None:
        return numbers
    local = np.empty(mesh.topology_dm.getChart()[1], dtype=np.int64)
    mesh.sfBC.bcastBegin(MPI.INT64_T, numbers, local, MPI.REPLACE)
    mesh.sfBC.bcastEnd(MPI.INT64_T, numbers, local, MPI.REPLACE)
    return local


def split_cells(mesh: fd.MeshGeometry) -> tuple[fd.MeshGeometry, np.ndarray, np.ndarray]:
    """Refines the topology, and leaves the coordinates to the caller. Collective.

    For each owned cell of the new mesh it gives the parent, and where in the parent's reference
    cell it lies, as [cell, vertex, component].
    """
    owned = make_unoverlapped_dm(mesh.topology_dm)
    owned.setRefinementUniform(True)
    owned.setSaveTransform()
    plex = owned.refine()
    plex.setName(mesh.topology_dm.getName())  # PETSc's own would differ from rank to rank
    # The source of a shared point comes from its owner, so it needs a global number.
    lgmap = create_lgmap(mesh.topology_dm)
    numbers = np.arange(*mesh.topology_dm.getChart()) if lgmap is None else lgmap.indices
    sources = numbers[owned.getSubpointIS().indices[transform_source_points(plex)]]
    distribution = {**mesh._distribution_parameters, "partition": False}
    fine = fd.Mesh(plex, distribution_parameters=distribution, comm=mesh.comm)
    sources = _distributed(fine, sources)[closure_of(fine)]
    closure = numbers[closure_of(mesh)]

    by_point = np.argsort(closure[:, -1])
    parents = by_point[np.searchsorted(closure[by_point, -1], sources[:, -1])]
    # A new vertex lies at the centre of the vertex or edge that it came from.
    cell = fiat_element(mesh.coordinates.function_space()).ref_el
    dim = mesh.topological_dimension
    entities = [found for d in (0, 1) for _, found in sorted(cell.get_topology()[d].items())]
    centres = np.array([np.mean(cell.get_vertices_of_subcomplex(e), axis=0) for e in entities])
    same = sources[:, : dim + 1, None] == closure[parents, None, : len(entities)]
    return fine, parents, centres[same.argmax(2)]


def coarsest_ancestor(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    """The mesh that Firedrake has refined into this one, if any."""
    hierarchy, level = get_level(mesh)
    if level:
        return hierarchy[0]
    parent = mesh._adaptive_parent
    return None if parent is None else coarsest_ancestor(parent) or parent


def attach_names(mesh: fd.MeshGeometry, names: dict[str, list[int]]) -> None:
    """On the topology, so that a mesh made from moved coordinates keeps them."""
    mesh.topology.relaxed_hdg_names = names


def tags_by_name(mesh: fd.MeshGeometry) -> dict[str, list[int]]:
    """The facet tags under each Gmsh or Netgen name. Collective."""
    names = dict(getattr(mesh.topology, "relaxed_hdg_names", {}))
    if not names and hasattr(mesh, "netgen_mesh"):
        for index, name in enumerate(mesh.netgen_mesh.GetRegionNames(codim=1)):
            names.setdefault(name, []).append(index + 1)
    return mesh.comm.bcast(names)
