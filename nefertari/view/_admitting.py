"""Refuses a request that names what its caller may not read or write, before any action runs."""

from typing import Any

from nefertari._core.overrides import is_default_impl
from nefertari.backend._validation import unknown_field, validation_error
from nefertari.errors import not_found_error
from nefertari.view import _privacy
from nefertari.view._policy import ViewPolicy

_WRITES = ("create", "update", "replace", "update_many")
_COLLECTION_ACTIONS = ("index", "update_many", "delete_many")


def check_request(view: Any, policy: ViewPolicy) -> None:
    if (view._action in _COLLECTION_ACTIONS and not view._is_polymorphic) or (
        view._action == "show" and policy.client_params
    ):
        policy.check_params(policy.client_params)
    if policy.is_bulk:
        policy.check_tunnelled_bulk()
    if policy.parent_link is not None or not is_default_impl(view.get_filters):
        _check_ownership(view, policy)
    if view._json_params and view._action in _WRITES:
        _check_writable(view, policy)
    if view._action == "create":
        view._problems += policy.problems_of_chosen_key()


def _check_ownership(view: Any, policy: ViewPolicy) -> None:
    served, schema = policy.base_filter, policy.schema
    if isinstance(view.context, schema.model):
        key = getattr(view.context, schema.pk.name)
        if not view._access.permitted(schema, [key], served):
            raise not_found_error(schema, {schema.pk.name: key})


def _check_writable(view: Any, policy: ViewPolicy) -> None:
    """Only the client's keys are checked, so that handlers and view code may set any field."""
    schema, values, access = policy.schema, view._json_params, view._access
    is_new = view._action == "create"
    refused = _privacy.unwritable(access, schema, values, is_new)
    if internal := [name for name in refused if schema.fields[name].internal]:
        raise validation_error(schema, [unknown_field(schema, name) for name in internal])
    if access.is_admin:
        return
    item = view._own_instance()
    for name in _privacy.sent_back(access, item, values, refused):
        del values[name]
        refused.remove(name)
    if not is_new and not view._reports_problems:
        # The view may put keys that are not fields to any use, so they need listing too.
        refused += [
            n for n in values if n not in schema.fields and n not in access.writable(schema)
        ]
    if refused:
        raise _privacy.refuse_fields(refused)
    if item is not None and not is_new:
        policy.check_row(item)
