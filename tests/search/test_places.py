"""Points: enough of them for an index to choose among, and the ways in which they go wrong."""

import csv
import io
import random

import pytest
import transaction

from nefertari.elasticsearch import ES
from nefertari.fields import GeoPoint
from tests.support import embedding
from tests.support.oracle_places import haversine, is_within
from tests.support.processes import until
from tests.support.rebuilds import held_rebuilds

#: Each with its spread in degrees. The last is one point, which many rows share.
CLUSTERS = ((48.85, 2.35, 0.3), (-17, 180, 2), (90, 0, 3), (0, 0, 90), (35, 139, 1e-5), (5, 5, 0))


def scattered(count):
    rng, points = random.Random(1), {}
    for key in range(1, count + 1):
        lat, lon, spread = CLUSTERS[key % len(CLUSTERS)]
        lon = (lon + rng.uniform(-spread, spread) * (60 if lat == 90 else 2) + 180) % 360 - 180
        points[key] = (min(lat + rng.uniform(-spread, spread), 90.0), lon)
    return points


@pytest.fixture
def api(eng, make_api):
    class Shop(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        size = eng.IntegerField()
        spot = eng.GeoPointField(index=True)
        route = eng.ListField(item_type=eng.GeoPointField)

    class Depot(eng.ESBaseDocument):
        _nested_relationships = ["shop"]
        id = eng.IntegerField(primary_key=True)
        spot = eng.GeoPointField(default={"lat": 1, "lon": 1})
        shop = eng.Relationship("Shop", uselist=False)

        def to_dict(self):
            return {**super().to_dict(), "spot": "somewhere"}

        @classmethod
        def row_rule(cls, request, permission):
            return {"spot__near": "0,0,1000km"}

    models = {"shop/shops": Shop, "depot/depots": Depot}
    client = make_api(models, **{"nefertari.defaults": "1.1", "search.wait": "60"})
    client.Shop = Shop
    return client


def test_many_points_are_found_as_by_plain_haversine(api):
    points = scattered(900)
    rows = [
        {
            "id": key,
            "name": "bakery" if key % 7 else "forge",
            "size": key % 4,
            "spot": f"{lat},{lon}",
        }
        for key, (lat, lon) in points.items()
    ]
    api.post_json("/shops", [*rows, {"id": 1000, "name": "forge"}])
    api.nefertari.search.wait()

    def found(query):
        page = api.get(f"/shops?{query}").json
        return page["total"], [row["id"] for row in page["data"]]

    for origin in ((-17, -180), (90, 0), (35, 139), (5, 5), (-48.85, -177.65)):
        away = {key: haversine(origin, point) for key, point in points.items()}
        order = sorted(points, key=lambda key, away=away: (away[key], key))
        near = "spot__near={},{}".format(*origin)
        page = api.get(f"/shops?{near}&_sort=_distance&_fields=id").json
        assert [(row["id"], row["_distance"]) for row in page["data"]] == [
            (key, away[key]) for key in order[:20]
        ]
        farthest = sorted(order, key=away.get, reverse=True)
        assert found(f"{near}&_sort=-_distance&_start=3&_limit=4") == (900, farthest[3:7])
        by_size = sorted(order, key=lambda key: -(key % 4))
        assert found(f"{near}&_sort=-size,_distance&_start=220&_limit=9") == (900, by_size[220:229])
        forges = [key for key in order if not key % 7]
        assert found(f"{near}&_search=forg&_sort=_distance&_limit=5") == (len(forges), forges[:5])
        # A radius that ends on a point, and one that ends a millimetre before it.
        for radius in (away[order[70]], max(away[order[400]] - 0.001, 0)):
            inside = sorted(key for key in points if away[key] <= radius)
            assert found(f"{near},{radius:.3f}m&_limit=900&_fields=id") == (len(inside), inside)
        facets = api.get(f"/shops?{near},{radius:.3f}&_facets=name&_limit=0").json["facets"]
        assert sum(entry["count"] for entry in facets["name"]) == len(inside)

    page, walked = {"next": f"/shops?{near}&_sort=_distance&_limit=130&_cursor="}, []
    while page["next"]:
        page = api.get(page["next"]).json
        walked += [row["id"] for row in page["data"]]
    assert walked == order
    exported = csv.DictReader(
        io.StringIO(api.get(f"/shops?{near}&_sort=_distance&_format=csv").text)
    )
    assert [(int(r["id"]), float(r["_distance"])) for r in exported] == [
        (k, away[k]) for k in order
    ]
    with transaction.manager:
        from_database = api.Shop.get_collection(spot__near=GeoPoint(*origin), _sort="_distance")
        assert [shop.id for shop in from_database] == order
        assert api.Shop.get_item(id=6).spot == GeoPoint(*points[6])
    for box in ((-18, 179, -16, -179), (88, -180, 90, 180), (5, 5, 5, 5)):
        inside = [key for key, point in points.items() if is_within(point, *box)]
        assert found("spot__within={},{},{},{}".format(*box)) == (len(inside), inside[:20])
    assert found("_missing_=spot") == (1, [1000])
    api.delete(f"/shops?{near}&q=forge&_sort=_distance&_limit=2")
    assert found(f"{near}&q=forge&_sort=_distance&_limit=3")[1] == forges[2:5]


def test_writes_rules_and_mistakes(api, index):
    paris = {"lat": 48.85, "lon": 2.35}
    made = api.post_json("/shops", {"id": 1, "spot": paris, "route": ["1, 2", paris]}).json
    assert (made["spot"], made["route"]) == (paris, [{"lat": 1, "lon": 2}, paris])
    hit = api.get("/shops?spot__near=48.85,2.35,1mi").json["data"][0]
    assert api.put_json("/shops/1", hit).json["spot"] == paris
    patch = {"headers": {"Content-Type": "application/merge-patch+json"}}
    assert api.patch("/shops/1", '{"spot": {"lat": 4}}', **patch).json["spot"] == {
        **paris,
        "lat": 4,
    }
    api.post_json("/shops?_upsert=id", [{"id": 1, "spot": "0,2"}, {"id": 2, "spot": "1e-200,-0"}])

    api.post_json("/depots", [{"id": 1, "shop": 1}, {"id": 2, "spot": "0,0.5"}])
    api.post_json("/depots", {"id": 3, "spot": paris}, status=403)
    api.patch_json("/depots/1", {"spot": None}, status=403)
    api.get("/depots/1")
    for url, expected in {
        "/depots?shop.spot__near=0,2,1km": [("Depot", 1)],
        "/depots?_missing_=shop.spot": [("Depot", 2)],
        "/depots?q=_missing_:shop.spot": [("Depot", 2)],
        "/shops?q=_exists_:spot": [("Shop", 1), ("Shop", 2)],
        "/depots?spot__near=0,0&_sort=_distance": [("Depot", 2), ("Depot", 1)],
        "/shops,depots?spot__near=0,0&_sort=_distance": [
            *(("Shop", 2), ("Depot", 2), ("Depot", 1), ("Shop", 1))
        ],
    }.items():
        assert [(row["_type"], row["id"]) for row in api.get(url).json["data"]] == expected, url

    if index.name == "elasticsearch":
        hits = ES("Shop").get_collection(body={}, spot__near="0,0,300km", _sort="-_distance")
        assert [(hit.id, round(hit._distance / 1000)) for hit in hits] == [(1, 222), (2, 0)]

    bad_points = [[1, 2], 5, "", "1", "1,2,3", "nan,0", "٤,٤", {"lat": 1}, {**paris, "z": 0}]
    bad_points += [{"lat": lat, "lon": 0} for lat in (90.01, True, None, [1], 10**400, "1_0")]
    for bad in (*bad_points, {"lat": 0, "lon": -180.01}):
        errors = api.post_json("/shops", {"spot": bad}, status=400).json["errors"]
        assert [error["name"] for error in errors] == ["spot"], bad
    for query in (
        *(f"spot__near={v}" for v in ("", "1", "91,0", "0,181", "a,b", "inf,0", "0,0,1,1")),
        *(f"spot__near=0,0,{radius}" for radius in ("", "-1km", "5ft", "km", "nan")),
        *(f"spot__within={v}" for v in ("1,2,3", "5,0,4,1", "0,0,91,1", "0,x,1,1")),
        *("spot=1,2", "spot__gt=1,2", "size__near=1,2", "route__near=1,2", "_sort=spot"),
        *("_facets=spot", "_sort=_distance", "_fields=_distance", "_aggs.a.terms.field=spot"),
    ):
        (error,) = api.get(f"/shops?{query}", status=400).json["errors"]
        assert error["name"] == query.partition("=")[0], query
    assert api.get("/shops?q=spot:0").json["total"] == 0


@pytest.mark.local
def test_the_database_answers_during_a_rebuild_and_meaning_afterwards(eng, make_api, store):
    class Shop(eng.ESBaseDocument):
        _semantic_fields = ["name"]
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        spot = eng.GeoPointField()

    store()
    with transaction.manager:
        for key, (name, lon) in enumerate([("tea", 3), ("Tea", 2), ("tea", 1), ("tea", 40)]):
            Shop(id=key, name=name, spot=f"0,{lon}").save()
    settings = {
        "nefertari.defaults": "1.1",
        "search.embedding_model": f"{embedding.__name__}.embed",
    }

    def walked(query):
        page, keys = {"next": f"/shops?spot__near=0,0,500km&_limit=1&_cursor=&{query}"}, []
        while page["next"]:
            page = api.get(page["next"]).json
            keys += [row["id"] for row in page["data"]]
        return keys

    with held_rebuilds():
        api = make_api({"shop/shops": Shop}, **settings)
        assert api.get("/_health", status="*").json["status"] != "ok"
        assert walked("_sort=-_distance") == [0, 1, 2]
        assert walked("_sort=name,_distance") == [1, 2, 0]
    until(lambda: embedding.embedded(api), "the rows are embedded")
    for mode in ("hybrid", "semantic"):
        assert walked(f"_search=tea&_search_mode={mode}&_sort=_distance") == [2, 1, 0]
