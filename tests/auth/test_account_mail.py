"""Password reset and address verification, with a real SMTP server."""

import re
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
import transaction
import trustme
from pyramid.authentication import AuthTktAuthenticationPolicy
from pyramid.exceptions import ConfigurationError
from pyramid.httpexceptions import HTTPConflict
from pyramid.response import Response

from nefertari import events
from nefertari.acl import AuthenticationACL
from nefertari.authentication import _mail_queue, views
from nefertari.authentication.models import AuthUserMixin, has_verified_email
from tests.auth.support import (
    PASSWORD,
    acl_for,
    add_user,
    bearer,
    caller,
    claim,
    declare_user,
    log_in,
    member,
    model,
    records,
    who,
    write_natively,
)
from tests.auth.test_own_policies import set_legacy
from tests.openapi.reading import document_of
from tests.support.mail import PUBLIC_URL, MailServer, queued, token_in
from tests.support.processes import until

NEW = "a new long one"
REQUIRED = {"auth.require_verified_email": "true"}
local = pytest.mark.local


@pytest.fixture
def smtp():
    with MailServer() as server:
        yield server


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(_mail_queue, "_FIRST_DELAY", 0.02)
    monkeypatch.setattr(_mail_queue, "_HEAD_START", 0.01)


def forgot(api, address="ann@example.org", route="forgot_password", status=200, **options):
    return caller(api).post_json(f"/auth/{route}", {"email": address}, status=status, **options)


def reset(client, token, password=NEW, status=200):
    body = {"token": token, "password": password}
    return client.post_json("/auth/reset_password", body, status=status)


def verify(api, token, status=200):
    return caller(api).post_json("/auth/verify_email", {"token": token}, status=status)


def everything_stored(api):
    return str(api.nefertari.store.notes.list(""))


def test_a_reset_works_once_and_ends_every_login(secured, smtp):
    api = secured(**smtp.settings, **{"nefertari.defaults": "1.1", "auth.max_failures": "1"})
    ann, bob = member(api, "ann"), member(api, "bob")
    by_token = bearer(api, claim(api, "ann"))
    caller(api).post_json("/auth/login", {"login": "ann", "password": "forgotten"}, status=401)

    known = forgot(api, " Ann@Example.org", headers={"Host": "elsewhere.example"})
    for other in ("nobody@example.org", "ann", "", "a\x00\r\n\ud800", "a" * 5000):
        assert forgot(api, other).json["message"] == known.json["message"]
    (mail,) = smtp.take(api)
    token = token_in(mail)
    assert mail.recipients == ["ann@example.org"]
    assert (mail["To"], mail["From"]) == ("ann@example.org", "noreply@shop.example.org")
    assert f"{PUBLIC_URL}/auth/reset_password?token={token}" in mail.get_content().splitlines()
    assert token not in everything_stored(api)
    forgot(api)
    second = smtp.token(api)

    for bad in (None, 5, ["x"], {"$ne": ""}):
        forgot(api, bad, status=400)
        reset(api, bad, status=400)
        reset(api, token, bad, status=400)
    for wrong in ("", token[:-1], "\x00\ud800"):
        reset(api, wrong, status=400)
    verify(api, token, status=400)
    assert "at least 8" in reset(api, token, "short", status=400).json["message"]

    with ThreadPoolExecutor(4) as pool:
        replies = pool.map(lambda n: reset(caller(api), token, f"{NEW} {n}", "*"), range(4))
        statuses = [reply.status_code for reply in replies]
    assert sorted(statuses) == [200, 400, 400, 400]
    assert (who(ann), who(by_token), who(bob)) == (None, None, "bob")
    ann = log_in(api, "ann", f"{NEW} {statuses.index(200)}")
    reset(api, second, status=400)

    forgot(api)
    reset(ann, smtp.token(api))
    assert who(ann) is None


