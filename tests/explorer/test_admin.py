"""The explorer as an admin, in a real browser: pickers, columns, selections and unsaved edits."""

import re

import pytest
import transaction
from playwright.sync_api import expect
from pyramid.authorization import ALL_PERMISSIONS, Allow, Everyone

from nefertari.acl import CollectionACL
from nefertari.view import ModelView
from tests.explorer.library import (
    AUTH,
    BROWSER,
    EXPLORER,
    MARKUP,
    column,
    control,
    described,
    expect_total,
    fill,
    press,
    save,
    stock,
)

pytestmark = pytest.mark.local


def options(page):
    return page.get_by_role("listbox").get_by_role("option")


def chosen(page, name):
    return page.locator(f"[data-field={name}] .chosen li")


def test_picking_related_rows(make_api, eng, browse):
    class Town(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        name = eng.StringField()

    class Person(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        first_name = eng.StringField()
        last_name = eng.StringField()
        title = eng.StringField()

        @classmethod
        def row_rule(cls, request, permission):
            return {"title__ne": "spy"}

    class Grade(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        wording = eng.StringField(required=True)

    class Club(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        name = eng.StringField()
        town = eng.Relationship(document="Town", uselist=False)
        grade = eng.Relationship(document="Grade", uselist=False)
        coach = eng.Relationship(document="Person", uselist=False)
        members = eng.Relationship(document="Person", backref_name="clubs", backref_uselist=True)

    models = {"club/clubs": Club, "town/towns": Town, "person/people": Person}
    api = make_api(models, **EXPLORER, **{"nefertari.max_limit": "5000"})
    towns = [f"Town {number}" for number in range(1, 5000)] + ["MÁLAGA", "Upper Ford", MARKUP]
    api.post_json("/towns", [{"name": name} for name in towns])
    with transaction.manager:
        spy = Person(first_name="Mata", last_name="Hari", title="spy").save()
        people = [Person(first_name="Ann", last_name=f"Lee {n}").save() for n in range(2, 36)]
        Person(first_name="Bo", last_name="Ek", title="Treasurer").save()
        gold, silver, _ = (Grade(wording=each).save() for each in ("Gold", "Silver", "Unused"))
        Club(name="Rowing", town=2705, grade=gold, coach=spy, members=[spy, *people]).save()
        Club(name="Chess", grade=silver).save()

    page = browse(api)
    page.goto("clubs")
    expect(column(page, "town")).to_have_text(["Town 2705", "null"])
    expect(column(page, "grade")).to_have_text(["Gold", "Silver"])  # no resource serves them
    press(page, "Add filter")
    page.get_by_label("Field").select_option("town")
    control(page, "Value").fill("town 2705")
    options(page).first.click()
    press(page, "Apply")
    expect(page.locator(".chip")).to_contain_text("town is Town 2705")
    expect_total(page, 1)
    page.get_by_role("link", name="Rowing").click()
    expect(page.locator("[data-field=grade] dd")).to_have_text("Gold")
    expect(page.locator("[data-field=members] a").last).to_have_text("Ann Lee 35")
    page.get_by_role("link", name="Edit").click()

    town = page.get_by_role("combobox", name="town")
    expect(town).to_have_value("Town 2705")
    for text, first in [
        ("malaga", "MÁLAGA 5000"),
        ("upper f", "Upper Ford 5001"),  # beyond the rows that one request gives
        ("<img", f"{MARKUP} 5002"),
        ("17", "Town 17 17"),
    ]:
        town.fill(text)
        expect(options(page).first).to_have_text(first)
    expect(page.locator("[data-field=town] [role=status]")).to_have_text(
        "20 shown. Type more to see others"
    )
    town.press("ArrowDown")
    expect(town).to_have_attribute(
        "aria-activedescendant", options(page).nth(1).get_attribute("id")
    )
    town.press("Escape")
    expect(town).to_have_attribute("aria-expanded", "false")
    town.fill("nowhere")
    press(page, "Save")
    expect(page.locator("[data-field=town] .field-error")).to_contain_text("choose from the list")
    page.keyboard.type("mal\n")  # Enter waits for the matches, and does not send the form
    expect(town).to_have_value("MÁLAGA")

    control(page, "grade").fill("sil")
    expect(options(page)).to_have_text(["Silver 2"])
    control(page, "grade").fill("3")
    page.get_by_role("option", name="Use the key “3”").click()

    members = control(page, "members")
    expect(chosen(page, "members")).to_have_count(30)
    members.fill("mata")
    expect(page.locator(".matches:visible")).to_have_text("No matches")
    for text, is_linked in [("treasurer", "false"), ("lee 35", "true")]:
        members.fill(text)
        expect(options(page)).to_have_attribute("aria-selected", is_linked)
        members.press("Enter")
    press(page, "Remove Ann Lee 2")
    expect(page.locator("[data-field=members] [role=status]")).to_have_text(
        "Removed Ann Lee 2. 33 chosen."
    )
    expect(chosen(page, "members").last).to_have_text("Bo Ek")
    kept = [*range(3, 35), 36]
    assert save(page) == ("PATCH", {"town": 5000, "grade": 3, "members": kept})
    expect(page.locator("[data-field=grade] dd")).to_have_text("Unused")
    with transaction.manager:
        club = Club.get_item(id=1)
        assert (club.coach.id, sorted(each.id for each in club.members)) == (1, [1, *kept])


def test_changing_and_deleting_selected_rows(make_library, browse):
    def configure(config, root, models):
        class ArchiveView(ModelView):
            def perform_delete(self, item):
                item.update({"genre": "travel"}, self.request)

            def get_key(self):
                return {6: 9}.get(key := super().get_key(), key)

        class KeepersACL(CollectionACL):
            def item_filter(self, permission):
                return {"pages__ne": 40} if permission == "delete" else None

            __acl__ = [(Allow, Everyone, ALL_PERMISSIONS)]

        root.add("kept", "archive", model=models.Book, view=ArchiveView)
        root.add("held", "holdings", model=models.Book, factory=KeepersACL, auth=True)

    api = make_library(configure)
    stock(api)
    api.patch_json("/books/1", {"tags": ["old", "keep"]})

    def ids(query):
        return [row["id"] for row in api.get(f"/books?{query}&_limit=50").json["data"]]

    def tick(number, **options):
        page.get_by_role("checkbox", name=re.compile(rf"^Select .* {number}$")).click(**options)

    def choose(name):
        page.get_by_label("Field").last.select_option(name)

    page = browse(api)
    page.goto("holdings")
    selection, dialog = page.get_by_label("Selection"), page.get_by_role("dialog").last
    tick(1)
    tick(3, modifiers=["Shift"])
    tick(2)
    page.get_by_role("link", name="Next").click()
    tick(30)
    expect(selection).to_contain_text("3 selected, 2 not on this page")
    press(page, "Change…")
    choose("pages")
    fill(dialog, pages="0")
    for _ in range(2):
        page.keyboard.press("Escape")
        expect(dialog).to_contain_text("Discard your changes?")
        page.keyboard.press("Escape")
    press(page, "Review")
    press(page, "Change 3 items")
    expect(page.locator(".field-error")).to_have_text("pages must be at least 1")
    fill(dialog, pages="7")
    press(page, "Change another field too")
    choose("tags")
    fill(dialog, tags="-new\nkeep")
    press(page, "Change another field too")
    choose("published")
    press(page, "Review")
    expect(dialog.locator(".plan li")).to_have_text(
        ["pages becomes 7", "tags gains -newkeep", "published is cleared"]
    )
    expect(dialog.locator(".row-list li")).to_have_text(
        ["Dry land 1 1", "The Sea 3 3", "The Sea 30 30"]
    )
    assert ids("pages=7") == []
    press(page, "Change 3 items")
    expect(page.locator(".toast")).to_have_text("3 items changed")
    expect(column(page, "pages").last).to_have_text("7")
    assert ids("pages=7") == ids("_missing_=published") == ids("tags__exact=-new") == [1, 3, 30]
    assert api.get("/books/1").json["tags"] == ["old", "keep", "-new"]

    page.get_by_label("Rows on a page").select_option("10")
    expect(column(page, "id")).to_have_text([str(number) for number in range(1, 11)])
    page.get_by_label("Select all on this page").check()
    tick(3)
    tick(6, modifiers=["Shift"])
    tick(4)
    api.delete("/books/2")
    press(page, "Delete…")
    page.keyboard.press("Enter")  # on Cancel
    press(page, "Delete…")
    press(page, "Delete 7 items")
    expect(dialog.get_by_role("heading")).to_have_text("5 of 7 items deleted")
    expect(dialog.locator(".row-list li")).to_have_text(
        [
            "Dry land 2 2It no longer exists.",
            "Dry land 4 4Not enough permissions to delete this Book",
        ]
    )
    assert ids("id__lte=11") == [3, 4, 5, 6, 11]
    expect(selection).to_contain_text("2 selected")

    # A view's own steps hold, and a URL that leads to another row is not written to.
    api.post_json("/books", {"id": 9, "title": "Bystander"})
    page.goto("archive")
    tick(5)
    tick(6)
    press(page, "Delete…")
    press(page, "Delete 2 items")
    expect(dialog.locator(".reason")).to_have_text("Its URL leads to another item.")
    assert ids("genre=travel") == [5]


def test_rows_are_selectable_only_for_what_the_caller_may_do(make_api, eng):
    class Memo(eng.BaseDocument):
        id = eng.IdField(primary_key=True)

    def configure(config, root):
        for name, granted, view in [
            ("read", "view", ModelView),
            ("edit", ("view", "update"), ModelView),
            ("keep", ALL_PERMISSIONS, type("KeepView", (ModelView,), {"delete": None})),
            ("own", ALL_PERMISSIONS, ModelView),
        ]:
            acl = type("ACL", (CollectionACL,), {"__acl__": [(Allow, Everyone, granted)]})
            root.add(name, f"{name}s", model=Memo, view=view, factory=acl)

    api = make_api(configure, **EXPLORER, **AUTH)
    assert [
        described(api.get(url, headers=BROWSER))["row_actions"]
        for url in ("/reads", "/edits", "/keeps", "/owns")
    ] == [[], ["update"], ["update"], ["delete", "update"]]


def test_a_wide_table(make_library, browse):
    api = make_library()
    stock(api)
    page = browse(api, viewport={"width": 1000, "height": 600})
    page.goto("books")
    headers, table = page.locator("thead th"), page.get_by_role("region", name="Rows")
    expect(headers).to_have_count(8)
    press(page, "Columns 8 of 18")
    press(page, "Show all")
    page.get_by_role("dialog").get_by_label("genre").uncheck()
    page.reload()
    expect(headers).to_have_count(17)
    expect(column(page, "genre")).to_have_count(0)
    expect(column(page, "author").first).to_have_text("Bo")

    scrolled = "table => [table.scrollLeft, table.scrollTop]"
    table.evaluate("table => table.scrollTo(420, 200)")
    for part in (page.get_by_role("link", name="title", exact=True), column(page, "title").nth(8)):
        expect(part).to_be_in_viewport(ratio=1)
    expect(column(page, "id").nth(8)).not_to_be_in_viewport()
    page.get_by_role("link", name="price", exact=True).dispatch_event("click")
    expect(page.locator("[aria-sort]")).to_have_text("price")
    assert table.evaluate(scrolled) == [420, 200]
    page.get_by_role("link", name="Next").click()
    expect(page.locator(".range")).to_have_text("21–30 of 30")
    assert table.evaluate(scrolled) == [420, 0]

    page.set_viewport_size({"width": 360, "height": 740})
    card = page.locator("tbody tr").first
    expect(card.locator("td:visible")).to_have_text(
        ["", "21", "The Sea 21", "false", "210", "2011-06-01", "Bo"]
    )
    assert all(cell.bounding_box()["x"] < 360 for cell in card.locator("td:visible").all())
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    press(page, "Columns 17 of 18")
    press(page, "Reset")
    expect(column(page, "genre")).to_have_count(10)


def test_unsaved_edits_and_how_values_read(make_api, eng, browse):
    class Shop(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        name = eng.StringField()
        rent = eng.DecimalField(scale=2)
        site = eng.StringField()
        email = eng.EmailField()
        notes = eng.TextField()

    api = make_api({"shop/shops": Shop}, **EXPLORER)
    rents = {"9.5": "9.50", "-3": "-3.00", "12345678901234567890.1": "12345678901234567890.10"}
    sites = [
        "HTTPS://a.example/?b=c",
        "javascript:alert(1)//https://",
        "https://a.example@b.example",
    ]
    rows = [{"rent": rent, "site": site} for rent, site in zip(rents, sites, strict=True)]
    rows[0].update(name="http://name.example", email="a?cc=b@c.example")
    rows[0].update(notes=f"(See http://d.example/e.) {MARKUP}")
    api.post_json("/shops", rows)
    page = browse(api)
    page.goto("shops")
    expect(column(page, "rent")).to_have_text(list(rents.values()))
    hrefs = "links => links.map(link => link.getAttribute('href'))"
    outside = page.locator("main a:not([href*='/api/'], [href^='#'])")
    assert outside.evaluate_all(hrefs) == ["HTTPS://a.example/?b=c", "mailto:a%3Fcc%3Db@c.example"]
    page.get_by_role("link", name="http://name.example").click()
    expect(page.locator("[data-field=notes] dd")).to_have_text(rows[0]["notes"])
    link = page.locator("[data-field=notes] a")
    expect(link).to_have_attribute("href", "http://d.example/e")
    expect(link).to_have_attribute("rel", "noopener noreferrer nofollow")

    edit = page.get_by_role("link", name="Edit")
    edit.click()
    expect(control(page, "rent")).to_have_value("9.50")
    page.get_by_role("link", name="Cancel").click()  # with no edits, nothing asks
    edit.click()
    fill(page, name="Unsaved")
    for leave in (
        page.get_by_role("link", name="Cancel").click,
        page.get_by_role("link", name="Home").click,
        page.go_back,
    ):
        leave()
        press(page, "Keep editing")
        expect(page).to_have_url("shops/1#edit")
    page.dialog_answers["beforeunload"] = False
    with page.expect_event("dialog"):
        page.evaluate("setTimeout(() => location.reload())")
    page.dialog_answers.clear()
    expect(control(page, "name")).to_have_value("Unsaved")
    page.go_back()
    press(page, "Discard changes")
    expect(page.locator("h1")).to_have_text("http://name.example")

    page.goto("shops#new")
    fill(page, name="First")
    press(page, "Save and add another")
    expect(page.locator(".toast")).to_have_text("Created First")
    fill(page, name="Second")
    page.get_by_label("Resources").get_by_role("link", name="shops").click()
    press(page, "Discard changes")
    expect_total(page, 4)
