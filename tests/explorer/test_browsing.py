"""Reading in a real browser: the root, collections and items."""

import csv
import json
import re
import shlex
from pathlib import Path

import pytest
from playwright.sync_api import expect

from nefertari.view import BaseView
from tests.explorer.library import MARKUP, column, expect_total, stock


def expect_facet(page, name, counts):
    rows = page.locator(f".facet[data-field={name}] li")
    expect(rows).to_have_text([f"{value}{count}" for value, count in counts.items()])


def bar_counts(page, name):
    labels = page.locator(f".facet[data-field={name}] a.bin").evaluate_all(
        "bars => bars.map(bar => bar.ariaLabel)"
    )
    return [int(label.rpartition(": ")[2]) for label in labels]


def test_searching_a_collection(make_library, browse):
    api = make_library()
    stock(api)
    page = browse(api)
    page.goto("")
    page.get_by_role("link", name="books Searchable · 30 items").click()
    expect_facet(page, "genre", {"crime": 24, "sea & sky": 6})
    expect_facet(page, "author", {"Ann Lee": 15, "Bo": 15})
    expect_total(page, 30)
    assert sum(bar_counts(page, "pages")) == sum(bar_counts(page, "published")) == 30

    page.get_by_label("Query syntax").check()
    page.get_by_role("searchbox").press_sequentially("SEA title:sea\n")
    expect(page).to_have_url("books?q=SEA+title:sea")
    expect_total(page, 10)
    expect(column(page, "title").locator("mark")).to_have_text(["Sea"] * 10)
    expect_facet(page, "in_print", {"false": 6, "true": 4})
    assert sum(bar_counts(page, "pages")) == 10

    page.get_by_role("checkbox", name="sea & sky").check()
    expect_total(page, 2)
    expect_facet(page, "genre", {"crime": 8, "sea & sky": 2})
    expect_facet(page, "author", {"Ann Lee": 1, "Bo": 1})
    page.get_by_role("checkbox", name="crime").check()
    expect_total(page, 10)
    page.get_by_role("checkbox", name="Bo").check()
    expect_total(page, 5)
    page.locator("[data-field=published] a.bin").last.click()
    expect(column(page, "title")).to_have_text(["The Sea 27"])

    page.reload()
    expect_total(page, 1)
    expect(page.get_by_role("checkbox", name="Bo")).to_be_checked()
    for total in (5, 10, 2, 10, 30):
        page.go_back()
        expect_total(page, total)
    expect(page.get_by_role("searchbox")).to_have_value("")
    page.go_forward()
    expect(page.get_by_role("searchbox")).to_have_value("SEA title:sea")


@pytest.mark.local
def test_each_search_is_one_request_and_the_last_one_wins(make_library, browse):
    api = make_library()
    stock(api)
    page = browse(api)
    page.goto("books")
    expect_facet(page, "author", {"Ann Lee": 15, "Bo": 15})
    expect_total(page, 30)
    sent, held = [], []

    def note(request):
        if request.resource_type == "fetch":
            sent.append(request.url)

    page.on("request", note)
    page.route(re.compile(r"_search=the&"), lambda route: held.append(route))

    with page.expect_request(re.compile(r"_search=the&")):
        page.get_by_role("searchbox").fill("the")
    page.get_by_role("searchbox").fill("dry lan")
    expect_total(page, 20)
    held[0].continue_()
    expect_facet(page, "in_print", {"false": 12, "true": 8})
    expect(column(page, "title").first.locator("mark")).to_have_text(["Dry", "land"])
    assert column(page, "title").first.inner_text().startswith("Dry land")
    expect(page).to_have_url("books?_search=dry+lan")
    page.remove_listener("request", note)
    assert len(sent) == 2 and all("_facets=" in url for url in sent)
    page.locator("[data-field=pages]").get_by_role("button", name="Show histogram").click()
    expect(page.locator("[data-field=pages] a.bin").first).to_be_visible()
    assert sum(bar_counts(page, "pages")) == 20
    expect_total(page, 20)

    only_some = page.get_by_text("Nothing has all of these words")
    expect(only_some).to_have_count(0)
    page.get_by_role("searchbox").fill("land submarine")
    expect(only_some).to_be_visible()
    page.get_by_label("Query syntax").check()
    expect(page).to_have_url("books?q=land+submarine")
    expect_total(page, 0)


