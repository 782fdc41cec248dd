"""Commands are few, and their number does not grow with the number of rows."""

import pytest
import transaction

from tests.mongodb.support import ON_MONGODB, recorded

pytestmark = ON_MONGODB

MANY = 150  # more than the first batch of a cursor


def fill(library):
    library.Author._create_many({"id": f"a{n}"} for n in range(MANY))
    library.Book._create_many({"title": f"t{n}", "author": f"a{n}"} for n in range(MANY))
    library.Note._create_many({"id": n, "book": b.id} for n, b in enumerate(library.Book.objects))


def test_pages(api, library, watchers):
    fill(library)

    def over_http(path, size):
        rows = api.get(f"{path}_limit={size}").json["data"]
        assert len(rows) == size

    def through_attributes(size):
        notes = library.Note.get_collection(_limit=size)
        assert len({note.book.author.books[0].title for note in notes}) == size

    def as_dicts(size):
        authors = [author.to_dict() for author in library.Author.objects[:size]]
        assert [len(author["books"][0]["notes"]) for author in authors] == [1] * size

    def commands_for(read, size):
        with recorded(watchers) as commands:
            read(size)
        return [next(iter(command)) for command in commands]

    api.get("/authors")  # the index catches up
    for read in (
        lambda size: over_http("/notes?", size),
        lambda size: over_http("/notes?_sort=-text&", size),
        lambda size: over_http("/authors?", size),
        through_attributes,
        as_dicts,
    ):
        few, many = commands_for(read, 2), commands_for(read, MANY)
        assert few == many
        assert 1 <= len(many) <= 6, many


def test_bulk_writes(library, store, watchers):
    store()
    fill(library)
    Book = library.Book
    for write in (
        lambda books: Book._update_many(books, {"tags": ["x"], "pages": len(books)}),
        Book._delete_many,
    ):
        counts = []
        for size in (2, MANY - 2):
            books = list(Book.objects.order_by("id" if size == 2 else "-id")[:size])
            with recorded(watchers) as commands:
                assert write(books) == size
            counts.append(len(commands))
        assert counts[0] == counts[1]
    assert Book.objects.count() == library.Note.objects.count() == 0


def test_a_new_row_is_not_read_back(api, watchers):
    book = {"title": "a", "printed": "2020-01-02T03:04:05.678901Z", "details": {"$a": [1, 2.5]}}
    with recorded(watchers) as commands:
        created = api.post_json("/books", book).json
    assert [next(iter(c)) for c in commands] == ["insert", "insert", "commitTransaction"]
    assert api.get(created["_self"]).json == created


@pytest.mark.parametrize(
    ("change", "texts"),
    [
        (lambda note: note.update({"text": "b"}), ["b"]),
        (lambda note: type(note).objects.update(text="b"), ["b"]),
        (lambda note: note._get_collection().update_one({}, {"$set": {"text": "b"}}), ["b"]),
        (lambda note: note.delete(), []),
        (lambda note: note.book.delete(), []),
        (lambda note: transaction.abort(), []),
    ],
    ids=["update", "query set", "driver", "delete", "cascade", "abort"],
)
def test_a_new_row_is_read_once_it_has_changed(library, store, change, texts):
    opened = store()
    with transaction.manager:
        note = library.Note(text="a", book=library.Book().save()).save()
        change(note)
        assert [row["text"] for row in opened.fetch(note.__schema__, [note.id])] == texts
