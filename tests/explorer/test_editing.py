"""Writing in a real browser: forms, errors, conflicts and deleting."""

import json
from decimal import Decimal

import pytest
from playwright.sync_api import expect

from nefertari.view import BaseView, ModelView
from tests.explorer.library import control, exactly, fill, press, save

LONG_PRICE = "12345678901234567890.123456789012"


def edit(page, url, **texts):
    if page.url != page.base + url:
        page.goto(url)
    page.get_by_role("link", name="Edit").click()
    fill(page, **texts)
    write = save(page)
    expect(page.locator("dl.fields")).to_be_visible()
    expect(page.locator(".toast")).to_have_text("Saved")
    return write


def test_creating_with_every_type_of_field(make_library, browse):
    api = make_library()
    api.post_json("/authors", {"code": "al", "name": "Ann Lee"})
    page = browse(api)
    page.goto("books")
    page.get_by_role("link", name="New Book").click()
    fill(page, pages="0", sold="lots", author="nobody", details="{a")
    page.get_by_role("button", name="Create").click()
    expect(control(page, "details")).to_be_focused()
    expect(page.locator("[data-field=details] .field-error")).to_contain_text("is not valid JSON")
    fill(page, details='{"n": 9007199254740993}')
    save(page, "Create")
    for name, reason in [
        ("title", "is required"),
        ("pages", "must be at least 1"),
        ("sold", "'lots' is not an integer"),
        ("author", "nobody"),
    ]:
        expect(page.locator(f"[data-field={name}] .field-error")).to_contain_text(reason)
        expect(control(page, name)).to_have_attribute("aria-invalid", "true")
    expect(control(page, "title")).to_be_focused()

    fill(page, author="le")
    expect(page.get_by_role("listbox").get_by_role("option").first).to_have_text("Ann Lee al")
    fill(page, title="Tides", pages="12", sold=str(2**63 - 1), price=LONG_PRICE, author="al")
    fill(page, blurb="One\ntwo", published="2024-03-01", scanned="2024-03-01T08:30", opens="09:15")
    fill(page, loan="1.5", tags="b\n-a\nb", scores="-9007199254740993")
    control(page, "genre").select_option("sea & sky")
    control(page, "in_print").select_option("false")
    page.get_by_label("audio").check()
    upload = {"name": "c.bin", "mimeType": "image/png", "buffer": b"\x00\xff"}
    page.get_by_label("Read cover from a file").set_input_files(upload)
    expect(control(page, "cover")).to_have_value("AP8=")
    save(page, "Create")
    expect(page.locator(".toast")).to_have_text("Created Tides")

    stored = exactly(api.get("/" + page.url.removeprefix(page.base)))
    expected = {
        "title": "Tides",
        "pages": 12,
        "sold": 2**63 - 1,
        "price": Decimal(LONG_PRICE),
        "author": "al",
        "blurb": "One\ntwo",
        "published": "2024-03-01",
        "opens": "09:15:00",
        "scanned": "2024-03-01T08:30:00Z",
        "loan": Decimal("1.5"),
        "tags": ["b", "-a", "b"],
        "scores": [-(2**53) - 1],
        "genre": "sea & sky",
        "in_print": False,
        "cover": "AP8=",
        "formats": ["audio"],
        "details": {"n": 2**53 + 1},
    }
    assert {name: stored[name] for name in expected} == expected
    expect(page.locator("[data-field=sold] dd")).to_have_text(str(2**63 - 1))
    expect(page.locator("[data-field=price] dd")).to_have_text(LONG_PRICE)


@pytest.mark.local
def test_an_edit_stores_what_was_typed_and_nothing_else(make_library, browse):
    api = make_library()
    api.post_json("/authors", {"code": "ann"})
    book = {
        "title": " Two\r\nlines ",
        "blurb": "",
        "sold": 2**63 - 1,
        "price": LONG_PRICE,
        "scanned": "2024-03-01T08:00:00.000001Z",
        "tags": ["a", "b", "-c"],
        "scores": [-1, 2],
        "details": {"keep": 2**53 + 1, "drop": 1, "set": {"x": 1}},
        "author": "ann",
        "formats": ["ebook", "paper"],
        "pages": 5,
    }
    api.post_json("/books", book)
    expected = exactly(api.get("/books/1"))
    page = browse(api)
    page.goto("books/1?_fields=title#edit")
    page.get_by_role("button", name="Save").click()
    expect(page.locator(".outcome")).to_have_text("Nothing has changed.")

    details = {"keep": 2**53 + 1, "set": {"y": None}, "a.b": []}
    for texts, values, patch in [
        ({"sold": str(2**63 - 2), "pages": ""}, {"sold": 2**63 - 2, "pages": None}, "the same"),
        (
            {"tags": "a\nd", "scores": "2", "details": json.dumps(details)},
            {"tags": ["a", "d"], "scores": [2], "details": details},
            {
                "tags": ["d", "-b", "--c"],
                "scores": ["--1"],
                "details": {"set": {"y": None}, "a.b": [], "-drop": None},
            },
        ),
        ({"tags": "d\na"}, {"tags": ["d", "a"]}, None),
        ({"scores": "+2"}, {}, None),
        ({"tags": "d\na\n-a\n x\nd"}, {"tags": ["d", "a", "-a", " x", "d"]}, None),
        ({"details": '{"-a": 1, "__b": 2}'}, {"details": {"-a": 1, "__b": 2}}, None),
        ({"tags": "", "details": ""}, {"tags": [], "details": {}}, {"tags": None, "details": None}),
    ]:
        method, body = edit(page, "books/1", **texts)
        expected.update(values)
        assert exactly(api.get("/books/1")) == expected
        assert method == ("PATCH" if patch else "PUT")
        if patch:
            assert body == (values if patch == "the same" else patch)


