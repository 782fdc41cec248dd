"""Generated searches, facets and sorts give the oracle's answer on every back end."""

import random
from urllib.parse import urlsplit

import pytest

from nefertari.search._embedded import _vocabulary
from tests.support import oracle_search as oracle
from tests.support.oracle_text import edits
from tests.support.processes import until
from tests.support.rebuilds import held_rebuilds

SYNONYMS = [["tv", "television"], ["nyc", "new york"]]
WORDS = """
    lamp lamps Lämp lampshade light lights-out running runs runner Müller Mueller muller wifi wi-fi
    red bull redbull the of television tv new york nyc MT-1023 mt1023 screwdriver screwdrivers
    screw driver Zola de Vries Álvarez alvarez 10 23
"""
NEAR_MISSES = "l la lampsh lihgt ligth scerwdirver screwdrive mt10 wi-f tvs zzz yor"
STORED, TYPED = WORDS.split(), (WORDS + NEAR_MISSES).split()
SETTINGS = {"nefertari.defaults": "1.1"}


def declare(eng):
    class Maker(eng.ESBaseDocument):
        __tablename__ = "makers"
        _synonyms = SYNONYMS
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField(language="english")

    class Item(eng.ESBaseDocument):
        __tablename__ = "items"
        _synonyms = SYNONYMS
        _rank_by = "sales"
        _nested_relationships = ["maker"]
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField(language="english")
        tags = eng.ListField(item_type=eng.StringField, language="english")
        sales = eng.IntegerField()
        maker = eng.Relationship(document="Maker", uselist=False)

    return {"maker/makers": Maker, "item/items": Item}


def text(rng, words, most):
    return " ".join(rng.choices(words, k=rng.randint(1, most)))


def item(rng, key):
    return {
        "id": key,
        "name": rng.choice([text(rng, STORED, 3)] * 9 + [None]),
        "tags": sorted({text(rng, STORED, 1) for _ in range(rng.randrange(3))}),
        "sales": rng.choice([None, 1, 2, 3, 50]),
        "maker": rng.choice([None, 1, 2, 3]),
    }


class Shop:
    def __init__(self, api):
        self.api, self.rng = api, random.Random(14)
        self.makers = {key: {"id": key, "name": text(self.rng, STORED, 2)} for key in (1, 2, 3)}
        self.items = {key: item(self.rng, key) for key in range(1, 61)}
        api.post_json("/makers", list(self.makers.values()))
        api.post_json("/items", list(self.items.values()))

    def texts(self, row):
        maker = self.makers.get(row.get("maker"), {})
        found = (row["name"], maker.get("name"), *row.get("tags", ()))
        return [(value, True) for value in found if value]

    def change_one(self):
        row = item(self.rng, self.rng.choice(list(self.items)))
        self.api.put_json(f"/items/{row['id']}", row)
        self.items[row["id"]] = row

    def walk(self, url, params, by_cursor):
        """Every page's answer."""
        paging = {"_limit": 7, **({"_cursor": ""} if by_cursor else {})}
        pages = [self.api.get(url, {**params, **paging}).json]
        while pages[-1].get("next") or (not by_cursor and 7 * len(pages) < pages[0]["total"]):
            if by_cursor:
                pages.append(self.api.get(f"{url}?{urlsplit(pages[-1]['next']).query}").json)
            else:
                pages.append(self.api.get(url, {**params, **paging, "_page": len(pages)}).json)
        return pages


def ids(pages):
    return [row["id"] for page in pages for row in page["data"]]


def by_name(rows, descending):
    named = sorted((row for row in rows if row["name"]), key=lambda row: row["id"])
    named.sort(key=lambda row: oracle.alphabetical(row["name"]), reverse=descending)
    return [row["id"] for row in named] + sorted(row["id"] for row in rows if not row["name"])


