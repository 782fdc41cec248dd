"""What a release made public stays public, and all of it is documented."""

import inspect
import subprocess
import sys

import pytest

from tests.support.backends import ROOT
from tools import surface

RELEASES = sorted((ROOT / "tests" / "surface").glob("*.txt"))


@pytest.fixture(scope="module")
def current():
    command = [sys.executable, "-m", "tools.surface", "--all"]
    return surface.parse(subprocess.check_output(command, cwd=ROOT, text=True))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_programs_written_against_a_release_keep_working(release, current):
    assert surface.breaks(surface.parse(release.read_text()), current) == []


def test_a_removal_is_noticed():
    released = {"name a.f": "(x)", "name a.g": "()", "setting s": ""}

    assert surface.breaks(released, {"name a.f": "(x)", "name a.g": "", "name a.new": ""}) == [
        "name a.g took () and takes no call",
        "setting s is gone",
    ]


@pytest.mark.parametrize(
    ("old", "new", "is_compatible"),
    [
        ("(a)", "(a, b=..., *, c=...)", True),
        ("(a)", "(a=...)", True),
        ("(a, **kw)", "(a, *, hidden=..., **options)", True),
        ("(a, /)", "(b)", True),
        ("(*, a=..., b=...)", "(b=..., a=...)", True),
        ("(a, b=...)", "(*args, **kw)", True),
        ("(a, **kw)", "(a, *, hidden=...)", False),
        ("(*args)", "(a=...)", False),
        ("(a, b)", "(b, a)", False),
        ("(a)", "(b)", False),
        ("(a)", "(a, /)", False),
        ("(a=...)", "(a)", False),
        ("(a=...)", "(*, a=...)", False),
        ("(a, b=...)", "(a)", False),
        ("(a, b=...)", "(a, c=..., b=...)", False),
        ("(a)", "(a, *, b)", False),
    ],
)
def test_which_signatures_are_compatible(old, new, is_compatible):
    assert surface.accepts_same_calls(old, new) is is_compatible


def test_every_file_directly_in_the_package_is_public():
    files = {path.stem for path in (ROOT / "nefertari").glob("*.py")} - {"__init__"}
    with_all = {
        module.__name__.removeprefix("nefertari.")
        for module in surface.public_modules()
        if hasattr(module, "__all__")
    }

    assert files - with_all == set()


def test_public_modules_classes_and_functions_have_docstrings():
    described = {}
    for module in surface.public_modules():
        described[module.__name__] = module.__doc__
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            if (inspect.isclass(value) or inspect.isfunction(value)) and surface.is_ours(value):
                described[f"{value.__module__}.{value.__name__}"] = value.__doc__

    assert sorted(name for name, docstring in described.items() if not docstring) == []


def test_the_api_reference_is_current():
    command = [sys.executable, "-m", "tools.api_reference"]
    written = subprocess.check_output(command, cwd=ROOT, encoding="utf-8")

    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == written, (
        "Run: python -m tools.api_reference > docs/api.md"
    )
