"""The search for unused files: what it removes, and above all what it leaves."""

import os
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest
import transaction

from nefertari.backend._files import _ledger
from nefertari.view import ModelView
from tests.files.support import send, settle, stored


def declare(eng, table="notes"):
    class Note(eng.BaseDocument):
        __tablename__ = table
        id = eng.IntegerField(primary_key=True)
        file = eng.FileField()

    return Note


def add(api, *keys):
    for key in keys:
        send(api, "POST", "/notes", 201, id=str(key), file=("a.txt", str(key).encode()))
    settle(api)


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def copy_database(source, target):
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


@pytest.mark.indexes("embedded")
def test_rows_that_go_unnoticed_and_writers_that_seem_dead(eng, make_files_api, monkeypatch):
    Note, swept = declare(eng), []

    class Notes(ModelView):
        Model = Note

        def perform_update(self, item, values):
            ledger.sweep()
            swept.append(stored(api))
            return super().perform_update(item, values)

    api = make_files_api(
        lambda config, root: root.add("note", "notes", view=Notes),
        **{"files.cleanup_interval": "0"},
    )
    ledger = api.nefertari.files.ledger
    monkeypatch.setattr(_ledger, "_BATCH_SIZE", 2)
    add(api, 1, 2, 3, 4, 5)
    with monkeypatch.context() as killed:  # between the commit and the clean-up
        killed.setattr(api.nefertari.files.cleaner, "submit", lambda *job: None)
        api.delete("/notes?id__in=2,5")
    assert len(stored(api)) == 5
    assert ledger.sweep() == (2, 0)
    assert stored(api) == [b"1", b"3", b"4"]

    send(api, "PATCH", "/notes/1", 200, file=("a", b"slow"))
    assert b"slow" in swept.pop()
    monkeypatch.setattr(_ledger, "_OVERDUE", -1)
    send(api, "PATCH", "/notes/1", 200, file=("a", b"too slow"))
    assert b"too slow" not in swept.pop()
    assert api.get("/notes/1/file").body == b"too slow"
    assert stored(api) == [b"3", b"4", b"too slow"]


@pytest.mark.local
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_after_a_kill_and_other_programs(eng, make_api):
    Note = declare(eng)
    api = make_api({"note/notes": Note})
    path, folder = api.nefertari.store.file, api.nefertari.files.storage.root
    assert folder == Path(f"{path}.files")
    add(api, 1, 2, 3)
    api.nefertari.close()
    if (child := os.fork()) == 0:
        try:
            transaction.begin()
            Note(id=9, file=b"killed").save()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    (folder / "ab").mkdir(exist_ok=True)
    (folder / "ab" / ("ab" * 16)).write_bytes(b"stranger")
    run_sql(path, "INSERT INTO notes SELECT 4, file FROM notes WHERE id = 1")
    run_sql(path, """INSERT INTO notes VALUES (5, '{"format": 1, "id": "../x"}'), (6, 'a.txt')""")
    run_sql(path, "DELETE FROM notes WHERE id = 2")
    assert {b"killed", b"2"} < {each.read_bytes() for each in folder.rglob("*") if each.is_file()}

    api = make_api({"note/notes": Note})
    assert [api.get(f"/notes/{key}").json["file"] for key in (5, 6)] == [None, None]
    api.delete("/notes/1")
    run_sql(path, "UPDATE notes SET file = replace(file, ',', ', ') WHERE id = 3")
    with pytest.raises(KeyError), transaction.manager:
        Note.get_item(id=3).delete()
        raise KeyError
    assert stored(api) == [b"1", b"3", b"stranger"]
    assert api.get("/notes/4/file").body == b"1"
    shutil.rmtree(folder)
    assert "missing from the storage" in api.get("/notes/3/file", status=404).json["message"]
    folder.write_text("in the way")
    send(api, "PATCH", "/notes/3", 503, file=("a", b"new"))
    assert api.get("/notes/3").json["file"]["name"] == "a.txt"


@pytest.mark.local
def test_restores_copies_and_neighbours(eng, make_files_api, tmp_path, monkeypatch):
    def start(name, model, **settings):
        url = {"sqlalchemy.url": f"sqlite:///{tmp_path / name}"}
        return make_files_api({"note/notes": model}, **url, **settings)

    Note = declare(eng)
    api = start("app", Note, **{"files.keep_deleted": "100"})
    add(api, 1, 2)
    copy_database(tmp_path / "app", tmp_path / "backup")
    add(api, 3)
    api.delete("/notes/1")
    api.nefertari.close()
    copy_database(tmp_path / "backup", tmp_path / "app")

    neighbour = start("other", Note)
    add(neighbour, 7)
    assert neighbour.nefertari.files.ledger.sweep(adopt=True) == (0, 0)
    staging = start("backup", Note)
    add(staging, 8)
    staging.delete("/notes")
    settle(staging)
    assert staging.nefertari.files.ledger.sweep() == (0, 2)
    api = start("app", Note, **{"files.keep_deleted": "100"})
    assert api.get("/notes/1/file").body == b"1"
    api.delete("/notes/1")
    assert stored(api) == [b"1", b"2", b"3", b"7"]
    with monkeypatch.context() as later:
        now = time.time()
        later.setattr(time, "time", lambda: now + 101)
        assert api.nefertari.files.ledger.sweep() == (1, 0)

    for each in (api, staging, neighbour):
        each.nefertari.close()
    eng.catalog.clear()
    api = start("app", declare(eng, "renamed"))
    assert api.nefertari.files.ledger.sweep() == (0, 1)
    assert api.nefertari.files.ledger.sweep(adopt=True) == (1, 0)
    assert stored(api) == [b"3", b"7"]
