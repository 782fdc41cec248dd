"""PostgreSQL that changes under a running app: restored, read-only, frozen or cut off."""

import pytest

pytestmark = [pytest.mark.databases("postgres"), pytest.mark.indexes("embedded")]


@pytest.fixture
def Book(eng):
    class Book(eng.BaseDocument):
        __tablename__ = "books"
        id = eng.IdField(primary_key=True)
        title = eng.StringField()

    return Book


def test_the_history_is_shared_and_changes_with_a_restore(Book, store):
    first, second = store(), store()
    before = first.history()
    first.notes.put("a", "write")
    assert before and first.history() == second.history() == before
    first.database.read(
        "ALTER TABLE nefertari_notes RENAME TO dumped; "
        "CREATE TABLE nefertari_notes (LIKE dumped INCLUDING ALL); "
        "INSERT INTO nefertari_notes SELECT * FROM dumped"
    )
    assert first.history() == second.history() != before
