"""Points from two columns or one, and back from an export."""

import pytest

PARIS, SUVA = {"lat": 48.8534, "lon": 2.3488}, {"lat": -18.1416, "lon": 178.4415}


@pytest.mark.local
def test_points_are_imported(eng, make_api, serve, post2api):
    class Town(eng.BaseDocument):
        id = eng.UUIDField(primary_key=True)
        name = eng.StringField()
        spot = eng.GeoPointField()

    api = make_api({"town/towns": Town})
    url = f"{serve(api.app).url}/towns"

    def taken():
        rows = api.get("/towns?_sort=name").json["data"]
        api.delete("/towns")
        return [row["spot"] for row in rows]

    for content, *flags in (
        ["name,Longitude,Latitude\na,2.3488,48.8534\nb,178.4415,-18.1416\nc,NA,\n"],
        ["name;spot_lat;spot_lng\na;48,8534;2,3488\nb;-18,1416;178,4415\nc;;\n"],
        ['name,spot\na,"48.8534, 2.3488"\nb,"-18.1416,178.4415"\nc,\n'],
        [
            "name,Y,X\na,48.8534,2.3488\nb,-18.1416,178.4415\nc,,\n",
            *("--column", "Y=spot.lat", "--column", "X=spot.lon"),
        ],
        [
            '{"name": "a", "lat": 48.8534, "lng": "2.3488"}\n'
            '{"name": "b", "spot": {"lat": -18.1416, "lon": 178.4415}}\n{"name": "c", "lat": null}',
            *("--format", "jsonl"),
        ],
    ):
        post2api(url, content, *flags)
        export = api.get("/towns?_format=csv").text
        assert taken() == [PARIS, SUVA, None], content
    post2api(url, export)
    near = api.get("/towns?spot__near=0,0&_format=csv").text
    assert taken() == [PARIS, SUVA, None]
    post2api(url, near)
    assert taken() == [PARIS, SUVA]

    said = post2api(url, "name,lat,lon\na,48.8534,2.3488\nb,1.5,\nc,91.5,0\n", status=1)
    assert "line 3: spot: has no longitude" in said
    assert "line 4: spot: lat must be from -90 to 90" in said
    assert taken() == [PARIS]
    assert "--column 'COLUMN=spot.lon'" in post2api(url, "name,lat\na,1\n", status=2)
