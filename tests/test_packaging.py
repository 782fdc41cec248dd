"""pyproject.toml says what the code needs."""

import ast
import re
import sys
from importlib.metadata import packages_distributions

import pytest

from tests.support.backends import ROOT
from tools.surface import PACKAGES

tomllib = pytest.importorskip("tomllib")

DEV = ("dev", "bench")
#: Imported only to read a schema that the app has made with them.
APPS_OWN = ("colander", "marshmallow", "pydantic")


def normalised(requirement):
    return re.sub(r"[._]", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def imported_modules():
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for name, each in project["optional-dependencies"].items() if name not in DEV]
    declared = {
        normalised(each) for listed in (project["dependencies"], *extras) for each in listed
    }
    providers = packages_distributions()
    undeclared = set()
    for module in imported_modules():
        top = module.partition(".")[0]
        if top not in {*PACKAGES, *APPS_OWN, *sys.stdlib_module_names, "_typeshed"}:
            # Each zope.* package is a distribution of its own.
            names = [".".join(module.split(".")[:2])] if top == "zope" else providers.get(top, [])
            if declared.isdisjoint(map(normalised, names)):
                undeclared.add(module)

    assert undeclared == set()
