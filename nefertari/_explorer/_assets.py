"""The explorer's scripts, styles and icon, served from memory."""

import hashlib
from functools import cache
from importlib import resources
from typing import Any

from pyramid.response import Response
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._explorer._routes import route_path
from nefertari.errors._http_exceptions import JHTTPNotFound

_ROUTE = "nefertari:explorer:asset"
_MEDIA_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}


def includeme(config: Any) -> None:
    config.add_route(_ROUTE, "/_explorer/assets/{version}/{name}")
    config.add_view(
        _serve, route_name=_ROUTE, request_method="GET", permission=NO_PERMISSION_REQUIRED
    )


@cache
def files() -> dict[str, bytes]:
    folder = resources.files("nefertari._explorer") / "assets"
    found = (file for file in folder.iterdir() if file.name.rpartition(".")[2] in _MEDIA_TYPES)
    return dict(sorted((file.name, file.read_bytes()) for file in found))


@cache
def _version() -> str:
    return hashlib.blake2b(b"\0".join(files().values()), digest_size=5).hexdigest()


def folder_path(request: Any) -> str:
    return route_path(request, _ROUTE, version=_version(), name="")


def _serve(request: Any) -> Response:
    name = request.matchdict["name"]
    if name not in files():
        raise JHTTPNotFound("The explorer has no such file")
    media_type = _MEDIA_TYPES[name.rpartition(".")[2]]
    response = Response(files()[name], content_type=media_type, charset="utf-8")
    # During a rolling upgrade, a page may ask for a version that this process does not have.
    is_current = request.matchdict["version"] == _version()
    response.cache_control = "public, max-age=31536000, immutable" if is_current else "no-store"
    response.headers["X-Content-Type-Options"] = "nosniff"
    return response
