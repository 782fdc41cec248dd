"""Gives a client its credentials."""

import re
from urllib.parse import quote, urljoin, urlsplit

import orjson

from nefertari._importer._http import Answer, ApiClient
from nefertari._importer._records import ImportAborted

# A cookie login comes first: claiming a token can end the user's oldest one.
_ROUTES = ("auth/login", "login", "auth/token")


def use_token(client: ApiClient, token: str, user: str | None) -> None:
    """Takes the token alone, `name:token`, or the whole value of the header."""
    token = token.strip()
    if " " not in token:
        if user and ":" not in token:
            token = f"{user}:{token}"
        token = f"{'ApiKey' if ':' in token else 'Bearer'} {token}"
    if not token.isprintable():
        raise ImportAborted("The token has a line break or another control character in it")
    client.headers["Authorization"] = token.encode(errors="replace").decode("latin-1")


def log_in(client: ApiClient, user: str, password: str, login_url: str | None) -> None:
    try:
        body = orjson.dumps({"login": user, "password": password})
    except orjson.JSONEncodeError:
        raise ImportAborted(
            "The user name or the password is not valid text in this locale"
        ) from None
    refusal = None
    for path in [_own_path(client, login_url)] if login_url else _usual_paths(client):
        answer = client.ask("POST", path, body)
        if answer.status < 400 and _keep_credentials(client, answer):
            return
        if answer.status not in (404, 405):
            refusal = f"Logging in at {path} failed: {answer}"
        if answer.status in (401, 429):
            break
    raise ImportAborted(
        refusal or "No login route was found: name it with --login-url, or use a token"
    )


def _usual_paths(client: ApiClient) -> list[str]:
    return [f"{prefix}/{route}" for route in _ROUTES for prefix in client.prefixes()]


def _own_path(client: ApiClient, login_url: str) -> str:
    url = urljoin(client.origin + client.path, login_url)
    if not url.startswith(client.origin + "/"):
        raise ImportAborted(f"--login-url must be on {client.origin}")
    return quote(urlsplit(url).path, "/%")


def _keep_credentials(client: ApiClient, answer: Answer) -> bool:
    challenge = answer.headers.get("WWW-Authenticate", "")
    if re.fullmatch(r"ApiKey \S+", challenge):
        client.headers["Authorization"] = challenge
        return True
    pairs = {line.partition(";")[0].strip() for line in answer.headers.get_all("Set-Cookie", [])}
    if pairs:
        client.headers["Cookie"] = "; ".join(sorted(pairs))
    return bool(pairs)
