"""A shard that is slow to commit, a rollback, and elections."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pymongo
import pytest

from tests.mongodb.support import ON_MONGODB, column, declare_library
from tests.support import backends
from tests.support.processes import until
from tools.servers import MongoReplicaSet, MongoShards

pytestmark = ON_MONGODB


def database_in(cluster, options=""):
    url = urlsplit(cluster.url + options)._replace(path="/app").geturl()
    settings = {"nefertari.engine": "nefertari_mongodb", "mongodb.url": url}
    return backends.Backend("mongodb", settings)


@pytest.fixture
def api(eng, make_api):
    return make_api(declare_library(eng).resources)


@contextlib.contextmanager
def fail_point(node, name):
    node.command("configureFailPoint", name, mode="alwaysOn")
    try:
        yield
    finally:
        node.command("configureFailPoint", name, mode="off")


def health(api):
    return api.get("/_health", status="*").json


def is_settled(api):
    return (found := health(api))["status"] == "ok" and found["pending"] == 0


class TestShards:
    @pytest.fixture
    def cluster(self, tmp_path):
        with MongoShards(tmp_path / "cluster") as cluster:
            cluster.command("enableSharding", "app", primaryShard="shard1")
            cluster.command("shardCollection", "app.book", key={"_id": 1})
            cluster.command("moveChunk", "app.book", find={"_id": 0}, to="shard2")
            yield cluster

    @pytest.fixture
    def database(self, cluster):
        return database_in(cluster)

    @pytest.fixture
    def api(self, eng, make_api):
        class Book(eng.ESBaseDocument):  # a sharded collection cannot have a unique field
            id = eng.IdField(primary_key=True)
            pages = eng.IntegerField()

        return make_api({"book/books": Book})

    def test_an_update_reaches_the_list_though_its_shard_commits_late(self, api, cluster):
        url = api.post_json("/books", {"pages": 1}).json["_self"]
        until(lambda: is_settled(api), "the row is indexed")
        with pymongo.MongoClient(cluster.shards[1].url) as shard, ThreadPoolExecutor() as pool:
            assert shard.app.book.count_documents({}) == 1
            with fail_point(cluster.shards[1], "hangBeforeCommitingTxn"):
                update = pool.submit(api.patch_json, url, {"pages": 2})
                time.sleep(4)  # the indexer sees the entry, which the other shard has committed
                assert shard.app.book.distinct("pages") == [1]
            assert update.result().status_code == 200
        assert column(api, "/books", "pages") == [2]

    def test_health_is_down_without_a_shard(self, api, cluster):
        cluster.shards[1].freeze()
        assert health(api)["database"] == "down"
        cluster.shards[1].thaw()
        until(lambda: is_settled(api), "the app is healthy", seconds=10)


class TestReplicaSet:
    @pytest.fixture
    def cluster(self, tmp_path):
        with MongoReplicaSet(tmp_path / "cluster") as cluster:
            yield cluster

    @pytest.fixture
    def database(self, cluster):
        return database_in(cluster, "&w=1")

    def test_the_index_follows_a_rollback(self, api, cluster):
        api.post_json("/books", [{"pages": 1}, {"pages": 2}])
        until(lambda: is_settled(api), "the rows are indexed")
        time.sleep(3)  # so that the sync token is replicated, and the next one is not yet due
        primary, secondaries = cluster.primary, cluster.secondaries
        for node in secondaries:
            node.kill()
        api.delete("/books?pages=1")
        api.post_json("/books", {"pages": 3})
        assert column(api, "/books?_sort=pages", "pages") == [2, 3]
        primary.kill()
        for node in secondaries:
            node.start()
        with pymongo.MongoClient(cluster.primary.url) as client:
            assert client.app.book.distinct("pages") == [1, 2]
        until(lambda: is_settled(api), "the app is healthy", seconds=30)
        assert column(api, "/books?_sort=pages", "pages") == [1, 2]

    def test_writes_go_on_after_an_election_though_the_old_primary_stays_silent(self, api, cluster):
        url = api.post_json("/books", {"pages": 1}).json["_self"]
        before = api.nefertari.store.history()
        time.sleep(1)  # for the secondaries, since writes do not wait for them here
        with ThreadPoolExecutor() as pool:
            (old := cluster.primary).freeze()
            stuck = pool.submit(api.patch_json, url, {"pages": 2}, status=(200, 503))
            assert cluster.primary is not old
            stuck.result(timeout=10)
        api.patch_json(url, {"pages": 3})
        assert api.nefertari.store.history() != before
        old.thaw()
        until(lambda: is_settled(api), "the app is healthy", seconds=30)
        assert column(api, "/books", "pages") == [3]
