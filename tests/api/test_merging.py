"""What a PATCH, a PUT and a JSON Merge Patch make of lists and dicts."""

import json

import pytest
import transaction

from nefertari.view import BaseView

MERGE_PATCH = "application/merge-patch+json"
both_defaults = pytest.mark.parametrize("defaults", ["1.0", "1.1"])

#: The stored dict, the patch, and the result.
PATCHES = [
    ({"a": 1, "b": 2}, {"a": 3, "c": 4}, {"a": 3, "b": 2, "c": 4}),
    ({"a": 1, "b": 2}, {"a": None, "z": None}, {"b": 2}),
    ({"a": None}, {"a": None}, {}),
    ({"a": None}, {"b": 1}, {"a": None, "b": 1}),
    ({"a": {"b": 1, "c": 2}}, {"a": {"b": None, "d": 3}}, {"a": {"c": 2, "d": 3}}),
    ({"a": [1, 2]}, {"a": [None, {"b": None}]}, {"a": [None, {"b": None}]}),
    ({"a": [1]}, {"a": {"b": {"c": None}}}, {"a": {"b": {}}}),
    ({"a": {"b": 1}}, {"a": 1}, {"a": 1}),
    ({"a": 1}, {"a": True}, {"a": True}),
    ({"a": 1}, {"-a": 2, "__b": 3}, {"a": 1, "-a": 2, "__b": 3}),
    ({"a": 1}, {}, {"a": 1}),
]


@pytest.fixture
def serve(eng, make_api):
    class Note(eng.BaseDocument):
        key = eng.StringField(primary_key=True)
        tags = eng.ListField()
        seen = eng.ListField()
        prices = eng.ListField(item_type=eng.DecimalField)
        parts = eng.ListField(item_type=eng.DictField)
        details = eng.DictField()
        blob = eng.PickleField()
        links = eng.Relationship("Note")

    class ByHand(BaseView):
        Model = Note

        def update(self, **keys):
            note = Note.get_item(key=keys["id"]).update(self._json_params)
            return note.update({"seen": [str(len(note.seen))]})

        def update_many(self):
            return Note._update_many(Note.get_collection(), self._json_params)

        def replace(self, **keys):
            note = Note.get_item(key=keys["id"])
            note.blob = self._json_params["blob"]
            return note.save()

    class Attribute(BaseView):
        def update(self, **keys):
            note = Note.get_item(key=keys["id"])
            note.update_iterables(self._json_params, "details", unique=True)
            return note.details

    def configure(config, root):
        root.add("note", "notes", model=Note)
        root.add("old", "olds", view=ByHand)
        root.add("detail", "details", view=Attribute)

    def serve(defaults="1.1"):
        api = make_api(configure, **{"nefertari.defaults": defaults})
        api.Note = Note
        return api

    return serve


def merge(api, url, patch, content_type=MERGE_PATCH, **options):
    return api.patch(url, json.dumps(patch), content_type=content_type, **options).json


def text(value):
    return json.dumps(value, sort_keys=True)


@both_defaults
def test_a_merge_patch_follows_rfc_7396(serve, defaults):
    api = serve(defaults)
    api.post_json("/notes", {"key": "a"})
    for url in ("/notes/a", "/olds/a", "/notes?key=a", "/olds?key=a"):
        for stored, patch, result in PATCHES:
            api.put_json("/notes/a", {"details": stored, "blob": stored})
            merge(api, url, {"details": patch, "blob": patch})
            note = api.get("/notes/a").json
            assert text(note["details"]) == text(note["blob"]) == text(result), (url, patch)
        for sent in (["a", "b"], ["-a", " b", "__c", "d", "d"], [], "e", None):
            merge(api, url, {"tags": sent}, MERGE_PATCH.title() + "; charset=utf-8")
            assert api.get("/notes/a").json["tags"] == ([sent] if sent == "e" else sent or [])
        merge(api, url, {"tags": {"a": 1}}, status=400)

    seen = merge(api, "/olds/a", {"seen": ["x"]})["seen"]
    assert seen == ["x", "1"], "the view's own update still merges"
    assert merge(api, "/notes/a", {"details": None})["details"] == {}
    merge(api, "/details/a", {"a": {"b": 1}, "c": 2})
    assert merge(api, "/details/a", {"a": {"d": 3}, "c": None}) == {"a": {"b": 1, "d": 3}}


@both_defaults
def test_an_empty_list_in_a_patch(serve, defaults):
    api = serve(defaults)
    full = {"tags": ["a"], "details": {"a": 1}, "links": ["b"]}
    api.post_json("/notes", [{"key": "b"}, {"key": "a"}])
    for url in ("/notes/a", "/olds/a", "/notes?key=a"):
        api.put_json("/notes/a", full)
        api.patch_json(url, {"tags": [], "details": {}, "links": []})
        note = api.get("/notes/a").json
        assert [note[name] for name in full] == [[] if defaults == "1.1" else ["a"], {"a": 1}, []]

    api.put_json("/notes/a", full)
    with transaction.manager:
        api.Note.get_item(key="a").update_iterables([], "tags")
    assert api.patch_json("/notes/a", {"tags": {}}).json["tags"] == ["a"]


def test_items_are_the_same_by_value(serve):
    api = serve()
    api.post_json("/notes", {"key": "a", "prices": [1.5, 2], "parts": [{"a": 1, "b": [2]}]})
    parts = [{"b": [2.0], "a": 1}, {"a": True, "b": [2]}, {"a": "1", "b": [2]}]
    note = api.patch_json("/notes/a", {"prices": ["1.50", "-2.0", 3], "parts": parts}).json

    assert note["prices"] == [1.5, 3]
    assert text(note["parts"]) == text([{"a": 1, "b": [2]}, *parts[1:]])


def test_a_put_replaces_a_list_with_one_bare_item(serve):
    api = serve()
    api.post_json("/notes", {"key": "a", "tags": ["a"]})

    assert api.put_json("/notes/a", {"tags": "b"}).json["tags"] == ["b"]


def test_a_requests_value_can_be_assigned_to_a_pickle(serve):
    api = serve()
    api.post_json("/notes", {"key": "a"})
    for value in ({"pi": 3.141592653589793}, [1e100]):
        api.put_json("/olds/a", {"blob": value})
        assert api.get("/notes/a").json["blob"] == value


def test_long_lists_merge(serve):
    """Comparing each item with every other would take minutes, and hit the suite's timeout."""
    api = serve()
    old, new = ([f"{letter}{number}" for number in range(40_000)] for letter in "ab")
    api.post_json("/notes", {"key": "a", "tags": old})
    change = [*new, *old, *(f"-{tag}" for tag in old[1:])]

    assert api.patch_json("/notes/a", {"tags": change}).json["tags"] == [old[0], *new]
