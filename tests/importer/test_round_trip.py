"""What the API exports, the importer takes back."""

import pytest

TEXTS = ["=1+1", "'=1+1", "'tis", "-5", " padded ", "a\r\nb", "\tx", "e\u0301", '{"a": 1}', "007"]
TEXTS.append('{"_type": "Shelf", "_pk": "top"}')
FIELDS = {
    "big": 2**62 + 1,
    "ratio": 1.234,
    "tiny": 1e-9,
    "flag": False,
    "day": "2024-03-04",
    "moment": "2024-03-04T08:30:00.000123Z",
    "clock": "08:31:00",
    "span": 90,
    "blob": "+/8=",
    "words": ["a,b", "-c"],
    "extra": {"a": [1, None], "-b": "é"},
    "anything": [1, {"a": 2}],
    "shelf": "top",
    "state": "old",
}


@pytest.mark.indexes("embedded")
def test_an_export_imports_back(eng, make_api, serve, post2api):
    class Shelf(eng.BaseDocument):
        __tablename__ = "shelves"
        name = eng.StringField(primary_key=True)
        things = eng.Relationship(document="Thing", backref_name="shelf")

    class Thing(eng.BaseDocument):
        __tablename__ = "things"
        _nested_relationships = ["shelf"]
        id = eng.IdField(primary_key=True)
        text = eng.StringField()
        state = eng.StringField(default="new")
        big = eng.BigIntegerField()
        ratio = eng.FloatField()
        tiny = eng.FloatField()
        price = eng.DecimalField()
        flag = eng.BooleanField()
        day = eng.DateField()
        moment = eng.DateTimeField()
        clock = eng.TimeField()
        span = eng.IntervalField()
        blob = eng.BinaryField()
        words = eng.ListField(item_type=eng.StringField)
        extra = eng.DictField()
        anything = eng.PickleField()
        parts = eng.Relationship(document="Thing")
        part_count = eng.CountField("parts")

    api = make_api({"shelf/shelves": Shelf, "thing/things": Thing}, **{"nefertari.dates": "iso"})
    url = f"{serve(api.app).url}/things"
    api.post_json("/shelves", {"name": "top"})
    api.post_json("/things", [{"text": text} for text in TEXTS])
    api.post_json("/things", {**FIELDS, "price": "12345678901234567890.123"})
    before = api.get("/things?_format=ndjson").text
    for format, name in (("csv", "a.csv"), ("excel", "b.csv"), ("ndjson", "c.ndjson")):
        exported = api.get(f"/things?_format={format}").body
        api.delete("/things")
        post2api(url, exported, name=name)
        assert api.get("/things?_format=ndjson").text == before, format
