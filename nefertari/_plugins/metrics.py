"""`GET /_metrics`: Prometheus metrics, for a scraper that has the token."""

import hmac
import logging
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pyramid.events import ApplicationCreated, BeforeTraversal
from pyramid.exceptions import ConfigurationError
from pyramid.response import Response
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari.backend._app import App
from nefertari.errors._http_exceptions import (
    JHTTPMethodNotAllowed,
    JHTTPServiceUnavailable,
    JHTTPUnauthorized,
)
from nefertari.search._counters import read_counters
from nefertari.search._dead_letters import read_parked
from nefertari.search._service import search_of

log = logging.getLogger("nefertari")

try:
    from prometheus_client import REGISTRY, Counter, Histogram, exposition
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.multiprocess import MultiProcessCollector
    from prometheus_client.registry import Collector
except ImportError:
    raise ConfigurationError(
        "Setting metrics.token needs a package that is not installed: "
        "run pip install prometheus-client, which is the metrics extra"
    ) from None

ROUTE = "nefertari:metrics"
#: `prometheus_client` adds up the workers' figures through files in the folder that this names.
_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
_ROUTE_KEY = "nefertari.metrics.route"
#: Clients choose the method, and each new label is a new series.
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})

_REQUESTS = Counter("nefertari_requests", "Requests answered.", ["method", "route", "status"])
_DURATION = Histogram(
    "nefertari_request_duration_seconds",
    "Time until the response begins.",
    ["method", "route"],
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10),
)


def add_metrics(config: Any, token: str) -> None:
    """Measure the app's requests, and serve the metrics to those who send `token`."""
    if (folder := os.environ.get(_FOLDER)) is not None:
        with suppress(OSError):
            os.makedirs(folder, exist_ok=True)
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise ConfigurationError(f"{_FOLDER} must name a writable folder, and not {folder!r}")

    def view(request: Any) -> Response:
        _check(request, token)
        return _scrape(request)

    config.add_route(ROUTE, "/_metrics")
    config.add_view(view, route_name=ROUTE, permission=NO_PERMISSION_REQUIRED)
    config.add_subscriber(_note_route, BeforeTraversal)
    config.add_subscriber(_measure_requests, ApplicationCreated)


def _note_route(event: Any) -> None:
    if (route := event.request.matched_route) is not None:
        event.request.environ.setdefault(_ROUTE_KEY, "/" + route.pattern.lstrip("/"))


def _measure_requests(event: Any) -> None:
    """Wrap the execution policy. A tween would count a request again for each retry."""
    policy = event.app.execution_policy

    def measured(environ: dict[str, Any], router: Any) -> Any:
        method = environ["REQUEST_METHOD"] if environ["REQUEST_METHOD"] in _METHODS else "other"
        started, status = time.perf_counter(), "500"
        try:
            response = policy(environ, router)
            status = response.status[:3]
            return response
        finally:
            route = environ.get(_ROUTE_KEY, "none")
            _REQUESTS.labels(method, route, status).inc()
            _DURATION.labels(method, route).observe(time.perf_counter() - started)

    event.app.execution_policy = measured


def _check(request: Any, token: str) -> None:
    scheme, _, sent = request.headers.get("Authorization", "").partition(" ")
    is_right = hmac.compare_digest(sent.strip().encode("latin-1", "replace"), token.encode())
    if scheme.lower() != "bearer" or not is_right:
        raise JHTTPUnauthorized(
            "Send the metrics token as `Authorization: Bearer <token>`",
            headers={"WWW-Authenticate": 'Bearer realm="metrics"'},
        )
    if request.method not in ("GET", "HEAD"):
        allowed = {"Allow": "GET, HEAD"}
        raise JHTTPMethodNotAllowed(f"{request.method} is not allowed here", headers=allowed)


def _scrape(request: Any) -> Response:
    requests: Any = REGISTRY
    if _FOLDER in os.environ:
        requests = MultiProcessCollector(None)  # type: ignore[no-untyped-call]
    elif request.environ.get("wsgi.multiprocess"):  # one worker's share would pass for the whole
        message = f"Metrics of several workers need the environment variable {_FOLDER}"
        log.warning(message)
        raise JHTTPServiceUnavailable(message)
    collectors = (requests, _StateCollector(request.registry.nefertari))
    response = Response(b"".join(map(exposition.generate_latest, collectors)))
    response.headers["Content-Type"] = "text/plain; version=0.0.4; charset=utf-8"
    response.cache_control = "no-store"
    return response


class _StateCollector(Collector):
    """Figures that the database holds for all processes. A silent index cannot hold them up."""

    def __init__(self, app: App) -> None:
        self._app = app

    def collect(self) -> list[Metric]:
        if not self._app.catalog.schemas:
            return []
        try:
            self._app.store.check_writable()
            metrics, is_up = list(self._index_metrics()), True
        except JHTTPServiceUnavailable:
            metrics, is_up = [], False
        up = GaugeMetricFamily("nefertari_database_up", "1 if the database takes writes.", is_up)
        return [up, *metrics]

    def _index_metrics(self) -> Iterator[Metric]:
        app, store = self._app, self._app.store
        if not any(schema.is_indexed for schema in app.catalog.schemas.values()):
            return
        entries, age = store.outbox.backlog(search_of(app).runtime.plan.tracked)
        totals = read_counters(store)
        for kind, name, meaning, value in (
            (GaugeMetricFamily, "outbox_entries", "Changes that the index lacks.", entries),
            (GaugeMetricFamily, "outbox_age_seconds", "Age of the oldest such change.", age),
            (GaugeMetricFamily, "parked_rows", "Rows not indexable.", len(read_parked(store))),
            (CounterMetricFamily, "index_rebuilds", "Indexes built.", totals.rebuilds),
            (CounterMetricFamily, "index_repairs", "Documents repaired.", totals.repairs),
        ):
            yield kind(f"nefertari_{name}", meaning, value)
