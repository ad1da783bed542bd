"""Every use of the internals of Firedrake, PyOP2, TSFC and FInAT.

Check this file first when upgrading Firedrake. A DMPlex point is PETSc's number for a cell, facet,
edge or vertex. An owned cell belongs to this rank, and not to its halo.
"""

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
    """Identify the C compiler once.

    `compilation.load` would run the compiler twice for each kernel, to ask its version.
    """
    return compilation.sniff_compiler(petsctools.get_petscvariables()["CC"], comm)


@memory_cache()
def load_library(source: str, comm: MPI.Comm, *flags: str) -> ctypes.CDLL:
    """Compile C code into Firedrake's kernel cache, unless it is there, and load it. Collective.

    Parameters
    ----------
    source
        The text of the C code.
    comm
        The ranks that load the library.
    *flags
        Compiler flags to add to Firedrake's.
    """
    kind = compilation._compiler or _found_compiler(comm)
    # Firedrake's -ffast-math would optimise the tests for NaN away.
    compiler = kind(("-fno-finite-math-only", *flags), ("-lm",), debug=configuration["debug"])
    return ctypes.CDLL(compilation.make_so(compiler, source, "c", comm))


class KernelSource(NamedTuple):
    """The C function that computes one element tensor, and what each of its arguments is.

    Attributes
    ----------
    name, code
        The function's name and its source.
    arguments
        The kind of each argument, such as "Output", "Coordinates", "Coefficient" or "Constant".
    coefficients
        For each "Coefficient" argument, its position among the form's coefficients, and its field
        if it is a mixed function.
    """

    name: str
    code: str
    arguments: list[str]
    coefficients: list[tuple[int, int]]


def _kernel_key(form: ufl.Form, comm: MPI.Comm) -> tuple[Any, ...]:
    """Return a form's cache key, with its Constants' shapes, which its signature leaves out."""
    shapes = tuple(constant.ufl_shape for constant in constants_in(form))
    return "relaxed_hdg kernel", _COMPILERS, form.signature(), shapes


@memory_and_disk_cache(hashkey=_kernel_key, get_comm=lambda form, comm: comm)
def kernel_source(form: ufl.Form, comm: MPI.Comm) -> KernelSource | None:
    """Return the kernel that TSFC generates for a form, or None if the form vanishes.

    Parameters
    ----------
    form
        A form with one type of integral.
    comm
        The ranks that share the cached result. All of them must call this function.
    """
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
    """Return the Constants of an expression or form, in the order in which kernels take them."""
    return list(extract_firedrake_constants(expression))


def stored_values(quantity: fd.Constant | fd.Function) -> np.ndarray:
    """Return a read-only view of the values of a Constant or Function that this rank owns."""
    return quantity.dat.data_ro


def assign_number(constant: fd.Constant, value: float) -> None:
    """Assign `value` to a scalar Constant.

    This skips the checks of `Constant.assign`, which cost a tenth of a small time step.
    """
    constant.dat.data[0] = value


def cell_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """Return this rank's node numbers on each owned cell, as [cell, node]."""
    return space.cell_node_map().values


def global_nodes(space: fd.FunctionSpace) -> tuple[np.ndarray, int]:
    """Return a scalar space's global node numbers, and how many nodes this rank owns.

    The numbers are those of the owned cells, as [cell, node].
    """
    return space.dof_dset.lgmap.indices[cell_nodes(space)], space.dof_dset.size


