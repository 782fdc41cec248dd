"""`nefertari.elasticsearch.ES`, on both indexes."""

from types import SimpleNamespace

import pytest
import transaction
from pyramid.exceptions import ConfigurationError

from nefertari.elasticsearch import ES, IndexNotFoundException
from nefertari.json_httpexceptions import JHTTPBadRequest, JHTTPNotFound
from nefertari.view import BaseView
from tests.elasticsearch.proxy import ask_server
from tests.elasticsearch.support import generation

on_sqlite = pytest.mark.databases("sqlite")
on_server = pytest.mark.indexes("elasticsearch")

BOOKS = [(1, "Red Sea", 300), (2, "Red Sky", 100), (3, "Blue Sea", 200), (10, "Red Sun", None)]
RED = {"query": {"match": {"title": "red"}}}


@pytest.fixture
def library(eng, make_api):
    class Author(eng.ESBaseDocument):
        __tablename__ = "authors"
        _nested_relationships = ["books"]
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField()
        books = eng.Relationship(document="Book", backref_name="author")

    class Book(eng.ESBaseDocument):
        __tablename__ = "books"
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField()
        pages = eng.IntegerField()
        author_id = eng.ForeignKeyField(
            ref_document="Author", ref_column="authors.id", ref_column_type=eng.IntegerField
        )

    class ThickBooks(BaseView):
        Model = Book

        def get_filters(self):
            return {"pages": [200, 300]}

        def index(self):
            return ES("Book").get_collection(body=RED, **self._query_params)

        def show(self, **kw):
            return ES("Book").get_item(id=self.request.matchdict["id"])

        def create(self):
            book = Book(**self._json_params).save(self.request)
            ES("Book").index(book.to_dict(), self.request)
            ES.index_relations(book, self.request)
            return book

    def configure(config, root):
        config.include("nefertari.elasticsearch")
        root.add("book", "books", model=Book)
        root.add("author", "authors", model=Author)
        root.add("thick", "thicks", view=ThickBooks)
        ES.setup_mappings()

    api = make_api(configure, **{"search.indexer": "off", "search.wait": 30})
    api.post_json("/authors", {"id": 1, "title": "Red Baron"})
    rows = [{"id": key, "title": title, "pages": n, "author": 1} for key, title, n in BOOKS]
    api.post_json("/books", rows)
    api.nefertari.search.wait()
    return SimpleNamespace(api=api, Author=Author, Book=Book)


def ids(hits):
    return [hit.id for hit in hits]


def titles(hits):
    return [hit.title for hit in hits]


def lose(library, model, *keys):
    """Take documents out of the index behind the app's back."""
    search, index = library.api.nefertari.search, generation(library.api, model)
    with search.location.write_lock():
        index.write([], list(map(str, keys)), search.location.version())
        index.commit()


@on_sqlite
def test_collections(library):
    books = ES("Book")
    page = books.get_collection(title="red", _sort="-pages", _start=1, _limit=1, _fields="title")
    assert [hit.to_dict()["title"] for hit in page] == ["Red Sky"]
    assert "pages" not in page[0].to_dict()
    assert page._nefertari_meta.items() >= {"total": 3, "start": 1, "fields": "title"}.items()
    assert books.get_collection(q="sea", _count=True) == 2
    assert books.do_count(books.build_search_params({"pages__gt": 100, "_limit": 1})) == 2
    assert ids(books.get_collection(body={"query": {"match_all": {}}, "size": 2})) == [1, 2]

    library.api.post_json("/books", [{"id": key} for key in range(11, 41)])
    assert len(books.get_collection()) == 34

    assert books.get_collection(title="green") == []
    with pytest.raises(JHTTPNotFound):
        books.get_collection(title="green", _raise_on_empty=True)
    with pytest.raises(JHTTPBadRequest, match="colour"):
        books.get_collection(colour="red")
    assert ES("Nothing").get_collection() == []
    assert ES("Nothing").get_collection(_count=True) == 0

    for both in (ES("Book, Author"), ES()):
        found = both.get_collection(title="red", _sort="title", _limit=2)
        assert [(hit._type, hit.title) for hit in found] == [
            ("Author", "Red Baron"),
            ("Book", "Red Sea"),
        ]
        assert both.get_collection(title="red", _count=True) == 4

    spec = {"longest": {"max": {"field": "pages"}}}
    assert books.aggregate(_aggregations_params=spec, title="sky") == {"longest": {"value": 100}}
    with pytest.raises(JHTTPBadRequest, match="_aggregations_params"):
        books.aggregate()

    class RedOnly(ES):
        def build_search_params(self, params):
            built = super().build_search_params({**params, "title": "red"})
            return {**built, "sort": "id:desc", "from_": 1, "size": 5}

    assert ids(RedOnly("Book").get_collection()) == [2, 1]
    assert RedOnly("Book").get_collection(_count=True) == 3


