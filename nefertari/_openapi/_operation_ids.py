"""Operation ids. They come from route names, so they are the same for every caller."""

import re
from collections.abc import Iterable

from nefertari._endpoints._introspection import Endpoint
from nefertari._openapi._auth import is_auth_view

_VERBS = {
    "GET": "get",
    "POST": "create",
    "PATCH": "update",
    "PUT": "replace",
    "DELETE": "delete",
}


def operation_id(endpoint: Endpoint) -> str:
    route = endpoint.route_name
    if action := endpoint.custom_action:
        return f"{endpoint.action}_{route.removesuffix(f'.{action.segment}')}"
    if endpoint.service is not None or is_auth_view(endpoint):
        return f"{endpoint.method}_{route}"
    if endpoint.action == "create":
        return f"create_{endpoint.resource.action_route_map['show']}"  # the item's route
    return f"{'list' if endpoint.action == 'index' else _VERBS[endpoint.method]}_{route}"


def unique_ids(wanted: Iterable[str]) -> list[str]:
    """Each as a snake_case name. A repeat is numbered, in the order of declaration."""
    given: dict[str, None] = {}
    for text in wanted:
        name = stem = "_".join(re.findall("[a-z0-9]+", text.lower()))
        number = 1
        while name in given:
            number += 1
            name = f"{stem}_{number}"
        given[name] = None
    return list(given)