@pytest.mark.local
def test_sorting_paging_filters_and_downloads(make_library, browse):
    api = make_library()
    stock(api)
    page = browse(api)
    page.goto("books?_page=1&_limit=10")
    expect(page.locator(".range")).to_have_text("11–20 of 30")
    for first in ("10", "300"):
        page.get_by_role("link", name="pages", exact=True).click()
        expect(column(page, "pages").first).to_have_text(first)
    page.get_by_role("link", name="Last").click()
    expect(column(page, "pages").first).to_have_text("100")
    expect(page).to_have_url("books?_limit=10&_sort=-pages&_start=20")

    page.get_by_role("button", name="Add filter").click()
    page.get_by_label("Field").select_option("pages")
    page.get_by_label("Condition").select_option("gt")
    page.get_by_label("Value", exact=True).fill("50")
    page.keyboard.press("Enter")
    expect_total(page, 25)
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    rows = csv.DictReader(Path(download.value.path()).read_text().splitlines())
    assert [int(row["pages"]) for row in rows] == list(range(300, 50, -10))

    page.get_by_label("Query syntax").check()
    page.get_by_role("searchbox").fill("it's $(x) `y` [1] {2} \"!")
    expect_total(page, 0)
    assert shlex.split(page.locator(".curl code").inner_text()) == ["curl", page.url]
    page.get_by_role("searchbox").fill("lan")
    hint = page.get_by_role("link", name="beginnings and similar spellings")
    expect(hint).to_have_attribute("href", re.compile("_search=lan"))  # not the last text's
    hint.click()
    expect_total(page, 16)

    page.goto("books?pages=many")
    expect(page.get_by_role("alert")).to_contain_text("'many' is not an integer")
    page.get_by_role("link", name="Remove filter").click()
    expect_total(page, 30)
    expect_facet(page, "genre", {"crime": 24, "sea & sky": 6})


@pytest.mark.local
def test_each_bar_leads_to_the_rows_that_it_counts(make_library, browse):
    api = make_library()
    extremes = {
        "pages": [1, 2, 3, 2**31 - 1],
        "sold": [-(2**63), 0, 2**53 + 1, 2**63 - 1],
        "price": ["-0.3", "0.0000001", "0.1", "0.3"],
        "published": ["0001-01-01", "0099-12-31", "2024-02-29", "9999-12-31"],
        "scanned": [f"1969-12-31T23:59:{second}Z" for second in ("50", "55", "55.5", "59.999999")],
        "loan": [0, 0.5, 60, 86400],
    }
    rows = zip(*extremes.values(), strict=True)
    api.post_json("/books", [dict(zip(extremes, row, strict=True), title="T") for row in rows])
    page = browse(api)
    page.goto("books")
    page.evaluate("document.querySelectorAll('.facet').forEach(each => each.open = true)")
    for name in extremes:
        bars = page.locator(f"[data-field={name}] a.bin")
        expect(bars.first).to_be_visible()
        urls = [bar.get_attribute("href").removeprefix("/api") for bar in bars.all()]
        counts = [api.get(url).json["total"] for url in urls]
        assert counts == bar_counts(page, name)
        assert sum(counts) == 4 and len(counts) > 1, name


@pytest.mark.local
def test_stored_text_stays_text(make_library, browse):
    api = make_library()
    key = "<b>a?b#c%"
    api.post_json("/authors", {"code": key, "name": MARKUP})
    details = {"__proto__": {"a": 1}, "_self": "javascript:alert(1)", MARKUP: MARKUP}
    api.post_json("/books", {"title": MARKUP, "author": key, "tags": [MARKUP], "details": details})
    page = browse(api)
    page.goto("books?q=sea")
    expect(column(page, "title")).to_have_text(MARKUP)
    expect(column(page, "title").locator("mark")).to_have_text(["sea"])
    expect_facet(page, "author", {MARKUP: 1})
    column(page, "title").get_by_role("link").click()
    expect(page.locator("h1")).to_have_text(MARKUP)
    assert json.loads(page.locator("[data-field=details] dd").inner_text()) == details
    page.locator("[data-field=author] a").click()
    expect(page.locator("[data-field=code] dd")).to_have_text(key)
    page.get_by_role("link", name="Edit").click()
    expect(page.get_by_label("name")).to_have_value(MARKUP)
    expect(page.locator("main img")).to_have_count(0)


