"""Search by meaning gives the oracle's answer on every back end, and keeps to the rules."""

import random
from urllib.parse import urlsplit

import pytest
import transaction

from tests.auth import support
from tests.support import embedding, oracle_search
from tests.support.embedding import embedded
from tests.support.processes import until

LIMIT = 12
SETTINGS = {
    "nefertari.defaults": "1.1",
    "search.embedding_model": "tests.support.embedding.embed",
    "search.semantic_limit": str(LIMIT),
    "search.delay": "0",
}
STORED = ["car", "dog", "couch", "red", "blue", "old", "fast", "soft", "big", "wet", "tin", "oak"]
TYPED = [*STORED, "automobile", "puppy", "sofa"]


@pytest.fixture(autouse=True)
def _vector_search(index):
    embedding.require_vector_search(index)


def declare(eng):
    class Thing(eng.ESBaseDocument):
        __tablename__ = "things"
        _semantic_fields = ["name", "details"]
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField(weight=3)
        details = eng.TextField(html=True)
        code = eng.StringField()
        size = eng.IntegerField()
        place = eng.GeoPointField()
        shop = eng.ChoiceField(choices=["north", "south"])

    class Note(eng.ESBaseDocument):
        __tablename__ = "notes"
        _semantic_fields = ["tags"]
        id = eng.StringField(primary_key=True)
        tags = eng.ListField(item_type=eng.StringField)

    class Plain(eng.ESBaseDocument):
        __tablename__ = "plains"
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()

    return {"thing/things": Thing, "note/notes": Note, "plain/plains": Plain}


def thing(rng, key):
    name = " ".join(rng.sample(STORED, rng.randint(1, 2)))
    # A word of its own, so that no two rows tie for the last place of an approximate search.
    details = f"{' '.join(rng.sample(STORED, 2))} z{key}"
    size, shop = rng.randrange(4), rng.choice(["north", "south"])
    return {"id": key, "name": name, "details": f"<p>{details}</p>", "size": size, "shop": shop}


def details_of(row):
    return row["details"][3:-4]


def ids(*pages):
    return [row["id"] for page in pages for row in page["data"]]


def walk(api, url, params, size=9):
    pages = [api.get(url, {**params, "_limit": size}).json]
    while size * len(pages) < pages[0]["total"]:
        if following := pages[-1].get("next"):
            pages.append(api.get(f"{url}?{urlsplit(following).query}").json)
        else:
            pages.append(api.get(url, {**params, "_limit": size, "_page": len(pages)}).json)
    return pages


def expected_order(api, rows, typed, mode, filters):
    """The keyword order is the app's own, which the oracle of `_search` checks elsewhere."""
    kept = [
        row
        for row in rows
        if row["size"] >= filters.get("size__gte", 0)
        and filters.get("shop", row["shop"]) == row["shop"]
    ]
    texts = {row["id"]: f"{row['name']} {details_of(row)}" for row in kept}
    by_meaning = embedding.nearest(typed, texts, LIMIT)
    if mode == "semantic":
        return by_meaning
    params = {"_search": typed, "_search_mode": "keyword", "_limit": 99, **filters}
    by_keyword = ids(api.get("/things", params).json)
    whole = {row["id"] for row in kept if row["name"] == typed}
    verbatim = [
        row["id"]
        for row in kept
        if any(f" {typed} " in f" {text} " for text in (row["name"], details_of(row)))
    ]
    exact = [key for key in by_keyword if key in whole] + (verbatim if len(verbatim) == 1 else [])
    return embedding.fused(by_keyword, by_meaning, LIMIT, exact)