def test_searches_and_facets(eng, make_api):
    shop = Shop(make_api(declare(eng), **SETTINGS, **{"search.merge_limit": "50"}))
    rng, seen = shop.rng, set()
    for number in range(36):
        if number % 6 == 0:
            shop.change_one()  # and the very next read must see it
        typed = text(rng, TYPED, 3)
        if number % 10 == 9:
            typed = f'"{text(rng, STORED, 2)}" {text(rng, TYPED, 1)}'
        least, maker = rng.choice([None, 2]), rng.choice([None, None, 1])
        filters = {"sales__gte": least, "maker": maker}
        params = {"_search": typed, **{name: value for name, value in filters.items() if value}}

        def rows(least=least, maker=maker):
            return [
                row
                for row in shop.items.values()
                if (not least or (row["sales"] or 0) >= least) and maker in (None, row["maker"])
            ]

        matched, holds = oracle.search(typed, rows(), shop.texts, SYNONYMS)
        hits = [*filter(holds, rows())]
        seen.add((matched, bool(hits)))
        by_cursor = number % 4 == 0
        pages = shop.walk(
            "/items", {**params, **({"_sort": "-name"} if by_cursor else {})}, by_cursor
        )
        assert {(page["matched"], page["total"]) for page in pages} == {(matched, len(hits))}, (
            params
        )
        assert sorted(ids(pages)) == sorted(row["id"] for row in hits), params
        if by_cursor:
            assert ids(pages) == by_name(hits, descending=True), params
        elif matched == "all" and len(words := oracle.read(typed, SYNONYMS)) == 1:
            kinds = [oracle.best_kind(words[0], shop.texts(shop.items[key])) for key in ids(pages)]
            ranks = [max(oracle.KINDS.index(kind), 1) for kind in kinds]
            assert ranks == sorted(ranks), params

        answer = shop.api.get(
            "/items", {**params, "_facets": "tags,sales,maker,maker.name", "_highlight": "true"}
        ).json
        assert all(row["_highlight"] for row in answer["data"]), params
        assert answer["facets"] == {
            "tags": oracle.facet(row["tags"] for row in hits),
            "sales": oracle.facet(([r["sales"]] for r in rows(least=None) if holds(r)), True),
            "maker": oracle.facet([row["maker"]] for row in rows(maker=None) if holds(row)),
            "maker.name": oracle.facet([shop.makers.get(r["maker"], {}).get("name")] for r in hits),
        }, params

        if number % 5 == 0:
            every = [*shop.makers.values(), *shop.items.values()]
            matched, holds = oracle.search(typed, every, shop.texts, SYNONYMS)
            params = {"_search": typed, "_facets": "_type,name"}
            pages = shop.walk("/makers,items", params, by_cursor=False)
            found = [(row["_type"], row["id"]) for page in pages for row in page["data"]]
            hits = [("Item" if "tags" in r else "Maker", r) for r in every if holds(r)]
            assert sorted(found) == sorted((kind, row["id"]) for kind, row in hits), params
            assert (pages[-1]["matched"], pages[-1]["facets"]) == (
                matched,
                {
                    "_type": oracle.facet([kind] for kind, _ in hits),
                    "name": oracle.facet([row["name"]] for _, row in hits),
                },
            )
    assert seen >= {("all", True), ("some", True)}


def assert_alphabetical(shop):
    for sort in ("name", "-name"):
        expected = by_name(shop.items.values(), descending=sort == "-name")
        for by_cursor in (True, False):
            assert ids(shop.walk("/items", {"_sort": sort}, by_cursor)) == expected