@pytest.mark.local
def test_every_kind_of_resource(make_library, browse):
    def configure(config, root, models):
        class ShortBooksView(BaseView):
            Model = models.Book

            def index(self):
                self._query_params["pages__lte"] = 30
                return self.get_collection_es()

        class ColoursView(BaseView):
            Model = models.Book

            def index(self):
                return ["red", 2**63 - 1]

        class StoredBooksView(BaseView):
            Model = models.Book

            def index(self):
                return self.Model.get_collection(**self._query_params)

        root.add("stored", "stored_books", view=StoredBooksView)
        root.add("short", "shorts", view=ShortBooksView)
        root.add("colour", "colours", view=ColoursView)

    api = make_library(configure)
    stock(api)
    api.post_json("/portraits", {"caption": "Smiling", "author": "ann"})
    page = browse(api)
    page.goto("")
    page.get_by_role("searchbox").fill("ann 30")
    page.keyboard.press("Enter")
    expect_facet(page, "type", {"Author": 1, "Book": 1})
    page.get_by_role("link", name="Ann Lee").filter(has=page.locator("mark")).click()
    page.get_by_role("link", name="books →").click()
    expect_total(page, 15)
    page.get_by_label("Breadcrumbs").get_by_role("link", name="ann").click()
    page.get_by_role("link", name="portrait →").click()
    expect(page.locator("[data-field=caption] dd")).to_have_text("Smiling")

    page.goto("portraits")
    expect(column(page, "author")).to_have_text(["Ann Lee"])
    expect(page.locator("input[type=search], .facets")).to_have_count(0)
    page.goto("shorts")
    expect_total(page, 3)
    expect_facet(page, "genre", {"crime": 3})
    expect(page.locator(".histogram")).to_have_count(0)  # they would count all 30
    expect(page.get_by_role("link", name="New")).to_have_count(0)
    page.goto("stored_books")  # the database has no facets
    expect_total(page, 30)
    expect(page.locator(".facets")).to_be_hidden()
    page.goto("colours")
    expect(page.locator(".json")).to_contain_text("9223372036854775807")
    expect(page.locator("input[type=search], .facets")).to_have_count(0)
    page.goto("nowhere")
    expect(page.get_by_role("alert")).to_contain_text("404")


@pytest.mark.local
def test_without_aggregations_there_are_no_histograms(make_library, browse):
    api = make_library(**{"elasticsearch.enable_aggregations": "false"})
    stock(api)
    page = browse(api)
    page.goto("books?q=sea")
    expect_total(page, 14)
    expect(page.locator("[data-field=pages] .facet-body")).to_have_text("30 to 300")
    expect(page.locator(".histogram, [role=alert]")).to_have_count(0)


@pytest.mark.local
def test_by_keyboard(make_library, browse):
    api = make_library()
    stock(api)
    page = browse(api)
    page.goto("books")
    expect_total(page, 30)

    def tab_to(locator):
        for _ in range(40):
            page.keyboard.press("Tab")
            if locator.evaluate("element => element === document.activeElement"):
                return
        pytest.fail(f"Tab does not reach {locator}")

    page.keyboard.type("/sea\n")
    expect(page.get_by_role("searchbox")).to_have_value("sea")
    expect_total(page, 14)
    tab_to(box := page.get_by_role("checkbox", name="true"))
    page.keyboard.press("Space")
    expect_total(page, 6)
    expect(box).to_be_focused()
    tab_to(page.locator("[data-field=pages] a.bin").first)
    page.keyboard.press("ArrowRight")
    page.keyboard.press("Enter")
    expect(column(page, "pages")).to_have_text(["50"])
    expect_total(page, 1)
    tab_to(header := page.get_by_role("link", name="title", exact=True))
    page.keyboard.press("Enter")
    expect(page.locator("[aria-sort=ascending]")).to_have_text("title")
    expect(header).to_be_focused()


CONTRAST = """() => {
  const luminance = (colour) => {
    const [r, g, b] = colour.match(/[\\d.]+/g).map((part) => ((part / 255 + 0.055) / 1.055) ** 2.4);
    return 0.2126 * r + 0.7152 * g + 0.0722 * b;
  };
  const behind = (element) => {
    const colour = getComputedStyle(element).backgroundColor;
    return colour.startsWith("rgb(") ? colour : behind(element.parentElement);
  };
  const ratios = [...document.querySelectorAll("body *")]
    .filter((each) => each.checkVisibility() && [...each.childNodes].some((node) => node.data))
    .map((each) => [getComputedStyle(each).color, behind(each)].map(luminance))
    .map((pair) => (Math.max(...pair) + 0.05) / (Math.min(...pair) + 0.05));
  return [Math.min(...ratios), luminance(behind(document.body))];
}"""


@pytest.mark.local
def test_phone_width_in_light_and_dark(make_library, browse):
    api = make_library()
    stock(api)
    api.patch_json("/books/3", {"title": "Sea " + "w" * 200, "details": {"a": "w" * 200}})
    page = browse(api, viewport={"width": 320, "height": 640})
    for url, last in [
        ("", ".card"),
        ("books?q=sea&genre__exact=crime", "mark"),
        ("books/3", "dd"),
        ("books/3#edit", ".field"),
        ("_explorer/docs#list_books", ".trial"),
    ]:
        page.goto(url)
        expect(page.locator(last).first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 320, url
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            contrast, background = page.evaluate(CONTRAST)
            assert contrast >= 4.5, (url, scheme)
            assert (background > 0.5) == (scheme == "light")
    page.goto("books")
    page.get_by_text("Narrow down").click()
    expect_facet(page, "genre", {"crime": 24, "sea & sky": 6})
