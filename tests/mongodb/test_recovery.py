"""Short faults of a one-node replica set. Those of clusters are in tests/chaos/slow."""

from urllib.parse import urlsplit

import pytest
import transaction

from nefertari.errors import TransientError
from nefertari.json_httpexceptions import JHTTPServiceUnavailable
from tests.mongodb.support import ON_MONGODB, at_once
from tests.support import backends
from tools.servers import MongoDB, TcpProxy

pytestmark = ON_MONGODB


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with MongoDB(tmp_path_factory.mktemp("mongod")) as server:
        yield server


@pytest.fixture
def link(server):
    with TcpProxy(server.port) as link:
        yield link


@pytest.fixture
def raw(server, database):
    """The test's database, through PyMongo alone and past the proxy."""
    import pymongo

    with pymongo.MongoClient(server.url) as client:
        yield client[urlsplit(database.settings["mongodb.url"]).path[1:]]


@pytest.fixture
def database(link):
    options = "directConnection=true&serverSelectionTimeoutMS=1000"
    url = f"mongodb://127.0.0.1:{link.port}/{backends.unique_name()}?{options}"
    settings = {"nefertari.engine": "nefertari_mongodb", "mongodb.url": url}
    return backends.Backend("mongodb", settings)


def fail(raw, mode, **data):
    raw.client.admin.command("configureFailPoint", "failCommand", mode=mode, data=data)


def test_errors_of_time_limits_and_routers_are_503(api, raw):
    for code, words in ((290, "change fewer rows"), (133, "unavailable"), (175, "unavailable")):
        where = {"failCommands": ["insert"], "namespace": f"{raw.name}.book"}
        fail(raw, {"times": 1}, errorCode=code, errorLabels=[], **where)
        refusal = api.post_json("/books", {"pages": 1}, status=503)
        assert words in refusal.json["message"]
        assert "Retry-After" in refusal.headers
    assert raw.book.count_documents({}) == 0


def test_a_commit_that_lost_its_shard_is_not_reported_as_refused(api, raw):
    fail(raw, {"times": 1}, failCommands=["commitTransaction"], errorCode=133, errorLabels=[])
    api.post_json("/books", {"pages": 1}, status=201)
    assert raw.book.count_documents({}) == 1


@pytest.mark.parametrize("lost", ["abort", "write"])
def test_a_transaction_that_was_cut_off_keeps_no_rows_locked(library, store, raw, link, lost):
    store()
    book = library.Book(pages=1).save()
    transaction.begin()
    book.update({"pages": 2})
    link.cut()
    if lost == "write":
        with pytest.raises((JHTTPServiceUnavailable, TransientError)):
            book.update({"pages": 3})
    transaction.abort()
    link.restore()
    # This waits for the row, which the server alone would free after a minute.
    found = raw.book.find_one_and_update({}, {"$set": {"title": "t"}}, maxTimeMS=20_000)
    assert found["pages"] == 1


def test_health_is_down_while_the_database_only_reads(api, raw):
    assert api.get("/_health").json["database"] == "ok"
    fail(raw, "alwaysOn", failCommands=["update"], errorCode=14031)
    try:
        assert api.get("/_health", status=503).json["database"] == "down"
    finally:
        fail(raw, "off")
    assert api.get("/_health").json["database"] == "ok"


def test_a_lock_holder_finds_out_that_it_was_replaced(library, store, raw):
    first, second = store(), store()
    assert not first.holds("job")
    with first.mutex("job", 0):
        assert first.holds("job")
        assert at_once(lambda _: first.holds("job"), 1) == [False]
        raw.nefertari_state.delete_one({"_id": "lease:job"})  # as when it has run out
        with second.mutex("job", 0) as held:
            assert held
            assert (first.holds("job"), second.holds("job")) == (False, True)
        assert not first.holds("job")


def test_the_history_changes_with_a_restore_and_a_restart(library, store, raw, server):
    first, second = store(), store()
    seen = [first.history()]
    library.Book(pages=1).save()
    assert [first.history(), second.history()] == seen * 2

    dump = list(raw.nefertari_state.find())
    raw.nefertari_state.drop()
    raw.nefertari_state.insert_many(dump)
    seen.append(first.history())

    server.kill()
    server.start()
    seen.append(store().history())
    assert len(set(seen)) == 3
