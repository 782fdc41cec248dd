"""Turns a scaffold's templates into a project folder."""

import importlib.util
import keyword
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

SCAFFOLDS = {"nefertari_starter": "A searchable /api/items, with its tests"}

_NAME = re.compile(r"[A-Za-z]([A-Za-z0-9._-]{0,61}[A-Za-z0-9])?")
_RESERVED = {"nefertari", "nefertari_sqla", "nefertari_mongodb", "test", "tests"}
#: Templates have no dot, because packaging tools skip hidden files.
_HIDDEN_FILES = {"gitignore": ".gitignore", "env": ".env"}
#: Templates that take the place of the scaffold's, with `--from-database`.
_FOR_EXISTING_DATABASE = "_from_database"
_TESTS_OF_ITEMS = "tests/test_items.py.jinja"


class ScaffoldError(Exception):
    """The project cannot be made, and nothing was written."""


def package_name(project: str) -> str:
    """The Python package of a project. Raises ScaffoldError if it could not be imported."""
    if not _NAME.fullmatch(project):
        raise ScaffoldError(
            f"{project!r} cannot name a project: use up to 63 ASCII letters, digits, '_', '-' "
            "and '.', from a letter to a letter or digit, as in my_project"
        )
    package = re.sub(r"[.-]", "_", project).lower()
    if keyword.iskeyword(package):
        raise ScaffoldError(f"{package!r} is a Python keyword: choose another name")
    if package in _RESERVED or package in sys.stdlib_module_names or _is_installed(package):
        raise ScaffoldError(
            f"The project would hide the Python module {package!r}: choose another name"
        )
    return package


def _is_installed(package: str) -> bool:
    if (spec := importlib.util.find_spec(package)) is None:
        return False
    places = spec.submodule_search_locations or [spec.origin or ""]
    return any({"site-packages", "dist-packages"} & set(Path(place).parts) for place in places)


def render(scaffold: str, values: Mapping[str, Any]) -> dict[Path, str]:
    """Each file's text, by its path in the project."""
    folders = [_FOR_EXISTING_DATABASE, scaffold] if values["reflection"] else [scaffold]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([Path(__file__).with_name(name) for name in folders]),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    environment.filters.update(ini=lambda text: text.replace("%", "%%"), env=_quoted_for_env_file)
    renamed = {**_HIDDEN_FILES, "package": values["package"]}
    files = {}
    for template in environment.list_templates(extensions=["jinja"]):
        if values["reflection"] and template == _TESTS_OF_ITEMS:
            continue
        parts = template.removesuffix(".jinja").split("/")
        path = Path(*(renamed.get(part, part) for part in parts))
        files[path] = environment.get_template(template).render(values)
    return files


def _quoted_for_env_file(text: str) -> str:
    return text if text.isalnum() else "'" + re.sub(r"(['\\])", r"\\\1", text) + "'"


def write(folder: Path, files: Mapping[Path, str]) -> None:
    """Create the files, with `.env` readable by its owner alone. Nothing is overwritten."""
    _check_free(folder, {path.parts[0] for path in files} - {".gitignore"})
    for path, text in files.items():
        target = folder / path
        if target.exists():  # a virtualenv's own .gitignore, which ignores everything
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        target.touch(0o600 if target.name == ".env" else 0o666)
        target.write_text(text, encoding="utf-8")


def _check_free(folder: Path, names: set[str]) -> None:
    """A project may go into an empty folder, a new Git repository or a virtualenv."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise ScaffoldError(f"{folder} exists and is not a folder")
    present = {entry.name for entry in folder.iterdir()} - {".git", ".venv", "venv"}
    if taken := sorted(names & present if "pyvenv.cfg" in present else present):
        raise ScaffoldError(
            f"{folder} already exists and holds {taken[0]}: choose a new or empty folder"
        )
