"""A user's answers do not change when only what they may not read changes."""

from urllib.parse import urlencode

import transaction
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.auth import library
from tests.auth.support import admin, caller, member, model
from tests.support import embedding
from tests.support.processes import until

KINDS = ("Note", "Card", "Deed")
WORDS = ("red", "green", "blue")
TEXT_FIELDS = ("title", "body", "remark", "pin", "author", "labels.a", "audit.a")
NUMBER_FIELDS = ("stars", "cost")
VARYING = ("timestamp", "took", "request_id", "_score")
#: Ann reads rows 0 to 2, and a guest row 2. The ids of the others fall between and around them.
UNSEEN_IDS = ("-", "0a", "1a", "3")
COLLECTIONS = (
    "notes",
    "cards",
    "deeds",
    "notes,deeds",
    "shelves/top/notes",
    *["shelves", "marks"] * 2,
)
ITEMS = (
    "shelves/top",
    "shelves/low",
    "shelves/low/notes",
    "notes/3",
    "deeds/0a",
    "cards/0",
    "marks/b",
)
#: The prefixes of a collection's related fields, and its fields that hold keys or count them.
RELATED = {
    "shelves": (
        ["notes.", "deeds.", "cards.", "notes.shelf.cards."],
        ["notes", "deeds", "cards", "remark", *library.COUNTS],
    ),
    "marks": (["note.", "card.", "card.shelf.deeds."], ["note", "card", "note.shelf.card_count"]),
    "cards": (["", "", "shelf.notes.", "shelf.cards."], ["shelf", "id", "shelf.note_count"]),
}

# No readable value says "gold", so that any match for it is a leak.
word = st.sampled_from(("gold", *WORDS, "gold"))
number = st.integers(0, 3)
text = st.none() | st.lists(word, min_size=1, max_size=2).map(" ".join)
point = st.sampled_from(("0,0", "0,1", "1,1"))
keyed = st.fixed_dictionaries({"a": text})
private_values = st.fixed_dictionaries(
    {"remark": text, "pin": text, "cost": st.none() | number, "audit": keyed, "home": point}
)
unseen_row = st.fixed_dictionaries(
    {
        "title": text,
        "body": text,
        "labels": keyed,
        "stars": number,
        "spot": point,
        "shelf": st.sampled_from(["top", "low", None]),
    }
)
secrets = st.fixed_dictionaries(
    {
        "fields": st.lists(private_values, min_size=3, max_size=3),
        "rows": st.dictionaries(st.sampled_from(UNSEEN_IDS), unseen_row),
        "shelf": text,
        "marked": st.sampled_from(UNSEEN_IDS),
    }
)

