"""Applies field privacy to documents that are met while a body is encoded as JSON.

It is a safety net for those that reach a body without passing the presenter, as in an error's.
"""

from typing import Any

from pyramid.threadlocal import get_current_request


def strip_hidden_fields(document: Any, data: Any) -> Any:
    """`to_dict` has every field, of embedded documents too."""
    if isinstance(data, list):
        return [strip_hidden_fields(document, item) for item in data]
    if not isinstance(data, dict):
        return data
    schema = document.__schema__.catalog.schemas.get(str(data.get("_type")), document.__schema__)
    return {
        name: strip_hidden_fields(document, value) if name in schema.relationships else value
        for name, value in data.items()
        if name not in schema.hidden
    }


def apply_privacy(value: Any, request: Any = None) -> Any:
    """The value as the caller may see it. Outside a request it is unchanged."""
    request = request or get_current_request()
    app = getattr(getattr(request, "registry", None), "nefertari", None)
    return app.hooks.apply_privacy(request, value) if app and value else value
