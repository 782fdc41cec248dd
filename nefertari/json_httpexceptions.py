"""`J` + the name of every Pyramid status class: the same status, with a JSON body."""

from typing import TYPE_CHECKING, Any

from nefertari.errors import _http_exceptions
from nefertari.errors._http_exceptions import *  # noqa: F403

if not TYPE_CHECKING:  # checkers follow the star import
    __all__ = _http_exceptions.__all__


def includeme(config: Any) -> None:
    """Answer every error in JSON, in an app that does not include `nefertari` itself."""
    config.include("nefertari._http.exception_views")
