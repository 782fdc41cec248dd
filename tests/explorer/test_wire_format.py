"""The explorer shows and edits a resource that has a wire format of its own."""

import pytest

from nefertari.resource import WireFormat


@pytest.mark.local
def test_a_resource_that_wraps_its_bodies(eng, make_api, browse):
    from playwright.sync_api import expect

    class Tree(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        name = eng.StringField()

    wire = WireFormat(item_key="tree", page_keys={"data": "trees", "total": None}, page_size=1)
    api = make_api(
        lambda config, root: root.add("tree", "trees", model=Tree, wire_format=wire),
        **{"nefertari.explorer": "true"},
    )
    api.post_json("/trees", {"trees": [{"name": "Oak"}, {"name": "Elm"}]})
    page = browse(api)
    page.goto("trees")
    expect(page.locator("tbody tr")).to_have_count(2)
    page.get_by_role("link", name="New Tree").click()
    page.locator("[data-field=name] input").fill("Ash")
    page.get_by_role("button", name="Create", exact=True).click()
    expect(page.get_by_role("heading", name="Ash")).to_be_visible()
    assert api.get("/trees/3").json["tree"]["name"] == "Ash"
