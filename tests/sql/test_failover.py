"""A database that changes under a running app: restored, read-only, frozen or cut off."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from nefertari import events
from nefertari_sqla._settings import URL
from tests.support.backends import unique_name
from tests.support.processes import until
from tools.servers import TcpProxy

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


@pytest.fixture
def url(database, raw):
    return sa.make_url(database.settings["sqlalchemy.url"])


@pytest.fixture
def link(url):
    """The network between the app and the server. `settings` lead an app through it."""
    with TcpProxy(url.port) as proxy:
        proxy.settings = {"sqlalchemy.url": url.set(port=proxy.port)}
        yield proxy


@pytest.fixture
def impatient(monkeypatch):
    for name, seconds in (("_TICK", 0.05), ("_SLOW", 0.2), ("_SILENCE", 1.0)):
        monkeypatch.setattr(f"nefertari_sqla._postgres._watchdog.{name}", seconds)


def test_a_database_that_takes_no_writes_is_down_until_it_does(Book, make_api, raw, url):
    api = make_api({"book/books": Book})
    api.post_json("/books", {})
    raw(f"ALTER DATABASE {url.database} SET default_transaction_read_only = on")
    api.nefertari.store.close()

    api.get("/books/1")
    api.post_json("/books", {}, status=503)
    api.patch_json("/books/1", {"title": "x"}, status=503)
    assert api.get("/_health", status=503).json["database"] == "down"

    raw(f"ALTER DATABASE {url.database} RESET default_transaction_read_only")
    api.post_json("/books", {}, status=201)
    assert api.get("/_health").json["database"] == "ok"


@pytest.mark.databases("sqlite")
def test_a_file_is_down_when_it_is_read_only_and_not_when_it_is_busy(Book, make_api, raw):
    api = make_api({"book/books": Book})
    raw("BEGIN IMMEDIATE")
    assert api.get("/_health").json["database"] == "ok"
    raw("ROLLBACK")
    store = api.nefertari.store
    store.close()
    sa.event.listen(store.engine, "connect", lambda c, _: c.execute("PRAGMA query_only = ON"))
    api.get("/books")
    assert api.get("/_health", status=503).json["database"] == "down"


def test_a_silent_server_is_given_up_and_a_slow_statement_is_not(Book, make_api, link, impatient):
    def before_show(event):
        if action := event.request.headers.get("X-Do"):
            if action == "stall":
                link.stall()
            event.request.registry.nefertari.store.rows("SELECT pg_sleep(1.5)", ())

    def configure(config, root):
        root.add("book", "books", model=Book)
        config.subscribe_to_events(before_show, [events.BeforeShow])

    api = make_api(configure, **link.settings)
    api.post_json("/books", {})
    api.get("/books/1", headers={"X-Do": "wait"}, status=200)
    api.get("/books/1", headers={"X-Do": "stall"}, status=503)
    link.restore()
    api.post_json("/books", {}, status=201)


def test_a_commit_without_an_answer_is_not_repeated(Book, make_api, link, raw):
    api = make_api({"book/books": Book}, **link.settings)
    raw(
        "CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql "
        "AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END'",
        "CREATE CONSTRAINT TRIGGER linger AFTER INSERT ON books INITIALLY DEFERRED "
        "FOR EACH ROW EXECUTE FUNCTION linger()",
        "SELECT pg_advisory_lock(1)",
    )
    committing = (
        "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND query = 'COMMIT' "
        "AND wait_event = 'advisory'"
    )
    with ThreadPoolExecutor(1) as pool:
        post = pool.submit(api.post_json, "/books", {}, status=503)
        until(lambda: raw(committing), "the commit has begun")
        link.cut()
        link.restore()
        assert "did not confirm the write" in post.result().text
    raw("SELECT pg_advisory_unlock(1)")
    api.post_json("/books", {}, status=201)
    until(lambda: api.get("/books").json["total"] == 2, "the first commit has ended")


def test_a_lock_outlives_its_lifetime_only_while_its_holder_is_heard(
    Book, store, link, raw, monkeypatch
):
    monkeypatch.setattr("nefertari_sqla._postgres._locks._LIFETIME", 1.5)
    vanishing, other = store(**link.settings), store()
    with vanishing.mutex("job", 5):
        with other.mutex("job", 2) as taken:
            assert not taken and not other.holds("job")
        assert vanishing.holds("job")
        assert raw(
            "SELECT backend_xid, backend_xmin FROM pg_stat_activity "
            "WHERE datname = current_database() AND state = 'idle in transaction'"
        ) == [(None, None)]  # or it would hold back VACUUM
        link.stall()
        with other.mutex("job", 30) as taken:
            link.restore()
            assert taken and other.holds("job")
            assert not vanishing.holds("job")
    with vanishing.mutex("job", 5) as taken:
        assert taken and vanishing.holds("job")


def test_a_lock_excludes_the_session_lock_of_release_1_0(Book, store, raw):
    db, key = store(), 0x5E8C9902207AFA  # of "job"
    assert raw(f"SELECT pg_try_advisory_lock({key})") == [(True,)]
    with db.mutex("job", 0) as taken:
        assert not taken
    raw(f"SELECT pg_advisory_unlock({key})")
    with db.mutex("job", 0) as taken:
        assert taken and raw(f"SELECT pg_try_advisory_lock({key})") == [(False,)]


def test_connections_are_bounded_and_never_deadlock(Book, make_api, raw):
    connections = (
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() "
        "AND application_name = 'bounded'"
    )
    writers, seen = set(), []

    def nest(event):
        """Three more connections, while the request's transaction holds one."""
        store = event.request.registry.nefertari.store
        writers.add(threading.get_ident())
        with store.mutex(str(threading.get_ident()), 5), store.committed() as reader:
            reader.load(Book.__schema__, [1])
            seen.append((len(writers), store.database.read(connections)[0][0]))
        writers.discard(threading.get_ident())

    def configure(config, root):
        root.add("book", "books", model=Book)
        config.subscribe_to_events(nest, [events.AfterCreate])

    def work(number):
        for _ in range(3):
            api.get(api.post_json("/books", {}, status=201).location)

    options = {"pool_size": 1, "max_overflow": 1, "connect_args.application_name": "bounded"}
    api = make_api(configure, **{f"sqlalchemy.{name}": value for name, value in options.items()})
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(work, range(12)))
    assert len(seen) == 36
    assert max(transactions for transactions, _ in seen) <= 2
    assert max(count for _, count in seen) <= 2 + 6


