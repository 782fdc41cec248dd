"""Rows are embedded in the background, and nothing waits for that or is lost by it."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from click.testing import CliRunner
from pyramid.config import Configurator
from pyramid.exceptions import ConfigurationError

from nefertari.backend._app import App
from nefertari.scripts.main import command
from nefertari.search._elasticsearch import _knn
from nefertari.search._semantic._models import load_model
from tests.support import processes
from tests.support.embedding import Controlled, embedded, require_vector_search
from tests.support.processes import until

CHEAP = "tests.support.embedding.embed"


def declare(eng, semantic_fields=("text",), base=None):
    class Note(base or eng.ESBaseDocument):
        __tablename__ = "notes"
        _semantic_fields = semantic_fields
        id = eng.IntegerField(primary_key=True)
        text = eng.StringField()
        secret = eng.StringField(hidden=True)
        views = eng.IntegerField()

    return {"note/notes": Note}


def main(global_config, **settings):
    """The same app, for commands."""
    config = Configurator(settings=settings)
    config.include("nefertari")
    return config.make_wsgi_app()


@pytest.fixture
def start(eng, make_api, apps, index):
    """`start(model, **settings)` gives the app. Calling it again is a restart."""
    require_vector_search(index)

    def start(model, **settings):
        for app in apps:
            app.close()
            app.catalog.clear()
        defaults = {"search.embedding_model": model, "search.delay": "0"}
        return make_api(declare(eng), **{**defaults, **settings})

    return start


def add(api, *texts, first=1):
    api.post_json("/notes", [{"id": key, "text": text} for key, text in enumerate(texts, first)])


def found(api, typed, mode="semantic"):
    answer = api.get("/notes", {"_search": typed, "_search_mode": mode}).json
    assert answer["search_mode"] == mode
    return [row["id"] for row in answer["data"]]


def health(api):
    return api.get("/_health").json


def stored(api):
    return len(api.nefertari.store.embeddings().ids(-1, 1000))


def test_a_row_is_found_by_its_present_meaning_only(start):
    model = Controlled()
    api = start(model)
    assert (found(api, "puppy"), health(api)["embeddings_pending"]) == ([], 0)
    add(api, "dog", "car", "couch", "dog")
    until(lambda: embedded(api), "the rows are embedded")
    assert (found(api, "puppy")[:2], sorted(model.rows)) == ([1, 4], ["car", "couch", "dog"])

    model.is_open.clear()
    api.patch_json("/notes/1", {"text": "teapot"})
    api.patch_json("/notes/2", {"views": 5})
    api.delete("/notes/3")
    assert found(api, "teapot", "hybrid")[0] == 1
    assert found(api, "puppy") == [4, 2]
    until(lambda: health(api)["embeddings_pending"] == 1, "only the new text is pending")
    model.is_open.set()
    until(lambda: embedded(api), "the change is embedded")
    assert found(api, "teapot")[0] == 1

    # A rebuild embeds nothing, and a clean-up keeps what rows have.
    search, schema = api.nefertari.search, api.nefertari.catalog.schemas["Note"]
    search.runtime.embedder.clean_up()
    assert (stored(api), found(api, "automobile")[0]) == (3, 2)
    search.rebuild(schema, force=True)
    assert (found(api, "puppy")[0], model.rows[3:], embedded(api)) == (4, ["teapot"], True)

    # Another model's vectors are never mixed in, and the app serves while it embeds again.
    other = Controlled(version="2")
    other.is_open.clear()
    api = start(other)
    assert (found(api, "puppy"), found(api, "dog", "hybrid")) == ([], [4])
    assert health(api)["embeddings_pending"] == 3
    other.is_open.set()
    until(lambda: embedded(api), "the rows are embedded again")
    api.nefertari.search.runtime.embedder.clean_up()
    assert (found(api, "puppy")[0], stored(api)) == (4, 3)


@pytest.mark.local
def test_a_failing_model_holds_nothing_up_and_says_so(start, caplog):
    model = Controlled()
    api = start(model)
    model.refuses = lambda text: text == "poison"
    add(api, "poison", "dog", "car")
    until(lambda: health(api)["embeddings_pending"] == 1, "the other rows are embedded")
    assert found(api, "puppy") == [2, 3]
    assert (health(api)["status"], "out of order" in health(api)["embedding_error"]) == (
        "degraded",
        True,
    )

    model.refuses = lambda text: True
    for _ in range(2):
        reply = api.get("/notes?_search=dog&_facets=text&text__ne=x")
        assert (reply.json["search_mode"], reply.json["total"]) == ("keyword", 1)
    for form in ("_count=true", "_format=csv"):
        assert api.get(f"/notes?_search=dog&{form}").headers["X-Search-Mode"] == "keyword"
    assert "Retry-After" in api.get("/notes?_search=a&_search_mode=semantic", status=503).headers
    assert caplog.text.count("answered by keyword") == 1

    model.refuses = lambda text: False
    until(lambda: embedded(api), "the refused row is tried again")
    assert (found(api, "poison")[0], health(api)["status"]) == (1, "ok")


def test_new_code_in_an_object_or_a_partial_is_another_model():
    def old(*arguments):
        return [[1, 0]]

    def new(*arguments):
        return [[0, 1]]

    for wrap in (partial, lambda function: type("Embedder", (), {"__call__": function})()):
        first, again, changed = (load_model(wrap(each)).identity for each in (old, old, new))
        assert first == again != changed


@pytest.mark.local
def test_what_is_no_vector_is_a_failure(start):
    answers = [[[1.0, 0.0]]]
    api = start(lambda texts: answers[-1])
    add(api, "dog")
    until(lambda: embedded(api), "the row is embedded")
    for answer in (None, [], [[]], [1.0], ["ab"], [[float("nan"), 0]], [[1, 0]] * 2, [[1, 0, 0]]):
        answers.append(answer)
        assert api.get("/notes?_search=dog").json["search_mode"] == "keyword", answer
    assert "`version`" in health(api)["embedding_error"]


@pytest.mark.local
@pytest.mark.parametrize("damage", ["cut", "flipped", "no manifest"])
def test_damaged_vectors_are_rebuilt_from_the_database(start, index, damage):
    model = Controlled()
    api = start(model)
    add(api, "dog", "car")
    until(lambda: embedded(api), "the rows are embedded")
    api.nefertari.close()
    [path] = Path(index.settings["search.path"]).rglob("*.vectors")
    if damage == "no manifest":
        path.with_name("vectors.json").unlink()
    else:
        path.write_bytes(b"x" * (10 if damage == "cut" else path.stat().st_size))
    assert (found(start(model), "puppy"), len(model.rows)) == ([1, 2], 2)


@pytest.mark.databases("sqlite", "postgres")
def test_migrate_adds_the_table_of_vectors(eng, database, apps, tmp_path):
    declare(eng)
    config = Configurator(settings=database.settings)
    config.include("nefertari.engine")
    apps.append(app := config.registry.nefertari)

    def is_added(dry_run):
        lines = app.engine.migrate(app, tmp_path / "migrations", dry_run=dry_run)
        return "Create table nefertari_embeddings" in lines

    assert [is_added(dry_run) for dry_run in (True, False, False)] == [True, True, False]
    assert app.unprepared_store.embeddings().ids(-1, 1) == []


@pytest.mark.local
def test_the_command_embeds(start, database, index, tmp_path):
    settings = {"search.embedding_model": CHEAP, "search.indexer": "off"}
    api = start(CHEAP, **settings)
    add(api, "dog", "car")
    assert (found(api, "puppy"), health(api)["embeddings_pending"]) == ([], 2)
    settings.update(database.settings, **index.settings)
    ini = processes.write_ini(tmp_path / "local.ini", "tests.search.test_embedding", settings)
    result = CliRunner().invoke(command, ["index", "-c", str(ini)], catch_exceptions=False)
    App.latest = api.nefertari
    assert "Note: embedded 2 rows" in result.output
    assert found(api, "puppy") == [1, 2]


@pytest.mark.databases("sqlite")
@pytest.mark.indexes("elasticsearch")
@pytest.mark.parametrize(
    ("refused", "reason"), [(b'"knn":true', "k-NN plugin"), (b'"dimension"', "cannot hold")]
)
def test_a_server_that_takes_no_vectors_searches_by_keyword(start, proxy, refused, reason):
    forward = proxy.forward
    error = {"type": "illegal_argument_exception", "reason": "unknown setting [index.knn]"}
    refusal = 400, json.dumps({"error": error}).encode()
    proxy.forward = lambda *request: refusal if refused in request[2] else forward(*request)
    api = start(CHEAP, **proxy.settings)
    add(api, "dog")
    until(lambda: reason in health(api).get("embedding_error", ""), "the reason shows")
    add(api, "dog", first=2)
    answer = api.get("/notes?_search=dog").json
    assert (answer["search_mode"], answer["total"]) == ("keyword", 2)
    api.nefertari.close()


@pytest.mark.databases("sqlite")
@pytest.mark.indexes("elasticsearch")
def test_elasticsearch_gets_its_own_forms(start, proxy):
    """OpenSearch passes for it here. The fixture checks what is sent against Elastic's clients."""
    forward, searches = proxy.forward, []

    def translate(method, path, body):
        if path == "/":
            return 200, b'{"version": {"number": "9.1.0"}}'
        sent = json.loads(body) if body and "/_bulk" not in path else {}
        if "settings" in sent:
            assert "knn" not in sent["settings"]["index"]
            sent["settings"]["index"]["knn"] = True
        elif path.endswith("/_mapping"):
            field = sent["properties"]["_nefertari"]["properties"]["vector"]
            assert (field["type"], field["similarity"]) == ("dense_vector", "cosine")
            sent = _knn.mapping(_knn.KNN_VECTOR, bytes(4 * field["dims"]))
        elif knn := sent.pop("knn", None):
            searches.append(knn)
            own = {"vector": knn["query_vector"], "k": knn["k"], "filter": knn["filter"]}
            sent["query"] = {"knn": {knn["field"]: own}}
        return forward(method, path, json.dumps(sent).encode() if sent else body)

    proxy.forward = translate
    api = start(CHEAP, **proxy.settings, **{"search.semantic_limit": "1"})
    add(api, "dog", "car", "dog basket")
    until(lambda: embedded(api), "the rows are embedded")
    assert [row["id"] for row in api.get("/notes?_search=puppy&id__gt=1").json["data"]] == [3]
    assert len(searches) == 1
    api.nefertari.close()


