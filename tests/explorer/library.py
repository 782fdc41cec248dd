"""The app that the explorer's tests look at, and helpers to read its pages."""

import json
import re
from decimal import Decimal
from types import SimpleNamespace

from playwright.sync_api import expect

BROWSER = {"Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"}
EXPLORER = {"nefertari.explorer": "true", "nefertari.dates": "iso"}
AUTH = {
    "auth": "true",
    "auth_tkt_secret": "a-secret-for-the-explorer-tests-only",
    "auth.argon2.memory_cost": "8",
    "auth.argon2.time_cost": "1",
}
MARKUP = "<img src=x onerror=alert(1)> &amp; <mark>sea</mark> </script><!--"


def declare(eng):
    class Author(eng.ESBaseDocument):
        __tablename__ = "authors"
        code = eng.StringField(primary_key=True)
        name = eng.StringField()
        books = eng.Relationship(document="Book", backref_name="author")
        portrait = eng.Relationship(document="Portrait", uselist=False, backref_name="author")

    class Portrait(eng.BaseDocument):
        __tablename__ = "portraits"
        id = eng.IdField(primary_key=True)
        caption = eng.StringField()

    class Book(eng.ESBaseDocument):
        __tablename__ = "books"
        id = eng.IdField(primary_key=True)
        title = eng.StringField(required=True, help_text="As on the cover")
        genre = eng.ChoiceField(choices=["crime", "sea & sky", "travel"])
        in_print = eng.BooleanField()
        pages = eng.IntegerField(min_value=1)
        published = eng.DateField()
        sold = eng.BigIntegerField()
        price = eng.DecimalField()
        blurb = eng.TextField()
        scanned = eng.DateTimeField()
        opens = eng.TimeField()
        loan = eng.IntervalField()
        cover = eng.BinaryField()
        tags = eng.ListField(item_type=eng.StringField)
        scores = eng.ListField(item_type=eng.BigIntegerField)
        formats = eng.ListField(choices=["paper", "audio", "ebook"])
        details = eng.DictField()

    return SimpleNamespace(Author=Author, Portrait=Portrait, Book=Book)


def add_resources(root, models):
    root.add("book", "books", model=models.Book)
    author = root.add("author", "authors", model=models.Author)
    author.add("book", "books", model=models.Book)
    author.add("portrait", model=models.Portrait)
    root.add("portrait", "portraits", model=models.Portrait)


def stock(api):
    """30 books, of which every third is about the sea and every other is Ann's."""
    api.post_json("/authors", [{"code": "ann", "name": "Ann Lee"}, {"code": "b,ö", "name": "Bo"}])
    books = [
        {
            "title": f"{'Dry land' if number % 3 else 'The Sea'} {number}",
            "genre": ["crime", "sea & sky"][number % 5 == 0],
            "in_print": number <= 12,
            "pages": number * 10,
            "published": f"{1990 + number}-06-01",
            "author": ["ann", "b,ö"][number % 2],
        }
        for number in range(1, 31)
    ]
    return api.post_json("/books", books).json["data"]


def described(response):
    """What the server told the page's scripts."""
    assert response.content_type == "text/html"
    return json.loads(re.search(r'id="page">(.*?)</script>', response.text)[1])


def exactly(response):
    return json.loads(response.text, parse_float=Decimal)


def column(page, name):
    return page.locator(f'tbody td[data-label="{name}"]')


def expect_total(page, total):
    expect(page.locator(".total")).to_have_text(re.compile(rf"^{total} items?$"))
    expect(page.locator("[aria-busy]")).to_have_count(0)


def control(page, name):
    return page.get_by_label(name, exact=True)


def fill(page, **texts):
    for name, text in texts.items():
        control(page, name).fill(text)


def press(page, label):
    page.get_by_role("button", name=label, exact=True).last.click()


def save(page, label="Save"):
    """Press the button, and give the method and body of the write that it made."""
    with page.expect_request(lambda request: request.method != "GET") as sent:
        press(page, label)
    return sent.value.method, json.loads(sent.value.post_data or "null", parse_float=Decimal)
