"""Triggers that 1.1.0 installed must feed every later release. Never edit the dump."""

import contextlib
import sqlite3
from pathlib import Path

import pytest

from tests.sql.support import Project

MODELS = """
class Shift(eng.ESBaseDocument):
    __tablename__ = "shifts"
    start = eng.DateTimeField(primary_key=True)
    note = eng.StringField()
"""


@pytest.mark.databases("sqlite")
def test_installed_triggers_are_followed_and_can_be_removed(eng, database, tmp_path, apps):
    project = Project(tmp_path, {**database.settings, "search.triggers": "true"}, apps)
    project.models(MODELS)
    path = database.settings["sqlalchemy.url"].removeprefix("sqlite:///")
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.executescript(Path(__file__).with_name("triggers_format_1.sql").read_text())
        api = project.serve()
        assert api.get("/shifts?q=early").json["total"] == 1
        other.execute("UPDATE shifts SET start = '2026-01-03 22:00:00.000000', note = 'late'")
        assert [row["note"] for row in api.get("/shifts").json["data"]] == ["late"]
        project.migrate("--remove-triggers")
        assert not other.execute("SELECT 1 FROM sqlite_master WHERE type = 'trigger'").fetchall()