def cell_values(function: fd.Function, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return a Function's coefficients on owned cells, as [cell, node, ...]. Collective.

    Parameters
    ----------
    function
        The Function to read. One in the Real space gives a single row, for all cells.
    cells
        The owned cells to read, by default all.
    """
    space = function.function_space()
    if space.ufl_element().family() == "Real":
        return function.dat.data_ro[None]
    # Firedrake does not see writes through an array that a script has kept.
    if function.dat._data.flags.writeable:  # a RelabeledMesh's coordinates are not
        function.dat.halo_valid = False
    return function.dat.data_ro_with_halos[cell_nodes(space)[cells]]


def set_cell_values(function: fd.Function, values: np.ndarray) -> None:
    """Set a Function from its coefficients on each owned cell. Collective.

    Every owned node lies on an owned cell, so no node is left unset.

    Parameters
    ----------
    function
        The Function to write.
    values
        The coefficients, as [cell, node, ...].
    """
    nodes = cell_nodes(function.function_space())
    owned = function.dat.data_wo
    mine = nodes < len(owned)
    owned[nodes[mine]] = values[mine].reshape(-1, *owned.shape[1:])


def fiat_element(space: fd.FunctionSpace) -> Any:
    """Return a space's FIAT element, or that of one component for a vector of scalars."""
    element = space.finat_element
    return getattr(element, "base_element", element).fiat_equivalent


def reference_element(element: ufl.AbstractFiniteElement) -> Any:
    """Return FIAT's counterpart of a UFL element."""
    return create_element(element).fiat_equivalent


@lru_cache(maxsize=256)  # FInAT forgets an element as soon as no form holds it
def function_count(element: ufl.AbstractFiniteElement) -> int:
    """Return the number of an element's basis functions on one cell."""
    return int(create_element(element).space_dimension())


def is_macro_element(element: ufl.AbstractFiniteElement) -> bool:
    """Return whether an element's functions are only piecewise polynomial within a cell."""
    return bool(create_element(element).complex.is_macrocell())


def owned_cell_count(mesh: fd.MeshGeometry) -> int:
    """Return the number of cells that this rank owns."""
    return int(mesh.cell_set.size)


def point_count(mesh: fd.MeshGeometry) -> int:
    """Return the number of this rank's DMPlex points, including those of its halo."""
    return int(mesh.topology_dm.getChart()[1])


class CustomRule(QuadratureRule):
    """A quadrature rule that a UFL measure takes as its `scheme`.

    Parameters
    ----------
    name
        A label, which begins the rule's signature.
    points
        The points in the reference simplex, as [point, coordinate].
    weights
        The weight of each point.
    """

    def __init__(self, name: str, points: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(PointSet(points), weights, FIAT.ufc_simplex(points.shape[1]))
        digest = hashlib.sha256(points.tobytes() + weights.tobytes()).hexdigest()
        self.ufl_signature = f"{name} {digest}"

    def __repr__(self) -> str:
        """Return the signature, since a quadrature element identifies its rule by this text."""
        return self.ufl_signature


def closure_of(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return the DMPlex points of each owned cell, as [cell, point].

    A cell's points are sorted by dimension, and then in FIAT's order.
    """
    return mesh.cell_closure[: mesh.cell_set.size]


def cell_points(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the DMPlex points of the owned cells' vertices and facets, and of those cells.

    The arrays are [cell, vertex], [cell, facet] and [cell], with FIAT's order within a cell.
    """
    closure = closure_of(mesh)
    corners = mesh.topological_dimension + 1
    return closure[:, :corners], closure[:, -1 - corners : -1], closure[:, -1]


def tagged_points(mesh: fd.MeshGeometry) -> dict[int, np.ndarray]:
    """Return this rank's DMPlex points for each facet tag. A facet may have several tags."""
    plex = mesh.topology_dm
    if not plex.hasLabel(FACET_LABEL):
        return {}
    return {
        int(tag): plex.getStratumIS(FACET_LABEL, tag).indices
        for tag in plex.getLabelIdIS(FACET_LABEL).indices
        if plex.getStratumSize(FACET_LABEL, tag)
    }


def tag_facets(mesh: fd.MeshGeometry, tag: int, points: np.ndarray) -> None:
    """Give a new tag to some facets, and update Firedrake's cached markers. Collective.

    Parameters
    ----------
    mesh
        The mesh, which is changed in place.
    tag
        A tag that the mesh does not have yet.
    points
        The DMPlex points of this rank's facets that get the tag.
    """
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
    """Return a DMPlex that lies wholly on rank 0, with cells numbered before vertices.

    Parameters
    ----------
    cells
        The vertex numbers, as [cell, corner]. Empty on the other ranks.
    vertices
        The coordinates, as [vertex, coordinate]. Empty on the other ranks.
    comm
        The communicator of the DMPlex. All its ranks must call this function.
    """
    return plex_from_cell_list(vertices.shape[1], cells, vertices, comm)


def original_points(mesh: fd.MeshGeometry, serial_size: int) -> np.ndarray:
    """Return the number in the serial DMPlex of each DMPlex point of this rank. Collective.

    Parameters
    ----------
    mesh
        A mesh that was made from the result of `serial_plex`.
    serial_size
        The number of points that the serial DMPlex had on this rank.
    """
    return _distributed(mesh, np.arange(serial_size))


def _distributed(mesh: fd.MeshGeometry, numbers: np.ndarray) -> np.ndarray:
    """Carry a number for each point from the mesh's source DMPlex to its own. Collective."""
    numbers = numbers.astype(np.int64)
    if mesh.sfBC is None:
        return numbers
    local = np.empty(mesh.topology_dm.getChart()[1], dtype=np.int64)
    mesh.sfBC.bcastBegin(MPI.INT64_T, numbers, local, MPI.REPLACE)
    mesh.sfBC.bcastEnd(MPI.INT64_T, numbers, local, MPI.REPLACE)
    return local


def split_cells(mesh: fd.MeshGeometry) -> tuple[fd.MeshGeometry, np.ndarray, np.ndarray]:
    """Refine a mesh's topology uniformly, and leave the coordinates to the caller. Collective.

    Returns
    -------
    fine
        The refined mesh, without any curvature or periodic coordinates of `mesh`.
    parents
        For each owned cell of `fine`, the cell of `mesh` that contains it.
    corners
        Where each such cell lies in its parent's reference cell, as [cell, vertex, coordinate].
    """
    owned = make_unoverlapped_dm(mesh.topology_dm)
    owned.setRefinementUniform(True)
    owned.setSaveTransform()
    plex = owned.refine()
    plex.setName(mesh.topology_dm.getName())  # PETSc's default would differ from rank to rank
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
    """Return the coarsest mesh that Firedrake has refined into `mesh`, or None."""
    hierarchy, level = get_level(mesh)
    if level:
        return hierarchy[0]
    parent = mesh._adaptive_parent
    return None if parent is None else coarsest_ancestor(parent) or parent


def attach_names(mesh: fd.MeshGeometry, names: dict[str, list[int]]) -> None:
    """Store on the mesh the facet tags that each boundary name stands for.

    The names are kept on the topology, so a mesh made from moved coordinates has them too.
    """
    mesh.topology.relaxed_hdg_names = names


def tags_by_name(mesh: fd.MeshGeometry) -> dict[str, list[int]]:
    """Return the facet tags of each name, from `attach_names` or else from Netgen. Collective."""
    names = dict(getattr(mesh.topology, "relaxed_hdg_names", {}))
    if not names and hasattr(mesh, "netgen_mesh"):
        for index, name in enumerate(mesh.netgen_mesh.GetRegionNames(codim=1)):
            names.setdefault(name, []).append(index + 1)
    return mesh.comm.bcast(names)
