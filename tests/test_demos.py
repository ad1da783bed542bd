"""Short runs of the demos. The full ones are benchmarks, and their figures are in docs/."""

import os
import subprocess
import sys

import airfoil
import cavity
import cylinder
import cylinder_3d
import heated_cavity
import kovasznay
import lattice_flow
import numpy as np
import own_mesh
import pytest
import rayleigh_benard
import reconstruction_norm
import taylor_green
from _channel import shedding
from _published import BLANKENBACH, CAVITY, CYLINDER, HEATED_CAVITY, KOVASZNAY, ONSET
from firedrake import SpatialCoordinate, as_vector
from support import CHECKOUT, gmsh_model

from relaxed_hdg import (
    Flow,
    NoSlip,
    Outflow,
    Probes,
    StokesSolver,
    TimeStepper,
    Velocity,
    read_mesh,
)


def write_short_channel(path):
    """The outlet is two diameters behind the cylinder."""
    with gmsh_model(path, size=0.05, order=2, MeshSizeFromCurvature=16) as model:
        model.occ.cut(
            [(2, model.occ.addRectangle(0, 0, 0, 0.45, 0.41))],
            [(2, model.occ.addDisk(0.2, 0.2, 0, 0.05, 0.05))],
        )
        model.occ.synchronize()
        for name, curves in {"body": [5], "inlet": [7], "outlet": [8], "sides": [6, 9]}.items():
            model.addPhysicalGroup(1, curves, name=name)
        model.addPhysicalGroup(2, [1])
    return path


def test_the_command_line(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "FIREDRAKE_DISABLE_OPTIONS_LEFT"}
    environment["PYTHONPATH"] = str(CHECKOUT)
    (tmp_path / "options").write_text("-hdg_ksp_converged_reason\n")
    flags = (
        "--until 0.005 -hdg_ksp_monitor --solver=iterative -options_file options -hdg_ksp_monitr"
    )
    flags += " -hdg_fieldsplit_pressure_poisson_pc_type lu --reconstruct-steps -log_view"
    command = [sys.executable, CHECKOUT / "demos/cylinder.py", *flags.split()]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for expected in ("KSP Residual norm", "CONVERGED_RTOL", "HDGConvection", "FeatFlow"):
        assert expected in run.stdout
    unused = [line.split()[2] for line in run.stdout.splitlines() if line.startswith("Option left")]
    assert unused == ["name:-hdg_ksp_monitr"]
    assert len(np.loadtxt(tmp_path / "output/cylinder_2D-2.csv", skiprows=1, delimiter=",")) == 10
    assert (tmp_path / "output/cylinder_2D-2.png").read_bytes().startswith(b"\x89PNG")


def test_the_cylinder_starts_as_it_does_in_ngsolve():
    """demos/ngsolve_peer.py --steps 1000 gives these extremes, with a penalty of its own."""
    settings = {"degree": 4, "dt": 5e-4, "scheme": "sbdf2", "until": 0.5, "variant": "d"}
    found = cylinder.simulate("2D-2", settings)[2]
    extremes = found["max drag"], found["min lift"], found["max lift"]
    assert extremes == pytest.approx((3.20809, -0.30336, 0.29316), abs=3e-4)


def test_shedding_is_measured_between_the_samples():
    times = np.linspace(7, 8, 200)
    found = shedding(np.column_stack([times, 3 + np.sin(38 * times), np.sin(19 * times) - 0.1]))
    assert list(found.values()) == pytest.approx([2, 4, -1.1, 0.9, 1.9 / (2 * np.pi)], abs=1e-4)


def test_the_steady_cylinder(tmp_path):
    found = cylinder.main("2D-1", output=tmp_path)
    assert found["Newton steps"] <= 8
    for name, tolerance in {"drag": 1e-6, "lift": 1e-7, "Δp": 1e-5}.items():
        assert found[name] == pytest.approx(CYLINDER["2D-1"]["reference"][name], abs=tolerance)


def test_the_tables_go_on_after_an_unstable_run(capsys):
    results = cylinder.main(tables=True, degrees=[4, 1], variant="d", dt=3e-3, until=0.3)
    assert results["d", 4] is None and 2 < results["d", 1][1] < 5
    assert "unstable" in capsys.readouterr().out


def test_the_cavity(tmp_path):
    found = cavity.main(degree=4, cells=8, output=tmp_path)
    for name, published in CAVITY.items():
        assert found[name] == pytest.approx(published, abs=1e-2)


def test_kovasznay(tmp_path):
    for degree, errors in kovasznay.main([2, 6], output=tmp_path).items():
        assert np.min(np.divide(errors, KOVASZNAY[degree])) > 0.15
        assert np.max(np.divide(errors, KOVASZNAY[degree])) < 1.3


