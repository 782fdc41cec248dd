"""Decides whether a posted array may be written as a whole: no app code would see its items."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from pyramid.events import BeforeTraversal, ContextFound, NewRequest, NewResponse
from pyramid.httpexceptions import HTTPClientError
from pyramid.interfaces import ITweens, IViewDerivers
from zope.interface import implementedBy

from nefertari._http.body import MERGE_PATCH
from nefertari._http.representations import negotiate
from nefertari.acl import _link_checks
from nefertari.acl._permissions import Access, access_of
from nefertari.backend._bulk_load import BulkLoad, Loaded, NeedsDocuments, is_plain_model
from nefertari.backend._row_policy import record_write
from nefertari.query import EVERYTHING
from nefertari.schema import schema_of
from nefertari.view import _events
from nefertari.view._endpoint_options import class_for
from nefertari.view._model import ModelView
from nefertari.view._upsert import Upsert, has_item_acls, has_own_lookup

#: What a view may set or override without a say in a POST or a PATCH of an item.
_UNRELATED = frozenset(
    {"__module__", "__doc__", "__annotations__", "__firstlineno__", "__static_attributes__"}
    | {"Model", "_resource", "index", "show", "replace", "delete", "update_many", "delete_many"}
    | {"get_collection", "get_collection_es", "get_bulk_keys", "perform_delete"}
)
_UPDATE_STEPS = frozenset({"update", "perform_update", "get_item", "get_key"})
_ROUTER_EVENTS = (NewRequest, BeforeTraversal, ContextFound, NewResponse)
_OUR_PACKAGES = ("nefertari", "pyramid", "pyramid_tm")
#: What an item's own view will meet again, and report.
_REFUSALS = (NeedsDocuments, ValueError, KeyError, HTTPClientError)

#: Writes some items together, or writes nothing and returns None.
Loader = Callable[[list[Any]], Loaded | None]


def loader_for(
    view_class: Any, resource: Any, request: Any, upsert: Upsert | None
) -> Loader | None:
    """What writes this request's items together, or None if each needs a view of its own."""
    if not _is_plain(view_class, resource, request):
        return None
    access, schema = access_of(request), schema_of(resource.model)
    if (writer := access.app.store.record_writer(schema)) is None:
        return None
    try:
        negotiate(request)
        if access.written_rule(schema, "create", access.own_acl(resource)) != EVERYTHING:
            return None
        if upsert is not None and not _are_updates_plain(access, resource, upsert.context):
            return None
    except _REFUSALS:
        return None
    writable = access.writable(schema, is_new=True), access.writable(schema)
    may_link = partial(_link_checks.are_open, access)

    def load(bodies: list[Any]) -> Loaded | None:
        if {*map(type, bodies)} != {dict}:
            return None
        rows = BulkLoad(access.app, schema, writer, *writable)
        try:
            if upsert is None:
                loaded = rows.create(bodies, may_link)
            else:
                is_merge_patch = request.content_type == MERGE_PATCH
                loaded = rows.upsert(bodies, may_link, upsert.field, is_merge_patch)
        except _REFUSALS:
            return None
        record_write(schema)
        return loaded

    return load


def _is_plain(view_class: Any, resource: Any, request: Any) -> bool:
    return (
        issubclass(view_class, ModelView)
        and not (resource.ancestors or resource.view_args or "_expand" in request.GET)
        and _overridden(view_class) <= _UPDATE_STEPS
        and is_plain_model(schema_of(resource.model))
        and not _is_heard(
            request.registry, resource.model, _events.BeforeCreate, _events.AfterCreate
        )
    )


def _are_updates_plain(access: Access, resource: Any, acl: Any) -> bool:
    """Whether the permission to update, which has been checked, is all that a PATCH would need."""
    registry, schema = access.request.registry, schema_of(resource.model)
    rules = (access.rule(schema, each, access.own_acl(resource)) for each in ("view", "update"))
    return (
        not _overridden(class_for(registry, resource.view, "update"))
        and not (has_item_acls(resource, acl) or has_own_lookup(resource, acl))
        and not resource._has_view_options
        and (not resource.auth or access.app.account_of is not None)  # our own security policy
        and not isinstance(access.user, resource.model)
        and all(rule == EVERYTHING for rule in rules)
        and not _is_heard(registry, resource.model, _events.BeforeUpdate, _events.AfterUpdate)
        and all(map(_is_ours, _request_hooks(registry)))
    )


def _overridden(view_class: Any) -> set[str]:
    own = (vars(base) for base in view_class.__mro__ if base not in ModelView.__mro__)
    return {name for names in own for name in names if hasattr(ModelView, name)} - _UNRELATED


def _subscribers(registry: Any, *kinds: type) -> list[Any]:
    subscriptions = registry.adapters.subscriptions
    return [each for kind in kinds for each in subscriptions((implementedBy(kind),), None)]


def _is_heard(registry: Any, model: Any, *kinds: type) -> bool:
    """Whether one of these events has a subscriber that no `model=` keeps from this model."""
    return any(
        all(issubclass(model, wanted) for wanted in _models_of(subscriber))
        for subscriber in _subscribers(registry, *kinds)
    )


def _models_of(subscriber: Any) -> Iterator[Any]:
    """Pyramid keeps predicates only in closures. If it ever stops, every subscriber counts."""
    for derived in _closure(subscriber).get("predicates", ()):
        if isinstance(predicate := _closure(derived).get("predicate"), _events.ModelClassIs):
            yield predicate.model


def _closure(function: Any) -> Any:
    is_pyramids = inspect.isfunction(function) and function.__globals__["__name__"].startswith(
        "pyramid."
    )
    return inspect.getclosurevars(function).nonlocals if is_pyramids else {}


def _request_hooks(registry: Any) -> list[Any]:
    """The tweens, view derivers and subscribers that each request passes."""
    tweens = registry.getUtility(ITweens)
    named = [*(tweens.explicit or tweens.implicit()), *registry.getUtility(IViewDerivers).sorted()]
    return [*(hook for _, hook in named), *_subscribers(registry, *_ROUTER_EVENTS)]


def _is_ours(hook: Any) -> bool:
    return str(getattr(hook, "__module__", "")).partition(".")[0] in _OUR_PACKAGES
