"""`POST /_batch`."""

import json

import pytest
from openapi_spec_validator import validate
from pyramid.httpexceptions import HTTPForbidden
from pyramid.response import Response

from nefertari import events
from nefertari.errors import TransientError
from nefertari.services import Service
from tests.api.test_upserts import MINIMAL, declare, faults, listed
from tests.openapi.reading import document_of


def serve(make_api, eng, more=lambda config: None, **settings):
    Country, City = declare(eng)

    def configure(config, root):
        root.add("country", "countries", model=Country).add("city", "cities", model=City)
        root.add("city", "cities", model=City)
        more(config)

    return make_api(configure, **settings)


def step(method, path, body=None, **more):
    return {"method": method, "path": path, **({} if body is None else {"body": body}), **more}


def ref(text):
    return {"$ref": text}


OSLO = step("POST", "/cities", {"code": "osl", "name": "Oslo"})


def test_requests_build_on_earlier_answers(eng, make_api):
    api = serve(make_api, eng)
    batch = [
        step("POST", "/countries", {"name": "Côte"}),
        step("POST", "/cities", [{"name": "A", "country": ref("0.name")}, {"name": "B"}]),
        step("patch", ref("1.data.1._self"), {"size": ref("1.count"), "tags": [ref("0._pk")]}),
        step("POST", "/countries/C%C3%B4te/cities?_upsert=id", {"id": 1, "name": "C"}),
        step("GET", "/countries/Côte/?_fields=cities"),
        OSLO,
        step("DELETE", "/cities/3"),
    ]
    answers = api.post_json("/_batch", batch, status=200).json["data"]
    assert [answer["status"] for answer in answers] == [201, 201, 200, 200, 200, 201, 200]
    assert answers[4]["body"]["cities"] == [1]
    assert listed(api, "name", "size", "tags") == [("C", 1, []), ("B", 2, ["Côte"])]

    held = {"If-Match": answers[2]["headers"]["ETag"]}
    batch = [step("PATCH", "/cities/2", {"size": 5}, headers=held), step("GET", "/cities/2")]
    reply = api.post_json("/_batch", batch, headers=MINIMAL)
    assert ["body" in answer for answer in reply.json["data"]] == [False, True]
    assert reply.headers["Preference-Applied"] == "return=minimal"
    api.post_json("/_batch", batch, status=412)


def test_the_first_failure_undoes_everything(eng, make_api):
    def fail(request):
        raise RuntimeError("a bug")

    def more(config):
        config.add_route("bug", "/bug")
        config.add_view(fail, route_name="bug")
        config.add_route("trial", "/trial")
        config.add_view(lambda request: request.tm.doom() or Response(), route_name="trial")

    api = serve(make_api, eng, more)
    for failing, status, name in [
        (step("POST", "/cities", {}), 400, "1.name"),
        (step("POST", "/cities", [{"name": "A"}, {}]), 400, "1.1.name"),
        (OSLO, 409, "1.code"),
        (step("DELETE", "/cities/99"), 404, "1"),
        (step("GET", "/nowhere"), 404, "1"),
        (step("PUT", "/_batch", {}), 405, "1"),
        (step("GET", "/bug"), 500, "1"),
        (step("POST", "/trial"), 409, "1"),
        (step("POST", "/_batch", [OSLO]), 400, "1.path"),
        (step("POST", "/%5Fbatch/", []), 400, "1.path"),
        (step("GET", "cities"), 400, "1.path"),
        (step("GET", "http://elsewhere.example/cities"), 400, "1.path"),
        (step("GET", "/cities?_format=csv"), 400, "1.path"),
        (step("GET", "/cities?a=%FF"), 400, "1.path"),
        (step("GET", ref("0.id")), 400, "1.path"),
        *((step("POST", "/cities", ref(r)), 400, "1.$ref") for r in ("1.id", "0.x", "0.id.0")),
        (step("POST", "/cities", {"name": ref("0.secret")}), 400, "1.$ref"),
    ]:
        reply = api.post_json("/_batch", [OSLO, failing, step("GET", "/bug")], status=status)
        assert (faults(reply), reply.json["position"]) == ([name], 1), failing
        assert reply.json["message"].startswith("Request 1: ")
    assert listed(api, "id") == []


