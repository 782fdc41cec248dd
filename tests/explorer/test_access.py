"""The explorer offers a caller what the JSON API would give them, and no more."""

import pytest
import transaction
from playwright.sync_api import expect
from pyramid.authorization import ALL_PERMISSIONS, Allow, Authenticated, Everyone

from nefertari.acl import AuthenticationACL, CollectionACL, authenticated_userid
from tests.explorer.library import AUTH, BROWSER, EXPLORER, described

pytestmark = pytest.mark.local

PASSWORD = "a long password"


class NotesACL(CollectionACL):
    __acl__ = [(Allow, Everyone, "view"), (Allow, Authenticated, ALL_PERMISSIONS)]

    def item_filter(self, permission):
        if permission == "view":
            return {"state": "open"}
        return {"owner": authenticated_userid(self.request)}


class LetterBoxACL(CollectionACL):
    __acl__ = [(Allow, Everyone, "create")]


@pytest.fixture
def make_office(make_api, eng):
    def make(add_logins=None):
        from nefertari.authentication.models import AuthUserMixin

        class User(AuthUserMixin, eng.BaseDocument):
            __tablename__ = "users"

        class Vault(eng.ESBaseDocument):
            __tablename__ = "vaults"
            id = eng.IdField(primary_key=True)
            combination = eng.StringField()

        class Note(eng.ESBaseDocument):
            __tablename__ = "notes"
            _public_fields = ["id", "title"]
            _auth_fields = ["id", "title", "owner", "state"]
            _admin_fields = ["owner"]
            id = eng.IdField(primary_key=True)
            title = eng.StringField()
            owner = eng.StringField()
            state = eng.ChoiceField(choices=["open", "sealed"], default="open")
            grade = eng.ChoiceField(choices=["top-secret"])
            vault = eng.Relationship(document="Vault", uselist=False)

        def configure(config, root):
            root.add("note", "notes", model=Note, factory=NotesACL)
            root.add("letter", "letters", model=Note, factory=LetterBoxACL)
            root.add("vault", "vaults", model=Vault)
            if add_logins:
                add_logins(config, root, User)

        api = make_api(configure, **EXPLORER, **AUTH, public_max_limit="2")
        with transaction.manager:
            User(username="ann", email="ann@example.org", password=PASSWORD).save()
            for owner in ("ann", "bob", "bob"):
                Note(title=f"By {owner}", owner=owner, grade="top-secret").save()
            Note(title="Under seal", owner="ann", state="sealed").save()
        return api

    return make


def names(page, flag):
    return [field["name"] for field in page["models"]["Note"]["fields"] if field[flag]]


def test_pages_tell_no_more_than_json(make_office):
    api = make_office()

    def visit(url, status=200):
        response = api.get(url, headers=BROWSER, status=status)
        for secret in ("grade", "top-secret", "Vault", "combination", "Under seal", '"vaults"'):
            assert secret not in response.text, url
        return described(response)

    assert [link["name"] for link in visit("/")["resources"]] == ["notes"]
    assert [link["name"] for link in api.get("/").json["resources"]] == ["notes"]
    notes = visit("/notes")
    assert (notes["actions"], names(notes, "readable")) == (["view"], ["id", "title"])
    assert visit("/notes/1")["actions"] == ["view"]
    assert "models" not in visit("/notes/4", 404)
    assert "combination" not in api.get("/vaults?x=1", headers=BROWSER, status=403).text
    assert "combination" not in api.get("/vaults,notes", headers=BROWSER, status=403).text
    letters = visit("/letters", 403)
    assert (letters["actions"], names(letters, "readable")) == (["create"], [])

    api.post_json("/auth/login", {"login": "ann", "password": PASSWORD})
    own = visit("/notes/1")
    assert (own["user"], own["actions"]) == ("ann", ["delete", "replace", "update", "view"])
    assert names(own, "readable") == ["id", "title", "owner", "state"]
    assert names(own, "on_update") == ["title", "state"]
    assert visit("/notes/2")["actions"] == ["view"]
    assert api.get("/auth/logout", headers=BROWSER).json["message"] == "Logged out"


