"""Trailing slashes, `Accept` parameters, bodies that never arrive, and the limits on a body."""

import gc
import gzip
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyramid.response import Response
from webob import Request

from nefertari._http import body
from nefertari.errors import Problem, bad_request
from nefertari.services import Service
from nefertari.utils import DataProxy

pytestmark = pytest.mark.local

FORM = "application/x-www-form-urlencoded"
MULTIPART = "multipart/form-data; boundary=edge"


@pytest.fixture
def serve(eng, make_api):
    class Doc(eng.BaseDocument):
        __tablename__ = "docs"
        id = eng.IdField(primary_key=True)
        title = eng.StringField()

    def serve(more=None, **settings):
        def configure(config, root):
            root.add("doc", "docs", model=Doc)
            echo = Service("echo", "/echo")
            echo.add_view("POST", lambda request: {"size": len(body.read_body(request))})
            echo.add_view("GET", lambda request: [], accept=["application/json", "text/csv"])
            config.add_service(echo)
            if more:
                more(config)

        return make_api(configure, **settings)

    return serve


def test_our_routes_take_a_trailing_slash(serve):
    api = serve()
    made = api.post_json("/docs/", {"title": "a"}, status=201).json
    api.patch_json("/docs/1/", {"title": "b"})

    assert made["_self"].endswith("/docs/1")
    assert api.get("/docs/?title=b").json["data"] == api.get("/docs?title=b").json["data"] != []
    assert api.options("/docs/").headers["Allow"] == api.options("/docs").headers["Allow"]
    assert api.post_json("/echo/", [1]).json == {"size": 1}
    assert api.get("/_health/").json["status"] == "ok"
    api.get("/openapi.json/")
    api.delete("/docs/1/")
    assert api.get("/docs//", status=404).json["request_url"].endswith("/docs//")


def test_a_trailing_slash_is_left_to_the_apps_own_routes(serve):
    def own_routes(config):
        for name, pattern in (("slashed", "/docs/"), ("plain", "/about")):
            config.add_route(name, pattern, request_method="GET")
            config.add_view(lambda request: Response("mine"), route_name=name)

    api = serve(own_routes)

    assert api.get("/docs/").text == "mine"
    api.get("/about/", status=404)
    api.post_json("/docs/", {}, status=201)


def test_other_origins_can_use_a_slashed_url_and_name_a_download(serve):
    api, origin = serve(**{"cors.enable": "true", "cors.allow_origins": "*"}), "https://a.example"
    asked = {"Origin": origin, "Access-Control-Request-Method": "POST"}

    assert "DELETE" in api.options("/docs/", headers=asked).headers["Access-Control-Allow-Methods"]
    exposed = api.get("/docs", headers={"Origin": origin}).headers["Access-Control-Expose-Headers"]
    assert "Content-Disposition" in exposed


def test_accept_parameters_do_not_hide_a_type(serve):
    api = serve()
    for accept, chosen in {
        "text/csv;charset=utf-8": "text/csv",
        'TEXT/CSV; header=present; charset="UTF-8"; q=0.9, */*;q=0.1': "text/csv",
        "text/*;charset=utf-8": "text/csv",
        "application/x-ndjson; charset=utf-8": "application/x-ndjson",
        "application/json;charset=utf-8, text/csv;q=0.5": "application/json",
        "text/csv;charset=utf-8;q=0, */*": "application/json",
        "text/csv;charset=latin-1;q=0, text/csv": "text/csv",
        "not a type;;": "application/json",
    }.items():
        assert api.get("/docs", headers={"Accept": accept}).content_type == chosen, accept
    assert api.get("/echo", headers={"Accept": "text/csv;charset=utf-8"}).content_type == "text/csv"


