"""The subpackages, as docs/contributing.md lists them."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from support import CHECKOUT

PACKAGE = CHECKOUT / "relaxed_hdg"
SUBPACKAGES = re.findall(
    r"^\| `(\w+)(?:/|\.py)` ", (CHECKOUT / "docs/contributing.md").read_text(), re.M
)


def imports():
    """Pairs of a module and a name in the package that it imports."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(CHECKOUT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                source = "." * getattr(node, "level", 0) + (getattr(node, "module", "") or "")
                source = resolve_name(source, ".".join(parts[:-1])) + "." if source else ""
                for name in node.names:
                    if (target := (source + name.name).split("."))[0] == "relaxed_hdg":
                        yield parts, target


def test_every_subpackage_is_listed():
    found = {path.stem for path in PACKAGE.iterdir()} - {
        "__init__",
        "__pycache__",
        "_version",
        "py",
    }
    assert found == set(SUBPACKAGES)


def test_imports_point_down():
    pairs = [(module, target) for module, target in imports() if module[1] != "__init__"]
    assert len(pairs) > 100
    assert [
        pair for pair in pairs if SUBPACKAGES.index(pair[0][1]) > SUBPACKAGES.index(pair[1][1])
    ] == []


def test_no_imports_run_in_a_circle():
    """Those under TYPE_CHECKING and inside functions count too."""
    modules = {path.relative_to(CHECKOUT).with_suffix("").parts for path in PACKAGE.rglob("*.py")}
    sorter = TopologicalSorter()
    for module, target in imports():
        sorter.add(module, *({tuple(target), tuple(target[:-1])} & modules))
    order = [module[-1] for module in sorter.static_order()]  # raises CycleError
    assert order.index("problem") < order.index("time_level") < order.index("flow")


def test_c_is_only_in_the_kernels():
    assert {path.parent.name for path in PACKAGE.rglob("*.[ch]")} == {"kernels"}


def test_firedrakes_internals_are_used_in_one_file():
    internal = re.compile(
        r"^(?:from|import) (?:finat|tsfc|pyop2|loopy|firedrake\.(?!petsc|adjoint|exceptions))"
        r"|\.(?:dat|cell_set|topology_dm|cell_closure|finat_element|cell_node_map)\b",
        re.M,
    )
    users = [path.name for path in PACKAGE.rglob("*.py") if internal.search(path.read_text())]
    assert users == ["internals.py"]