def test_a_conflict_runs_the_whole_batch_again(eng, make_api):
    failures = [TransientError()]

    def clash(event):
        if failures:
            raise failures.pop()

    api = serve(make_api, eng, lambda config: config.add_subscriber(clash, events.BeforeIndex))
    batch, key = [OSLO, step("GET", "/countries")], {"Idempotency-Key": "once"}
    first = api.post_json("/_batch", batch, headers=key, status=200)
    again = api.post_json("/_batch", batch, headers=key, status=200)
    assert (again.json, again.headers["Idempotency-Replayed"]) == (first.json, "true")
    assert not failures and listed(api, "name") == [("Oslo",)]


@pytest.mark.local
def test_a_batch_has_the_limits_of_one_request(eng, make_api):
    limits = {"max_batch_requests": 3, "max_batch": 3, "max_body_size": 9000, "max_bulk_size": 5000}
    api = serve(make_api, eng, **{f"nefertari.{name}": str(n) for name, n in limits.items()})
    api.post_json("/cities", {"name": "x" * 4000})
    read, pair = step("GET", "/cities/1"), step("POST", "/cities", [{"name": "A"}] * 2)
    bulk = step("PATCH", "/cities", {"name": "y" * 3000})
    for batch, status, words in [
        ([OSLO] * 4, 400, "max_batch_requests"),
        ([pair, pair], 400, "at most 3 items"),
        ([read] * 3, 400, "max_body_size"),
        ([read, step("POST", "/cities", {"tags": [ref("0.name")] * 3})], 413, "max_body_size"),
        ([bulk, bulk], 400, "max_bulk_size"),
        ({"method": "GET"}, 400, "JSON array"),
    ]:
        assert words in api.post_json("/_batch", batch, status=status).json["message"]
    malformed = [7, {"method": "TRACE", "url": "/"}, step("GET", "/", [1], headers={"Cookie": "a"})]
    names = ["0", "1.url", "1.method", "1.path", "2.body", "2.headers"]
    assert faults(api.post_json("/_batch", malformed, status=400)) == names
    assert api.post_json("/_batch", []).json == {"data": [], "count": 0}
    assert api.get("/_batch", status=405).headers["Allow"] == "OPTIONS, POST"
    assert len(listed(api, "id")) == 1


def no_deletions(handler, registry):
    return lambda request: HTTPForbidden() if request.method == "DELETE" else handler(request)


@pytest.mark.local
def test_tweens_and_cors_policies_hold_for_each_request(eng, make_api):
    def more(config):
        private = Service("private", "/private", cors=False)
        private.get()(lambda request: {"for": "this site"})
        config.add_service(private)
        config.add_tween(f"{__name__}.no_deletions")

    friend = {"Origin": "https://friend.example"}
    cors = {"cors.enable": "true", "cors.allow_origins": friend["Origin"]}
    api = serve(make_api, eng, more, **cors)
    api.post_json("/_batch", [OSLO, step("DELETE", "/cities/1")], status=403)
    api.post_json("/_batch", [step("GET", "/private")], status=200)
    api.post_json("/_batch", [step("GET", "/private")], headers=friend, status=403)
    api.post("/_batch", json.dumps([OSLO]), headers=friend, content_type="text/plain", status=403)
    api.post_json("/_batch", [OSLO], headers=friend, status=200)


@pytest.mark.local
def test_the_route_gives_way_and_can_be_turned_off(eng, make_api):
    def own(config, root):
        config.add_route("own", "/_batch")
        config.add_view(lambda request: Response("mine"), route_name="own")

    assert make_api(own).post_json("/_batch", []).text == "mine"
    make_api({}, **{"nefertari.max_batch_requests": "0"}).post_json("/_batch", [], status=404)
    mounted = {"SCRIPT_NAME": "/api"}
    batch = [step("GET", path) for path in ("/_health", "/api/_health")]
    make_api({}).post_json("/api/_batch", batch, extra_environ=mounted, status=200)


@pytest.mark.local
def test_openapi_describes_these_writes(eng, make_api):
    api = serve(make_api, eng, **{"nefertari.defaults": "1.1"})
    document = document_of(api)
    validate(api.get("/openapi.json").json)
    batch = [OSLO, step("GET", ref("0._self"))]
    assert document.allows(document.body("POST /_batch"), batch)
    assert document.allows(
        document.answer("POST /_batch", 200), api.post_json("/_batch", batch).json
    )
    for body in (OSLO["body"], [OSLO["body"]]):
        for headers in ({}, MINIMAL):
            reply = api.post_json("/cities?_upsert=code", body, headers=headers, status=200)
            assert document.allows(document.answer("POST /cities", 200), reply.json)
    assert document.parameters("POST /cities")["_upsert"]["schema"]["enum"] == ["id", "code"]
