"""What a request may not ask, and what it may add without harm."""

import pytest

from tests.query.library import ALL, check, url


def test_a_bulk_write_must_ask_for_words(make_library):
    api = make_library(**{"nefertari.defaults": "1.1"})
    for name, value in (("title", "Sea"), ("title", '"Old Sea"'), ("author.name", "Ann")):
        for send in (api.delete, lambda url, status: api.patch_json(url, {}, status=status)):
            (error,) = send(url("books", f"{name}={value}"), status=400).json["errors"]
            assert f"{name}__exact=" in error["description"]
            assert f"q={name}:words" in error["description"]
    api.delete(url("books", "tags=sea"), status=400)
    check(api, {"": ALL, "title=Sea": [1, 2]})

    for query in ("title__exact=Zebra", "q=title:sea", "status=done"):
        api.delete(url("books", query))
    api.delete(url("copies", "title=Old Glass"))
    check(api, {"": [4, 6]})
    check(api, {"": [1, 2, 3, 4, 5]}, ["copies"])


@pytest.mark.local
def test_a_cache_buster_is_ignored_on_reads_only(api):
    for target in ("books", "copies", "books/1", "authors,books"):
        plain, busted = (api.get(f"/{target}{query}").json for query in ("", "?_=1441835249458"))
        assert {**busted, "took": 0} == {**plain, "took": 0}
    api.get("/books?_=1&_aggs.a.max.field=pages", status=200)
    api.delete("/books?_=1441835249458", status=400)
    check(api, {"": ALL})


def test_fields_named_like_parameters_can_be_filtered(eng, make_api):
    names = ("body", "request", "query_set", "time_zone", "size__gt", "size", "limit", "format")

    def model(name, base, *more):
        fields = {name: eng.StringField() for name in (*names, *more)}
        return type(base)(name, (base,), {"id": eng.IntegerField(primary_key=True), **fields})

    api = make_api(
        {
            "book/books": model("Book", eng.ESBaseDocument),
            "copy/copies": model("Copy", eng.BaseDocument, "q"),
        }
    )
    for collection, own in (("books", names), ("copies", (*names, "q"))):
        rows = [{"id": n, **dict.fromkeys(own, "y"), name: "x"} for n, name in enumerate(own)]
        api.post_json(f"/{collection}", rows)
        check(api, {f"{name}=x": [n] for n, name in enumerate(own)}, [collection])


@pytest.mark.local
def test_patterns_share_one_budget(make_library):
    api = make_library()

    def is_refused(query, collection="books"):
        response = api.get(url(collection, query), status=(200, 400))
        assert response.status_code == 200 or "search.max_pattern_cost" in response.text
        return response.status_code == 400

    long = [f"{letter}*" * 32 for letter in "abcdefghijklmnopqrst"]
    assert is_refused("q=" + " ".join(long))
    assert is_refused("&".join(f"title={pattern}" for pattern in long))
    assert is_refused("q=" + " ".join(f"*{n}???" for n in range(10)))
    assert is_refused("q=" + " OR ".join(['"a b c d"~20'] * 10))
    for collection in ("books", "copies"):
        assert not is_refused("&".join(f"title__contains={n}" for n in range(20)), collection)
        assert is_refused("&".join(f"title__contains={n}" for n in range(21)), collection)
    assert not is_refused("q=*old* *sea* gla* why? quikc~")

    in_each = "q=" + f"{long[0]} {long[1][:40]}"
    assert not is_refused(in_each) and not is_refused(in_each, "authors")
    assert is_refused(in_each, "authors,books")

    nested = "&_aggs.a.terms.field=id&_aggs.a.aggs.b.terms.field=status"
    assert not is_refused("title=*a*" + nested)
    assert is_refused("title=" + " OR ".join(["*a*"] * 15) + nested)


@pytest.mark.local
def test_curly_quotes_make_a_phrase(api):
    cases = {
        "q=“old sea”": [1],
        "q=“sea old”": [],
        "q=„sea old“ OR zebra": [5],
        "title=“the sea”~1": [1],
        'q="the “old” sea"': [1],
        "q=“sea old": [1],
    }
    check(api, cases)
