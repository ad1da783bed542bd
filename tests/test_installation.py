"""The package as users get it, and the code in the docs."""

import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from support import CHECKOUT, DATA

import relaxed_hdg

PIP = sys.executable, "-m", "pip", "--quiet"
OFFLINE = "--no-build-isolation", "--no-index", "--no-deps"


def run(*command, **settings):
    result = subprocess.run(command, capture_output=True, text=True, **settings)
    assert result.returncode == 0, result.stderr
    return result.stdout


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (CHECKOUT / page).read_text(), re.S))


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_readme(route, tmp_path):
    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(CHECKOUT / "relaxed_hdg", source / "relaxed_hdg")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, source)
    if route == "wheel":
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"
        for arguments in ("init", "add .", "commit -m test"):
            run(*git, *arguments.split())
        package = f"git+file://{source}"
    run(*PIP, "install", *OFFLINE, "--target", target, package)

    script = code_in("README.md") + "\nimport relaxed_hdg; print(relaxed_hdg.__file__)"
    output = run(
        sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(target)}
    )
    *_, printed, location = output.splitlines()
    assert Path(location).is_relative_to(target)
    # Plane Poiseuille flow drags both walls with 2 ν u'(0) L.
    assert float(printed.split()[-1]) == pytest.approx(2 * 0.01 * 4 * 2, rel=1e-6)
    lines = re.findall(r"Requires-Dist: (.+)", next(target.glob("*/METADATA")).read_text())
    requirements = {requirement.name: requirement for requirement in map(Requirement, lines)}
    assert not re.search("firedrake|petsc", " ".join(requirements))
    assert list(requirements["numpy"].specifier.filter(["1.26.4", "2.0.0"])) == ["2.0.0"]
    machines = ("linux", "x86_64"), ("linux", "aarch64"), ("darwin", "arm64")
    assert [
        requirements["gmsh"].marker.evaluate({"sys_platform": system, "platform_machine": machine})
        for system, machine in machines
    ] == [True, False, True]


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code_in("docs/tutorial.md"), names)
    time, drag, _ = np.loadtxt("output/forces.csv", skiprows=1, delimiter=",").T
    assert time[-1] == 0.4 and (np.diff(time) > 0).all()
    assert drag[-1] == pytest.approx(3, rel=0.1)
    assert Path("output/flow.pvd").read_text().count("<DataSet") == 4


def test_the_tutorial_on_heat(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code_in("docs/heat.md"), names := {})
    # Ra = 7e4 at a large Prandtl number, for which Nu is a little over air's 4.04.
    assert 4.04 < names["nusselt"] < 4.4
    assert names["dye"].total() == pytest.approx(names["amount"], rel=1e-12, abs=0)
    assert Path("output/heat.pvd").read_text().count("<DataSet") == 3


def public_callables():
    for name in relaxed_hdg.__all__:
        if callable(value := getattr(relaxed_hdg, name)):
            yield value
        if isinstance(value, type):
            own = (member for key, member in vars(value).items() if key[0] != "_")
            yield from filter(inspect.isfunction, own)


def test_every_public_argument_is_documented():
    missing = []
    for function in public_callables():
        _, _, section = inspect.getdoc(function).partition("Parameters\n----------\n")
        documented = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", section, re.M)))
        arguments = set(inspect.signature(function).parameters) - {"self"}
        missing += [(function.__qualname__, name) for name in arguments - set(documented)]
    assert missing == []


def test_the_reference_names_the_whole_interface():
    pages = "reference.md", "files.md", "results.md"
    text = "".join((CHECKOUT / "docs" / page).read_text() for page in pages)
    for name in relaxed_hdg.__all__:
        members = (
            [m for m in vars(value) if m[0] != "_"]
            if isinstance(value := getattr(relaxed_hdg, name), type)
            else []
        )
        assert [word for word in (name, *members) if word not in text] == []


def test_importing_without_firedrake_says_how_to_get_it():
    command = sys.executable, "-S", "-c", "import relaxed_hdg"
    result = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert "firedrakeproject.org/install" in result.stderr


def test_a_complex_petsc_is_refused_by_name(monkeypatch):
    monkeypatch.setattr("firedrake.PETSc.ScalarType", np.complex128)
    with pytest.raises(ImportError, match="real numbers.*complex128"):
        importlib.reload(relaxed_hdg)


def test_only_read_mesh_needs_gmsh(tmp_path):
    (tmp_path / "gmsh.py").write_text("raise ModuleNotFoundError('no gmsh here')")
    code = (
        f"import relaxed_hdg; print('imported'); relaxed_hdg.read_mesh({str(DATA / 'cube.msh')!r})"
    )
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{CHECKOUT}"}
    result = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert "imported" in result.stdout and "read_mesh needs a working gmsh" in result.stderr


def test_ci_python_uses_an_active_firedrake_and_prints_nothing(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "RELAXED_HDG_CACHE": str(tmp_path), "PYTHONPATH": ""}
    code = (
        "import os, sys; print(sys.prefix, sys.path[1], os.environ['OMP_NUM_THREADS'], sys.argv[1])"
    )
    output = run(CHECKOUT / "ci/python", "-c", code, "a  b", cwd=tmp_path, env=environment)
    assert output == f"{sys.prefix} {CHECKOUT} 1 a  b\n"
    assert not list(tmp_path.glob("firedrake-*"))
