"""Facets of each type of field, and the declarations and limits around `_search`."""

import pytest
from pyramid.exceptions import ConfigurationError

from nefertari.elasticsearch import ES
from nefertari.search import _layout
from tests.search.library import health
from tests.support.processes import until

CURRENT = {"nefertari.defaults": "1.1"}


@pytest.mark.databases("sqlite")
def test_values_and_ranges_are_exact(eng, make_api):
    class Offer(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        big = eng.BigIntegerField()
        price = eng.DecimalField()
        day = eng.DateField()
        sizes = eng.ListField(item_type=eng.FloatField)
        new = eng.BooleanField()
        grade = eng.IntegerField(choices=[1, 2])
        text = eng.TextField()
        extra = eng.DictField()

    api = make_api({"offer/offers": Offer}, **CURRENT, **{"search.max_facet_values": "2"})
    long = "x" * 2000
    rows = [
        {"big": 2**63 - 2, "price": "0.10", "day": "2024-02-29", "sizes": [1.5, 9], "text": long},
        {"big": 2**63 - 3, "price": "1.000000000000000001", "new": True, "grade": 2, "text": long},
        {"big": -(2**62) - 1, "price": "1", "day": "1969-01-01", "new": False, "text": "b"},
        {"new": True, "text": "a"},
    ]
    api.post_json("/offers", [{"id": key, **row} for key, row in enumerate(rows)])
    reply = api.get("/offers?_limit=0&_facets=big,price,day,sizes,new,grade,text")
    assert '"max":1.000000000000000001' in reply.text.replace(" ", "")
    assert reply.json["facets"] == {
        "big": {"min": -(2**62) - 1, "max": 2**63 - 2},
        "price": {"min": 0.1, "max": 1.0},
        "day": {"min": "1969-01-01", "max": "2024-02-29"},
        "sizes": {"min": 1.5, "max": 9},
        "new": [{"value": True, "count": 2}, {"value": False, "count": 1}],
        "grade": [{"value": 2, "count": 1}],
        "text": [{"value": long, "count": 2}, {"value": "a", "count": 1}],
    }
    empty = api.get("/offers?id=9&_facets=day,new").json["facets"]
    assert empty == {"day": {"min": None, "max": None}, "new": []}
    for name in ("extra", "colour", "_self"):
        assert api.get(f"/offers?_facets={name}", status=400).json["errors"][0]["name"] == "_facets"
    meta = ES("Offer").get_collection(_search="b zzz", _facets="new", _limit=9)._nefertari_meta
    assert (meta["matched"], meta["facets"]) == ("some", {"new": [{"value": False, "count": 1}]})


@pytest.mark.local
@pytest.mark.parametrize(
    ("members", "options", "complaint"),
    [
        ({"_rank_by": "name"}, {}, "_rank_by must name"),
        ({"_rank_by": "sale"}, {}, "_rank_by must name"),
        ({"_synonyms": ["tv", "television"]}, {}, "_synonyms must be a list of lists"),
        ({}, {"language": "klingon"}, "name: the language 'klingon' is not one of: arabic"),
    ],
)
def test_a_bad_declaration_stops_start_up(eng, make_api, members, options, complaint):
    fields = {"id": eng.IntegerField(primary_key=True), "name": eng.StringField(**options)}
    model = type(eng.ESBaseDocument)("Offer", (eng.ESBaseDocument,), {**members, **fields})
    with pytest.raises(ConfigurationError, match=f"Offer.{complaint}"):
        make_api({"offer/offers": model}, **CURRENT)
    assert make_api({"offer/offers": model}).get("/offers?_search=tv").json["total"] == 0


@pytest.mark.local
def test_a_huge_text_is_cut_and_a_huge_list_is_parked(eng, make_api, apps, monkeypatch):
    class Offer(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        text = eng.TextField()
        tags = eng.ListField(item_type=eng.StringField)

    monkeypatch.setattr(_layout, "MAX_VALUES", 5)
    prose = "first " + "word " * 400 + "last"
    rows = [{"id": 1, "tags": list("abcdef")}, {"id": 2, "text": prose}]
    for settings, total in (({}, 1), ({"search.max_text_length": "1000"}, 0)):
        api = make_api({"offer/offers": Offer}, **settings)  # the second is a restart and a rebuild
        if not settings:
            api.post_json("/offers", rows)
        assert [row["text"] for row in api.get("/offers?_search=first").json["data"]] == [prose]
        assert api.get("/offers?_search=last").json["total"] == total
        until(lambda api=api: health(api)["parked_documents"], "the row is parked")
        [parked] = health(api)["parked_documents"]
        assert (parked["key"], parked["reason"]) == ("1", "tags has 6 values, of at most 5")
        assert api.get("/offers/1").json["tags"] == rows[0]["tags"]
        apps[-1].close()
