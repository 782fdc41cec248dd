"""From a stranger's database to an API, and back."""

import json
from urllib.parse import quote

import pytest

from tests.support.projects import run

BOTH = pytest.mark.databases("sqlite", "postgres")
EVENT = "/events/7c9e6679-7425-40de-944b-e07fc1f90ae7"
TEAM = "3f2b8c1e-9d4a-4b6f-8a7c-5e1d2f3a4b5c"
HOSTILE = "/select_x_y_100_percent_zs/1"

ITEMS = {
    "both": {
        "/artists/2": {"artist_id": 2, "name": "The Tidal Flats", "tracks_by_composer": [1]},
        "/tracks/1": {"artist": 1, "composer": 2, "unit_price": 1.29, "playlists": [1]},
        "/tracks/2": {"gross": 2, "orders": [1]},
        "/playlists/1": {"tracks": [1, 2]},
    },
    "sqlite": {
        "/tracks/3": {"artist": 77, "composer": None},
        "/order_details/1": {"order": 1, "track": 2, "quantity": 4},
        "/users/1": {
            "is_staff": True,
            "token_count": 3,
            "profile": 1,
            "teams": [TEAM],
            "users": [2],
        },
        "/users/2": {"reports_to": 1, "password_changed_at": None, "prefs": {"theme": "dark"}},
        "/badges/aa2b8c1e-9d4a-4b6f-8a7c-5e1d2f3a4b5c": {"team": TEAM, "team_code": "red"},
        EVENT: {
            "iso": "2024-03-01T08:00:00.250000Z",
            "day": "2024-03-01",
            "european": "2024-01-31",
            "unclear": "01/02/2024",
            "created_at": "2024-03-01T08:00:00Z",
            "updated_at": "2024-03-01T08:00:00.250000Z",
            "julian": "2024-03-01T00:00:00Z",
            "opens": "08:30:00",
            "tags": ["red", "big"],
            "anything": [1, {"a": 2}],
            "untyped": "1",
        },
        EVENT.replace("/7", "/8"): {
            "day": None,
            "updated_at": "2024-01-01T00:00:00Z",
            "mixed": "2024-03-01T06:30:00Z",
            "anything": "not json",
            "visits": None,
            "price": None,
            "note": "caf\ufffd",
        },
        HOSTILE: {"class_": 1, "from_": "here", "名前": "花", "a_b": "b", "first_name_3": None},
        quote("/商品/1"): {"name": "teapot", "gone": 4},
        "/looses/1": {"code": None, "label": "keyless"},
    },
    "postgres": {
        "/customers/AB": {"city": "Oslo", "orders": [1]},
        "/orders/1": {"customer": "AB"},
        "/back_office_orders/1": {"artist": 1},
        "/payments/1": {"artist": 1},
        "/moods/calm": {"things": [1]},
        "/things/1": {
            "mood": "calm",
            "moods": ["calm"],
            "grid": [1, 2, 3],
            "days": ["2024-03-01"],
            "ratio": 0.1,
            "cost": 12.5,
            "at": "2024-03-01T08:00:00Z",
            "opens": "08:00:00",
            "lasts": 86400,
            "address": "192.0.2.1",
            "span": "[1,5)",
            "photo": "AP8=",
            "settings": {"a": 1},
            "anything": [1, {"a": 2}],
            "names": ["x"],
            "seen_at": "2024-03-01T08:00:00Z",
        },
        "/things/2": {"exact": None, "ratio": None, "at": None, "day": None, "anything": "text"},
    },
}
LISTED = {
    "both": ("cheap_tracks: a view", "rates: it has a composite key (a, b)", "users.apiToken"),
    "sqlite": (
        "lyrics: a virtual table",
        "lyrics_data: it is part of",
        "django_migrations: it is the record",
        "log is served by its rowid",
        "events.visits has values that do not fit",
        "商品.gone is no relationship",
    ),
    "postgres": (
        "log: it has no primary key",
        "payment_2024: it is a partition of payment",
        "order_details.quantity: it has a composite key",
        "Track.words: a tsvector",
    ),
}
#: A row's URL, a change, and what the database's own program then finds.
WRITES = {
    "sqlite": [
        (
            EVENT,
            {
                **dict.fromkeys(
                    ("iso", "day", "european", "created_at", "updated_at", "julian"),
                    "2025-02-03T12:00:00Z",
                ),
                "opens": "09:15",
                "tags": ["new"],
                "anything": {"b": None},
            },
            'SELECT iso, day, european, created_at, "updatedAt", julian, opens, tags, anything '
            "FROM events WHERE visits = 7",
            (
                *("2025-02-03T12:00:00.000Z", "2025-02-03", "03.02.2025"),
                *(1738584000, 1738584000000, 2460710.0, "09:15", '["red","big","new"]'),
                '{"b":null}',
            ),
        ),
        (
            "/users/2",
            {"is_staff": True, "teams": [TEAM]},
            "SELECT is_staff, team_id FROM users u, users_teams WHERE user_id = u.id AND u.id = 2",
            ("t", TEAM.replace("-", "")),
        ),
        (
            HOSTILE,
            {"a_b": "c", "returning": "r", "parent": 1},
            'SELECT "a :b?", "returning", parent FROM "select ""x"" :y 100% (z"',
            ("c", "r", 1),
        ),
    ],
    "postgres": [
        (
            "/things/2",
            {
                "mood": 'it\'s "loud"',
                "main_mood": "calm",
                "moods": ['it\'s "loud"'],
                "days": ["2025-02-03"],
                "cost": 3,
                "address": "192.0.2.9",
                "span": "[2,3)",
                "anything": [True],
                "names": ["y"],
                "seen_at": "2025-02-03T12:00:00Z",
                "noted": "2025-02-03T12:00:00Z",
                "a_b_100_percent": "c",
            },
            "SELECT mood = moods[1], main_mood, days::text, cost::numeric, address, upper(span), "
            'anything, names, seen_at, noted, "a :b 100%", at::text FROM things WHERE id = 2',
            (
                *(True, "calm", "{2025-02-03}", 3, "192.0.2.9", 3, [True], ["y"]),
                *(1738584000, "2025-02-03T12:00:00Z", "c", "infinity"),
            ),
        )
    ],
}


