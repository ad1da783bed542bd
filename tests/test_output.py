import csv
import io
from xml.etree import ElementTree

import numpy as np
import own_mesh
import pytest
from _channel import channel_flow, channel_mesh
from firedrake import COMM_WORLD, SpatialCoordinate, as_vector
from support import flow_of, gmsh_model, mesh_of, stokes_forcing
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from relaxed_hdg import (
    CSVWriter,
    Flow,
    ParaViewWriter,
    Probes,
    StokesSolver,
    TimeStepper,
    Velocity,
    run_with_progress,
)


def frames(path):
    return [
        (float(f.get("timestep")), path.parent / f.get("file"))
        for f in ElementTree.parse(path).iter("DataSet")
    ]


def grid_in(path):
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def sampled_by_vtk(path):
    """Positions and fields inside the cells, by VTK's own shape functions."""
    grid, rows = grid_in(path), []
    fields = [
        vtk_to_numpy(grid.GetPointData().GetArray(n)) for n in ("velocity", "pressure", "vorticity")
    ]
    for number in range(grid.GetNumberOfCells()):
        cell, position = grid.GetCell(number), [0.0] * 3
        nodes = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        weights = [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), (0.15, 0.3, 0.35), position, weights)
        rows.append([position, *(np.array(weights) @ field[nodes] for field in fields)])
    return [np.array(column) for column in zip(*rows)]


def quadratic(x):
    return [x[(i + 1) % len(x)] ** 2 for i in range(len(x))]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, degree, tolerance", [("square", 4, 1e-9), ("cube", 3, 1e-9), ("curved square", 5, 2e-3)]
)
def test_paraview_sees_the_high_order_fields(kind, degree, tolerance, shared_path):
    mesh = mesh_of(kind)
    dim, x = mesh.topological_dimension, SpatialCoordinate(mesh)
    u = as_vector(quadratic(x))
    boundaries = {"on_boundary": Velocity(u)}
    flow = Flow(
        mesh,
        degree=degree,
        viscosity=1,
        boundaries=boundaries,
        forcing=stokes_forcing(u, x[0] * x[1], 1),
    )
    StokesSolver(flow).solve()
    path = shared_path / 'R&D <"é">.pvd'
    ParaViewWriter(path, flow).write()

    position, velocity, pressure, vorticity = sampled_by_vtk(frames(path)[0][1])
    assert len(position) == COMM_WORLD.allreduce(mesh.cell_set.size)
    x = position.T[:dim]
    np.testing.assert_allclose(velocity.T[:dim], quadratic(x), atol=tolerance)
    assert np.ptp(pressure - x[0] * x[1]) < tolerance
    curl = 2 * (x[0] - x[1]) if dim == 2 else -2 * x[[2, 0, 1]]
    np.testing.assert_allclose(vorticity.T, curl, atol=tolerance)
    probes = Probes(flow, x.T)
    np.testing.assert_allclose(probes.velocity(), velocity[:, :dim], atol=tolerance)
    np.testing.assert_allclose(probes.pressure(), pressure, atol=1e-9)


@pytest.mark.parallel([1, 2])
def test_paraview_integrates_over_a_cube(shared_path):
    boundaries = {"on_boundary": Velocity((1, 2, 3))}
    flow = Flow(mesh_of("cube"), degree=2, viscosity=1, boundaries=boundaries)
    StokesSolver(flow).solve()
    ParaViewWriter(shared_path / "cube.pvd", flow).write()
    integrator = vtkIntegrateAttributes()
    integrator.SetInputData(grid_in(frames(shared_path / "cube.pvd")[0][1]))
    integrator.Update()
    integrals = integrator.GetOutput()
    assert integrals.GetCellData().GetArray("Volume").GetValue(0) == pytest.approx(1)
    assert integrals.GetPointData().GetArray("velocity").GetTuple(0) == pytest.approx((1, 2, 3))


