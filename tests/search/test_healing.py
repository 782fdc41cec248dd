"""An index that is gone, damaged or someone else's is rebuilt, and is never believed."""

import shutil
import sqlite3
import urllib.request
from contextlib import closing
from pathlib import Path

import pytest
from pyramid.exceptions import ConfigurationError

from nefertari.search import _location, _process_registry
from tests.search.library import add_books, generation, health, indexed, titles
from tests.support.processes import until

PATIENT = {"search.wait": "120"}
BOOKS = {1: "one", 2: "two"}


def stocked(api):
    add_books(api, *BOOKS.values())
    assert titles(api) == ["one", "two"]
    return api


def assert_heals(api):
    assert titles(api) == ["one", "two"]
    assert titles(api, "q=two") == ["two"]
    assert api.get("/books?_aggs.n.value_count.field=id").json["n"]["value"] == 2
    assert indexed(api) == BOOKS


def delete_index(api, index):
    if index.name == "embedded":
        folder = Path(index.settings["search.path"])
        # Moved first, or the running app's next file would make the deletion fail.
        shutil.rmtree(folder.rename(folder.with_name("deleted")))
    else:
        url = f"{index.settings['elasticsearch.hosts']}/{generation(api).index.name}"
        urllib.request.urlopen(urllib.request.Request(url, method="DELETE"), timeout=30).close()


@pytest.mark.databases("sqlite")
def test_a_deleted_index_heals(start, index):
    api = stocked(start(**PATIENT))
    delete_index(api, index)
    assert_heals(api)

    delete_index(api, index)
    api.post_json("/books", {"id": 3, "title": "three"}, status=201)
    assert titles(api, "q=one OR three") == ["one", "three"]


@pytest.mark.databases("sqlite")
def test_closing_and_restarting_rebuild_nothing(start, caplog):
    before = generation(stocked(start())).index.name
    api = start()
    assert generation(api).index.name == before
    api.post_json("/books?_refresh_index=true", {"id": 3})
    api.nefertari.search.runtime.stop_threads()
    api.nefertari.search.location.write_sync_token("broken")
    api.nefertari.close()
    assert caplog.messages == []


def _files(folder, pattern):
    found = list(folder.rglob(pattern))
    assert found
    return found


def _flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 0xFF
    path.write_bytes(content)


DAMAGES = (
    ("*.store", Path.unlink),
    ("*.term", lambda path: path.write_bytes(b"")),
    ("*.store", _flip_a_byte),
    ("meta.json", lambda path: path.write_text("{")),
    ("nefertari.json", Path.unlink),
    ("nefertari-live", lambda path: path.write_text("..")),
)


@pytest.mark.local
@pytest.mark.parametrize("when", ["running", "stopped"])
def test_damaged_files_heal(start, index, when):
    api = stocked(start(**PATIENT))
    for pattern, harm in DAMAGES:
        api.nefertari.search.rebuild(generation(api).schema)  # waits for one that is under way
        if when == "stopped":
            api.nefertari.close()
        for path in _files(Path(index.settings["search.path"], "nefertari", "Book"), pattern):
            harm(path)
        if when == "stopped":
            api = start(**PATIENT)
        assert_heals(api)


@pytest.mark.local
def test_an_index_that_cannot_be_rebuilt_is_a_503_and_not_an_empty_list(start, index):
    api = stocked(start(**{"search.wait": "0.2"}))
    folder = Path(index.settings["search.path"])
    api.nefertari.search.pause()
    shutil.rmtree(folder)
    folder.write_text("a file in its way")
    api.post_json("/books", {"id": 3, "title": "three"}, status=201)
    assert "Retry-After" in api.get("/books?q=one", status=503).headers
    assert "search.path" in api.get("/_health", status=503).json["error"]
    folder.unlink()
    until(lambda: indexed(api) == {**BOOKS, 3: "three"}, "the index is rebuilt")


@pytest.mark.databases("sqlite")
def test_another_databases_index_is_not_served(start, tmp_path):
    stocked(start())
    other = start(**{"sqlalchemy.url": f"sqlite:///{tmp_path}/other.sqlite"})
    add_books(other, "foreign")
    assert titles(other, "q=one OR foreign") == ["foreign"]
    assert_heals(start(**PATIENT))


@pytest.mark.databases("sqlite")
def test_a_restored_database_gets_an_index_of_its_own_time(start, database, tmp_path):
    def copy(source, target):
        with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
            old.backup(new)

    file, backup = database.settings["sqlalchemy.url"][len("sqlite:///") :], tmp_path / "backup"
    api = stocked(start())
    copy(file, backup)
    api.delete("/books/1")
    assert titles(api) == ["two"]
    api.nefertari.close()
    copy(backup, file)
    assert_heals(start(**PATIENT))


@pytest.mark.local
def test_a_restored_index_is_not_believed(start, index, tmp_path):
    folder, backup = index.settings["search.path"], tmp_path / "backup"
    api = start()
    add_books(api, "one")
    assert titles(api) == ["one"]
    api.nefertari.close()
    shutil.copytree(folder, backup)
    api = start()
    add_books(api, "two")
    assert titles(api) == ["one", "two"]
    api.nefertari.close()
    shutil.rmtree(folder)
    backup.rename(folder)
    assert_heals(start(**PATIENT))


def move_to_another_host(monkeypatch):
    for module in (_location, _process_registry):
        monkeypatch.setattr(module, "machine", lambda: "another kernel")
    monkeypatch.setattr("socket.gethostname", lambda: "elsewhere")


@pytest.mark.databases("postgres", "mongodb")
@pytest.mark.indexes("embedded")
def test_the_embedded_index_on_a_second_host_is_refused(start, make_api, nefertari, monkeypatch):
    api = stocked(start())
    before = generation(api).index.name
    with monkeypatch.context() as patch:
        move_to_another_host(patch)
        with pytest.raises(ConfigurationError, match=r"several hosts .* elasticsearch\.hosts"):
            make_api({})
        result = nefertari("index", "--recreate")
        assert (result.exit_code, result.output.count("\n")) == (1, 1)
    assert (health(api)["status"], generation(api).index.name) == ("ok", before)


@pytest.mark.databases("postgres")
@pytest.mark.indexes("embedded")
def test_an_app_may_move_to_another_host_and_back(start, monkeypatch, tmp_path):
    api = start()
    add_books(api, "one")
    assert titles(api) == ["one"]
    api.nefertari.close()
    with monkeypatch.context() as patch:
        move_to_another_host(patch)
        moved = start(**{"search.path": tmp_path / "elsewhere"})
        add_books(moved, "two")
        assert_heals(moved)
        moved.nefertari.close()
    assert_heals(start(**PATIENT))


@pytest.mark.databases("postgres")
@pytest.mark.indexes("elasticsearch")
def test_several_hosts_share_a_search_server(start, nefertari, monkeypatch):
    stocked(start())
    move_to_another_host(monkeypatch)
    assert nefertari("check").exit_code == 0


@pytest.mark.local
def test_two_folders_for_one_database_are_refused(start, make_api, tmp_path):
    stocked(start())
    with pytest.raises(ConfigurationError, match=r"same search\.path"):
        make_api({}, **{"search.path": tmp_path / "second"})
