"""`search.triggers`: what another program writes is in the next search."""

import io
import uuid

import pytest
from pyramid.exceptions import ConfigurationError

from tests.sql.support import Project
from tests.support.processes import until

pytestmark = pytest.mark.databases("sqlite", "postgres")

MODELS = """
class Author(eng.ESBaseDocument):
    __tablename__ = "Order by"
    _nested_relationships = ["books"]
    id = eng.IntegerField(primary_key=True)
    name = eng.StringField(unique=True)
    books = eng.Relationship(document="Book", backref_name="author", order_by="Book.title")

class Country(eng.ESBaseDocument):
    __tablename__ = "countries"
    id = eng.IntegerField(primary_key=True)
    code = eng.StringField(unique=True)
    books = eng.Relationship(document="Book", backref_name="country")

class Book(eng.ESBaseDocument):
    __tablename__ = "books"
    _nested_relationships = ["author", "tags"]
    id = eng.IntegerField(primary_key=True, name="it's \\"100%\\"")
    title = eng.StringField()
    author_id = eng.ForeignKeyField(
        ref_document="Author", ref_column="Order by.id", ref_column_type=eng.IntegerField,
        ref_ondelete="CASCADE", ref_onupdate="CASCADE",
    )
    country_code = eng.ForeignKeyField(
        ref_document="Country", ref_column="countries.code", ref_column_type=eng.StringField,
        ref_ondelete="SET NULL", ref_onupdate="CASCADE",
    )
    tags = eng.Relationship(document="Tag", backref_name="books", backref_uselist=True)

class Tag(eng.BaseDocument):
    __tablename__ = "tags"
    name = eng.StringField(primary_key=True)
    note = eng.StringField()
"""
AUTHORS, KEY = '"Order by"', '"it\'s ""100%"""'


@pytest.fixture
def project(eng, database, tmp_path, apps):
    settings = {"search.triggers": "true", "search.merge_limit": "0", "search.check_rate": "0"}
    return Project(tmp_path, {**database.settings, **settings}, apps)


@pytest.fixture
def write(raw):
    """Runs SQL as a program with no rights on our tables, and with foreign keys on."""
    connection = raw.engine.raw_connection()
    cursor, role = connection.cursor(), f"writer_{uuid.uuid4().hex}"
    if raw.sqlite:
        cursor.execute("PRAGMA foreign_keys = ON")

    def run(*statements):
        for statement in statements:
            cursor.execute(statement)

    def drop_rights(tables):
        if not raw.sqlite:
            run(f"CREATE ROLE {role}", f"GRANT ALL ON {tables} TO {role}", f"SET ROLE {role}")
            run("SET search_path = public", "SET DateStyle = 'SQL, DMY'")

    run.drop_rights, run.cursor = drop_rights, cursor
    yield run
    if not raw.sqlite and raw(f"SELECT 1 FROM pg_roles WHERE rolname = '{role}'"):
        run("RESET ROLE", f"DROP OWNED BY {role}", f"DROP ROLE {role}")
    connection.close()


def assert_follows(api, after=""):
    """Each list, which the index gives, equals its items, which the database gives."""
    app = api.app.registry.nefertari
    for schema in app.catalog.schemas.values():
        if schema.is_indexed:
            url = f"/{schema.model.__tablename__}"
            listed = api.get(url).json["data"]
            assert len(listed) == schema.model.get_collection(_count=True), after
            items = [{**api.get(item["_self"]).json, "_score": None} for item in listed]
            assert listed == items, after


def health(api):
    return api.get("/_health").json