@pytest.mark.local
def test_a_whole_write_is_not_made_at_a_hidden_cost(make_library, browse):
    def configure(config, root, models):
        view = type("NoPutView", (ModelView,), {"replace": None})
        root.add("copy", "copies", model=models.Book, view=view)

    api = make_library(configure, **{"nefertari.dates": "0.7"})
    book = {"title": "T", "tags": ["a", "b"], "scanned": "2024-03-01T08:00:00.5Z"}
    api.post_json("/books", {**book, "published": "2024-03-01"})
    page = browse(api)
    for url, message in [
        ("copies/1", "not reordered"),
        ("books/1", "would store scanned as shown"),
    ]:
        page.goto(f"{url}#edit")
        expect(control(page, "published")).to_have_value("2024-03-01")
        fill(page, tags="b\na")
        page.get_by_role("button", name="Save").click()
        expect(page.locator(".editor")).to_contain_text(message)
        assert api.get("/books/1").json["tags"] == ["a", "b"]
        if url == "copies/1":
            fill(page, tags="a\nb")  # or leaving would ask
    save(page, "Save anyway")
    expect(page.locator("[data-field=tags] .tag")).to_have_text(["b", "a"])


@pytest.mark.local
def test_conflicts_and_deleting(make_library, browse):
    api = make_library()
    api.post_json("/books", {"title": "First", "pages": 1, "tags": ["a"]})
    page = browse(api)
    page.goto("books/1#edit")
    fill(page, title="Mine", tags="a\nmine")
    api.patch_json("/books/1", {"title": "Theirs", "pages": 2, "tags": ["theirs"]})
    save(page)
    alert = page.get_by_role("alert")
    expect(alert).to_contain_text("someone else has changed this item")
    expect(alert.locator("tbody tr").first.locator("td")).to_have_text(["First", "Theirs", "Mine"])
    assert api.get("/books/1").json["title"] == "Theirs"
    save(page, "Save my changes anyway")
    expect(page.locator(".toast")).to_have_text("Saved")
    stored = api.get("/books/1").json
    assert (stored["title"], stored["pages"], stored["tags"]) == ("Mine", 2, ["a", "mine"])

    def delete():
        page.get_by_role("button", name="Delete").click()
        page.get_by_role("dialog").get_by_role("button", name="Delete").click()

    api.patch_json("/books/1", {"title": "Changed again"})
    delete()
    page.get_by_role("button", name="Show the current item").click()
    expect(page.locator("h1")).to_have_text("Changed again")
    delete()
    expect(page.locator(".toast")).to_have_text("Deleted Changed again")
    expect(page).to_have_url("books")
    api.get("/books/1", status=404)


@pytest.mark.local
def test_nested_singular_and_hand_written_resources(make_library, browse):
    options = {"colour": "red", "size": 1}

    class OptionsView(BaseView):
        def show(self):
            return options

        def update(self):
            options.update(self._json_params)
            return options

    def configure(config, root, models):
        class LatestView(BaseView):
            Model = models.Book

            def show(self):
                return models.Book.get_item(id=1)

            def update(self):
                return self.show().update(self._json_params, self.request)

        root.add("option", view=OptionsView)
        root.add("latest", view=LatestView)

    api = make_library(configure)
    api.post_json("/authors", {"code": "ann"})
    page = browse(api)
    page.goto("authors/ann/books#new")
    fill(page, title="Hers")
    expect(control(page, "author")).to_have_count(0)
    save(page, "Create")
    expect(page.locator("dl [data-field=author] a")).to_have_text("ann")

    page.goto("authors/ann/portrait")
    page.get_by_role("link", name="New Portrait").click()
    fill(page, caption="Smiling")
    save(page, "Create")
    expect(page.locator("[data-field=caption] dd")).to_have_text("Smiling")
    assert edit(page, "authors/ann/portrait", caption="Stern") == ("PATCH", {"caption": "Stern"})
    page.goto("authors/ann#edit")
    press(page, "Remove Hers")
    assert save(page) == ("PATCH", {"books": []})
    expect(page.locator(".toast")).to_have_text("Saved")

    edit(page, "latest", title="Revised")
    assert api.get("/books/1").json["title"] == "Revised"
    assert edit(page, "option", body='{"colour": "red", "size": 2}') == ("PATCH", {"size": 2})
    expect(page.locator("[data-field=size] dd")).to_have_text("2")
