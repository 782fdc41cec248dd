"""Writes through SQLAlchemy's own API reach the outbox."""

import pytest
import sqlalchemy as sa
import transaction
from sqlalchemy.dialects import postgresql, sqlite

from nefertari.json_httpexceptions import JHTTPBadRequest
from nefertari_sqla import Session

pytestmark = pytest.mark.databases("sqlite", "postgres")


def test_native_writes_reach_the_outbox(eng, store, database):
    class Shelf(eng.ESBaseDocument):
        id = eng.StringField(primary_key=True)
        books = eng.Relationship(document="Book", backref_name="shelf", backref_ondelete="CASCADE")

    class Book(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        pages = eng.IntegerField(min_value=0)

    outbox = store().outbox
    insert = (sqlite if database.name == "sqlite" else postgresql).insert
    upsert = (
        insert(Book)
        .values(id=1, pages=1)
        .on_conflict_do_update(index_elements=["id"], set_={"pages": 9})
    )
    run = Session.execute

    def shelve():
        shelf = Session.get(Shelf, "s")
        shelf.books.append(Session.get(Book, 2))

    for number, (write, changed) in enumerate(
        [
            (lambda: Session.add_all([Shelf(id="s"), Book(pages=1)]), "s 1"),
            (lambda: run(upsert), "1"),
            (lambda: setattr(Session.get(Book, 1), "pages", 5), "1"),
            (lambda: run(sa.insert(Book), [{"pages": 2}, {"pages": 3}]), "2 3"),
            (lambda: run(sa.insert(Book.__table__).values(pages=4)), "4"),
            (shelve, "s 2"),
            (
                lambda: run(sa.update(Book).where(Book.pages < 4).values(pages=Book.pages + 9)),
                "2 3",
            ),
            (lambda: run(sa.update(Book), [{"id": 1, "pages": 6}]), "1"),
            (lambda: Book.get_collection(pages=6).order_by(None).update({"pages": 7}), "1"),
            (lambda: Session.query(Book).filter(Book.pages == 7).delete(), "1"),
            (lambda: Session.delete(Session.get(Book, 3)), "3"),
            (lambda: run(sa.delete(Shelf)), "s 2"),
        ]
    ):
        with transaction.manager:
            write()
        entries = outbox.read(["Shelf", "Book"], 100)
        assert {entry.key for entry in entries} == set(changed.split()), number
        outbox.remove([entry.id for entry in entries])

    with pytest.raises(JHTTPBadRequest, match="pages"), transaction.manager:
        Session.get(Book, 4).pages = -1
    transaction.begin()
    run(sa.text("DELETE FROM book"))
    transaction.abort()
    assert Session.execute(sa.select(Book.id, Book.pages)).all() == [(4, 4)]
    assert outbox.newest(["Book"]) is None


def test_what_a_commit_listener_writes_reaches_the_outbox(eng, store):
    class Book(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)

    def add_more(session):
        if not session.in_nested_transaction():
            Book(id=2).save()
            session.add(Book(id=3))

    outbox = store().outbox
    with transaction.manager:
        sa.event.listen(Session(), "before_commit", add_more)
        Book(id=1).save()

    assert sorted(entry.key for entry in outbox.read(["Book"], 9)) == ["1", "2", "3"]


def test_a_dynamic_relationship_of_the_orms_own(eng, store):
    class Shelf(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        books = sa.orm.relationship("Book", lazy="dynamic")

    class Book(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        shelf_id = sa.Column(sa.BigInteger, sa.ForeignKey("shelf.id"))

    store()
    shelf = Shelf().save()
    shelf.books.append(Book())
    shelf.books.append(Book())

    assert shelf.books.count() == 2
