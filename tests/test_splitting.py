"""Cells that are no simplices, and boundaries that have no tags."""

import re
from itertools import product

import meshio
import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    DirichletBC,
    FacetNormal,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    as_vector,
    assemble,
    dot,
    ds,
    dx,
)
from forked_readers import forked_readers  # noqa: F401
from support import gmsh_model, mesh_of, norm, write_annulus, write_periodic_channel

from relaxed_hdg import (
    Checkpoint,
    Flow,
    NoSlip,
    StokesSolver,
    boundary_names,
    describe_boundaries,
    name_boundary,
    read_mesh,
    refine,
    save_checkpoint,
)
from relaxed_hdg.mesh.facets import Facets
from relaxed_hdg.mesh.geometry import Geometry
from relaxed_hdg.mesh.readers.with_vtk import reference_element
from relaxed_hdg.mesh.splitting import lattice, node_weights, pieces, with_centre


def size(mesh, tag="everywhere", measure=ds):
    return assemble(1 * measure(tag, domain=mesh, degree=6))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "order, incomplete, error", [(2, 0, 2e-3), (2, 1, 2e-3), (3, 0, 5e-4), (4, 0, 2e-6)]
)
def test_curved_quadrilaterals(order, incomplete, error, shared_path):
    path, options = shared_path / "annulus.msh", {"SecondOrderIncomplete": incomplete}
    if COMM_WORLD.rank == 0:
        write_annulus(path, order=order, RecombineAll=1, **options)
    mesh = read_mesh(path)
    assert size(mesh, 7, dx) == pytest.approx(3 * np.pi, abs=error)
    assert size(mesh, 200) == pytest.approx(2 * np.pi, abs=error)


def write_hybrid_pipe(path, **settings):
    """Hexahedra and prisms, and then tetrahedra, which meet them through pyramids."""
    with gmsh_model(path, dim=3, size=0.55, **settings) as model:
        shapes = model.occ
        disks = shapes.fragment(*([(2, shapes.addDisk(0, 0, 0, r, r))] for r in (0.5, 1)))[0]
        layers = shapes.extrude(disks, 0, 0, 0.6, numElements=[2], recombine=True)
        shapes.extrude([layers[n - 1] for n, (dim, _) in enumerate(layers) if dim == 3], 0, 0, 1.4)
        shapes.synchronize()
        model.mesh.setRecombine(*disks[0])

        def within(dim, low, high):
            found = model.getEntitiesInBoundingBox(-2, -2, low - 0.1, 2, 2, high + 0.1, dim)
            return [tag for _, tag in found]

        ends = within(2, 0, 0), within(2, 2, 2)
        walls = {tag for _, tag in model.getBoundary(model.getEntities(3), oriented=False)}
        for tag, surfaces in enumerate([*ends, list(walls.difference(*ends))], 1):
            model.addPhysicalGroup(2, surfaces, tag)
        model.addPhysicalGroup(3, within(3, 0, 0.6), 5)
        model.addPhysicalGroup(3, within(3, 0.6, 2), 6)
    return path


@pytest.mark.parametrize(
    "suffix, order, incomplete, error",
    [
        ("msh", 1, 0, 0.06),
        ("msh", 2, 0, 1e-3),
        ("msh", 2, 1, 1e-3),
        ("vtk", 1, 0, 0.06),
        ("med", 2, 1, 1e-3),
    ],
)
def test_solids_of_every_shape(suffix, order, incomplete, error, tmp_path):
    path = tmp_path / f"pipe.{suffix}"
    mesh = read_mesh(write_hybrid_pipe(path, order=order, SecondOrderIncomplete=incomplete))
    if order == 1:
        assert {"tetra", "hexahedron", "wedge", "pyramid"} <= set(
            meshio.read(path, "vtk" if suffix == "vtk" else "gmsh").cells_dict
        )
    assert "untagged" not in describe_boundaries(mesh)  # as faces that do not match would be
    found = [size(mesh, tag) for tag in (1, 2, 3)] + [size(mesh, measure=dx)]
    assert sorted(found) == pytest.approx(np.pi * np.array([1, 1, 2, 4]), rel=error)
    if suffix != "med":  # which numbers its groups anew
        assert size(mesh, 5, dx) == pytest.approx(0.6 * np.pi, rel=error)


@pytest.mark.parametrize("seed", range(3))
def test_hexahedra_match_however_they_are_numbered(seed, tmp_path):
    """The last layer is of prisms, written as hexahedra with repeated nodes."""
    random, grid = np.random.default_rng(seed), np.array(list(product(range(4), repeat=3)))
    numbers = random.permutation(64).reshape(4, 4, 4)
    points = np.empty((64, 3))
    points[numbers.ravel()] = grid + 0.15 * random.uniform(-1, 1, grid.shape) * (grid % 3 > 0)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    cells = np.array([
        [numbers[i + a, j + b, k + c] for c in (0, 1) for a, b in square]
        for i, j, k in product(range(3), repeat=3)
    ])  # fmt: skip
    column = cells[:3]
    prisms = np.vstack([column[:, [0, 1, 2, 2, 4, 5, 6, 6]], column[:, [0, 2, 3, 3, 4, 6, 7, 7]]])
    mesh = meshio.Mesh(points, [("hexahedron", np.vstack([cells[3:], prisms]))])
    mesh.write(tmp_path / "box.vtu")
    mesh = read_mesh(tmp_path / "box.vtu")
    assert (size(mesh, measure=dx), size(mesh)) == pytest.approx((27, 54))