@pytest.mark.parametrize(
    ("method", "path", "length", "is_passed_on", "status"),
    [
        *((method, "/docs/1", None, False, 411) for method in ("PATCH", "PUT", "DELETE")),
        ("POST", "/docs", "", False, 411),
        ("PATCH", "/docs/1", "0", False, 411),
        ("PATCH", "/docs/1", None, True, 200),
        ("PATCH", "/docs/1", "0", True, 200),
    ],
)
def test_a_chunked_body_is_read_or_refused(serve, method, path, length, is_passed_on, status):
    api = serve()
    api.post_json("/docs", {"title": "old"})
    environ = {
        "REQUEST_METHOD": method,
        "CONTENT_TYPE": "application/json",
        "HTTP_TRANSFER_ENCODING": "Chunked",
        "wsgi.input": io.BytesIO(b'{"title": "new"}'),
        "wsgi.input_terminated": is_passed_on,
        **({} if length is None else {"CONTENT_LENGTH": length}),
    }

    assert Request.blank(path, environ).get_response(api.app).status_code == status
    titles = [doc["title"] for doc in api.get("/docs").json["data"]]
    assert titles == ["new" if is_passed_on else "old"]


def parts(*contents, headers=""):
    part = '--edge\r\nContent-Disposition: form-data; name="f{}"\r\n' + headers + "\r\n{}\r\n"
    return "".join(part.format(*pair) for pair in enumerate(contents)) + "--edge--\r\n"


def test_each_limit_on_a_body_names_its_setting(serve):
    limits = {"max_body_values": 50, "max_form_fields": 5, "max_body_size": 2000}
    limits["max_body_keys"] = 10
    api = serve(**{f"nefertari.{name}": value for name, value in limits.items()})
    for content_type, text, setting in [
        ("application/json", json.dumps([{}] * 49), None),
        ("application/json", json.dumps([{}] * 50), "max_body_values"),
        ("application/json", json.dumps({f"k{n}": n / 7 for n in range(50)}), "max_body_values"),
        ("application/json", json.dumps([{"a." * 30: 1}, {"b." * 30: 1}]), "max_body_values"),
        ("application/json", json.dumps({"prose": 'a, "b", [c]. ' * 100}), None),
        ("application/json", json.dumps(["x" * 2000]), "max_body_size"),
        ("application/json", json.dumps({"map": dict.fromkeys("abcdefghijk")}), None),
        ("application/json", json.dumps(dict.fromkeys("abcdefghijk")), "max_body_keys"),
        ("application/json", json.dumps([{}, dict.fromkeys("abcdefghijk")]), "max_body_keys"),
        (FORM, json.dumps(["a&b%20" * 100]), None),
        (FORM, "a=1&b=1&c=1&d=1&e=1", None),
        (FORM, "a=1&" * 6, "max_form_fields"),
        (FORM, "a=" + "%41" * 51, "max_body_values"),
        (MULTIPART, parts(*"abcde"), None),
        (MULTIPART, parts(*"abcdef"), "max_form_fields"),
        (MULTIPART, parts("\n" * 51), "max_body_values"),
        (MULTIPART, parts("a", "b", headers=f"X: {'x' * 700}\r\n"), "max_form_fields"),
    ]:
        response = api.post("/echo", text, {"Content-Type": content_type}, expect_errors=True)
        assert response.status_code == (413 if setting else 200), text
        assert not setting or f"(nefertari.{setting})" in response.json["message"]


def test_each_limit_on_a_query_string_names_its_setting(serve):
    api = serve(**{"nefertari.max_query_string": 50, "nefertari.max_form_fields": 3})
    api.get("/docs?title=a&title=b&title=" + "c" * 28)
    for query, setting in {"title=" + "c" * 45: "query_string", "a&" * 3: "form_fields"}.items():
        for send in (api.get, api.delete):
            refusal = send(f"/docs?{query}", status=414).json
            assert f"(nefertari.max_{setting})" in refusal["message"]


def test_a_compressed_body_is_refused_unread(serve):
    api, headers = serve(), {"Content-Encoding": "gzip", "Content-Type": "application/json"}
    refusal = api.post("/docs", gzip.compress(b"{}"), headers, status=415).json
    assert refusal["errors"][0]["name"] == "Content-Encoding"
    api.post("/docs", "{}", headers, status=201)


