"""What 0.7's apps and libraries rely on in resources, views and helpers."""

import datetime as dt
import json
import os
import pickle
import subprocess
from dataclasses import dataclass
from decimal import Decimal

import pytest
from pyramid.request import Request

from nefertari import utils
from nefertari.acl import GuestACL
from nefertari.fields import Invalid, PickleField
from nefertari.json_httpexceptions import JHTTPOk
from nefertari.view import BaseView, ModelView


@dataclass
class Size:
    width: int


@pytest.mark.local
def test_a_view_knows_its_resource(eng, make_api):
    class Hat(eng.BaseDocument):
        id = eng.IdField(primary_key=True)

    class Hats(BaseView):
        Model = Hat

        def __init__(self, *args):
            super().__init__(*args)
            self.add_before_or_after_call("index", lambda result, **_: [result], before=False)

        def index(self):
            return {"limit": self._query_params["_limit"], "uid": self._resource.uid}

        @property
        def create(self):
            raise AttributeError

        @property
        def delete_many(self):
            if "sure" not in self.request.headers:
                raise AttributeError("not asked")
            return lambda: 0

    def configure(config, root):
        assert not hasattr(root, "view") and root.model is None
        root.add("cap", "caps", view=Hats)
        hats = root.add("hat", "hats", view=Hats, factory=GuestACL)
        assert (Hats._resource, Hats._factory) == (hats, GuestACL)
        assert root.resource_map["hat"] is hats.resource_map["hats"] is hats

    api = make_api(configure)
    request = Request.blank("/")
    request.registry = api.app.registry
    by_hand = Hats(None, request)
    assert (by_hand._resource.uid, by_hand._factory) == ("hat", GuestACL)
    assert api.get("/caps?_limit=5").json == [{"limit": 5, "uid": "cap"}]
    assert api.get("/caps?_limit=five").json[0]["limit"] == "five"
    assert api.post_json("/hats", {}, status=405).headers["Allow"] == "DELETE, GET, HEAD, OPTIONS"
    api.delete("/hats", status=405)
    api.delete("/hats", headers={"sure": "yes"})


@pytest.mark.parametrize("base", [json.JSONEncoder, utils.get_json_encoder()])
@pytest.mark.local
def test_a_views_encoder_formats_the_values_of_rows(eng, make_api, base):
    class Sale(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        at = eng.DateTimeField()
        rounds = eng.ListField(item_type=eng.DateTimeField)
        day = eng.DateField()
        price = eng.DecimalField(scale=2)

    class Encoder(base):
        def default(self, o):
            if isinstance(o, dt.datetime):
                return o.strftime("%d/%m %S.%f")
            return f"${o:.2f}" if isinstance(o, Decimal) else super().default(o)

    class Sales(ModelView):
        Model, _json_encoder = Sale, Encoder

    api = make_api(lambda config, root: root.add("sale", "sales", view=Sales))
    at = "2020-03-01T00:00:07.250Z"
    made = api.post_json("/sales", {"at": at, "rounds": [at], "day": "2020-03-02", "price": 1.5})
    wanted = {"at": "01/03 07.250000", "rounds": ["01/03 07.250000"], "price": "$1.50"}
    for item in (made.json, api.get("/sales/1").json, api.get("/sales").json["data"][0]):
        assert item.items() >= {**wanted, "day": "2020-03-02T00:00:00Z"}.items()


def test_a_pickled_object_and_a_value_that_to_dict_adds(eng, make_api):
    class Box(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        size = eng.PickleField()

        def to_dict(self, **options):
            data = super().to_dict(**options)
            return data.update(size=None, width=getattr(data["size"], "width", None))

    class Boxes(ModelView):
        Model = Box

        def perform_create(self, values):
            return super().perform_create({"size": Size(3), **values})

    api = make_api(lambda config, root: root.add("box", "boxes", view=Boxes))
    assert api.get(api.post_json("/boxes", {}).json["_self"]).json["width"] == 3
    (row,) = api.get("/boxes?_fields=width").json["data"]
    assert row["width"] == 3 and "size" not in row
    assert "width" not in api.get("/boxes?_fields=-width").json["data"][0]
    sent = pickle.dumps(Size(4), 0).decode()
    assert api.post_json("/boxes", {"size": sent}).json["width"] is None


def test_only_the_apps_own_classes_are_unpickled():
    field = PickleField()
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        assert field.loads(pickle.dumps([Size(2)], protocol)) == [Size(2)]
    for foreign in (os.getcwd, subprocess.Popen, Request, test_helpers):
        stored = pickle.dumps(foreign)
        assert field.loads(stored) == stored
        with pytest.raises(Invalid, match="pickler="):
            field.convert(foreign)
    imported = f"c{__name__}\nRequest\n.".encode()
    assert field.loads(imported) == imported


def test_helpers():
    assert JHTTPOk(location="http://localhost/a/1").json["location"] == "http://localhost/a/1"
    assert utils.DataProxy({"a": 1}).to_dict() == {"a": 1, "_type": "DataProxy"}
    assert utils.DataProxy({"_type": "Hat"}).to_dict() == {"_type": "Hat"}
