"""Ramses 0.5.3, as it was released, serves `ramses_app/api.raml`."""

import datetime as dt
import shutil
import sys
from pathlib import Path

import pytest
from pyramid.config import Configurator
from pyramid.exceptions import ConfigurationError
from webtest import TestApp as Client

from tests.support import dependants

pytestmark = [
    pytest.mark.skipif(not dependants.are_installed(), reason="no Ramses: `make` installs it"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]

PLOTS_SEEN = []


def oneself(ace, request, obj):
    return [(ace[0], obj.username, ace[2])]


def holder(ace, request, obj):
    return [(ace[0], getattr(obj.holder, "username", obj.holder), ace[2])]


def set_holder(event):
    event.set_field_value("holder", event.view.request.user)


def add_sign(event):
    event.set_field_value("sign", event.response["name"].upper())


def trim(new_value, **_):
    return new_value.strip()


def note_plot(new_value, **_):
    PLOTS_SEEN.append(new_value.name)
    return new_value


def opening_day():
    return dt.datetime(2020, 3, 1, 9)


@pytest.fixture
def serve(index, eng, database, apps, tmp_path, monkeypatch):
    """Gives a function that makes clients, each with its own cookies."""
    monkeypatch.setattr(sys, "path", [*sys.path, str(dependants.FOLDER)])
    from ramses import registry

    for function in (oneself, holder, set_holder, add_sign, trim, note_plot, opening_day):
        registry.add(function)

    def start(scheme="ticket", **more):
        raml = shutil.copytree(Path(__file__).parent / "ramses_app", tmp_path / "app") / "api.raml"
        raml.write_text(raml.read_text().replace("[ticket]", f"[{scheme}]"))
        settings = {
            **database.settings,
            **index.settings,
            "ramses.raml_schema": str(raml),
            "auth": "true",
            "auth_tkt_secret": "s" * 40,
            "elasticsearch.enable_aggregations": "true",
            "elasticsearch.enable_polymorphic_query": "true",
            "system.user": "warden",
            "system.password": "the-gate-key",
            "system.email": "warden@example.org",
        }
        config = Configurator(settings={**settings, **more})
        try:
            config.include("ramses")
        finally:
            apps.append(config.registry.nefertari)
        app = config.make_wsgi_app()
        return lambda: Client(app)

    return start


def account(name):
    return {"username": name, "email": f"{name}@example.org", "password": "runner-beans"}


def names(response):
    return sorted(item["name"] for item in response.json["data"])


def test_an_api_with_cookies(serve):
    client = serve()
    guest, ann, bob, warden = client(), client(), client(), client()
    ann.post_json("/auth/register", account("ann"))
    bob.post_json("/auth/register", account("bob"))
    warden.post_json("/auth/login", {"login": "warden", "password": "wrong"}, status=401)
    warden.post_json("/auth/login", {"login": "warden", "password": "the-gate-key"})

    check_accounts(guest, ann, bob, warden)
    north, south = check_collection(guest, ann, bob)
    check_nested(ann, north, south)
    check_singular(ann)
    check_attributes(ann)

    ann.patch_json("/plots?name=north", {"rent": 9}, status=403)
    changed = warden.patch_json("/plots?name=north", {"rent": 9})
    assert changed.json["message"] == "Updated 1 Plot(s) objects"
    assert warden.get("/plots?_aggs.n.sum.field=rent").json == {"n": {"value": 9}}
    assert warden.get("/plots,gardeners").json["total"] == 5
    assert set(warden.get("/openapi.json").json["paths"]["/gardeners"]) == {"get", "post"}
    bob.delete(north["_self"], status=403)
    ann.delete(north["_self"])
    assert warden.delete("/plots?name=south").json["message"] == "Deleted 1 Plot(s) objects"
    assert guest.get("/plots").json["total"] == 0
    ann.get("/auth/logout")
    ann.get("/gardeners", status=403)


def check_accounts(guest, ann, bob, warden):
    guest.get("/gardeners", status=403)
    assert ann.get("/gardeners").json["total"] == 3
    me = ann.get("/gardeners/self").json
    assert me["email"] == "ann@example.org" and not {"password", "groups"} & me.keys()
    assert warden.get("/gardeners/ann").json["groups"] == ["user"]
    ann.patch_json("/gardeners/self", {"email": "a@example.org"})
    bob.patch_json("/gardeners/ann", {"email": "b@example.org"}, status=403)
    ann.patch_json("/gardeners/ann", {"groups": ["admin"]}, status=403)
    assert warden.put_json("/gardeners/ann", {}, status=405).headers["Allow"] == (
        "DELETE, GET, HEAD, PATCH"
    )
    warden.delete("/gardeners", status=405)
    ann.patch_json("/gardeners/ann", {"password": "broad-beans"})
    ann.post_json("/auth/login", {"login": "a@example.org", "password": "broad-beans"})


def check_collection(guest, ann, bob):
    guest.post_json("/plots", {"name": "East"}, status=403)
    north = ann.post_json("/plots", {"name": " North ", "notes": {"a": [1]}}, status=201).json
    south = bob.post_json("/plots", [{"name": "South"}], status=201).json["data"][0]
    assert (north["name"], north["holder"], north["notes"]) == ("North", "ann", {"a": [1]})
    assert north["let_on"] == "2020-03-01T09:00:00Z"
    assert ann.get("/gardeners/ann").json["plots"] == [north["id"]]
    assert names(guest.get("/plots")) == ["North", "South"]
    assert names(guest.get("/plots?q=south")) == ["South"]
    shown = guest.get(north["_self"]).json
    assert shown["sign"] == "NORTH" and "holder" not in shown
    guest.get("/plots/999", status=404)
    assert (
        guest.options("/plots").headers["Allow"] == "DELETE, GET, HEAD, OPTIONS, PATCH, POST, PUT"
    )
    bob.patch_json(north["_self"], {"rent": 1}, status=403)
    assert ann.patch_json(north["_self"], {"rent": 12.5}).json["rent"] == 12.5
    assert ann.put_json(north["_self"], {"name": "North", "holder": "ann"}).json["rent"] is None
    ann.patch_json(north["_self"], {"rent": "dear"}, status=400)
    return north, south


def check_nested(ann, north, south):
    here, there = north["_self"] + "/crops", south["_self"] + "/crops"
    assert ann.get(here).json["data"] == []
    leeks = ann.post_json(here, {"name": "Leeks", "plot": north["id"]}, status=201).json
    ann.post_json(here, {"name": "Kale", "plot": north["id"]})
    ann.post_json(there, {"name": "Peas", "plot": south["id"]})
    assert PLOTS_SEEN[-3:] == ["North", "North", "South"]
    assert names(ann.get(here)) == ["Kale", "Leeks"]
    assert names(ann.get(here + "?name=kale")) == ["Kale"]
    assert ann.get(leeks["_self"]).json["name"] == "Leeks"
    ann.get(f"{there}/{leeks['id']}", status=404)
    ann.patch_json(f"{there}/{leeks['id']}", {"rows": 2}, status=404)
    ann.get("/plots/999/crops", status=404)
    assert ann.patch_json(leeks["_self"], {"rows": 2}).json["rows"] == 2
    assert ann.patch_json(here, {"rows": 3}).json["message"] == "Updated 2 Crop(s) objects"
    assert [crop["rows"] for crop in ann.get(there).json["data"]] == [1]
    ann.delete(leeks["_self"])
    assert ann.delete(here).json["message"] == "Deleted 1 Crop(s) objects"
    assert names(ann.get(there)) == ["Peas"]


def check_singular(ann):
    url = "/gardeners/ann/shed"
    assert ann.get(url).json == {"data": None}
    ann.post_json(url, {"colour": "green"}, status=201)
    assert ann.patch_json(url, {"colour": "red"}).json["colour"] == "red"
    assert ann.get("/gardeners/self/shed").json["colour"] == "red"
    assert ann.get("/gardeners?username=ann").json["data"][0]["shed"]["colour"] == "red"
    ann.get("/gardeners/nobody/shed", status=404)
    ann.delete(url)
    assert ann.get("/gardeners/ann").json["shed"] is None


def check_attributes(ann):
    tools, preferences = "/gardeners/ann/tools", "/gardeners/ann/preferences"
    ann.post_json(tools, {"hoe": "", "rake": ""}, status=201)
    ann.post_json(tools, {"-hoe": "", "spade": ""})
    assert ann.get(tools).json["data"] == ["rake", "spade"]
    ann.post_json(preferences, {"units": "metric", "email": "weekly"})
    assert ann.get(preferences).json == {"units": "metric", "email": "weekly"}


@pytest.mark.databases("sqlite", "mongodb")
@pytest.mark.indexes("embedded")
def test_an_api_with_tokens(serve):
    api = serve("token")()
    first = api.post_json("/auth/register", account("ann")).headers["WWW-Authenticate"]
    api.get("/gardeners/ann", status=403)
    plot = api.post_json("/plots", {"name": "North"}, headers={"Authorization": first}).json
    assert plot["holder"] == "ann"
    login = {"login": "ann", "password": "runner-beans"}
    second = api.post_json("/auth/reset_token", login).headers["WWW-Authenticate"]
    api.get("/gardeners/ann", headers={"Authorization": first}, status=403)
    assert api.get("/gardeners/self", headers={"Authorization": second}).json["_pk"] == "ann"
    login = {"login": "warden", "password": "the-gate-key"}
    warden = api.post_json("/auth/token", login).headers["WWW-Authenticate"]
    api.delete("/gardeners/ann", headers={"Authorization": warden})


@pytest.mark.local
def test_nefertari_guards_is_refused_with_its_successor(serve):
    with pytest.raises(ConfigurationError, match=r"use nefertari\.acl\.DocumentACLMixin"):
        serve(database_acls="true")
