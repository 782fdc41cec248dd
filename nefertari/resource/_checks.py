"""Finds, at start-up, a second URL that serves the rows which the first one hides."""

from collections import defaultdict
from typing import Any

from nefertari._core.defaults import refuse_or_warn
from nefertari.acl import CollectionACL
from nefertari.acl._row_filters import placement_of
from nefertari.schema import schema_of


def check_item_filters(registry: Any) -> None:
    by_model = defaultdict(list)
    for resource in dict.fromkeys(registry._resources_map.values()):
        if hasattr(resource.model, "__schema__") and resource.view._policy is not None:
            by_model[schema_of(resource.model)].append(resource)
    for schema, resources in by_model.items():
        verdicts = [(resource, _is_filtered(registry, resource)) for resource in resources]
        filtered = [resource for resource, verdict in verdicts if verdict]
        if schema.has_row_rule or not filtered:
            continue
        for resource, verdict in verdicts:
            if verdict is False and not resource._is_unfiltered:
                refuse_or_warn(
                    registry.settings,
                    f"{schema.name} has a row rule (item_filter) at {filtered[0].path} and none at "
                    f"{resource.path}: move it to {schema.name}.row_rule, give both resources the "
                    "same factory, or pass unfiltered=True to add() if that is meant",
                )


def _is_filtered(registry: Any, resource: Any) -> bool | None:
    """Whether an `item_filter` holds at the resource. None if only a request can tell."""
    model = resource.model
    if not (resource.auth or registry.nefertari.auth):
        return False
    if not _is_function(resource.factory) and not resource.has_acl_for(model):
        home = registry._model_collections.get(model.__name__)
        resource = home or placement_of(registry).singular.get(model) or resource
    if _is_function(resource.factory):
        return None
    if not resource.has_acl_for(model):
        return False
    return resource.factory.item_filter is not CollectionACL.item_filter


def _is_function(factory: Any) -> bool:
    return factory is not None and not isinstance(factory, type)
