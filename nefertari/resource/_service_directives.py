"""The directives and request attributes that `config.include("nefertari")` adds for endpoints."""

from typing import Any

from nefertari._endpoints._exceptions import map_exceptions
from nefertari._endpoints._options import add_endpoint_defaults
from nefertari._endpoints._validation import Errors
from nefertari.errors import _i18n
from nefertari.resource._service_routes import add_service


def includeme(config: Any) -> None:
    config.add_directive("add_service", add_service)
    config.add_directive("add_endpoint_defaults", add_endpoint_defaults)
    config.add_directive("map_exceptions", map_exceptions)
    config.add_request_method(lambda request: Errors(request), "errors", reify=True)
    config.add_request_method(lambda request: {}, "validated", reify=True)
    config.include(_i18n)
