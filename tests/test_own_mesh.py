"""demos/own_mesh.py with patches, tables and resistances, and demos/vessel.py."""

import numpy as np
import own_mesh
import pytest
import vessel
from _table import Rates, read_table
from support import gmsh_model

from relaxed_hdg import Probes

ROWS = [(0.0, 0.0), (0.25, 1.5), (0.5, 2.25), (1.0, 0.0)]


def table(between, sign=".", head="", end="\n", quote=""):
    rows = (between.join(f"{quote}{x}{quote}".replace(".", sign) for x in row) for row in ROWS)
    return head + end.join(rows)


@pytest.mark.parametrize(
    "content",
    [
        table(" "),
        table("\t", head="# a pulse\n\n", end="\r\n") + "\n\n",
        table(",", head="time,rate\n").encode("utf-8-sig"),
        table(", ", head="A title\nt, Q\n"),
        table(";", ",", head="Zeit;Durchfluß\r", end=";\r").encode("cp1252"),
        table(",", ",", head='"t","Q"\n', quote='"'),
        table("\t", ",").encode("utf-16"),
        table("   ", ",", head="4 16\n"),
    ],
)
def test_tables_as_people_save_them(content, tmp_path):
    (tmp_path / "rates").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert read_table(tmp_path / "rates").tolist() == list(map(list, ROWS))


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "two rows or more"),
        ("0,1\n1,x\n2,1", "line 2: '1,x'"),
        ("0,0,1\n1,1,1", "line 1"),
        ("0;1\n1;nan", "line 2"),
        ("0 1\n2 1\n1 1", "1 follows 2"),
    ],
)
def test_bad_tables(content, message, tmp_path):
    (tmp_path / "rates").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "rates")


def test_a_table_is_smooth_and_does_not_ring(tmp_path):
    times, between = np.linspace(0, 1, 33), np.linspace(0, 2, 999)
    np.savetxt(path := tmp_path / "rates", np.column_stack([times, np.sin(np.pi * times) ** 2]))
    assert list(map(Rates(path), between)) == pytest.approx(np.sin(np.pi * between) ** 2, abs=1e-5)
    np.savetxt(path, np.column_stack([times, np.abs(times - 0.5) < 0.2]))
    assert np.ptp(list(map(Rates(path), between))) == pytest.approx(1)


def test_a_pulse_through_patches_into_a_resistance(tmp_path):
    with gmsh_model(mesh := tmp_path / "channel.vtk", size=0.5) as model:
        model.occ.addRectangle(0, 0, 0, 2, 1)
        model.occ.synchronize()
    (path := tmp_path / "rates.csv").write_text(table(";-", ",", head="t;Q\n"))
    flags = {"patch_angle": 40, "inlet": ["3"], "resistance": [["4", "100"]], "viscosity": 1}
    flags |= {"flow_rate": str(path), "average_from": 0.25, "output": tmp_path}
    own_mesh.main(mesh, until=0.5, **flags)
    flow = own_mesh.main(mesh, until=1.25, resume=True, torque_about=[0, 0], **flags)
    assert flow.flux(4) == pytest.approx(1.5) and flow.force(4)[0] == pytest.approx(150, rel=1e-5)
    times, *_, outflow = np.loadtxt(tmp_path / "channel.csv", skiprows=1, delimiter=",").T
    assert outflow == pytest.approx(list(map(Rates(path), times)), abs=1e-10)
    mean = np.mean(list(map(Rates(path), np.arange(1000) / 1000)))
    assert Probes(flow, [(1, 0)]).mean_wall_shear()[0, 0] == pytest.approx(6 * mean, rel=0.02)
    path.write_text("0 0\n1 1")
    with pytest.raises(ValueError, match="covers t = 0 to 1"):
        own_mesh.main(mesh, until=2, **flags)


def test_the_vessel(tmp_path):
    found = vessel.main(size=0.3, beats=0.01, output=tmp_path)
    assert found["the wide branch's share"] == pytest.approx(0.6, abs=0.01)
    assert found["lowest pressure, mmHg"] == pytest.approx(90, rel=0.02)
    # Poiseuille's is 4μQ/(πr³): 0.19 Pa in the trunk and 0.33 Pa in the narrow branch.
    assert 0.15 < found["median wall shear, Pa"] < 0.4 and (tmp_path / "vessel.png").exists()
