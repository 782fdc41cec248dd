"""A database and its index with UUIDs and points, as 1.1 wrote them. Never edit the dump."""

import zipfile
from pathlib import Path

import pytest

from tests.support.rebuilds import held_rebuilds

PARIS = "0f8fad5b-d9cb-469f-a165-70867728950e"


def declare(eng):
    class Town(eng.ESBaseDocument):
        __tablename__ = "towns"
        _unique_together = [("size", "id")]
        id = eng.UUIDField(primary_key=True)
        size = eng.IntegerField()
        spot = eng.GeoPointField()

    return {"town/towns": Town}


@pytest.mark.local
def test_stored_points_are_found(eng, make_api, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("points_format_1.zip")) as dump:
        dump.extractall(tmp_path)
    settings = {"sqlalchemy.url": f"sqlite:///{tmp_path}/towns.db", "search.path": ""}
    with held_rebuilds():
        api = make_api(declare(eng), **settings)
        assert api.get(f"/towns/{PARIS}").json["spot"] == {"lat": 48.85, "lon": 2.35}
        # Only an index has facets.
        for query, sizes in (("near=48.8,2.3,10km", (1, 1)), ("within=-20,170,50,3", (1, 2))):
            facet = api.get(f"/towns?spot__{query}&_facets=size").json["facets"]["size"]
            assert (facet["min"], facet["max"]) == sizes
