"""PostgreSQL with a standby and PgBouncer: each fault ends, and the app goes on by itself."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.processes import LOGGING, Gunicorn, until, write_ini
from tools.servers import PostgresCluster

pytestmark = [pytest.mark.databases("postgres"), pytest.mark.indexes("embedded")]

#: Seconds from a fault's end until requests work.
RECOVERY = 10


@pytest.fixture
def cluster(request, tmp_path):
    mode = "transaction" if request.param == "direct" else request.param
    with PostgresCluster(tmp_path / "cluster", mode) as cluster:
        cluster.app_url = cluster.direct_url if request.param == "direct" else cluster.url
        yield cluster


@pytest.fixture
def books(cluster, eng, make_api):
    class Book(eng.ESBaseDocument):
        __tablename__ = "books"
        id = eng.IdField(primary_key=True)

    def serve(url=cluster.app_url):
        api = make_api({"book/books": Book}, **{"sqlalchemy.url": url})
        assert statuses(api) == {200, 201}
        cluster.wait_for_standby()
        return api

    return serve


def statuses(api):
    """Of a write, a read and the health check, from each of four threads."""

    def work(_):
        calls = (api.post, "/books"), (api.get, "/books/1"), (api.get, "/_health")
        return {call(path, status="*").status_code for call, path in calls}

    with ThreadPoolExecutor(4) as pool:
        return set().union(*pool.map(work, range(4)))


def assert_recovers(api):
    began = time.monotonic()
    until(lambda: statuses(api) == {200, 201}, "requests work", RECOVERY)
    assert time.monotonic() - began < RECOVERY
    assert all(statuses(api) == {200, 201} for _ in range(5))


each_route = pytest.mark.parametrize("cluster", ["direct", "session", "transaction"], indirect=True)


@each_route
def test_the_name_leads_to_a_standby_for_a_while(cluster, books):
    api = books()
    cluster.address.target = cluster.standby.port
    cluster.address.cut()
    cluster.address.restore()
    ends = time.monotonic() + 5
    while time.monotonic() < ends:
        assert statuses(api) <= {200, 503}
        assert api.get("/_health", status=503).json["database"] == "down"
    cluster.address.target = cluster.primary.port
    assert_recovers(api)


@pytest.mark.parametrize("cluster", ["direct"], indirect=True)
def test_an_app_that_starts_on_a_standby_reads_and_writes_once_that_is_promoted(
    cluster, eng, make_api
):
    class Book(eng.BaseDocument):
        id = eng.IdField(primary_key=True)

    make_api({"book/books": Book}, **{"sqlalchemy.url": cluster.primary.url}).post("/books")
    cluster.wait_for_standby()
    api = make_api({"book/books": Book}, **{"sqlalchemy.url": cluster.standby.url})
    api.get("/books/1")
    api.post("/books", status=503)
    cluster.standby.promote()
    assert_recovers(api)


@each_route
def test_a_frozen_primary_is_a_503_until_it_thaws(cluster, books):
    api = books()
    cluster.primary.freeze()
    calls = (api.post, "/books"), (api.get, "/books/1"), (api.get, "/_health")
    with ThreadPoolExecutor(3) as pool:
        try:
            for reply in [pool.submit(call, path, status=503) for call, path in calls]:
                reply.result(timeout=20)
        finally:
            cluster.primary.thaw()
    assert_recovers(api)


@pytest.mark.parametrize("cluster", ["direct"], indirect=True)
@pytest.mark.parametrize("has_both_hosts", [False, True])
def test_a_primary_that_stays_frozen_is_left_for_its_standby(cluster, books, has_both_hosts):
    both = f"{cluster.primary.port},127.0.0.1:{cluster.standby.port}"
    api = books(cluster.primary.url_at(both)) if has_both_hosts else books()
    before = api.nefertari.store.history()
    cluster.primary.freeze()
    with ThreadPoolExecutor(1) as pool:
        try:
            hanging = pool.submit(api.post, "/books", status="*")
            cluster.standby.promote()
            cluster.address.target = cluster.standby.port
            assert_recovers(api)
            assert hanging.result(timeout=RECOVERY).status_code in (201, 503)
        finally:
            cluster.primary.kill()
    assert api.nefertari.store.history() != before


@each_route
def test_a_fail_over(cluster, books):
    api = books()
    before = api.nefertari.store.history()
    cluster.fail_over()
    assert_recovers(api)
    assert api.nefertari.store.history() != before


@pytest.mark.parametrize("cluster", ["direct"], indirect=True)
def test_commits_that_wait_for_a_lost_standby_are_down(cluster, books):
    api = books()
    for change, status in (("SET synchronous_standby_names = 'gone'", 503), ("RESET ALL", 200)):
        cluster.primary.query(f"ALTER SYSTEM {change}")
        cluster.primary.query("SELECT pg_reload_conf()")
        until(lambda s=status: api.get("/_health", status="*").status_code == s, change, 20)
    assert_recovers(api)


@pytest.mark.parametrize("cluster", ["transaction"], indirect=True)
def test_the_lock_of_a_vanished_host_is_free_within_30_seconds(cluster, eng, store):
    vanishing = store(**{"sqlalchemy.url": cluster.url})
    other = store(**{"sqlalchemy.url": cluster.pooler.url})
    with vanishing.mutex("job", 5) as taken:
        assert taken
        cluster.links[0].stall()
        with other.mutex("job", 30) as taken:
            cluster.links[0].restore()
            assert taken and not vanishing.holds("job")


@pytest.mark.indexes("elasticsearch")
@pytest.mark.parametrize("cluster", ["session", "transaction"], indirect=True)
def test_four_workers_of_four_threads_share_a_pool_of_20(cluster, index, tmp_path):
    settings = {"sqlalchemy.url": cluster.url, **index.settings, "chaos.outbox": "on"}
    ini = write_ini(tmp_path / "app.ini", "tests.chaos.app", settings, LOGGING)

    def work(client):
        seen = Counter()
        for number in range(5):
            key = f"{client}-{number}"
            for request in (
                ("POST", "/teams", {"id": key}),
                ("PATCH", f"/teams/{key}", {"marks": ["x"]}),
                ("GET", f"/teams/{key}"),
                ("GET", f"/teams?id={key}"),
            ):
                reply = server.request(*request, timeout=20)
                seen[reply and reply.status] += 1
        return seen

    with (
        open(tmp_path / "log", "w") as log,
        closing(Gunicorn(f"tests.chaos.app:from_ini({str(ini)!r})", log, 4, 4)) as server,
    ):
        server.start(preload=True)
        assert server.request("GET", "/teams").status == 200
        with ThreadPoolExecutor(32) as pool:
            assert sum(pool.map(work, range(32)), Counter()) == {200: 480, 201: 160}
