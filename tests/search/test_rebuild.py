"""Rebuilds happen beside the old index, while reads and writes go on."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from nefertari.search import _maintenance_thread, _runtime
from tests.search import library
from tests.search.library import add_books, generation, health, indexed, schema, titles
from tests.support.processes import until


class Gate:
    """A hook that holds a rebuild at its last book, after it has read all the others."""

    def __init__(self, thread_name):
        self._thread_name = thread_name
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self, book):
        if book.title == "last" and threading.current_thread().name.startswith(self._thread_name):
            self.reached.set()
            self.opened.wait(120)

    def __enter__(self):
        library.hooks.append(self)
        return self

    def __exit__(self, *failure):
        self.opened.set()


def generations(api):
    search = api.nefertari.search
    return [index.name for index in search.backend.generations(search.index_of(schema(api))[1])]


def change_everything(api):
    api.patch_json("/books/1", {"title": "edited"})
    api.delete("/books/2")
    api.post_json("/books", {"id": 0, "title": "added"})


CHANGED = {0: "added", 1: "edited", 3: "last"}


def test_changes_during_recreate_are_there_after_the_switch(start, nefertari):
    api = start("hooked")
    api.post_json("/authors", {"id": 1, "name": "Ann"})
    add_books(api, "one", "two", "last", author=1)
    old = generation(api).index.name
    with ThreadPoolExecutor(1, "command") as threads, Gate("command") as gate:
        command = threads.submit(nefertari, "index", "--recreate", "--models=Book", "--chunk=1")
        assert gate.reached.wait(60)
        change_everything(api)
        api.patch_json("/authors/1", {"name": "Anna"})
        assert titles(api, "q=added OR edited OR two") == ["added", "edited"]
        assert health(api)["status"] == "ok"
    assert command.result().exit_code == 0
    assert titles(api, "author.name=anna") == ["edited", "last"]
    assert indexed(api) == CHANGED
    assert generations(api) == [generation(api).index.name] != [old]


@pytest.mark.databases("sqlite")
def test_after_a_model_change_the_app_serves_while_it_rebuilds(start, monkeypatch):
    add_books(start(), "one", "two", "last", blurb="gripping", year=1900)
    titles(start())
    monkeypatch.setattr(_runtime, "_SMALL_TABLE", 0)
    with Gate("nefertari-rebuild") as gate:
        api = start("hooked", **{"search.wait": "0.1"})
        assert gate.reached.wait(60)
        assert (health(api)["status"], health(api)["index"]) == ("degraded", "rebuilding")
        # Words are looked up in the old index, and the rows come from the database.
        (found,) = api.get("/books?title=two").json["data"]
        assert found["blurb"] == "gripping"
        change_everything(api)
        assert titles(api) == list(CHANGED.values())
        assert titles(api, "year=1900") == ["edited", "last"]
        behind = api.get("/books?title=two")
        assert (behind.json["total"], "X-Index-Lag" in behind.headers) == (0, True)
        assert "Retry-After" in api.get("/books?blurb=gripping", status=503).headers
    until(lambda: health(api)["status"] == "ok", "the rebuild is done")
    until(lambda: indexed(api) == CHANGED, "the new index has every change")
    assert titles(api, "blurb=gripping") == ["edited", "last"]
    until(lambda: len(generations(api)) == 1, "the old index is deleted")


@pytest.mark.databases("postgres")
@pytest.mark.indexes("elasticsearch")
def test_old_and_new_code_run_side_by_side(start, gunicorn):
    old = gunicorn()
    assert old.request("POST", "/books", {"id": 1, "title": "one"}).status == 201
    new = start("second")

    def old_titles():
        return [book["title"] for book in old.request("GET", "/books?q=one+OR+two").json["data"]]

    new.post_json("/books", {"id": 2, "title": "two", "blurb": "gripping"})
    assert titles(new, "q=gripping") == ["two"]
    assert sorted(old_titles()) == ["one", "two"]
    assert old.request("DELETE", "/books/1").status == 200
    assert old_titles() == ["two"]
    assert titles(new, "q=one OR two") == ["two"]


@pytest.mark.local
def test_an_index_built_ahead_of_its_code_keeps_up_until_the_restart(start, spawn):
    old = start()
    add_books(old, "one", blurb="gripping")
    assert spawn("nefertari.index", edition="second").wait() == 0
    old.nefertari.search.rebuild(schema(old))  # which tidies up, as the app does now and then
    add_books(old, "two", blurb="gripping")
    assert titles(old, "q=two") == ["two"]
    built = generations(old)
    new = start("second")
    assert generation(new).index.name in built
    assert titles(new, "q=gripping") == ["one", "two"]


@pytest.mark.local
def test_rows_that_only_new_code_embeds_are_right_once_the_old_code_is_gone(
    start, gunicorn, monkeypatch
):
    monkeypatch.setattr(_maintenance_thread, "_CHECK_INTERVAL", 0)
    old = gunicorn(edition="shallow")
    for path, body in (
        ("/countries", {"id": 1, "name": "Chile"}),
        ("/authors", {"id": 1, "country": 1}),
        ("/books", {"id": 1, "title": "one", "author": 1}),
    ):
        assert old.request("POST", path, body).status == 201
    assert old.request("GET", "/books").status == 200
    new = start()
    assert titles(new, "author.country.name=chile") == ["one"]
    assert old.request("PATCH", "/countries/1", {"name": "Peru"}).status == 200
    old.kill()
    until(lambda: titles(new, "author.country.name=peru") == ["one"], "the index is rebuilt")


@pytest.mark.local
def test_a_killed_rebuild_harms_nothing(start, spawn, raw, nefertari):
    api = start()
    add_books(api, "listed")
    raw.insert(dict.fromkeys(range(10, 1500), "filler"))
    old = generation(api).index.name
    rebuild = spawn("nefertari.index", "--recreate", "--models=Book", "--chunk=1")
    until(lambda: len(generations(api)) == 2, "the rebuild has begun")
    rebuild.kill()
    assert rebuild.wait() < 0
    api.post_json("/books", {"id": 0, "title": "later"})
    assert titles(api) == ["later", "listed"]
    assert generation(api).index.name == old

    assert nefertari("index", "--recreate", "--models=Book").exit_code == 0
    assert api.get("/books?_count").json["data"] == 1492
    assert len(generations(api)) == 1


@pytest.mark.local
def test_the_app_clears_away_an_interrupted_rebuild(start):
    def interrupt(rows):
        raise KeyboardInterrupt

    api = start()
    add_books(api, "one")
    with pytest.raises(KeyboardInterrupt):
        api.nefertari.search.rebuild(schema(api), force=True, progress=interrupt)
    assert len(generations(api)) == 2
    api = start()
    until(lambda: len(generations(api)) == 1, "the half-built index is deleted")
    assert titles(api) == ["one"]
