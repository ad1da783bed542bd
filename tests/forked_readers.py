"""Saves the tests most of a mesh reader's time, which goes into starting Python and importing.

A server for each reader imports it once, and then forks for each file. A test file that imports
`forked_readers` from here uses them.
"""

import json
import os
import subprocess
import sys

import pytest

from relaxed_hdg.mesh import mesh_file, readers

SERVER = """
import importlib, json, os, sys, types
package = sys.modules["own"] = types.ModuleType("own")
package.__path__ = [sys.argv[1]]
answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)
for name in ("own.program", *sys.argv[2:]):
    importlib.import_module(name)
for line in sys.stdin:
    folder, arguments = json.loads(line)
    if not os.fork():
        os.chdir(folder)
        sys.modules["own.program"].main(*arguments)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), file=answers, flush=True)
"""
IMPORTED_LATE = {"with_vtk": ["vtkmodules.vtkIOXML", "h5py"], "with_meshio": ["h5py"]}
IMPORTED_LATE["xdmf"] = ["h5py"]
SERVERS = {}  # each ends with its standard input, and so with this process


def launch(arguments):
    module = arguments[0].partition(".")[0]
    if module not in SERVERS:
        imports = f"own.{module}", *IMPORTED_LATE.get(module, ())
        SERVERS[module] = subprocess.Popen(
            [sys.executable, "-P", "-c", SERVER, *readers.__path__, *imports],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
    print(json.dumps([os.getcwd(), arguments]), file=SERVERS[module].stdin, flush=True)
    return int(SERVERS[module].stdout.readline()), b""


@pytest.fixture(autouse=True)
def forked_readers(monkeypatch):
    monkeypatch.setattr(mesh_file, "launch", launch)