def test_every_kind_of_write_is_followed(project, raw, write):
    project.models(MODELS)
    lines = project.migrate()
    assert "Add the triggers that tell search of changes to books_tags" in lines
    assert project.migrate() == ["The database is up to date."]
    api = project.serve()
    write.drop_rights(f"{AUTHORS}, books, countries, tags, books_tags")
    statements = [
        f"INSERT INTO {AUTHORS} VALUES (1, 'Ann'), (2, 'Bob'), (3, 'Cy')",
        "INSERT INTO countries VALUES (1, 'fr'), (2, 'de')",
        "INSERT INTO books VALUES (1, 'a', 1, 'fr'), (2, 'b', 1, 'fr'), (3, 'c', 2, NULL)",
        "INSERT INTO tags VALUES ('stored:x', NULL), ('it''s', NULL), ('lookup:[', NULL)",
        "INSERT INTO books_tags VALUES (1, 'stored:x'), (2, 'stored:x'), (2, 'it''s')",
        "UPDATE tags SET note = 'embedded'",
        f"UPDATE {AUTHORS} SET name = 'Anne' WHERE id = 1",
        f"UPDATE books SET title = 'z' WHERE {KEY} = 1",
        f"UPDATE books SET author_id = 2, country_code = 'de' WHERE {KEY} = 2",
        f"UPDATE books SET {KEY} = 20 WHERE {KEY} = 2",
        f"UPDATE {AUTHORS} SET id = 10 WHERE id = 1",
        "UPDATE countries SET id = 10 WHERE id = 1",
        "UPDATE countries SET code = 'FR' WHERE id = 10",
        "UPDATE tags SET name = 'y' WHERE name = 'stored:x'",
        "UPDATE books_tags SET books_id = 3 WHERE books_id = 1",
        "DELETE FROM tags WHERE name = 'it''s'",
        "DELETE FROM countries WHERE id = 2",
        f"DELETE FROM {AUTHORS} WHERE id = 10",
    ]
    if raw.sqlite:
        statements += [
            "REPLACE INTO books VALUES (3, 'moved', 3, 'FR')",
            f"INSERT OR REPLACE INTO {AUTHORS} VALUES (4, 'Cy')",
            f"UPDATE OR REPLACE {AUTHORS} SET name = 'Cy' WHERE id = 2",
            "DELETE FROM books",
        ]
    else:
        write.cursor.copy_expert(f"COPY {AUTHORS} FROM STDIN", io.StringIO("7\tCopied\n"))
        assert api.get("/Order by?q=copied").json["total"] == 1
        statements += ["TRUNCATE books_tags", "TRUNCATE countries CASCADE"]
    for statement in statements:
        write(statement)
        assert_follows(api, statement)
    assert "repairs" not in health(api)

    project.stop()  # another tool's migration, of a table that a link by `code` leads to
    if raw.sqlite:
        write("PRAGMA foreign_keys = OFF", "CREATE TABLE new_countries (id, code)")
        write("DROP TABLE countries", "INSERT INTO books VALUES (9, 'a', NULL, 'fr')")
        write("ALTER TABLE new_countries RENAME TO countries")
    else:
        write("RESET ROLE", "DROP TABLE countries CASCADE", "ALTER TABLE books DROP author_id")
        write("INSERT INTO books VALUES (9, 'a', 'fr')", "TRUNCATE books CASCADE")


KEYS = {
    "UUIDField": "0e4b6bd2-5c8f-4a55-9a1e-2f4d3c2b1a00",
    "DateField": "2024-03-04",
    "DateTimeField": "2024-03-04T05:06:07.25Z",
    "TimeField": "05:06:07",
    "IntervalField": 90000.5,
    "DecimalField": "12.5",
    "FloatField": 0.1 + 0.2,
    "BooleanField": True,
    "BinaryField": "/" * 100,
}


def test_every_kind_of_key_is_followed(project, write):
    project.models(
        "".join(
            f"class {name}s(eng.ESBaseDocument):\n"
            f"    __tablename__ = '{name.lower()}'\n"
            f"    id = eng.{name}(primary_key=True)\n"
            "    title = eng.StringField()\n"
            for name in KEYS
        )
    )
    project.migrate()
    api = project.serve()
    write.drop_rights(", ".join(KEYS))
    for name, key in KEYS.items():
        url = f"/{name.lower()}"
        api.post_json(url, {"id": key})
        assert api.get(url).json["total"] == 1
        write(f"UPDATE {name} SET title = 'new'")
        assert api.get(f"{url}?q=new").json["total"] == 1, name
        write(f"DELETE FROM {name}")
        assert api.get(url).json["total"] == 0, name


