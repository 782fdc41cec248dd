import pytest
from pyramid.config import Configurator
from pyramid.exceptions import ConfigurationError
from pyramid.httpexceptions import HTTPBadRequest
from pyramid.response import Response
from webtest import TestApp

from nefertari._http.routes import allowed_methods
from nefertari.cors import CorsPolicy, set_route_policy

FRIEND, OTHER, STRANGER = "https://a.example", "https://b.example", "https://c.example"
ALLOW_ORIGIN = "Access-Control-Allow-Origin"


class DenyAll:
    def authenticated_userid(self, request):
        return None

    def permits(self, request, context, permission):
        return False


def failing_tween(handler, registry):
    return lambda request: 1 / 0 if request.path == "/tween" else handler(request)


def fail_at_commit(request):
    request.tm.get().addBeforeCommitHook(lambda: 1 / 0)
    return Response()


def serve(configure=lambda config: None, **settings):
    defaults = {"enable": "true", "allow_origins": f"{FRIEND}/, {OTHER}"}
    settings = {f"cors.{name}": value for name, value in (defaults | settings).items()}
    config = Configurator(
        settings=settings | {"nefertari.max_body_size": "10"}, security_policy=DenyAll()
    )
    for name in ("pyramid_retry", "pyramid_tm", "nefertari.tweens"):
        config.include(name)
    config.add_tween(f"{__name__}.failing_tween")
    config.add_route("items", "/items")
    config.add_route("ping", "/ping", request_method="POST")
    config.add_view(lambda request: Response(), route_name="items", permission="view")
    config.add_view(lambda request: Response(), route_name="ping")
    config.add_view(lambda request: Response(vary=["Accept"]), name="open")
    config.add_view(lambda request: 1 / 0, name="crash")
    config.add_view(lambda request: HTTPBadRequest(), name="returned")
    config.add_view(fail_at_commit, name="commit")
    allowed_methods(config.registry)["items"] = ("GET", "HEAD", "OPTIONS", "POST")
    configure(config)
    return TestApp(config.make_wsgi_app())


def preflight(app, url, origin=FRIEND, method="POST", headers="authorization", status=200):
    asked = {"Access-Control-Request-Method": method, "Access-Control-Request-Headers": headers}
    return app.options(url, headers={"Origin": origin, **asked}, status=status).headers


@pytest.mark.parametrize(
    ("origins", "origin", "expected"),
    [
        (f"{FRIEND} {OTHER}", OTHER, OTHER),
        (FRIEND, STRANGER, None),
        (FRIEND, FRIEND + ".example", None),
        (FRIEND, "null", None),
        ("", FRIEND, None),
        ("*", STRANGER, STRANGER),
        ("http://localhost", None, "http://localhost"),
    ],
)
def test_f32_origins_are_echoed_and_vary(origins, origin, expected):
    response = serve(allow_origins=origins).get("/open", headers={"Origin": origin or ""})
    assert response.headers.get(ALLOW_ORIGIN) == expected
    assert response.headers["Vary"] == "Accept, Origin"


def test_off_by_default():
    app = serve(enable="")
    assert ALLOW_ORIGIN not in app.get("/open", headers={"Origin": FRIEND}).headers
    assert ALLOW_ORIGIN not in preflight(app, "/items", status=403)


@pytest.mark.parametrize("origins", ["*", f"{FRIEND}, *", "null"])
def test_f32_credentials_for_everyone_stop_start_up(origins):
    with pytest.raises(ConfigurationError, match=r"cors\.allow_origins"):
        serve(allow_origins=origins, allow_credentials="true")


def test_credentials():
    headers = serve(allow_credentials="True").get("/open", headers={"Origin": FRIEND}).headers
    assert headers["Access-Control-Allow-Credentials"] == "true"
    assert "Access-Control-Allow-Credentials" not in serve().get("/open").headers
    policy = CorsPolicy([FRIEND], allow_credentials=True)
    assert [policy.allows_credentials_from(o) for o in (FRIEND, OTHER, None)] == [
        True,
        False,
        False,
    ]
    assert not CorsPolicy(["*"]).allows_credentials_from(FRIEND)


def test_f32_preflights_need_no_permission_and_allow_authorization():
    app = serve(max_age="60")
    headers = preflight(app, "/items")
    assert headers[ALLOW_ORIGIN] == FRIEND
    assert headers["Allow"] == headers["Access-Control-Allow-Methods"] == "GET, HEAD, OPTIONS, POST"
    assert "authorization" in headers["Access-Control-Allow-Headers"]
    assert headers["Access-Control-Max-Age"] == "60"
    assert not [name for name in preflight(app, "/items", STRANGER) if "Access-Control" in name]
    app.options("/items", headers={"Origin": FRIEND}, status=403)


@pytest.mark.parametrize("url", ["/ping", "/nowhere", "/%ff"])
def test_preflights_outside_resources_allow_the_method_asked(url):
    assert preflight(serve(), url)["Access-Control-Allow-Methods"] == "POST"


@pytest.mark.parametrize(("setting", "expected"), [("X-A X-B", "X-A, X-B"), ("*", "x-c, x-d")])
def test_header_lists_are_settings(setting, expected):
    app = serve(allow_headers=setting, expose_headers="X-Total")
    assert preflight(app, "/items", headers="x-c,x-d")["Access-Control-Allow-Headers"] == expected
    exposed = app.get("/open", headers={"Origin": FRIEND}).headers["Access-Control-Expose-Headers"]
    assert exposed == "X-Total"


@pytest.mark.parametrize("added_by_app", [False, True])
def test_every_error_has_cors_headers_once(added_by_app):
    app = serve(lambda config: added_by_app and config.add_tween("nefertari.tweens.cors"))
    for url, body, status in [
        ("/items", b"", 403),
        ("/nowhere", b"", 404),
        ("/%ff", b"", 400),
        ("/returned", b"", 400),
        ("/open", b"x" * 11, 413),
        ("/crash", b"", 500),
        ("/commit", b"", 500),
        ("/tween", b"", 500),
    ]:
        response = app.post(url, body, headers={"Origin": FRIEND}, status=status)
        assert response.headers.getall(ALLOW_ORIGIN) == [FRIEND], url
        assert "ETag" in response.headers["Access-Control-Expose-Headers"]
        assert response.json["status_code"] == status


@pytest.mark.parametrize("enable", ["true", "false"])
def test_a_route_can_have_its_own_policy(enable):
    def configure(config):
        set_route_policy(config.registry, "ping", CorsPolicy([STRANGER]))
        set_route_policy(config.registry, "items", None)

    app = serve(configure, enable=enable)
    assert preflight(app, "/ping", STRANGER)[ALLOW_ORIGIN] == STRANGER
    assert ALLOW_ORIGIN not in preflight(app, "/ping", FRIEND)
    assert ALLOW_ORIGIN not in preflight(app, "/items", status=403)
    for body, status in [(b"", 200), (b"x" * 11, 413)]:
        response = app.post("/ping", body, headers={"Origin": STRANGER}, status=status)
        assert response.headers[ALLOW_ORIGIN] == STRANGER
    elsewhere = app.get("/open", headers={"Origin": FRIEND})
    assert (ALLOW_ORIGIN in elsewhere.headers) == (enable == "true")
