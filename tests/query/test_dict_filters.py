"""Filters on the keys of a `DictField(index=True)`."""

from tests.query.library import check

LONG = "long " * 300
DETAILS = {
    1: {"colour": "red", "size": 5, "on": True, "box": {"w": 1.5}, "a__in": "x", "": "blank"},
    2: {"colour": "Red", "size": "5", "on": "true", "box.w": 2, "tags": ["a", "b"], "$x": "$y"},
    3: {"colour": "dark red", "size": 5.0, "on": 1, "box": [{"w": 9}, {"w": [1.5]}], "tags": []},
    4: {"colour": None, "size": 2**53 + 1, "box": [[{"w": 9}]], "tags": [None], "n": {"0": "z"}},
    5: {"colour": "NOT red", "size": -10, "box": {}, "n": ["z"], 'q"\\ é': "😀", "text": LONG},
    6: {},
}
BOTH = ("goods", "wares")


def declare(eng, name, base):
    fields = {
        "id": eng.IntegerField(primary_key=True),
        "details": eng.DictField(index=True),
        "secrets": eng.DictField(index=True, hidden=True, default={"pin": 1}),
        "extras": eng.DictField(),
        "box": eng.Relationship(name, uselist=False),
    }
    return type(base)(name, (base,), fields)


def test_filters_name_the_keys_of_a_dict(eng, make_api):
    Good, Ware = declare(eng, "Good", eng.ESBaseDocument), declare(eng, "Ware", eng.BaseDocument)
    api = make_api({"good/goods": Good, "ware/wares": Ware})
    for collection in BOTH:
        api.post_json(f"/{collection}", [{"id": n, "details": d} for n, d in DETAILS.items()])
        api.patch_json(f"/{collection}/6", {"box": 1})
    cases = {
        "details.colour=red": [1],
        "details.colour=NOT red": [5],
        "details.colour=red&details.colour=Red": [1, 2],
        "details.colour__ne=red": [2, 3, 4, 5, 6],
        "details.colour__nin=red,Red": [3, 4, 5, 6],
        "details.colour__startswith=r": [1],
        "details.colour__contains= red": [3, 5],
        "details.colour__gt=Red": [1, 3],
        "details.size=5": [1, 2, 3],
        "details.size=5.0": [1, 3],
        "details.size=05": [],
        f"details.size={2**53}": [],
        f"details.size__gt={2**53}": [4],
        "details.size__lte=5": [1, 3, 5],
        "details.size__lt=1e999": [],
        "details.on=true": [1, 2],
        "details.on__bool=yes": [1, 2],
        "details.on=1": [3],
        "details.box.w=1.5": [1, 3],
        "details.box.w__gte=2": [2, 3],
        "details.tags=a": [2],
        "details.tags__all=a,b": [2],
        "details.tags__all=a,c": [],
        "details.n.0=z": [4],
        "details.a__in__exact=x": [1],
        "details.=blank": [1],
        "details.$x=$y": [2],
        'details.q"\\ é=😀': [5],
        f"details.text={LONG}": [5],
        f"details.text={LONG}!": [],
        "details.text__startswith=long l": [5],
        "details.unknown=x": [],
        "_exists_=details.tags": [2],
        "_exists_=details.box": [1, 3, 4, 5],
        "_missing_=details.colour": [4, 6],
        "box.details.colour=red": [6],
        "details.a.b.c.d.e.f=1": [],
        "details.a.b.c.d.e.f.g=1": "400 details.a.b.c.d.e.f.g",
        "details=red": "400 details",
        "extras.colour=red": "400 extras.colour",
        "secrets.pin=1": "400 secrets.pin",
        "_sort=details.size": "400 _sort",
    }
    check(api, cases, BOTH)
    syntax = {"q=details.colour:red OR details.size:[-10 TO 0]": [1, 5], "q=red": []}
    check(api, {**syntax, "_facets=details.colour": "400 _facets"}, ["goods"])
    assert api.get("/goods?details.size=5&_aggs.n.sum.field=id").json == {"n": {"value": 6}}
    for model, collection in zip((Good, Ware), BOTH, strict=True):
        found = model.get_collection(**{"details.on": True, "secrets.pin": 1})
        assert [row.id for row in found] == [1, 2]
        api.patch_json(f"/{collection}?details.size__lt=0", {"details.colour": "red"})
        api.delete(f"/{collection}?details.on=true")
    check(api, {"details.colour=red": [5]}, BOTH)
    listed = api.get("/openapi.json").text
    assert "details.colour=red" in listed and '"box.id"' in listed and "secrets." not in listed