def write_column(path, shape, base, turn, layers, random):
    """Unit layers, each turned against the last, with shuffled nodes."""
    around = np.outer(np.exp(1j * np.radians(turn) * np.arange(layers + 1)), base)
    heights = np.arange(layers + 1.0).repeat(len(base)).reshape(around.shape)
    numbers = random.permutation(around.size).reshape(around.shape)
    points = np.empty((around.size, 3))
    points[numbers] = np.stack([around.real, around.imag, heights], axis=2)
    meshio.Mesh(points, [(shape, np.hstack([numbers[:-1], numbers[1:]]))]).write(path)


def check_untangled(mesh):
    """Cells that overlap have more volume than their boundary encloses."""
    enclosed = assemble(dot(SpatialCoordinate(mesh), FacetNormal(mesh)) / 3 * ds(degree=6))
    assert size(mesh, measure=dx) == pytest.approx(enclosed, rel=1e-12)
    Geometry(mesh).check_overlap(Facets(mesh))


RECTANGLE = np.array([-1 - 0.5j, 1 - 0.5j, 1 + 0.5j, -1 + 0.5j])


@pytest.mark.parametrize(
    "shape, base, turn", [("hexahedron", RECTANGLE, 30), ("wedge", RECTANGLE[:3] - 0.3, 45)]
)
def test_twisted_solids(shape, base, turn, tmp_path):
    write_column(tmp_path / "column.vtu", shape, base, turn, 40, np.random.default_rng(0))
    mesh = read_mesh(tmp_path / "column.vtu")
    check_untangled(mesh)
    # These hexahedra need centres, and these prisms only other diagonals.
    assert (mesh.num_vertices() > 41 * len(base)) == (shape == "hexahedron")
    assert mesh.exterior_facets.set.size == 40 * 2 * len(base) + 2 * (len(base) - 2)


@pytest.mark.parametrize("kind, count", [(25, 20), (29, 27), (26, 15), (32, 18)])
def test_the_nodes_around_a_centre_follow_the_cells_map(kind, count):
    corners, reference = reference_element(kind, count)

    def bent(x):
        return x + x[:, [1, 2, 0]] ** 2 * x[:, [2, 0, 1]] * (corners == 8) + x[:, :1] * x[:, 2:]

    for _, simplex in pieces(3, np.arange(corners)[None], centred=True):
        places = lattice(3, 2) @ with_centre(reference[:corners])[simplex]
        weights = node_weights(corners, reference, simplex)
        np.testing.assert_allclose(weights @ bent(reference), bent(places), atol=1e-12)


def test_thin_warped_hexahedra(tmp_path):
    """Layers on a saddle, whose faces would cross unless they are cut alike."""
    grid = np.array(list(product(range(3), range(3), range(5))), dtype=float)
    numbers, points = np.random.default_rng(0).permutation(45).reshape(3, 3, 5), np.empty((45, 3))
    grid[:, 2] = 1e-3 * grid[:, 2] + 0.1 * grid[:, 0] * grid[:, 1]
    points[numbers.ravel()] = grid
    cells = [
        [numbers[i + a, j + b, k + c] for c in (0, 1) for a, b in [(0, 0), (1, 0), (1, 1), (0, 1)]]
        for i, j, k in product(range(2), range(2), range(4))
    ]
    meshio.Mesh(points, [("hexahedron", cells)]).write(tmp_path / "layers.vtu")
    assert size(read_mesh(tmp_path / "layers.vtu"), measure=dx) == pytest.approx(4 * 4e-3)


def test_cells_that_cannot_be_split(tmp_path):
    write_column(tmp_path / "knot.vtu", "hexahedron", RECTANGLE, 170, 1, np.random.default_rng(0))
    bow_tie = np.array([(0, 0, 0), (2, 1, 0), (2, 0, 0), (0, 2, 0.0)])
    meshio.Mesh(bow_tie, [("quad", [[0, 1, 2, 3]])]).write(tmp_path / "bow.vtu")
    for name in ("knot.vtu", "bow.vtu"):
        with pytest.raises(ValueError, match="1 cells are flat, or so twisted"):
            read_mesh(tmp_path / name)


def test_a_quadrilateral_that_is_not_convex(tmp_path):
    points = np.array([(0, 0, 0), (1, 0.8, 0), (2, 0, 0), (1, 2, 0)])
    meshio.Mesh(points, [("quad", [[0, 1, 2, 3]])]).write(tmp_path / "arrow.vtu")
    assert size(read_mesh(tmp_path / "arrow.vtu"), measure=dx) == pytest.approx(1.2)


