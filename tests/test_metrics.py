"""Prometheus metrics: who may read them, what they count, and that several workers add up."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import transaction
from prometheus_client.parser import text_string_to_metric_families
from pyramid.exceptions import ConfigurationError

from nefertari import events
from nefertari.errors import TransientError
from tests.support.processes import LOGGING, Gunicorn, until, write_ini

TOKEN = "0123456789abcdef0123456789abcdef"
SETTINGS = {"metrics.token": TOKEN}
SCRAPER = {"Authorization": f"Bearer {TOKEN}"}


def samples(text):
    """By name and label values, which are in the order of their labels' names."""
    return {
        (sample.name.removeprefix("nefertari_"), *(v for _, v in sorted(sample.labels.items()))): (
            sample.value
        )
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


@pytest.fixture
def Gauge(eng):
    class Gauge(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        name = eng.StringField()

        def to_dict(self, **options):
            if self.name == "broken":
                raise ValueError("no document")
            return super().to_dict(**options)

    return Gauge


@pytest.mark.local
def test_requests_are_counted_once_under_their_route(Gauge, make_api):
    conflicts = [TransientError(), TransientError()]

    def conflict(event):
        if conflicts:
            raise conflicts.pop()

    def configure(config, root):
        root.add("gauge", "gauges", model=Gauge)
        config.subscribe_to_events(conflict, [events.BeforeCreate])

    api = make_api(configure, **SETTINGS)
    before = samples(api.get("/_metrics", headers=SCRAPER).text)
    api.post_json("/gauges", {})
    for path in ("/gauges/1", "/gauges/2", "/gauges/3", "/nothing", "/nowhere"):
        api.get(path, status="*")
    with pytest.warns(Warning, match="Unknown REQUEST_METHOD"):
        api.request("/gauges", method="BREW", status="*")
    after = samples(api.get("/_metrics", headers=SCRAPER).text)

    grown = {key: value - before.get(key, 0) for key, value in after.items()}
    assert not conflicts
    assert {key[1:]: n for key, n in grown.items() if key[0] == "requests_total" and n} == {
        ("GET", "/_metrics", "200"): 1,
        ("POST", "/gauges", "201"): 1,
        ("GET", "/gauges/{id}", "200"): 1,
        ("GET", "/gauges/{id}", "404"): 2,
        ("GET", "none", "404"): 2,
        ("other", "/gauges", "405"): 1,
    }
    assert grown["request_duration_seconds_count", "GET", "/gauges/{id}"] == 3
    assert grown["request_duration_seconds_sum", "POST", "/gauges"] > 0


def test_the_state_of_the_index(Gauge, make_api):
    api = make_api({"gauge/gauges": Gauge}, **SETTINGS, **{"search.indexer": "off"})

    def state(*names):
        found = samples(api.get("/_metrics", headers=SCRAPER).text)
        return [found[name,] for name in names]

    assert state("database_up", "index_rebuilds_total", "index_repairs_total") == [1, 1, 0]
    assert state("outbox_entries", "outbox_age_seconds", "parked_rows") == [0, 0, 0]
    api.post_json("/gauges", {})
    assert state("outbox_entries") == [1]
    until(lambda: state("outbox_age_seconds")[0] > 0, "the entry has an age")
    with transaction.manager:
        Gauge(name="broken").save()
    api.get("/gauges?q=broken")  # a read that needs the index does the indexing
    until(lambda: state("parked_rows", "outbox_entries") == [1, 0], "it is parked", seconds=20)


@pytest.mark.databases("postgres")
@pytest.mark.indexes("embedded")
def test_a_scrape_outlasts_the_database(Gauge, make_api):
    api = make_api({"gauge/gauges": Gauge}, **SETTINGS)
    database = api.nefertari.store.database
    database.read(
        f"ALTER DATABASE {database.engine.url.database} SET default_transaction_read_only = on"
    )
    database.close()
    assert samples(api.get("/_metrics", headers=SCRAPER).text)["database_up",] == 0


@pytest.mark.local
@pytest.mark.parametrize("auth", ["false", "true"])
def test_only_the_token_opens_them(Gauge, make_api, auth):
    api = make_api({"gauge/gauges": Gauge}, auth=auth, auth_tkt_secret="s" * 32, **SETTINGS)
    for header in ("", "Bearer", "Bearer é", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}"):
        refusal = api.get("/_metrics", headers={"Authorization": header}, status=401)
        assert "nefertari_" not in refusal.text
    assert "nefertari_database_up 1.0" in api.get("/_metrics", headers=SCRAPER).text
    api.post("/_metrics", headers=SCRAPER, status=405)


@pytest.mark.local
def test_mistakes_are_named(Gauge, make_api, monkeypatch, tmp_path):
    make_api({}).get("/_metrics", headers=SCRAPER, status=404)
    workers = {"wsgi.multiprocess": True}
    api = make_api({}, **SETTINGS)
    refusal = api.get("/_metrics", headers=SCRAPER, extra_environ=workers, status=503)
    assert "PROMETHEUS_MULTIPROC_DIR" in refusal.text
    for token in ("true", "${A_VARIABLE_THAT_WAS_NOT_REPLACED}"):
        with pytest.raises(ConfigurationError, match=r"metrics\.token"):
            make_api({}, **{"metrics.token": token})
    (tmp_path / "file").touch()
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path / "file"))
    with pytest.raises(ConfigurationError, match="writable folder"):
        make_api({}, **SETTINGS)


def test_the_package_is_needed_only_with_the_setting():
    script = f"""
import sys
sys.modules["prometheus_client"] = None
from pyramid.config import Configurator
for more in ({{}}, {SETTINGS}):
    config = Configurator(settings={{"sqlalchemy.url": "sqlite://", **more}})
    config.include("nefertari")
    config.make_wsgi_app()
    print("nefertari._plugins.metrics" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "False\n"
    assert "pip install prometheus-client" in result.stderr.splitlines()[-1]


@pytest.mark.local
@pytest.mark.parametrize("preload", [True, False])
def test_workers_add_up(database, index, tmp_path, monkeypatch, preload):
    folder = tmp_path / "metrics"
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(folder))
    settings = {**database.settings, **index.settings, **SETTINGS, "chaos.outbox": "on"}
    ini = write_ini(tmp_path / "app.ini", "tests.chaos.app", settings, LOGGING)
    statuses = []

    def both_have_served():
        statuses.extend(pool.map(lambda n: server.request("GET", f"/teams/{n}").status, range(20)))
        return len(list(folder.glob("counter_*"))) == 2

    def counted():
        found = samples(server.request("GET", "/_metrics", headers=SCRAPER).json.decode())
        return (
            found["requests_total", "GET", "/teams/{id}", "404"],
            found["request_duration_seconds_count", "GET", "/teams/{id}"],
        )

    with (
        open(tmp_path / "log", "w") as log,
        closing(Gunicorn(f"tests.chaos.app:from_ini({str(ini)!r})", log)) as server,
        ThreadPoolExecutor(8) as pool,
    ):
        server.start(preload)
        until(both_have_served, "both workers have served")
        assert {counted() for _ in range(6)} == {(statuses.count(404), len(statuses))}
