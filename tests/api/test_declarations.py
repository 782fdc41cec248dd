"""Declaring models: field types of an app's own, and the mistakes that start-up reports."""

import logging
import re
import sys
import types

import pytest
from pyramid.exceptions import ConfigurationError

from nefertari.acl import DocumentACLMixin
from nefertari.authentication.models import AuthUserMixin
from nefertari.fields import IntegerField, Invalid, Kind, ListField, StringField
from nefertari.schema import schema_of

V1_1 = {"nefertari.defaults": "1.1"}


class PlateField(StringField):
    is_keyword = True

    def __init__(self, *, prefix="", **options):
        super().__init__(**options)
        self.prefix = prefix

    def convert(self, value):
        return re.sub("[ -]+", "-", super().convert(value).upper())

    def check(self, value):
        super().check(value)
        if not value.startswith(self.prefix):
            raise Invalid(f"must start with {self.prefix}")

    def json_schema(self, iso):
        return {**super().json_schema(iso), "format": "plate"}


class PercentField(IntegerField):
    def convert(self, value):
        return super().convert(value.removesuffix("%") if isinstance(value, str) else value)


class PairField(ListField):
    def check(self, value):
        if len(value) > 2:
            raise Invalid("may hold two at most")


@pytest.mark.parametrize("base", ["BaseDocument", "ESBaseDocument"])
def test_an_apps_own_field_type(eng, make_api, base):
    class Car(getattr(eng, base)):
        plate = PlateField(primary_key=True, prefix="B")
        spare = PlateField(prefix="M", max_length=8)
        earlier = PairField(item_type=PlateField)
        charge = PercentField(max_value=100)
        tows = eng.Relationship(document="Car", uselist=False)

    api = make_api({"car/cars": Car}, **V1_1)
    body = {"plate": "b ab 1", "spare": "m x 2", "earlier": ["k 9"], "charge": "80%"}
    made = api.post_json("/cars", body).json
    assert [made[name] for name in body] == ["B-AB-1", "M-X-2", ["K-9"], 80]
    assert api.post_json("/cars", {"plate": "b 2", "tows": "b ab 1"}).json["tows"] == "B-AB-1"
    assert api.get("/cars/b ab 1").json["plate"] == "B-AB-1"

    for query in ("spare=m x 2", "earlier=k 9", "charge__gte=79%25", "spare__in=m x 2,z"):
        assert [car["plate"] for car in api.get(f"/cars?{query}").json["data"]] == ["B-AB-1"]
    assert api.get("/cars?spare=m").json["total"] == 0

    refused = api.patch_json("/cars/B-2", {"spare": "x", "charge": "101%"}, status=400).json
    assert [error["description"] for error in refused["errors"]] == [
        "must start with M",
        "must be at most 100",
    ]
    refused = api.patch_json("/cars/B-AB-1", {"earlier": ["k 1", "k 2"]}, status=400).json
    assert refused["message"] == "earlier: may hold two at most"
    described = api.get("/openapi.json").json["components"]["schemas"]["Car"]["properties"]
    assert described["spare"]["format"] == described["earlier"]["items"]["format"] == "plate"


ANNOTATED = """
class Stamped:
    note: eng.StringField = eng.StringField()

class Author(Stamped, eng.BaseDocument):
    id = eng.IdField[int](primary_key=True)
    books: eng.Relationship[list["Book"]] = eng.Relationship("Book", backref_name="author")
    readers: list["Book"]

class Book(eng.BaseDocument):
    id: eng.IdField[int] = eng.IdField(primary_key=True)
    author: "Author | None"
    read = eng.Relationship(Author, backref_name="readers", backref_uselist=True)
"""


@pytest.mark.parametrize("header", ["", "from __future__ import annotations"])
def test_fields_and_backrefs_may_be_annotated(eng, make_api, monkeypatch, header):
    monkeypatch.setitem(sys.modules, "annotated", types.ModuleType("annotated"))
    declared = vars(sys.modules["annotated"])
    declared["eng"] = eng
    exec(header + ANNOTATED, declared)
    api = make_api({"author/authors": declared["Author"], "book/books": declared["Book"]}, **V1_1)
    author = api.post_json("/authors", {"note": "x"}).json["id"]
    book = api.post_json("/books", {"author": author}).json["id"]
    assert api.get(f"/authors/{author}").json["books"] == [book]


