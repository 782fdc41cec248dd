"""API tokens.

A user has one row, whose `token` column lists "1:<password stamp>:<SHA-256>" for each live token,
oldest first. A token ends in the row's id, so that it is found without a user name or a scan.
"""

import hashlib
import hmac
import re
import secrets
from collections.abc import Collection
from typing import Any
from urllib.parse import quote

from pyramid.exceptions import ConfigurationError

from nefertari._core.settings import Setting, count
from nefertari.authentication import _passwords
from nefertari.authentication._users import find_account, key_of, remembered, stored_row
from nefertari.backend._app import current_app, current_transaction_manager
from nefertari.backend._engine_loader import active_engine
from nefertari.fields import ForeignKeyField, IdField, Invalid, Relationship, StringField
from nefertari.query import Contains, In, Query, any_of
from nefertari.schema import Record, Schema, schema_of

MAX_TOKENS = Setting("auth.max_tokens", 10, count)

TOKEN_IN_USE = "token in use"
_SECRET_LENGTH = 32
_FORMAT = "1:"
_TOKEN = re.compile(r"[!-~]{1,200}")


def create_apikey_token() -> str:
    """32 random hexadecimal digits."""
    return secrets.token_hex(_SECRET_LENGTH // 2)


class _ApiKeyMethods:
    token: Any
    user: Any

    def reset_token(self) -> str:
        """End the user's tokens, and return a new one. It cannot be read back later."""
        end_all(self.user)
        return issue(self.user)

    def _before_write(self, changed: Collection[str], is_new: bool) -> None:
        if self.token and not self.token.startswith(_FORMAT) and self.user is not None:
            self.token = _entry(self.token, self.user)


def key_schema(user_model: Any) -> Schema | None:
    for schema in user_model.__schema__.catalog.schemas.values():
        if getattr(schema.model, "_user_model", None) is user_model:
            return schema_of(schema.model)
    return None


def declare_key_model(user_model: Any, *, backref: bool) -> Any:
    if existing := key_schema(user_model):
        return existing.model
    # Not schema_of: the app may have models yet to declare.
    users = user_model.__schema__
    table = getattr(user_model, "__tablename__", None) or users.name.lower()
    link: dict[str, Any] = {}
    if backref:
        # Clients must not reach it: moving a key to another user would log them in as that user.
        link = {"backref_name": "api_key", "backref_uselist": False, "backref__internal": True}
    namespace = {
        "__module__": __name__,
        "__tablename__": "nefertari_apikey",
        "_user_model": user_model,
        "id": IdField(primary_key=True),
        "token": StringField(hidden=True),
        "user_id": ForeignKeyField(
            ref_document=users.name,
            ref_column=f"{table}.{users.pk.stored_name}",
            ref_column_type=type(users.pk),
            ref_ondelete="CASCADE",
            index=True,
        ),
        "user": Relationship(document=users.name, uselist=False, ondelete="CASCADE", **link),
    }
    name = "NefertariApiKey" if "ApiKey" in users.catalog.schemas else "ApiKey"
    base = active_engine().BaseDocument
    return type(base)(name, (_ApiKeyMethods, base), namespace)


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def _entry(token: str, user: Any) -> str:
    return f"{_FORMAT}{_passwords.stamp(user.password)}:{_digest(token)}"


def _row_of(schema: Schema, user: Any) -> Query:
    return Query(In("user", (getattr(user, user.pk_field()),)), limit=1)


def _locked_row(schema: Schema, user: Any) -> Any:
    store = current_app().store
    return next(iter(store.lock(schema, store.keys(schema, _row_of(schema, user)))), None)


def issue(user: Any) -> str:
    """A new token for this user."""
    app = current_app()
    schema = key_schema(type(user))
    if schema is None:
        raise ConfigurationError("API tokens need a table: call create_apikey_model at start-up")
    # The user's row stands in for a key row that two requests may both find missing.
    app.store.lock(schema_of(user), [getattr(user, user.pk_field())])
    row = _locked_row(schema, user) or schema.model(user=user).save()
    token = create_apikey_token() + schema.key_text(row.id)
    entries = _live_entries(row.token, user)
    row.token = " ".join([*entries, _entry(token, user)][-max(1, MAX_TOKENS(app.settings)) :])
    row.save()
    return token


def end_all(user: Any) -> None:
    schema = key_schema(type(user))
    if schema is not None and (row := _locked_row(schema, user)) is not None:
        row.token = None
        row.save()


def _live_entries(stored: str | None, user: Any) -> list[str]:
    if stored and not stored.startswith(_FORMAT):
        return [_entry(stored, user)]  # as 0.7 stored it
    prefix = f"{_FORMAT}{_passwords.stamp(user.password)}:"
    return [entry for entry in (stored or "").split() if entry.startswith(prefix)]


def credentials(request: Any) -> tuple[str | None, str] | None:
    """The user name and token of an `ApiKey` or `Bearer` header. A bearer may give no name."""
    scheme, _, value = request.environ.get("HTTP_AUTHORIZATION", "").strip().partition(" ")
    if scheme.lower() not in ("apikey", "bearer"):
        return None
    text = value.strip().encode("latin-1", "replace").decode("utf-8", "replace")
    username, colon, token = text.rpartition(":")
    return (username if colon or scheme.lower() == "apikey" else None), token


def is_jwt(username: str | None, token: str) -> bool:
    return username is None and token.count(".") == 2


def header(username: str, token: str) -> tuple[str, str]:
    printable = "".join(c if c.isprintable() else quote(c) for c in username)
    return "WWW-Authenticate", f"ApiKey {printable.encode().decode('latin-1')}:{token}"


def account_by_token(model: Any, username: str | None, token: str, request: Any) -> Any:
    """The user whom these credentials prove, or None."""
    known = remembered(request)
    if (model, username, token) not in known:
        known[model, username, token] = user = _check(model, username, token)
        if user is not None:
            known[TOKEN_IN_USE] = (model, key_of(user), token)
    return known[model, username, token]


def _check(model: Any, username: str | None, token: str) -> Any:
    schema = key_schema(model)
    if schema is None or not _TOKEN.fullmatch(token):
        return None
    if username is None:
        record = _record_by_token(schema, token)
        user = record and find_account(model, model.pk_field(), record["user"])
    else:
        user = find_account(model, "username", username)
        record = user and next(
            iter(current_app().store.select(schema, _row_of(schema, user))), None
        )
    if user is None or record is None:
        return None
    given = _entry(token, user)
    if not any(hmac.compare_digest(given, live) for live in _live_entries(record["token"], user)):
        return None
    if not record["token"].startswith(_FORMAT):
        _rewrite(schema, user)
    return user


def _record_by_token(schema: Schema, token: str) -> Record | None:
    store = current_app().store
    if len(token) == _SECRET_LENGTH:  # from 0.7, with no row id
        where = any_of([In("token", (token,)), Contains("token", _digest(token))])
        return next(iter(store.select(schema, Query(where, limit=1))), None)
    try:
        key = schema.pk.parse(token[_SECRET_LENGTH:])
    except Invalid:
        return None
    return next(iter(store.fetch(schema, [key])), None)


def _rewrite(schema: Schema, user: Any) -> None:
    if (row := _locked_row(schema, user)) is not None:
        row.token = " ".join(_live_entries(row.token, user))
        row.save()


def end_others(request: Any, user: Any) -> None:
    """After a change of password, keep only the token that made it, and any issued since."""
    schema = key_schema(type(user))
    if schema is None:
        return
    *holder, token = remembered(request).get(TOKEN_IN_USE, ("",)) if request else ("",)
    is_own = holder == [type(user), key_of(user)]

    def prune() -> None:
        if (row := _locked_row(schema, user)) is None or not row.token:
            return
        newer = _live_entries(row.token, user) if row.token.startswith(_FORMAT) else []
        row.token = " ".join(dict.fromkeys([_entry(token, user), *newer] if is_own else newer))
        row.save()

    def prune_if_saved() -> None:
        if (row := stored_row(user)) and row["password"] == user.password:
            prune()

    # Not now: the user's own row is half-way through being written. And `get()` would begin a
    # transaction, which a script on MongoDB never commits.
    if not current_app().store.after_own_commit(prune_if_saved):
        current_transaction_manager().get().addBeforeCommitHook(prune)
