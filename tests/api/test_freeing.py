"""A request's objects go when it ends. Left to the garbage collector, they slow the next ones."""

import gc
import weakref

import pytest

from nefertari.view import ModelView


@pytest.mark.local
def test_no_view_or_request_waits_for_a_collection(eng, make_api):
    class Note(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)

    seen = []

    class NoteView(ModelView):
        Model = Note

        def __init__(self, context, request):
            super().__init__(context, request)
            seen.extend(map(weakref.ref, (self, request)))

    api = make_api(lambda config, root: root.add("note", "notes", view=NoteView))
    gc.disable()
    try:
        api.post_json("/notes", {})
        api.get("/notes/1")
        api.get("/notes?_sort=-id")
        assert [reference() for reference in seen] == [None] * 6
    finally:
        gc.enable()


@pytest.mark.local
def test_after_calls_that_views_share_are_left_alone(eng, make_api):
    class Note(eng.BaseDocument):
        id = eng.IdField(primary_key=True)

    shared = {"index": [lambda request, result: {"redacted": True}]}

    class NoteView(ModelView):
        Model = Note

        def setup_default_wrappers(self):
            self._after_calls = shared

    api = make_api(lambda config, root: root.add("note", "notes", view=NoteView))

    assert api.get("/notes").json == api.get("/notes").json == {"redacted": True}
