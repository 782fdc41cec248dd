"""An ACL stored on each row, in a form that a query can evaluate.

The first entry that matches decides, so order matters, and a query cannot see the order of a list.
Each write therefore derives a flat list of rules, "<permission>:<rank>:<principal>". The rank goes
up whenever the entries about a permission switch between allow (even) and deny (odd), and the
lowest rank that names one of the caller's principals decides.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from pyramid.authorization import ACLHelper, Allow, Authenticated, Deny, Everyone

from nefertari._core.batching import batched
from nefertari._core.context import current_request
from nefertari.acl._permissions import access_of
from nefertari.acl._principals import ADMIN, effective_principals
from nefertari.backend._app import current_app
from nefertari.errors import Problem, bad_request, forbidden
from nefertari.fields import DictField, Invalid, ListField, StringField
from nefertari.fields._base import shown
from nefertari.query import EVERYTHING, NOTHING, Condition, In, Not, Query, all_of, any_of
from nefertari.schema import schema_of

Entry = dict[str, str]

_PERMISSIONS = ("view", "create", "update", "delete", "options")
_ALL = "all"
_ACTIONS = {"allow": Allow, "deny": Deny}
_STORED_PRINCIPALS = {Everyone: "everyone", Authenticated: "authenticated"}
_PYRAMID_PRINCIPALS = {stored: name for name, stored in _STORED_PRINCIPALS.items()}
_KEYS = ("action", "principal", "permission")

_RANKS = 8
_LONGEST_PRINCIPAL = 500
#: Among every row's rules. A row without it was written by something else, and is closed.
_FORMAT = "format:1"
_BATCH = 500


class ACLField(ListField[dict[str, Any]]):
    """A list of {action, principal, permission}. Pyramid's entries are taken too."""

    #: Order is meaning, so an update replaces the list.
    merges = False

    def __init__(self, **options: Any) -> None:
        super().__init__(item_type=DictField, **options)

    def parse(self, value: Any) -> list[Entry]:
        if value is None or value == "":
            return []
        if not isinstance(value, list | tuple):
            raise Invalid(f"{shown(value)} is not a list of ACL entries")
        entries = [entry for given in value for entry in _parse_entry(given)]
        _rules(entries)
        return entries


def _parse_entry(given: Any) -> Iterator[Entry]:
    if isinstance(given, Mapping) and set(given) == set(_KEYS):
        given = [given[key] for key in _KEYS]
    if not isinstance(given, list | tuple) or len(given) != len(_KEYS):
        raise Invalid(f"{shown(given)} is not an entry of action, principal and permission")
    action = _word(given[0], _ACTIONS)
    principal = _principal(given[1])
    for permission in _permissions(given[2]):
        yield {"action": action, "principal": principal, "permission": permission}


def _word(given: Any, choices: Collection[str]) -> str:
    word = given.strip().lower() if isinstance(given, str) else None
    if word is None or word not in choices:
        raise Invalid(f"{shown(given)} is not one of: {', '.join(choices)}")
    return word


def _principal(given: Any) -> str:
    is_text = not isinstance(given, bool | float | list | dict | None)
    text = StringField().convert(str(given)).strip() if is_text else ""
    if not 0 < len(text) <= _LONGEST_PRINCIPAL:
        raise Invalid(f"{shown(given)} is not a principal")
    return text.lower() if text.lower() in _PYRAMID_PRINCIPALS else _stored(text)


def _stored(principal: Any) -> str:
    return _STORED_PRINCIPALS.get(principal, str(principal))


def _permissions(given: Any) -> list[str]:
    # Pyramid has two such classes, and has deprecated the import of their common base.
    if type(given).__name__ == "AllPermissionsList":
        return [_ALL]
    names = given if isinstance(given, list | tuple | set | frozenset) else [given]
    return [_word(name, (*_PERMISSIONS, _ALL)) for name in names]


def _rules(entries: list[Entry]) -> list[str]:
    rules = [_FORMAT]
    for permission in _PERMISSIONS:
        rank = 0
        decided = set()
        for entry in entries:
            if entry["permission"] not in (permission, _ALL) or entry["principal"] in decided:
                continue
            decided.add(entry["principal"])
            if (entry["action"] == "deny") != bool(rank % 2):
                rank += 1
            if rank >= _RANKS:
                raise Invalid(
                    f"entries about {permission} switch between allow and deny too often: "
                    f"at most {_RANKS // 2} runs of each"
                )
            rules.append(f"{permission}:{rank}:{entry['principal']}")
    return rules


