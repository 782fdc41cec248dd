"""The document says what the API does."""

import pytest
from openapi_spec_validator import validate
from pyramid.config import Configurator
from webtest import TestApp

from nefertari import fields
from nefertari.arguments import Argument
from nefertari.services import Service, endpoint
from nefertari.view import ModelView
from tests.openapi.reading import document_of
from tests.openapi.workshop import PART, workshop

local = pytest.mark.local

KINDS = {
    **dict.fromkeys(["name", "note", "code", "grade", "tags", "colours", "secret", "shop"], "text"),
    **dict.fromkeys(["size", "stock", "small", "big"], "integer"),
    "weight": "float",
    "price": "decimal",
    "is_new": "boolean",
    "made_at": "datetime",
    "due": "date",
    "holidays": "date",
    "opens": "time",
    "lasts": "interval",
    "photo": "binary",
    "state": "pickle",
    "details": "dict",
}


@pytest.fixture
def api(eng, make_api):
    return make_api(workshop(eng))


@local
def test_every_endpoint_is_there_under_a_steady_name(api):
    document = document_of(api)
    validate(document)
    assert len(set(document.ids.values())) == len(document.ids) == 41
    assert document.ids.items() >= {
        ("GET /parts", "list_parts"),
        ("POST /parts", "create_part"),
        ("PATCH /parts", "update_parts"),
        ("PUT /parts", "replace_parts"),
        ("DELETE /parts", "delete_parts"),
        ("GET /parts/{id}", "get_part"),
        ("PUT /parts/{id}", "replace_part"),
        ("POST /parts/{id}/restock", "restock_part"),
        ("GET /parts/labels", "labels_parts"),
        ("POST /shops/{shop_id}/licence", "create_shop_licence"),
        ("GET /office/licences", "list_office_licences"),
        ("GET /v2/notices/{id}", "get_v2_notice"),
        ("GET /quotes/{days}", "get_quote"),
        ("GET /{collections}", "search_collections"),
        ("GET /_health", "get_health"),
    }
    assert list(document["paths"]["/v2/notices"]) == ["get"]

    restock = document.operation("POST /parts/{id}/restock")
    assert (restock["summary"], restock["description"]) == ("Add to the stock.", "The shop pays.")
    assert document.fields("Part")["name"]["description"] == "As on the *label*."
    assert document.fields("Shop").keys() >= {"name", "parts", "licence", "_self"}
    tags = {tag["name"]: tag.get("description") for tag in document["tags"]}
    assert (tags["parts"], tags["shops"]) == ("Something on sale.", None)
    assert (tags["notices"], tags["quote"]) == ("What is on the door.", "Prices for a while.")


@pytest.mark.parametrize("dates", ["0.7", "iso"])
def test_real_answers_fit_their_schemas(eng, make_api, dates):
    api = make_api(workshop(eng), **{"nefertari.dates": dates})
    document = document_of(api)

    def check(operation, url, body=None):
        send = getattr(api, operation.split()[0].lower() + ("" if body is None else "_json"))
        response = send(url, *([] if body is None else [body]), expect_errors=True)
        assert document.allows(document.answer(operation, response.status_code), response.json), url
        return response.json

    check("POST /shops", "/shops", [{"name": "north"}])
    check("GET /shops/{shop_id}/licence", "/shops/north/licence")
    check("POST /shops/{shop_id}/licence", "/shops/north/licence", {"ends": "2030-01-01"})
    check("POST /parts", "/parts", {"name": "Bare"})
    part = check("POST /parts", "/parts", {**PART, "shop": "north"})
    for query in ("", "_fields=due", "_count", "q=bolt&_highlight=true", "_cursor=&_limit=1"):
        assert "data" in check("GET /parts", f"/parts?{query}")
    found = check("GET /parts", "/parts?_search=blot+bolt&_facets=grade,stock,due,shop")
    assert (found["matched"], len(found["facets"])) == ("some", 4)
    assert document.fields("PartPage").keys() >= {"matched", "facets"}
    assert check("GET /parts", "/parts?_aggs.by.terms.field=grade")["by"]["buckets"]
    assert check("GET /parts", "/parts?colour=red")["errors"]
    assert check("GET /shops/{id}", "/shops/north?_expand=parts.shop,licence")["licence"]["ends"]
    assert check("GET /{collections}", "/parts,shops")["total"] == 3
    assert check("GET /parts/labels", "/parts/labels")["count"] == 2
    assert check("GET /quotes/{days}", "/quotes/3?from=2024-03-01")["quote"]["days"] == 3
    assert check("PATCH /parts/{id}", part["_self"], {"tags": ["-x"]})["tags"] == ["y"]
    check("DELETE /parts", "/parts?stock=0")
    check("GET /_health", "/_health")

    answer = document.answer("GET /parts/{id}", 200)
    for name, wrong in {"stock": "5", "name": None, "due": "soon", "_type": "Shop"}.items():
        assert not document.allows(answer, {**part, name: wrong})
    kinds = {
        name: field["x-nefertari-kind"] for name, field in document.fields("PartCreate").items()
    }
    assert kinds.items() >= KINDS.items()
    assert document.fields("Part")["due"]["format"] == {"0.7": "date-time", "iso": "date"}[dates]


