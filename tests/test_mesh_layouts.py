"""The ways in which programs lay out Exodus, XDMF, VTK and OpenFOAM files."""

import shutil
from itertools import product

import meshio
import numpy as np
import pytest
from forked_readers import forked_readers  # noqa: F401
from tagged_boxes import box, faces_of, measured
from test_tagged_areas import save, simvascular_by_vtk, surface, vtk_grid
from vtkmodules import vtkCommonDataModel as data
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOExodus import vtkExodusIIReader
from written_meshes import exodus_of, openfoam_of, write_exodus, write_openfoam

from relaxed_hdg.mesh.cell_list import cell_list, sides_of
from relaxed_hdg.mesh.mesh_file import read_elements
from relaxed_hdg.mesh.readers.netcdf import variables
from relaxed_hdg.mesh.readers.shapes import CORNERS

# A rectangle of 2 by 1, and the one to its right.
LEFT = np.array([(0, 0), (2, 0), (2, 1), (0, 1.0)])
RIGHT, HALVES = LEFT + (2, 0), [(0, 1, 2), (0, 2, 3)]
ONE, BOTH = {"volume": 2, "boundary": 6}, {"volume": 4, "boundary": 10}


def check(path, right, warning=None, facets=None):
    found, warnings = measured(path, facets)
    assert found == pytest.approx(right, rel=1e-12)
    assert [warning in text for text in warnings] == [True] * bool(warning)


def simplices(path):
    return cell_list(read_elements(path, None, True))


def in_space(points):
    return np.pad(points, ((0, 0), (0, 1)))


@pytest.mark.parametrize(
    "kind, shape, sides, nodes, known_to_vtk",
    [
        ("TRI", (2, 3), 3, 7, 6),
        ("QUAD", (2, 4), 4, 9, 9),
        ("TETRA", (3, 4), 4, 14, 10),
        ("PYRAMID", (3, 5), 5, 13, 13),
        ("WEDGE", (3, 6), 5, 18, 18),
        ("HEX", (3, 8), 6, 20, 20),
        ("HEX", (3, 8), 6, 27, 27),
    ],
)
def test_curved_exodus_cells_and_their_sides_are_as_vtk_has_them(
    kind, shape, sides, nodes, known_to_vtk, tmp_path
):
    points = np.random.default_rng(0).random((nodes, shape[0]))
    points[: shape[1]] = CORNERS[shape]
    sets = {(side, ""): [(1, side)] for side in range(1, sides + 1)}
    for name, count in {"ours.e": nodes, "vtk.e": known_to_vtk}.items():
        write_exodus(tmp_path / name, points, {(1, f"{kind}{count}"): [range(count)]}, sets)
    reader = vtkExodusIIReader()
    reader.SetFileName(str(tmp_path / "vtk.e"))
    reader.SetSqueezePoints(False)
    reader.UpdateInformation()
    for side in range(sides):
        reader.SetObjectStatus(reader.SIDE_SET, side, 1)
    reader.Update()
    cell = reader.GetOutput().GetBlock(0).GetBlock(0)
    save(vtkIOXML.vtkXMLUnstructuredGridWriter(), cell, tmp_path / "cell.vtu")
    ours = simplices(tmp_path / "ours.e")
    np.testing.assert_allclose(ours.nodes, simplices(tmp_path / "cell.vtu").nodes, atol=1e-14)
    for side in range(sides):
        face = reader.GetOutput().GetBlock(4).GetBlock(side).GetCells().GetConnectivityArray()
        corners = {node for node in vtk_to_numpy(face) if node < shape[1]}
        assert set(sides_of(ours.cells)[ours.facet_tags[side + 1]].ravel()) == corners


@pytest.mark.parametrize(
    "kind, cells, floor, left",
    [
        ("SHELL4", [range(4)], (1, 3), (1, 6)),  # as from Cubit
        ("QUAD4", [range(4)], (1, 1), (1, 4)),
        ("TRI3", HALVES, (1, 3), (2, 5)),
        ("TRI3", HALVES, (1, 1), (2, 3)),  # as from libMesh
    ],
)
def test_plane_exodus_meshes_with_three_coordinates(kind, cells, floor, left, tmp_path):
    sets = {(0, "floor"): [floor], (5, ""): [left]}
    write_exodus(tmp_path / "mesh.e", in_space(LEFT), {(1, kind): cells}, sets, version=1)
    check(tmp_path / "mesh.e", ONE | {0: 2, "floor": 2, 5: 1})


