"""An app as a user writes it. A type checker must find nothing wrong here."""

import datetime as dt
from decimal import Decimal
from typing import Any
from uuid import UUID

from typing_extensions import assert_type

from nefertari import engine as eng
from nefertari.acl import DocumentACLMixin
from nefertari.authentication.models import AuthUserMixin
from nefertari.fields import GeoPoint, Invalid, StringField
from nefertari.resource import Resource
from nefertari.view import ModelView


class PlateField(StringField):
    def convert(self, value: Any) -> str:
        return super().convert(value).upper()

    def check(self, value: str) -> None:
        if " " in value:
            raise Invalid("may not hold spaces")


class Stamped:
    added = eng.DateTimeField(default=dt.datetime.now)


class Country(eng.BaseDocument):
    __tablename__ = "countries"

    code = eng.StringField(primary_key=True, max_length=2)
    towns: list["Town"]


class Town(Stamped, eng.ESBaseDocument):
    __tablename__ = "towns"
    _public_fields = ["name"]
    _nested_relationships = ["country"]

    id = eng.IdField[int](primary_key=True)
    name = eng.StringField(required=True, weight=3)
    motto = eng.TextField(language="english", html=True)
    population = eng.IntegerField(min_value=0)
    area = eng.FloatField(required=False)
    budget = eng.DecimalField(scale=2, required=True)
    is_port = eng.BooleanField(default=False)
    founded = eng.DateField()
    size = eng.ChoiceField(choices=["small", "large"])
    tags = eng.ListField()
    peaks = eng.ListField(item_type=eng.IntegerField)
    sights = eng.ListField(item_type=eng.DictField)
    details = eng.DictField()
    plate = PlateField()
    arms = eng.FileField(content_types=["image/*"], max_size=1000)
    charter = eng.FileField(required=True)
    token = eng.UUIDField(required=True)
    centre = eng.GeoPointField()
    mayor = eng.EmailField(max_length=80)
    country = eng.Relationship(
        Country, uselist=False, required=True, backref_name="towns", backref_uselist=True
    )
    rival = eng.Relationship(document=Country, uselist=False)
    partners = eng.Relationship(Country)
    partner_count = eng.CountField("partners")
    twins: eng.Relationship[list["Town"]] = eng.Relationship(document="Town")
    streets = eng.Relationship(document="Street")

    @classmethod
    def row_rule(cls, request: Any, permission: str) -> Any:
        return {"is_port": True}

    def label(self) -> str:
        return self.name.upper()


class User(AuthUserMixin, DocumentACLMixin, eng.BaseDocument):
    bio = eng.TextField()


def fields(town: Town) -> None:
    assert_type(town.id, int)
    assert_type(town.token, UUID)
    assert_type(town.partner_count, int)
    assert_type(town.centre, GeoPoint | None)
    assert_type(town.mayor, str | None)
    assert_type(town.name, str)
    assert_type(town.motto, str | None)
    assert_type(town.population, int | None)
    assert_type(town.area, float | None)
    assert_type(town.budget, Decimal)
    assert_type(town.is_port, bool | None)
    assert_type(town.added, dt.datetime | None)
    assert_type(town.founded, dt.date | None)
    assert_type(town.size, str | None)
    assert_type(town.tags, list[str])
    assert_type(town.peaks, list[int])
    assert_type(town.sights, list[dict[str, Any]])
    assert_type(town.details, dict[str, Any])
    assert_type(town.plate, str | None)
    assert_type(town.arms, eng.File | None)
    assert_type(town.charter.size, int)
    town.arms = eng.File(b"", name="a.png")
    assert_type(town.country.code, str)
    assert_type(town.country.towns[0], Town)
    assert_type(town.rival, Country | None)
    assert_type(town.partners, list[Country])
    assert_type(town.twins, list[Town])
    assert_type(town.streets, list[Any])
    town.name, town.population, town.rival = "Oslo", None, town.country
    town.tags.append("capital")


def methods() -> None:
    assert_type(Town.get_item(name="Oslo"), Town)
    assert_type(Town.get_item(name="Oslo", _raise_on_empty=False), Town | None)
    assert_type(Town.get_collection(_count=True), int)
    assert_type(list(Town.get_collection(population__gte=5)), list[Town])
    assert_type(list(Town.get_by_ids([1, 2])), list[Town])
    assert_type(Town.filter_objects([1], first=True), Town)
    assert_type(Town(name="Oslo").save().update({"population": 1}), Town)
    assert_type(Town.get_or_create(name="Oslo"), tuple[Town, bool])
    assert_type(list(Town.get_collection().filter(Town.population > 5)), list[Town])
    assert_type(User.get_item(username="ann").bio, str | None)


class TownsView(ModelView):
    Model = Town

    def show(self, **kwargs: Any) -> Town:
        assert_type(self.request.method, str)
        assert_type(self.get_item().name, str)
        return self.get_item()


def routes(root: Resource) -> None:
    towns = root.add("town", "towns", view=TownsView, id_name="id")
    assert_type(towns.add("country", model=Country, auth=False), Resource)
