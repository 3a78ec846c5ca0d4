"""The wheel holds all that the package needs, and asks for all that it imports."""

import ast
import re
import sys
import zipfile
from email import message_from_bytes
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Each file's name and content."""
    folder = str(tmp_path_factory.mktemp("dist"))
    (path,) = WheelBuilder(str(ROOT)).build(directory=folder, versions=["standard"])
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def metadata(wheel, name):
    (content,) = (data for path, data in wheel.items() if path.endswith(f".dist-info/{name}"))
    return content


def canonical(name):
    return re.sub(r"[-_.]+", "-", name).lower()


def test_it_holds_the_whole_package_and_nothing_else(wheel):
    source = {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / "milops_rt").rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {"milops_rt/examples/two-pumps.inp", "milops_rt/py.typed"} <= source
    assert {name for name in wheel if ".dist-info/" not in name} == source


def test_it_has_its_command_and_its_licence(wheel):
    assert b"milops-rt = milops_rt.cli:main" in metadata(wheel, "entry_points.txt")
    assert b"MIT" in metadata(wheel, "licenses/LICENSE")


def test_every_library_that_it_imports_is_required_or_an_extra_for_users(wheel):
    requirements = message_from_bytes(metadata(wheel, "METADATA")).get_all("Requires-Dist")
    extras = {
        canonical(re.match(r"[\w.-]+", line)[0]): line.partition(";")[2].strip()
        for line in requirements
        if "'dev'" not in line
    }
    assert extras["gurobipy"] == "extra == 'gurobi'"
    imported = set()
    for name in (name for name in wheel if name.endswith(".py")):
        for node in ast.walk(ast.parse(wheel[name])):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    distributions = packages_distributions()
    libraries = imported - sys.stdlib_module_names - {"milops_rt"}
    undeclared = {
        library
        for library in libraries
        if not set(map(canonical, distributions.get(library, [library]))) & set(extras)
    }
    # These come with aiomqtt, Jinja and pydantic, whose interfaces expose them.
    assert undeclared <= {"paho", "markupsafe", "pydantic_core"}
