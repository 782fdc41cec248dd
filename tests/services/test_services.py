import dataclasses
import datetime as dt
import functools
import json
from decimal import Decimal

import pytest
from pyramid.authorization import Allow, Authenticated
from pyramid.exceptions import ConfigurationError
from pyramid.response import Response
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari.cors import CorsPolicy
from nefertari.json_httpexceptions import JHTTPNotFound
from nefertari.services import Service
from tests.auth.support import admin, member
from tests.services import scanned
from tests.services.support import places, service

pytestmark = pytest.mark.local


def ok(request):
    return {"ok": True}


def test_a_scan_finds_a_service(serve):
    def configure(config, root):
        config.scan(scanned)
        config.add_service("tests.services.scanned.hello")

    api = serve(configure=configure)
    assert api.get("/hello/%C3%85sa").json == {"hello": "Åsa"}
    assert api.head("/hello/x").body == b""


def test_a_result_may_have_keys_that_are_not_text(serve):
    takings = {2024: Decimal("0.10000000000000000001"), dt.date(2025, 1, 2): 3}
    api = serve(service("takings", lambda request: {"by": takings}))
    assert api.get("/takings").body == b'{"by":{"2024":0.10000000000000000001,"2025-01-02":3}}'


def test_services_are_added_imperatively(serve):
    both = Service("both", ["/one", "/two/{n}"])
    late = Service("late", route="existing")

    def configure(config, root):
        config.add_route("existing", "/existing")
        config.add_service(late)
        late.add_view("put", ok)

    both.add_view("GET", lambda request: [request.matchdict.get("n"), request.route_path("both")])
    api = serve(both, configure=configure)
    assert api.get("/one").json == [None, "/one"]
    assert api.get("/two/2").json == ["2", "/one"]
    assert api.put("/existing").json == {"ok": True}


def test_another_method_is_405_with_allow(serve):
    thing = Service("thing", "/thing")
    for decorator in (thing.get, thing.patch, thing.delete):
        decorator()(ok)
    api = serve(thing)
    allowed = "DELETE, GET, HEAD, OPTIONS, PATCH"
    assert api.post("/thing", status=405).headers["Allow"] == allowed
    assert api.request("/thing", method="TRACE", status=405).json["status_code"] == 405
    assert api.options("/thing").headers["Allow"] == allowed


def test_accept_chooses_or_is_406(serve):
    def page(request):
        return "<p>hi</p>" if request.response.content_type == "text/html" else {"p": "hi"}

    api = serve(
        service("page", page, accept=["application/json", "text/html"]),
        service("vendor", ok, accept=lambda request: "application/vnd.x+json"),
        service("plain", lambda request: [{"a": 1}]),
        service("image", lambda request: Response(b"png", content_type="image/png")),
    )
    html = api.get("/page", headers={"Accept": "text/html, application/json;q=0.5"})
    assert (html.text, html.content_type) == ("<p>hi</p>", "text/html")
    assert html.headers.getall("Vary") == ["Accept"]
    assert api.get("/page").json == {"p": "hi"}
    assert api.get("/page?_format=json", headers={"Accept": "text/html"}).json == {"p": "hi"}
    refused = api.get("/page", headers={"Accept": "text/csv"}, status=406)
    assert places(refused) == [("header", "Accept")]
    assert "application/json, text/html" in refused.json["message"]
    assert places(api.get("/page?_format=csv", status=406)) == [("querystring", "_format")]
    assert api.get("/vendor").content_type == "application/vnd.x+json"
    assert api.get("/plain", headers={"Accept": "text/csv"}).text.split() == ["a", "1"]
    assert api.get("/plain", headers={"Accept": "text/html, */*;q=0.8"}).json == [{"a": 1}]
    assert api.get("/plain", headers={"Accept": "not a header"}).json == [{"a": 1}]
    api.get("/plain", headers={"Accept": "text/html"}, status=406)
    assert api.get("/image", headers={"Accept": "image/png"}).body == b"png"