@on_sqlite
def test_items(library):
    books = ES("Book")
    assert books.get_item(id="2").title == "Red Sky"
    assert ES("Author").get_item(id=1).books[0].title == "Red Sea"
    for missing in (99, "not a number"):
        assert books.get_item(id=missing, _raise_on_empty=False) is None
        with pytest.raises(JHTTPNotFound):
            books.get_item(id=missing)

    pairs = [("Book", 3), ("Author", "1"), ("Book", 99), ("Nothing", 1), ("Book", 1)]
    wanted = [{"_type": name, "_id": key} for name, key in pairs]
    found = books.get_by_ids(wanted)
    assert titles(found) == ["Blue Sea", "Red Baron", "Red Sea"]
    assert found._nefertari_meta["total"] == 3
    assert titles(books.get_by_ids(wanted, _start=1, _limit=1)) == ["Red Baron"]
    assert books.get_by_ids([]) == []

    assert library.api.get("/thicks/1").json["title"] == "Red Sea"
    library.api.get("/thicks/2", status=404)


def test_writes(library):
    books, Book = ES("Book", chunk_size=2), library.Book
    documents = [book.to_dict() for book in Book.get_collection()]
    transaction.abort()

    lose(library, Book, 1, 2, 3, 10)
    books.index(documents[0])
    assert ids(books.get_collection()) == [1]
    books.index_missing_documents(documents[:2])
    assert ids(books.get_collection()) == [1, 2]
    books.index([{**document, "title": "forged"} for document in documents])
    assert titles(books.get_collection()) == [title for _, title, _ in BOOKS]

    lose(library, library.Author, 1)
    lose(library, Book, 1)
    ES.index_relations(library.Author.get_item(id=1), nested_only=True)
    assert ids(books.get_collection()) == [2, 3, 10]
    ES.index_relations(library.Author.get_item(id=1))
    assert ids(books.get_collection()) == [1, 2, 3, 10]
    assert ES("Author").get_collection() == []
    ES.bulk_index_relations(Book.get_collection(), nested_only=True)
    assert ids(ES("Author").get_collection()) == [1]
    transaction.abort()

    library.api.post_json("/thicks", {"id": 11, "title": "Red Tape", "pages": 900, "author": 1})
    assert ids(books.get_collection(title="tape")) == [11]


@on_sqlite
def test_another_index_is_a_snapshot(library):
    name = f"{ES.settings.index_name}_copy"
    ES.create_index(name)
    copy = ES("Book", index_name=name)
    library.api.delete("/books/1")
    assert ids(ES("Book").get_collection()) == [2, 3, 10]
    assert ids(copy.get_collection()) == [1, 2, 3, 10]
    both = ES("Book,Author", name).get_collection(title="red", _sort="-title", _start=2, _limit=5)
    assert (titles(both), both._nefertari_meta["total"]) == (["Red Sea", "Red Baron"], 4)
    spec = {"longest": {"max": {"field": "pages"}}}
    assert copy.aggregate(_aggregations_params=spec) == {"longest": {"value": 300}}

    copy.delete([1, 2])
    assert ids(copy.get_collection()) == [2, 3, 10]
    library.api.delete("/books/2")
    ES.delete_index(name)
    assert ids(copy.get_collection()) == [3, 10]


