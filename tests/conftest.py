from functools import cache
from pathlib import Path

import pytest
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from relaxed_hdg.kernels.instructions import SETTING, instruction_set, supported
from relaxed_hdg.solvers import viscous_stage


def pytest_addoption(parser):
    parser.addoption(
        "--share-files",
        type=Path,
        metavar="FOLDER",
        help="of the processes that name this folder, the first to reach a test file runs it",
    )


@cache
def _claim(mark):
    """Whether this process was the one to make that file."""
    try:
        mark.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    """Any result but None tells pytest to go on to the next test."""
    folder = item.config.getoption("--share-files")
    if folder and not _claim(folder / item.path.name):
        return True
    return None


def pytest_collection_modifyitems(config, items):
    """Open MPI cannot fork mpiexec from a running job, so ci/test starts each size itself."""
    if not config.option.markexpr:
        config.option.markexpr = "parallel[match]"


@pytest.fixture
def shared_path(tmp_path):
    """One folder for all ranks."""
    yield Path(COMM_WORLD.bcast(str(tmp_path)))
    COMM_WORLD.barrier()


@pytest.fixture
def command_line():
    """Sets PETSc options as if they had been typed, until the test ends."""
    options, names = PETSc.Options(), []

    def add(**values):
        for name, value in values.items():
            options[name] = value
            names.append(name)

    yield add
    for name in names:
        options.delValue(name)


@pytest.fixture
def settled_stages(monkeypatch):
    """Stages iterate until their viscosity has settled, and so do not depend on earlier ones."""
    for name in ("_KEPT_IF_SMOOTH", "_KEPT_IF_ROUGH"):
        monkeypatch.setattr(viscous_stage, name, 0.0)


@pytest.fixture(params=[each.name for each in supported()])
def every_vector_width(request, monkeypatch):
    monkeypatch.setenv(SETTING, request.param)
    assert instruction_set(COMM_WORLD).name == request.param
