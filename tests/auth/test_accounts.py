"""Names, addresses and passwords mean the same however they reach the model."""

import argon2
import pytest
import transaction
from pyramid.httpexceptions import HTTPBadRequest, HTTPConflict

from nefertari.acl import authenticated_userid
from tests.auth.support import (
    PASSWORD,
    acl_for,
    admin,
    bearer,
    caller,
    claim,
    declare_user,
    log_in,
    member,
    model,
    old_hash,
    records,
    who,
    write_natively,
)

pytestmark = pytest.mark.indexes("embedded")

COMPOSED, DECOMPOSED = "ma\xf1ana", "man\u0303ana"


def account(name, email, password=PASSWORD):
    return {"username": name, "email": email, "password": password}


def test_create_account_never_gives_another_persons_account(users_api):
    api = users_api()
    User = model(api, "User")
    with transaction.manager:
        assert User.create_account(account(" Zed", "Zed@X.org "))[1] is True
        User.create_account(account("ann", "ann@x.org"))
    write_natively(api, "User", DECOMPOSED, email="old@x.org", password=old_hash(PASSWORD))

    for name, email, taken in [
        ("eve", "ZED@x.org", "email"),
        ("ann", "zed@x.org", "email"),
        ("ZED", "eve@x.org", "username"),
        (COMPOSED, "eve@x.org", "username"),
    ]:
        with pytest.raises(HTTPConflict) as refusal, transaction.manager:
            User.create_account(account(name, email, "another one"))
        assert [problem.name for problem in refusal.value.problems] == [taken]
        caller(api).post_json("/auth/register", account(name, email), status=409)
    with transaction.manager:
        user, created = User.create_account(account("ZED", "zed@X.org"))
        assert (user.username, created) == ("zed", False)
    assert who(log_in(api, "Zed@X.org")) == who(log_in(api, "zed")) == "zed"
    assert len(records(api, "User")) == 3


def test_the_model_normalizes_on_every_path(users_api):
    api = users_api()
    User, root = model(api, "User"), admin(api)
    with transaction.manager:
        User(**account("Saved ", "Saved@X.org")).save()
        User._create_many([account("Many", "Many@X.org")])
        defaults = {"email": "Found@X.org", "password": PASSWORD}
        made = [User.get_or_create(username="Found", defaults=defaults)[1] for _ in range(2)]
    with transaction.manager:
        User.get_item(username="saved").update({"email": " Changed@X.org"})
    root.post_json("/users", [account(DECOMPOSED.upper(), "Posted@X.org")], status=201)
    root.patch_json("/users?username__exact=root", {"email": f"{DECOMPOSED}@X.org"})

    assert made == [True, False]
    assert {row["username"]: row["email"] for row in records(api, "User")} == {
        "saved": "changed@x.org",
        "many": "many@x.org",
        "found": "found@x.org",
        COMPOSED: "posted@x.org",
        "root": f"{COMPOSED}@x.org",
    }
    assert who(log_in(api, DECOMPOSED)) == COMPOSED


def test_accents_may_be_typed_either_way(users_api):
    api = users_api()
    argon = argon2.PasswordHasher(time_cost=2, memory_cost=8, parallelism=1).hash
    for number, typed in enumerate((COMPOSED, DECOMPOSED)):
        caller(api).post_json("/auth/register", account(f"new{number}", f"{number}@x.org", typed))
        for name, hashed in (
            (f"Argon{number}", argon(typed)),
            (f"bcrypt{number}", old_hash(typed)),
        ):
            write_natively(api, "User", name, email=f"{name}@x.org", password=hashed)

    for name in [row["username"] for row in records(api, "User")]:
        for typed in (DECOMPOSED, COMPOSED, DECOMPOSED):
            assert who(log_in(api, name, typed)) == name
        caller(api).post_json("/auth/login", {"login": name, "password": "manana"}, status=401)


