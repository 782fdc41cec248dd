"""Registering, logging in and out, and what two settings are enough for."""

import time

import pytest
from pyramid.exceptions import ConfigurationError
from pyramid.interfaces import ISecurityPolicy
from pyramid.request import Request

from nefertari import events
from tests.auth.support import (
    PASSWORD,
    SETTINGS,
    acl_for,
    add_user,
    admin,
    bearer,
    caller,
    claim,
    declare_user,
    log_in,
    member,
    records,
    stored,
    who,
)

ANN = {"username": " Ann ", "email": "Ann@Example.org", "password": PASSWORD}


def test_two_settings_give_accounts(secured):
    api = secured()
    ann = caller(api)
    assert who(ann) is None

    reply = ann.post_json("/auth/register", {**ANN, "groups": ["admin"], "other": 1}, status=200)
    assert reply.json["message"] == "Registered"
    own = ann.get("/users/self").json
    assert (own["username"], own["email"], own["groups"]) == ("ann", "ann@example.org", ["user"])
    assert "password" not in own
    assert stored(api, "ann")["password"].startswith("$argon2id$")

    assert ann.get("/auth/logout").json["message"] == "Logged out"
    assert who(ann) is None
    reply = ann.post_json("/auth/login", {"login": " ANN@example.org", "password": PASSWORD})
    assert reply.json["message"] == "Logged in"
    assert who(ann) == "ann"
    ann.post("/auth/logout", status=200)
    assert who(ann) is None

    taken = caller(api).post_json("/auth/register", {**ANN, "username": "other"}, status=409)
    assert taken.json["message"] == "Looks like you already have an account."
    caller(api).post_json("/auth/register", {**ANN, "email": "b@example.org"}, status=409)
    assert len(records(api, "User")) == 1


@pytest.mark.local
def test_bad_requests_are_refused(secured):
    api = secured()
    add_user(api, "ann")
    bob = {"username": "bob", "email": "bob@example.org", "password": PASSWORD}
    for name in bob:
        for value in (None, 5, ["x"], {"a": 1}, "a\x00bcd"):
            reply = api.post_json("/auth/register", {**bob, name: value}, status="*")
            if (name, value) != ("username", None):
                assert (reply.status_code, reply.json["errors"][0]["name"]) == (400, name), value
            else:
                api.reset()
                bob["email"] = "bob2@example.org"
        without = {key: value for key, value in bob.items() if key != name}
        api.post_json("/auth/register", without, status=400)
    assert "ab" not in api.post_json("/auth/register", {**bob, "password": "ab"}, status=400).json[
        "message"
    ].split("'")
    for path in ("/auth/register", "/auth/login", "/auth/token"):
        api.post_json(path, [bob], status=400)
        api.get(path, status=405)
    for body in ({}, {"password": PASSWORD}, {"login": ["ann"], "password": PASSWORD}):
        api.post_json("/auth/login", body, status=400)
    for password in (None, 5, "", "\x00", [PASSWORD]):
        api.post_json("/auth/login", {"login": "ann", "password": password}, status=401)
    api.post_json("/auth/login", {"login": "a\x00", "password": "x"}, status=401)
    for cookie in ("x", "é" * 200, "0" * 136 + "ann!"):
        assert who(caller(api, HTTP_COOKIE=f"auth_tkt={cookie}")) is None


@pytest.mark.local
def test_cookie_attributes(secured):
    api = secured()
    add_user(api, "ann")
    body = {"login": "ann", "password": PASSWORD}
    plain = api.post_json("/auth/login", body).headers["Set-Cookie"].lower()
    secure = api.post_json("https://localhost/auth/login", body).headers["Set-Cookie"].lower()
    assert "httponly" in plain
    assert "samesite=lax" in plain
    assert "; secure" not in plain
    assert "domain" not in plain
    assert "; secure" in secure


