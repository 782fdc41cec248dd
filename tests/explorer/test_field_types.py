"""Every kind has a form control, and an app's own field type is described like a built-in one."""

import re

import pytest
from playwright.sync_api import expect

from nefertari._explorer import _assets
from nefertari._explorer._models import CONTROLS
from nefertari.fields import Invalid, Kind, StringField
from tests.explorer.library import EXPLORER


class PlateField(StringField):
    is_keyword = True

    def convert(self, value):
        return super().convert(value).upper()

    def check(self, value):
        super().check(value)
        if "-" not in value:
            raise Invalid("needs a hyphen")

    def json_schema(self, iso):
        return {**super().json_schema(iso), "format": "plate"}


def test_every_kind_has_a_control_that_the_script_knows():
    table = re.search(r"const CONTROLS = {(.*?)};", _assets.files()["controls.js"].decode(), re.S)
    assert set(CONTROLS) == set(Kind)
    assert set(CONTROLS.values()) == {"json", *re.findall(r"(\w+): ", table[1])}


@pytest.mark.local
def test_an_apps_own_field_type(eng, make_api, browse):
    class Car(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        plate = PlateField()
        former = eng.ListField(item_type=PlateField)
        model = eng.StringField()

    api = make_api({"car/cars": Car}, **EXPLORER)
    components = api.get("/openapi.json").json["components"]
    fields, parameters = components["schemas"]["CarCreate"]["properties"], components["parameters"]
    assert fields["plate"]["format"] == fields["former"]["items"]["format"] == "plate"
    assert parameters["Car.plate"]["description"] == "Is this value."
    assert parameters["Car._search_fields"]["schema"]["items"]["enum"] == ["model"]

    page = browse(api)
    page.goto("cars#new")
    page.get_by_label("plate").fill("ab12")
    page.keyboard.press("Enter")
    expect(page.get_by_text("needs a hyphen").first).to_be_visible()
    page.get_by_label("plate").fill("ab-12")
    page.keyboard.press("Enter")
    expect(page.locator("[data-field=plate] dd")).to_have_text("AB-12")