def test_frames_at_one_time_stay_apart(tmp_path):
    flow, path = flow_of("square"), tmp_path / "sweep.pvd"

    def shown(times, append):
        writer = ParaViewWriter(path, flow, append=append)
        for time in times:
            flow.time.assign(time)
            writer.write()
        return [time for time, _ in frames(path)]

    assert shown([0, 0, 0], False) == [0, 1, 2]
    times = shown([1e-9, 2e-9, 2e-9], True)
    assert (np.diff(times) > 0).all() and times[3:5] == [1e-9, 2e-9]
    np.testing.assert_allclose(times, [0, 0, 0, 1e-9, 2e-9, 2e-9], atol=1e-12)


def test_own_mesh_prints_a_microchannel(tmp_path, capsys):
    """Water at 1 mm/s in 20 micrometres."""
    with gmsh_model(tmp_path / "duct.msh", size=10, ScalingFactor=1e-6) as model:
        model.occ.addRectangle(0, 0, 0, 60, 20)
        model.occ.synchronize()
        for tag, curve in enumerate((4, 2), 1):
            model.addPhysicalGroup(1, [curve], tag)
        model.addPhysicalGroup(2, [1])
    settings = {"speed": 1e-3, "viscosity": 1e-6, "output": tmp_path}
    own_mesh.main(tmp_path / "duct.msh", inlet=["1"], outlet=["2"], **settings)
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "| " in line][2:]
    assert [float(row[3]) for row in rows] == [-2e-8, 2e-8, 0]
    # The drag of developed flow is 12 ν U L / H, and the entrance adds to it.
    assert 1 < float(rows[2][4].strip(" []").split()[0]) / (12 * 1e-6 * 1e-3 * 3) < 1.6


@pytest.mark.parallel([1, 3])
def test_probes_tell_the_cylinder_from_the_fluid():
    flow = channel_flow(channel_mesh(4), 4)
    StokesSolver(flow).solve()
    angles = np.linspace(0, 2 * np.pi, 50)
    on_cylinder = 0.2 + 0.05 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert np.abs(Probes(flow, on_cylinder).velocity()).max() < 0.02
    np.testing.assert_allclose(Probes(flow, (0, 0.205)).velocity(), [[1.5, 0]], atol=1e-3)
    for point in [
        (0.152, 0.2),
        0.2 + 0.998 * (on_cylinder[3] - 0.2),
        (0.2, 0.2),
        (2.201, 0.2),
        (50, 50),
    ]:
        with pytest.raises(ValueError, match="1 of the points lie outside"):
            Probes(flow, [(1, 0.2), point])
    with pytest.raises(ValueError, match="rows of 2 finite"):
        Probes(flow, [(1, 0.2, 0)])


@pytest.mark.parallel([1, 2])
def test_a_resumed_run_appends(shared_path):
    flow = flow_of("square")
    names = ["=cmd()", 'a "b", é']

    def write(times, append):
        series = CSVWriter(shared_path / "new/forces.csv", flow, names, append=append)
        pictures = ParaViewWriter(shared_path / "flow.pvd", flow, append=append)
        for time in times:
            flow.time.assign(time)
            series.write(-time, append)
            pictures.write()

    write([9], False)
    write([1, 2, 3, 4], False)
    if COMM_WORLD.rank == 0:
        with (shared_path / "new/forces.csv").open("a") as file:
            file.write("0.")  # a kill in the middle of a row
    write([3, 3.5], True)
    header, *rows = csv.reader((shared_path / "new/forces.csv").open(encoding="utf-8", newline=""))
    assert header == ["time", "'=cmd()", names[1]]
    assert np.array(rows, dtype=float).tolist() == [
        [1, -1, 0],
        [2, -2, 0],
        [3, -3, 1],
        [3.5, -3.5, 1],
    ]
    times, files = zip(*frames(shared_path / "flow.pvd"))
    assert times == (1, 2, 3, 3.5) and len(set(files)) == 4 and all(file.exists() for file in files)

    with pytest.raises(ValueError, match="other columns"):
        CSVWriter(shared_path / "new/forces.csv", flow, ["drag"], append=True)
    with pytest.raises(OSError):
        ParaViewWriter(shared_path / "new/forces.csv/flow.pvd", flow)


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_stays_out_of_logs(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    assert len(list(run_with_progress(TimeStepper(flow_of("square"), dt=1e-3), 5e-3))) == 5
    assert ("%|" in stream.getvalue()) if terminal else not stream.getvalue()
