"""Lost commits and silent differences are noticed and repaired while the app serves."""

import contextlib
import itertools
import shutil
import sqlite3
import threading
import time
from contextlib import closing

import pytest
import transaction

from nefertari.search import _maintenance_thread, _repair, _runtime
from nefertari.search._contract import IndexUnavailable
from nefertari.search._counters import read_counters
from tests.search.library import add_books, generation, health, indexed, schema, titles
from tests.support.processes import until


@pytest.fixture
def no_rotation(monkeypatch):
    """Every change falls between two rotations of the sync token, which therefore sees no loss."""
    monkeypatch.setattr(_maintenance_thread, "_ROTATE_INTERVAL", 1e9)
    monkeypatch.setattr(_maintenance_thread, "_CHECK_INTERVAL", 1e9)
    monkeypatch.setattr(_maintenance_thread, "_WATCH_INTERVAL", 0)


@contextlib.contextmanager
def lost_commits(api):
    """Backs the database up, and restores it afterwards under the running app."""
    database = api.nefertari.store.database
    if database.sqlite:
        with closing(sqlite3.connect(database.file)) as live, closing(sqlite3.connect("")) as copy:
            live.backup(copy)
            yield
            copy.backup(live)
        return
    database.read("CREATE TABLE books AS TABLE book; CREATE TABLE notes AS TABLE nefertari_notes")
    yield
    database.read(
        "DELETE FROM book; INSERT INTO book TABLE books; "
        "ALTER TABLE nefertari_notes RENAME TO lost; "
        "CREATE TABLE nefertari_notes (LIKE lost INCLUDING ALL); "
        "INSERT INTO nefertari_notes TABLE notes"
    )


@contextlib.contextmanager
def holding(api, lock):
    with api.nefertari.search.location.lock(lock, 30) as held:
        assert held
        yield


def change_every_way(api):
    api.delete("/books/1")
    for title in ("2a", "2b", "2c"):
        api.patch_json("/books/2", {"title": title})
        assert titles(api) == [title]
    api.post_json("/books", {"id": 3, "title": "three"})
    assert titles(api) == ["2c", "three"]
    until(lambda: not health(api)["pending"], "the entries are acknowledged")


@pytest.mark.all_pairs
@pytest.mark.databases("sqlite", "postgres")
def test_a_loss_that_the_sync_token_misses_is_repaired_in_place(start, no_rotation, caplog):
    api = start(**{"elasticsearch.chunk_size": "2"})
    add_books(api, "one", "two")
    assert titles(api) == ["one", "two"]
    before = generation(api).index.name
    with holding(api, "check"):
        with lost_commits(api):
            change_every_way(api)
        state = api.get("/_health", status=200).json
        assert (state["status"], state["index"]) == ("degraded", "repairing")
        api.get("/books?q=two", status=200)
    until(lambda: health(api)["status"] == "ok", "the repair is over")
    assert (titles(api), health(api)["repairs"]) == (["one", "two"], 3)
    assert "The index of Book differed from the database, and was repaired" in caplog.text
    api.patch_json("/books/2", {"title": "later"})  # its version must beat the lost ones
    assert (titles(api, "q=later"), generation(api).index.name) == (["later"], before)


@pytest.mark.local
@pytest.mark.parametrize("restored", ["database", "index"])
def test_a_restore_after_a_crash_is_repaired_at_the_start(
    start, no_rotation, index, tmp_path, restored
):
    api = start()
    add_books(api, "one", "two")
    assert titles(api) == ["one", "two"]
    store, folder = api.nefertari.store, index.settings["search.path"]
    store.database.read("PRAGMA wal_checkpoint(TRUNCATE)")
    shutil.copy(store.file, tmp_path / "database")
    shutil.copytree(folder, tmp_path / "index")
    change_every_way(api)
    runtime = api.nefertari.search.runtime
    runtime.stop_threads()
    runtime.stop = lambda: None
    api.nefertari.close()
    if restored == "database":
        shutil.copy(tmp_path / "database", store.file)
    else:
        shutil.rmtree(folder)
        shutil.copytree(tmp_path / "index", folder)
    store.notes.remove(runtime.registry._key)  # as if its process were gone
    store.close()

    api = start()
    assert titles(api) == (["one", "two"] if restored == "database" else ["2c", "three"])
    assert read_counters(api.nefertari.store) == (2, 3)


@pytest.mark.all_pairs
@pytest.mark.databases("sqlite")
def test_an_untrusted_index_serves_until_its_successor_is_ready(start, raw):
    api = start(**{"search.wait": "0.3"})
    add_books(api, "red one", "red two")
    until(lambda: indexed(api) == {1: "red one", 2: "red two"}, "they are indexed")
    search, old = api.nefertari.search, generation(api).index
    with holding(api, "rebuild-Book"):
        raw.rename(2, "blue two")
        until(lambda: search.location.write_sync_token("past"), "the token is written")
        search.attach()
        assert health(api)["models"]["Book"] == "rebuilding"
        assert search.backend.live(search.location.layout(schema(api))).name == old.name
        exact = api.get("/books?_sort=id")
        assert [book["title"] for book in exact.json["data"]] == ["red one", "blue two"]
        words = api.get("/books?q=red")
        assert [book["title"] for book in words.json["data"]] == ["red one"]
        assert ("X-Index-Lag" in exact.headers, "X-Index-Lag" in words.headers) == (False, True)
        api.delete("/books?q=red", status=503)
    until(lambda: health(api)["status"] == "ok", "it is rebuilt")
    assert titles(api, "q=blue") == ["blue two"]
    search.rebuild(schema(api))  # waits for the clean-up
    [new] = search.backend.generations(search.location.layout(schema(api)))
    assert new.name != old.name