#: What generation may miss: the plainest queries, and secrets that match them all.
PROBES = [
    f"/{collection}?_sort=id&{query}"
    for collection, field in (
        ("shelves", "notes.title"),
        ("marks", "note.title"),
        ("deeds", "body"),
    )
    for query in ("q=gold", f"q={field}:gold", f"{field}=gol*", f"_exists_={field}")
] + [
    "/marks,notes?_sort=-note,stars",
    "/marks?_aggs.a.terms.field=note&_aggs.a.terms.missing=none",
    "/marks?_aggs.a.terms.field=note&_aggs.a.terms.size=1",
    "/marks?_aggs.a.terms.field=title&_aggs.a.aggs.b.terms.field=note",
    "/marks?_aggs.a.filter.term.note=3",
    "/notes?_aggs.a.terms.field=title&_aggs.a.terms.min_doc_count=0",
    "/shelves?_aggs.a.terms.field=notes&_aggs.a.terms.min_doc_count=0",
    "/shelves?_format=csv",
    "/notes,deeds?spot__near=0,0&_sort=_distance&_limit=1",
    "/cards?spot__near=0,0,1km&_sort=_distance&_cursor=",
    "/notes?home__near=0,0,1km&_sort=_distance",
    "/shelves?notes.spot__near=0,0,1km",
    "/marks?note.home__within=0,0,0,0",
    "/shelves?cards.title=gold",
    "/shelves?_missing_=cards.title",
    "/shelves?cards.remark=gold",
    "/shelves?notes.shelf.deeds.title=gold",
    "/cards?shelf.notes.pin=gold",
    "/cards?shelf.notes.shelf.remark=gold",
    "/cards?shelf.deed_count=2&_expand=shelf",
    "/notes?audit.a=gold",
    "/notes?_sort=id&q=audit.a:gold",
    "/shelves?notes.labels.a=gold",
    "/shelves?note_count=0",
    "/shelves?_sort=card_count&_cursor=&_limit=1",
    "/shelves?_facets=deed_count",
    "/shelves?_aggs.a.sum.field=note_count",
    "/notes?_search=gold&_search_mode=semantic",
    "/notes,deeds?_search=gold&_sort=id&_facets=title",
    "/deeds?_search=gold&_search_mode=semantic",
]
WORST = {
    "fields": [{"remark": "gold", "pin": "gold", "home": "0,0", "audit": {"a": "gold"}}] * 3,
    "rows": {
        "3": {
            "title": "gold",
            "body": "gold",
            "labels": {"a": "gold"},
            "spot": "0,0",
            "shelf": "low",
        }
    },
    "shelf": "gold",
    "marked": "3",
}


@st.composite
def urls(draw):
    if draw(st.integers(0, 9)) == 0:
        return "/" + draw(st.sampled_from(ITEMS))
    collection = draw(st.sampled_from(COLLECTIONS))
    embedded, own_links = RELATED.get(collection, ([""], ["shelf", "id"]))
    prefix, links = st.sampled_from(embedded), st.sampled_from(own_links)
    # Readable fields come twice, so that most queries are answered rather than refused.
    texts = st.tuples(prefix, st.sampled_from(("title", "body", *TEXT_FIELDS))).map("".join)
    numbers = st.tuples(prefix, st.sampled_from(("stars", *NUMBER_FIELDS))).map("".join)
    points = st.tuples(prefix, st.sampled_from(("spot", "spot", "home"))).map("".join)
    fields = texts | numbers | links
    term = st.one_of(
        word,
        word.map(lambda w: w[:2] + "*"),
        word.map("{}~".format),
        st.tuples(texts, word).map(":".join),
        st.tuples(numbers, number).map(lambda pair: "{}:>={}".format(*pair)),
        st.tuples(st.sampled_from(["_exists_", "_missing_"]), fields).map(":".join),
    )
    search = st.one_of(
        term,
        term.map("NOT {}".format),
        st.tuples(term, st.sampled_from(["AND", "OR", "AND NOT"]), term).map(" ".join),
    )
    suffix = st.sampled_from(["", "__ne", "__gte", "__lt"])
    parameter = st.one_of(
        st.tuples(st.just("q"), search),
        st.tuples(st.just("_search"), word),
        st.tuples(texts, word | search),
        st.tuples(texts.map("{}__contains".format), word),
        st.tuples(st.tuples(numbers, suffix).map("".join), number),
        st.tuples(links, st.sampled_from([*UNSEEN_IDS, "0", "low"])),
        st.tuples(st.sampled_from(["_exists_", "_missing_", "_fields", "_sort"]), fields),
        st.tuples(st.just("_aggs.a.terms.field"), fields),
        st.tuples(st.sampled_from(["_aggs.b.sum.field", "_aggs.b.max.field"]), numbers),
        st.tuples(st.sampled_from(["_aggs.c.cardinality.field", "_aggs.c.missing.field"]), fields),
        st.tuples(points.map("{}__near".format), point | point.map("{},1km".format)),
        st.tuples(points.map("{}__within".format), point.map("0,0,{}".format)),
        st.tuples(st.just("_expand"), links),
        st.tuples(st.just("_search_fields"), texts),
        st.sampled_from([("_cursor", ""), ("_highlight", "true")]),
        st.tuples(st.sampled_from(["_limit", "_start", "_count"]), number),
    )
    # An explicit order, since relevance may depend on every row.
    params = {"_sort": "id", **dict(draw(st.lists(parameter, min_size=1, max_size=2)))}
    if "spot__near" in params:
        params["_sort"] = "_distance"
    if "_search" in params:
        params["_search_mode"] = draw(st.sampled_from(["", "keyword", "semantic"]))
    if params.keys() & {"_search_fields", "_highlight"}:
        params.setdefault("q", draw(search))
    return f"/{collection}?{urlencode(params)}"


