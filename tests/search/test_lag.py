"""What a reader is told when the index is behind, throttled or down."""

import logging
import types

import pytest
from pyramid.exceptions import ConfigurationError

from nefertari.search import _backoff
from nefertari.search._contract import IndexUnavailable
from tests.search.library import add_books, generation, health, indexed, titles
from tests.support.processes import until

LAG = "X-Index-Lag"
EVENTUAL = {"search.consistency": "eventual", "search.indexer": "off"}
on_a_server = pytest.mark.indexes("elasticsearch")
on_sqlite = pytest.mark.databases("sqlite")


def test_a_stuck_indexer_shows_in_a_header_and_stops_bulk_writes(start):
    api = start(**{"search.wait": "0.1"})
    add_books(api, "old")
    until(lambda: indexed(api) and health(api)["pending"] == 0, "the book is indexed")
    assert LAG not in api.get("/books").headers
    with api.nefertari.search.location.write_lock():
        written = api.patch_json("/books/1?_refresh_index=true", {"title": "new"}, status=200)
        assert written.headers[LAG] == "unknown"
        for path in ("/books", "/books?_count", "/books?_aggs.n.value_count.field=id"):
            assert float(api.get(path).headers[LAG]) > 0
        assert titles(api) == ["old"]
        assert "Retry-After" in api.delete("/books?title=old", status=503).headers
        assert api.get("/books/1").json["title"] == "new"
    until(lambda: LAG not in api.get("/books").headers, "the index has caught up")
    assert titles(api) == ["new"]


@pytest.mark.databases("sqlite")
def test_eventual_reads_do_not_wait_but_refreshes_and_bulk_writes_do(start):
    api = start(**EVENTUAL, **{"search.wait": "120"})
    api.post_json("/books", {"id": 1, "title": "one"})
    api.post_json("/books?_refresh_index=false", {"id": 2, "title": "two"})
    assert titles(api) == []
    assert LAG not in api.post_json("/books?_refresh_index=true", {"id": 3, "title": "x"}).headers
    assert titles(api) == ["one", "two", "x"]
    api.patch_json("/books/1", {"title": "x"})
    api.delete("/books?title=x&_refresh_index=true")
    assert titles(api) == ["two"]
    api.post_json("/books?_refresh_index=maybe", {"id": 4}, status=400)


@pytest.mark.local
def test_eventual_reads_catch_up_by_themselves(start):
    api = start(**{"search.consistency": "eventual"})
    api.post_json("/books", {"id": 1, "title": "one"})
    until(lambda: titles(api) == ["one"], "the book is listed")


@pytest.mark.local
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("search.consistency", "mostly"),
        ("search.indexer", "process"),
        ("search.wait", "-1"),
        ("search.delay", "soon"),
        ("elasticsearch.chunk_size", "0"),
    ],
)
def test_a_bad_setting_is_named(start, name, value):
    with pytest.raises(ConfigurationError, match=f"Setting {name}: "):
        start(**{name: value})


@on_a_server
@on_sqlite
def test_with_the_index_down_only_collection_reads_fail(start, proxy, nefertari, caplog):
    api = start(**proxy.settings)
    add_books(api, "kept", "doomed")
    assert titles(api) == ["kept", "doomed"]
    proxy.is_down = True
    for path in ("/books", "/books?q=kept", "/books?_aggs.n.value_count.field=id"):
        assert int(api.get(path, status=503).headers["Retry-After"]) > 0
    api.post_json("/books", {"id": 3, "title": "new"}, status=201)
    api.delete("/books/2", status=200)
    assert api.get("/books/3").json["title"] == "new"
    assert api.get("/authors").json["total"] == 0
    api.get("/books", status=503)
    api.delete("/books?q=kept", status=503)
    down = api.get("/_health", status=503)
    assert (down.json["database"], down.json["index"], down.json["pending"]) == ("ok", "down", 2)
    assert "elasticsearch.hosts" in down.json["error"]
    lines = [record for record in caplog.records if record.name == "nefertari.search"]
    assert [(record.levelname, record.exc_info) for record in lines] == [("WARNING", None)]
    for command in ("check", "index"):
        result = nefertari(command, **proxy.settings)
        assert (result.exit_code, result.output.count("\n")) == (1, 1)
        assert "unavailable" in result.output

    proxy.is_down = False
    until(lambda: indexed(api) == {1: "kept", 3: "new"}, "the index has caught up")
    assert titles(api) == ["kept", "new"]


@on_a_server
@on_sqlite
def test_an_app_starts_while_the_index_is_down(start, proxy, caplog):
    proxy.is_down = True
    api = start(**proxy.settings)
    api.post_json("/books", {"id": 1, "title": "early"}, status=201)
    api.get("/books", status=503)
    (line,) = [record for record in caplog.records if record.name == "nefertari.search"]
    assert "cannot be reached" in line.message
    assert not line.exc_info
    proxy.is_down = False
    until(lambda: indexed(api) == {1: "early"}, "the index is built")


@on_a_server
@on_sqlite
def test_throttling_partial_failures_and_time_outs_are_retried(start, proxy):
    impatient = {"elasticsearch.retries": "0", "elasticsearch.timeout": "2"}
    api = start(**proxy.settings, **impatient, **{"search.wait": "120"})
    until(lambda: health(api)["status"] == "ok", "the index is built")
    proxy.bulk_faults = ["throttle", "throttle one", "stall", "throttle"]
    add_books(api, "one", "two", "three")
    until(lambda: not proxy.bulk_faults, "each fault has been met")
    assert titles(api) == ["one", "two", "three"]
    assert health(api)["parked"] == 0

    # The write that timed out arrives after all, when its rows have changed.
    api.patch_json("/books/1", {"title": "newer"})
    api.delete("/books/2")
    assert titles(api) == ["newer", "three"]
    assert proxy.deliver_stalled() == [200]
    generation(api).index.commit()
    assert indexed(api) == {1: "newer", 3: "three"}


def test_pauses_double_up_to_a_limit_and_an_outage_is_one_line(monkeypatch, caplog):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(_backoff, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    caplog.set_level(logging.INFO, "nefertari.search")
    failures, pauses = _backoff.FailureTracker(), []
    for _ in range(8):
        failures.failed("a task", IndexUnavailable("down"))
        failed_at = clock.now
        while not failures.is_due("a task"):
            clock.now += 1 / 128
        pauses.append(round(clock.now - failed_at, 1))
    assert pauses == [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5, 5]
    failures.succeeded("a task")
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]