def test_order_total_pages_and_facets(eng, make_api):
    api, rng = make_api(declare(eng), **SETTINGS), random.Random(20)
    rows = {key: thing(rng, key) for key in range(1, 71)}
    api.post_json("/things", list(rows.values()))
    api.post_json("/notes", [{"id": "a", "tags": ["hound"]}, {"id": "b", "tags": ["old", "oak"]}])
    api.post_json("/plains", [{"id": 900, "name": "puppy food"}, {"id": 901, "name": "dog"}])
    until(lambda: embedded(api), "the rows are embedded")
    totals = set()
    for number in range(7):
        typed = " ".join(rng.sample(TYPED, 1 + number % 3))
        mode = "hybrid" if number % 3 else "semantic"
        filters = [{"shop": "north"}, {}, {}, {"size__gte": 3, "shop": "south"}][number % 4]
        params = {"_search": typed, **filters, **({} if number % 3 else {"_search_mode": mode})}
        order = expected_order(api, rows.values(), typed, mode, filters)
        totals.add(len(order))

        pages = walk(api, "/things", params)
        assert ids(*pages) == order, params
        assert {(page["total"], page["search_mode"]) for page in pages} == {(len(order), mode)}
        scores = [row["_score"] for page in pages for row in page["data"]]
        assert scores == sorted(scores, reverse=True), params
        if number not in (0, 1, 4):
            continue
        assert api.get("/things", {**params, "_count": "true"}).json == {"data": len(order)}
        by_size = walk(api, "/things", {**params, "_sort": "-size", "_cursor": ""}, 20)
        assert ids(*by_size) == sorted(order, key=lambda key: (-rows[key]["size"], key)), params
        any_shop = {name: value for name, value in filters.items() if name != "shop"}
        shops = expected_order(api, rows.values(), typed, mode, any_shop)
        assert api.get("/things", {**params, "_facets": "shop,name"}).json["facets"] == {
            "shop": oracle_search.facet([rows[key]["shop"]] for key in shops),
            "name": oracle_search.facet([rows[key]["name"]] for key in order),
        }, params
        summed = api.get("/things", {**params, "_aggs.s.sum.field": "size"}).json
        assert summed["s"]["value"] == sum(rows[key]["size"] for key in order)
    assert min(totals) < LIMIT < max(totals)

    # Keyword matches beyond those that are fused follow in their own order.
    order = expected_order(api, rows.values(), "red wet oak tin puppy", "hybrid", {})
    assert ids(*walk(api, "/things", {"_search": "red wet oak tin puppy"}, 17)) == order
    assert len(order) > 3 * 17

    # Collections that are read together share the nearest rows.
    texts = {str(key): f"{row['name']} {details_of(row)}" for key, row in rows.items()}
    best = embedding.nearest("puppy", {**texts, "a": "hound", "b": "old oak"}, LIMIT)
    pages = walk(api, "/things,notes,plains", {"_search": "puppy", "_search_mode": "semantic"}, 5)
    assert [str(key) for key in ids(*pages)] == best
    assert pages[0]["data"][0]["_score"] == pytest.approx(1, abs=1e-4)
    pages = walk(api, "/things,notes,plains", {"_search": "puppy", "_search_mode": "hybrid"}, 5)
    assert [str(key) for key in ids(*pages)] == ["900", *best]


@pytest.mark.databases("sqlite")
def test_exact_names_and_codes_come_first(eng, make_api):
    api = make_api(declare(eng), **SETTINGS)
    far = "<p>" + " ".join(STORED) + "</p>"
    rows = [{"id": key, "name": f"red car z{key}"} for key in range(1, 21)]
    rows += [{"id": key, "name": f"mt 10234 z{key}"} for key in range(21, 41)]
    rows += [{"id": key, "name": f"zyxwell z{key} zyxwell"} for key in range(41, 44)]
    rows += [
        {"id": 50, "name": "oak", "details": far, "code": "Red Car"},
        {"id": 51, "name": "oak", "details": far + "<p>Fits MT-1023.</p>"},
        {
            "id": 52,
            "name": "tin",
            "place": {"lat": 1, "lon": 2},
            "details": far + "<p>By Zyxwall.</p>",
        },
        {"id": 53, "name": "?"},
        {"id": 54},
    ]
    api.post_json("/things", rows)
    until(lambda: embedded(api), "the rows are embedded")

    def search(typed, status=200, url="/things", **more):
        return api.get(url, {"_search": typed, **more}, status=status).json

    for typed, first in {"red car": 50, "MT-1023": 51, "mt1023": 51, "zyxwall": 52}.items():
        assert ids(search(typed))[0] == first, typed
    assert not {53, 54} & {*ids(search("red", _search_mode="semantic", id__gt=49))}
    for order in ({}, {"_sort": "_distance"}):
        [near] = search("automobile", place__near="1,2.001,1km", **order)["data"]
        assert (near["id"], round(near["_distance"])) == (52, 111)
    assert search("automobile", _search_mode="keyword")["total"] == 0
    assert "matched" not in search("automobile", _search_mode="semantic")
    assert (search("?")["search_mode"], search("?")["total"]) == ("keyword", len(rows))
    assert search("red", _search_fields="name")["search_mode"] == "keyword"
    assert search("red", _search_fields="name,details")["search_mode"] == "hybrid"
    assert "search_mode" not in search("red", url="/plains", _search_mode="keyword")
    assert "hybrid" in search("red", 400, _search_mode="vector")["errors"][0]["description"]
    assert "_semantic_fields" in str(search("red", 400, "/plains", _search_mode="semantic"))
    api.delete("/things?id=1&_search_mode=keyword", status=400)
    assert len(api.get("/things?_search=automobile&_format=ndjson").text.splitlines()) == LIMIT
    document = api.get("/openapi.json").json
    shared = document["components"]["parameters"]
    for path, is_listed in (("/things", True), ("/plains", False)):
        listed = document["paths"][path]["get"]["parameters"]
        names = [
            shared.get(each.get("$ref", "").rpartition("/")[2], each)["name"] for each in listed
        ]
        assert ("_search_mode" in names) == is_listed


