"""Every kind of value is stored exactly, and compared as Python compares it."""

import datetime as dt
from decimal import Decimal
from uuid import UUID

import transaction

from nefertari.query import (
    EVERYTHING,
    NOTHING,
    And,
    Contains,
    Exists,
    In,
    Not,
    Or,
    Query,
    Range,
    Sort,
    StartsWith,
)
from nefertari.schema import schema_of

UTC = dt.timezone.utc
TEXTS = ["", " ", "%", "'; --", "A", "Z", "_", "a", "a ", "ab", "b\\", "é", "東京", "\uffff", "😀"]
DECIMALS = [
    "-1e40",
    "-12345678901234567890.123456789",
    "-10",
    "-1.25",
    "-1.2",
    "0",
    "1e-30",
    "0.1",
    "0.1000000000000000000001",
    "2",
    "10",
    "9223372036854775808",
]
#: For each field type, values in ascending order.
ORDERED = {
    "StringField": TEXTS,
    "TextField": TEXTS,
    "UUIDField": [UUID(int=number) for number in (0, 9, 10, 2**64, 2**127, 2**128 - 1)],
    "SmallIntegerField": [-32768, 0, 32767],
    "IntegerField": [-(2**31), -1, 0, 9, 10, 2**31 - 1],
    "BigIntegerField": [-(2**63), 1474526976323617797, 1474526976323617798, 2**63 - 1],
    "FloatField": [-1.7976931348623157e308, -1.5, 0.0, 5e-324, 0.3, 0.1 + 0.2, 2.0, 1e22, 1.5e300],
    "DecimalField": [Decimal(text) for text in DECIMALS],
    "BooleanField": [False, True],
    "DateTimeField": [
        dt.datetime(1, 1, 1),
        dt.datetime(1969, 12, 31, 23, 59, 59, 999999),
        dt.datetime(2024, 3, 1, 8),
        dt.datetime(2024, 3, 1, 8, 0, 0, 1),
        dt.datetime.max,
    ],
    "DateField": [dt.date.min, dt.date(999, 1, 2), dt.date(2024, 2, 29), dt.date.max],
    "TimeField": [dt.time(), dt.time(0, 0, 0, 1), dt.time(9, 30), dt.time(10), dt.time.max],
    "IntervalField": [
        dt.timedelta(seconds=-9 * 10**12),
        dt.timedelta(days=-1, microseconds=1),
        dt.timedelta(),
        dt.timedelta(microseconds=1),
        dt.timedelta(seconds=2826354),
        dt.timedelta(seconds=8 * 10**12, microseconds=1),
        dt.timedelta(seconds=9 * 10**12),
    ],
}


def test_every_kind_round_trips_filters_and_sorts(eng, store):
    fields = {"id": eng.IntegerField(primary_key=True)}
    for name in ORDERED:
        fields[name] = getattr(eng, name)()
        fields[f"{name}s"] = eng.ListField(item_type=getattr(eng, name))
    model = type(eng.BaseDocument)("Sample", (eng.BaseDocument,), fields)
    db, schema = store(), schema_of(model)
    size = len(TEXTS) + 1
    rows = [{"id": key} for key in range(size)]
    for name, values in ORDERED.items():
        # Keys run against the order, so that a sort cannot pass by doing nothing.
        for row, value in zip(rows, [*reversed(values), *[None] * size], strict=False):
            row.update({name: value, f"{name}s": [] if value is None else [value, value]})
    with transaction.manager:
        db.save([model(**row) for row in rows])

    records = db.select(schema, Query())
    assert records == rows
    documents = sorted(db.load(schema, range(size)), key=lambda document: document.id)
    for row, record, document in zip(rows, records, documents, strict=True):
        assert {name: getattr(document, name) for name in row} == row
        assert [type(record[name]) for name in row] == [type(value) for value in row.values()]

    for name, values in ORDERED.items():
        filled, empty = list(range(len(values))), list(range(len(values), size))
        assert db.keys(schema, Query(sort=(Sort(name),))) == filled[::-1] + empty, name
        assert db.keys(schema, Query(sort=(Sort(name, True),))) == filled + empty, name
        for field in (name, f"{name}s"):
            cases = [(Exists(field), filled), (In(field, tuple(values) * 40), filled)]
            for key, value in enumerate(reversed(values)):
                cases += [
                    (In(field, (value,)), [key]),
                    (Range(field, lower=value), filled[: key + 1]),
                    (Range(field, upper=value, include_upper=False), filled[key + 1 :]),
                ]
            cases += [
                (In(field, (values[1],) * 50), filled[-2:-1]),
                (Range(field, values[0], values[-1], False, False), filled[1:-1]),
                (Not(In(field, (values[-1],))), filled[1:] + empty),
                (Not(Range(field, lower=values[0])), empty),
            ]
            for where, expected in cases:
                assert db.keys(schema, Query(where)) == expected, where


