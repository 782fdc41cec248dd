"""Bulk writes: every item is checked, passing failures are retried, and old data never wins."""

import time
from urllib.parse import quote

import pytest

from nefertari.schema import schema_of
from nefertari.search import _rows
from nefertari.search._contract import IndexDamaged
from nefertari.search._elasticsearch import _index
from nefertari.search._layout import IndexLayout
from tests.elasticsearch.proxy import ask_server, error
from tests.elasticsearch.support import ON_SERVER, add, generation, names

pytestmark = ON_SERVER

THROTTLED = error(429, "es_rejected_execution_exception")


def failing_item(key, failure, unless=b"deleted_at"):
    """The server takes a bulk request's items, except this one."""

    def answer(request):
        fails = [found == key and unless not in lines for found, lines in request.items]
        rest = b"".join(item[1] for item, bad in zip(request.items, fails, strict=True) if not bad)
        results = iter(request.forward(rest)[1]["items"] if rest else ())
        return 200, {"items": [{"index": failure[1]} if bad else next(results) for bad in fails]}

    return answer


def written(proxy):
    return [[key for key, _ in request.items] for request in proxy.seen("/_bulk")]


def test_strong_reads_refresh_once_and_never_wait_for_the_interval(cities, proxy):
    api = cities(proxy, chunk_size=2)
    proxy.requests.clear()
    add(api, "a", "b", "c", "d", "e")
    assert names(api) == list("abcde")
    assert sorted(map(len, written(proxy))) == [1, 2, 2]
    assert len(proxy.seen("/_refresh")) == 1
    assert names(api) == list("abcde")
    assert len(proxy.seen("/_refresh")) == 1

    api.patch_json("/cities/1?_refresh_index=true", {"name": "z"})
    api.delete("/cities/2")
    assert names(api) == list("zcde")
    assert not proxy.seen("refresh=")


def test_only_a_throttled_item_is_sent_again(cities, proxy):
    api = cities(proxy)
    proxy.inject("/_bulk", failing_item("2", THROTTLED), times=2)
    add(api, "a", "b", "c")
    assert names(api) == list("abc")
    assert [sorted(keys) for keys in written(proxy)] == [["1", "2", "3"], ["2"], ["2"]]


def test_failed_writes_are_tried_until_they_are_in(cities, proxy):
    def lost_answer(request):
        request.forward()

    def short_answer(request):
        return 200, {"items": []}

    api = cities(proxy, timeout=2)
    faults = {
        "throttled": ("/_bulk", lambda request: THROTTLED, 6),
        "gateway": ("/_bulk", lambda request: (502, b"<h1>Bad Gateway</h1>"), 2),
        "lost": ("/_bulk", lost_answer, 1),
        "short": ("/_bulk", short_answer, 1),
        "crashed": ("/_bulk", failing_item("5", error(500, "i_o_exception")), 1),
        "blocked": ("/_bulk", failing_item("6", error(403, "cluster_block_exception")), 1),
        "unrefreshed": ("/_refresh", lambda request: (200, {"_shards": {"failed": 1}}), 1),
        "timed out": ("/_bulk", proxy.hang, 1),
    }
    for key, (name, arguments) in enumerate(faults.items(), 1):
        fault = proxy.inject(*arguments)
        add(api, name, first=key)
        assert names(api) == list(faults)[:key]
        assert fault.times == 0
    assert api.nefertari.search.parked() == []


def test_a_change_stays_in_the_outbox_while_the_server_throttles(cities, proxy):
    api = cities(proxy, **{"search.wait": 0.3})
    fault = proxy.inject("/_bulk", failing_item("2", THROTTLED))
    add(api, "a", "b")
    assert "X-Index-Lag" in api.get("/cities").headers
    api.delete("/cities?name=b&_limit=5&q=b", status=503)

    fault.times = 0
    api.nefertari.search.options = api.nefertari.search.options._replace(wait=20)
    assert names(api) == ["a", "b"]


