"""CSV, NDJSON, an app's own representations, and `__json__`."""

import csv
import io
import json

import pytest
import transaction
import webob

from nefertari import events
from nefertari._rendering.export import ExportInterrupted
from nefertari.view import BaseView
from tests.auth.support import SETTINGS, acl_for, caller, member

SMALL_PAGES = {"nefertari.max_limit": "7"}


@pytest.fixture
def row(eng):
    class Row(eng.ESBaseDocument):
        __tablename__ = "rows"
        _public_fields = ["n"]
        _auth_fields = ["n", "text"]
        n = eng.IntegerField(primary_key=True)
        text = eng.StringField()
        price = eng.DecimalField(scale=2)
        tags = eng.ListField(item_type=eng.StringField)
        flag = eng.BooleanField()

    return Row


def fill(model, count):
    with transaction.manager:
        model._create_many({"n": n, "text": "odd" if n % 2 else "even"} for n in range(count))


def table(response):
    return list(csv.DictReader(io.StringIO(response.text, newline="")))


def numbers(response):
    return [int(line["n"]) for line in table(response)]


def test_a_whole_collection_is_streamed_in_pages(row, make_api):
    api = make_api({"row/rows": row}, **SMALL_PAGES)
    fill(row, 30)

    response = api.get("/rows", headers={"Accept": "text/csv"})
    assert numbers(response) == list(range(30))
    assert response.headers["Content-Type"] == "text/csv; charset=utf-8"
    assert response.headers["Content-Disposition"] == 'attachment; filename="rows.csv"'
    assert numbers(api.get("/rows?_format=csv&q=odd&_sort=-n")) == list(range(29, 0, -2))
    assert numbers(api.get("/rows?_format=csv&_sort=n&_start=3&_limit=2")) == [3, 4]
    api.get("/rows?_format=csv&_limit=8", status=400)
    assert api.get("/rows?_format=csv&n=x", status=400).json["errors"][0]["name"] == "n"

    lines = api.get("/rows", headers={"Accept": "application/x-ndjson"}).text.splitlines()
    assert len(lines) == 30
    assert json.loads(lines[29]) == api.get("/rows/29").json


@pytest.mark.local
def test_later_pages_are_read_only_as_the_client_reads(row, make_api):
    pages = []

    def count_pages(event):
        pages.append(event.response["count"])
        event.set_field_value("text", "edited")
        if len(pages) == 3:
            raise RuntimeError

    def configure(config, root):
        root.add("row", "rows", model=row)
        config.subscribe_to_events(count_pages, [events.AfterIndex])

    api = make_api(configure, **SMALL_PAGES)
    fill(row, 30)

    body = iter(webob.Request.blank("/rows?_format=ndjson").call_application(api.app)[2])
    assert next(body).count(b"edited") == 7
    assert pages == [7]
    assert next(body).count(b"edited") == 7
    with pytest.raises(ExportInterrupted):
        next(body)


@pytest.mark.local
def test_cells_hold_the_values_and_no_formula(row, make_api):
    api = make_api({"row/rows": row})
    risky = ["=1+1", "+1", "-1", "@SUM(A1)", "\tx", "\r=1", "  =1", "＝1", "'=1"]
    api.post_json("/rows", [{"n": n, "text": text} for n, text in enumerate(risky)])
    sent = {"n": -5, "text": 'a,"b"\nç', "price": "-0.10", "tags": ["=x"], "flag": False}
    api.post_json("/rows", sent)

    first, *rest = table(api.get("/rows?_format=csv"))

    assert [first[name] for name in sent] == ["-5", 'a,"b"\nç', "-0.1", '["=x"]', "false"]
    assert [line["text"] for line in rest] == ["'" + text for text in risky]
    assert rest[0]["price"] == ""
    assert api.get("/rows?_format=csv&n=99&_fields=text").text == "text,_type,_pk,_self\r\n"
    assert (
        api.get("/rows?_format=excel").body == b"\xef\xbb\xbf" + api.get("/rows?_format=csv").body
    )
    assert numbers(api.get("/rows/3?_format=csv")) == [3]


@pytest.mark.local
def test_exports_keep_privacy_row_rules_and_the_public_limit(row, make_api):
    acl = acl_for(row, item_filter=lambda self, permission: {"text": "even"})
    api = make_api(
        lambda config, root: root.add("row", "rows", model=row, factory=acl),
        **{**SETTINGS, **SMALL_PAGES, "public_max_limit": "10"},
    )
    fill(row, 40)

    public = caller(api).get("/rows?_format=csv")
    assert numbers(public) == list(range(0, 20, 2))
    assert list(table(public)[0]) == ["n", "_type", "_pk", "_self"]
    own = member(api, "ann").get("/rows?_format=csv")
    assert numbers(own) == list(range(0, 40, 2))
    assert list(table(own)[0]) == ["n", "text", "_type", "_pk", "_self"]


