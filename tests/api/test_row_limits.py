"""The limits on one row, and bodies that are large or odd."""

import pytest
import transaction
from pyramid.exceptions import ConfigurationError

from nefertari.view import ModelView

LIMITS = {"nefertari.max_row_size": "5000", "nefertari.max_row_values": "100"}
SIZE, VALUES = LIMITS


def words(count, letter="a"):
    return [f"{letter}{number}" for number in range(count)]


@pytest.fixture
def serve(eng, make_api):
    class Note(eng.ESBaseDocument):
        key = eng.StringField(primary_key=True)
        title = eng.StringField()
        body = eng.TextField()
        file = eng.BinaryField()
        tags = eng.ListField()
        prices = eng.ListField(item_type=eng.DecimalField)
        details = eng.DictField()
        blob = eng.PickleField()
        size = eng.BigIntegerField()
        ratio = eng.FloatField()
        price = eng.DecimalField(scale=2)
        length = eng.IntervalField()
        links = eng.Relationship("Note")

    class Appending(ModelView):
        Model = Note

        def perform_update(self, item, values):
            item.tags.extend(values["tags"])
            return item.save()

    def configure(config, root):
        root.add("note", "notes", model=Note)
        root.add("log", "logs", view=Appending)

    def serve(**settings):
        api = make_api(configure, **settings)
        api.Note = Note
        return api

    return serve


def refusal(response):
    (error,) = response.json["errors"]
    return error["name"], error["description"].rpartition("(")[2].rstrip(")")


def test_a_row_cannot_be_made_or_grown_past_a_limit(serve):
    api = serve(**LIMITS)
    api.post_json("/notes", {"key": "a"})
    for name, value, setting in [
        ("body", "x" * 5000, SIZE),
        ("body", "é" * 2500, SIZE),
        ("file", "AAAA" * 1250, SIZE),
        ("tags", ["x" * 5000], SIZE),
        ("prices", [f"{digit}e299" for digit in range(1, 30)], SIZE),
        ("details", {"k" * 5000: 1}, SIZE),
        ("blob", "x" * 5000, SIZE),
        ("tags", words(101), VALUES),
        ("details", {"a": [[{}] * 10] * 10}, VALUES),
        ("blob", [[]] * 101, VALUES),
        ("links", words(101), VALUES),
    ]:
        refused = [
            api.post_json("/notes", {"key": "b", name: value}, status=400),
            api.put_json("/notes/a", {name: value}, status=400),
            api.patch_json("/notes/a", {name: value}, status=400),
            api.patch_json("/notes?key=a", {name: value}, status=400),
        ]
        assert [*map(refusal, refused)] == [(name, setting)] * 4

    api.patch_json("/notes/a", {"tags": words(60), "body": "x" * 3000})
    for url, change, setting in [
        ("/notes/a", {"tags": words(60, "b")}, VALUES),
        ("/logs/a", {"tags": words(60)}, VALUES),
        ("/notes/a", {"details": dict.fromkeys(words(60))}, VALUES),
        ("/notes?key=a", {"title": "x" * 3000}, SIZE),
    ]:
        assert refusal(api.patch_json(url, change, status=400)) == (*change, setting)
    (note,) = api.get("/notes").json["data"]
    assert (note["tags"], note["details"], note["title"]) == (words(60), {}, None)

    with transaction.manager:
        kept = api.Note.get_item(key="a")
        with pytest.raises(Exception, match=VALUES):
            kept.update({"title": "lost", "tags": words(60, "b")})
        assert kept.title is None


def test_a_row_that_is_over_a_limit_already_can_do_all_but_grow(serve):
    large = {"tags": words(300), "body": "x" * 9000}
    earlier = serve(**dict.fromkeys(LIMITS, "0"))
    earlier.post_json("/notes", [{"key": key, **large} for key in "ab"])
    earlier.nefertari.close()
    api = serve(**LIMITS)

    note = api.get("/notes/a").json
    assert api.put_json("/notes/a", {**note, "title": "one"}).json["tags"] == words(300)
    api.patch_json("/notes/a", {"title": "a longer one", "details": {"a": 1}})
    api.patch_json("/notes?key=a", {"title": "a longer one still"})
    assert refusal(api.patch_json("/notes/a", {"tags": ["z"]}, status=400)) == ("tags", VALUES)
    assert refusal(api.patch_json("/logs/a", {"tags": ["z"]}, status=400)) == ("tags", VALUES)
    assert refusal(api.patch_json("/notes/a", {"body": "x" * 9001}, status=400)) == ("body", SIZE)
    api.patch_json("/notes/a", {"tags": [f"-{tag}" for tag in words(150)], "body": "x" * 8000})
    assert api.get("/notes/a").json["tags"] == words(300)[150:]
    api.patch_json("/notes/a", {"tags": None, "body": None})
    api.delete("/notes/b")
    assert [note["key"] for note in api.get("/notes").json["data"]] == ["a"]


@pytest.mark.local
def test_a_bad_limit_stops_start_up(serve):
    with pytest.raises(ConfigurationError, match=SIZE):
        serve(**{SIZE: "1 MB"})


@pytest.mark.local
def test_huge_numbers_and_countless_keys_get_a_short_400(serve):
    api = serve()
    numbers = ["1" * 1_000_000 + "x", "1" * 1_000_000, "0." + "1" * 1_000_000, "1e9999", "1e99999"]
    for name in ("size", "ratio", "price", "length", "prices"):
        for number in numbers:
            refused = api.post_json("/notes", {"key": "a", name: number}, status=400)
            assert refusal(refused)[0] == name and len(refused.body) < 1000
    refused = api.post_json("/notes", {"key": "a", **dict.fromkeys(words(50_000))}, status=400)
    assert len(refused.json["errors"]) == 100


def test_a_bulk_update_cannot_copy_a_large_body_into_many_rows(serve):
    api = serve(**{"nefertari.max_bulk_size": "5000"})
    api.post_json("/notes", [{"key": key} for key in words(80)])
    for change in ({"body": "x" * 2000}, {"tags": words(300)}, {"links": words(80)}):
        refused = api.patch_json("/notes?key__in=a1,a2,a3,a4", change, status=400)
        assert "nefertari.max_bulk_size" in refused.json["message"]
        api.patch_json("/notes?key__in=a1,a2", change)

    assert api.get("/notes/a3").json["body"] is None
    api.patch_json("/notes?key__startswith=a", {"title": "x" * 900})
    assert api.get("/notes/a79").json["title"] == "x" * 900