@pytest.mark.local
def test_mistakes_stop_start_up_in_one_line(eng, make_api, apps, tmp_path, monkeypatch):
    def refusal(model=CHEAP, *declared):
        with pytest.raises(ConfigurationError) as raised:
            make_api(declare(eng, *declared), **{"search.embedding_model": model})
        apps[-1].close()
        apps[-1].catalog.clear()
        assert "\n" not in str(raised.value)
        return str(raised.value)

    for fields in (["txet"], ["views"], ["secret"], "text"):
        assert "Note._semantic_fields must" in refusal(CHEAP, fields)
    assert "ESBaseDocument" in refusal(CHEAP, ["text"], eng.BaseDocument)
    (tmp_path / "broken").mkdir()
    for name in ("model.onnx", "tokenizer.json"):
        (tmp_path / "broken" / name).write_text("{}")
    for model in ("no.such.function", "math.pi", "./nowhere", tmp_path, tmp_path / "broken"):
        assert refusal(model).startswith("Setting search.embedding_model: ")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.delitem(sys.modules, "nefertari.search._semantic._onnx")
    assert "onnxruntime: run pip install '.[semantic]'" in refusal("")


def test_an_app_without_semantic_fields_has_none_of_it(tmp_path):
    script = f"""
import sqlite3, sys
from pyramid.config import Configurator
from webtest import TestApp
from nefertari import engine as eng
config = Configurator(settings={{"sqlalchemy.url": "sqlite:///{tmp_path}/db"}})
config.include("nefertari")
class Note(eng.ESBaseDocument):
    __tablename__ = "notes"
    id = eng.IntegerField(primary_key=True)
    text = eng.StringField()
    _search_mode = eng.StringField()
config.get_root_resource().add("note", "notes", model=Note)
api = TestApp(config.make_wsgi_app())
api.post_json("/notes", [{{"id": n, "text": "dog", "_search_mode": m}} for n, m in enumerate("ab")])
assert api.get("/notes?_search=dog&_search_mode=b").json["total"] == 1
assert "embeddings_pending" not in api.get("/_health").json
tables = sqlite3.connect("{tmp_path}/db").execute("SELECT name FROM sqlite_master")
signs = ("numpy", "onnx", "_semantic", "embeddings", "_vector")
print([name for name in (*sys.modules, *map(str, tables)) if any(s in name for s in signs)])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


@pytest.mark.local
def test_the_default_model(start, tmp_path):
    import numpy as np

    from nefertari.search._semantic._model_files import find_model
    from nefertari.search._semantic._models import load_model
    from nefertari.search._settings import EMBEDDING_MODEL

    try:
        files = find_model(EMBEDDING_MODEL.default)
    except ValueError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))
    api = start("")
    add(api, "A kettle boils water for tea", "The hound chased a stick", "Interest rates rose")
    until(lambda: embedded(api), "the rows are embedded")
    assert [found(api, typed)[0] for typed in ("puppy", "central bank", "hot drink")] == [2, 3, 1]

    assert (files.pooling, files.max_tokens) == (("mean",), 256)  # from the model it was made of
    folder = tmp_path / "e5-small-v2"
    (folder / "1_Pooling").mkdir(parents=True)
    (folder / "model.onnx").symlink_to(files.graph)
    (folder / "tokenizer.json").symlink_to(files.tokenizer)
    assert find_model(str(folder)).row_prefix == "passage: "
    for name, config in {
        "1_Pooling/config.json": {"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": True},
        "sentence_bert_config.json": {"max_seq_length": 5},
        "config_sentence_transformers.json": {"prompts": {"query": "find ", "document": "a "}},
    }.items():
        (folder / name).write_text(json.dumps(config))
    own, usual = load_model(str(folder)), load_model(EMBEDDING_MODEL.default)
    assert own.identity != usual.identity
    for is_query, seen in ((True, "find red car"), (False, "a red car")):
        first, mean = np.frombuffer(own.embed(["red car for sale"], is_query)[0], "<f4").reshape(
            2, -1
        )
        wanted = np.frombuffer(usual.embed([seen])[0], "<f4")
        assert np.allclose(mean / np.linalg.norm(mean), wanted, atol=1e-5)
        assert not np.allclose(first / np.linalg.norm(first), wanted, atol=1e-2)
