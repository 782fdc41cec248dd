"""The renderers `nefertari_json` and `json`, for plain Pyramid views that return documents."""

from typing import Any

from pyramid.interfaces import IRendererFactory

from nefertari._core import json_codec
from nefertari._rendering.presenter import Presenter
from nefertari.acl._permissions import access_of

NAMES = ("nefertari_json", "json")


class JsonRendererFactory:
    """JSON that knows dates, decimals and documents, and applies field privacy to documents."""

    def __init__(self, info: Any) -> None:
        self.info = info

    def __call__(self, value: Any, system: dict[str, Any]) -> str:
        request = system.get("request")
        if request is None:
            return json_codec.dumps(value).decode()
        if request.response.content_type == request.response.default_content_type:
            request.response.content_type = "application/json"
        access = access_of(request)
        return json_codec.dumps(Presenter(access).convert(value), iso=access.app.iso_dates).decode()


def includeme(config: Any) -> None:
    """Register both renderers. Including `nefertari` does this."""
    for name in NAMES:
        # Registered at once, so that an app's own renderer of that name wins without a conflict.
        config.registry.registerUtility(JsonRendererFactory, IRendererFactory, name=name)
