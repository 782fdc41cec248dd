"""Every kind has a form control, and an app's own field type is described like a built-in one."""

import re

import pytest
from playwright.sync_api import expect

from nefertari._explorer import _assets
from nefertari._explorer._models import CONTROLS
from nefertari.fields import Invalid, Kind, StringField
from tests.explorer.library import EXPLORER, column, control, expect_total, fill, press, save
from tests.support.processes import until

#: One pixel.
GIF = b"GIF89a\1\0\1\0\x80\0\0\0\0\0\xff\xff\xff,\0\0\0\0\1\0\1\0\0\2\2D\1\0;"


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


@pytest.mark.local
def test_files_points_counts_and_meaning(eng, make_api, browse):
    class Stall(eng.ESBaseDocument):
        _semantic_fields = ["name"]
        id = eng.UUIDField(primary_key=True)
        name = eng.StringField()
        photo = eng.FileField(content_types=["image/*"], max_size=1000)
        menu = eng.FileField()
        place = eng.GeoPointField()
        tags = eng.ListField(item_type=eng.StringField)
        dishes = eng.Relationship(document="Dish")
        dish_count = eng.CountField("dishes")

    class Dish(eng.BaseDocument):
        id = eng.IdField(primary_key=True)

    def upload(name, filename, content_type, content):
        file = {"name": filename, "mimeType": content_type, "buffer": content}
        control(page, name).set_input_files(file)

    def expect_photo():
        expect(page.locator("main img")).to_have_js_property("naturalWidth", 1)

    embedding = {"search.embedding_model": "tests.support.embedding.embed", "search.delay": "0"}
    api = make_api({"stall/stalls": Stall, "dish/dishes": Dish}, **EXPLORER, **embedding)
    api.post_json("/dishes", {})
    page = browse(api)
    page.goto("stalls#new")
    fill(page, name="Hot dog", place="48.85, 2.35", tags="a\nb")
    expect(control(page, "dish_count")).to_have_count(0)
    control(page, "dishes").press("ArrowDown")
    page.get_by_role("option", name="1").click()  # with no title, a row goes by its key
    for content_type, content, reason in [
        ("image/gif", GIF * 100, "the limit is 1 kB"),
        ("text/plain", b"Pie", "image/"),
    ]:
        upload("photo", "pie", content_type, content)
        press(page, "Create")
        expect(page.locator("[data-field=photo] .field-error")).to_contain_text(reason)
    upload("photo", "pie.gif", "image/gif", GIF)
    upload("menu", "<b>menu.svg", "image/svg+xml", b"<svg onload='alert(1)'/>")
    expect_photo()
    press(page, "Create")
    expect(page.locator("[data-field=place] dd")).to_have_text("48.85, 2.35")
    expect(page.locator("[data-field=dish_count] dd")).to_have_text("1")
    expect(page.locator("[data-field=menu] a")).to_contain_text("menu.svg 24 bytes")
    expect_photo()

    page.get_by_role("link", name="Edit").click()
    page.locator("[data-field=menu]").get_by_role("button", name="Remove").click()
    fill(page, tags="b\na")
    assert save(page)[0] == "PUT"
    expect(page.locator("[data-field=menu] dd")).to_have_text("null")
    (stall,) = api.get("/stalls").json["data"]
    assert stall["place"] == {"lat": 48.85, "lon": 2.35}
    assert api.get(stall["photo"]["url"]).body == GIF

    page.goto("stalls?place__near=48.86,2.35&_sort=_distance")
    expect(column(page, "_distance")).to_have_text("1.1 km")
    expect_photo()
    page.get_by_role("link", name="Remove filter: place is near").click()
    expect(page).to_have_url("stalls")

    until(lambda: api.get("/stalls?_search=puppy").json["total"], "the stall is embedded")
    page.get_by_role("searchbox").fill("puppy")
    expect(page.get_by_text("or a similar meaning")).to_be_visible()
    page.get_by_label("Search by").select_option("Words")
    expect(page).to_have_url("stalls?_search_mode=keyword&_search=puppy")
    expect_total(page, 0)
    expect(page.locator(".chip")).to_have_count(0)