MISTAKES = [
    (
        "secret = eng.StringField(hiden=True)",
        "Thing.secret: StringField has no option hiden: did you mean hidden?",
    ),
    ("size = eng.IntegerField(nullable=False)", "no option nullable: did you mean required?"),
    ("size = eng.IntegerField(weight=2)", "IntegerField has no option weight"),
    ("size = eng.DateField(colour=1)", "no option colour: remove it"),
    ("text = eng.TextField(weight=0)", "weight must be a positive number, not 0"),
    ("text = eng.ListField(html='yes')", "html must be True or False"),
    ("text = eng.ListField(item_type=eng.TextField(max_lenght=3))", "did you mean max_length?"),
    ("plate = PlateField(prefx='B')", "no option prefx: did you mean prefix?"),
    (
        "up = eng.Relationship('Thing', backref_name='down', backref_hiden=1)",
        "mean backref_hidden?",
    ),
    ("up = eng.ForeignKeyField(ref_document='Thing', ondelete='CASCADE')", "mean ref_ondelete?"),
    (
        "_hiden_fields = ['password']",
        "Thing._hiden_fields has no effect: did you mean _hidden_fields?",
    ),
    ("admin_fields = ('password',)", "did you mean _admin_fields?"),
    ("_hidden_fields = ['pasword']", "names pasword, which is not a field: did you mean password?"),
    ("_admin_fields = ['tenant']", "_admin_fields names tenant, which is not a field"),
    ("_hidden_fields = ('password')", "must be a list of names: write ['password']"),
    ("row_rules = classmethod(lambda cls, request, permission: False)", "did you mean row_rule?"),
]


def declare(eng, line):
    namespace = {"eng": eng, "PlateField": PlateField, "__name__": __name__}
    exec(
        "class Thing(eng.BaseDocument):\n"
        "    id = eng.IdField(primary_key=True)\n"
        "    password = eng.StringField()\n"
        f"    {line}\n",
        namespace,
    )
    return {"thing/things": namespace["Thing"]}


@pytest.mark.local
@pytest.mark.parametrize(("line", "message"), MISTAKES)
def test_a_mistake_stops_start_up(eng, make_api, line, message):
    with pytest.raises(ConfigurationError, match=re.escape(message)):
        make_api(declare(eng, line), **V1_1)


def test_a_mistake_is_a_warning_with_the_1_0_defaults(eng, make_api, caplog):
    line, message = MISTAKES[0]
    with caplog.at_level(logging.WARNING, "nefertari"):
        api = make_api(declare(eng, line), **{"nefertari.defaults": "1.0"})
    assert caplog.text.count(message) == 1
    assert api.post_json("/things", {"secret": "x"}).json["secret"] == "x"


def test_what_either_engine_knows_is_no_mistake(eng, make_api):
    class Secretive(eng.BaseDocument):
        __abstract__ = True
        _hidden_fields = ["token"]

    class User(AuthUserMixin, DocumentACLMixin, Secretive):
        _auth_fields = ["username", "computed"]
        _oauth_fields = ["email"]
        bio = eng.TextField(weight=0.5, html=True, db_field="b", comment="c", verbose_name="Bio")
        tags = eng.ListField(item_type=eng.StringField(weight=2), html=False)
        price = eng.DecimalField(force_string=True, asdecimal=True, sparse=True)
        boss = eng.Relationship(
            "User", uselist=False, backref_name="staff", backref_uselist=True, backref_lazy="select"
        )

    make_api({"user/users": User}, **V1_1)
    fields = schema_of(User).fields
    assert fields["bio"].text_options == {"weight": 0.5, "html": True}
    assert fields["tags"].text_options == {"weight": 2, "html": False}


def test_kinds_keep_their_stored_names():
    assert all(Kind(kind.name.lower()) is kind for kind in Kind)
