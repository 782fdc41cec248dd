"""`WireFormat` and `@computed`, through an app that speaks RealWorld's JSON."""

import json

from openapi_spec_validator import validate
from webtest import TestApp as Client

from tests.openapi.reading import document_of
from tests.wire import conduit

STANDARD = {"X-Wire-Format": "standard"}


def test_conduit(eng, make_api):
    guest = make_api(conduit.declare(eng), **conduit.SETTINGS, public_max_limit="4")
    ann, bob = Client(guest.app), Client(guest.app)
    for name, client in (("ann", ann), ("bob", bob)):
        account = {"username": name, "email": f"{name}@example.org", "password": "long-enough"}
        client.post_json("/auth/register", account)

    check_items(guest, ann, bob)
    check_refusals(guest, ann, bob)
    check_lists_and_upserts(ann)
    check_computed_values(guest, ann, bob)
    check_pages(guest, ann)
    check_batches(guest, ann)
    check_openapi(ann)


def named(response):
    return [problem["name"] for problem in response.json["errors"]]


def check_items(guest, ann, bob):
    made = ann.post_json("/articles", {"article": {"title": "Old Oaks", "tagList": ["trees"]}})
    assert (made.status_code, list(made.json)) == (201, ["article"])
    assert made.location == made.json["article"]["_self"] == "http://localhost/articles/old-oaks"
    assert made.json["article"]["author"]["username"] == "ann"
    read = guest.get(made.location)
    assert read.json == made.json and "X-Wire-Format" in read.headers["Vary"]
    guest.get(made.location, headers={"If-None-Match": read.headers["ETag"]}, status=304)
    change, tag = {"article": {"body": "Slow."}}, {"If-Match": read.headers["ETag"]}
    changed = ann.patch_json(made.location, change, headers=tag).json
    ann.patch_json(made.location, change, headers=tag, status=412)
    assert changed["article"]["body"] == "Slow."
    assert ann.put_json(made.location, changed).json == changed
    assert ann.patch(made.location, {"body": "A form"}).json["article"]["body"] == "A form"
    minimal = ann.patch_json(made.location, change, headers={"Prefer": "return=minimal"})
    assert minimal.json["article"].keys() == {"_type", "_pk", "_self"}
    assert guest.get(made.location, headers=STANDARD).json == changed["article"]

    comments = made.location + "/comments"
    comment = bob.post_json(comments, {"comment": {"body": "Yes"}}).json["comment"]
    assert guest.get(comments).json == {"comments": [comment], "commentsCount": 1}
    ann.delete(comment["_self"], status=403)
    assert bob.delete(comment["_self"]).json["message"] == "Deleted"


def check_refusals(guest, ann, bob):
    url, good = "/articles/old-oaks", {"title": "Elms"}
    for body, status, names in [
        (good, 400, ["article"]),
        ([good], 400, ["article"]),
        ({"article": [good]}, 400, ["article"]),
        ({"article": None}, 400, ["article"]),
        ({"articles": good}, 400, ["articles"]),
        ({"article": good, "featured": True}, 400, ["featured"]),
        ({"article": {"slug": "a", "title": 5}}, 400, ["title"]),
        ({"articles": [good, {"slug": "a"}]}, 400, ["1.title"]),
        ({"article": {**good, "featured": True}}, 403, ["featured"]),
        ({"articles": [{**good, "fans": ["bob"]}]}, 403, ["0.fans"]),
    ]:
        assert named(ann.post_json("/articles", body, status=status)) == names, body
    for path in (url, "/articles?slug__exact=old-oaks"):
        assert named(ann.patch_json(path, {"article": {"featured": True}}, status=403))
        assert named(ann.patch_json(path, {"articles": []}, status=400)) == ["article"]
    bob.patch_json(url, {"article": good}, status=403)
    for refusal in (
        guest.post_json("/articles", {"article": good}, status=401),
        guest.delete(url, status=401),
    ):
        assert refusal.headers["WWW-Authenticate"] == "Bearer"
        assert refusal.json["status_code"] == 401
    guest.delete(url, headers=STANDARD, status=403)
    guest.get("/articles/none", status=404)
    assert guest.get("/articles?_count").json == {"articlesCount": 1}


def check_lists_and_upserts(ann):
    several = [{"title": title, "tagList": ["trees"]} for title in ("Ash", "Beech", "Cedar")]
    made = ann.post_json("/articles", {"articles": several}, status=201).json
    assert [article["slug"] for article in made.pop("articles")] == ["ash", "beech", "cedar"]
    assert made == {}
    url, ash = "/articles?_upsert=slug", {"slug": "ash", "body": "Grey"}
    assert ann.post_json(url, {"article": ash}, status=200).json["article"]["body"] == "Grey"
    fir = {"slug": "fir", "title": "Fir", "tagList": ["trees"]}
    mixed = ann.post_json(url, {"articles": [ash, fir]}).json
    assert [article["title"] for article in mixed.pop("articles")] == ["Ash", "Fir"]
    assert mixed == {"created": 1, "updated": 1}
    ann.post_json(url, {"article": {**ash, "featured": True}}, status=403)
    changed = ann.patch_json("/articles?slug__in=ash,fir", {"article": {"body": "Tall"}})
    assert changed.json["message"] == "Updated 2 Article(s) objects"