@pytest.mark.local
def test_cookie_settings(secured):
    cookie = {"name": "visit", "max_age": "60", "samesite": "none"}
    api = secured(**{f"auth.cookie_{name}": value for name, value in cookie.items()})
    header = api.post_json("/auth/register", ANN).headers["Set-Cookie"].lower()
    assert header.startswith("visit=")
    assert all(part in header for part in ("max-age=60", "samesite=none", "; secure"))


@pytest.mark.local
def test_a_cookie_that_was_accepted_still_expires(secured):
    api = secured(**{"auth.cookie_max_age": "60"})
    ann = caller(api)
    ann.post_json("/auth/register", ANN)
    assert who(ann) == who(ann) == "ann"

    api.app.registry.getUtility(ISecurityPolicy).cookie.now = time.time() + 61
    assert who(ann) is None


@pytest.mark.local
def test_a_ticket_from_elsewhere_is_not_remembered_with_the_cookies(eng, make_api):
    class TicketInHeader(Request):
        @property
        def cookies(self):
            return {"auth_tkt": self.headers.get("X-Ticket")}

    def configure(config, root):
        config.set_request_factory(TicketInHeader)
        root.add("user", "users", model=user, factory=acl_for(user))

    user = declare_user(eng)
    api = make_api(configure, **SETTINGS)
    (ticket,) = member(api, "ann").cookies.values()

    assert who(caller(api, HTTP_COOKIE="lang=en", HTTP_X_TICKET=ticket.strip('"'))) == "ann"
    assert who(caller(api, HTTP_COOKIE="lang=en")) is None


@pytest.mark.local
@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"auth_tkt_secret": ""}, "auth_tkt_secret"),
        ({"auth.argon2.memory_cost": "1"}, "auth.argon2.memory_cost"),
        ({"auth.max_failures": "many"}, "auth.max_failures"),
        ({"auth.routes": "login signup"}, "signup"),
        ({"auth.user_model": "Person"}, "Person"),
    ],
)
def test_a_bad_setting_stops_start_up_in_one_line(secured, settings, cause):
    with pytest.raises(ConfigurationError, match=cause) as raised:
        secured(**settings)
    assert "\n" not in str(raised.value)


@pytest.mark.local
def test_a_user_model_without_the_mixin_stops_start_up(eng, secured):
    class User(eng.BaseDocument):
        __tablename__ = "users"
        id = eng.IdField(primary_key=True)

    with pytest.raises(ConfigurationError, match="add AuthUserMixin to User"):
        secured()


@pytest.mark.local
def test_the_built_in_user_can_be_imported_and_served(eng, secured):
    def configure(config, root):
        from nefertari.authentication.models import User

        root.add("user", "users", model=User)

    api = secured(configure)
    ann, root = member(api, "ann"), admin(api)
    assert root.get("/users").json["total"] == 2
    ann.get("/users", status=403)
    ann.get("/users/root", status=403)
    assert who(root) == "root"
    assert who(ann) == "ann"


def test_a_user_model_with_a_generated_key(eng, secured):
    from tests.auth.support import acl_for

    user = declare_user(
        eng, id=eng.IdField(primary_key=True), username=eng.StringField(unique=True, required=True)
    )
    api = secured(lambda c, root: root.add("person", "people", model=user, factory=acl_for(user)))
    ann = caller(api)
    ann.post_json("/auth/register", ANN)
    assert ann.get("/people/self").json["username"] == "ann"
    assert ann.patch_json("/people/self", {"nickname": "A"}).json["nickname"] == "A"
    assert bearer(api, claim(api, "ann")).get("/people/self").json["nickname"] == "A"
    caller(api).get("/people/self", status=404)


@pytest.mark.local
def test_self_works_in_a_parent_segment_and_a_hand_written_view(eng, secured):
    from nefertari.acl import Contained
    from nefertari.view import BaseView
    from tests.auth.support import OpenACL, acl_for

    user = declare_user(eng)

    class Echo(BaseView):
        def show(self, **placeholders):
            return placeholders

    class Open(Contained):
        __acl__ = OpenACL.__acl__

    class Users(Echo):
        Model = user

    def configure(config, root):
        users = root.add("user", "users", id_name="name", view=Users, factory=acl_for(user))
        users.add("echo", view=Echo, factory=Open)

    ann = member(secured(configure), "ann")
    assert ann.get("/users/self").json == ann.get("/users/self/echo").json == {"name": "ann"}


