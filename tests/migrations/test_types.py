"""Every field type changed into every other: the values are kept, or the change is refused."""

import re

import pytest

from tests.migrations.support import DONE, model, numbers_in

MOMENT = "2024-02-29T08:30:00.000001Z"
#: Each type's declaration, and the value that a row has.
TYPES = {
    "string": ("StringField()", "1"),
    "text": ("TextField()", '{"a": [1]}'),
    "integer": ("IntegerField()", 1),
    "big": ("BigIntegerField()", 2**53 + 1),
    "float": ("FloatField()", 2.5),
    "decimal": ("DecimalField(scale=2)", 1.25),
    "tenths": ("DecimalField(precision=4, scale=1)", 2),
    "boolean": ("BooleanField()", True),
    "datetime": ("DateTimeField()", MOMENT),
    "date": ("DateField()", "2024-02-29"),
    "time": ("TimeField()", "08:30:00"),
    "interval": ("IntervalField()", 90.5),
    "binary": ("BinaryField()", "gARLBS4="),  # a pickle of 5
    "pickle": ("PickleField()", 7),
    "dict": ("DictField()", {"a": 1}),
    "strings": ("ListField()", ["3", "4"]),
    "integers": ("ListField(item_type=eng.IntegerField)", [5]),
}


def same(value, names):
    return dict.fromkeys(names.split(), value)


def as_text(text):
    return {**same(text, "string text"), "strings": [text]}


#: What each value becomes. Every change that is not here must be refused.
KEPT = {
    "string": {
        **as_text("1"),
        **same(1, "integer big decimal tenths interval"),
        "integers": [1],
    },
    "text": {**as_text('{"a": [1]}'), "dict": {"a": [1]}},
    "integer": {
        **as_text("1"),
        **same(1, "big float decimal tenths interval"),
        "boolean": True,
        "integers": [1],
    },
    "big": {
        **as_text(str(2**53 + 1)),
        **same(2**53 + 1, "integer decimal"),
        "integers": [2**53 + 1],
    },
    "float": {**as_text("2.5"), **same(2.5, "decimal tenths interval")},
    "decimal": {**as_text("1.25"), **same(1.25, "float interval")},
    "tenths": {**as_text("2"), **same(2, "integer big float decimal interval"), "integers": [2]},
    "boolean": {**as_text("true"), **same(1, "integer big"), "integers": [1]},
    "datetime": as_text(MOMENT),
    "date": {**as_text("2024-02-29"), "datetime": "2024-02-29T00:00:00Z"},
    "time": as_text("08:30:00"),
    "interval": {**as_text("90.5"), **same(90.5, "float decimal tenths")},
    "binary": {},
    "pickle": {},
    "dict": as_text('{"a": 1}'),
    "strings": {"integers": [3, 4]},
    "integers": {**as_text("5"), **same(5, "integer big float decimal tenths interval")},
}
CHANGES = dict(enumerate((old, new) for old in TYPES for new in TYPES if old != new))


def test_every_type_into_every_other(project):
    def declare(changed):
        fields = {old: [] for old in TYPES}
        for number, (old, new) in CHANGES.items():
            fields[old].append(f"f{number} = eng.{TYPES[new if number in changed else old][0]}")
        project.models("".join(model(f"Was_{old}", *fields[old]) for old in TYPES))

    def check_values(changed):
        api, wrong = project.serve(), []
        rows = {old: api.get(f"/was_{old}?_sort=id").json["data"] for old in TYPES}
        for number, (old, new) in CHANGES.items():
            full, empty = (row[f"f{number}"] for row in rows[old])
            # Without a migration, a value may also stay as it was.
            expected = KEPT[old].get(new, TYPES[old][1]) if number in changed else TYPES[old][1]
            if (full, isinstance(full, bool)) != (expected, isinstance(expected, bool)) or empty:
                wrong.append((old, new, full, empty))
        assert wrong == []

    declare(())
    api = project.serve()
    for name, (_, value) in TYPES.items():
        row = {f"f{number}": value for number, (old, _) in CHANGES.items() if old == name}
        api.post_json(f"/was_{name}", [row, {}])

    declare(CHANGES)
    unnoticed = CHANGES.keys() - numbers_in(project.start_up_error())
    message = project.harmless_refusal()
    refused = numbers_in(message)
    ways_forward = re.findall("add --allow-data-loss|add a new field and fill it", message)
    assert len(ways_forward) == len(refused)
    accepted = {CHANGES[number] for number in CHANGES.keys() - refused}
    # Only SQL has columns that a large number does not fit.
    narrowed = {("big", "integer"), ("big", "tenths"), ("big", "integers")}
    expected = {(old, new) for old in KEPT for new in KEPT[old] if old != new}
    assert accepted - narrowed == expected - narrowed

    declare(unnoticed)
    check_values(unnoticed)
    declare(CHANGES.keys() - refused)
    project.migrate()
    check_values(CHANGES.keys() - refused)
    assert [line for line in project.migrate() if "wider than" not in line] == [DONE]


def item(*fields, **options):
    return model("Item", *fields, **options)


def test_an_empty_field_takes_any_type(project):
    names = ["binary", "pickle", "decimal", "interval", "strings", "dict"]
    declarations = [TYPES[name][0] for name in names] + ["ListField(item_type=eng.PickleField)"]
    values = [TYPES[name][1] for name in names] + [[{"a": 1}]]

    def declare(shift):
        shifted = declarations[shift:] + declarations[:shift]
        project.models(item(*(f"f{n} = eng.{text}" for n, text in enumerate(shifted))))

    project.models(item())
    project.serve().post_json("/item", {})
    for shift in (1, 0):
        declare(shift)
        project.migrate()
    row = {f"f{number}": value for number, value in enumerate(values)}
    project.serve().post_json("/item", row)
    assert project.serve().get("/item/2").json.items() >= row.items()


