"""The page of /openapi.json, and endpoints that are not a model's, in a real browser."""

import shlex

import pytest
from playwright.sync_api import expect

from nefertari.arguments import Argument
from nefertari.services import Service, action
from nefertari.view import ModelView
from tests.explorer.library import stock

pytestmark = pytest.mark.local


def test_the_interactive_docs(make_library, browse):
    api = make_library()
    stock(api)
    page = browse(api)
    page.goto("")
    page.get_by_role("link", name="Interactive docs").click()
    document = api.get("/openapi.json").json
    operations = sum(map(len, document["paths"].values()))
    expect(page.locator(".method")).to_have_count(operations)

    def operation(method, path):
        section = page.locator(f"#{document['paths'][path][method]['operationId']}")
        section.locator("> summary").click()
        return section

    create = operation("post", "/authors/{author_id}/books")
    create.locator("[name=author_id]").fill("b,ö")
    body = '{"title": "It\'s $HOME", "sold": 9223372036854775807}'
    create.locator("[name=body]").fill(body)
    assert shlex.split(create.locator(".curl code").inner_text()) == [
        *("curl", "-X", "POST", f"{page.base}authors/b,%C3%B6/books"),
        *("-H", "Content-Type: application/json", "--data-raw", body),
    ]
    create.get_by_role("button", name="Send request").click()
    expect(create.locator(".answer")).to_contain_text('"sold": 9223372036854775807')
    assert api.get("/books/31").json["author"] == "b,ö"

    operation("delete", "/books").get_by_role("button", name="Send request").click()
    expect(page.get_by_role("dialog")).to_contain_text("every row of the collection")
    page.keyboard.press("Enter")  # on Cancel
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert api.get("/books?_count").json["data"] == 31

    create.locator(".response").get_by_role("link", name="Book", exact=True).first.click()
    expect(page.locator("#schema-Book")).to_contain_text("As on the cover")
    page.evaluate("document.querySelectorAll('.section').forEach(each => each.open = true)")
    expect(page.locator(".trial")).to_have_count(operations)
    page.get_by_role("searchbox").fill("delete portraits/")
    expect(page.locator(".section:visible")).to_have_count(1)


def test_services_and_custom_actions(make_library, browse):
    scale = Service("scale", "/scale")

    @scale.get()
    def describe_scale(request):
        """Weighs files."""
        return {"unit": "byte"}

    @scale.post(arguments=[Argument("upload", location="file", required=True)])
    def weigh(request):
        return {"bytes": len(request.validated["upload"].file.read())}

    class ShelfView(ModelView):
        @action("GET")
        def spine(self, **kwargs):
            return {"text": self.context.title.upper()}

    def configure(config, root, models):
        config.add_service(scale)
        root.add("shelved", "shelf", model=models.Book, view=ShelfView)

    api = make_library(configure)
    api.post_json("/books", {"title": "Tides"})
    page = browse(api)
    page.goto("shelf/1")
    page.get_by_role("link", name="spine →").click()
    expect(page.locator(".json")).to_contain_text('"text": "TIDES"')
    page.get_by_role("link", name="Home").click()
    page.get_by_role("link", name="Weighs files.").click()
    expect(page.locator(".json")).to_contain_text('"unit": "byte"')

    operation = api.get("/openapi.json").json["paths"]["/scale"]["post"]["operationId"]
    page.goto(f"_explorer/docs#{operation}")
    upload = {"name": "a.txt", "mimeType": "text/plain", "buffer": b"12345"}
    page.locator("[name=upload]").set_input_files(upload)
    expect(page.locator(".curl")).to_contain_text("-F upload=@a.txt")
    page.get_by_role("button", name="Send request").click()
    expect(page.locator(".answer")).to_contain_text('"bytes": 5')