@pytest.mark.local
def test_an_export_that_outlives_its_login_does_not_end_cleanly(row, make_api):
    class ByOffset(BaseView):
        Model = row

        def index(self):
            return row.get_collection(**self._query_params.subset(["_limit", "_start"]))

    def configure(config, root):
        root.add("row", "rows", model=row, factory=acl_for(row))
        root.add("offset", "offsets", view=ByOffset, factory=acl_for(row))

    api = make_api(configure, **{**SETTINGS, **SMALL_PAGES, "public_max_limit": "3"})
    fill(row, 20)

    for name in ("rows", "offsets"):
        user = member(api, name)
        cookie = {"Cookie": f"auth_tkt={user.cookies['auth_tkt']}"}
        request = webob.Request.blank(f"/{name}?_format=ndjson", headers=cookie)
        body = iter(request.call_application(api.app)[2])
        assert next(body).count(b"even") == 4
        user.patch_json("/users/self", {"password": "another one"})
        with pytest.raises(ExportInterrupted):
            next(body)


@pytest.mark.local
def test_views_written_by_hand_are_exported_too(eng, row, make_api):
    class Other(eng.ESBaseDocument):
        __tablename__ = "others"
        n = eng.IntegerField(primary_key=True)
        colour = eng.StringField()

    def view(index):
        return type("View", (BaseView,), {"Model": row, "index": index})

    def by_offset(self):
        return row.get_collection(**self._query_params.subset(["_limit", "_start"]), _sort="-n")

    def configure(config, root):
        root.add("row", "rows", model=row)
        root.add("other", "others", model=Other)
        root.add(
            "a", "query_sets", view=view(lambda self: row.get_collection(**self._query_params))
        )
        root.add("b", "offsets", view=view(by_offset))
        root.add("c", "lists", view=view(lambda self: [{"n": n} for n in range(9)]))

    api = make_api(configure, **SMALL_PAGES)
    fill(row, 14)
    api.post_json("/others", {"n": 3, "colour": "red"})

    assert numbers(api.get("/query_sets?_format=csv")) == list(range(14))
    assert numbers(api.get("/offsets?_format=csv")) == list(range(13, -1, -1))
    assert numbers(api.get("/lists?_format=csv")) == list(range(9))
    mixed = table(api.get("/rows,others?_format=csv&n=3"))
    assert [(line["text"], line["colour"]) for line in mixed] == [("odd", ""), ("", "red")]
    api.get("/rows,others?_format=csv", status=400)


@pytest.mark.local
def test_a_representation_is_chosen_by_accept(row, make_api):
    def configure(config, root):
        config.add_representation(
            "application/xml", lambda data, request: f"<n>{data['n']}</n>", "xml"
        )
        root.add("row", "rows", model=row)

    api = make_api(configure)
    fill(row, 2)

    def answer(accept):
        return api.get("/rows/1", headers={"Accept": accept})

    assert answer("application/xml").text == api.get("/rows/1?_format=xml").text == "<n>1</n>"
    assert answer("application/json;q=0.5, application/*").content_type != "application/json"
    assert answer("application/xml").headers["ETag"] != answer("*/*").headers["ETag"]
    assert answer("*/*").headers["Vary"] == "Accept"
    browser = "text/html,application/xhtml+xml,image/webp,*/*;q=0.8"
    for accept in ("text/plain", "nonsense;;", "application/json, text/csv", browser):
        assert answer(accept).json["n"] == 1
    assert "csv" in api.get("/rows?_format=pdf", status=400).json["message"]
    api.post_json("/rows?_format=pdf", {"n": 7}, status=400)
    api.get("/rows/7", status=404)


@pytest.mark.local
def test_json_method_of_any_object(eng, make_api):
    class Square(eng.ESBaseDocument):
        __tablename__ = "squares"
        _hidden_fields = ["secret"]
        side = eng.IntegerField(primary_key=True)
        secret = eng.StringField()

        def __json__(self):
            return {"side": self.side, "area": self.side**2, "secret": self.secret}

    class Where:
        def __json__(self, request):
            return {"path": request.path, "square": Square.get_item(side=3)}

    class PlacesView(BaseView):
        def index(self):
            return [Where(), Square(side=0)]

    def configure(config, root):
        root.add("square", "squares", model=Square)
        root.add("place", "places", view=PlacesView)

    api = make_api(configure)
    created = api.post_json("/squares", {"side": 3, "secret": "x"}).json
    place, unsaved = api.get("/places").json["data"]

    assert unsaved["_pk"] == "0"
    assert place["path"] == "/places"
    listed = api.get("/squares").json["data"][0]
    for square in (created, api.get("/squares/3").json, listed, place["square"]):
        assert square["area"] == 9
        assert "secret" not in square
