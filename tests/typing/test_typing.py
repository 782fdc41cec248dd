"""What type checkers make of a user's code: two small apps, the manual and the examples."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.backends import ROOT
from tests.support.projects import run
from tests.test_docs import PAGES, TUTORIAL, blocks_of

HERE = Path(__file__).parent
#: What tests/test_docs.py gives each page.
PRELUDE = (
    "from typing import Any; from nefertari import engine as eng; "
    "from nefertari.resource import Resource; config: Any = None; root: Resource = config"
)
MYPY = """
[mypy]
strict = true
follow_imports = silent
ignore_missing_imports = true

# These have no annotations, and extend Pyramid's untyped classes.
[mypy-manual.*,cities_api.*,stories_api.*]
disallow_untyped_defs = false
disallow_untyped_calls = false
disallow_untyped_decorators = false
disallow_subclassing_any = false
"""
PYRIGHT = f'{{"extraPaths": ["{ROOT.as_posix()}"], "reportMissingImports": false}}'
COMMANDS = {
    "mypy": ["--config-file=mypy.ini", f"--cache-dir={ROOT / '.mypy_cache' / 'users'}", "."],
    "pyright": ["--pythonpath", sys.executable],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("typing")
    (folder / "mypy.ini").write_text(MYPY)
    (folder / "pyrightconfig.json").write_text(PYRIGHT)
    for name in ("right.py", "wrong.py"):
        shutil.copy(HERE / name, folder)
    for example in ("cities", "stories"):
        shutil.copytree(ROOT / "examples" / example / f"{example}_api", folder / f"{example}_api")
    elsewhere = tmp_path_factory.mktemp("scaffold")
    run(elsewhere, "pcreate", "-s", "nefertari_starter", "starter")
    shutil.copytree(elsewhere / "starter" / "starter", folder / "starter")

    (folder / "manual").mkdir()
    (folder / "manual" / "__init__.py").touch()
    for page in PAGES:
        lines = [PRELUDE]
        for block in blocks_of(page):
            if block.language == "python" and page != TUTORIAL:  # whose blocks are of several files
                lines += [""] * (block.line - len(lines)) + block.text.splitlines()
        (folder / "manual" / f"{page.stem.replace('-', '_')}.py").write_text("\n".join(lines))
    return folder


@pytest.mark.parametrize("checker", COMMANDS)
def test_the_mistakes_are_reported_and_nothing_else(checker, folder, monkeypatch):
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    monkeypatch.setenv("PYRIGHT_PYTHON_IGNORE_WARNINGS", "1")  # or it asks for a newer version
    command = [sys.executable, "-m", checker, *COMMANDS[checker]]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)

    reported = set(re.findall(r"(\w+\.py):(\d+)\S* (?:- )?error", done.stdout))
    lines = enumerate((HERE / "wrong.py").read_text().splitlines(), 1)
    marked = {("wrong.py", str(number)) for number, line in lines if line.endswith("# wrong")}
    assert reported == marked, done.stdout + done.stderr