@pytest.mark.local
def test_a_model_can_bar_an_account(eng, secured):
    from nefertari.authentication.models import AuthUserMixin

    class User(AuthUserMixin, eng.BaseDocument):
        __tablename__ = "users"

        @classmethod
        def get_groups_by_userid(cls, userid, request):
            return None if userid in barred else super().get_groups_by_userid(userid, request)

    api, barred = secured(), []
    ann, bob = member(api, "ann"), member(api, "bob")
    by_token = bearer(api, claim(api, "bob"))
    barred.append("bob")
    assert (who(ann), who(bob), who(by_token)) == ("ann", None, None)
    for path in ("/auth/login", "/auth/token", "/auth/reset_token"):
        api.post_json(path, {"login": "bob", "password": PASSWORD}, status=401)

    log_in(api, "ann").patch_json("/users/self", {"password": "another one"})
    ann.post_json("/auth/login", {"login": "ann", "password": "another one"})
    assert who(ann) == "ann"


@pytest.mark.local
def test_a_models_own_is_admin_gets_the_whole_user(eng, secured):
    declare_user(eng, is_admin=classmethod(lambda cls, user: user.nickname == "boss"))
    api = secured()
    add_user(api, "bob", nickname="boss")
    for client in (log_in(api, "bob"), bearer(api, claim(api, "bob"))):
        assert "email" in client.get("/users/self").json
    assert "email" not in admin(api).get("/users/self").json


@pytest.mark.local
def test_a_deleted_users_cookie_does_not_open_a_new_account_of_that_name(users_api):
    api = users_api()
    first = member(api, "ann")
    admin(api).delete("/users/ann")
    add_user(api, "ann")
    assert who(first) is None
    assert who(log_in(api, "ann")) == "ann"


@pytest.mark.local
def test_auth_views_fire_their_own_events(secured):
    seen = []

    def note(event):
        view = event.view
        inputs = [view._json_params, view._params, view._query_params]
        inputs += [field.new_value for field in event.fields.values()]
        seen.append((type(event).__name__, PASSWORD in repr(inputs)))

    def configure(config, root):
        config.subscribe_to_events(
            note, [*events.BEFORE_EVENTS.values(), *events.AFTER_EVENTS.values()]
        )

    api = secured(configure)
    api.post_json("/auth/register", ANN)
    api.post_json("/auth/login", {"login": "ann", "password": PASSWORD})
    api.post_json("/auth/token", {"login": "ann", "password": PASSWORD})
    api.post_json("/auth/login", {"login": "ann", "password": "wrong"}, status=401)
    api.patch_json("/users/self", {"password": PASSWORD})
    api.get("/auth/logout")
    assert seen == [
        ("BeforeRegister", True),
        ("AfterRegister", False),
        ("BeforeLogin", True),
        ("AfterLogin", False),
        ("BeforeLogin", False),
        ("BeforeUpdate", True),
        ("AfterUpdate", False),
        ("BeforeLogout", False),
        ("AfterLogout", False),
    ]


@pytest.mark.local
def test_a_request_looks_its_user_up_once(users_api):
    from sqlalchemy import event
    from sqlalchemy.engine import Engine

    api = users_api()
    ann = member(api, "ann")
    add_user(api, "bob")
    statements = []

    def note(connection, cursor, statement, parameters, *rest):
        if "ann" in repr(parameters):
            statements.append(statement)

    event.listen(Engine, "before_cursor_execute", note)
    try:
        assert ann.get("/users/bob").json["groups"] == ["user"]
    finally:
        event.remove(Engine, "before_cursor_execute", note)
    assert len(statements) == 1
