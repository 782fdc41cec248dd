"""Views: `BaseView` to write each action yourself, `ModelView` to get all eight.

`Request` is the type of `self.request`, for annotating handlers and row rules.
"""

from typing import Any

from nefertari._core.request import Request
from nefertari.view._base import BaseView
from nefertari.view._mapper import ViewMapper
from nefertari.view._model import ModelView

__all__ = ["BaseView", "ModelView", "Request"]

BaseView.__view_mapper__ = ViewMapper


def includeme(config: Any) -> None:
    """The same as including `nefertari`."""
    config.include("nefertari")