def steady(value):
    if isinstance(value, dict):
        return {name: steady(item) for name, item in value.items() if name not in VARYING}
    return [steady(item) for item in value] if isinstance(value, list) else value


def body_of(reply):
    return steady(reply.json) if reply.content_type == "application/json" else reply.text


def answers(clients, batch):
    replies = ((url, client.get(url, status="*")) for url in batch for client in clients)
    return [(url, r.status_code, r.headers.get("ETag"), body_of(r)) for url, r in replies]


def arrange(api, state):
    with transaction.manager:
        model(api, "Shelf").get_item(id="top").update({"remark": state["shelf"]})
        for name in KINDS:
            rows = model(api, name)
            rows._delete_many(list(UNSEEN_IDS))
            for key, values in enumerate(state["fields"]):
                rows.get_item(id=str(key)).update(values)
            extra = {"_acl": library.acl_like("bob")} if name == "Deed" else {}
            for key, values in state["rows"].items():
                rows(id=key, author="bob", **values, **extra).save()
        marked = state["marked"] if state["marked"] in state["rows"] else None
        model(api, "Mark").get_item(id="b").update({"note": marked, "card": marked})


def test_answers_do_not_depend_on_what_the_caller_cannot_read(eng, index, secured):
    embedding.require_vector_search(index)
    # So few neighbours that an unreadable row could push a readable one out.
    meaning = {"search.embedding_model": embedding.embed, "search.semantic_limit": "2"}
    api = secured(library.declare(eng, is_full=True), **meaning)
    library.stock(api, ["ann", "ann", "shared"])
    with transaction.manager:
        model(api, "Shelf")(id="low", title="blue").save()
        model(api, "Mark")(id="a", title="red", note="2", card="0").save()
        model(api, "Mark")(id="b", title="green").save()
        for name in KINDS:
            for key, colour in enumerate(WORDS):
                row = model(api, name).get_item(id=str(key))
                row.update({"title": colour, "body": f"{WORDS[key - 1]} {colour}" if key else None})
                row.update({"spot": f"1,{key}"})
    clients, root = [member(api, "ann"), caller(api)], admin(api)
    statuses, seen_by_admin = [], []

    @settings(
        max_examples=6,
        derandomize=True,
        deadline=None,
        database=None,
        phases=["explicit", "generate"],
    )
    @given(st.lists(urls(), min_size=15, max_size=15, unique=True), secrets)
    @example(PROBES, WORST)
    def check(batch, state):
        until(lambda: embedding.embedded(root), "the rows are embedded")
        before, everything = answers(clients, batch), answers([root], batch[:5])
        arrange(api, state)
        until(lambda: embedding.embedded(root), "the rows are embedded")
        for earlier, later in zip(before, answers(clients, batch), strict=True):
            assert earlier == later, earlier[0]
        statuses.extend(status for _, status, _, _ in before)
        seen_by_admin.append(everything != answers([root], batch[:5]))

    check()
    assert max(statuses) < 500
    assert statuses.count(200) > len(statuses) / 3
    assert sum(seen_by_admin) > len(seen_by_admin) / 3, "the changes must show to one who may look"
