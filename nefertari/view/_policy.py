"""Holds one view's reads and writes to what its caller may do."""

import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from nefertari import RESERVED_PARAMS
from nefertari._core.cached_property import cached_property
from nefertari._core.overrides import is_default_impl
from nefertari._http.method_override import TUNNELLED
from nefertari.acl import _related_rows
from nefertari.acl._permissions import Access, exact_condition
from nefertari.backend import _collections
from nefertari.errors import Problem, bad_request, not_found_error
from nefertari.fields import Invalid
from nefertari.query import EVERYTHING, And, Condition, Leaf, all_of, leaves, rewrite
from nefertari.query._param_syntax import has_filters
from nefertari.query._selection import Selection
from nefertari.schema import Key, Record, Schema
from nefertari.view import _parents, _relationship_checks

_BULK_PERMISSIONS = {"update_many": "update", "delete_many": "delete"}


class ViewPolicy:
    """Making one raises a 404 or 403 if the URL names a row that is closed to the request."""

    def __init__(self, view: Any, schema: Schema, access: Access) -> None:
        # Weak, so that a request's objects are freed when it ends, while their memory is warm.
        self.view = weakref.proxy(view)
        self.schema = schema
        self.access = access
        self.is_bulk = view._action in _BULK_PERMISSIONS
        self.permission = _BULK_PERMISSIONS.get(view._action, "view")
        #: What the client sent, as opposed to what view code adds later.
        self.client_params: Mapping[str, Any] = {}
        self.client_values: dict[str, Any] = {}
        self._recheck: Condition = EVERYTHING
        resource = view._resource
        self.parent_link: _parents.ParentLink | None = (
            resource.parent_link if resource is not None and view._check_parent else None
        )
        if resource is not None:
            if self.parent_link is None:
                _parents.require_visible_ancestors(access, resource)
            if not resource.is_singular:
                self._check_item()

    @cached_property
    def acl(self) -> Any:
        resource = self.view._resource
        if self.access.has_acl_for(resource, self.schema.model):
            return self.access.acl_at(resource)
        return None

    @cached_property
    def parent(self) -> Record | None:
        """The row above a nested resource. Raises a 404 if there is none."""
        return self.parent_link and _parents.parent_record(self.access, self.parent_link)

    @cached_property
    def base_filter(self) -> Condition:
        """The rows that this URL serves to anyone."""
        if self.parent_link is None and is_default_impl(self.view.get_filters):
            return EVERYTHING
        filters = self.access.call_without_policy(self.view.get_filters)
        own = (
            exact_condition(self.schema, filters, self.view.__class__.__name__)
            if filters
            else EVERYTHING
        )
        return all_of([own, _parents.children_of(self.parent_link, self.parent)])

    @cached_property
    def effective_filter(self) -> Condition:
        """The rows that this request may list, or change in bulk."""
        return all_of(
            [self.base_filter, self.access.row_filter(self.schema, self.permission, self.acl)]
        )

    def _check_item(self) -> None:
        """Hold an item's URL to the rules, however the factory and the view look the item up."""
        view, access, schema = self.view, self.access, self.schema
        segment = (view.request.matchdict or {}).get(view._resource.item_id_name)
        if isinstance(view.context, schema.model):
            access.require_row(view.context, self.acl, segment)
            return
        if segment is None or hasattr(view, "get_key"):  # whose answer is checked where it is used
            return
        rule = access.row_filter(schema, view._resource.permission_for(view.request), self.acl)
        children = _parents.children_of(self.parent_link, self.parent)
        if rule == children == EVERYTHING:
            return
        named = {schema.pk.name: segment}
        if (item := schema.model.get_item(_raise_on_empty=False, **named)) is None:
            return  # the view may mean something else by the segment
        if not access.permitted(schema, [getattr(item, schema.pk.name)], children):
            raise not_found_error(schema, named)
        access.require_row(item, self.acl, segment)

    # Reading

    def check_params(self, params: Mapping[str, Any]) -> None:
        """Refuse the client's own parameters where they name what the client may not read."""
        if params is not self.client_params:
            params = {n: value for n, value in params.items() if n in self.client_params}
        self.access.app.parser.check_client(self.schema, params, self.access.field_privacy.may_read)

    def select(
        self, params: Mapping[str, Any], use_index: bool, lenient: bool = False
    ) -> Selection:
        access = self.access
        if self.is_bulk:
            # A client's _count is refused: it would look like a dry run, and write.
            ignored = ("_fields",) if "_count" in self.client_params else ("_fields", "_count")
            params = {n: value for n, value in params.items() if n not in ignored}
        selection = access.app.parser.parse(
            self.schema,
            params,
            words=use_index,
            may_read=access.field_privacy.may_read,
            may_search=access.may_search,
            for_write=self.is_bulk,
            lenient=lenient,
        )
        if any(map(access.has_row_filter, self._reachable_references())):
            selection = self._confined(selection, params, use_index)
        if access.request.environ.get(_collections.NEEDS_NO_TOTAL):
            selection = selection._replace(needs_total=False)
        return _collections.narrowed(selection, self.effective_filter)

    def _reachable_references(self) -> list[Any]:
        cache = self.schema.cache
        if ViewPolicy not in cache:
            fields = (path.field for path in self.schema.paths.values())
            cache[ViewPolicy] = list({f.target: f for f in fields if hasattr(f, "target")}.values())
        return cache[ViewPolicy]

    def _confined(
        self, selection: Selection, params: Mapping[str, Any], use_index: bool
    ) -> Selection:
        """Keep the client's filters and order off related rows that they may not read."""
        schema, access, query = self.schema, self.access, selection.query
        added = {n: params[n] for n in params.keys() - {*self.client_params, *RESERVED_PARAMS}}
        of_view = access.app.parser.parse(schema, added, words=use_index, lenient=True).query.where
        exempt = list(leaves(of_view))

        def confine(leaf: Leaf) -> Condition:
            return leaf if leaf in exempt else _related_rows.confine(access, schema, leaf)

        for key in query.sort if "_sort" in self.client_params else ():
            if _related_rows.ruled_steps(access, schema.paths[key.field]):
                raise _related_rows.refuse(key.field, "sort")
        return selection.with_where(rewrite(query.where, confine))

    # Writing

    def problems_of_chosen_key(self) -> list[Problem]:
        key, given = self.schema.pk, self.client_values.get(self.schema.pk.name)
        if given is None or (largest := key.largest_chosen_key) is None:
            return []
        with suppress(Invalid):  # validation follows, and names the field
            if key.parse(given) > largest:
                reason = f"must be at most {largest}, to leave room for generated keys"
                return [Problem("body", key.name, reason)]
        return []

    def check_tunnelled_bulk(self) -> None:
        is_tunnelled = self.view.request.environ.get(TUNNELLED)
        if is_tunnelled and not has_filters(self.client_params):
            reason = "cannot change a whole collection: a bulk action needs a filter"
            raise bad_request([Problem("querystring", "_m", reason)])

    def targets(self, selection: Selection) -> list[Key]:
        """The keys of a bulk write."""
        where = selection.query.where
        parts = where.parts if isinstance(where, And) else (where,)
        self._recheck = all_of(part for part in parts if not _collections.needs_index(part))
        after = selection.after or EVERYTHING
        return _collections.matching_keys(
            self.schema, _collections.narrowed(selection, after).query
        )

    def still_targeted(self, documents: list[Any]) -> list[Any]:
        """Of rows now locked, those that still match and whose own ACL does not refuse."""
        if not self.is_bulk:
            return documents
        key_name = self.schema.pk.name
        keys = [getattr(document, key_name) for document in documents]
        kept = self.access.permitted(
            self.schema, keys, all_of([self.effective_filter, self._recheck])
        )
        is_checked = self.access.has_acl_for(self.access.resource, self.schema.model)
        return [
            document
            for document, key in zip(documents, keys, strict=True)
            if key in kept
            and (not is_checked or self.access.item_allows(document, self.permission))
        ]

    def check_row(self, document: Any) -> None:
        """Let the model refuse the client's change to this particular row."""
        check = getattr(document, "_check_client_write", None)
        if check is None or self.access.is_admin or document._is_created():
            return
        try:
            check(self.view.request, self.client_values)
        except Invalid:
            return  # validation follows, and names the field

    def keep_unseen_links(self, document: Any, values: dict[str, Any]) -> None:
        """A caller cannot drop links that they were never shown, or that are not theirs to drop."""
        for name, field in self.schema.references.items():
            if name in values and name in self.client_values:
                is_filled_in = self.view._action == "replace" and name not in self.view._read_body()
                _relationship_checks.keep_links(self.access, field, document, values, is_filled_in)