def write_periodic_box(path, **options):
    with gmsh_model(path, dim=3, **options) as model:
        model.occ.addBox(0, 0, 0, 1, 1, 1)
        model.occ.synchronize()
        model.mesh.setTransfiniteAutomatic()
        for axis in (0, 2):
            shift = np.eye(4)
            shift[axis, 3] = 1
            model.mesh.setPeriodic(2, [2 * axis + 2], [2 * axis + 1], shift.ravel())
        for curve in model.getEntities(1):
            model.mesh.setTransfiniteCurve(curve[1], 4)
        model.addPhysicalGroup(2, [3, 4], 1, "walls")
        model.addPhysicalGroup(2, [1, 2, 5, 6], 2, "seams")
        model.addPhysicalGroup(3, [1])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "dim, options", [(2, {}), (3, {"Binary": 1}), (3, {"MshFileVersion": 2.2})]
)
def test_periodic_sides_match(dim, options, shared_path):
    path = shared_path / "periodic.msh"
    if COMM_WORLD.rank == 0:
        (write_periodic_channel, write_periodic_box)[dim - 2](path, RecombineAll=1, **options)
    mesh = read_mesh(path)
    y, forcing = SpatialCoordinate(mesh)[1], (2, 0, 0)[:dim]
    flow = Flow(mesh, degree=2, viscosity=1, boundaries={"walls": NoSlip()}, forcing=forcing)
    StokesSolver(flow).solve()
    assert norm(flow.velocity - as_vector((y * (1 - y), 0, 0)[:dim])) < 1e-11


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("order, angle", [(1, 50), (2, 15)])
def test_patches_of_a_pipe(order, angle, shared_path):
    """Curved cells meet at a smaller angle than their corners do."""
    path = shared_path / "pipe.msh"
    if COMM_WORLD.rank == 0:
        with gmsh_model(path, dim=3, size=0.5e-3, order=order) as model:
            model.occ.addCone(0, 0, 0, 0, 0, 3e-3, 1e-3, 0.8e-3)
            model.occ.synchronize()
    mesh = read_mesh(path, patch_angle=angle)
    assert len(describe_boundaries(mesh).splitlines()) == 3
    areas = 1e-6 * np.pi * np.array([1.8 * np.hypot(3, 0.2), 1, 0.64])
    assert [size(mesh, tag) for tag in (1, 2, 3)] == pytest.approx(areas, rel=0.06 / order**5)


def test_patches_leave_tags_alone(tmp_path):
    with gmsh_model(tmp_path / "channel.msh") as model:
        model.occ.addRectangle(0, 0, 0, 2, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(1, [1], 7, "floor")
        model.addPhysicalGroup(2, [1])
    text = describe_boundaries(read_mesh(tmp_path / "channel.msh", patch_angle=90))
    assert re.sub(r"\d+ facets between ", "", text).splitlines() == [
        "7 ('floor'): (0, 0) and (2, 0)",
        "8: (0, 1) and (2, 1)",
        "9: (0, 0) and (0, 1)",
        "10: (2, 0) and (2, 1)",
    ]
    assert size(read_mesh(tmp_path / "channel.msh", patch_angle=91), 8) == pytest.approx(4)
    for angle in (0, 180, -3, np.nan):
        with pytest.raises(ValueError, match="patch_angle"):
            read_mesh(tmp_path / "channel.msh", patch_angle=angle)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["curved square", "cube"])
def test_a_named_boundary_is_known_everywhere(kind, shared_path):
    mesh = mesh_of(kind)
    assert size(mesh, 1) == pytest.approx(1)  # so that Firedrake has cached its tags
    tag = name_boundary(mesh, "slot", lambda x: (x[:, 0] < 1e-9) & (x[:, 1] < 0.6))
    assert tag == 2 * mesh.topological_dimension + 1
    marked = Function(FunctionSpace(mesh, "CG", 1))
    DirichletBC(marked.function_space(), 1, tag).apply(marked)
    assert assemble(marked * ds(tag)) == pytest.approx(0.5)
    flow = Flow(mesh, degree=2, viscosity=1, boundaries={"slot": NoSlip(), "on_boundary": NoSlip()})
    save_checkpoint(shared_path / "named.h5", flow)
    for each in (mesh, refine(mesh), Checkpoint(shared_path / "named.h5").mesh):
        assert boundary_names(each) == {"slot": (tag,)}
        assert (size(each, tag), size(each, 1)) == pytest.approx((0.5, 1))


@pytest.mark.parallel([1, 2])
def test_bad_names_and_places():
    mesh = UnitSquareMesh(3, 3)
    name_boundary(mesh, "left", lambda x: x[:, 0] == 0)
    for name, where, message in [
        ("left", lambda x: x[:, 0] == 1, "taken"),
        ("on_boundary", lambda x: x[:, 0] == 1, "taken"),
        ("far", lambda x: x[:, 0] > 2, r"lies between \(0, 0\) and \(1, 1\)"),
        ("first", lambda x: x[0] == 0, "one boolean for each row"),
        ("distance", lambda x: x[:, 0], "one boolean for each row"),
    ]:
        with pytest.raises(ValueError, match=message):
            name_boundary(mesh, name, where)
    assert boundary_names(mesh) == {"left": (5,)}