def check_computed_values(guest, ann, bob):
    assert bob.post("/articles/ash/favorite").json["article"]["favorited"] is True
    assert bob.post("/profiles/ann/follow").json["profile"]["following"] is True
    for client, is_bob in ((bob, True), (ann, False), (guest, False)):
        (found,) = client.get("/articles?_search=ash").json["articles"]
        for article in (found, client.get("/articles/ash").json["article"]):
            assert (article["favorited"], article["favoritesCount"]) == (is_bob, 1)
            assert article["author"]["following"] is is_bob and "fans" not in article
        assert client.get("/profiles/ann").json["profile"]["following"] is is_bob
    for fields, kept in (("title", set()), ("favorited", {"favorited"})):
        row = bob.get("/articles", {"_fields": fields}).json["articles"][0]
        item = bob.get("/articles/ash", {"_fields": fields}).json["article"]
        assert row.keys() & {"favorited", "favoritesCount"} == kept
        assert item.keys() & {"favorited", "favoritesCount"} == kept
    bob.get("/articles?favorited=true", status=400)


def check_pages(guest, ann):
    page = guest.get("/articles?_facets=tagList").json
    assert (len(page.pop("articles")), page.pop("articlesCount")) == (3, 5)
    assert page == {"facets": {"tagList": [{"value": "trees", "count": 5}]}}
    assert len(guest.get("/articles?_limit=9").json["articles"]) == 4
    assert guest.get("/articles?_count").json == {"articlesCount": 5}
    assert ann.get("/articles", headers=STANDARD).json["count"] == 5
    first = ann.get("/articles?_cursor=").json
    second = ann.get(first["next"]).json
    slugs = [article["slug"] for article in first["articles"] + second["articles"]]
    assert (slugs, second["next"]) == (["ash", "beech", "cedar", "fir", "old-oaks"], None)
    lines = ann.get("/articles?_format=ndjson").text.splitlines()
    assert [json.loads(line)["slug"] for line in lines] == slugs
    table = ann.get("/articles?_format=csv&_fields=slug,favoritesCount").text.splitlines()
    assert len(table) == 6 and "favoritesCount" in table[0]
    assert ann.get("/articles/ash?_format=csv").text.startswith("slug,")
    assert ann.get("/articles?_aggs.n.value_count.field=slug").json == {"n": {"value": 5}}


def check_batches(guest, ann):
    requests = [
        {"method": "POST", "path": "/articles", "body": {"article": {"title": "Yew"}}},
        {
            "method": "PATCH",
            "path": {"$ref": "0.article._self"},
            "body": {"article": {"body": {"$ref": "0.article.slug"}}},
        },
    ]
    assert guest.post_json("/_batch", requests, status=401).headers["WWW-Authenticate"] == "Bearer"
    assert ann.post_json("/_batch", requests).json["data"][1]["body"]["article"]["body"] == "yew"


def check_openapi(ann):
    one = {"article": {"slug": "lime", "title": "Lime"}}
    several = {"articles": [{"slug": "pine", "title": "Pine"}]}
    plain, full = (document_of(ann, f"/openapi.json?variants={v}") for v in ("false", "true"))
    for operation, status, answer, is_plain in [
        ("POST /articles", 201, ann.post_json("/articles", one), True),
        ("POST /articles", 201, ann.post_json("/articles", several), False),
        ("GET /articles", 200, ann.get("/articles"), True),
        ("GET /articles", 200, ann.get("/articles?_count"), False),
        ("GET /articles/{id}", 200, ann.get("/articles/ash"), True),
        ("GET /profiles/{id}", 200, ann.get("/profiles/bob"), True),
    ]:
        assert full.allows(full.answer(operation, status), answer.json), operation
        assert plain.allows(plain.answer(operation, status), answer.json) == is_plain, operation
    body = full.body("POST /articles")
    assert [full.allows(body, each) for each in (one, several, one["article"])] == [1, 1, 0]
    refusal = plain.resolved(plain.operation("DELETE /articles/{id}")["responses"]["401"])
    assert "WWW-Authenticate" in refusal["headers"]
    assert "3 by default" in plain.parameters("GET /articles")["_limit"]["description"]
    assert plain.fields("Article")["favorited"]["type"] == "boolean"
    if "sqlite" in str(ann.app.registry.settings.get("sqlalchemy.url")):  # once: it is slow
        validate(plain)
