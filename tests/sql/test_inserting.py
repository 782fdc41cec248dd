"""One new document is inserted without a flush, and nobody can tell."""

import pytest
import sqlalchemy as sa
import transaction

from nefertari_sqla import Session

pytestmark = pytest.mark.databases("sqlite", "postgres")


@pytest.fixture
def Seed(eng, store):
    class Seed(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        name = eng.StringField()
        tags = eng.ListField(item_type=eng.StringField)
        parent = eng.Relationship(
            document="Seed", uselist=False, backref_name="children", backref_uselist=True
        )

    store()
    return Seed


def test_the_document_belongs_to_the_session(Seed):
    parent = Seed().save()
    assert parent.children == []
    child = Seed(parent=parent).save()
    assert (parent.children, child.parent) == ([child], parent)
    assert Seed.get_item(id=child.id) is child

    child.name = "unsaved"
    child.tags.append("too")
    transaction.commit()

    stored = Seed.get_item(id=child.id)
    assert (stored.name, stored.tags, stored.parent.id) == ("unsaved", ["too"], parent.id)


def test_a_rollback_makes_it_new_again(Seed):
    seed = Seed(name="a").save()
    transaction.abort()
    assert Seed.get_collection(_count=True) == 0

    seed.save()

    assert [stored.name for stored in Seed.get_collection()] == ["a"]


def test_orm_listeners_hear_of_it(Seed):
    Seed().save()
    sa.event.listen(
        Seed, "before_insert", lambda mapper, link, seed: setattr(seed, "name", "heard")
    )

    key = Seed().save().id
    transaction.commit()

    assert Seed.get_item(id=key).name == "heard"


def test_the_orm_joins_the_same_transaction(Seed):
    for end, kept in ((transaction.abort, []), (transaction.commit, ["b", "c"])):
        Seed(name="a").save()
        Session.execute(sa.update(Seed).values(name="b"))
        Seed(name="c").save()
        end()

        assert [stored.name for stored in Seed.get_collection()] == kept
        transaction.abort()


def test_so_does_a_connection_that_names_its_engine(Seed):
    engine = Session.get_bind()
    Seed().save()

    link = Session.connection(bind_arguments={"bind": engine})

    assert link.scalar(sa.select(sa.func.count(Seed.id))) == 1


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("is_watched", [True, False])
def test_a_savepoint_undoes_it(Seed, is_first, is_watched):
    if is_watched:
        sa.event.listen(Session.get_bind(), "commit", lambda link: None)
    kept = [] if is_first else [Seed(name="kept").save().name]
    savepoint = Session.begin_nested()
    Seed(name="undone").save()
    savepoint.rollback()
    Seed(name="later").save()
    transaction.commit()

    assert [stored.name for stored in Seed.get_collection()] == [*kept, "later"]


@pytest.mark.parametrize("name", ["after_begin", "before_commit", "begin", "commit"])
def test_transaction_listeners_run_inside_the_transaction(Seed, name):
    counts = []

    def count(*arguments):
        link = arguments[-1] if name != "before_commit" else arguments[0].connection()
        cursor = link.connection.cursor()
        cursor.execute("SELECT count(*) FROM seed")
        counts.append(cursor.fetchone()[0])

    target = Session() if "_" in name else Session().get_bind()
    sa.event.listen(target, name, count)
    Seed().save()
    transaction.commit()

    assert counts == [1 if "commit" in name else 0]


@pytest.mark.parametrize("end", ["commit", "rollback"])
def test_later_listeners_find_the_transaction_over(Seed, end):
    counts = []

    def write_and_count(session):
        with session.get_bind().begin() as link:
            link.execute(sa.text("UPDATE seed SET name = 'heard'"))
            counts.append(link.scalar(sa.text("SELECT count(*) FROM seed")))

    sa.event.listen(Session(), f"after_{end}", write_and_count)
    Seed().save()
    transaction.commit() if end == "commit" else transaction.abort()

    assert counts == [1 if end == "commit" else 0]


def test_a_listener_that_fails_does_not_keep_the_write_lock(Seed):
    sa.event.listen(Session(), "after_commit", lambda session: 1 / 0)
    Seed().save()
    with pytest.raises(ZeroDivisionError):
        transaction.commit()
    transaction.abort()

    Seed().save()
    transaction.commit()

    assert Seed.get_collection(_count=True) == 2