def test_verification_with_an_apps_own_model(eng, secured, smtp):
    class User(AuthUserMixin, eng.BaseDocument):
        __tablename__ = "users"
        _auth_fields = ["username", "email"]
        id = eng.IdField(primary_key=True)
        username = eng.StringField(unique=True)

        @classmethod
        def row_rule(cls, request, permission):
            return {"username": request.user.username} if request.user else False

    def configure(config, root):
        view = type("SignUp", (views.TokenAuthRegisterView,), {"Model": User})
        root.add("signup", view=view, factory=AuthenticationACL)

    before = secured()
    add_user(before, "old")
    before.nefertari.close()
    api = secured(configure, **smtp.settings, **REQUIRED)
    add_user(api, "seeded")
    old = log_in(api, "old")
    log_in(api, "seeded")

    def is_closed(name, password=PASSWORD):
        login = {"login": name, "password": password}
        paths = ("/auth/login", "/auth/token", "/auth/reset_token")
        replies = [caller(api).post_json(path, login, status=(200, 403)) for path in paths]
        (status,) = {reply.status_code for reply in replies}
        return status == 403

    account = {"username": "ann", "email": "ann@example.org", "password": PASSWORD}
    registered = api.post_json("/signup", account)
    assert registered.json["verification_required"] and "token" not in registered.json
    first = smtp.token(api)
    assert is_closed("ann")
    api.post_json("/auth/login", {"login": "ann", "password": "wrong"}, status=401)
    reset(api, first, status=400)
    forgot(api, route="request_verification")
    verify(api, smtp.token(api))
    assert not is_closed("ann")
    forgot(api, route="request_verification")
    assert smtp.take(api) == []

    ann = log_in(api, "ann")
    ann.patch_json("/users/self", {"email": "ANN@example.org"})
    ann.patch_json("/users/self", {"email": "old@example.org"}, status=409)
    assert smtp.take(api) == [] and not is_closed("ann")

    forgot(api)
    to_first_address = smtp.token(api)
    ann.patch_json("/users/self", {"email": "typo@example.org"})
    to_typo = smtp.token(api)
    assert is_closed("ann")
    ann.patch_json("/users/self", {"email": "ann@example.org"})
    current = smtp.token(api)
    reset(api, to_first_address, status=400)
    verify(api, to_typo, status=400)
    verify(api, first, status=400)
    assert is_closed("ann")
    with ThreadPoolExecutor(3) as pool:
        replies = pool.map(lambda _: verify(api, current, "*").status_code, range(3))
        assert sorted(replies) == [200, 400, 400]
    assert not is_closed("ann")

    old.patch_json("/users/self", {"email": "moved@example.org"})
    assert len(smtp.take(api)) == 1 and is_closed("old")
    forgot(api, "moved@example.org")
    reset(api, smtp.token(api))
    assert not is_closed("old", NEW)
    with transaction.manager:
        users = User.get_collection()
        assert {user.username for user in users if has_verified_email(user)} == {"ann", "old"}


def test_mail_waits_for_the_commit_and_the_server_and_is_sent_once(secured, smtp):
    def refuse(event):
        if event.view._json_params["username"] == "bad":
            raise ValueError("no")

    def configure(config, root):
        config.add_subscriber(refuse, events.AfterRegister)

    settings = {**smtp.settings, **REQUIRED, "auth.max_mails": "3"}
    api = secured(configure, **settings)
    add_user(api, "ann")
    account = {"username": "bad", "email": "bad@example.org", "password": PASSWORD}
    api.post_json("/auth/register", account, status=400)
    assert smtp.take(api) == [] and smtp.recipients == []

    smtp.reply = "451 Later"
    forgot(api)
    until(lambda: len(smtp.recipients) >= 2, "it is tried again")
    api.nefertari.close()
    (waiting,) = queued(api).values()
    assert not re.search(r"[0-9a-f]{32}", waiting)
    api.nefertari.close()

    smtp.reply = "250 OK"
    workers = [secured(**settings), secured(**settings)]
    token = smtp.token(workers[0])
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: forgot(workers[n % 2], f"{' ' * n}ANN@example.org"), range(8)))
    assert len(smtp.take(workers[0])) == 2
    reset(workers[1], token)

    smtp.reply, smtp.recipients = "550 No such user", []
    workers[0].post_json("/auth/register", account)
    assert smtp.take(workers[0]) == [] and smtp.recipients == ["bad@example.org"]


@local
def test_tokens_and_unsent_mail_expire(secured, smtp, monkeypatch, caplog):
    api = secured(**smtp.settings)
    add_user(api, "ann")
    forgot(api)
    token = smtp.token(api)
    for seconds, problem in ((29 * 60, "password"), (61, "token")):
        api.nefertari.store._write_now(
            "UPDATE nefertari_notes SET expires = expires - ?", [seconds]
        )
        assert reset(api, token, "", status=400).json["errors"][0]["name"] == problem

    monkeypatch.setattr(_mail_queue, "_GIVE_UP_AFTER", 0.1)
    smtp.reply = "451 Later"
    forgot(api)
    assert smtp.take(api) == []
    assert "Gave up on the reset_password mail to 'ann@example.org'" in caplog.text