def test_narrowed_fields_keep_their_values_until_a_loss_is_allowed(project):
    fields = {
        "name": ("StringField(max_length=9)", "StringField(max_length=3)", "abcdef"),
        "state": ('ChoiceField(choices=["a", "b"])', 'ChoiceField(choices=["a"])', "b"),
        "size": ("IntegerField()", "IntegerField(max_value=5)", 70_000),
        "total": ("DecimalField(precision=9, scale=2)", "DecimalField(precision=3, scale=2)", 99.5),
        "wait": ("IntervalField()", "IntervalField(native=False)", 90.5),
        "price": ("DecimalField(precision=5, scale=2)", "DecimalField(precision=4, scale=1)", 1.25),
        "rate": ("DecimalField()", "DecimalField(scale=1)", 0.25),
        "at": ("StringField()", "DateTimeField()", "2024-02-29T10:00:00+02:00"),
    }

    def declare(*names):
        lines = [f"{name} = eng.{case[name in names]}" for name, case in fields.items()]
        project.models(item(*lines, base="ESBaseDocument"))

    declare()
    row = {name: case[2] for name, case in fields.items()}
    project.serve().post_json("/item", row)
    declare("name", "state", "size", "total", "wait")
    project.migrate()
    assert project.serve().get("/item/1").json.items() >= row.items()

    declare("wait", "price", "rate", "at")
    error, refusal = project.start_up_error(), project.harmless_refusal()
    for name in ("price", "rate", "at"):
        assert re.search(rf"[. ]{name}\b", error)
        assert f".{name} would lose data in 1 " in refusal
    project.migrate("--allow-data-loss")
    (found,) = project.serve().get("/item?price=1.3&rate=0.3&at=2024-02-29T08:00:00Z").json["data"]
    assert (found["price"], found["rate"], found["at"]) == (1.3, 0.3, "2024-02-29T08:00:00Z")


def test_new_keys_and_rules_that_the_rows_break_are_refused(project, database):
    name, code = "name = eng.StringField()", "code = eng.StringField()"
    project.models(item(name, code))
    project.serve().post_json("/item", [{"name": "a", "code": "1"}, {"name": "a", "code": "01"}])
    other = model("Added", "size = eng.IntegerField(index=True)")
    by_code = "code = eng.StringField(primary_key=True)"
    for source, words in [
        (item(name, key=by_code), "primary key"),
        (item(name, "id = eng.IntegerField()", key=by_code), "primary key"),
        (item("name = eng.StringField(unique=True)", code), "the duplicates"),
        (item(name, "code = eng.IntegerField(unique=True)") + other, "the duplicates"),
        (item(name, code, "size = eng.IntegerField(unique=True, default=1)"), "the duplicates"),
    ]:
        project.models(source)
        assert words in project.harmless_refusal("--allow-data-loss")

    project.models(item(name, code, "size = eng.IntegerField(required=True)"))
    is_schemaless = database.name == "mongodb"
    said = project.migrate()[0] if is_schemaless else project.harmless_refusal()
    assert "size is required, and has no value in 2 " in said

    project.models(item(name, code, key="id = eng.StringField(primary_key=True)"))
    assert project.start_up_error()
    if is_schemaless:
        assert "new meta['collection']" in project.harmless_refusal()
    else:
        project.migrate()
        assert project.serve().get("/item/2").json["id"] == "2"


def test_likely_renames_are_pointed_out(project, database, caplog):
    size = "size = eng.IntegerField()"
    project.models(item("name = eng.StringField()", size, 'parts = eng.Relationship("Item")'))
    project.serve().post_json("/item", [{"name": "a", "size": 1}, {"parts": [1]}])

    project.models(item("title = eng.StringField()", size, 'pieces = eng.Relationship("Item")'))
    hint = "Was item.name renamed to title? To keep its values, give the field name='name'"
    assert hint in project.start_up_error() + caplog.text
    lines = project.migrate()
    assert hint in lines
    (advice,) = [line for line in lines if "renamed to" in line and "pieces" in line]
    title, pieces = 'title = eng.StringField(name="name")', 'pieces = eng.Relationship("Item")'
    if database.name == "mongodb":
        assert advice.endswith("name='parts'")
        pieces = 'pieces = eng.Relationship("Item", name="parts")'
    project.models(item(title, size, pieces))
    if database.name != "mongodb":
        project.write_script(advice.partition("that runs ")[2])
    project.migrate()
    rows = project.serve().get("/item?_sort=id").json["data"]
    assert [(row["title"], row["pieces"]) for row in rows] == [("a", []), (None, [1])]

    project.models(
        model("Thing", "name = eng.StringField()", size, 'parts = eng.Relationship("Thing")')
    )
    project.serve()
    assert "item renamed to thing? To keep its " in caplog.text
    assert "item renamed to thing? To keep its " in "".join(project.migrate())


@pytest.mark.databases("sqlite")
def test_alembic_logs_nothing(project, caplog):
    project.models(item())
    project.serve()
    project.models(item("name = eng.StringField()"))
    with caplog.at_level("INFO"):
        assert "Add column item.name" in project.migrate()
    assert [record for record in caplog.records if record.name.startswith("alembic")] == []
