"""What a store works out for a query: counts, and the values at a dict's keys."""

from decimal import Decimal

import transaction

from nefertari.query import Contains, Exists, In, Not, Query, Range, Sort, StartsWith
from nefertari.query._nodes import AtKey
from nefertari.schema import schema_of


def test_counts_and_dict_keys_are_conditions(eng, store):
    class Box(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)
        label = eng.DictField(index=True, name="la bel")
        things = eng.Relationship("Thing")
        size = eng.CountField("things")

    class Thing(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)
        box_id = eng.ForeignKeyField(ref_document="Box", ref_column_type=eng.IntegerField)

    opened, schema = store(), schema_of(Box)
    with transaction.manager:
        Thing._create_many({"id": n} for n in range(3))
        Box(id=1, things=[0], label={"a": [{"b": "50%"}, 7]}).save()
        Box(id=2, things=[1, 2], label={"a.b": False}).save()
        Box(id=3).save()
    cases = {
        In("size", (0, 2)): [2, 3],
        Range("size", 0, 2, False, False): [1],
        Exists("size"): [1, 2, 3],
        AtKey("label", "a.b", "text", StartsWith("", "5")): [1],
        AtKey("label", "a.b", "text", Contains("", "%")): [1],
        AtKey("label", "a.b", "boolean", In("", (False,))): [2],
        AtKey("label", "a", "number", In("", tuple(map(Decimal, range(50))))): [1],
        Not(AtKey("label", "a.b", "any", Exists(""))): [3],
    }
    for where, expected in cases.items():
        assert opened.keys(schema, Query(where)) == expected, where
        assert [box.id for box in opened.query_set(schema, Query(where))] == expected, where
    by_size = Query(sort=(Sort("size", descending=True),))
    assert opened.keys(schema, by_size) == [2, 1, 3]
    assert [box.size for box in opened.query_set(schema, by_size)] == [2, 1, 0]
