"""Single sign-on, with a provider on loopback."""

import base64
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jwt
import pytest
import transaction
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from pyramid.exceptions import ConfigurationError
from pyramid.response import Response

from nefertari.authentication import _oidc_provider
from nefertari.authentication.models import AuthUserMixin
from tests.auth.support import (
    PASSWORD,
    add_user,
    bearer,
    claim,
    log_in,
    member,
    model,
    records,
    stored,
    who,
)
from tests.support.mail import MailServer

local = pytest.mark.local
KEYS = {
    "rsa": ("RS256", rsa.generate_private_key(65537, 2048)),
    "ec": ("ES256", ec.generate_private_key(ec.SECP256R1())),
    "ed": ("EdDSA", ed25519.Ed25519PrivateKey.generate()),
    "stranger": ("ES256", ec.generate_private_key(ec.SECP256R1())),
}


class Provider(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.issuer = f"http://127.0.0.1:{self.server_port}/realm"
        self.settings = {"auth.oidc.issuer": self.issuer, "auth.oidc.audience": "shop, other"}
        self.discovery = {"issuer": self.issuer, "jwks_uri": f"{self.issuer}/keys"}
        self.published, self.fetches, self.is_down = ["rsa", "ec"], 0, False

    def keys(self):
        def public(name):
            algorithm, key = KEYS[name]
            jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), as_dict=True)
            return {**jwk, "kid": name}

        secret = {"kty": "oct", "kid": "secret", "k": base64.b64encode(b"s" * 33).decode()}
        return {"keys": [secret, "junk", *map(public, self.published)]}

    def token(self, sub="1", key="ec", headers=None, **claims):
        standard = {"iss": self.issuer, "aud": "shop", "exp": time.time() + 600, "sub": sub}
        claims = {
            name: value for name, value in {**standard, **claims}.items() if value is not None
        }
        algorithm, private = KEYS[key]
        headers = {"kid": key} if headers is None else headers
        return jwt.PyJWS().encode(json.dumps(claims).encode(), private, algorithm, headers)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        provider = self.server
        is_discovery = self.path == "/realm/.well-known/openid-configuration"
        provider.fetches += is_discovery
        self.send_response(502 if provider.is_down else 200)
        self.end_headers()
        self.wfile.write(
            json.dumps(provider.discovery if is_discovery else provider.keys()).encode()
        )

    def log_message(self, *args):
        pass


@pytest.fixture
def provider():
    with Provider() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def verified(name):
    return {"email": f"{name}@example.org", "email_verified": True}


def test_users_are_made_once_and_joined_only_by_verified_addresses(secured, provider):
    with MailServer() as smtp:
        groups = {"auth.oidc.groups_claim": "realm.roles", "nefertari.defaults": "1.1"}
        api = secured(**provider.settings, **smtp.settings, **groups)

        def sign_on(sub, **claims):
            return who(bearer(api, provider.token(sub, **claims)))

        def mailed_token(route, name):
            api.post_json(f"/auth/{route}", {"email": f"{name}@example.org"})
            return {"token": smtp.token(api), "password": PASSWORD}

        with ThreadPoolExecutor(4) as pool:
            names = pool.map(lambda _: sign_on("1", **verified("Ann")), range(4))
            assert list(names) == ["ann"] * 4
        assert [row["email"] for row in records(api, "User")] == ["ann@example.org"]
        assert sign_on("1", preferred_username="renamed", **verified("moved")) == "ann"
        assert provider.fetches == 1
        api.post_json(
            "/auth/login", {"login": "ann", "password": stored(api, "ann")["password"]}, status=401
        )
        api.post_json("/auth/forgot_password", {"email": "ann@example.org"})
        assert smtp.take(api) == []

        add_user(api, "bob")
        add_user(api, "kim")
        api.post_json("/auth/verify_email", mailed_token("request_verification", "kim"))
        strangers = [
            verified("ann"),  # another subject has it
            verified("bob"),  # who never verified it here
            {**verified("kim"), "email_verified": False},
            {**verified("kim"), "email_verified": "false"},
            verified("\N{KELVIN SIGN}im"),
            {"email": "free@example.org", "preferred_username": "g:admin"},
            {"email": ["kim@example.org"], "preferred_username": "\x00\ud800"},
        ]
        for number, claims in enumerate(strangers):
            user = stored(api, sign_on(f"stranger {number}", **claims))
            assert user["email"].endswith("@sso.invalid") and user["groups"] == ["user"], claims
        assert len(records(api, "User")) == 3 + len(strangers)
        assert sign_on("kim", **verified("kim")) == sign_on("kim") == "kim"
        assert who(log_in(api, "kim")) == who(bearer(api, claim(api, "kim"))) == "kim"

        for roles, expected in ((["admin", "other", 5], ["admin"]), (None, ["user"])):
            client = bearer(api, provider.token("1", realm={"roles": roles}))
            assert client.get("/users/self").json["groups"] == expected
            assert stored(api, "ann")["groups"] == expected

        # Kim gives an address that is not hers, and its owner recovers the account.
        api.post_json("/auth/reset_password", mailed_token("forgot_password", "kim"))
        kim = bearer(api, provider.token("kim"))
        assert kim.patch_json("/users/self", {"email": "lee@example.org"}).json["_pk"] == "kim"
        api.post_json("/auth/reset_password", mailed_token("forgot_password", "lee"))
        assert who(kim) not in ("kim", None)

    with transaction.manager:
        model(api, "User").get_item(username="ann").delete()
    add_user(api, "ann")
    assert sign_on("1") not in ("ann", None)


