import re

import pytest
import transaction
import webob.exc
from pyramid import httpexceptions
from pyramid.config import Configurator
from pyramid.response import Response
from webtest import TestApp

from nefertari import errors
from nefertari import json_httpexceptions as j

STANDARD_KEYS = {
    *("status_code", "title", "explanation", "message", "timestamp", "request_url"),
    *("errors", "request_id"),
}


def serve(view, *includes):
    config = Configurator()
    for name in includes or ("pyramid_retry", "pyramid_tm", "nefertari.tweens"):
        config.include(name)
    config.add_route("page", "/page")
    config.add_view(view, route_name="page")
    return TestApp(config.make_wsgi_app())


def raising(error):
    def view(request):
        raise error

    return view


class Store:
    """A transaction participant that can fail its first commits."""

    transaction_manager = transaction.manager

    def __init__(self, *failures):
        self.failures = list(failures)
        self.outcomes = []

    def tpc_vote(self, txn):
        if self.failures:
            raise self.failures.pop(0)

    def tpc_finish(self, txn):
        self.outcomes.append("commit")

    def abort(self, txn):
        self.outcomes.append("abort")

    def should_retry(self, error):
        return isinstance(error, BlockingIOError)

    def sortKey(self):
        return "store"

    tpc_begin = commit = tpc_abort = lambda self, txn: None


def test_every_pyramid_status_has_a_json_class():
    exported = {}
    exec("from nefertari.json_httpexceptions import *", exported)
    for code, base in httpexceptions.status_map.items():
        if code != 520:  # The code of the abstract base classes.
            status = j.exception_response(code)
            assert isinstance(status, base)
            assert type(status) is exported["J" + base.__name__] is j.STATUS_MAP[code]
            assert status.body == b"" if base.empty_body else status.json["status_code"] == code


def test_constructor():
    ok = j.JHTTPOk("Deleted", extra={"n": 1}, headers=[("X-A", "b")])
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", ok.json["timestamp"])
    assert ok.json | {"timestamp": None} == {
        "status_code": 200,
        "title": "OK",
        "explanation": "",
        "message": "Deleted",
        "timestamp": None,
        "extra": {"n": 1},
    }
    assert (ok.headers["X-A"], ok.content_type, str(ok)) == ("b", "application/json", "Deleted")

    created = j.JHTTPCreated(location="http://h/items/7", resource={"id": 7})
    assert created.json["resource"] == {"id": 7, "_self": "http://h/items/7"}
    assert created.json["_pk"] == "7"
    assert j.JHTTPOk(body={"only": 1}).json == {"only": 1}
    assert j.JHTTPConflict(explanation="why").json["explanation"] == "why"
    assert j.create_json_response(httpexceptions.HTTPGone("old"), hint=1).json["hint"] == 1


def test_problems_are_listed_together():
    problems = [errors.Problem("body", "a", "is required"), errors.Problem("body", "b", "too big")]
    error = errors.bad_request(iter(problems))
    assert list(error.problems) == problems
    body = serve(raising(error)).get("/page", status=400).json
    assert body["message"] == str(error) == "a: is required; b: too big"
    assert body["errors"][1] == {"location": "body", "name": "b", "description": "too big"}


@pytest.mark.parametrize(
    ("error", "status", "message", "header"),
    [
        (j.JHTTPNotFound("gone", dropped=1), 404, "gone", None),
        (errors.conflict("taken"), 409, "taken", None),
        (errors.unavailable("later", 2.5), 503, "later", ("Retry-After", "3")),
        (httpexceptions.HTTPMethodNotAllowed(allow=["GET"]), 405, None, ("Allow", "GET")),
        (httpexceptions.HTTPBadRequest("<b>\ud800"), 400, "<b>", None),
        (webob.exc.HTTPGone("old"), 410, "old", None),
    ],
)
@pytest.mark.parametrize("include", ["nefertari.json_httpexceptions", "nefertari.tweens"])
def test_raised_errors_have_one_shape(include, error, status, message, header):
    response = serve(raising(error), include).get("/page?a=1", status=status)
    assert set(response.json) == STANDARD_KEYS
    assert response.json["message"] == message or response.json["message"].startswith(message)
    assert response.json["request_url"] == "http://localhost/page?a=1"
    assert response.json["request_id"] == response.headers["X-Request-Id"]
    assert header is None or header in response.headerlist


def test_forbidden_names_the_client():
    app = serve(raising(httpexceptions.HTTPForbidden()))
    body = app.get("/page", status=403, extra_environ={"REMOTE_ADDR": "127.0.0.1"}).json
    assert body["client_addr"] == body["remote_addr"] == "127.0.0.1"