def test_an_exodus_block_of_facets_is_not_the_side_set_of_its_id(tmp_path):
    blocks = {(1, "QUAD"): [range(4)], (2, "BAR2"): [(1, 2)]}
    write_exodus(tmp_path / "mesh.e", LEFT, blocks, {(2, "floor"): [(1, 1)]})
    check(tmp_path / "mesh.e", ONE | {2: 2, "floor": 2, 3: 1}, "its 2 is now 3")


def test_exodus_with_a_file_for_each_rank(tmp_path):
    for rank, points in enumerate([LEFT, RIGHT]):
        blocks, sets = {(1, "QUAD"): [range(4)]}, {(1, "floor"): [(1, 1)]}
        more = ["num_processors"] * rank
        write_exodus(tmp_path / f"mesh.e.2.{rank}", points, blocks, sets, more=more)
    for name in ("mesh.e.2.0", "mesh.e.2.1"):
        check(tmp_path / name, BOTH | {1: 4, "floor": 4})
    (tmp_path / "mesh.e.2.0").unlink()
    with pytest.raises(ValueError, match="mesh.e.2.0, which is missing"):
        measured(tmp_path / "mesh.e.2.1")


def test_an_exodus_block_of_polyhedra_is_not_passed_over(tmp_path):
    blocks = {(1, "TRI3"): HALVES[:1], (2, "NFACED"): HALVES[1:]}
    write_exodus(path := tmp_path / "mesh.e", LEFT, blocks, {})
    path.write_bytes(path.read_bytes().replace(b"connect2", b"facconn2"))
    with pytest.raises(ValueError, match="polyhedral"):
        measured(path)


def test_netcdf_with_counts_of_64_bits():
    def words(*numbers, width=8):
        return b"".join(number.to_bytes(width, "big") for number in numbers)

    header = b"CDF\x05" + words(0) + words(10, width=4) + words(1, 1) + b"n\0\0\0" + words(2)
    header += bytes(12) + words(11, width=4) + words(1, 3) + b"ids\0" + words(1, 0) + bytes(12)
    header += words(10, width=4) + words(16)
    content = header + words(len(header) + 8, 7, 2**40)
    assert variables(content)["ids"].values.tolist() == [7, 2**40]


def item(values, more=""):
    values = np.asarray(values)
    kind, shape = "Int" if values.dtype == int else "Float", " ".join(map(str, values.shape))
    text = " ".join(map(str, values.ravel()))
    return f'<DataItem Dimensions="{shape}" NumberType="{kind}" {more}>{text}</DataItem>'


def topology(kind, cells, more=""):
    return f'<Topology TopologyType="{kind}" {more}>{item(cells)}</Topology>'


def geometry(points):
    return f'<Geometry GeometryType="XY">{item(points)}</Geometry>'


def tags(values, name="f"):
    return f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'


def grid(*parts, name="mesh"):
    return f'<Grid Name="{name}">{"".join(parts)}</Grid>'


def collection(kind, *grids):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def lines(edges, values, nodes='<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'):
    return nodes + topology("PolyLine", edges) + tags(values)


