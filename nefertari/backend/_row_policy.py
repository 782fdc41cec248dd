"""The row policy that model methods obey while a view's action runs.

A 0.7-style action hands the client's parameters straight to `Model.get_collection` or
`Model._update_many`. Row rules have to hold there too, so those methods look the policy up.
"""

from collections.abc import Mapping
from typing import Any, Protocol

from nefertari._core.context import current_request
from nefertari.query._selection import Selection
from nefertari.schema import Key, Schema

_ATTRIBUTE = "_nefertari_row_policy"


class RowPolicy(Protocol):
    """What one request may read and write of one model's rows."""

    schema: Schema
    access: Any
    #: Whether the request is a bulk update or a bulk delete.
    is_bulk: bool

    def check_params(self, params: Mapping[str, Any]) -> None:
        """Raise a 400 if the client's own parameters name fields that it may not read."""

    def select(
        self, params: Mapping[str, Any], use_index: bool, lenient: bool = False
    ) -> Selection:
        """Parse the parameters, and narrow the result to the permitted rows."""

    def targets(self, selection: Selection) -> list[Key]:
        """The keys of the rows that a bulk write changes."""

    def still_targeted(self, documents: list[Any]) -> list[Any]:
        """Of rows that are now locked, those that a bulk write may still change."""

    def check_row(self, document: Any) -> None:
        """Raise a 403 if the model refuses the client's change to this row."""

    def keep_unseen_links(self, document: Any, values: dict[str, Any]) -> None:
        """Put back into `values` the links that the caller cannot see or may not drop."""


def set_row_policy(request: Any, policy: RowPolicy | None) -> RowPolicy | None:
    """Make model methods obey `policy` from now on. Returns the one that they obeyed before."""
    state = request.__dict__
    previous: RowPolicy | None = state.get(_ATTRIBUTE)
    state[_ATTRIBUTE] = policy
    return previous


def current_row_policy(schema: Schema) -> RowPolicy | None:
    """The policy of the action that is running now, if it serves this model."""
    policy: RowPolicy | None = getattr(current_request(), _ATTRIBUTE, None)
    return policy if policy is not None and policy.schema is schema else None