def test_our_migrations_keep_the_triggers_and_one_command_removes_them(project, raw, write):
    def own_triggers():
        sql = "name FROM sqlite_master" if raw.sqlite else "proname FROM pg_proc"
        return [name for (name,) in raw(f"SELECT {sql}") if name.startswith("nefertari_outbox_")]

    project.item("name = eng.StringField()", "code = eng.StringField(unique=True)")
    api = project.serve()
    assert health(api)["status"] == "degraded"
    assert health(api)["error"] == "the triggers on items are missing. Run nefertari migrate"
    write("INSERT INTO items (id, name) VALUES (1, 'before')")
    assert project.migrate("--dry-run")[0].startswith("Add the triggers")
    assert not own_triggers()
    project.migrate()
    assert project.serve().get("/items?q=before").json["total"] == 1

    project.item("name = eng.StringField(required=True)")
    project.migrate("--allow-data-loss")
    api = project.serve()
    write("UPDATE items SET name = 'after'")
    assert api.get("/items?q=after").json["total"] == 1
    assert health(api)["status"] == "ok"

    project.use({**project.settings, "search.triggers": "false"})
    assert "--remove-triggers" in project.migrate()[0]
    assert own_triggers()
    assert project.migrate("--remove-triggers")[0].startswith("Remove the triggers")
    assert not own_triggers()
    write("DROP TABLE nefertari_outbox", "UPDATE items SET name = 'alone'")


def test_triggers_that_another_program_drops_are_put_back(project, write):
    project.item("name = eng.StringField()")
    project.migrate()
    api = project.serve()
    write(
        "BEGIN",
        "CREATE TABLE new_items (id BIGINT PRIMARY KEY, name VARCHAR)",
        "INSERT INTO new_items VALUES (1, 'unseen')",
        "DROP TABLE items",
        "ALTER TABLE new_items RENAME TO items",
        "COMMIT",
    )
    until(lambda: api.get("/items?q=unseen").json["total"], "the index is repaired")
    write("INSERT INTO items VALUES (2, 'seen')")
    assert api.get("/items?q=seen").json["total"] == 1


@pytest.mark.databases("postgres")
def test_partitions_are_followed_and_no_change_of_schema_fails_a_writer(project, raw, write):
    raw(
        "CREATE TABLE items (id integer PRIMARY KEY, name text) PARTITION BY RANGE (id)",
        "CREATE TABLE low PARTITION OF items FOR VALUES FROM (0) TO (10)",
        "CREATE TABLE high PARTITION OF items DEFAULT",
        "CREATE TABLE notes (id integer PRIMARY KEY)",
    )
    project.models(
        """
        class Item(eng.ESBaseDocument):
            __tablename__ = "items"
            id = eng.IntegerField(primary_key=True)
            name = eng.TextField()

        class Note(eng.ESBaseDocument):
            __tablename__ = "notes"
            id = eng.IntegerField(primary_key=True)
        """
    )
    project.migrate()
    api = project.serve()
    for statement in (
        "INSERT INTO low VALUES (1, 'a'), (2, 'b')",
        "UPDATE items SET id = 11 WHERE id = 1",
        "TRUNCATE low",
        "TRUNCATE items",
        "SET session_replication_role = replica; INSERT INTO notes VALUES (1)",
        "ALTER TABLE notes ALTER id TYPE bigint; INSERT INTO notes VALUES (2)",
    ):
        write(statement)
        assert_follows(api, statement)

    write("ALTER TABLE notes DISABLE TRIGGER USER", "INSERT INTO notes VALUES (3)")
    assert health(api)["triggers"] == "missing"
    write("ALTER TABLE notes ENABLE TRIGGER USER")
    until(lambda: api.get("/notes").json["total"] == 3, "the index is repaired")

    write("ALTER TABLE notes RENAME id TO key", "DELETE FROM notes", "TRUNCATE notes")
    project.stop()
    write("DROP TABLE nefertari_outbox", "INSERT INTO items VALUES (5, 'c')")
    assert raw("SELECT name FROM items") == [("c",)]


@pytest.mark.databases("mongodb")
def test_mongodb_refuses_the_setting(store):
    with pytest.raises(ConfigurationError, match=r"search\.triggers needs SQLite or PostgreSQL"):
        store(**{"search.triggers": "true"})
