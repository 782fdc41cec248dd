"""Uploads and downloads. The other modules are imported only for a model with a FileField."""

from typing import Any

from pyramid.events import ApplicationCreated

_WRITES = ("create", "update", "replace", "update_many")


def includeme(config: Any) -> None:
    # Before anything else reads the body, and before an idempotency key locks the database.
    config.add_view_deriver(
        _receiving, "nefertari_files", under="secured_view", over=("csrf_view", "nefertari_once")
    )
    config.add_subscriber(_start, ApplicationCreated)


def _receiving(view: Any, info: Any) -> Any:
    route, action = info.options.get("route_name"), info.options.get("attr")
    resource = info.registry._resources_map.get(route)
    schema = getattr(getattr(resource, "model", None), "__schema__", None)
    if schema is None or not schema.files or action not in _WRITES:
        return view
    from nefertari._plugins.files._uploads import receiving

    return receiving(view, info, resource, action)


def _start(event: Any) -> None:
    if any(schema.files for schema in event.app.registry.nefertari.catalog.schemas.values()):
        from nefertari._plugins.files._downloads import add_routes
        from nefertari._plugins.files._uploads import hold_back_uploads

        add_routes(event.app.registry)
        hold_back_uploads(event.app)
