"""Uploads and downloads. The other modules are imported only for a model with a FileField."""

from typing import Any

_WRITES = ("create", "update", "replace", "update_many")


def includeme(config: Any) -> None:
    # After the permission check, and before anything reads the body or locks the database.
    config.add_view_deriver(
        _receiving,
        "nefertari_files",
        under=("secured_view", "nefertari_secured"),
        over=("csrf_view", "nefertari_once"),
    )


def _receiving(view: Any, info: Any) -> Any:
    route, action = info.options.get("route_name"), info.options.get("attr")
    resource = info.registry._resources_map.get(route)
    schema = getattr(getattr(resource, "model", None), "__schema__", None)
    if schema is None or not schema.files or action not in _WRITES:
        return view
    from nefertari._plugins.files._uploads import receiving

    return receiving(view, info, resource, action)


def serve_files(router: Any) -> None:
    """Call it once the app has started."""
    if any(schema.files for schema in router.registry.nefertari.catalog.schemas.values()):
        from nefertari._plugins.files._downloads import add_routes
        from nefertari._plugins.files._uploads import hold_back_uploads

        add_routes(router.registry)
        hold_back_uploads(router)