CELLS = topology("Triangle", HALVES)
MESH, OTHER = grid(CELLS, geometry(LEFT)), grid(CELLS, geometry(RIGHT), name="other")
FLOOR, NEXT_FLOOR = (grid(lines([(0, 1)], [7], geometry(points))) for points in (LEFT, RIGHT))
MIXED = topology("Mixed", [1, 1, 0, 3, 4, 0, 1, 2, 3, 2, 2, 1, 2])
BORROWED = "<xi:include xpointer=\"xpointer(//Grid[@Name='mesh']/*[self::Topology])\"/>"
# The domain's content, what it measures, and any warning.
XDMF = {
    "DOLFIN's reference": (
        MESH + grid(lines([(0, 1)], [7], '<Geometry Reference="XML">//Geometry</Geometry>')),
        ONE | {7: 2},
    ),
    "a pointer by place": (
        MESH + grid(lines([(1, 2)], [7], '<xi:include xpointer="element(/1/1/1/2)"/>')),
        ONE | {7: 1},
    ),
    "facets first, with nodes of their own": (
        grid(lines([(0, 1)], [7], geometry(LEFT[1:3]))) + MESH,
        ONE | {7: 1},
    ),
    "a boundary by the name of its grid": (
        MESH + grid(topology("Polyline", [(0, 1, 2)]), geometry(LEFT), name="wall"),
        ONE | {1: 3, "wall": 3},
    ),
    "pieces": (collection("Spatial", MESH, OTHER, FLOOR, NEXT_FLOOR), BOTH | {7: 4}),
    "a moving mesh": (collection("Temporal", MESH, OTHER), ONE),
    "results before the mesh": (collection("Temporal", grid(BORROWED, tags([1, 1]))) + MESH, ONE),
    "two meshes": (MESH + OTHER, ONE, "'other' is a second mesh"),
    "two shapes": (
        grid(topology("Triangle", HALVES), geometry(np.vstack([LEFT, RIGHT[1:3]])))
        + grid(topology("Quadrilateral", [(1, 4, 5, 2)]), geometry(np.vstack([LEFT, RIGHT[1:3]]))),
        BOTH,
    ),
    "two sets of tags": (
        MESH + grid(lines([(0, 3), (0, 1)], [1, 2])) + grid(lines([(2, 3)], [1])),
        ONE | {1: 1, 2: 2, 3: 2},
        "its 1 is now 3",
    ),
    "tags written twice": (MESH + 2 * FLOOR, ONE | {7: 2}),
    "nodes from 1": (
        grid(topology("triangle", np.add(HALVES, 1).ravel(), 'BaseOffset="1"'), geometry(LEFT)),
        ONE,
    ),
    "an array for each axis": (
        grid(CELLS, f'<Geometry Type="X_Y">{item(LEFT[:, 0] / 3)}{item(LEFT[:, 1])}</Geometry>'),
        {"volume": 2 / 3, "boundary": 10 / 3},
    ),
    "mixed, with a point": (grid(MIXED, geometry(LEFT), tags([4, 5, 6])), ONE | {6: 1}),
    "a set": (grid(CELLS, geometry(LEFT), '<Set SetType="Face"/>'), ONE, "were left out"),
}


def write_xdmf(path, content):
    start = '<Xdmf Version="2.0" xmlns:xi="http://www.w3.org/2001/XInclude">'
    path.write_text(f"{start}<Domain>{content}</Domain></Xdmf>")
    return path


@pytest.mark.parametrize("layout", XDMF)
def test_xdmf(layout, tmp_path):
    content, *outcome = XDMF[layout]
    check(write_xdmf(tmp_path / "mesh.xdmf", content), *outcome)


def test_xdmf_that_refers_to_other_files(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "nodes.bin").write_bytes(b"skip" + LEFT.astype(">f8").tobytes())
    settings = 'Format="Binary" Dimensions="4 2" Precision="8" Endian="Big" Seek="4"'
    nodes = f'<Geometry GeometryType="XY"><DataItem {settings}>nodes.bin</DataItem></Geometry>'
    write_xdmf(tmp_path / "parts" / "left.xmf", grid(CELLS, nodes))
    left = '<xi:include href="parts/left.xmf" xpointer="xpointer(//Xdmf/Domain/Grid)"/>'
    check(write_xdmf(tmp_path / "mesh.xmf", collection("Spatial", left, OTHER)), BOTH)


def test_xdmf_tags_of_cells_may_list_only_their_corners(tmp_path):
    points = np.vstack([LEFT, [(1, -0.1), (2, 0.5), (1, 0.5), (1, 1), (0, 0.5)]])
    cells = [(0, 1, 2, 4, 5, 6), (0, 2, 3, 6, 7, 8)]
    curved = grid(topology("Triangle_6", cells), geometry(points))
    tagged = grid(topology("Triangle", HALVES[1:]), tags([9]), name="regions")
    mesh = simplices(write_xdmf(tmp_path / "mesh.xdmf", curved + tagged))
    assert (mesh.order, len(mesh.cells), mesh.cell_tags[9].tolist()) == (2, 2, [1])