def test_one_url_gives_a_page_or_json(serve):
    def configure(config, root):
        config.add_renderer("page", lambda info: lambda data, system: f"<b>{data['ok']}</b>")

    page = service("page", ok, renderer="page", accept=["text/html", "application/json"])
    api = serve(page, service("only", ok, renderer="page"), configure=configure)
    assert api.get("/page").text == api.get("/only").text == "<b>True</b>"
    assert api.get("/page").content_type == "text/html"
    assert api.get("/page", headers={"Accept": "application/json"}).json == {"ok": True}


def test_another_content_type_is_415(serve):
    api = serve(
        service("notes", lambda request: request.text, "POST", content_type=["text/*"]),
        service("strict", ok, "POST", content_type=lambda request: "application/json"),
    )
    assert api.post("/notes", "a,b", content_type="text/csv; charset=utf-8").json == "a,b"
    refused = api.post_json("/notes", {}, status=415)
    assert places(refused) == [("header", "Content-Type")]
    assert "text/*" in refused.json["message"]
    api.post("/strict", {"a": "1"}, status=415)
    api.post("/strict", status=200)


def test_a_tuple_sets_status_and_headers(serve, story):
    def refuse(request):
        story(title="lost").save()
        return {"why": "taken"}, 409, {"Retry-After": 5}

    cookies = [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2")]
    api = serve(
        service("made", lambda request: ({"n": 1}, 201, {"ETag": '"x"'})),
        service("empty", lambda request: ("", 204)),
        service("cookies", lambda request: (None, 200, cookies)),
        service("pair", lambda request: (1, 2)),
        service("refuse", refuse, "POST"),
        configure=lambda config, root: root.add("story", "stories", model=story),
    )
    made = api.get("/made", status=201)
    assert (made.json, made.headers.getall("ETag")) == ({"n": 1}, ['"x"'])
    assert api.get("/empty", status=204).body == b""
    assert api.get("/cookies").headers.getall("Set-Cookie") == ["a=1", "b=2"]
    assert api.get("/pair").json == [1, 2]
    refused = api.post("/refuse", status=409)
    assert (refused.json, refused.headers["Retry-After"]) == ({"why": "taken"}, "5")
    assert api.get("/stories").json["total"] == 0


def test_filters_see_every_response(serve):
    def stamp(response, request):
        response.headers["X-Seen"] = str(response.status_code)

    def replace(response, request):
        return Response(json_body={"was": response.json_body}, status=response.status)

    def missing(request):
        raise JHTTPNotFound("No such thing")

    api = serve(
        service("fine", ok, filters=[replace, stamp]),
        service("raised", missing, filters=[replace, stamp]),
        service("returned", lambda request: JHTTPNotFound("Gone"), filters=stamp),
    )
    fine, raised = api.get("/fine"), api.get("/raised", status=404)
    assert (fine.json, fine.headers["X-Seen"]) == ({"was": {"ok": True}}, "200")
    assert (raised.json["was"]["message"], raised.headers["X-Seen"]) == ("No such thing", "404")
    assert api.get("/returned", status=404).headers["X-Seen"] == "404"


def test_decorators_wrap_each_function(serve):
    wrapped = []

    def tag(name):
        def decorator(function):
            wrapped.append(name)
            return functools.wraps(function)(lambda *args, **kw: [name, *function(*args, **kw)])

        return decorator

    tags = Service("tags", "/tags", decorators=tag("service"))
    tags.get(decorators=[tag("first"), tag("second")])(lambda request: [])
    api = serve(tags, configure=lambda c, root: c.add_endpoint_defaults(decorators=tag("app")))
    for _ in range(2):
        assert api.get("/tags").json == ["app", "service", "first", "second"]
    assert len(wrapped) == 4


def test_exceptions_are_mapped_to_responses(serve, story, caplog):
    class Taken(ValueError): ...

    class VeryTaken(Taken): ...

    class Gone(Exception): ...

    class Broken(Exception): ...

    def fail(request):
        story(title="lost").save()
        kinds = {kind.__name__: kind for kind in (VeryTaken, Gone, Broken, ValueError, OSError)}
        raise kinds[request.matchdict["kind"]]("its own text")

    def configure(config, root):
        root.add("story", "stories", model=story)
        gone = {"status": 410, "message": "No more", "hint": "Ask", "headers": {"X-A": "b"}}
        config.map_exceptions({Taken: 409, Gone: gone, Broken: 502})
        for bad in ({Gone: 200}, {Gone: 499}, {int: 400}):
            with pytest.raises(ConfigurationError, match="map_exceptions"):
                config.map_exceptions(bad)

    api = serve(service("fail", fail, "POST", "/fail/{kind}"), configure=configure)
    assert api.post("/fail/VeryTaken", status=409).json["message"] == "its own text"
    gone = api.post("/fail/Gone", status=410)
    assert (gone.json["message"], gone.json["hint"], gone.headers["X-A"]) == ("No more", "Ask", "b")
    assert gone.json["request_id"] == gone.headers["X-Request-Id"]
    assert "its own text" not in api.post("/fail/Broken", status=502).text
    assert "its own text" in caplog.text
    api.post("/fail/ValueError", status=400)
    api.post("/fail/OSError", status=500)
    assert api.get("/stories").json["total"] == 0


def test_a_service_has_its_own_cors(serve):
    own = CorsPolicy(["https://own.example"], max_age=3600)
    api = serve(
        service("own", ok, "POST", cors=own),
        service("usual", ok),
        service("off", ok, cors=False),
        **{"cors.enable": "true", "cors.allow_origins": "https://app.example"},
    )

    def is_allowed(method, path, site):
        reply = api.request(path, method=method, headers={"Origin": f"https://{site}.example"})
        return "Access-Control-Allow-Origin" in reply.headers

    assert is_allowed("POST", "/own", "own") and not is_allowed("POST", "/own", "app")
    assert is_allowed("GET", "/usual", "app") and not is_allowed("GET", "/off", "app")
    asking = {"Origin": "https://own.example", "Access-Control-Request-Method": "POST"}
    preflight = api.options("/own", headers=asking).headers
    assert preflight["Access-Control-Max-Age"] == "3600"
    assert preflight["Access-Control-Allow-Methods"] == "OPTIONS, POST"


def test_route_prefix_and_factory(serve):
    where = service("where", lambda r: [r.context, r.matched_route.name], factory=lambda r: "made")

    def configure(config, root):
        for prefix in ("v1", "v2"):
            with config.route_prefix_context(prefix):
                config.add_service(where)

    api = serve(configure=configure)
    assert api.get("/v1/where").json == ["made", "where"]
    assert api.get("/v2/where").json == ["made", "v2_where"]
    api.get("/where", status=404)


def test_with_auth_a_service_is_closed_until_opened(secured):
    class MembersACL:
        __acl__ = [(Allow, Authenticated, ("view", "vote"))]

        def __init__(self, request):
            pass

    members = Service("members", "/members", factory=MembersACL)
    members.get()(ok)
    members.put()(ok)
    members.post(permission="vote")(ok)
    members.patch(permission=NO_PERMISSION_REQUIRED)(ok)
    api = secured(service("closed", ok), service("open", ok, auth=False), members)
    callers = (api, member(api, "ann"), admin(api))
    for method, path, statuses in [
        ("GET", "/closed", [403, 403, 200]),
        ("OPTIONS", "/closed", [403, 403, 200]),
        ("GET", "/open", [200, 200, 200]),
        ("GET", "/members", [403, 200, 200]),
        ("PUT", "/members", [403, 403, 403]),
        ("POST", "/members", [403, 200, 200]),
        ("PATCH", "/members", [200, 200, 200]),
    ]:
        replies = [caller.request(path, method=method, status="*") for caller in callers]
        assert [reply.status_code for reply in replies] == statuses, (method, path)


def test_documents_of_a_service_get_privacy(secured, story):
    def latest(request):
        return {"first": story.get_item(id=1), "all": story.get_collection()}

    def configure(config, root):
        root.add("story", "stories", model=story)

    box = dataclasses.make_dataclass("Box", ["story"], frozen=True)
    boxed = service("boxed", lambda request: box(story.get_item(id=1)), auth=False)
    api = secured(service("latest", latest, auth=False), boxed, configure=configure)
    root = admin(api)
    root.post_json("/stories", {"id": 1, "title": "One", "cost": 7, "pin": "1234"})
    public = {"id": 1, "title": "One", "_type": "Story", "_pk": "1"}
    public["_self"] = "http://localhost/stories/1"
    assert api.get("/latest").json == {"first": public, "all": [public]}
    assert api.get("/boxed").json["story"].keys() == {"id", "title", "_type", "_pk"}
    whole = root.get("/latest").json
    assert whole["first"]["cost"] == 7 and "1234" not in json.dumps(whole)


def test_a_real_cornice_service_keeps_working(serve, story):
    import colander
    import cornice
    from cornice.validators import colander_body_validator

    class Signup(colander.MappingSchema):
        age = colander.SchemaNode(colander.Int())

    theirs = cornice.Service(name="theirs", path="/theirs", cors_origins=("*",))
    theirs.post(schema=Signup(), validators=(colander_body_validator,), accept="application/json")(
        lambda request: request.validated
    )

    def refuse(request):
        request.errors.add("header", "X-Token", "is missing")

    def configure(config, root):
        config.include("cornice")
        config.add_cornice_service(theirs)
        root.add("story", "stories", model=story)

    ours = service("ours", validators=refuse)
    api = serve(ours, service("bug", lambda request: 1 / 0), configure=configure)
    reply = api.post_json("/theirs", {"age": "3"}, headers={"Origin": "https://a.example"})
    assert (reply.json, reply.headers["Access-Control-Allow-Origin"]) == ({"age": 3}, "*")
    refused = api.post_json("/theirs", {"age": "x"}, status=400)
    assert (refused.json["status"], places(refused)) == ("error", [("body", "age")])
    assert "POST" in api.get("/theirs", status=405).headers["Allow"]
    api.post_json("/theirs", {"age": 3}, headers={"Accept": "text/html"}, status=406)
    assert places(api.get("/ours", status=400)) == [("header", "X-Token")]
    assert places(api.post_json("/stories", {}, status=400)) == [("body", "title")]
    api.post_json("/stories", {"title": "One"}, status=201)
    assert api.get("/stories/9", status=404).json["status_code"] == 404
    assert api.get("/bug", status=500).json["message"] == "Internal server error"


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Service("a"), "either a path or route="),
        (lambda: Service("a", route="r", factory=object), "give the factory to the route"),
        (lambda: Service("a", "/a", cors=["*"]), "takes a CorsPolicy"),
        (lambda: Service("a", "/a", validator=ok), "'validator' is not one of: validators"),
        (lambda: Service("a", "/a", filters=[1]), "1 is not a function"),
        (lambda: Service("a", "/a", schema=int), "not of Colander, Marshmallow or Pydantic"),
        (lambda: Service("a", "/a", schema={"id": int}), "'id' is not one of: body"),
        (lambda: service("a", validators="check"), "only a view class"),
        (lambda: service("a", method="FETCH"), "'FETCH' is not one of"),
        (lambda: service("a").add_view("GET", ok), "has a function for GET already"),
    ],
)
def test_a_mistake_in_a_declaration_is_named(make, complaint):
    with pytest.raises(ConfigurationError, match=complaint):
        make()
