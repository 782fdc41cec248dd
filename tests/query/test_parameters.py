"""The parameters that every model takes, indexed or not."""

import pytest

from tests.query.library import ALL, BIG, add, answer, check, url

BOTH = ("books", "copies")

PAGES = {
    "": ALL,
    "_limit=2": [1, 2],
    "_limit=0": [],
    "_start=4": [5, 6],
    "_start=2&_limit=1": [3],
    "_page=0&_limit=4": [1, 2, 3, 4],
    "_page=1&_limit=4": [5, 6],
    "_page=1": [],
    "_start=9995&_limit=10": [],
    "_start=99999999999999999999999": [],
    "_page=99999999999&_limit=10000": [],
    "_sort=title": [3, 6, 2, 1, 5, 4],
    "_sort=+title": [3, 6, 2, 1, 5, 4],
    "_sort=-title": [4, 5, 1, 2, 6, 3],
    "_sort=pages": [4, 5, 1, 2, 3, 6],
    "_sort=-pages": [2, 3, 1, 5, 4, 6],
    "_sort=-pages,title": [3, 2, 1, 5, 4, 6],
    "_sort=-pages&_sort=-id": [3, 2, 1, 5, 4, 6],
    "_sort=blurb": [5, 1, 3, 6, 2, 4],
    "_sort=price": [3, 1, 2, 5, 4, 6],
    "_sort=-issued": [3, 2, 1, 5, 4, 6],
    "_sort=in_print": [2, 5, 1, 3, 6, 4],
    "_sort=status": [1, 3, 4, 6, 2, 5],
    "_sort=author": [2, 5, 1, 3, 4, 6],
    "_sort=-_pk&_start=1&_limit=2": [5, 4],
    "_sort=": ALL,
}

FILTERS = {
    "pages=250": [2, 3],
    "pages=-5": [4],
    "pages=100&pages=0": [1, 5],
    "pages=250&status=done": [3],
    "status=in progress": [2],
    "author=Bo Ek": [2, 5],
    "author=bo": [],
    "tags=sea": [1, 2],
    "in_print=false": [2, 5],
    "in_print__bool=yes": [1, 3, 6],
    "issued=2020-02-29": [3],
    "price=0.10": [3],
    "pages=_all&__nonce=1": ALL,
    "title__exact=Málaga": [3],
    "title__exact=malaga": [],
    "title__exact=Sea": [],
    "title__exact=_all": [],
    "blurb__exact=": [5],
    "pages__ne=250": [1, 4, 5, 6],
    "pages__ne=250&pages__ne=0": [1, 4, 6],
    "pages__in=0,100": [1, 5],
    "pages__in=": [],
    "pages__nin=0,100": [2, 3, 4, 6],
    "status__in=draft,in progress": [2, 4, 6],
    "tags__in=crime, true&tags__in=old": [1, 4, 5],
    "tags__all=sea,old": [1],
    "tags__ne=sea": [3, 4, 5, 6],
    "pages__gt=100": [2, 3],
    "pages__gte=100": [1, 2, 3],
    "pages__lt=0": [4],
    "pages__lte=0": [4, 5],
    "pages__gt=0&pages__lt=250": [1],
    "price__gt=9.499": [1, 2, 5],
    "issued__gte=2015-01-01&issued__lt=2020-02-29": [1, 2],
    "title__gt=Zebra": [4],
    "in_print__gt=false": [1, 3, 6],
    "title__startswith=Old": [6],
    "title__startswith=old": [],
    "title__contains=Glass": [2, 6],
    "title__contains=ála": [3],
    "title__contains=%25": [],
    "title__contains=_": [],
    "title__contains=.*": [],
    "tags__contains=ime, t": [4],
    "_missing_=blurb": [4],
    "_exists_=tags": [1, 2, 4, 5],
    "_missing_=author": [4, 6],
    "_exists_=pages&_missing_=issued": [4],
    "_missing_=pages,blurb": [4, 6],
    "id__in=" + ",".join(map(str, range(5, 3000))): [5, 6],
}