def test_a_full_pool_is_a_503_and_an_idle_one_is_closed(Book, make_api, monkeypatch):
    options = {"pool_size": 1, "max_overflow": 0, "pool_timeout": 0.1}
    api = make_api({"book/books": Book}, **{f"sqlalchemy.{k}": v for k, v in options.items()})
    engine = api.nefertari.store.engine
    with engine.connect(), ThreadPoolExecutor(1) as pool:
        assert "in use" in pool.submit(api.post_json, "/books", {}, status=503).result().text
        pool.submit(api.get, "/books", status=200).result()
    api.post_json("/books", {}, status=201)
    assert engine.pool.checkedin()
    monkeypatch.setattr("nefertari_sqla._postgres._pool._IDLE_SECONDS", 0.0)
    until(lambda: not engine.pool.checkedin(), "they are closed", seconds=8)


@pytest.mark.parametrize(
    ("given", "host", "port"),
    [
        ("postgresql://u:p@h1:5432,h2:6432/db", "h1,h2", "5432,6432"),
        ("postgres://u:a,b@h1,[::1]:7/db?sslmode=require", "h1,::1", "5432,7"),
        ("postgresql://h1:1,h2", "h1,h2", "1,5432"),
        ("postgresql://u:a,b/c@h1:1/db", "h1", 1),
    ],
)
def test_libpq_urls_name_several_hosts(given, host, port):
    url = URL({"sqlalchemy.url": given})
    arguments = url.get_dialect()().create_connect_args(url)[1]
    assert (arguments["host"], arguments["port"]) == (host, port)


def test_the_host_that_answers_is_found_and_remembered(Book, make_api, url, link):
    with TcpProxy(url.port) as second:
        hosts = f"127.0.0.1:{link.port},127.0.0.1:{second.port}"
        address = f"postgresql://{url.username}:{url.password}@{hosts}/{url.database}"
        api = make_api({"book/books": Book}, **{"sqlalchemy.url": address})
        api.post_json("/books", {}, status=201)
        link.cut()
        api.post_json("/books", {}, status=201)
        link.restore()
        api.nefertari.store.close()
        with api.nefertari.store.engine.connect() as connection:
            assert connection.connection.dbapi_connection.info.port == second.port


def test_the_documented_grants_are_enough(eng, make_api, raw, url, caplog):
    class Book(eng.ESBaseDocument):
        __tablename__ = "books"
        id = eng.IdField(primary_key=True)
        title = eng.StringField()

    make_api({"book/books": Book}).nefertari.close()  # the owner makes the tables
    role = unique_name()
    raw(
        f"CREATE ROLE {role} LOGIN PASSWORD 's3cret'",
        f"REVOKE ALL ON DATABASE {url.database} FROM PUBLIC",
        "REVOKE ALL ON SCHEMA public FROM PUBLIC",
        f"GRANT CONNECT ON DATABASE {url.database} TO {role}",
        f"GRANT USAGE ON SCHEMA public TO {role}",
        f"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {role}",
        f"GRANT USAGE, SELECT ON ALL SEQUENCES IN SCHEMA public TO {role}",
    )
    try:
        restricted = url.set(username=role, password="s3cret")
        api = make_api({"book/books": Book}, **{"sqlalchemy.url": restricted})
        for own, following in ((3, 4), (500, 501), (7, 502), (10**12, 503)):
            assert "grant UPDATE" not in caplog.text
            api.post_json("/books", {"id": own}, status=201)
            assert api.post_json("/books", {}).json["id"] == following
        assert "grant UPDATE" in caplog.text
        api.patch_json("/books/3", {"title": "Emma"})
        api.delete("/books/4")
        assert api.get("/books?q=emma").json["total"] == 1
        assert api.get("/_health").json["database"] == "ok"
        assert api.nefertari.store.history()
        api.nefertari.close()
    finally:
        raw(f"DROP OWNED BY {role}", f"DROP ROLE {role}")