@local
def test_the_bodies_agree_with_the_server(eng, make_api):
    api = make_api(workshop(eng), **{"nefertari.dates": "iso"})
    document = document_of(api)
    api.post_json("/parts", PART)
    wrong = {"stock": -1, "small": 2**15, "code": "xAB-1", "size": 3, "colours": ["green"]}
    wrong |= {"photo": "A" * 44, "name": None, "surprise": 1, "due": "soon"}
    cases = [
        ("POST /parts", PART, True),
        ("POST /parts", [PART, {"name": "Nut", "grade": None}], True),
        ("POST /parts", {}, False),
        *(("POST /parts", {**PART, name: value}, False) for name, value in wrong.items()),
        ("PATCH /parts/{id}", {"colours": ["-red", "blue"], "details.b": 1}, True),
        ("PATCH /parts/{id}", {"holidays": ["-2024-12-25"], "tags": None}, True),
        ("PUT /parts/{id}", {"name": "Nut", "colours": ["-red"]}, False),
        ("PUT /parts/{id}", {"stock": 1}, False),
        ("PUT /parts/{id}", api.get("/parts/1").json, True),
        ("PUT /parts", {"stock": 1}, True),
        ("POST /parts/{id}/restock", {"amount": 10}, True),
        ("POST /parts/{id}/restock", {"amount": 2}, False),
        (
            "POST /orders",
            {"amount": 1, "address": {"town": "A", "forward_to": {"town": "B"}}},
            True,
        ),
        ("POST /orders", {"amount": 1, "address": {"town": "A", "forward_to": {}}}, False),
    ]
    for operation, body, is_good in cases:
        method, path = operation.split()
        send = getattr(api, f"{method.lower()}_json")
        status = send(path.format(id=1), body, expect_errors=True).status_code
        assert (status < 400, document.allows(document.body(operation), body)) == (is_good,) * 2, (
            body
        )
    assert document.fields("PartCreate")["secret"]["writeOnly"]
    assert document.fields("PartCreate")["grade"]["default"] == "b"
    assert "secret" not in document.fields("Part")
    assert document.body("PUT /orders", "multipart/form-data")["required"] == ["sheet"]


@local
def test_every_listed_parameter_is_understood(api):
    document = document_of(api)
    api.post_json("/parts", PART)
    samples = {"integer": "1", "number": "1.5", "boolean": "true", "date-time": "2024-03-01"}
    special = {"opens": "08:31", "_expand": "shop", "_cursor": "", "_aggs": "stock"}
    special["_time_zone"] = "Europe/Paris"
    for operation in ("GET /parts", "GET /office/licences"):
        for name, parameter in document.parameters(operation).items():
            schema = parameter["schema"].get("items", parameter["schema"])
            value = samples.get(schema.get("format"), samples.get(schema["type"], "x"))
            for each in schema.get("enum") or [special.get(name.partition("__")[0], value)]:
                query = {"_aggs.a.max.field" if name == "_aggs" else name: each}
                query |= {"q": "x"} if name == "_search_fields" else {}
                api.get(operation.split()[1], query, status=200)

    indexed, plain = (document.parameters(f"GET {path}") for path in ("/parts", "/office/licences"))
    assert indexed.keys() >= {"stock__gte", "name__contains", "tags__all", "shop.name", "_cursor"}
    assert indexed.keys() - plain.keys() >= {"q", "_aggs", "_highlight"}
    assert list(indexed)[:2] == ["_search", "_facets"]
    assert "_search" not in {*plain, *document.parameters("DELETE /parts")}
    assert not {"secret", "details", "photo", "stock__contains"} & indexed.keys()
    assert "_count" not in document.parameters("DELETE /parts")
    assert "If-Match" in document.parameters("DELETE /parts/{id}")
    assert "Idempotency-Key" in document.parameters("POST /orders")
    quote = document.parameters("GET /quotes/{days}")
    assert (quote["days"]["schema"]["type"], quote["from"]["required"]) == ("integer", True)
    assert quote["X-Currency"]["in"] == "header"
    created = document.operation("POST /parts")["responses"]["201"]
    assert list(created["headers"]) == ["Location", "ETag"]
    assert list(created["content"]) == ["application/json", "text/csv", "application/x-ndjson"]