@pytest.mark.local
def test_every_width_of_filter_gives_the_exact_nearest(eng, make_api):
    api, rng = make_api(declare(eng), **SETTINGS), random.Random(3)
    names = {key: f"{rng.choice(STORED)} z{rng.randrange(400)}" for key in range(1, 1201)}
    names.update(dict.fromkeys(range(300, 340), "dog"))
    # The rows of size 1 are many, and all far from the query.
    far = set(embedding.nearest("puppy", names, len(names))[-500:])
    api.post_json(
        "/things", [{"id": k, "name": n, "size": int(k in far)} for k, n in names.items()]
    )
    until(lambda: embedded(api), "the rows are embedded")
    for filters, keys in [
        ({}, names),
        ({"id__gt": 600}, range(601, 1201)),
        ({"id__gt": 1190}, range(1191, 1201)),
        ({"size": 1}, far),
    ]:
        found = api.get("/things", {"_search": "puppy", "_search_mode": "semantic", **filters})
        assert ids(found.json) == embedding.nearest("puppy", {k: names[k] for k in keys}, LIMIT)


@pytest.mark.databases("sqlite")
def test_answers_do_not_depend_on_what_the_caller_cannot_read(eng, make_api):
    support.declare_user(eng)

    class Memo(eng.ESBaseDocument):
        __tablename__ = "memos"
        _semantic_fields = ["title", "body"]
        _public_fields = ["id", "title", "owner"]
        _auth_fields = [*_public_fields, "body"]
        id = eng.IntegerField(primary_key=True)
        title, body, owner = eng.StringField(), eng.StringField(), eng.StringField()

        @classmethod
        def row_rule(cls, request, permission):
            return None if request.authenticated_userid == "root" else {"owner": "ann"}

    def configure(config, root):
        root.add("memo", "memos", model=Memo, factory=support.acl_for(Memo))

    api, rng = make_api(configure, **support.SETTINGS, **SETTINGS), random.Random(4)
    ann, guest, root = support.member(api, "ann"), support.caller(api), support.admin(api)
    own = {key: f"{rng.choice(STORED[3:])} z{key}" for key in range(1, 11)}
    with transaction.manager:
        for key, title in own.items():
            Memo(id=key, title=title, owner="ann").save()
    forms = ["_sort=id", "_search_mode=semantic", "_facets=title,owner", "_count=true", "_start=4"]
    urls = [f"/memos?_search={word}&{form}" for word in ("puppy", "sofa") for form in forms]

    def answers(client):
        until(lambda: embedded(root), "the rows are embedded")
        return [{**client.get(url).json, "took": 0} for url in urls]

    before = answers(ann)
    assert ids(before[1]) == embedding.nearest("puppy", own, LIMIT)
    with transaction.manager:
        for key in range(11, 60):
            Memo(id=key, title=rng.choice(["dog", "couch", "puppy"]), owner="bob").save()
    assert answers(ann) == before

    before = answers(guest)
    assert (before[1]["search_mode"], before[1]["total"]) == ("keyword", 0)
    with transaction.manager:
        Memo.get_item(id=7).update({"body": "dog dog dog"})
    assert answers(guest) == before
    assert ids(answers(ann)[1])[0] == 7
