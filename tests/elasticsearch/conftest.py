import pytest

from nefertari.search._elasticsearch import _connection
from tests.elasticsearch.proxy import Proxy


@pytest.fixture
def proxies(apps, eng, monkeypatch):
    """`proxies(**options)` starts a proxy before the search server."""
    monkeypatch.setattr(_connection, "_FIRST_PAUSE", 0.005)
    started = []

    def start(**options):
        started.append(Proxy(**options))
        return started[-1]

    yield start
    for proxy in started:
        proxy.faults.clear()
    for app in apps:
        app.search.close()
    for proxy in started:
        proxy.stop()


@pytest.fixture
def proxy(proxies):
    return proxies()


@pytest.fixture
def City(eng):
    class City(eng.ESBaseDocument):
        __tablename__ = "cities"
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        population = eng.IntegerField()

    return City


@pytest.fixture
def cities(make_api, City):
    """`cities(*proxies, **settings)` serves `/cities`. Settings lack their `elasticsearch.`.

    Changes are indexed only when a read asks, so a test knows which request meets its fault.
    """

    def make(*hosts, **settings):
        if hosts:
            settings["hosts"] = ",".join(host.url for host in hosts)
        named = {
            name if "." in name else f"elasticsearch.{name}": value
            for name, value in settings.items()
        }
        on_demand = {"search.indexer": "off", "search.merge_limit": "0"}
        return make_api({"city/cities": City}, **{**on_demand, **named})

    return make


@pytest.fixture
def prefix(index):
    return index.settings["elasticsearch.index_name"]
