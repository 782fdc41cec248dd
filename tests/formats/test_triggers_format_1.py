"""Triggers that 1.1.0 installed must feed every later release. Never edit the dump."""

import contextlib
import sqlite3
from pathlib import Path

import pytest

from tests.sql.support import Project
from tests.support.processes import until

MODELS = """
class Shift(eng.ESBaseDocument):
    __tablename__ = "shifts"
    start = eng.DateTimeField(primary_key=True)
    note = eng.StringField()
"""
#: What a trigger writes for a link by another column than the key.
LOOKUP_ENTRY = """INSERT INTO nefertari_outbox (model, row_key, created)
    VALUES ('Shift', 'lookup:["shifts", "note", "start"]' || quote('night'), 1.8e9)"""


@pytest.mark.databases("sqlite")
def test_installed_triggers_are_followed_and_can_be_removed(eng, database, tmp_path, apps):
    settings = {**database.settings, "search.triggers": "true", "search.delay": "0.1"}
    project = Project(tmp_path, settings, apps)
    project.models(MODELS)
    path = database.settings["sqlalchemy.url"].removeprefix("sqlite:///")
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.executescript(Path(__file__).with_name("triggers_format_1.sql").read_text())
        api = project.serve()
        assert api.get("/shifts?q=early").json["total"] == 1
        other.execute("UPDATE shifts SET start = '2026-01-03 22:00:00.000000', note = 'late'")
        assert [row["note"] for row in api.get("/shifts").json["data"]] == ["late"]
        pending = "SELECT 1 FROM nefertari_outbox"
        until(lambda: not other.execute(pending).fetchall(), "the outbox is empty")
        other.executescript(f"""BEGIN; UPDATE shifts SET note = 'night';
            DELETE FROM nefertari_outbox; {LOOKUP_ENTRY}; COMMIT""")
        assert [row["note"] for row in api.get("/shifts").json["data"]] == ["night"]
        project.migrate("--remove-triggers")
        assert not other.execute("SELECT 1 FROM sqlite_master WHERE type = 'trigger'").fetchall()
