"""Embedded indexes as each format wrote them, each with its database. Never edit the dumps."""

import unicodedata
import zipfile
from pathlib import Path

import pytest

from tests.support.processes import until
from tests.support.rebuilds import held_rebuilds

#: The dumps' words were analysed with these tables. Under others they wait for the rebuild.
UNICODE = "14.0.0"


def declare(eng):
    class Town(eng.ESBaseDocument):
        __tablename__ = "towns"
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        size = eng.IntegerField()

    return {"town/towns": Town}


def names(api, query):
    reply = api.get(f"/towns?{query}")
    assert "X-Index-Lag" not in reply.headers
    return [town["name"] for town in reply.json["data"]]


@pytest.mark.local
@pytest.mark.parametrize("version", [1, 2])
def test_an_index_serves_until_it_is_replaced(eng, make_api, tmp_path, version):
    with zipfile.ZipFile(Path(__file__).with_name(f"index_format_{version}.zip")) as dump:
        dump.extractall(tmp_path)
    settings = {"sqlalchemy.url": f"sqlite:///{tmp_path}/towns.db", "search.path": ""}

    with held_rebuilds():
        api = make_api(declare(eng), **settings, **{"search.wait": "0.2"})
        assert names(api, "size__gt=1") == ["New York", "Münster"]
        if unicodedata.unidata_version == UNICODE:
            assert names(api, "q=malaga") == ["Málaga"]
            largest = api.get("/towns?q=york&_aggs.a.max.field=size&_limit=0").json
            assert largest["a"]["value"] == 3
            assert api.get("/towns?_facets=size").json["facets"] == {"size": {"min": 1, "max": 3}}
            api.get("/towns?_search=newyork", status=503 if version == 1 else 200)
        api.post_json("/towns", {"id": 4, "name": "York"})

    until(lambda: api.get("/_health", expect_errors=True).json["status"] == "ok", "it is rebuilt")
    until(lambda: api.get("/towns?_search=a", expect_errors=True).status_code == 200, "it serves")
    assert names(api, "q=york&_sort=id") == ["New York", "York"]
    assert names(api, "_search=muenster") == ["Münster"]
    folder = tmp_path / "towns.db.search" / "nefertari" / "Town"
    until(lambda: len([*folder.glob("nefertari-2*")]) == 1, "the old index is deleted")
