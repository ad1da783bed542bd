"""demos/own_mesh.py with patches, tables and resistances, and demos/vessel.py."""

import numpy as np
import own_mesh
import pytest
import vessel
from _table import Rates
from support import gmsh_model

from relaxed_hdg import Probes


def test_a_measured_beat_repeats_only_where_the_run_needs_that(tmp_path):
    (path := tmp_path / "beat.csv").write_text("0,1\n0.25,5\n0.5,2\n0.75,1.2\n1,1.1\n")
    assert Rates(path, until=1)(1) == pytest.approx(1.1)
    assert list(map(Rates(path, until=3), (1, 2.25))) == pytest.approx([1, 5])


def test_a_pulse_through_patches_into_a_resistance(tmp_path):
    with gmsh_model(mesh := tmp_path / "channel.vtk", size=0.5) as model:
        model.occ.addRectangle(0, 0, 0, 2, 1)
        model.occ.synchronize()
    (path := tmp_path / "rates.csv").write_text("t;Q\n0;0\n0,25;-1,5\n0,5;-2,25\n1;0")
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
