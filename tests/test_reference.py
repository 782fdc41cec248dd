"""docs/reference.md lists exactly the settings, parameters and commands that exist."""

import importlib
import pkgutil
import re

import click
import pytest

import nefertari
from nefertari._core.settings import Setting
from nefertari.query._names import PRESENCE, SUFFIXES
from nefertari.scripts import main, pcreate
from nefertari.view import BaseView
from tests.support.backends import ROOT

REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")


def rows(heading):
    section = REFERENCE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    lines = [line for line in section.splitlines() if re.match(r"\| \[?`", line)]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def names(cell):
    return re.findall(r"`([^`]+)`", cell)


@pytest.fixture(scope="module")
def settings():
    """Importing a module declares its settings."""
    for package in map(
        importlib.import_module, ("nefertari", "nefertari_sqla", "nefertari_mongodb")
    ):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    return Setting.declared


def test_settings_and_their_defaults(settings):
    listed = {name: row[1] for row in rows("Settings") for name in names(row[0])}

    assert listed.keys() == settings.keys()
    for name, cell in listed.items():
        setting = settings[name]
        if names(cell):
            assert setting({name: names(cell)[0]}) == setting.default, name
        else:
            assert bool(cell) == bool(setting.default), name


def test_query_parameters():
    listed = rows("Query parameters")
    known = {"<field>", "q", *nefertari.RESERVED_PARAMS, *PRESENCE, *BaseView._aggregations_keys}

    assert {name for row in listed for name in names(row[0])} == known
    assert set(names(listed[0][1])) == {f"__{suffix}" for suffix in SUFFIXES}


def test_commands_and_their_options():
    context = click.Context(main.command)
    commands = {"pcreate": pcreate.command}
    for name in main.command.list_commands(context):
        commands[f"nefertari {name}"] = main.command.get_command(context, name)

    assert {names(row[0])[0]: set(names(row[2])) for row in rows("Commands")} == {
        name: {flag for param in command.params for flag in param.opts if flag.startswith("--")}
        - {"--version"}
        for name, command in commands.items()
    }


def test_the_readme_lists_every_page():
    linked = set(
        re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text(encoding="utf-8"))
    )

    assert linked == {page.name for page in (ROOT / "docs").glob("*.md")}
