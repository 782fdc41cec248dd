"""The index after a fail-over that loses commits, a frozen search node and a restored snapshot."""

import contextlib
import json
import time
import urllib.request

import pytest
from elastic_transport import ConnectionTimeout

from nefertari.search import _maintenance_thread
from nefertari.search._counters import read_counters
from tests.search import library
from tests.search.library import add_books, generation, health, titles
from tests.support.processes import until
from tools.servers import PostgresCluster, SearchCluster, _opensearch

pytestmark = pytest.mark.timeout(600)

#: Seconds from a fault's end until requests work.
RECOVERY = 10
#: Or it could be the background check that repairs the index.
NO_CHECK = {"search.check_rate": "0", "search.merge_limit": "0"}


def listed(api):
    """The titles, or None if the list is refused or lags."""
    reply = api.get("/books?_sort=id", status="*")
    is_current = reply.status_code == 200 and "X-Index-Lag" not in reply.headers
    return [book["title"] for book in reply.json["data"]] if is_current else None


@pytest.mark.all_pairs
@pytest.mark.databases("postgres")
@pytest.mark.parametrize("token", ["kept", "lost"])
def test_a_standby_that_lacks_the_last_commits(eng, make_api, tmp_path, monkeypatch, token):
    monkeypatch.setattr(_maintenance_thread, "_ROTATE_INTERVAL", 1e9)
    with PostgresCluster(tmp_path / "cluster") as cluster:
        api = make_api(library.declare(), **NO_CHECK, **{"sqlalchemy.url": cluster.url})
        add_books(api, "one", "two")
        assert titles(api) == ["one", "two"]
        with monkeypatch.context() as patch:
            patch.setattr(_maintenance_thread, "_CHECK_INTERVAL", 1e9)
            cluster.wait_for_standby()
            cluster.replication.cut()
            api.delete("/books/1")
            api.post_json("/books", {"id": 3, "title": "three"})
            for title in ("2a", "2b", "2c"):
                api.patch_json("/books/2", {"title": title})
                assert titles(api) == [title, "three"]
            if token == "lost":
                api.nefertari.search.attach()
            cluster.fail_over()

        until(lambda: health(api)["status"] == "ok", "the index is mended", 30)
        assert listed(api) == ["one", "two"]
        counters = read_counters(api.nefertari.store)
        assert counters == ((2, 3) if token == "kept" else (4, 0))
        api.patch_json("/books/2", {"title": "later"})
        assert titles(api, "q=later") == ["later"]
        api.nefertari.close()


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(_opensearch._SETTINGS, "path.repo", str(folder / "snapshots"))
        patch.setitem(_opensearch._SETTINGS, "node.attr.zone", "a")
        with SearchCluster(folder) as cluster:
            yield cluster


def ask(cluster, method, path, body=None):
    data, headers = body and json.dumps(body).encode(), {"Content-Type": "application/json"}
    request = urllib.request.Request(cluster.nodes[0].url + path, data, headers, method=method)
    with urllib.request.urlopen(request, timeout=120) as response:
        return json.load(response)


@pytest.fixture
def books(nodes, eng, make_api, index):
    def serve(**settings):
        api = make_api(
            library.declare(), **NO_CHECK, **settings, **{"elasticsearch.hosts": nodes.url}
        )
        add_books(api, "one", "two")
        until(lambda: listed(api) == ["one", "two"], "the index is built")
        api.prefix = index.settings["elasticsearch.index_name"]
        return api

    return serve


def on_nodes(test):
    return pytest.mark.databases("sqlite")(pytest.mark.indexes("elasticsearch")(test))


@on_nodes
def test_a_node_is_frozen_while_sync_tokens_go_to_it(nodes, books):
    api = books(**{"elasticsearch.timeout": "2"})
    before = generation(api).index.name
    ask(nodes, "GET", "/_cluster/health?wait_for_status=green&timeout=60s")
    holders = {row["node"] for row in ask(nodes, "GET", f"/_cat/shards/{api.prefix}.*?format=json")}
    [frozen] = [node for node in nodes.nodes if node.folder.name not in holders]
    connection = api.nefertari.search.backend.connection
    request, headers = connection.request, {"content-type": "application/json"}
    port = nodes.links[nodes.nodes.index(frozen)].port
    [link] = [node for node in connection._own_nodes()._pool.all() if node.port == port]
    sent = []

    def first_to_the_frozen_node(method, target, *rest, **options):
        if method == "PUT" and not sent:
            sent.append(target)
            with contextlib.suppress(ConnectionTimeout):
                link.perform_request(method, target, json.dumps(rest[0]).encode(), headers)
        return request(method, target, *rest, **options)

    connection.request = first_to_the_frozen_node
    frozen.freeze()
    try:
        api.post_json("/books", {"id": 3, "title": "three"})
        time.sleep(27)
    finally:
        frozen.thaw()
    until(lambda: listed(api) == ["one", "two", "three"], "lists work", RECOVERY)
    time.sleep(9)  # the next check of the token
    assert ".seal/_doc" in sent[0]
    assert (health(api)["status"], generation(api).index.name) == ("ok", before)


@on_nodes
def test_a_snapshot_is_restored_under_other_names_and_then_in_place(nodes, books):
    api = books()
    ask(nodes, "PUT", "/_snapshot/backups", {"type": "fs", "settings": {"location": "backups"}})
    snapshot, wait = f"/_snapshot/backups/{api.prefix}", "?wait_for_completion=true"
    ask(nodes, "PUT", snapshot + wait, {"indices": f"{api.prefix}*"})
    api.delete("/books/1")
    assert listed(api) == ["two"]

    renaming = {"rename_pattern": "(.+)", "rename_replacement": "restored-$1"}
    ask(nodes, "POST", f"{snapshot}/_restore{wait}", renaming)
    api.post_json("/books", {"id": 3, "title": "three"})
    until(lambda: listed(api) == ["two", "three"], "indexing goes on", RECOVERY)
    public = f"/{api.prefix}-book/_count"
    until(lambda: ask(nodes, "GET", public)["count"] == 2, "other tools see no copy", RECOVERY)
    assert ask(nodes, "GET", f"/restored-{api.prefix}-book-*/_count")["count"] == 2

    name = generation(api).index.name
    ask(nodes, "POST", f"/{name}/_close")
    ask(nodes, "POST", f"{snapshot}/_restore{wait}", {"indices": name})
    until(lambda: health(api)["status"] == "ok", "it is rebuilt", 30)
    assert (listed(api), generation(api).index.name != name) == (["two", "three"], True)


@on_nodes
def test_zone_balance_is_enforced(nodes, books):
    values = {"attributes": "zone", "force.zone.values": "a,b,c", "balance": True}
    settings = {f"cluster.routing.allocation.awareness.{k}": v for k, v in values.items()}
    ask(nodes, "PUT", "/_cluster/settings", {"persistent": settings})
    try:
        api = books()
        [index] = ask(nodes, "GET", f"/{api.prefix}-book/_settings").values()
        assert index["settings"]["index"]["number_of_replicas"] == "2"
    finally:
        ask(nodes, "PUT", "/_cluster/settings", {"persistent": dict.fromkeys(settings)})
