"""A stand-alone server, which also asks for a password."""

import os
import signal

import pytest
import transaction
from pyramid.exceptions import ConfigurationError
from webtest import TestApp

from nefertari.events import AfterRegister
from nefertari.json_httpexceptions import JHTTPServiceUnavailable
from tests.auth.support import PASSWORD, SETTINGS
from tests.mongodb.support import ON_MONGODB, at_once, column, database_on, in_forks, recorded
from tools.servers import MongoDB

pytestmark = ON_MONGODB


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mongod")
    with MongoDB(folder, replica_set=False, user="app", password="right-secret") as server:
        yield server


@pytest.fixture
def database(server):
    return database_on(server)


def test_it_works_and_says_what_is_not_atomic(api, caplog, watchers):
    (warning,) = [r.getMessage() for r in caplog.get_records("setup") if "mongodb" in r.name]
    assert "stand-alone" in warning
    assert "not atomic" in warning
    assert "secret" not in warning

    api.post_json("/authors", {"id": "ann"})
    with recorded(watchers) as commands:
        url = api.post_json("/books", {"title": "a", "author": "ann"}).json["_self"]
    written = [c.get("insert") or c.get("update") for c in commands]
    assert [name for name in written if name and name != "nefertari_state"] == [
        "nefertari_outbox",
        "book",
        "author",
    ]
    api.post_json("/books", {"title": "a", "author": "ann"}, status=409)
    assert len(api.get("/authors/ann").json["books"]) == 1

    api.post_json("/books", [{"title": "b"}, {"title": "a"}], status=409)
    assert column(api, "/books?_sort=title", "title") == ["a", "b"]

    upserted = api.post_json("/books?_upsert=title", [{"title": "b"}, {"title": "a"}]).json
    assert (upserted["created"], upserted["updated"]) == (0, 2)
    refused = api.post_json("/_batch", [{"method": "DELETE", "path": url}], status=501)
    assert "replica set" in refused.json["message"]

    def work(worker):
        at_once(lambda n: TestApp(api.app).patch_json(url, {"tags": [f"{worker}{n}"]}), 3)

    assert in_forks(work, 2) == [0, 0]
    assert len(column(api, "/books?title=a", "tags")[0]) == 6
    api.delete(url)
    assert column(api, "/authors", "books") == [[]]


def test_the_index_converges_wherever_a_writer_dies(api, eng, raw, watchers):
    api.post_json("/authors", {"id": "ann"})

    def die_after(collection):
        def watch(command):
            if collection in (command.get("insert"), command.get("update")):
                os.kill(os.getpid(), signal.SIGKILL)

        watchers.append(watch)
        api.post_json("/books", {"title": collection, "author": "ann"})

    def indexed():
        shelf = [book["title"] for book in column(api, "/authors", "books")[0]]
        return sorted(column(api, "/books", "title")), sorted(shelf)

    for last_written, expected in (
        ("nefertari_outbox", ([], [])),
        ("author", (["author"], ["author"])),
        ("book", (["author", "book"], ["author"])),  # one side of the link is missing
    ):
        assert in_forks(lambda _, name=last_written: die_after(name)) == [-signal.SIGKILL]
        assert indexed() == expected
        assert raw.book.count_documents({}) == len(expected[0])
    assert eng.migrate(api.nefertari) == ["Repair 1 link of Book.author"]
    assert indexed() == (["author", "book"], ["author", "book"])


def test_an_intent_waits_for_its_write(library, store, watchers):
    db, seen = store(), []

    def watch(command):
        if command.get("insert") == "nefertari_outbox":
            seen.extend(at_once(lambda _: db.outbox.read(["Book"], 10), 1))

    watchers.append(watch)
    book = library.Book().save()
    assert seen == [[]]
    assert [entry.key for entry in db.outbox.read(["Book"], 10)] == [book.id]


def test_the_read_write_role_is_enough(library, eng, make_api, raw, server):
    raw.command("createUser", "writer", pwd="p@ss", roles=["readWrite"])
    url = f"mongodb://writer:p%40ss@127.0.0.1:{server.port}/{raw.name}"
    api = make_api(library.resources, **{"mongodb.url": url})
    api.post_json("/books", {"title": "a"})
    assert column(api, "/books", "title") == ["a"]
    assert eng.migrate(api.nefertari, allow_data_loss=True) == []


@pytest.mark.parametrize(
    ("login", "reason"), [("app:wrong-secret@", "user name or password"), ("", "wants a user")]
)
def test_a_refused_login_is_one_line(library, store, database, login, reason):
    url = database.settings["mongodb.url"].replace("app:right-secret@", login)
    with pytest.raises(ConfigurationError, match=f"^Setting mongodb.url: .*{reason}.*$") as error:
        store(**{"mongodb.url": url})
    assert "secret" not in str(error.value)


def test_idempotency_keys_work_without_a_rollback(api):
    key = {"Idempotency-Key": "1"}
    assert "batch=0" in api.options("/books", headers=key).headers["Idempotency-Policy"]
    api.post_json("/books", {"title": "a", "author": "nobody"}, headers=key, status=400)
    first, again = (api.post_json("/books", {"title": "a"}, headers=key) for _ in range(2))
    assert (again.body, again.headers["Idempotency-Replayed"]) == (first.body, "true")


def test_a_writer_that_lost_its_lease_writes_no_more(library, store, raw, monkeypatch):
    store()
    monkeypatch.setattr("nefertari_mongodb._unit_of_work._LEASE_TRUSTED", 0)  # as after a stall
    book = library.Book(pages=1).save()
    transaction.begin()
    book.update({"pages": 2})
    raw.nefertari_state.delete_one({"_id": "lease:nefertari.writer"})
    raw.book.update_one({}, {"$set": {"pages": 3}})  # the next holder's write
    for write in (lambda: book.update({"pages": 4}), library.Book(pages=5).save):
        with pytest.raises(JHTTPServiceUnavailable):
            write()
    transaction.abort()
    assert raw.book.distinct("pages") == [3]


def test_an_account_that_a_failed_request_leaves_must_still_verify(make_api):
    def refuse(event):
        raise ValueError("no")

    api = make_api(
        lambda config, root: config.add_subscriber(refuse, AfterRegister),
        **SETTINGS,
        **{"auth.require_verified_email": "true"},
    )
    account = {"username": "ann", "email": "ann@example.org", "password": PASSWORD}
    api.post_json("/auth/register", account, status=400)
    api.post_json("/auth/login", {"login": "ann", "password": PASSWORD}, status=403)