@on_sqlite
def test_set_up(library):
    assert ES.src2type("Book") == "Book"
    assert (ES.settings.chunk_size, ES.settings.asbool("enable_aggregations")) == (500, True)
    ES.setup({"elasticsearch.chunk_size": "7", "unrelated": "x"})
    assert ES("Book").chunk_size == 7
    ES.setup_mappings(force=True)
    ES("Book").put_mapping(library.Book.get_es_mapping())

    before = generation(library.api, library.Book).name
    ES.create_index()
    assert generation(library.api, library.Book).name == before
    ES.delete_index()
    assert ids(ES("Book").get_collection(q="blue")) == [3]
    assert generation(library.api, library.Book).name != before


@pytest.mark.local
def test_raw_bodies_need_a_server(library):
    assert ES.api is None
    with pytest.raises(ConfigurationError, match=r"elasticsearch\.hosts"):
        ES("Book").get_collection(body=RED)
    with pytest.raises(ConfigurationError, match=r"elasticsearch\.hosts"):
        ES("Book").put_mapping({"properties": {"place": {"type": "geo_point"}}})


@on_sqlite
@on_server
def test_raw_bodies(library):
    books = ES("Book")
    assert ids(books.get_collection(body=RED)) == [1, 2, 10]
    assert books.get_collection(body=RED)[0]._score > 0
    assert ids(books.get_collection(body=RED, _sort="pages", _limit=2)) == [2, 1]
    assert ids(books.get_collection(body=RED, _sort="-id")) == [10, 2, 1]
    assert ids(books.get_collection(body={**RED, "sort": {"pages": "desc"}, "from": 1})) == [2, 10]
    assert books.get_collection(body=RED, pages__lt=200, _count=True) == 1
    both = ES("Book,Author").get_collection(body=RED, _sort="pages,title")
    assert titles(both) == ["Red Sky", "Red Sea", "Red Baron", "Red Sun"]
    spec = {"mean": {"weighted_avg": {"value": {"field": "pages"}, "weight": {"field": "id"}}}}
    mean = books.aggregate(_aggregations_params=spec, body=RED, id__lte=2)["mean"]["value"]
    assert mean == pytest.approx(500 / 3)

    assert [row["id"] for row in library.api.get("/thicks").json["data"]] == [1]
    library.api.get("/thicks?_cursor=", status=400)
    with pytest.raises(JHTTPBadRequest, match="parsing_exception"):
        books.get_collection(body={"query": {"no_such_query": {}}})
    with pytest.raises(ValueError, match="knn"):
        books.get_collection(body={"knn": {}})

    library.api.delete("/books/1")
    not_blue = {"query": {"bool": {"must_not": {"match": {"title": "blue"}}}}}
    assert ids(books.get_collection(body=not_blue)) == [2, 10]
    ask_server("DELETE", f"/{generation(library.api, library.Book).name}")
    assert ids(books.get_collection(body=not_blue)) == [2, 10]


@on_sqlite
@on_server
def test_the_raw_client(library):
    alias = f"{ES.settings.index_name}-book"
    assert ES.api.info()["version"]["number"]
    assert ES.api.count(body=RED)["count"] == 4
    found = ES.api.search(alias, RED, sort="id:desc", from_=1, filter_path=["hits.hits._id"])
    assert found["hits"]["hits"] == [{"_id": "2"}, {"_id": "1"}]
    assert ES.api.indices.refresh()["_shards"]["failed"] == 0
    assert ES.api.indices.exists(alias)
    assert not ES.api.indices.exists(f"{alias}s")
    with pytest.raises(IndexNotFoundException):
        ES.api.search(f"{alias}s")
    with pytest.raises(JHTTPNotFound):
        ES.api.request("GET", f"/{alias}/_doc/99")
    several = ES.api.request("POST", f"/{alias}/_msearch", b'{}\n{"size": 0}\n')
    assert several["responses"][0]["hits"]["total"]["value"] == 4

    ES("Book").put_mapping({"Book": {"properties": {"place": {"type": "geo_point"}}}})
    [index] = ES.api.indices.get_mapping(alias).values()
    assert index["mappings"]["properties"]["place"] == {"type": "geo_point"}
    with pytest.raises(JHTTPBadRequest):
        ES("Book").put_mapping({"properties": {"other": {"type": "no_such_type"}}})
