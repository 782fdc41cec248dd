"""The rules that model methods obey within a request. The layers above implement them.

`ModelRules` hold throughout a request. A `RowPolicy` holds while a view's action runs: a 0.7-style
action hands the client's parameters straight to `Model.get_collection` or `Model._update_many`.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

from nefertari._core.context import current_request
from nefertari.errors import Problem
from nefertari.fields import Reference
from nefertari.query._selection import Selection
from nefertari.schema import Key, Path, Schema, per_schema

_ATTRIBUTE = "_nefertari_row_policy"
_SCOPE = "_nefertari_rule_scope"


class RowPolicy(Protocol):
    """What one request may read and write of one model's rows."""

    schema: Schema
    access: Any
    #: Whether the request is a bulk update or a bulk delete.
    is_bulk: bool

    def check_params(self, params: Mapping[str, Any]) -> None:
        """Raise a 400 if the client's own parameters name fields that it may not read."""

    def select(
        self, params: Mapping[str, Any], use_index: bool, lenient: bool = False
    ) -> Selection:
        """Parse the parameters, and narrow the result to the permitted rows."""

    def is_from_client(self, name: str, given: Any) -> bool:
        """Whether a parameter is as the client sent it, and not one that view code has set."""

    def visible_keys(self, path: Path) -> frozenset[Any] | None:
        """The values of a link that the caller may learn of, or None for any. May raise a 403."""

    def targets(self, selection: Selection) -> list[Key]:
        """The keys of the rows that a bulk write changes."""

    def still_targeted(self, documents: list[Any]) -> list[Any]:
        """Of rows that are now locked, those that a bulk write may still change."""

    def updating(self, document: Any, values: dict[str, Any]) -> AbstractContextManager[None]:
        """Check the client's change to a row, which the block makes. Raises a 403.

        It puts back into `values` the links that the caller cannot see or may not drop.
        """

    def fill_pinned(self, values: dict[str, Any]) -> None:
        """Add to a new row's values those that the resource's own rule leaves no choice in."""

    def check_written(self, document: Any, changed: Collection[str], is_new: bool) -> None:
        """Raise a 403 if a changed document no longer passes the resource's own rule."""


class ModelRules(Protocol):
    """The `row_rule` of every model, for the caller of one request."""

    def may_search(self, path: Path) -> bool:
        """Whether `q` looks here unasked."""

    def narrow(self, schema: Schema, selection: Selection, use_index: bool) -> Selection:
        """The selection, limited to the rows that the caller may view."""

    def visible_keys(self, path: Path) -> frozenset[Any] | None:
        """The values of a link that the caller may learn of, or None for any. May raise a 403."""

    def allowed(self, schema: Schema, keys: Collection[Key], permission: str) -> set[Key]:
        """Those of the keys on whose rows the caller has `permission`."""

    def require(self, schema: Schema, key: Key, permission: str) -> None:
        """Raise a 404 if the caller may not view the row, and a 403 if they lack `permission`."""

    def visible_members(self, field: Reference, documents: list[Any]) -> list[Any]:
        """Those documents of a link that the caller may view."""

    def link_problems(
        self, schema: Schema, values: dict[str, Any], names: Collection[str]
    ) -> list[Problem]:
        """Drop from parsed values, and report, those of these links whose keys name hidden rows."""

    def updating(self, document: Any, values: dict[str, Any]) -> AbstractContextManager[None]:
        """Check the change that the block makes, and keep in `values` the links that are hidden."""

    def fill_pinned(self, schema: Schema, values: dict[str, Any]) -> None:
        """Add to a new row's values those that the rule leaves no choice in."""

    def check_write(self, document: Any, changed: Collection[str], is_new: bool) -> None:
        """Raise unless the stored row, the changed one and those it moves all pass their rules."""


class RuleScope:
    """Whether `row_rule` holds at this point of a request."""

    def __init__(self) -> None:
        self.exempts_reads = self.exempts_writes = False
        #: Whether the app has used `without_row_rules`, and so may answer with any row.
        self.was_lifted = False
        #: The rules whose code is running, each as (schema, permission).
        self.evaluating: list[tuple[Schema, str]] = []
        #: The number of writes so far. A rule may depend on rows, so each one outdates it.
        self.writes = 0
        #: Checks that wait for a document to be saved.
        self.after_save: list[tuple[Any, Callable[[], None]]] = []
        #: The rows that the request has written, or has read under the rules.
        self.known: set[tuple[Schema, Key]] = set()


def scope_of(request: Any) -> RuleScope:
    scope: RuleScope | None = request.__dict__.get(_SCOPE)
    if scope is None:
        scope = request.__dict__[_SCOPE] = RuleScope()
    return scope


@contextmanager
def exempt_from_rules(writes: bool) -> Iterator[None]:
    """Model methods ignore `row_rule` in the block when they read, and with `writes` always.

    Reading can make an ORM flush changes that were made earlier, which still need their check.
    """
    request = current_request()
    scope = RuleScope() if request is None else scope_of(request)
    earlier = scope.exempts_reads, scope.exempts_writes
    scope.exempts_reads, scope.exempts_writes = True, writes or scope.exempts_writes
    try:
        yield
    finally:
        scope.exempts_reads, scope.exempts_writes = earlier


def record_write(schema: Schema, documents: Collection[Any] = ()) -> None:
    """Tell the request's rules that rows have been deleted, or these documents saved."""
    request = current_request()
    if request is not None and (scope := request.__dict__.get(_SCOPE)) is not None:
        scope.writes += 1
        scope.known.update((schema, getattr(each, schema.pk.name)) for each in documents)
        for waiting in list(scope.after_save):
            if any(each is waiting[0] for each in documents):
                scope.after_save.remove(waiting)
                waiting[1]()


@per_schema
def _app_has_row_rules(schema: Schema) -> bool:
    return any(each.has_row_rule for each in schema.catalog.schemas.values())


def current_rules(schema: Schema, for_write: bool = False) -> ModelRules | None:
    """The rules that a method of this model obeys now, if any."""
    if not _app_has_row_rules(schema):
        return None
    request = current_request()
    # The router sets this. A script's request, from `pyramid.paster.bootstrap`, has no caller.
    if request is None or "invoke_subrequest" not in request.__dict__:
        return None
    scope = scope_of(request)
    if scope.exempts_writes if for_write else scope.exempts_reads:
        return None
    rules: ModelRules = request.registry.nefertari.hooks.model_rules(request)
    return rules


def set_row_policy(request: Any, policy: RowPolicy | None) -> RowPolicy | None:
    """Make model methods obey `policy` from now on. Returns the one that they obeyed before."""
    state = request.__dict__
    previous: RowPolicy | None = state.get(_ATTRIBUTE)
    state[_ATTRIBUTE] = policy
    return previous


def current_row_policy(schema: Schema) -> RowPolicy | None:
    """The policy of the action that is running now, if it serves this model."""
    policy: RowPolicy | None = getattr(current_request(), _ATTRIBUTE, None)
    return policy if policy is not None and policy.schema is schema else None
