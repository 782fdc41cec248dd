"""Finding users. Every lookup is exact, whatever the text."""

from typing import Any

from nefertari._core.cached_property import cached_property
from nefertari._core.overrides import overrides
from nefertari.acl._principals import imitates_principal
from nefertari.authentication._normalization import spellings
from nefertari.backend._app import current_app
from nefertari.errors import Problem, conflict
from nefertari.fields import Invalid
from nefertari.query import In, Query
from nefertari.schema import Key, Record, Schema, per_schema, schema_of

_ACCOUNT_COLUMNS = ("username", "password", "groups")
_LOGIN_RULES = ("is_admin", "get_groups_by_userid")


class Account:
    """A user's columns. They tell who is calling, at a fraction of the cost of an ORM's object."""

    def __init__(self, schema: Schema, record: Record) -> None:
        self.__schema__ = schema
        self.username, self.password, self.groups = map(record.__getitem__, _ACCOUNT_COLUMNS)
        setattr(self, schema.pk.name, record[schema.pk.name])

    def pk_field(self) -> str:
        return self.__schema__.pk.name

    def is_admin(self) -> bool:
        return bool(self.__schema__.model.is_admin(self))

    @cached_property
    def document(self) -> Any:
        return find_user(self.__schema__.model, self.pk_field(), getattr(self, self.pk_field()))


def find_user(model: Any, name: str, value: Any) -> Any:
    """The user whose field `name` has this value, or None."""
    schema = schema_of(model)
    keys = _keys(schema, name, value)
    return next(iter(current_app().store.load(schema, keys)), None) if keys else None


def lock_user(user: Any) -> Any:
    """The user as stored now, safe from other writers until the commit. None if it is gone."""
    locked = current_app().store.lock(schema_of(user), [getattr(user, user.pk_field())])
    return next(iter(locked), None)


def stored_row(user: Any) -> Record | None:
    """The user's columns as the database has them, or None."""
    key = getattr(user, user.pk_field())
    rows = [] if key is None else current_app().store.fetch_columns(user.__schema__, [key])
    return next(iter(rows), None)


def find_by_login(model: Any, name: str, login: Any) -> Any:
    """The user with this name or address, also if it was stored without being normalized."""
    if not isinstance(login, str):
        return find_user(model, name, login)
    candidates = dict.fromkeys([*spellings(login.strip().lower()), login.strip()])
    users = (find_user(model, name, candidate) for candidate in candidates)
    return next((user for user in users if user is not None), None)


def find_account(model: Any, name: str, value: Any) -> Any:
    """The user as an Account, or as a document if the model overrides who may log in."""
    schema = schema_of(model)
    if not _has_plain_accounts(schema):
        return find_user(model, name, value)
    records = current_app().store.fetch_columns(schema, _keys(schema, name, value))
    return Account(schema, records[0]) if records else None


@per_schema
def _has_plain_accounts(schema: Schema) -> bool:
    has_columns = schema.columns.keys() >= {*_ACCOUNT_COLUMNS}
    return has_columns and not overrides(schema.model, *_LOGIN_RULES)


def document_of(account: Any) -> Any:
    return account.document if isinstance(account, Account) else account


def _keys(schema: Schema, name: str, value: Any) -> list[Key]:
    if value is None or name not in schema.fields:
        return []
    try:
        keys = [schema.fields[name].convert(value)]
    except Invalid:
        return []
    if name != schema.pk.name:
        keys = current_app().store.keys(schema, Query(In(name, tuple(keys)), limit=1))
    # 0.7 let such names register, and a table of its time may hold one.
    return [key for key in keys if not imitates_principal(key)]


def key_of(user: Any) -> Any:
    """The user's primary key, as cookies and ACLs spell it."""
    schema = schema_of(user)
    key = getattr(user, schema.pk.name)
    return key if isinstance(key, int | str) else schema.key_text(key)


def remembered(request: Any) -> dict[Any, Any]:
    """What this request has found out about its caller, so that nothing is looked up twice."""
    known: dict[Any, Any] = vars(request).setdefault("_nefertari_caller", {})
    return known


def address_taken_error() -> Exception:
    problem = Problem("body", "email", "is already taken")
    return conflict("Looks like you already have an account.", [problem])
