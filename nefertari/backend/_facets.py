"""Chooses the rows over which each facet of a request is counted."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from nefertari.backend._row_policy import RowPolicy, current_rules
from nefertari.backend._search import FacetPart
from nefertari.query import all_of
from nefertari.query._names import find_path
from nefertari.query._operators import split_suffix
from nefertari.query._param_syntax import has_filters, is_filter
from nefertari.query._search_text import split_search, with_some_words
from nefertari.query._selection import Selection
from nefertari.schema import Schema

if TYPE_CHECKING:
    from nefertari.backend._collections import CollectionReader


def facet_parts(
    reader: "CollectionReader",
    schema: Schema,
    params: Mapping[str, Any],
    policy: RowPolicy | None,
    selection: Selection,
) -> dict[str, FacetPart]:
    """One model's share of each of the selection's facets.

    A facet ignores the caller's own filters on its field. Its rows are selected afresh without
    them, so that every rule and every filter that a view added still holds.
    """
    rules = policy or current_rules(schema)
    own = {
        key: find_path(schema, split_suffix(schema, key)[0])
        for key, given in params.items()
        if is_filter(key) and (policy is None or policy.is_from_client(key, given))
    }
    parts = {}
    for name in selection.facets:
        path, where = find_path(schema, name), selection.query.where
        kept = {key: given for key, given in params.items() if not path or own.get(key) is not path}
        if len(kept) < len(params):
            if "_search" not in kept and not has_filters(kept):
                kept.pop("_search_fields", None)
            where = reader.select(schema, kept, True, policy).query.where
            if selection.search_mode and (search := split_search(selection.query.where)[0]):
                # Without the filter, other rows are the nearest.
                where = all_of([search, split_search(where)[1]])
                if selection.uses_meaning:
                    [where] = reader.with_neighbours([(schema, where)])
            elif selection.matched == "some":
                where = with_some_words(where)
        visible = rules.visible_keys(path) if rules and path else None
        parts[name] = FacetPart(
            schema, path.name if path else name, reader.for_index(schema, where), visible
        )
    return parts
