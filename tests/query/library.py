"""Six books, served twice: from the index as /books, and from the database as /copies."""

from urllib.parse import quote

BIG = 1474526976323617798
AUTHORS = [{"code": "ann", "name": "Ann Lee"}, {"code": "Bo Ek", "name": "Bo Ekström"}]
#: Each field's values, for the books 1 to 6.
COLUMNS = {
    "title": ["The Old Sea", "Sea of Glass", "Málaga", "glass houses", "Zebra", "Old Glass"],
    "blurb": [
        "A quick brown fox",
        "The quick red fox",
        "Brown hills by the sea",
        None,
        "",
        "Foxes & hounds",
    ],
    "pages": [100, 250, 250, -5, 0, None],
    "status": ["done", "in progress", "done", "draft", None, "draft"],
    "tags": [["sea", "old"], ["sea"], [], ["crime, true"], ["old"], []],
    "author": ["ann", "Bo Ek", "ann", None, "Bo Ek", None],
    "issued": ["2015-01-01", "2016-06-15", "2020-02-29", None, "2014-12-31", None],
    "price": [9.5, 20, 0.1, None, 100, None],
    "shop": ["0,0", "0,1", "1,179", None, "-1,-179", None],
    "in_print": [True, False, True, None, False, True],
}
ALL = [1, 2, 3, 4, 5, 6]


def book_model(eng, name, base):
    fields = {
        "__tablename__": name.lower(),
        "_nested_relationships": ["author"],
        "_hidden_fields": ["secret"],
        "id": eng.IntegerField(primary_key=True),
        "title": eng.StringField(),
        "blurb": eng.TextField(),
        "secret": eng.StringField(default="swordfish"),
        "pages": eng.IntegerField(),
        "sold": eng.BigIntegerField(),
        "rating": eng.FloatField(),
        "price": eng.DecimalField(scale=2),
        "status": eng.ChoiceField(choices=["draft", "in progress", "done"]),
        "tags": eng.ListField(item_type=eng.StringField),
        "issued": eng.DateField(),
        "seen": eng.DateTimeField(),
        "opens": eng.TimeField(),
        "loan": eng.IntervalField(),
        "in_print": eng.BooleanField(),
        "shop": eng.GeoPointField(),
        "extras": eng.DictField(),
        "author": eng.Relationship(document="Author", uselist=False),
    }
    return type(base)(name, (base,), {"__module__": __name__, **fields})


def open_library(eng, make_api, settings):
    class Author(eng.ESBaseDocument):
        __tablename__ = "authors"
        code = eng.StringField(primary_key=True)
        name = eng.StringField()

    api = make_api(
        {
            "author/authors": Author,
            "book/books": book_model(eng, "Book", eng.ESBaseDocument),
            "copy/copies": book_model(eng, "Copy", eng.BaseDocument),
        },
        **settings,
    )
    api.post_json("/authors", AUTHORS)
    add(api, [{"id": n, **{name: COLUMNS[name][n - 1] for name in COLUMNS}} for n in ALL])
    return api


def add(api, rows):
    for collection in ("books", "copies"):
        api.post_json(f"/{collection}", rows)


def url(collection, query):
    """`query` is written unescaped, except for a literal & or %."""
    return f"/{collection}?{quote(query, safe='=&%')}"


def answer(api, collection, query):
    """The ids in their order, or the names of the parameters that a 400 blames."""
    response = api.get(url(collection, query), status="*")
    if response.status_code == 400:
        return "400 " + " ".join(error["name"] for error in response.json["errors"])
    if response.status_code != 200:
        return response.status
    return [row["id"] for row in response.json["data"]]


def check(api, cases, collections=("books",), ordered=False):
    """Compare every case before failing, so that one run shows every wrong answer."""
    wrong = {}
    for collection in collections:
        for query, expected in cases.items():
            found = answer(api, collection, query)
            if (found if ordered or isinstance(found, str) else sorted(found)) != expected:
                wrong[f"{collection}?{query[:80]}"] = f"{found}, expected {expected}"
    assert not wrong, "\n".join(f"{query}: {text}" for query, text in wrong.items())
