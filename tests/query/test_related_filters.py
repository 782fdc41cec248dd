"""Filters through relationships that no index embeds."""

import pytest
from pyramid.httpexceptions import HTTPBadRequest

from tests.query.library import check

LEAGUES = [{"id": "north", "name": "North League"}, {"id": "south", "name": "South League"}]
TEAMS = [
    {"id": 1, "name": "Red Star", "size": 5, "league": "north"},
    {"id": 2, "name": "Red", "size": 11, "league": "south"},
    {"id": 3, "name": None, "size": 7},
]
PEOPLE = [
    {"id": 1, "name": "ann", "team": 1, "follows": [2, 3]},
    {"id": 2, "name": "bob", "team": 2, "follows": [1], "boss": 1},
    {"id": 3, "name": "cy", "team": 3, "boss": 2},
    {"id": 4, "name": "di", "boss": 2},
]
BOTH = ("players", "coaches")


@pytest.fixture
def api(eng, make_api):
    """Players and teams are indexed. Coaches, who are like players, and leagues are not."""

    class League(eng.BaseDocument):
        id = eng.StringField(primary_key=True)
        name = eng.StringField()

    class Team(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        size = eng.IntegerField()
        secret = eng.StringField(hidden=True, default="x")
        league = eng.Relationship(
            document="League", uselist=False, backref_name="teams", backref_uselist=True
        )

    def person(name, base, plural):
        def link(target, backref, **options):
            return eng.Relationship(target, backref_name=backref, backref_uselist=True, **options)

        fields = {
            "id": eng.IntegerField(primary_key=True),
            "name": eng.StringField(),
            "team": link("Team", plural, uselist=False),
            "follows": link("Team", f"following_{plural}"),
            "boss": link(name, "staff", uselist=False),
        }
        return type(base)(name, (base,), fields)

    models = {
        "league/leagues": League,
        "team/teams": Team,
        "player/players": person("Player", eng.ESBaseDocument, "players"),
        "coach/coaches": person("Coach", eng.BaseDocument, "coaches"),
    }
    api = make_api(models, **{"nefertari.max_related_rows": "12", "nefertari.defaults": "1.1"})
    api.post_json("/leagues", LEAGUES)
    api.post_json("/teams", TEAMS)
    for collection in BOTH:
        for row in PEOPLE:
            api.post_json(f"/{collection}", row)
    return api


def test_filters_reach_through_any_relationship(api):
    everywhere = {
        "team.name__exact=Red": [2],
        "team.name__ne=Red": [1, 3, 4],
        "team.name__startswith=Red&team.size__lt=11": [1],
        "team.size__in=5,7": [1, 3],
        "team.size=5&team.size=11": [1, 2],
        "team._pk=3": [3],
        "_exists_=team.name": [1, 2],
        "_missing_=team.league.name": [3, 4],
        "team.league.name=North League": [1],
        "team.league.name=north": [],
        "team.league=south": [2],
        "follows.size__all=7,11": [1],
        "follows.size__nin=7": [2, 3, 4],
        "follows.name__exact=Red&follows.size=7": [1],
        "boss.name__exact=bob": [3, 4],
        "boss.boss.team.name__contains=Star": [3, 4],
        "staff.staff.name__exact=di": [1],
        "team.league.teams.following_coaches.name=ann": [2],
        "team.size=many": "400 team.size",
        "team.size__startswith=1": "400 team.size__startswith",
        "team.colour=red": "400 team.colour",
        "team.secret=x": "400 team.secret",
        "name.team=1": "400 name.team",
        "team.=1": "400 team.",
        "_sort=team.name": "400 _sort",
        "_fields=team.name": "400 _fields",
        "boss.boss.boss.boss.boss.id=1": [],
        "boss.boss.boss.boss.boss.boss.id=1": "400 boss.boss.boss.boss.boss.boss.id",
    }
    check(api, everywhere, BOTH)
    check(api, {"team.name=red": [], "team.name=Red": [2]}, ["coaches"])
    by_words = {
        "team.name=red": [1, 2],
        "team.name=red -star": [2],
        "team.size=>5": [2, 3],
        "q=team.name:sta* OR name:di": [1, 4],
        'q=NOT team.league.name:"North League"': [2, 3, 4],
        "q=star": [],
        "_search=ann&team.size=5": [1],
        "q=red&_search_fields=team.name": "400 _search_fields",
        "_facets=team.name": "400 _facets",
    }
    check(api, by_words, ["players"])
    facets = api.get("/players?team.name=red&_facets=boss").json["facets"]
    assert facets == {"boss": [{"value": 1, "count": 1}]}
    assert api.get("/players?team.name=red&_aggs.n.sum.field=id").json == {"n": {"value": 3}}
    assert api.get("/teams,players?boss.name=bob&_count").json == {"data": 2}

    # The limits
    many = "staff.boss.staff.boss.id__gt=0&boss.staff.boss.id__gt=0"
    terms = [f"team.league.name:x{n}" for n in range(51)]
    assert "max_related_rows" in api.get(f"/players?{many}", status=400).text
    assert "100 times" in api.get("/players", {"q": " AND ".join(terms)}, status=400).text
    api.get("/players", {"q": " OR ".join(terms)}, status=200)  # one filter with many values

    # Code, and writes
    for name in ("Player", "Coach"):
        model = api.nefertari.catalog.schemas[name].model
        found = model.get_collection(**{"team.secret": "x", "team.size": 5})
        assert [row.id for row in found] == [1]
        assert model.get_item(**{"team.league.name": "South League"}).id == 2
        with pytest.raises(HTTPBadRequest):
            model.get_collection(_sort="team.name")
    api.patch_json("/teams/3", {"name": "Red"})
    api.delete("/players?team.name=red", status=400)
    for collection in BOTH:
        api.patch_json(f"/{collection}?team.name__exact=Red", {"name": "red"})
        api.delete(f"/{collection}?boss.name__exact=red&team.size__ne=7")
    check(api, {"name=red": [2, 3], "": [1, 2, 3]}, BOTH)
