"""What apps meet at each database's edges: names, index entries, keys and refined queries."""

import random
import string

import pytest
import transaction
from pyramid.exceptions import ConfigurationError

from nefertari.view import BaseView

pytestmark = pytest.mark.indexes("embedded")


def test_a_refined_query_set_has_its_own_total(eng, database, make_api):
    class Tag(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)

    class Item(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)
        size = eng.IntegerField()
        tags = eng.Relationship(document="Tag")

    # Each with the total, the start and the keys that it should give.
    if database.name == "mongodb":
        cases = [
            (lambda rows: rows.filter(size=3), 1, 0, [3]),
            (lambda rows: rows.filter(size__gt=1).order_by("-size").limit(1), 2, 0, [3]),
            (lambda rows: rows.skip(2), 3, 2, [3]),
            (lambda rows: rows.none(), 0, 0, []),
        ]
        paged = lambda rows: rows.filter(size__gt=1)  # noqa: E731
    else:
        cases = [
            (lambda rows: rows.filter(Item.size == 3), 1, 0, [3]),
            (
                lambda rows: rows.filter(Item.size > 1).order_by(-Item.size).limit(1),
                2,
                0,
                [3],
            ),
            (lambda rows: rows.offset(2), 3, 2, [3]),
            (lambda rows: rows.join(Item.tags), 1, 0, [1]),
            (lambda rows: rows.filter_by(size=9).distinct(), 0, 0, []),
        ]
        paged = lambda rows: rows.filter(Item.size > 1)  # noqa: E731
    chosen = []

    class Items(BaseView):
        Model = Item

        def index(self):
            return chosen[-1](Item.get_collection(**self._query_params))

    api = make_api(lambda config, root: root.add("item", "items", view=Items))
    with transaction.manager:
        tags = [Tag(id=key).save() for key in (1, 2)]
        for key in (1, 2, 3):
            Item(id=key, size=key, tags=tags if key == 1 else []).save()

    def page(refine, query=""):
        chosen.append(refine)
        found = api.get(f"/items?{query}").json
        return found["total"], found["start"], [row["id"] for row in found["data"]]

    for refine, *expected in cases:
        assert page(refine) == tuple(expected)
    assert page(paged, "_limit=1&_start=1") == (2, 1, [3])
    assert page(paged, "_limit=0") == (2, 0, [])


@pytest.mark.parametrize("letter", ["a", "é"])
def test_generated_names_may_be_long(eng, make_api, letter):
    long = letter * (60 // len(letter.encode()))
    first, second = f"{long}_the_first_long_name", f"{long}_the_second_long_name"
    fields = {
        "__tablename__": long + "s",
        "id": eng.IntegerField(primary_key=True),
        "code": eng.StringField(unique=True, index=True),
        "name": eng.StringField(index=True),
        first: eng.Relationship(document="Item"),
        second: eng.Relationship(document="Item"),
        f"{long}_x": eng.Relationship(document="Item", uselist=False),
    }
    Item = type(eng.ESBaseDocument)("Item", (eng.ESBaseDocument,), fields)
    api = make_api({"item/items": Item})
    api.post_json("/items", [{"id": 1, "code": "a"}, {"id": 2}])
    links = {first: [1], second: [2], f"{long}_x": 1}
    assert api.post_json("/items", links).json.items() >= {"id": 3, **links}.items()
    assert api.post_json("/items", {"code": "a"}, status=409).json["errors"][0]["name"] == "code"

    again = make_api({"item/items": Item})
    assert again.get("/items/3").json.items() >= links.items()
    again.delete("/items/1")
    assert again.get("/items/3").json[first] == []


def test_a_value_that_no_index_can_hold_names_its_field(eng, database, make_api):
    class Item(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)
        body = eng.TextField()
        name = eng.StringField(index=True)
        code = eng.StringField(unique=True)
        tags = eng.ListField(index=True)

    api = make_api({"item/items": Item})
    api.post_json("/items", {})
    letters = random.Random(1)
    for size in (3200, 9000):
        for name in ("name", "code", "tags"):
            for send, url, wrap in [
                (api.post_json, "/items", dict),
                (api.post_json, "/items", lambda row: [{}, row]),
                (api.patch_json, "/items/1", dict),
                (api.patch_json, "/items?id=1", dict),
            ]:
                text = "".join(letters.choices(string.ascii_letters, k=size))
                row = {"body": text * 2, "name": "a" * 20_000, name: text}
                response = send(url, wrap(row), status="*")
                if database.name == "postgres":
                    (error,) = response.json["errors"]
                    assert (response.status_int, error["name"].split(".")[-1]) == (400, name)
                    assert "too long" in error["description"]
                else:
                    assert response.status_int in (200, 201)


#: Two keys of each type, in ascending order.
KEYS = {
    "StringField": ["a b", "é%"],
    "TextField": ["1", "x"],
    "SmallIntegerField": [-1, 0],
    "BigIntegerField": [0, 2**53 + 1],
    "FloatField": [0.1 + 0.2, 2.0],
    "DecimalField": [0, 1.25],
    "BooleanField": [False, True],
    "DateField": ["0900-01-01", "2024-02-29"],
    "DateTimeField": ["2024-02-29T08:00:00Z", "2024-02-29T08:00:00.000001Z"],
    "TimeField": ["00:00:00", "08:30:00.500000"],
    "IntervalField": [0, 90.5],
    "ChoiceField": [1, 2],
}


def test_every_type_of_key_stores_and_links(eng, make_api):
    def declare(name, **fields):
        return type(eng.ESBaseDocument)(name, (eng.ESBaseDocument,), fields)

    models = {}
    for name, keys in KEYS.items():
        options = {"choices": keys} if name == "ChoiceField" else {}
        models[f"one{name}/{name}"] = declare(
            f"By{name}",
            code=getattr(eng, name)(primary_key=True, **options),
            parts=eng.Relationship(document=f"By{name}", backref_name="whole"),
            peers=eng.Relationship(document=f"By{name}", backref_name="fans", backref_uselist=True),
        )
    api = make_api(models, **{"nefertari.dates": "iso"})
    for name, (low, high) in KEYS.items():
        first = api.post_json(f"/{name}", {"code": low}).json
        second = api.post_json(f"/{name}", {"code": high, "parts": [low], "peers": [low]}).json
        api.post_json(f"/{name}", {"code": low}, status=409)
        api.patch_json(first["_self"], {"peers": [high]})
        expected = [(low, [], high, [high], [high]), (high, [low], None, [low], [low])]
        listed = api.get(f"/{name}?_sort=code").json["data"]
        for rows in (listed, [api.get(row["_self"]).json for row in (first, second)]):
            names = ("code", "parts", "whole", "peers", "fans")
            assert [tuple(row[key] for key in names) for row in rows] == expected
        api.delete(first["_self"])
        assert api.get(second["_self"]).json.items() >= {"parts": [], "fans": []}.items()


@pytest.mark.databases("postgres")
def test_postgres_cannot_index_a_dict(eng, make_api):
    class Item(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        details = eng.DictField(index=True)

    make_api({"item/items": Item}).post_json("/items", {"details": {"a": 1}}, status=201)

    class Other(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        details = eng.DictField(unique=True)

    with pytest.raises(ConfigurationError, match=r"Other\.details is unique"):
        make_api({"other/others": Other})