def test_an_apps_own_model_and_rules(eng, secured, provider):
    barred = []

    class User(AuthUserMixin, eng.BaseDocument):
        __tablename__ = "users"
        _auth_fields = ["username", "tenant", "groups"]
        id = eng.IdField(primary_key=True)
        username = eng.StringField(unique=True)
        tenant = eng.StringField(required=True)

        @classmethod
        def fields_from_claims(cls, claims):
            return None if claims.get("org") == "rival" else {"tenant": claims.get("org")}

        @classmethod
        def get_groups_by_userid(cls, userid, request):
            return None if barred else super().get_groups_by_userid(userid, request)

        @classmethod
        def row_rule(cls, request, permission):
            return {"tenant": request.user.tenant} if request.user else False

    class Note(eng.BaseDocument):
        __tablename__ = "notes"
        id = eng.IdField(primary_key=True)

    def write_then_ask(request):
        Note().save()
        return Response(request.user.username)

    def configure(config, root):
        config.add_route("write", "/write")
        config.add_view(write_then_ask, route_name="write")

    more = {"auth.require_verified_email": "true", "auth.oidc.groups_claim": "groups"}
    api = secured(configure, **provider.settings, **more)
    ann = bearer(api, provider.token(org="acme", **verified("ann")))
    foreign = {"Cookie": "a=b", "Origin": "https://front.example"}
    assert ann.post("/write", headers=foreign).text == "ann"
    assert ann.get("/users/self").json["tenant"] == "acme"
    ann.patch_json("/users/self", {"password": PASSWORD}, status=403)
    assert bearer(api, provider.token(groups="admin")).get("/users/self").json["groups"] == [
        "admin"
    ]
    assert ann.get("/users/self").json["groups"] == ["user"]
    for claims in ({"org": "rival", **verified("bob")}, verified("bob"), {"org": "acme"}):
        assert who(bearer(api, provider.token("2", **claims))) is None
    assert len(records(api, "User")) == 1
    barred.append(True)
    assert who(ann) is None


@local
def test_bad_tokens_are_anonymous(secured, provider):
    api, now = secured(**provider.settings), time.time()
    claims = jwt.decode(provider.token(), options={"verify_signature": False})
    not_worth_a_request = [
        provider.token(iss=f"{provider.issuer}/"),
        provider.token(iss=None),
        jwt.encode(claims, None, "none"),
        jwt.encode(claims, "s" * 33, "HS256", {"kid": "secret"}),
        *("..", "a.b.c", "e30.e30.", "W10.W10.W10", "é.é.é"),
    ]
    for token in not_worth_a_request:
        assert who(bearer(api, token)) is None
    assert provider.fetches == 0
    faults = [
        *({"aud": value} for value in (None, "sho", ["x"], 5)),
        *({"exp": value} for value in (None, now - 1, "soon", [], float("inf"))),
        *({"sub": value} for value in (None, "", 1)),
        {"nbf": now + 600},
        *({"key": "stranger", "headers": each} for each in ({}, {"kid": "ec"}, {"kid": "rsa"})),
        {"key": "stranger", "headers": {"kid": "secret"}},
    ]
    for fault in faults:
        assert who(bearer(api, provider.token(**fault))) is None, fault
    assert records(api, "User") == []
    for good in ({"key": "rsa"}, {"headers": {}}, {"aud": ["x", "other"]}, {"iat": now + 20}):
        assert who(bearer(api, provider.token(**good))) == "user", good


@local
def test_keys_rotate_and_a_provider_that_is_down_is_a_503(secured, provider, monkeypatch):
    def change(**constants):
        for name, value in constants.items():
            monkeypatch.setattr(_oidc_provider, name, value)

    def status(**options):
        return bearer(api, provider.token(**options)).get("/users/self", status="*").status_code

    provider.is_down = True
    change(_FAILURE_PAUSE=600, _UNKNOWN_KEY_PAUSE=600)
    api = secured(**provider.settings, **{"nefertari.explorer": "true"})
    client = bearer(api, provider.token())
    assert client.get("/users/self", status=503).headers["Retry-After"]
    client.get("/users/self", headers={"Accept": "text/html"}, status=503)
    client.get("/_health", status=200)
    assert provider.fetches == 1
    assert who(member(api, "bob")) == who(bearer(api, claim(api, "bob"))) == "bob"

    provider.is_down, honest = False, provider.discovery
    change(_FAILURE_PAUSE=0)
    for lie in ({"issuer": "https://other.example"}, {"jwks_uri": "file:///keys"}, {"jwks_uri": 5}):
        provider.discovery = {**honest, **lie}
        assert status() == 503
    provider.discovery = honest
    assert status() == 200

    provider.published, provider.fetches = ["ed", "rsa"], 0
    assert (status(key="ed"), status(key="ec")) == (200, 403)
    assert {status(headers={"kid": str(number)}) for number in range(10)} == {403}
    assert provider.fetches == 1

    provider.published = ["ed"]
    assert status(key="rsa") == 200
    change(_KEYS_FRESH_FOR=0)
    assert status(key="rsa") == 403
    provider.is_down = True
    assert (status(key="ed"), status(key="rsa")) == (200, 503)
    change(_KEYS_USABLE_FOR=0)
    assert status(key="ed") == 503


@local
def test_bad_settings_stop_start_up(secured, provider):
    def own_policy(config, root):
        config.set_security_policy(type("Own", (), {})())

    cases = [
        (None, {"auth.oidc.issuer": provider.issuer}, "needs both"),
        (None, {"auth.oidc.audience": "shop"}, "needs both"),
        (None, {**provider.settings, "auth.oidc.issuer": "http://login.example"}, "https://"),
        (own_policy, provider.settings, "SecurityPolicy"),
    ]
    for configure, settings, message in cases:
        with pytest.raises(ConfigurationError, match=message):
            secured(configure, **settings)