def as_resources(config, root, user_model):
    from nefertari.authentication import views

    for name, view in [("in", views.TicketAuthLoginView), ("out", views.TicketAuthLogoutView)]:
        root.add(name, view=view, model=user_model, factory=AuthenticationACL, prefix="sign")


def as_pyramid_views(config, root, user_model):
    from nefertari.authentication import views

    for name, base, method in [
        ("login", views.TicketAuthLoginView, "POST"),
        ("logout", views.TicketAuthLogoutView, "GET"),
    ]:
        view = type("OwnView", (base,), {"Model": user_model})
        config.add_route(name, f"/sign/{name.removeprefix('log')}")
        config.add_view(view, attr=name, route_name=name, request_method=method)


@pytest.mark.parametrize(
    ("add_logins", "logout_method"), [(as_resources, "POST"), (as_pyramid_views, "GET")]
)
def test_an_apps_own_login_routes_are_used(make_office, add_logins, logout_method):
    api = make_office(add_logins)
    auth = described(api.get("/", headers=BROWSER))["auth"]
    assert auth["login"] == {"url": "/sign/in", "method": "POST"}
    assert auth["logout"] == {"url": "/sign/out", "method": logout_method}


def test_logging_in_and_out(make_office, browse):
    page = browse(make_office())
    page.goto("vaults")
    expect(page.locator("main")).to_contain_text("Log in to see this")
    page.goto("letters")
    page.get_by_role("link", name="New Note").click()
    page.get_by_label("title").fill("Dear all")
    page.keyboard.press("Enter")
    expect(page.locator(".toast")).to_contain_text("Created")

    page.goto("notes")
    expect(page.locator("thead th")).to_have_text(["id", "title"])
    expect(page.locator(".capped")).to_contain_text("the first 2 matches")
    page.get_by_role("banner").get_by_role("button", name="Log in").click()
    page.keyboard.type("ann")
    page.keyboard.press("Tab")
    page.keyboard.type("wrong\n")
    expect(page.get_by_role("alert")).to_have_text("The name or the password is wrong.")
    page.keyboard.type(f"{PASSWORD}\n")
    expect(page.locator("thead th")).to_have_text(["id", "title", "owner", "state"])
    expect(page.locator("[data-field=state] li")).to_have_text(["open4"])
    expect(page.locator(".curl")).to_contain_text('-H "Authorization: Bearer $TOKEN"')

    page.get_by_role("link", name="By ann").click()
    page.get_by_role("link", name="Edit").click()
    expect(page.locator(".field > label")).to_have_text(["title", "state"])
    page.get_by_role("button", name="Log out").click()
    expect(page.locator("dt")).to_have_text(["id", "title"])
    expect(page.get_by_role("link", name="Edit")).to_have_count(0)


def test_changing_ones_own_password(make_api, eng, browse):
    from nefertari.authentication.models import AuthUserMixin

    class User(AuthUserMixin, eng.BaseDocument):
        __tablename__ = "users"

    class UsersACL(CollectionACL):
        __acl__ = [(Allow, Authenticated, ALL_PERMISSIONS)]

    def configure(config, root):
        root.add("user", "users", model=User, factory=UsersACL)

    api = make_api(configure, **EXPLORER, **AUTH, **{"nefertari.defaults": "1.1"})
    account = {"username": "ann", "email": "ann@example.org", "password": PASSWORD}
    api.post_json("/auth/register", account)
    schemas = api.get("/openapi.json").json["components"]["schemas"]
    assert schemas["UserUpdate"]["properties"]["old_password"]["writeOnly"]
    assert "old_password" not in schemas["UserCreate"]["properties"]

    page = browse(api)
    page.request.post("auth/login", data={"login": "ann", "password": PASSWORD})
    page.goto("users/ann#edit")
    page.get_by_label("password", exact=True).fill("another long one")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("check old_password")
    page.keyboard.type(f"{PASSWORD}\n")
    expect(page.locator(".toast")).to_contain_text("Saved")
    api.post_json("/auth/login", {"login": "ann", "password": "another long one"}, status=200)
