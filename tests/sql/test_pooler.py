"""PostgreSQL through PgBouncer, whose sessions pass from one client to the next."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from tests.support.backends import server_url
from tools.servers import PgBouncer

pytestmark = [pytest.mark.databases("postgres"), pytest.mark.indexes("embedded")]


@pytest.fixture(params=["transaction", "session"])
def pooled(request, database, raw, tmp_path):
    """Settings that lead through a pooler, to a database whose own settings do not suit the app."""
    url = sa.make_url(database.settings["sqlalchemy.url"])
    for setting in (
        "TimeZone = 'Asia/Tokyo'",
        "DateStyle = German",
        "IntervalStyle = iso_8601",
        "extra_float_digits = -5",
    ):
        raw(f"ALTER DATABASE {url.database} SET {setting}")
    # Each transaction gets another session, which in transaction mode has been wiped.
    options = {"server_round_robin": 1, "min_pool_size": 3, "server_reset_query_always": 1}
    with PgBouncer(tmp_path / "pooler", server_url("postgres"), request.param, options) as pooler:
        yield {"sqlalchemy.url": url.set(port=pooler.port).render_as_string(hide_password=False)}


@pytest.mark.indexes("elasticsearch")
def test_an_app_needs_no_session_of_its_own(eng, pooled, make_api, raw):
    class Trip(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        name = eng.StringField()
        start = eng.DateTimeField()
        length = eng.IntervalField()
        miles = eng.FloatField()

    api = make_api({"trip/trips": Trip}, **pooled, **{"nefertari.dates": "iso"})
    trip = {"start": "2020-01-02T03:04:05Z", "length": 90061, "miles": 0.1 + 0.2}

    def work(number):
        location = api.post_json("/trips", trip).location
        changed = api.patch_json(location, {"name": f"trip{number}"}).json
        (listed,) = api.get(f"/trips?q=trip{number}").json["data"]
        for found in (changed, listed, api.get(location).json):
            assert {name: found[name] for name in trip} == trip

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(8)))
    assert api.get("/_health").json["status"] == "ok"
    store = api.nefertari.store
    with store.mutex("job", 5) as first, store.mutex("job", 0.1) as second:
        assert (first, second, store.holds("job")) == (True, False, True)
    api.nefertari.close()
    assert not raw(
        "SELECT 1 FROM pg_locks JOIN pg_database ON oid = database "
        "WHERE locktype = 'advisory' AND datname = current_database()"
    )


def test_migrate_converts_a_column(pooled, project):
    project.use(pooled)
    project.item("size = eng.StringField()")
    project.serve().post_json("/items", {"size": "12"})
    project.item("size = eng.IntegerField()")
    assert project.migrate()[-1] == "The database is up to date."
    assert project.serve().get("/items?size=12").json["data"][0]["size"] == 12