@local
def test_what_a_view_declares_joins_the_model(eng, make_api):
    class Box(eng.BaseDocument):
        __tablename__ = "boxes"
        id = eng.IdField(primary_key=True)
        things = eng.Relationship(document="Thing", backref_name="box", backref_required=True)

    class Thing(eng.BaseDocument):
        __tablename__ = "things"
        id = eng.IdField(primary_key=True)
        name = eng.StringField(required=True)

    class Things(ModelView):
        @endpoint(arguments=[Argument("why", required=True)], shape={"name": str})
        def create(self):
            return super().create()

    def configure(config, root):
        root.add("thing", "things", model=Thing, view=Things)
        root.add("box", "boxes", model=Box).add("thing", "things", model=Thing)
        config.add_representation("text/x-names", lambda data, request: "", format="names")

    api = make_api(configure)
    document = document_of(api)
    validate(document)
    assert document.body("POST /things")["anyOf"][0]["required"] == ["name", "box", "why"]
    nested = document.body("POST /boxes/{box_id}/things")["anyOf"][0]
    assert document.resolved(nested)["required"] == ["name"]
    api.post_json("/boxes", {})
    api.post_json("/boxes/1/things", {"name": "a"}, status=201)
    shaped = api.post_json("/things", {"name": "b", "box": 1, "why": "x"}).json
    assert document.allows(document.answer("POST /things", 201), shaped)
    assert "names" in document.parameters("GET /things")["_format"]["schema"]["enum"]


@local
def test_names_that_clash_or_are_not_ascii(eng, make_api):
    def declare(name, table):
        members = {"__tablename__": table, "id": eng.IdField(primary_key=True)}
        return type(eng.BaseDocument)(name, (eng.BaseDocument,), members)

    models = {"a": declare("Web", "a"), "b": declare("WebPage", "b"), "c": declare("Café", "c")}

    def configure(config, root):
        for name, model in models.items():
            root.add(name, f"{name}s", model=model)
        clash = Service("A", "/as/{key}/more")
        clash.add_view("GET", lambda request: {})
        config.add_service(clash)

    document = document_of(make_api(configure))
    validate(document)
    assert (document.ids["GET /as/{id}"], document.ids["GET /as/{key}/more"]) == (
        "get_a",
        "get_a_2",
    )
    assert document.fields("WebPage")["_type"]["enum"] == ["WebPage"]
    assert "total" in document.fields("WebPage2")
    assert document.fields("Cafu00e9")["_type"]["enum"] == ["Café"]


@local
def test_settings_and_the_mount_point(eng, make_api):
    info = {"title": "Parts", "version": "3", "description": "What *we* sell."}
    api = make_api({}, **{f"nefertari.openapi.{name}": text for name, text in info.items()})
    document = document_of(api, "/api/openapi.json", extra_environ={"SCRIPT_NAME": "/api"})
    validate(document)
    assert (document["info"], document["servers"]) == (info, [{"url": "http://localhost/api"}])
    assert "security" not in document

    first = api.get("/openapi.json")
    assert "private" in first.headers["Cache-Control"]
    api.get("/openapi.json", headers={"If-None-Match": first.headers["ETag"]}, status=304)
    assert api.post("/openapi.json", status=405).headers["Allow"] == "GET, HEAD, OPTIONS"
    make_api({}, **{"nefertari.openapi": "false"}).get("/openapi.json", status=404)


@local
def test_under_a_route_prefix(eng, database, apps):
    config = Configurator(settings=database.settings)
    config.include("nefertari", route_prefix="v1")
    apps.append(config.registry.nefertari)
    document = document_of(TestApp(config.make_wsgi_app()), "/v1/openapi.json")
    assert document.operations == {"GET /v1/_health"}


@pytest.mark.parametrize("regex", [r"(?i)a", r"(?P<x>a)", r"a\Z", r"\w+", r"a{,2}"])
def test_a_pattern_that_means_something_else_in_json_schema_is_left_out(regex):
    assert fields.StringField(regex=regex).json_schema(True) == {"type": "string"}
