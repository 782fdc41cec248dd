"""What can go wrong at `pcreate --from-database`, and what users do to the project later."""

import re

import pytest
import sqlalchemy as sa
from pyramid.exceptions import ConfigurationError
from sqlalchemy import orm

from nefertari_sqla._reflection import _models
from nefertari_sqla._reflection._naming import field_name, is_secret_name, plural, singular, snake
from tests.support.backends import ROOT

BOTH = pytest.mark.databases("sqlite", "postgres")
SMALL = """
CREATE TABLE users (id integer PRIMARY KEY, name varchar(9) NOT NULL UNIQUE,
    nick text, age integer);
CREATE INDEX ix_users_nick ON users (nick);
CREATE TABLE "Posts" (code text PRIMARY KEY, user_id integer NOT NULL REFERENCES users);
INSERT INTO users VALUES (1, 'ann', 'a', 30);
INSERT INTO "Posts" VALUES ('a', 1), ('b', 1)
"""
OWN_MODEL = """
class Review(eng.ESBaseDocument):
    id = eng.IdField(primary_key=True)
    post = eng.Relationship("Post", uselist=False, backref_name="reviews", backref_uselist=True)


class User("""


@BOTH
def test_no_edit_of_the_models_alters_the_tables(shop):
    shop.load(SMALL)
    definitions = shop.definitions()
    shop.create()
    with pytest.raises(ConfigurationError, match="Run: nefertari migrate"):
        shop.serve()
    assert "Create table nefertari_notes" in shop.migrate("--dry-run")
    listed = (
        "SELECT name FROM sqlite_master"
        if shop.name == "sqlite"
        else "SELECT relname FROM pg_class"
    )
    assert "nefertari" not in str(shop.sql(listed))
    shop.migrate()

    shop.edit_models("required=True, unique=True, max_length=9", "max_length=2, index=True")
    shop.edit_models("    nick = eng.StringField()\n", "")
    shop.edit_models("age = eng.", "age = eng.StringField(required=True, unique=True)  # ")
    shop.edit_models("\nclass User(", OWN_MODEL)
    assert "Create table review" in shop.migrate("--allow-data-loss")
    assert shop.migrate().endswith("The database is up to date.\n")
    assert not (shop.folder / "migrations").exists()
    assert shop.serve().get("/users?_search=ann").json["data"][0]["age"] == "30"
    shop.sql("INSERT INTO review (post_id) VALUES ('b')")
    shop.sql("""DELETE FROM "Posts" WHERE code = 'b'""", foreign_keys=True)
    assert shop.sql("SELECT post_id FROM review") == [(None,)]
    shop.serve(auth="true").get("/users", status=403)
    assert {row for row in shop.definitions() if "review" not in str(row)} == definitions

    shop.edit_models("    age = ", "    size = eng.IntegerField()\n    age = ")
    assert "table users has no column size. Nefertari never alters" in shop.migrate(status=1)
    with pytest.raises(ConfigurationError, match="users has no column size"):
        shop.serve()


@BOTH
def test_keys_that_are_padded_or_ignore_case(shop):
    is_sqlite = shop.name == "sqlite"
    text = "text COLLATE NOCASE" if is_sqlite else "citext"
    shop.load(f"""{"" if is_sqlite else "CREATE EXTENSION citext;"}
        CREATE TABLE units (code char(4) PRIMARY KEY, name text);
        CREATE TABLE tags (name {text} PRIMARY KEY);
        CREATE TABLE notes (id integer PRIMARY KEY, tag_id {text} REFERENCES tags);
        CREATE TABLE units_tags (unit_id char(4) REFERENCES units, tag_id {text} REFERENCES tags);
        INSERT INTO units VALUES ('kg', 'kilo');
        INSERT INTO tags VALUES ('a');
        INSERT INTO notes VALUES (1, 'a'), (2, 'A'), (3, NULL);
        INSERT INTO units_tags VALUES ('kg', 'A')""")
    shop.create()
    shop.migrate()
    api = shop.serve(allow_writes="true")
    shop.sql("UPDATE units SET name = 'kilogram'")
    assert [row["name"] for row in api.get("/units").json["data"]] == ["kilogram"]
    api.put_json("/tags/a", api.get("/tags/a").json)
    assert api.patch_json("/tags/a", {"notes": [3]}).json["notes"] == [3]
    assert shop.sql("SELECT tag_id FROM notes ORDER BY id") == [(None,), ("A",), ("a",)]
    assert shop.sql("SELECT tag_id FROM units_tags") == [("A",)]


@pytest.mark.local
def test_later_rows_that_do_not_fit_break_nothing(shop, monkeypatch):
    monkeypatch.setattr(_models, "_LONGEST_LIST", 1)
    shop.load(SMALL)
    monkeypatch.chdir(shop.folder.parent)
    report = shop.create(f"sqlite:///{shop.url.rpartition('/')[2]}")
    assert "Rows of users do not list their rows by Posts.user_id" in report
    monkeypatch.chdir(shop.folder)
    shop.migrate()
    api = shop.serve()
    shop.sql(
        "INSERT INTO users VALUES (2, x'626f62', 7, 'old'), (3, 'a' || char(0) || 'b', '', 1e99)"
    )
    shop.sql("""INSERT INTO "Posts" VALUES (NULL, 1), ('c/d', 'nobody')""")
    for _ in ("as they arrive", "at a restart"):
        (bob,) = api.get("/users?_search=bob").json["data"]
        assert (bob["name"], bob["nick"], bob["age"], "posts" in bob) == ("bob", "7", None, False)
        assert [row["name"] for row in api.get("/users").json["data"]] == ["ann", "bob", "a\0b"]
        assert [row["code"] for row in api.get("/posts").json["data"]] == ["a", "b", "c/d"]
        api = shop.serve(**{"search.path": str(shop.folder / "another")})