@local
def test_a_name_taken_again_inherits_nothing_and_no_write_skips_verification(eng, secured, smtp):
    user = declare_user(eng)

    def move(request):
        request.user.email = "moved@example.org"  # written by the ORM, at the commit
        return Response()

    def configure(config, root):
        root.add("user", "users", model=user, factory=acl_for(user))
        config.add_route("move", "/move")
        config.add_view(move, route_name="move")

    api = secured(configure, **smtp.settings, **REQUIRED)
    root = member(api, "root", groups=["admin"])
    accounts = [{"username": n, "email": f"{n}@example.org", "password": NEW} for n in "ab"]
    root.post_json("/users", accounts)
    first, _ = map(token_in, smtp.take(api))
    verify(api, first)
    root.delete("/users/a")
    root.delete("/users/b")
    add_user(api, "a")
    assert who(member(api, "b")) == "b"
    with transaction.manager:
        assert not has_verified_email(user.get_item(username="a"))

    log_in(api, "b").post("/move")
    assert [mail["To"] for mail in smtp.take(api)] == ["moved@example.org"]
    api.post_json("/auth/login", {"login": "b", "password": PASSWORD}, status=403)


@local
def test_nobody_redirects_the_mail_of_another_user(eng, secured, smtp):
    user = declare_user(eng, _auth_fields=["username", "email", "nickname"])

    def configure(config, root):
        root.add("user", "users", model=user, factory=acl_for(user))

    api = secured(configure, **smtp.settings)
    ann, root = member(api, "ann"), member(api, "root", groups=["admin"])
    moved = {"email": "ann+2@example.org"}
    ann.patch_json("/users/root", moved, status=403)
    ann.patch_json("/users?username=root", moved, status=403)
    ann.post_json("/users?_upsert=username", [{"username": "root", **moved}], status=403)
    ann.patch_json("/users/root", {"email": "root@example.org", "nickname": "boss"})
    ann.patch_json("/users/ann", moved)
    root.patch_json("/users/ann", {"email": "ann@example.org"})
    api.nefertari.close()
    log_in(secured(configure), "ann").patch_json("/users/root", moved)  # no mail goes out


@pytest.mark.databases("mongodb")
@pytest.mark.indexes("embedded")
def test_a_script_that_never_commits_keeps_its_writes_after_a_change_of_password(secured):
    api = secured()
    add_user(api, "ann")
    claim(api, "ann")
    users = model(api, "User")
    users(username="bob", email="bob@example.org", password=PASSWORD).save()
    with pytest.raises(HTTPConflict):
        users.get_item(username="ann").update({"password": NEW, "email": "bob@example.org"})
    assert records(api, "ApiKey")[0]["token"]
    users.get_item(username="ann").update({"password": NEW})
    users.get_item(username="bob").delete()
    transaction.abort()
    assert [row["username"] for row in records(api, "User")] == ["ann"]
    assert not records(api, "ApiKey")[0]["token"]


@local
def test_tls_is_verified_and_a_login_is_never_sent_in_the_clear(
    secured, tmp_path, monkeypatch, caplog
):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))

    def tls(name="127.0.0.1", issuer=authority):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        issuer.issue_cert(name).configure_cert(context)
        return context

    monkeypatch.setattr(_mail_queue, "_GIVE_UP_AFTER", 0)
    cases = [
        ("smtp", {"tls_context": tls(), "require_starttls": True}, None),
        ("smtps", {"smtps": tls()}, None),
        ("smtp", {}, "no STARTTLS"),
        ("smtp", {"tls_context": tls(issuer=trustme.CA())}, "CERTIFICATE_VERIFY_FAILED"),
        ("smtps", {"smtps": tls("other.example")}, "CERTIFICATE_VERIFY_FAILED"),
    ]
    for number, (scheme, options, failure) in enumerate(cases):
        caplog.clear()
        with MailServer(auth_require_tls=False, **options) as server:
            url = f"{scheme}://shop:p%40ss@{server.address}"
            api = secured(**{**server.settings, "mail.url": url})
            add_user(api, f"u{number}")
            forgot(api, f"u{number}@example.org")
            sent = server.take(api)
            api.nefertari.close()
        assert (len(sent), server.logins) == ((0, []) if failure else (1, [("shop", "p@ss")]))
        assert failure is None or failure in caplog.text


