"""Lets model methods obey the view whose action is calling them.

A 0.7-style action hands the client's parameters straight to `Model.get_collection` or
`Model._update_many`. Row rules have to hold there too, so those methods ask for the acting view.
"""

from typing import TYPE_CHECKING

from nefertari._core.context import current_request
from nefertari.schema import Schema

if TYPE_CHECKING:
    from nefertari.view._guard import Guard

ATTRIBUTE = "_nefertari_guard"


def acting_guard(schema: Schema) -> "Guard | None":
    """The rules of the action that is running now, if it serves this model."""
    guard: Guard | None = getattr(current_request(), ATTRIBUTE, None)
    return guard if guard is not None and guard.schema is schema else None