@pytest.mark.parametrize(
    "content, message",
    [
        (grid('<Topology TopologyType="2DCoRectMesh"/>'), "of the type 2dcorectmesh"),
        (grid(topology("Triangle", HALVES, 'NumberOfElements="3"'), geometry(LEFT)), "as it says"),
        (grid(CELLS, '<Geometry Reference="//Geometry"/>'), "refers to //Geometry"),
        (MESH + grid(lines([(0, 4)], [7])), "a node that is missing"),
        (grid(CELLS, geometry(LEFT), tags([1, 2, 3])), "not one value for each"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_xdmf_that_cannot_be_used(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        measured(write_xdmf(tmp_path / "mesh.xdmf", content))


def write_vtu(path, points, cells=HALVES, edges=(), **arrays):
    blocks = [(shape, own) for shape, own in {"triangle": cells, "line": edges}.items() if len(own)]
    values = {name: np.split(np.array(own), [len(cells)]) for name, own in arrays.items()}
    values = {name: [part for part in own if len(part)] for name, own in values.items()}
    meshio.Mesh(in_space(points), blocks, cell_data=values).write(path)
    return path


def write_index(path, kind, entries):
    path.write_text(f'<VTKFile type="{kind}"><{kind}>{entries}</{kind}></VTKFile>')
    return path


def test_a_series_of_vtk_files_gives_all_parts_at_its_first_time(tmp_path):
    entries = ""
    for place, (time, points) in enumerate([(0, LEFT), (0, RIGHT), (1, RIGHT + 5)]):
        write_vtu(tmp_path / f"{place}.vtu", points, edges=[(0, 1)], markers=[0, 0, 4])
        entries += f'<DataSet timestep="{time}" part="{place % 2}" file="{place}.vtu"/>'
    check(write_index(tmp_path / "mesh.pvd", "Collection", entries), BOTH | {4: 4})


def test_a_vtk_collection_whose_facets_alone_have_cell_data(tmp_path):
    write_vtu(tmp_path / "0.vtu", LEFT)
    write_vtu(tmp_path / "1.vtu", LEFT[::-1], [], [(0, 1), (1, 2)], markers=[4, 5])
    entries = '<DataSet part="0" file="0.vtu"/><DataSet part="1" file="1.vtu"/>'
    check(write_index(tmp_path / "mesh.pvd", "Collection", entries), ONE | {4: 2, 5: 1})


def test_vtk_cells_with_nodes_of_their_own(tmp_path):
    """As results that jump between cells are written."""
    points = LEFT[np.ravel(HALVES)] + 1e-15 * np.arange(6)[:, None]
    check(write_vtu(tmp_path / "mesh.vtu", points, np.arange(6).reshape(2, 3)), ONE)


def test_a_thin_wall_in_a_vtk_file_stays_one(tmp_path):
    slit = write_vtu(tmp_path / "0.vtu", LEFT[[0, 1, 2, 3, 2]], [(0, 1, 2), (0, 4, 3)])
    check(slit, ONE | {"boundary": 6 + 2 * 5**0.5})
    entries = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    both = write_index(tmp_path / "mesh.pvtu", "PUnstructuredGrid", entries)
    write_vtu(tmp_path / "1.vtu", LEFT - (0, 1))
    check(both, BOTH | {"boundary": 8 + 2 * 5**0.5})
    write_vtu(tmp_path / "1.vtu", RIGHT)
    with pytest.raises(ValueError, match=r"meet at a thin wall at \(2.0, 1.0"):
        measured(both)


@pytest.mark.parametrize(
    "arrays, warning",
    [
        ({"MaterialID": [1, 1, 0], "markers": [0, 0, 4]}, None),
        ({"vtkOriginalCellIds": [0, 1, 2], "markers": [0, 0, 4]}, None),
        ({"pressure": [1.0, 1, 1], "markers": [0, 0, 4]}, "taken from the cell data 'markers'"),
    ],
)
def test_the_array_that_tags_the_facets(arrays, warning, tmp_path):
    check(write_vtu(tmp_path / "mesh.vtu", LEFT, edges=[(0, 1)], **arrays), ONE | {4: 2}, warning)


def test_a_facet_file_of_polylines(tmp_path):
    mesh = write_vtu(tmp_path / "mesh.vtu", LEFT)
    rim = vtk_grid(in_space(LEFT), [("line", np.array([(0, 1, 2)]))], [[4]], data.vtkPolyData)
    rim.BuildCells()
    save(vtkIOXML.vtkXMLPolyDataWriter(), rim, tmp_path / "rim.vtp")
    check(mesh, ONE | {4: 3}, facets=tmp_path / "rim.vtp")


def test_names_do_not_follow_their_numbers_to_the_tags_of_a_facet_file(tmp_path):
    sets = {(1, "floor"): [(1, 1)], (2, "outlet"): [(1, 2)]}
    write_exodus(tmp_path / "mesh.e", LEFT, {(1, "QUAD"): [range(4)]}, sets)
    rim = write_vtu(tmp_path / "rim.vtu", LEFT, [], [(0, 3), (1, 2)], markers=[1, 2])
    check(tmp_path / "mesh.e", ONE | {1: 1, 2: 1, "outlet": 1}, facets=rim)


def test_a_structured_vtk_grid_without_its_hidden_cells(tmp_path):
    image = data.vtkImageData()
    image.SetDimensions(3, 3, 1)
    image.SetSpacing(0.1, 0.1, 1)
    image.AllocateCellGhostArray()
    image.BlankCell(0)
    save(vtkIOXML.vtkXMLImageDataWriter(), image, tmp_path / "step.vti")
    check(tmp_path / "step.vti", {"volume": 0.03, "boundary": 0.8})


def test_simvascular_keeps_its_face_ids(tmp_path):
    mesh = box("tetrahedra", 0)
    simvascular_by_vtk(mesh, tmp_path)
    for tag, name in mesh.names.items():
        face = surface(mesh, tag)
        face.cell_data["ModelFaceID"] = np.full(face.GetNumberOfCells(), tag)
        save(vtkIOXML.vtkXMLPolyDataWriter(), face, tmp_path / "mesh-surfaces" / f"{name}.vtp")
    areas = mesh.areas()
    right = {"volume": mesh.volume, "boundary": sum(areas.values())} | areas
    right |= {name: areas[tag] for tag, name in mesh.names.items()}
    check(tmp_path, right)
    check(tmp_path / "mesh-complete.mesh.vtu", right, facets=tmp_path / "mesh-surfaces")
    with pytest.raises(ValueError, match="it is a folder, but no OpenFOAM case"):
        measured(tmp_path / "mesh-surfaces")


def test_a_plane_and_periodic_openfoam_case(tmp_path):
    points = np.array(list(product(range(4), (0, 0.7), (-0.05, 0.05))))
    cells = [("hexahedron", 4 * n + np.array([0, 4, 6, 2, 1, 5, 7, 3])) for n in range(3)]
    faces = [faces_of(*cell) for cell in cells]
    patches = {
        "walls": ("type wall", [own[side] for own in faces for side in (0, 2)]),
        "left": ("type cyclic; neighbourPatch right", [faces[0][3]]),
        "right": ("type cyclic; neighbourPatch left", [faces[2][1]]),
        "frontAndBack": ("type empty", [own[side] for own in faces for side in (4, 5)]),
    }
    write_openfoam(tmp_path, points, cells, patches)
    (tmp_path / "case.foam").touch()
    right = {"volume": 2.1, "boundary": 6, 1: 6, "walls": 6}
    right |= dict.fromkeys((2, 3, "left", "right"), 0.7)
    for name in ("", "case.foam", "constant/polyMesh", "constant/polyMesh/faces"):
        check(tmp_path / name, right)


def test_what_openfoam_would_see_otherwise(tmp_path):
    points = np.array(list(product(range(3), (0, 1.0), (0, 1))))
    cells = [("hexahedron", 4 * n + np.array([0, 4, 6, 2, 1, 5, 7, 3])) for n in range(2)]
    first, second = (faces_of(*cell) for cell in cells)
    patches = {
        "ends": ("type cyclicAMI", [first.pop(3), second.pop(1)]),
        "plate": ("type wall", [first.pop(1), second.pop(2)]),
        "walls": ("type wall", first + second),
    }
    write_openfoam(tmp_path, points, cells, patches)
    shutil.copytree(tmp_path / "constant", tmp_path / "2")
    ends, plate, later = measured(tmp_path)[1]
    assert "'ends' of the type cyclicAMI stays" in ends and "'plate' is a baffle" in plate
    assert later.endswith("2/polyMesh")


@pytest.mark.parametrize(
    "name, old, new, message",
    [
        ("boundary", b"type wall", b"type processor", "reconstructParMesh"),
        ("faces", b"4(", b"5(0 ", "polyhedral"),
        ("owner", b"\n0\n", b"\n", "owner does not hold as many"),
    ],
)
def test_openfoam_cases_that_cannot_be_used(name, old, new, message, tmp_path):
    openfoam_of(box("solid", 0), tmp_path)
    path = tmp_path / "constant" / "polyMesh" / name
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match=message):
        measured(tmp_path)


def test_truncated_exodus_files(tmp_path):
    mesh, path = box("solid", 0), tmp_path / "mesh.e"
    exodus_of(mesh, path)
    whole = path.read_bytes()
    for length in np.random.default_rng(0).integers(4, len(whole), 20):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="it is damaged: it ends inside"):
            measured(path)