@local
def test_templates_and_users_text_in_headers(eng, secured, smtp, tmp_path):
    declare_user(eng)
    (tmp_path / "reset_password.subject").write_text("For {{ user.nickname }}\n")
    (tmp_path / "reset_password.html").write_text('<a href="{{ link }}">{{ user.nickname }}</a>')
    sender = '"Café, Ltd" <shop@example.org>'
    api = secured(**smtp.settings, **{"mail.templates": str(tmp_path), "mail.sender": sender})
    cases = [
        ("a", "a@example.org", "a@example.org", "x\r\nBcc: b@example.org\r\n\r\nbody"),
        ("b", "b@straße.example", "b@xn--strae-oqa.example", "=?utf-8?q?=0ABcc:_b@example.org?="),
        ("zoë", "zoë@example.org", "zoë@example.org", "Zoë <b>{{ 7 }} " * 20),
        ("d", "o'hara+x@example.org", "o'hara+x@example.org", "x" * 2000),
    ]
    for name, address, recipient, nickname in cases:
        write_natively(api, "User", name, email=address, password="x" * 8, nickname=nickname)
        forgot(api, address)
        (mail,) = smtp.take(api)
        assert (mail.recipients, mail["To"], mail["Bcc"]) == ([recipient], recipient, None)
        assert mail["Subject"] == " ".join(f"For {nickname}".split())
        assert mail["From"].addresses[0].display_name == "Café, Ltd"
        assert f'"{name}"' in mail.get_body(("plain",)).get_content()
        html = mail.get_body(("html",)).get_content()
        assert token_in(mail) in html and "<b>" not in html
    for number, address in enumerate(["a@example.org, b@example.org", "x <b@example.org>", "b"]):
        write_natively(api, "User", f"u{number}", email=address, password="x" * 8)
        forgot(api, address)
    assert smtp.take(api) == []


@local
def test_without_a_server_mail_goes_to_the_log_and_the_apps_hooks_run(eng, secured, caplog):
    user, seen = declare_user(eng), []

    def not_the_name(new_value, instance, **kwargs):
        if instance.username in new_value:
            raise ValueError("Do not use your name")
        return new_value

    def configure(config, root):
        config.add_field_processors([not_the_name], model=user, field="password")
        config.add_subscriber(
            lambda event: seen.append(event.instance.username), events.AfterResetPassword
        )
        view = type("Reset", (views.ResetPasswordView,), {"Model": user})
        root.add("new_password", view=view, factory=AuthenticationACL)

    api = secured(configure)
    assert "mail.url is not set" in caplog.text
    add_user(api, "ann")
    forgot(api)
    token = until(lambda: re.search(r"\n/new_password\?token=(\w+)", caplog.text), "logged")[1]
    api.post_json("/new_password", {"token": token, "password": "ann again"}, status=400)
    api.post_json("/new_password", {"token": token, "password": NEW})
    assert (seen, who(log_in(api, "ann", NEW))) == (["ann"], "ann")

    document = document_of(api)
    for path in ("/auth/forgot_password", "/auth/request_verification"):
        body, name = {"email": "x@example.org"}, f"POST {path}"
        assert document.allows(document.body(name), body)
        assert document.allows(document.answer(name, 200), api.post_json(path, body).json)
    assert document.allows(document.body("POST /new_password"), {"token": "t", "password": NEW})
    assert not document.allows(document.body("POST /auth/verify_email"), {})


@local
def test_a_reset_ends_the_tickets_of_an_apps_own_policy(eng, secured, smtp):
    user = declare_user(eng)

    def configure(config, root):
        policy = AuthTktAuthenticationPolicy("secret", callback=user.get_groups_by_userid)
        set_legacy(config, policy)

    routes = {"auth.routes": "login self forgot_password reset_password"}
    api = secured(configure, **smtp.settings, **routes)
    ann = member(api, "ann")
    assert who(ann) == "ann"
    forgot(api)
    reset(api, smtp.token(api))
    assert (who(ann), who(log_in(api, "ann", NEW))) == (None, "ann")


@local
def test_no_token_is_mailed_for_a_route_that_the_app_wrote(secured):
    def configure(config, root):
        config.add_route("own", "/auth/reset_password")
        config.add_view(lambda request: Response("own"), route_name="own")

    api = secured(configure)
    assert reset(api, "x").text == "own"
    forgot(api, status=404)


@local
def test_bad_settings_stop_start_up(secured, tmp_path):
    (tmp_path / "verify_email.txt").write_text("{{ link ")
    cases = [
        ({"mail.url": "smtp://127.0.0.1:1"}, "needs nefertari.public_url"),
        ({"mail.url": "http://shop:hunter2@127.0.0.1"}, "mail.url: use smtp://"),
        ({"mail.url": "smtp://shop:hunter2/x@127.0.0.1"}, "percent-encoded"),
        ({"mail.sender": "a@example.org\nBcc: b@example.org"}, "mail.sender"),
        ({"nefertari.public_url": "example.org"}, "nefertari.public_url"),
        ({"mail.templates": str(tmp_path / "none")}, "is not a folder"),
        ({"mail.templates": str(tmp_path)}, "verify_email.txt: unexpected end"),
        ({**REQUIRED, "auth.routes": "register login"}, "the route verify_email"),
    ]
    for settings, message in cases:
        with pytest.raises(ConfigurationError, match=message) as refusal:
            secured(**settings)
        assert "hunter2" not in str(refusal.value)