def test_the_background_check_repairs_and_reports(start, raw, caplog):
    api = start(**{"search.check_rate": "1000", "elasticsearch.chunk_size": "2"})
    add_books(api, *"abcde")
    assert titles(api) == list("abcde")
    raw.delete(1)
    raw.rename(4, "x")
    raw.insert({9: "z"})
    until(lambda: health(api).get("repairs") == 3, "all three are repaired")
    assert (titles(api), health(api)["status"]) == (list("bcxez"), "ok")
    assert all(f"1 {kind}" in caplog.text for kind in ("extra", "missing", "stale"))


@pytest.mark.local
def test_all_processes_together_keep_to_the_rate(start, raw, monkeypatch):
    monkeypatch.setattr(_repair, "_STEP_COST", 1)
    api = start(**{"search.check_rate": "1", "search.indexer": "off"})
    raw.insert(dict.fromkeys(range(1, 71), "raw"))
    search = api.nefertari.search
    runtime = search.runtime
    other = _runtime.IndexerRuntime(runtime.location, runtime.plan, runtime.options)
    for first, expected in ((runtime, 30), (other, 60), (runtime, 70)):
        for process in (first, runtime, other):
            process.repairer.take_turn()
        assert list(indexed(api)) == list(range(1, expected + 1))
        runtime.store.notes.remove(_repair._TURN_KEY)  # thirty seconds pass


def test_changes_under_way_are_never_reported(start):
    api = start(**{"search.delay": "0.02"})
    api.post_json("/authors", {"id": 1, "name": "0"})
    api.post_json("/books", [{"id": key, "author": 1} for key in range(1, 9)])
    api.post_json("/shelves", {"id": 1, "books": [1, 2]})
    book, author = schema(api).model, schema(api, "Author").model

    def write():
        for n in range(25):
            with transaction.manager:
                book(id=100 + n, title="new").save()
                book.get_item(id=1 + n % 8).update({"title": str(n)})
                if n % 2:
                    book.get_item(id=99 + n).delete()
                if n % 3 == 0:
                    author.get_item(id=1).update({"name": str(n)})
            time.sleep(0.02)

    (writer := threading.Thread(target=write)).start()
    runtime = api.nefertari.search.runtime
    while writer.is_alive():
        for model in runtime.plan.indexed:
            runtime.repairer._step(model, None, 500, is_full=False)
    assert len(titles(api)) == 21
    assert read_counters(runtime.store).repairs == 0


@pytest.mark.local
def test_parked_rows_and_documents_that_vary_are_no_differences(eng, make_api):
    ticks = itertools.count()

    class Note(eng.ESBaseDocument):
        __tablename__ = "notes"
        id = eng.IntegerField(primary_key=True)

        def to_dict(self, **options):
            return {**super().to_dict(**options), "tick": next(ticks) // (self.id - 1)}

    api = make_api({"note/notes": Note}, **{"search.merge_limit": "0"})
    with transaction.manager:
        Note(id=1).save()
        Note(id=2).save()
    assert api.get("/notes").json["total"] == 1
    api.nefertari.search.runtime.repairer.take_turn()
    assert [row.key for row in api.nefertari.search.parked()] == ["1"]
    assert "repairs" not in health(api)


@pytest.mark.databases("postgres", "mongodb")
@pytest.mark.indexes("elasticsearch")
def test_a_holder_that_lost_its_lock_does_no_harm(start, monkeypatch):
    """It freezes before each of its steps in turn, while another process does the same job."""
    api = start()
    add_books(api, "one")
    assert titles(api) == ["one"]
    frozen = api.nefertari.search.runtime
    frozen.stop_threads()
    other = _runtime.IndexerRuntime(frozen.location, frozen.plan, frozen.options)
    store, book = frozen.store, schema(api)
    # Both get every lock, and neither finds out.
    monkeypatch.setattr(store, "mutex", lambda name, timeout: contextlib.nullcontext(True))
    monkeypatch.setattr(store, "holds", lambda name: True)
    countdown = [-1, None]

    def freezing(call):
        def step(*arguments, **options):
            countdown[0] -= 1
            if countdown[0] == -1:
                countdown[1]()
            return call(*arguments, **options)

        return step

    connection = frozen.location.backend.connection
    monkeypatch.setattr(connection, "request", freezing(connection.request))
    for name in ("put", "replace"):
        monkeypatch.setattr(store.notes, name, freezing(getattr(store.notes, name)))

    def rotate(runtime):
        runtime.registry.heartbeat(rotate_token=True)

    for job, takeover in (
        (lambda: rotate(frozen), lambda: (rotate(other), rotate(other))),
        (lambda: frozen.rebuilder.clean_up(book), lambda: other.rebuilder.run(book, force=True)),
    ):
        for steps in itertools.count():
            countdown[:] = steps, takeover
            with contextlib.suppress(IndexUnavailable):
                job()
            was_frozen, countdown[0] = countdown[0] < 0, -1
            assert (other.registry.is_in_sync(), indexed(api)) == (True, {1: "one"}), steps
            if not was_frozen:
                break
        assert steps > 2