def test_opaque_and_optioned_values_round_trip(eng, store):
    class Thing(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        blob = eng.BinaryField()
        blobs = eng.ListField(item_type=eng.BinaryField)
        pickled = eng.PickleField()
        settings = eng.DictField()
        dicts = eng.ListField(item_type=eng.DictField)
        size = eng.ChoiceField(choices=[1, 2])
        price = eng.DecimalField(precision=30, scale=2)
        moment = eng.DateTimeField(timezone=True)
        renamed = eng.StringField(name="order")

    db, schema = store(), schema_of(Thing)
    values = {
        "blob": bytes(range(256)),
        "blobs": [b"", b"\0\xff"],
        "pickled": {"when": dt.date(2024, 1, 1), "set": {1}},
        "settings": {"a.b": {"$ne": None}, "": [1, 1.5, True, 2**63 - 1, 1e300], "é": "x"},
        "dicts": [{"a": 1}, {}],
        "size": 2,
        "price": Decimal("1234567890123456789012.50"),
        "moment": dt.datetime(2024, 3, 1, 8, 0, 0, 7, UTC),
        "renamed": "x",
    }
    with transaction.manager:
        full, empty = Thing(**values).save().id, Thing().save().id

    assert db.fetch(schema, [full]) == [{"id": full, **values}]
    assert {name: getattr(Thing.get_item(id=full), name) for name in values} == values
    blank = {**dict.fromkeys(values), "blobs": [], "dicts": [], "settings": {}}
    assert db.fetch(schema, [empty]) == [{"id": empty, **blank}]
    assert db.keys(schema, Query(In("moment", (values["moment"],)))) == [full]
    assert db.keys(schema, Query(In("renamed", ("x",)), (Sort("renamed"),))) == [full]


def test_conditions_paging_and_text_keys(eng, store):
    class Word(eng.BaseDocument):
        text = eng.StringField(primary_key=True)
        group = eng.IntegerField()
        forms = eng.ListField()

    db, schema = store(), schema_of(Word)
    words = ["100%", "A_b", "Ab", "a.b", "a:b", "ab", "b\\a", "Ébène", "ébène"]
    with transaction.manager:
        db.save([Word(text=w, group=n % 2, forms=["x", w]) for n, w in enumerate(words)][::-1])

    many = tuple(map(str, range(40_000)))
    for where, expected in [
        (EVERYTHING, words),
        (NOTHING, []),
        (Not(NOTHING), words),
        (In("text", ()), []),
        (Not(In("text", ())), words),
        (In("text", (*many, "ab")), ["ab"]),
        (Or(tuple(In("text", (text,)) for text in (*many[:1200], "Ab"))), ["Ab"]),
        (StartsWith("text", "A_"), ["A_b"]),
        (StartsWith("text", "a"), ["a.b", "a:b", "ab"]),
        (StartsWith("text", ""), words),
        (StartsWith("forms", "é"), ["ébène"]),
        (Contains("text", "%"), ["100%"]),
        (Contains("text", "."), ["a.b"]),
        (Contains("forms", "\\"), ["b\\a"]),
        (And((In("group", (0,)), Not(Contains("text", "b")))), ["100%"]),
    ]:
        assert db.keys(schema, Query(where)) == expected, str(where)[:80]
        assert db.count(schema, where) == len(expected)
        assert db.keys_of(db.query_set(schema, Query(where))) == (schema, expected)

    by_group = words[1::2] + words[::2]
    for start, limit in [(0, 3), (3, None), (8, 5), (20, 5), (0, 0)]:
        query = Query(sort=(Sort("group", True),), start=start, limit=limit)
        expected = by_group[start:][:limit]
        assert [record["text"] for record in db.select(schema, query)] == expected
        assert [word.text for word in db.query_set(schema, query)] == expected
    assert {record["text"] for record in db.fetch(schema, [*many, "ab", "Ab"])} == {"ab", "Ab"}
    assert db.fetch(schema, []) == db.fetch(schema, ["AB"]) == db.load(schema, ["AB"]) == []
    narrowed = db.query_set(schema, Query(In("group", (0,))))
    narrowed = db.query_set(schema, Query(StartsWith("text", "a")), narrowed)
    assert db.keys_of(narrowed) == (schema, ["a:b"])
    assert db.keys_of(words) is None
