"""`row_rule`, as the methods of models obey it throughout a request."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nefertari._core.context import current_request
from nefertari.acl import _link_checks, _related_rows, _write_checks
from nefertari.acl._own_user_guard import keeping_own_rules
from nefertari.acl._row_filters import RowFilters
from nefertari.acl._rule import parse_rule
from nefertari.backend._collections import narrowed
from nefertari.backend._joins import has_paths, reaches_counts
from nefertari.backend._row_policy import exempt_from_rules, scope_of
from nefertari.errors import Problem, forbidden, not_found_error
from nefertari.fields import Reference
from nefertari.query import (
    EVERYTHING,
    Condition,
    In,
    Leaf,
    Not,
    Query,
    all_of,
    any_of,
)
from nefertari.query._nodes import Search
from nefertari.query._selection import Selection
from nefertari.schema import Key, Path, Schema, schema_of


@contextmanager
def without_row_rules() -> Iterator[None]:
    """Step outside every model's `row_rule` within the block, for reads and writes.

    Use it for work that the app does on its own account, such as accepting an invitation. The
    request's response may then show the rows that were read. Field privacy and the resource's
    `item_filter` still hold.
    """
    if (request := current_request()) is not None and not (scope := scope_of(request)).evaluating:
        scope.was_lifted = True
    with exempt_from_rules(writes=True):
        yield


class ModelRowRules(RowFilters):
    """Implements `ModelRules`. Get it with `access_of(request).model_rules`."""

    def __init__(self, request: Any) -> None:
        super().__init__(request)
        self._scope = scope_of(request)
        self._rules: dict[tuple[Schema, str], Condition] = {}
        self._allowed: set[tuple[Schema, Key, str]] = set()
        self._writes = self._scope.writes

    def rule(self, schema: Schema, permission: str, acl: Any = None) -> Condition:
        if not schema.has_row_rule or (schema, permission) in self._scope.evaluating:
            return EVERYTHING
        self._drop_outdated()
        if (rule := self._rules.get((schema, permission))) is None:
            rule = self.evaluate(schema, permission)
            if not self._scope.evaluating:  # or it may rest on a rule that counted as absent
                self._rules[schema, permission] = rule
        return rule

    def _drop_outdated(self) -> None:
        # Together, so that a row is held to one and the same rule before and after its change.
        if self._writes != self._scope.writes:
            self._writes = self._scope.writes
            self._rules.clear()
            self._allowed.clear()

    def evaluate(self, schema: Schema, permission: str) -> Condition:
        """Call the rule. Its own queries obey the other rules, wherever it is first needed."""
        scope = self._scope
        exempt = scope.exempts_reads, scope.exempts_writes
        scope.exempts_reads = scope.exempts_writes = False
        scope.evaluating.append((schema, permission))
        try:
            returned = self.call_rule(schema.model.row_rule, self.request, permission)
            return parse_rule(schema, returned, f"{schema.name}.row_rule")
        finally:
            scope.evaluating.pop()
            scope.exempts_reads, scope.exempts_writes = exempt

    def stated_rules(self) -> Iterator[tuple[Schema, Condition]]:
        for schema in self.app.catalog.schemas.values():
            for permission in ("view", "create", "update", "delete") if schema.has_row_rule else ():
                with suppress(LookupError, AttributeError):  # it may need another URL
                    yield schema, self.evaluate(schema, permission)

    # Reading

    def narrow(self, schema: Schema, selection: Selection, use_index: bool) -> Selection:
        def is_exempt(leaf: Leaf) -> bool:
            # Code may name a link to any row. Only a path or a count reads the other rows.
            name = leaf.field
            return not ("." in name or name in schema.counts or isinstance(leaf, Search))

        query = selection.query
        if selection.matched or has_paths(query.where) or reaches_counts(schema):
            joiner = _related_rows.RuledJoiner(self, schema, use_index, is_exempt)
            selection = joiner.resolve(selection)
        _related_rows.check_sort(self, schema, [key for key in query.sort if "." in key.field])
        return narrowed(selection, self.row_rule(schema, "view"))

    def visible_keys(self, path: Path) -> frozenset[Any] | None:
        return _related_rows.visible_keys(self, path)

    def visible_members(self, field: Reference, documents: list[Any]) -> list[Any]:
        if not documents or not self.has_row_filter(field):
            return documents
        target, name = field.target, field.target.pk.name
        keys = [getattr(document, name) for document in documents]
        hidden = self._failing(target, keys, self.link_filter(target))
        return [document for document in documents if getattr(document, name) not in hidden]

    def hidden(self, schema: Schema, keys: Collection[Key]) -> set[Key]:
        """Those keys whose rows a response must leave out, however the app's code got them."""
        if self._scope.was_lifted:
            return set()
        known = self._scope.known
        unknown = [k for k in keys if (schema, k) not in known and not self.is_caller(schema, k)]
        return self._failing(schema, unknown, self.row_rule(schema, "view")) if unknown else set()

    def _failing(self, schema: Schema, keys: list[Key], rule: Condition) -> set[Key]:
        if rule == EVERYTHING:
            return set()
        stored = In(schema.pk.name, tuple(key for key in keys if key is not None))
        return set(self.app.store.keys(schema, Query(all_of([stored, Not(rule)]))))

    def allowed(self, schema: Schema, keys: Collection[Key], permission: str) -> set[Key]:
        if not schema.has_row_rule:
            return set(keys)
        rule = self.row_rule(schema, "view")
        if permission != "view":
            permissions = self.permissions_for(schema, permission)
            rule = all_of([rule, any_of(self.row_rule(schema, each) for each in permissions)])
        self._drop_outdated()
        found = {key for key in keys if (schema, key, permission) in self._allowed}
        found |= self.permitted(schema, [key for key in keys if key not in found], rule)
        if not self._scope.evaluating:
            self._allowed.update((schema, key, permission) for key in found)
        return found

    def require(self, schema: Schema, key: Key, permission: str) -> None:
        if self.allowed(schema, [key], permission):
            return
        if not self.allowed(schema, [key], "view"):
            raise not_found_error(schema, {schema.pk.name: key})
        raise forbidden(f"Not enough permissions to {permission} this {schema.name}")

    # Writing

    def link_problems(
        self, schema: Schema, values: dict[str, Any], names: Collection[str]
    ) -> list[Problem]:
        fields = [field for name, field in schema.references.items() if name in names]
        return _link_checks.check_keys(self, fields, values)

    @contextmanager
    def updating(self, document: Any, values: dict[str, Any]) -> Iterator[None]:
        for name, field in schema_of(document).references.items():
            if name in values:
                _link_checks.keep_links(self, field, document, values, is_filled_in=False)
        with keeping_own_rules(self, self.stated_rules, document, values):
            yield
        # Not left to the save: an override of it could flush the row outside the rules.
        if not document._is_created():
            self.check_write(document, document._modified_fields(), is_new=False)

    def fill_pinned(self, schema: Schema, values: dict[str, Any]) -> None:
        _write_checks.fill_pinned(schema, values, self.rule(schema, "create"))

    def check_write(self, document: Any, changed: Collection[str], is_new: bool) -> None:
        # A rule's own query can flush a write, for which that rule must not count as absent.
        evaluating, self._scope.evaluating = self._scope.evaluating, []
        try:
            self._check_write(document, changed, is_new)
        finally:
            self._scope.evaluating = evaluating

    def _check_write(self, document: Any, changed: Collection[str], is_new: bool) -> None:
        if not is_new:
            schema = schema_of(document)
            self.require(schema, getattr(document, schema.pk.name), "update")
        _write_checks.check_result(self, document, is_new)
        for move in _write_checks.moves(self, document, changed, is_new):
            target = move.field.target
            key = getattr(move.member, target.pk.name)
            if not self.allowed(target, [key], "view" if self.is_caller(target, key) else "update"):
                raise move.refusal()
            _write_checks.check_move(self, move)