def test_a_rejected_item_is_parked_and_holds_no_other_up(cities, proxy):
    api = cities(proxy)
    add(api, "a", "b")
    assert names(api) == ["a", "b"]
    fault = proxy.inject("/_bulk", failing_item("2", error(400, "document_parsing_exception")))
    api.patch_json("/cities/2", {"name": "rejected"})
    add(api, "c", first=3)

    assert names(api) == ["a", "c"]
    [parked] = api.nefertari.search.parked()
    assert (parked.model, parked.key) == ("City", "2")
    assert "document_parsing_exception" in parked.reason

    fault.times = 0
    api.patch_json("/cities/2", {"name": "mended"})
    assert names(api) == ["a", "mended", "c"]


def test_a_request_too_large_is_halved(cities, proxy):
    api = cities(proxy)
    proxy.inject("/_bulk", lambda sent: (413, b"") if len(sent.items) > 2 else sent.forward())
    add(api, *"abcdefg")
    assert names(api) == list("abcdefg")


@pytest.mark.databases("sqlite", "postgres", "mongodb")
def test_a_stalled_write_undoes_neither_an_update_nor_a_delete(cities, proxy, City, prefix):
    api = cities(proxy)
    # The server then forgets a deleted document's version at once, and not after a minute.
    ask_server("PUT", f"/{prefix}-city/_settings", {"index.gc_deletes": "0s"})
    add(api, "a", "b")
    assert names(api) == ["a", "b"]
    [stalled] = proxy.seen("/_bulk")
    api.patch_json("/cities/1", {"name": "newer"})
    api.delete("/cities/2")
    assert names(api) == ["newer"]

    results = stalled.forward()[1]["items"]
    assert [result["index"]["status"] for result in results] == [409, 409]
    ask_server("POST", f"/{prefix}-city/_refresh")
    assert names(api) == ["newer"]
    assert ask_server("GET", f"/{prefix}-city/_count")["count"] == 1

    add(api, "again", first=2)
    assert names(api) == ["newer", "again"]


def test_a_stalled_indexer_meets_no_error_and_cannot_revive_a_pruned_index(cities, City, prefix):
    api = cities()
    add(api, "a")
    schema, search, old = schema_of(City), api.nefertari.search, generation(api, City)
    version = search.location.version()
    documents = _rows.load(api.nefertari.store, IndexLayout.of(schema), ["1"]).documents
    api.patch_json("/cities/1", {"name": "newer"})
    assert names(api) == ["newer"]

    assert old.write(documents, [], version) == []
    assert old.write([], ["1"], version) == []
    old.commit()
    assert names(api) == ["newer"]

    search.rebuild(schema, force=True)
    with pytest.raises(IndexDamaged):
        old.write(documents, [], search.location.version())
    assert list(ask_server("GET", f"/{prefix}-*/_alias")) == [generation(api, City).name]


def test_old_tombstones_are_swept_a_batch_at_a_time(cities, City, monkeypatch):
    api = cities(tombstone_lifetime=3600)
    index = generation(api, City)

    def stored_ids():
        hits = ask_server("GET", f"/{index.name}/_search")["hits"]["hits"]
        return sorted(hit["_id"] for hit in hits)

    def delete_later(hours, key):
        class Clock:
            time = staticmethod(lambda: time.time() + 3600 * hours)

        monkeypatch.setattr(_index, "time", Clock)
        api.delete(f"/cities/{key}?_refresh_index=true")

    monkeypatch.setattr(_index, "_SWEEP_BATCH", 2)
    add(api, *"abcdef")
    api.delete("/cities?id__lte=3&_limit=9&_refresh_index=true")
    assert names(api) == list("def")
    assert stored_ids() == list("123456")
    delete_later(2, 4)
    assert len(stored_ids()) == 4
    delete_later(2.1, 5)
    assert stored_ids() == list("456")
    assert names(api) == ["f"]


def test_keys_that_no_document_id_can_hold(eng, make_api):
    class Word(eng.ESBaseDocument):
        __tablename__ = "words"
        text = eng.StringField(primary_key=True)

    api = make_api({"word/words": Word})
    keys = sorted(["é" * 300, "é" * 300 + "x", 'a"b\\c', "_all"])
    api.post_json("/words", [{"text": key} for key in keys])
    assert [row["text"] for row in api.get("/words").json["data"]] == keys
    api.delete(f"/words/{quote(keys[-1])}")
    assert [row["text"] for row in api.get("/words").json["data"]] == keys[:-1]
