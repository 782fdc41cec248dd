"""A strong read merges in the rows that the index lacks, and waits only where it cannot."""

import pytest

from tests.search.library import RawBooks
from tests.support.processes import until

LAG = "X-Index-Lag"


@pytest.fixture
def api(eng, make_api):
    class Farm(eng.ESBaseDocument):
        __tablename__ = "farms"
        name = eng.StringField(primary_key=True)
        county = eng.StringField()

    class Crop(eng.ESBaseDocument):
        __tablename__ = "crops"
        _nested_relationships = ["farm"]
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        tonnes = eng.IntegerField()
        tags = eng.ListField(item_type=eng.StringField)
        farm = eng.Relationship(document="Farm", uselist=False)

    settings = {"search.indexer": "off", "search.merge_limit": "50"}
    api = make_api({"farm/farms": Farm, "crop/crops": Crop}, **settings)
    api.post_json("/farms", {"name": "hill", "county": "Kent"})
    crops = [{"id": n, "name": "winter wheat", "tonnes": n, "farm": "hill"} for n in range(1, 5)]
    api.post_json("/crops?_refresh_index=true", crops)
    return api


def found(api, query):
    response = api.get(f"/crops?{query}")
    assert LAG not in response.headers
    assert response.json["total"] == response.json["count"]
    return sorted(item["id"] for item in response.json["data"])


def pending(api):
    return api.nefertari.store.outbox.backlog(["Crop"])[0]


def test_rows_that_no_longer_match_are_left_out_without_a_commit(api):
    api.patch_json("/crops/1", {"name": "rye", "tonnes": None})
    api.delete("/crops/2")
    api.post_json("/crops", {"id": 9, "name": "oats", "tonnes": 90})

    for query in ("name=wheat", "tonnes__lte=9", "tonnes=3 OR 4 OR 1&_sort=-tonnes&_cursor="):
        assert found(api, query) == [3, 4]

    assert pending(api) == 3


def test_rows_that_match_now_are_merged_in_without_a_commit(api):
    steps = [
        ({"name": "Spring Barley"}, 'name="spring barley"&_sort=id'),
        ({"name": "late spring barley"}, 'name="late barley"~1&_sort=id'),
        ({"name": "maize"}, "name=NOT wheat"),
        ({"tonnes": 70}, "tonnes__gte=70"),
        ({"tonnes": -5}, "tonnes=[* TO -5]"),
        ({"tonnes": None}, "_missing_=tonnes"),
        ({"tags": ["a", "b"]}, "tags__exact=b"),
        ({"tags": ["c"]}, "_exists_=tags&tags=c OR z&_sort=id"),
        ({"farm": None}, "_missing_=farm.county"),
    ]
    for change, query in steps:
        api.patch_json("/crops/1", change)
        assert found(api, query) == [1], query

    assert pending(api) >= len(steps)


def test_merged_rows_take_their_places_on_every_page(api):
    api.patch_json("/crops/1", {"tonnes": None})
    api.delete("/crops/2")
    api.post_json("/crops", [{"id": n, "tonnes": n % 5, "farm": "hill"} for n in range(5, 10)])
    expected = [4, 9, 3, 8, 7, 6, 5, 1]

    for start in range(len(expected) + 2):
        for limit in (0, 1, 3):
            page = api.get(f"/crops?_sort=-tonnes&_start={start}&_limit={limit}").json
            assert page["total"] == len(expected)
            assert [item["id"] for item in page["data"]] == expected[start : start + limit]
    merged = api.get("/crops?_sort=-tonnes").json["data"]

    assert pending(api) == 7
    api.nefertari.search.wait()
    assert api.get("/crops?_sort=-tonnes").json["data"] == merged


def test_a_row_that_changes_again_is_read_again(api):
    for tonnes in (50, 60, 70):
        api.patch_json("/crops/1", {"tonnes": tonnes})
        for _ in range(2):
            assert api.get("/crops?id=1").json["data"][0]["tonnes"] == tonnes

    api.patch_json("/farms/hill", {"county": "Fife"})
    assert api.get("/crops?id=1").json["data"][0]["farm"]["county"] == "Fife"


def test_patterns_relevance_and_long_backlogs_are_waited_for(api):
    for name, query in (("millet", "name=mil*"), ("barley", "name=barly~1"), ("rye", "q=rye")):
        api.patch_json("/crops/1", {"name": name})
        assert found(api, query) == [1], query
    assert api.get("/crops?q=rye").json["data"][0]["_score"] > 0

    api.post_json("/crops", [{"id": n} for n in range(100, 160)])
    assert api.get("/crops?_limit=1").json["total"] == 64


@pytest.mark.local
def test_pending_rows_are_read_again_soon_though_the_outbox_has_not_changed(api, database):
    api.patch_json("/crops/1", {"tonnes": 50})
    assert found(api, "tonnes=50") == [1]

    RawBooks(database)._sql("UPDATE crops SET tonnes = 60 WHERE id = 1")

    until(lambda: found(api, "tonnes=60") == [1], "the row is read again")
