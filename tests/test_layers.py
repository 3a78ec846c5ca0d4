"""Imports point one way: down the table in docs/architecture.md."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "milops_rt"
ENTRY_POINTS = {"__init__", "__main__"}
# Single modules that any package may import, and that import no package.
SHARED = {"arrays", "errors", "logs", "wording"}
LIBRARY_HOMES = {
    "epanet": {"network"},
    "gurobipy": {"solvers"},
    "highspy": {"solvers"},
    "typer": {"cli"},
    "aiohttp": {"web", "tariffs"},
    "prometheus_client": {"web"},
    "aiomqtt": {"transports"},
    "paho": {"transports"},
    "amqtt": {"demo"},
    "apscheduler": {"runtime"},
}


def documented_rows():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = text.split("## Packages")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def imported_names(source, package):
    """Everything that a module imports, in functions and for type checking too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def points_upward(part, imported, rows):
    library, target, *_ = [*imported.split("."), ""]
    if library != "milops_rt" or target in {part, *SHARED} or part in ENTRY_POINTS:
        return False
    if target == "__version__":
        return False
    return part in SHARED or rows.get(target, -1) <= rows[part]


@pytest.fixture(scope="module")
def imports():
    """(file, its package, an imported name) for all the source."""
    found = []
    for path in sorted(PACKAGE.rglob("*.py")):
        file = path.relative_to(ROOT)
        names = imported_names(path.read_text(encoding="utf-8"), ".".join(file.parent.parts))
        found += [(str(file), file.with_suffix("").parts[1], name) for name in names]
    return found


def test_every_package_has_a_row():
    parts = {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in PACKAGE.rglob("*.py")}
    assert parts - ENTRY_POINTS - SHARED == set(documented_rows())


def test_a_package_imports_only_from_rows_below_its_own(imports):
    rows = documented_rows()
    assert [(file, name) for file, part, name in imports if points_upward(part, name, rows)] == []


def test_solvers_epanet_and_the_daemons_libraries_each_stay_in_one_package(imports):
    strays = [
        (file, name)
        for file, part, name in imports
        if part not in LIBRARY_HOMES.get(name.split(".")[0], {part})
    ]
    assert strays == []


def test_only_the_daemon_joins_a_transport_to_the_controller(imports):
    """A transport sees the interface alone, and the daemon sees no transport's own parts."""
    controller = [
        file for file, part, name in imports if part == "transports" and "Controller" in name
    ]
    assert controller == []
    own_parts = re.compile(r"milops_rt\.transports\.(?!decoding\.)\w+\.\w+\.")
    assert [
        file for file, part, name in imports if part == "daemon" and own_parts.match(name)
    ] == []


def test_only_the_guard_makes_the_setpoints_that_a_controller_publishes():
    """Others make them too, but for a simulated PLC or from a record."""
    makers = [
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        if re.search(r"\bSetpoint(\.of)?\(", path.read_text(encoding="utf-8"))
    ]
    assert "guard" in makers
    assert not {"control", "daemon", "planning", "estimation", "web"} & set(makers)


@pytest.mark.parametrize(
    "line",
    [
        "import milops_rt.daemon.daemon",
        "from milops_rt import control",
        "from milops_rt.forecasting.forecaster import Forecaster",
        "def lazily():\n    from ..cli import app",
    ],
)
def test_the_check_sees_an_import_from_above_or_beside(line):
    (name,) = imported_names(line, "milops_rt.planning")
    assert points_upward("planning", name, documented_rows())