@pytest.mark.local
def test_a_large_body_is_refused_before_it_is_parsed(eng, secured):
    declare_user(eng)
    api = secured(**{"auth.max_body_size": "100"})
    for route in ("register", "login", "logout", "token", "reset_token"):
        for content_type in ("application/json", "application/x-www-form-urlencoded"):
            refusal = api.post(f"/auth/{route}", "{" * 101, content_type=content_type, status=413)
            assert "(auth.max_body_size)" in refusal.json["message"]
    api.post("/auth/login", "{" * 100, content_type="application/json", status=400)


def test_a_row_rule_on_users_neither_hides_a_taken_name_nor_bars_a_login(eng, secured):
    def only_oneself(cls, request, permission):
        return {"username": authenticated_userid(request)}

    declare_user(eng, row_rule=classmethod(only_oneself))
    api = secured()
    caller(api).post_json("/auth/register", account("ann", "ann@x.org"))
    for name, email in (("ann", "eve@x.org"), ("eve", "ann@x.org")):
        caller(api).post_json("/auth/register", account(name, email), status=409)
    write_natively(api, "User", "bob", email="bob@x.org", password=old_hash(PASSWORD))

    assert [who(log_in(api, name)) for name in ("ann", "bob")] == ["ann", "bob"]
    client = bearer(api, claim(api, "ann"))
    client.patch_json("/users/self", {"nickname": "Annie"})
    assert who(client) == "ann"


@pytest.mark.local
def test_only_admins_may_have_many_passwords_hashed_at_once(eng, secured):
    User = declare_user(eng, _auth_fields=["username", "email", "password"])
    api = secured(
        lambda config, root: root.add("user", "users", model=User, factory=acl_for(User)),
        **{"auth.max_passwords": "2"},
    )
    users = [account(name, f"{name}@x.org") for name in "abcde"]
    ann = member(api, "ann")

    assert "(auth.max_passwords)" in ann.post_json("/users", users[:3], status=413).json["message"]
    ann.post_json("/users", users[:2], status=201)
    admin(api).post_json("/users", users[2:], status=201)


STRICT = {"nefertari.defaults": "1.1", "auth_tkt_secret": "s" * 32}


def faults(response):
    return [error["name"] for error in response.json["errors"]]


@pytest.mark.local
def test_the_new_defaults_judge_new_addresses_and_passwords_alone(users_api):
    api = users_api(**STRICT)
    for email in (
        "ann",
        "ann@",
        "@x.org",
        "a@x",
        "a@x..org",
        "a b@x.org",
        "a@b@x.org",
        "A <a@x.y>",
    ):
        refusal = caller(api).post_json("/auth/register", account("ann", email), status=400)
        assert faults(refusal) == ["email"]
    for password in ("seven 7", DECOMPOSED + "s"):
        values = account("ann", "ann@x.org", password)
        assert faults(caller(api).post_json("/auth/register", values, status=400)) == ["password"]
        with pytest.raises(HTTPBadRequest), transaction.manager:
            model(api, "User")(**values).save()
    caller(api).post_json("/auth/register", account("ann", "o'n\xe9+a@b\xfc.x.org", "eight 88"))

    write_natively(api, "User", "old", email="none", password=old_hash("abc"))
    log_in(api, "old", "abc").patch_json("/users/self", {"nickname": "Old"})


def test_the_new_defaults_ask_for_the_old_password(users_api):
    api = users_api(**STRICT, **{"auth.max_failures": "2"})
    ann, root, new = member(api, "ann"), admin(api), {"password": "another one"}
    for client, url in [(ann, "/users/self"), (ann, "/users/ann"), (root, "/users")]:
        assert faults(client.patch_json(url, new, status=400)) == ["old_password"]
    assert faults(ann.put_json("/users/ann", new, status=400)) == ["old_password"]
    ann.patch_json("/users/self", {**new, "old_password": "a guess"}, status=400)
    log_in(api, "ann")

    ann.patch_json("/users/self", {**new, "old_password": PASSWORD})
    ann.patch("/users/self", {"password": "a third one", "current_password": "another one"})
    log_in(api, "ann", "a third one")
    root.patch_json("/users/ann", {"password": "set by an admin"})
    ann = log_in(api, "ann", "set by an admin")
    for status in (400, 400, 429):
        ann.patch_json("/users/self", {**new, "old_password": "a guess"}, status=status)
