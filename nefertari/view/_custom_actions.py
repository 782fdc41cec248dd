"""Applies row rules and field privacy to the targets of a custom action."""

from functools import partial
from typing import Any

from nefertari._endpoints._decorators import CustomAction
from nefertari._rendering.presenter import PUBLIC_MAX_LIMIT
from nefertari.acl import _row_acl
from nefertari.acl._permissions import Access
from nefertari.backend._validation import validation_error
from nefertari.errors import forbidden, not_found_error
from nefertari.query import EVERYTHING, Condition, all_of
from nefertari.schema import Schema
from nefertari.view import _parents, _privacy
from nefertari.view._base import BaseView
from nefertari.view._model import ModelView
from nefertari.view._policy import ViewPolicy


def bind_action_target(view: BaseView, action: CustomAction) -> None:
    """Make an item action's document `view.context`, or confine a collection action's queries."""
    policy = view._policy
    if policy is None:
        return
    policy.check_params(policy.client_params)
    if (action.method == "GET" or action.permission == "view") and view._access.is_anonymous:
        # Only a GET has a limit already.
        view._query_params.setdefault("_limit", PUBLIC_MAX_LIMIT(view._access.app.settings))
        view.set_public_limits()
    if action.on_collection:
        _confine(policy, action)
    elif (item := _item(view, policy)) is not None:
        schema, access = policy.schema, view._access
        key = getattr(item, schema.pk.name)
        if not access.permitted(schema, [key], _rule(access, schema, policy.acl, action)):
            raise forbidden(f"Not enough permissions to {action.segment} this {schema.name}")
        view.context = item
    _check_body(view, policy)


def _confine(policy: ViewPolicy, action: CustomAction) -> None:
    # Not the policy itself, which would then refer to itself.
    policy.action_rule = partial(_rule, policy.access, policy.schema, policy.acl, action)
    if action.method != "GET":
        policy.is_bulk, policy.permission = True, action.permission


def _item(view: BaseView, policy: ViewPolicy) -> Any:
    if isinstance(view, ModelView):
        return view._loaded_item()
    access, resource = policy.access, policy.resource
    item, schema = view._own_instance(), policy.schema
    if resource.is_singular:
        return item  # only a hand-written view knows which row it stands for
    if item is None:
        key = _parents.url_key(access, resource, resource.item_id_name)
        item = view.Model.get_item(**{schema.pk.name: key})
    key = getattr(item, schema.pk.name)
    if not access.permitted(schema, [key], policy.effective_filter):
        raise not_found_error(schema, {schema.pk.name: key})
    return item


def _rule(access: Access, schema: Schema, acl: Any, action: CustomAction) -> Condition:
    rule = access.row_rule(schema, action.permission, acl)
    is_nameless = action.permission not in _row_acl._PERMISSIONS and action.method != "GET"
    has_stored_acl = issubclass(schema.model, _row_acl.DocumentACLMixin)
    if is_nameless and has_stored_acl and rule != EVERYTHING:
        # A stored ACL cannot name this permission, so its refusal of updates has to count.
        return all_of([rule, _row_acl._condition(access.principals, "update", True)])
    return rule


def _check_body(view: BaseView, policy: ViewPolicy) -> None:
    """The action may hand `_json_params` to the model, so fields are held to privacy."""
    access = policy.access
    if not policy.client_values:
        return
    # Not `_json_params`, from which the keys that name no row have been taken.
    if refused := _privacy.unwritable(access, policy.schema, policy.client_values, is_new=False):
        raise _privacy.refuse_fields(refused)
    if view._problems:
        raise validation_error(policy.schema, view._problems)
    if (item := view._own_instance()) is not None:
        policy.check_row(item)
