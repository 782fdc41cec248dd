"""Set-up errors, restarts, forks, busy files and deadlocks."""

import os
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
import transaction
from pyramid.exceptions import ConfigurationError
from pyramid_retry import IBeforeRetry

from nefertari import events
from nefertari.view import ModelView
from tools.servers import Postgres

pytestmark = [pytest.mark.databases("sqlite", "postgres"), pytest.mark.indexes("embedded")]


@pytest.fixture
def Item(eng):
    class Item(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        name = eng.StringField()

    return Item


def refusal(store, url, **settings):
    with pytest.raises(ConfigurationError) as caught:
        store(**{"sqlalchemy.url": url, **settings})
    assert "\n" not in str(caught.value)
    assert "s3cret" not in str(caught.value)
    assert caught.value.__cause__ is None
    return str(caught.value)


@pytest.mark.databases("sqlite")
def test_bad_settings_take_one_line(Item, store, tmp_path, monkeypatch):
    (tmp_path / "text").write_text("These are not the pages of a database. " * 9)
    with socket.socket() as unused:  # ours, and not listening
        unused.bind(("127.0.0.1", 0))
        server = f"ann:s3cret@127.0.0.1:{unused.getsockname()[1]}/shop"
        for url, cause in [
            ("", "is missing"),
            (server, "not a URL"),
            (f"mysql://{server}", "mysql is not supported"),
            (f"sqlite:///{tmp_path}/text", "not a database"),
            (f"sqlite:///{tmp_path}/text/below", "cannot use"),
            (f"postgresql://{server}", "refused"),
        ]:
            line = refusal(store, url)
            assert "sqlalchemy.url" in line
            assert cause in line
        assert "pool_sise" in refusal(store, "sqlite://", **{"sqlalchemy.pool_sise": "3"})
        monkeypatch.setitem(sys.modules, "psycopg2", None)
        assert "pip install psycopg2-binary" in refusal(store, f"postgresql://{server}")


@pytest.mark.databases("postgres")
def test_a_wrong_password_takes_one_line(Item, store, database):
    url = sa.make_url(database.settings["sqlalchemy.url"]).set(password="s3cret")
    line = refusal(store, url.render_as_string(hide_password=False))
    assert "sqlalchemy.url" in line
    assert "password authentication failed" in line


def test_a_missing_database_is_made_and_a_newer_one_refused(Item, store, database):
    db = store()
    assert db.notes.get("nefertari.format") == "1"
    db.notes.put("nefertari.format", "2")
    line = refusal(store, database.settings["sqlalchemy.url"])
    assert line.endswith("is in format 2, and this Nefertari reads format 1: upgrade Nefertari")


@pytest.mark.databases("postgres")
def test_the_pool_survives_a_restart(Item, make_api, store, tmp_path):
    with Postgres(tmp_path / "server") as server:
        api = make_api({"item/items": Item}, **{"sqlalchemy.url": server.url})
        for end in (server.stop, server.kill):
            key = api.post_json("/items", {}).json["id"]
            api.get(f"/items/{key}")
            end()
            if end == server.kill:
                assert "Retry-After" in api.get("/items", status=503).headers
                api.post_json("/items", {}, status=503)
            server.start()
            api.get(f"/items/{key}")
        api.post_json("/items", {})
        assert api.get("/items").json["total"] == 3

        with api.nefertari.store.engine.begin() as connection:
            connection.exec_driver_sql("CREATE USER ann PASSWORD 's3cret'")
        url = f"postgresql://ann:s3cret@127.0.0.1:{server.port}/shop"
        assert refusal(store, url).endswith("run createdb shop")


@pytest.mark.databases("postgres")
def test_a_connection_lost_within_a_request_is_a_quiet_503(Item, make_api, caplog):
    def cut_off(event):
        if "name" in event.fields:
            store = event.request.registry.nefertari.store
            ((process,),) = store.rows("SELECT pg_backend_pid()", ())
            store.database.read("SELECT pg_terminate_backend(%s, 5000)", (process,))
            store.rows("SELECT 1", ())

    def configure(config, root):
        root.add("item", "items", model=Item)
        config.subscribe_to_events(cut_off, [events.AfterCreate])

    api = make_api(configure)
    api.post_json("/items", {"name": "lost"}, status=503)
    api.post_json("/items", {}, status=201)

    assert [item["name"] for item in api.get("/items").json["data"]] == [None]
    assert "Traceback" not in caplog.text


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_pool_survives_a_fork(Item, make_api):
    api = make_api({"item/items": Item})

    def work(name):
        for _ in range(10):
            key = api.post_json("/items", {"name": name}).json["id"]
            assert api.get(f"/items/{key}").json["name"] == name

    work("before")
    if (child := os.fork()) == 0:
        status = 1
        try:
            work("child")
            api.nefertari.close()
            status = 0
        finally:
            os._exit(status)
    work("parent")
    assert os.waitpid(child, 0)[1] == 0
    work("after")
    assert api.get("/items").json["total"] == 40


@pytest.mark.databases("sqlite")
def test_a_busy_file_is_retried_and_then_503(Item, make_api, raw):
    after_retry = []

    def configure(config, root):
        root.add("item", "items", model=Item)
        config.add_subscriber(lambda event: after_retry and raw(after_retry.pop()), IBeforeRetry)

    api = make_api(configure, **{"sqlite.busy_timeout": "0.01", "retry.attempts": "3"})
    api.post_json("/items", {})
    raw("BEGIN IMMEDIATE")
    for method in (api.patch_json, api.delete_json):
        assert "Retry-After" in method("/items/1", {"name": "x"}, status=503).headers
    api.post_json("/items", {}, status=503)
    assert api.get("/items").json["total"] == 1
    after_retry.append("ROLLBACK")
    assert api.post_json("/items", {}).json["id"] == 2


@pytest.mark.databases("postgres")
def test_a_deadlock_is_retried(Item, make_api):
    both_hold_one, attempts = threading.Barrier(2), []

    class Crossing(ModelView):
        def update(self, **kwargs):
            own = int(kwargs["id"])
            attempts.append(own)
            Item.get_item(id=own).update({"name": str(own)})
            if attempts.count(own) == 1:
                both_hold_one.wait(30)
            return Item.get_item(id=3 - own).update({"name": str(own)})

    api = make_api(
        lambda config, root: root.add("item", "items", model=Item, view=Crossing),
        **{"sqlalchemy.connect_args.options": "-c deadlock_timeout=50ms"},
    )
    with transaction.manager:
        Item._create_many([{}, {}])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda key: api.patch_json(f"/items/{key}", {}, status=200), (1, 2)))
    assert len(attempts) > 2
    assert len({item["name"] for item in api.get("/items").json["data"]}) == 1


@pytest.mark.databases("sqlite")
def test_writes_stop_waiting_for_a_file_that_stays_locked(Item, make_api, raw, monkeypatch):
    monkeypatch.setattr("nefertari_sqla._write_lock._PATIENCE", 0.45)
    retries = []

    def configure(config, root):
        root.add("item", "items", model=Item)
        config.add_subscriber(retries.append, IBeforeRetry)

    api = make_api(configure, **{"sqlite.busy_timeout": "0.5"})
    api.post_json("/items", {})
    raw("BEGIN IMMEDIATE")
    with ThreadPoolExecutor(4) as pool:
        writes = [pool.submit(api.post_json, "/items", {}, status=503) for _ in range(4)]
        assert api.get("/items/1").json["id"] == 1
        assert api.get("/items").json["total"] == 1
    assert all("Retry-After" in write.result().headers for write in writes)
    assert len(retries) < 11  # one write alone has that many
    raw("ROLLBACK")
    assert api.post_json("/items", {}).json["id"] == 2