def test_the_lattice_flow_gains_no_energy(tmp_path):
    runs = lattice_flow.main(degree=2, until=0.3, output=tmp_path)
    energy, error = runs["d"][:, 1:].T
    assert energy.max() <= energy[0] * (1 + 1e-9) and energy[0] == pytest.approx(0.25, rel=1e-4)
    assert error[-1] < 0.02 and error[-1] < runs["a"][-1, 2]


def test_the_norm_of_the_reconstruction(tmp_path):
    """R is a projection that moves some fields, so its norm is over 1."""
    assert all(
        1.05 < norm < 5 for norm in reconstruction_norm.main([1, 2, 3], output=tmp_path).values()
    )


def test_the_three_dimensional_cylinder(tmp_path):
    found = cylinder_3d.main(steady=True, degree=2, maxh=0.2, cylinder_maxh=0.05, output=tmp_path)
    assert found["drag"] == pytest.approx(6.185, rel=0.05)


def test_the_airfoil(tmp_path):
    found = airfoil.main(degree=2, size=0.1, first_layer=4e-3, until=0.3, output=tmp_path)
    assert found[0]["drag"] == pytest.approx(0.12, rel=0.03) and abs(found[0]["lift"]) < 0.01
    assert found[10]["lift"] > 0.4 and (tmp_path / "airfoil_10.png").exists()
    times = np.linspace(0, 40, 4001)
    means = airfoil.means(
        np.column_stack([times, 0.2 + np.cos(10 * times), 0.4 + np.sin(5 * times)])
    )
    assert list(means.values()) == pytest.approx([0.2, 0.4, 2.5 / np.pi], abs=2e-3)


def test_the_vortex_starts_with_its_exact_dissipation(tmp_path):
    """That is ν times the mean square of the vorticity, which is 3/4."""
    found = taylor_green.main(cells=4, until=0.2, output=tmp_path)
    assert found["initial rate"] == pytest.approx(0.75 / 1600, rel=0.02)


def test_the_heated_cavity(tmp_path):
    found = heated_cavity.main([1e4, 3e4], degree=4, cells=6, output=tmp_path)
    assert found[1e4] == pytest.approx(HEATED_CAVITY[1e4], rel=1e-4) and 3 < found[3e4] < 3.3
    assert (tmp_path / "heated_cavity.png").exists()


def test_rayleigh_benard(tmp_path):
    found = rayleigh_benard.main(["onset", "2a"], cells=10, output=tmp_path)
    assert found["Ra at onset"] == pytest.approx(ONSET["rayleigh"], rel=1e-3)
    cell = found["2a: Nu"], found["2a: rms speed"]
    assert cell == pytest.approx(BLANKENBACH["2a"][1:], rel=1e-3)
    assert (tmp_path / "rayleigh_benard.png").exists()


def test_own_mesh_runs_and_resumes(tmp_path, capsys):
    path = write_short_channel(tmp_path / "short.msh")
    assert own_mesh.main(path) is None and "'body'" in capsys.readouterr().out
    settings = {"inlet": ["inlet"], "outlet": ["3"], "wall": ["body"], "output": tmp_path}
    own_mesh.main(path, until=0.005, **settings)
    flow = own_mesh.main(path, until=0.01, resume=True, **settings)
    assert flow.flux("outlet") == pytest.approx(0.41)
    times = np.loadtxt(tmp_path / "short.csv", skiprows=1, delimiter=",")[:, 0]
    assert times[0] < 0.005 and times[-1] == 0.01 and (np.diff(times) > 0).all()


def test_backflow_keeps_a_short_channel_stable_at_re_500(tmp_path):
    mesh = read_mesh(write_short_channel(tmp_path / "short.msh"))
    y = SpatialCoordinate(mesh)[1]
    inflow = Velocity(as_vector((6 * y * (0.41 - y) / 0.41**2, 0)))
    boundaries = {"inlet": inflow, "outlet": Outflow(backflow=True), "on_boundary": NoSlip()}
    flow = Flow(mesh, degree=2, viscosity=2e-4, boundaries=boundaries)
    StokesSolver(flow).solve()
    outlet = Probes(flow, [(0.45, height) for height in np.linspace(0.1, 0.3, 20)])
    start = flow.kinetic_energy()
    history = np.array(
        [
            (flow.kinetic_energy(), outlet.velocity()[:, 0].min())
            for _ in TimeStepper(flow, dt=5e-4).run(2)
        ]
    )
    assert history[:, 0].max() < 2 * start and history[:, 1].min() < -0.05