def test_text_sorts_alphabetically_by_every_route(eng, make_api, apps):
    models = declare(eng)
    shop = Shop(make_api(models))
    named = sorted((row["name"], key) for key, row in shop.items.items() if row["name"])
    assert ids([shop.api.get("/items?_sort=name&_limit=9").json]) == [key for _, key in named[:9]]
    apps[0].close()

    with held_rebuilds():
        shop.api = make_api(models, **SETTINGS, **{"search.merge_limit": "50"})
        assert_alphabetical(shop)  # from the database
        lamps = [row for row in shop.items.values() if "lamps" in (row["name"] or "").split()]
        found = shop.walk("/items", {"q": "name:lamps", "_sort": "name"}, by_cursor=True)
        assert ids(found) == by_name(lamps, descending=False) != []
    until(lambda: shop.api.get("/_health", expect_errors=True).json["status"] == "ok", "rebuilt")
    assert_alphabetical(shop)
    shop.change_one()
    assert_alphabetical(shop)  # with a row that the index may lack

    both = shop.api.get("/makers,items?_sort=name&_limit=30").json["data"]
    every = [row["name"] for row in (*shop.makers.values(), *shop.items.values()) if row["name"]]
    assert [row["name"] for row in both] == sorted(every, key=oracle.alphabetical)[:30]
    first = by_name(shop.items.values(), descending=True)[0]
    shop.api.delete("/items?_sort=-name&_limit=1&id__gt=0")
    shop.api.get(f"/items/{first}", status=404)


@pytest.mark.databases("sqlite")
def test_large_ties_page_by_rank_and_a_popular_beginning_leads(eng, make_api):
    api, rng = make_api(declare(eng), **SETTINGS), random.Random(2)
    rows = [
        {
            "id": key,
            "name": f"{rng.choice(['san', 'sandal'])} x",
            "sales": rng.choice([None, key % 90]),
        }
        for key in range(1, 1201)
    ]
    rows[500].update(name="santiago", sales=10**6)
    rows[600].update(name="san", sales=0)
    api.post_json("/items", rows)
    by_sales = sorted(rows, key=lambda row: (row["sales"] is None, -(row["sales"] or 0), row["id"]))

    def found(typed, start=0):
        return ids([api.get("/items", {"_search": typed, "_start": start}).json])

    for start in (0, 20, 550, 1190):
        assert found("s", start) == [row["id"] for row in by_sales[start : start + 20]]
    assert found("san")[:2] == [601, 501]
    # In a collection too small for matches to crowd a page, every whole word comes first.
    few = api.get("/items?_search=san&id__gt=400&id__lt=700&_limit=50").json
    assert {row["name"] for row in few["data"]} == {"san", "san x"}


def test_the_copy_of_a_vocabulary_finds_every_near_word():
    rng = random.Random(3)

    def damaged(word):
        at, letter = rng.randrange(len(word) - 1), rng.choice("abcdé")
        head, tail = word[:at], word[at:]
        swapped = head + tail[1] + tail[0] + tail[2:]
        return rng.choice([head + tail[1:], head + letter + tail, word + letter, swapped])

    for length in (5, 6, 9, 9, 9, 10, 14):
        word = "".join(rng.sample("abcdefghijklmnop", length))
        tokens = {damaged(word) for _ in range(60)} | {damaged(damaged(word)) for _ in range(400)}
        distances = {token: edits(word, token) for token in tokens}
        for most in (1, 2) if length >= 9 else (1,):
            expected = {token for token in tokens if distances[token] <= most}
            assert _vocabulary.Vocabulary(tokens).near(word, most) == expected


@pytest.mark.local
def test_typos_are_the_same_from_a_copy_and_after_a_write(eng, make_api, monkeypatch):
    monkeypatch.setattr(_vocabulary, "_FEWEST_ROWS", 0)
    answers, near = [], _vocabulary.Vocabulary.near
    monkeypatch.setattr(
        _vocabulary.Vocabulary, "near", lambda *args: answers.append(1) or near(*args)
    )
    api = Shop(make_api(declare(eng), **SETTINGS)).api

    def found():
        return ids([api.get("/items?_search=scerwdirver&_search_fields=name&_limit=99").json])

    before = found()
    until(lambda: found() == before != [] and answers, "the copy answers")
    api.post_json("/items", {"id": 99, "name": "scerwdiver"})
    assert found() == [99, *before]