@pytest.mark.parametrize("error", [j.JHTTPConflict("x", hint=1), httpexceptions.HTTPConflict("x")])
def test_returned_errors_keep_their_keys_and_get_each_request_id(error):
    app = serve(lambda request: error)
    first, second = (app.get("/page", status=409).json for _ in range(2))
    assert (first["message"], first["errors"]) == ("x", [])
    assert "request_url" not in first
    assert first.get("hint") == (1 if isinstance(error, j.JHTTPConflict) else None)
    assert first["request_id"] != second["request_id"]


def test_an_apps_own_error_body_and_redirects_are_left_alone():
    own = serve(lambda request: j.JHTTPBadRequest(body={"mine": 1})).get("/page", status=400)
    assert own.json == {"mine": 1}
    assert own.headers["X-Request-Id"]
    moved = serve(raising(j.JHTTPFound(location="/next"))).get("/page", status=302)
    assert moved.location == "http://localhost/next"


@pytest.mark.parametrize(
    ("url", "status", "locations"),
    [("/nowhere", 404, []), ("/%ff", 400, ["path"]), ("/page?a=%ff", 400, ["querystring"])],
)
def test_bad_urls(url, status, locations):
    body = serve(lambda request: Response(request.GET["a"])).get(url, status=status).json
    assert [problem["location"] for problem in body["errors"]] == locations


@pytest.mark.parametrize("kind", [RuntimeError, KeyError, ValueError, UnicodeError])
def test_f16_unexpected_exceptions_are_opaque_logged_and_rolled_back(kind, caplog):
    store = Store()

    def view(request):
        request.tm.get().join(store)
        raise kind("SELECT secret")

    response = serve(view).get("/page?password=hunter2", status=500)
    assert set(response.json) == STANDARD_KEYS
    assert "secret" not in response.text
    assert response.json["request_id"] in caplog.text
    assert "SELECT secret" in caplog.text
    assert "hunter2" not in caplog.text
    assert store.outcomes == ["abort"]


@pytest.mark.parametrize(("failures", "status"), [(2, 200), (3, 503)])
@pytest.mark.parametrize(
    ("stage", "kind"),
    [("view", errors.TransientError), ("commit", errors.TransientError), ("view", BlockingIOError)],
)
def test_transient_errors_are_retried_then_503(stage, kind, failures, status, caplog):
    pending = [kind() for _ in range(failures)]
    store = Store(*pending) if stage == "commit" else Store()
    seen = []

    def view(request):
        seen.append((request.request_id, request.body))
        request.tm.get().join(store)
        if stage == "view" and pending:
            raise pending.pop()
        return Response("saved")

    response = serve(view).post("/page", b"data", status=status)
    assert seen == [(seen[0][0], b"data")] * 3
    assert store.outcomes.count("commit") == (status == 200)
    assert response.headers.get("Retry-After") == ("1" if status == 503 else None)
    if status == 200:
        assert "503" not in caplog.text


@pytest.mark.parametrize("commit", [False, True])
@pytest.mark.parametrize("app_first", [False, True])
def test_an_apps_own_exception_views_win(app_first, commit):
    def own_views(config):
        config.add_notfound_view(lambda request: Response("own 404", status=404))
        config.add_forbidden_view(lambda request: Response("own 403", status=403))
        config.add_exception_view(lambda request: Response("own 500", status=500))

    config = Configurator()
    steps = [
        "nefertari.json_httpexceptions",
        "nefertari.tweens",
        "nefertari._http.exception_views",
    ] * 2
    for step in [own_views, *steps] if app_first else [*steps, own_views]:
        config.include(step)
        if commit:
            config.commit()
    config.add_view(raising(httpexceptions.HTTPForbidden()), name="closed")
    config.add_view(raising(RuntimeError()), name="broken")
    config.add_view(raising(httpexceptions.HTTPGone()), name="gone")
    app = TestApp(config.make_wsgi_app())
    for url, status in [("/nowhere", 404), ("/closed", 403), ("/broken", 500)]:
        assert app.get(url, status=status).text == f"own {status}"
    assert app.get("/gone", status=410).json["title"] == "Gone"


def test_a_broken_exception_view_is_still_an_opaque_500():
    def own_view(config):
        config.add_exception_view(raising(RuntimeError("secret")))

    response = serve(raising(KeyError()), "nefertari.tweens", own_view).get("/page", status=500)
    assert response.json["message"] == "Internal server error"