def test_bodies_that_would_be_slow_to_parse_are_refused(serve):
    api = serve()
    for content_type, text in [
        (MULTIPART, parts("a", headers="X: y\r\n" * 20)),
        (MULTIPART, parts("a", headers="Content-Type: multipart/mixed; boundary=inner\r\n")),
        (MULTIPART, parts("a", headers=f"Content-Type: {FORM}\r\n")),
        (f"{MULTIPART}; boundary=other", parts("a")),
        ("application/json; charset=punycode", "[1]-"),
    ]:
        api.post("/echo", text, {"Content-Type": content_type}, status=400)
    long_number = api.post("/echo", f"[{'1' * 5000}]", status=400).json["message"]
    assert long_number.endswith("a number has too many digits")


def count_of(value):
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + sum(map(count_of, inner))


TEXT = st.text('\\",[]{}a', max_size=6)
JSON = st.recursive(TEXT | st.none(), lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(JSON, st.integers(1, 9))
def test_values_are_counted_without_parsing(value, slice_size):
    text = json.dumps(value)
    assert body._count_values(text, 10**6) == count_of(value)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(body, "_SLICE", slice_size)
        # An empty list or object that is cut in two counts twice.
        slack = text.count("[]") + text.count("{}")
        assert 0 <= body._count_values(text, 10**6) - count_of(value) <= slack


def test_an_error_body_stays_small(serve):
    def refuse(request):
        raise bad_request([Problem("body", "n" * 9999, f"{'v' * 9999} is wrong")] * 500)

    def add_view(config):
        config.add_route("refuse", "/refuse")
        config.add_view(refuse, route_name="refuse")

    api = serve(add_view)
    error = api.get("/refuse?" + "q" * 99_999, status=400)
    unknown = api.post_json("/docs", {f"k{n}": 1 for n in range(2000)}, status=400)
    long_key = api.post_json("/docs", {"k" * 99_999: 1}, status=400)

    assert len(error.json["errors"]) == len(unknown.json["errors"]) == 100
    assert error.json["errors"][0]["description"].endswith("v is wrong")
    assert len(error.body) < 140_000
    assert max(len(unknown.body), len(long_key.body)) < 20_000


@pytest.mark.parametrize(
    ("defaults", "denied", "missing"),
    [
        ("1.0", "failed permission check", "'Doc({'id': 7})' resource not found"),
        ("1.1", "You do not have permission to do this", "There is no Doc with id 7"),
    ],
)
def test_messages_are_plain_words_under_the_new_defaults(serve, defaults, denied, missing):
    chosen = {"nefertari.defaults": defaults}
    open_api = serve(**chosen)
    assert open_api.get("/docs/7", status=404).json["message"] == missing
    no_route = open_api.get("/nowhere", status=404).json["message"]
    assert no_route == ("/nowhere" if defaults == "1.0" else "There is nothing at this URL")
    open_api.nefertari.close()

    closed_api = serve(**chosen, auth="true", auth_tkt_secret="s" * 32)
    assert closed_api.get("/docs", status=403).json["message"].endswith(denied)


def test_what_an_acl_sets_on_a_hit_is_not_data():
    hit = DataProxy({"title": "a"})
    hit.__acl__, hit.__parent__, hit.__name__, hit.extra = [], None, "1", 2

    assert (hit.__acl__, hit.__parent__, hit.__name__) == ([], None, "1")
    assert hit.to_dict() == {"title": "a", "extra": 2, "_type": "DataProxy"}


def test_a_refused_body_does_not_wait_for_the_garbage_collector(serve):
    api, large = serve(), [f"{n:01000}" for n in range(1100)]
    bodies = [{"unknown": large}, {"title": large}, [{"title": large}], [large] * 2]
    gc.disable()
    try:
        for refused in bodies:
            api.post_json("/docs", refused, status=400)
        kept = [each for each in gc.get_objects() if type(each) is list and each == large]
    finally:
        gc.enable()

    assert len(kept) == 1
