"""Keeps callers from changing the fields of their own user that their rules rest on.

A rule such as `{"tenant": request.user.tenant}` is worthless if users choose their tenant. What a
rule reads is unknown, so the rules are asked before and after the change, and must say the same.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from nefertari.acl._principals import is_admin
from nefertari.acl._row_filters import RowFilters
from nefertari.backend._row_policy import scope_of
from nefertari.errors import Problem, forbidden
from nefertari.query import Condition, Exists, Leaf, Range, rewrite
from nefertari.schema import Schema, schema_of

StatedRules = Callable[[], Iterator[tuple[Schema, Condition]]]


@contextmanager
def keeping_own_rules(
    rules: RowFilters, stated: StatedRules, document: Any, values: Mapping[str, Any]
) -> Iterator[None]:
    """Raise a 403 if `document` is the caller, and the block's change alters a stated rule."""
    schema, request = schema_of(document), rules.request
    if not values or not rules.is_caller(schema, getattr(document, schema.pk.name)):
        yield
        return
    before = None if is_admin(rules.user) else _snapshot(request, stated, document, values)
    yield
    changed = sorted(document._modified_fields().intersection(values) or values)

    def check() -> None:
        if _snapshot(request, stated, document, values) != before:
            reason = "decides which rows you may reach, so only an admin may change it"
            message = f"Not enough permissions to update fields: {', '.join(changed)}"
            raise forbidden(message, [Problem("body", name, reason) for name in changed])

    if before is not None:
        check()
        # A foreign key or a query shows the change only once it is saved.
        scope_of(request).after_save.append((document, check))


def _snapshot(
    request: Any, stated: StatedRules, user: Any, values: Mapping[str, Any]
) -> list[Condition]:
    def without_clock(leaf: Leaf) -> Condition:
        """A bound that the change did not supply may be the present time."""
        if not isinstance(leaf, Range):
            return leaf
        bounds = [bound for bound in (leaf.lower, leaf.upper) if bound is not None]
        return leaf if any(bound in values.values() for bound in bounds) else Exists(leaf.field)

    state = vars(request)
    caller, state["user"] = request.user, user  # which an ORM may hold as two objects
    try:
        return [rewrite(rule, without_clock) for _, rule in stated()]
    finally:
        state["user"] = caller
