"""Indexed dicts: an index from before they had a column, and that column's terms."""

import zipfile
from pathlib import Path

import pytest

from nefertari.search import _layout_dicts
from tests.support.processes import until
from tests.support.rebuilds import held_rebuilds

SAMPLE = {"colour": "red", "size": {"cm": [5, -1.5]}, "new": True, "none": None}
#: By version. Never edit these, or the dump.
TERMS = {
    1: [
        "5fb77f064e15d15dtred",
        "2d3433e77d096a3ax",
        "978e229382355a6dnp5000005",
        "978e229382355a6dnn49999984z",
        "77a412f59908d2dcb1",
    ]
}


def test_a_dict_has_the_terms_of_its_version():
    assert _layout_dicts.dict_terms(SAMPLE) == TERMS[_layout_dicts.VERSION]


@pytest.mark.local
def test_an_index_without_the_column_serves_until_it_is_replaced(eng, make_api, tmp_path):
    class Good(eng.ESBaseDocument):
        __tablename__ = "goods"
        id = eng.IntegerField(primary_key=True)
        details = eng.DictField(index=True)

    def check():
        for query, expected in {
            "": [1, 2],
            "details.colour=red": [1],
            "details.size.cm=5": [2],
        }.items():
            assert [row["id"] for row in api.get(f"/goods?{query}").json["data"]] == expected

    with zipfile.ZipFile(Path(__file__).with_name("dict_before_filters.zip")) as dump:
        dump.extractall(tmp_path)
    folder = tmp_path / "shop.db.search" / "nefertari" / "Good"
    (old,) = folder.glob("nefertari-2*")
    with held_rebuilds():
        settings = {"sqlalchemy.url": f"sqlite:///{tmp_path}/shop.db", "search.path": ""}
        api = make_api({"good/goods": Good}, **settings)
        check()
        assert api.get("/goods?_facets=id").json["facets"] == {"id": {"min": 1, "max": 2}}
    until(lambda: not old.exists(), "the old index is replaced")
    check()
