"""Accounts' entries in the key-value store must open in every later release. Never edit them."""

import json
from pathlib import Path

import pytest
import transaction

from nefertari.authentication._oidc_provider import Provider
from tests.auth.support import PASSWORD, SETTINGS, bearer, log_in, model, who
from tests.support.mail import MailServer

SAMPLE = json.loads(Path(__file__).with_name("accounts_format_1.json").read_text())


@pytest.mark.local
def test_states_links_tokens_counts_and_queued_mail(make_api, monkeypatch):
    earlier = make_api({}, **SETTINGS)
    with transaction.manager:
        for values in SAMPLE["users"]:
            model(earlier, "User")(**values).save()
    for name, value in SAMPLE["notes"].items():
        earlier.nefertari.store.notes.put(name, value)
    earlier.nefertari.close()

    monkeypatch.setattr(Provider, "claims", lambda self, token: {"sub": "42"})
    settings = {
        "auth.require_verified_email": "true",
        "auth.max_mails": "1",
        "auth.oidc.issuer": "https://login.example.org",
        "auth.oidc.audience": "shop",
    }
    with MailServer() as smtp:
        api = make_api({}, **SETTINGS, **smtp.settings, **settings)
        api.post_json("/auth/forgot_password", {"email": "bob@example.org"})
        assert [mail["To"] for mail in smtp.take(api)] == ["bob@example.org"]
    assert who(bearer(api, "a.b.c")) == "ann"
    api.post_json("/auth/login", {"login": "bob", "password": PASSWORD}, status=403)
    api.post_json("/auth/verify_email", {"token": SAMPLE["verification_token"]})
    assert who(log_in(api, "bob")) == "bob"