def _condition(principals: Collection[Any], permission: str, otherwise: bool) -> Condition:
    names = sorted({_stored(principal) for principal in principals})

    def named_at(*ranks: int) -> Condition:
        return In("_acl_rules", tuple(f"{permission}:{r}:{name}" for r in ranks for name in names))

    verdict: Condition = EVERYTHING if otherwise else NOTHING
    for rank in reversed(range(_RANKS)):
        if rank % 2:
            verdict = all_of([Not(named_at(rank)), verdict])
        else:
            verdict = any_of([named_at(rank), verdict])
    # One test settles most rows, and spares them the walk through the ranks.
    if otherwise:
        verdict = any_of([Not(named_at(*range(1, _RANKS, 2))), verdict])
        return all_of([In("_acl_rules", (_FORMAT,)), verdict])
    return all_of([named_at(*range(0, _RANKS, 2)), verdict])


def _collection_acl(model: Any) -> Any:
    request = current_request()
    return None if request is None else access_of(request).acl_of(schema_of(model))


def _collection_allows(model: Any, principals: Collection[Any], permission: str) -> bool:
    acl = _collection_acl(model)
    return acl is not None and bool(ACLHelper().permits(acl, principals, permission))


class DocumentACLMixin:
    """Gives each row its own ACL, `_acl`, which every read and write obeys."""

    _acl: Any = ACLField()
    _acl_rules: Any = ListField(item_type=StringField, _internal=True)  # type: ignore[call-arg]

    @classmethod
    def refresh_acl_rules(cls) -> int:
        """Open the rows that were stored without this mixin. Returns how many there were."""
        store, schema = current_app().store, schema_of(cls)
        keys = store.keys(schema, Query(Not(In("_acl_rules", (_FORMAT,)))))
        for batch in batched(keys, _BATCH):
            rows = store.lock(schema, batch)
            for row in rows:
                row._acl_rules = _rules(row._parsed_acl())
            store.save(rows)
        return len(keys)

    @classmethod
    def _row_condition(cls, principals: Collection[Any], permission: str) -> Condition:
        if ADMIN in principals:
            return EVERYTHING
        return _condition(principals, permission, _collection_allows(cls, principals, permission))

    def _entries_for(self, principals: Collection[Any]) -> list[tuple[str, Any, Any]]:
        """The entries that name these principals, as Pyramid reads them."""
        own = {_stored(principal): principal for principal in principals}
        return [
            (
                _ACTIONS[entry["action"]],
                own[entry["principal"]],
                _PERMISSIONS if entry["permission"] == _ALL else entry["permission"],
            )
            for entry in self._parsed_acl()
            if entry["principal"] in own
        ]

    def _parsed_acl(self) -> list[Entry]:
        try:
            return list(schema_of(self).fields["_acl"].parse(self._acl))
        except Invalid as error:
            raise bad_request([Problem("body", "_acl", str(error))]) from None

    def _before_write(self, changed: Collection[str], is_new: bool) -> None:
        if inherited := getattr(super(), "_before_write", None):
            inherited(changed, is_new)
        if is_new and not self._acl and hasattr(acl := _collection_acl(type(self)), "item_acl"):
            self._acl = schema_of(self).fields["_acl"].parse(acl.item_acl(self))
        if is_new or "_acl" in changed:
            self._acl_rules = _rules(self._parsed_acl())

    def _check_client_write(self, request: Any, values: Mapping[str, Any]) -> None:
        """Only someone who holds every permission on a row may hand them out."""
        if inherited := getattr(super(), "_check_client_write", None):
            inherited(request, values)
        schema = schema_of(self)
        if "_acl" not in values or schema.fields["_acl"].parse(values["_acl"]) == self._acl:
            return
        principals = effective_principals(request)
        held = [self._row_condition(principals, name) for name in ("view", "update", "delete")]
        this_row = In(schema.pk.name, (getattr(self, schema.pk.name),))
        if not current_app().store.count(schema, all_of([this_row, *held])):
            problem = Problem("body", "_acl", "needs view, update and delete on this item")
            raise forbidden("Not enough permissions to update fields: _acl", [problem])