def collections(api):
    return [quote(link["url"], ":/%") for link in api.get("/").json["resources"]]


def check_reads(shop, api):
    for url, values in {**ITEMS["both"], **ITEMS[shop.name]}.items():
        item = api.get(url).json
        assert {name: item[name] for name in values} == values, url
    models = api.app.registry._model_collections
    for resource in models.values():
        model, url = resource.model, quote(resource.path)
        rows = api.get(url).json["data"]
        assert len(rows) == model.get_collection(_count=True), url
        assert rows == [{**api.get(row["_self"]).json, "_score": None} for row in rows]
        assert "swordfish" not in json.dumps(rows)
        assert api.get(url, {"_search": "swordfish"}).json["total"] == 0
        api.post_json(url, {}, status=405)
        # The database, which answers when the index cannot, finds each row by its values too.
        for row in rows:
            for name, field in model.__schema__.shown.items():
                is_inexact = name in ("note", "exact")  # bad UTF-8, and more digits than a float
                if field.is_queryable and row[name] not in (None, []) and not is_inexact:
                    value = row[name][0] if field.many else row[name]
                    found = model.get_collection(**{name: value})
                    assert row["_pk"] in [each.to_dict()["_pk"] for each in found], (url, name)
    assert api.get("/tracks?_search=harbor").json["data"][0]["name"] == "Harbour Lights"
    assert api.get("/tracks?artist.name__exact=Nina Marigold").json["total"] == 1
    assert api.get("/users?prefs.theme=dark&username=ann").json["total"] == 1
    assert models["User"].model.get_collection(**{"prefs.theme": "dark"}).count() > 0
    api.get("/openapi.json")


def check_writes(shop, api):
    tables = ("users", "events" if shop.name == "sqlite" else "things")
    text = "*" if shop.name == "sqlite" else "t::text"
    before = [shop.sql(f"SELECT {text} FROM {table} t ORDER BY id") for table in tables]
    for row in (row for url in collections(api) for row in api.get(url).json["data"]):
        is_dangling = row.get("artist") == 77
        body, status = api.get(row["_self"]).body, 400 if is_dangling else 200
        api.put(row["_self"], body, content_type="application/json", status=status)
    assert [shop.sql(f"SELECT {text} FROM {table} t ORDER BY id") for table in tables] == before

    for url, change, query, stored in WRITES[shop.name]:
        api.patch_json(url, change)
        assert shop.sql(query) == [stored]
    new = api.post_json("/tracks", {"name": "Ebb", "artist": 1, "playlists": [1]}, status=201).json
    assert (new["track_id"], new["unit_price"], new["gross"]) == (4, 0.99, 1.98)
    assert api.get("/playlists?tracks=4").json["total"] == 1
    user = api.post_json("/users", {"username": "cy", "password": "x"}, status=201).json
    assert (user["is_staff"], user["prefs"]) == (False, {"theme": "dark"})
    api.post_json("/profiles", {"user": user["id"]}, status=201)
    api.post_json("/users", {"username": "cy", "password": "x"}, status=409)
    if shop.name == "postgres":
        api.post_json("/things", [{"mood": "calm", "tags": ["a"]}] * 2, status=201)
        api.patch_json("/things/1", {"made": 1800}, status=400)
    else:
        assert len(api.post_json("/events", {}, status=201).json["id"]) == 36
        api.post_json("/teams", [{"code": "a"}, {"code": "b"}], status=201)
        assert shop.sql("SELECT DISTINCT length(id) FROM teams") == [(32,)]
        api.post_json("/order_details", {"order": 1, "track": 1, "quantity": 2}, status=201)
        api.patch_json(quote("/商品/1"), {"gone": 5})
    api.post_json("/tracks", {"name": "Silence", "artist": 1}, status=400)
    api.patch_json("/tracks/1", {"gross": 9}, status=400)
    api.patch_json("/orders/1", {"tracks": []}, status=400)
    api.delete("/orders/1", status=(400, 409))
    api.delete("/artists/1", status=409)
    api.delete(new["_self"])
    api.delete(user["_self"])
    assert api.get("/profiles").json["total"] == 1


@BOTH
def test_a_database_is_served_as_it_is(shop):
    shop.load()
    definitions = shop.definitions()
    report = shop.create()
    assert [line for line in (*LISTED["both"], *LISTED[shop.name]) if line not in report] == []
    plan = shop.migrate()
    assert plan.startswith("This is what will be done:\n  Create table nefertari_outbox")
    assert "Add the triggers" in plan
    assert not (shop.folder / "migrations").exists()
    check_reads(shop, api := shop.serve())
    shop.sql("""UPDATE "Artist" SET "Name" = 'Renamed Outside' WHERE "ArtistId" = 2""")
    assert api.get("/artists?_search=outside").json["total"] == 1
    check_writes(shop, shop.serve(allow_writes="true"))
    assert shop.definitions() == definitions


@BOTH
def test_the_project_is_clean_and_its_tests_pass(shop):
    shop.load()
    shop.create()
    run(shop.folder, "ruff", "check", "--select", "E,F,W,I,B,UP", "--ignore", "E501")
    run(shop.folder, "ruff", "format", "--diff", "shop", "tests")
    assert "1 passed" in run(shop.folder, "pytest", "--disable-plugin-autoload")
