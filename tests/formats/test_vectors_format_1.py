"""Vectors as 1.1.0 stored them, in a database and in its embedded index. Never edit the dump."""

import zipfile
from pathlib import Path

import pytest

from nefertari.search._embedded._vector_file import VectorFile
from tests.support import embedding


def declare(eng):
    class Pet(eng.ESBaseDocument):
        __tablename__ = "pets"
        _semantic_fields = ["name", "tags"]
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        tags = eng.ListField(item_type=eng.StringField)

    return {"pet/pets": Pet}


@pytest.mark.local
def test_stored_vectors_serve_without_being_embedded_again(eng, make_api, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("vectors_format_1.zip")) as dump:
        dump.extractall(tmp_path)
    [manifest] = tmp_path.rglob("vectors.json")
    in_index = VectorFile(manifest.parent).read()
    assert in_index.matrix.shape == (2, 24)

    model = embedding.Controlled()
    model.refuses = lambda text: text != "puppy"
    settings = {"sqlalchemy.url": f"sqlite:///{tmp_path}/pets.db", "search.path": ""}
    api = make_api(declare(eng), **settings, **{"search.embedding_model": model})
    assert api.nefertari.store.embeddings().ids(-1, 9) == sorted(in_index.ids.tolist())
    for _ in range(2):
        found = api.get("/pets?_search=puppy&_search_mode=semantic").json["data"]
        assert [row["id"] for row in found] == [2, 1]
        wanted = embedding.similarity("puppy", "dog old wet")
        assert found[0]["_score"] == pytest.approx(wanted, abs=1e-4)
        api.nefertari.search.rebuild(api.nefertari.catalog.schemas["Pet"], force=True)