REFUSED = {
    "_limit=-1": "_limit",
    "_limit=ten": "_limit",
    "_limit=": "_limit",
    "_limit=²": "_limit",
    "_limit=1&_limit=2": "_limit",
    "_limit=10001": "_limit",
    "_start=1.5": "_start",
    "_page=-1": "_page",
    "_start=1&_page=1": "_page",
    "_sort=colour": "_sort",
    "_sort=-": "_sort",
    "_sort=tags": "_sort",
    "_sort=extras": "_sort",
    "_sort=secret": "_sort",
    "_fields=colour": "_fields",
    "_fields=author.name": "_fields",
    "_exists_=colour": "_exists_",
    "_missing_=": "_missing_",
    "colour=red": "colour",
    "secret=swordfish": "secret",
    "secret__startswith=s": "secret__startswith",
    "extras=1": "extras",
    "title__like=a": "title__like",
    "title=a%00b": "title",
    "pages=many": "pages",
    "pages=": "pages",
    "pages__gt=1.5": "pages__gt",
    "pages__in=1,x": "pages__in",
    "pages__startswith=1": "pages__startswith",
    "rating=nan": "rating",
    "issued=2015-02-30": "issued",
    "in_print=maybe": "in_print",
    "_raise_on_empty=1": "_raise_on_empty",
    "pages=x&colour=red&_sort=size": "pages colour _sort",
    "_limit=x&pages=x": "pages _limit",
}


def test_parameters(api):
    check(api, PAGES, BOTH, ordered=True)
    check(api, FILTERS, BOTH)
    check(api, {query: f"400 {names}" for query, names in REFUSED.items()}, BOTH)
    # Without an index, text is a whole value, in a related row too.
    plain = {"title=Zebra": [5], "title=zebra": [], "title=Zebra OR Málaga": []}
    related = {
        "author.name=Ann": [],
        "author.name=Ann Lee": [1, 3],
        "_sort=author.name": "400 _sort",
    }
    check(api, {**plain, **related, "q=sea": "400 q"}, ["copies"])
    for collection in BOTH:
        check_envelope(api, collection)
    check_exact_values(api)


def check_envelope(api, collection):
    def get(query):
        return api.get(url(collection, query)).json

    page = get("_start=1&_limit=2&status__ne=draft")
    assert (page["start"], page["count"], page["total"]) == (1, 2, 4)
    assert get("_start=50")["total"] == get("_limit=0")["total"] == 6
    assert get("_count") == get("_count=1&_limit=1&_start=3") == {"data": 6}
    assert get("_count&pages=250") == {"data": 2}
    always = {"_type", "_pk", "_self"}
    assert get("_fields=title,pages")["data"][0].keys() - {"_score"} == {"title", "pages", *always}
    whole = get("")["data"][0].keys()
    assert whole - get("_fields=-title,-pages")["data"][0].keys() == {"title", "pages"}


def check_exact_values(api):
    rows = [
        {"id": 7, "sold": BIG + 1, "seen": "2024-03-01T08:00:00.000001Z", "rating": 0.1 + 0.2},
        {"id": 8, "sold": BIG, "seen": "2024-03-01T10:00:00+02:00", "rating": 0.3},
        {"id": 9, "sold": BIG - 1, "loan": 2826354, "opens": "08:31:00"},
    ]
    add(api, rows)
    cases = {
        f"sold={BIG}": [8],
        f"sold__gte={BIG}&_sort=sold": [8, 7],
        "_exists_=sold&_sort=sold": [9, 8, 7],
        "seen=2024-03-01T08:00:00Z": [8],
        "seen=2024-03-01T03:00:00-05:00": [8],
        "seen__gt=2024-03-01T08:00:00Z": [7],
        "rating=0.3": [8],
        "loan=2826354": [9],
        "opens__lt=9:00": [9],
    }
    check(api, cases, BOTH, ordered=True)
    row = api.get(f"/books?sold={BIG}").json["data"][0]
    assert (row["sold"], row["seen"]) == (BIG, "2024-03-01T08:00:00Z")


@pytest.mark.local
def test_a_page_has_twenty_rows_unless_asked(api):
    add(api, [{"id": number} for number in range(7, 31)])
    check(api, {"": list(range(1, 21)), "_page=1": list(range(21, 31))}, BOTH, ordered=True)


@pytest.mark.local
def test_refresh_index_makes_a_write_searchable(make_library):
    api = make_library(**{"search.consistency": "eventual", "search.delay": "60"})
    api.post_json("/books?_refresh_index=true", {"id": 7, "title": "Fresh"})
    assert answer(api, "books", "q=fresh") == [7]


@pytest.mark.local
def test_a_bulk_write_takes_only_what_it_fully_understands(api):
    unclear = ["q=(sea", "q=", "q=colour:red", "q=sea OR", "q=&&", "title=", "title=_all"]
    unclear += ["colour=red", "pages=x", "__nonce=1", "pages__nin=", "_cursor=", "q=sea&_count"]
    statuses = {query: api.delete(url("books", query), status="*").status_int for query in unclear}
    assert statuses == dict.fromkeys(unclear, 400)
    assert answer(api, "books", "") == ALL
    api.delete(url("books", "q=glass -old&_sort=-pages&_limit=1"))
    assert answer(api, "books", "") == [1, 3, 4, 5, 6]