@BOTH
def test_a_database_that_cannot_be_served_makes_no_project(shop, tmp_path):
    (tmp_path / "notes.txt").write_text("This is not a database, but it is long enough. " * 9)
    shop.load("SELECT 1")
    assert "There are no tables" in shop.create(status=1)
    shop.load("CREATE VIEW one AS SELECT 1")
    assert "can be served:\n  one: a view" in shop.create(status=1)
    elsewhere = sa.make_url(shop.url).set(database="absent")
    complaints = {
        "sqlite": {
            f"sqlite:///{tmp_path}/absent": "no such file",
            "sqlite://": "no such file",
            str(tmp_path / "notes.txt"): "not a database",
            "mysql://ann:swordfish@localhost/shop": "must start with",
        },
        "postgres": {
            elsewhere.set(username="nobody", password="swordfish").render_as_string(
                False
            ): "nobody",
            elsewhere.render_as_string(False): "absent",
            "postgresql://ann:a@swordfish@localhost/shop": "%40",
            "postgresql://ann:swordfish": "not a URL",
        },
    }
    for url, complaint in complaints[shop.name].items():
        output = shop.create(url, status=1)
        assert complaint in output and "swordfish" not in output and output.count("\n") == 1
    assert not shop.folder.exists() and not (tmp_path / "absent").exists()


@pytest.mark.databases("postgres")
def test_a_password_goes_only_into_the_env_file(shop):
    shop.load(SMALL)
    url = sa.make_url(shop.url)
    url = url.set(password=url.password or "swordfish").render_as_string(False)
    assert url not in shop.create(url)
    files = [path for path in shop.folder.rglob("*") if path.is_file()]
    assert [path.name for path in files if url in path.read_text()] == [".env"]


@pytest.mark.local
def test_the_manual_shows_what_is_generated(shop):
    page = (ROOT / "docs" / "existing-database.md").read_text("utf-8")
    blocks = dict(re.findall(r"```(sql|python)\n(.*?)```", page, re.DOTALL))
    more = """CREATE TABLE gig (id INTEGER PRIMARY KEY, at DATETIME, ended DATETIME,
        guest_artist_id REFERENCES Artist, season DATE, hall TEXT);
        INSERT INTO gig (at, season, hall) VALUES (1709280000250, '2020', x'48616c6c')"""
    shop.load(blocks["sql"] + more)
    shop.create(sa.make_url(shop.url).database)
    models = (shop.folder / "shop" / "models.py").read_text()
    assert blocks["python"] in models
    assert 'ended = eng.DateTimeField(stored_as="unix_ms")' in models
    assert "season = eng.StringField()\n    hall = eng.StringField()" in models
    assert "guest_artist: eng.Relationship[Artist | None]" in models


@pytest.mark.local
def test_a_plain_sqlalchemy_class_points_to_the_option(make_api):
    class Base(orm.DeclarativeBase):
        pass

    class Plain(Base):
        __tablename__ = "plain"
        id = sa.Column(sa.Integer, primary_key=True)

    for model in (Plain, Plain.__table__):
        with pytest.raises(ConfigurationError, match=r"plain SQLAlchemy .* --from-database"):
            make_api({"plain/plains": model})


@pytest.mark.parametrize(
    ("table", "member", "collection"),
    [
        ("InvoiceLine", "invoice_line", "invoice_lines"),
        ("Order Details", "order_detail", "order_details"),
        ("CATEGORIES", "category", "categories"),
        *((one, one, f"{one}es") for one in ("address", "status", "campus", "tax")),
        *((f"{one}es", one, f"{one}es") for one in ("address", "status", "box", "bus")),
        *(
            (f"{one}s", one, f"{one}s")
            for one in ("movie", "menu", "purchase", "warehouse", "area")
        ),
        *((one, one, one) for one in ("staff", "media", "news", "sensor_data", "sales_2024")),
        ("people", "person", "people"),
        ("Person", "person", "people"),
        ("shortURLs", "short_url", "short_urls"),
        ("HTTPLog", "http_log", "http_logs"),
    ],
)
def test_names_of_tables(table, member, collection):
    assert (singular(snake(table)), plural(snake(table))) == (member, collection)


def test_names_of_columns():
    names = {"CustomerID": "customer_id", "Address2": "address2", "_sort": "sort", "?": "column"}
    assert {name: field_name(name) for name in names} == names
    secrets = "PasswordHash encrypted_password pwd APIKey refresh_token otp_secret salt SSN passwd2"
    others = "passenger compass token_type password_changed_at secretary keyword pinned bypass_ok"
    assert [name for name in secrets.split() if not is_secret_name(name)] == []
    assert [name for name in others.split() if is_secret_name(name)] == []
    assert not is_secret_name("total_tokens", is_number=True)
