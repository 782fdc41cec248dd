"""The row policy of one request to a view: which rows and fields its caller may read and write."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from nefertari import RESERVED_PARAMS
from nefertari._core.cached_property import cached_property
from nefertari._core.defaults import V1_1
from nefertari.acl import _link_checks, _related_rows, _write_checks
from nefertari.acl._own_user_guard import keeping_own_rules
from nefertari.acl._permissions import Access
from nefertari.acl._rule import link_names, named_fields, pinned_values
from nefertari.backend._collections import (
    CollectionReader,
    narrowed,
    needs_index,
    require_stored_order,
)
from nefertari.backend._joins import has_paths, reaches_counts
from nefertari.backend._row_policy import exempt_from_rules
from nefertari.errors import Problem, bad_request, not_found_error
from nefertari.fields import Invalid, Reference
from nefertari.query import EVERYTHING, And, Condition, Leaf, all_of, leaves
from nefertari.query._places import NEEDS_ORIGIN, distance_sort
from nefertari.query._selection import Selection
from nefertari.schema import Key, Path, Record, Schema, per_schema
from nefertari.view import _parents

_BULK_PERMISSIONS = {"update_many": "update", "delete_many": "delete"}


class ViewPolicy:
    """Applies field privacy, row rules and the parent in the URL to one model's queries and writes.

    It implements `RowPolicy`. `resource` is None for a view that no resource serves.
    """

    def __init__(
        self, access: Access, schema: Schema, resource: Any, action: str, checks_parent: bool
    ) -> None:
        self.access = access
        self.schema = schema
        self.resource = resource
        self.is_bulk = action in _BULK_PERMISSIONS
        self.permission = _BULK_PERMISSIONS.get(action, "view")
        self.parent_link: _parents.ParentLink | None = (
            resource.parent_link if resource is not None and checks_parent else None
        )
        #: What the client sent, as opposed to what view code adds later.
        self.client_params: dict[str, Any] = {}
        self.client_values: dict[str, Any] = {}
        #: The fields that a PUT left out, and that are among `client_values` as null.
        self.nulled: set[str] = set()
        #: The rows that this URL serves to anyone: the parent's children that meet `get_filters`.
        self.base_filter: Condition = EVERYTHING
        #: Gives the rows that a custom action of the collection may reach.
        self.action_rule: Callable[[], Condition] | None = None
        #: False for an export's later pages.
        self.needs_total = True
        self._recheck: Condition = EVERYTHING

    @cached_property
    def acl(self) -> Any:
        """The resource's own ACL, if it has the rules for this model."""
        if self.access.has_acl_for(self.resource, self.schema.model):
            return self.access.acl_at(self.resource)
        return None

    @cached_property
    def parent(self) -> Record | None:
        """The row above a nested resource. Raises a 404 if there is none."""
        return self.parent_link and _parents.parent_record(self.access, self.parent_link)

    @property
    def effective_filter(self) -> Condition:
        """The rows that this request may list, or change in bulk."""
        permitted = self.access.row_filter(self.schema, self.permission, self.acl)
        if self.action_rule is not None:
            permitted = all_of([permitted, self.action_rule()])
        return all_of([self.base_filter, permitted])

    # The URL

    def check_url(self, context: Any, has_own_key: bool) -> None:
        """Raise a 404 or 403 if the URL names a row that is closed to the request.

        This holds however the factory and the view look the item up. A view that `has_own_key`
        decides what the URL's segment means, and has that key checked where it is used.
        """
        access, schema, resource = self.access, self.schema, self.resource
        if resource is None:
            return
        if self.parent_link is None:
            _parents.require_visible_ancestors(access, resource)
        else:
            self.base_filter = _parents.children_of(self.parent_link, self.parent)
        if resource.parent_link is not None and access.request.method not in ("GET", "HEAD"):
            _parents.require_updatable_parent(access, resource)
        if resource.is_singular:
            return
        segment = (access.request.matchdict or {}).get(resource.item_id_name)
        if isinstance(context, schema.model):
            access.require_row(context, self.acl, segment)
        elif segment is not None and not has_own_key:
            self._check_segment(segment)

    def _check_segment(self, segment: str) -> None:
        access, schema = self.access, self.schema
        rule = access.row_filter(schema, self.resource.permission_for(access.request), self.acl)
        if rule == self.base_filter == EVERYTHING:
            return
        named = {schema.pk.name: segment}
        with exempt_from_rules(writes=False):
            item = schema.model.get_item(_raise_on_empty=False, **named)
        if item is None:
            return  # the view may mean something else by the segment
        if not access.permitted(schema, [getattr(item, schema.pk.name)], self.base_filter):
            raise not_found_error(schema, named)
        access.require_row(item, self.acl, segment)

    def narrow(self, condition: Condition) -> None:
        """Serve only the rows that also meet `condition`."""
        self.base_filter = all_of([condition, self.base_filter])

    def require_served(self, key: Key) -> None:
        """Raise a 404 unless this URL serves the row."""
        if not self.access.permitted(self.schema, [key], self.base_filter):
            raise not_found_error(self.schema, {self.schema.pk.name: key})

    # Reading

    def check_params(self, params: Mapping[str, Any]) -> None:
        """Refuse the client's own parameters where they name what the client may not read."""
        if params is not self.client_params:
            params = {n: value for n, value in params.items() if n in self.client_params}
        if self.is_bulk and "_search" in params:  # here too, since view code may drop it
            reason = "a bulk write does not guess: choose its rows with filters or q"
            raise bad_request([Problem("querystring", "_search", reason)])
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
        is_private = selection.distance is None and distance_sort(selection.query.sort)
        if is_private and self.is_from_client("_sort", params["_sort"]):  # the view's own `__near`
            raise bad_request([Problem("querystring", "_sort", NEEDS_ORIGIN)])
        if (
            has_paths(selection.query.where)
            or reaches_counts(self.schema)
            or any(map(access.has_row_filter, _reachable_references(self.schema)))
        ):
            selection = self._confined(selection, params, use_index)
        if not self.needs_total:
            selection = selection._replace(needs_total=False)
        return narrowed(selection, self.effective_filter)

    def is_from_client(self, name: str, given: Any) -> bool:
        return name in self.client_params and given is self.client_params[name]

    def visible_keys(self, path: Path) -> frozenset[Any] | None:
        return _related_rows.visible_keys(self.access, path)

    def _confined(
        self, selection: Selection, params: Mapping[str, Any], use_index: bool
    ) -> Selection:
        """Keep the client's filters and order off related rows that they may not read."""
        schema, access, query = self.schema, self.access, selection.query
        exempt: list[Leaf] = []
        if added := {n: params[n] for n in params.keys() - {*self.client_params, *RESERVED_PARAMS}}:
            of_view = access.app.parser.parse(schema, added, words=use_index, lenient=True)
            exempt += leaves(of_view.query.where)
        _related_rows.check_sort(
            access, schema, query.sort if "_sort" in self.client_params else ()
        )
        joiner = _related_rows.RuledJoiner(access, schema, use_index, exempt.__contains__)
        return joiner.resolve(selection)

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

    def targets(self, selection: Selection) -> list[Key]:
        """The keys of a bulk write."""
        require_stored_order(selection)
        where = selection.query.where
        parts = where.parts if isinstance(where, And) else (where,)
        self._recheck = all_of(part for part in parts if not needs_index(part))
        query = narrowed(selection, selection.after or EVERYTHING).query
        return CollectionReader(self.access.app, self.access.request).matching_keys(
            self.schema, query
        )

    def still_targeted(self, documents: list[Any]) -> list[Any]:
        """Of rows now locked, those that still match and whose own ACL does not refuse."""
        if not self.is_bulk:
            return documents
        access, schema = self.access, self.schema
        keys = [getattr(document, schema.pk.name) for document in documents]
        kept = access.permitted(schema, keys, all_of([self.effective_filter, self._recheck]))
        is_checked = access.has_acl_for(access.resource, schema.model)
        return [
            document
            for document, key in zip(documents, keys, strict=True)
            if key in kept and (not is_checked or access.item_allows(document, self.permission))
        ]

    def check_row(self, document: Any) -> None:
        """Let the model refuse the client's change to this particular row."""
        check = getattr(document, "_check_client_write", None)
        if check is None or self.access.is_admin or document._is_created():
            return
        with suppress(Invalid):  # validation follows, and names the field
            check(self.access.request, self.client_values)

    @contextmanager
    def updating(self, document: Any, values: dict[str, Any]) -> Iterator[None]:
        access, schema = self.access, self.schema
        self.check_row(document)
        for name, field in schema.references.items():
            if name in values and name in self.client_values:
                _link_checks.keep_links(access, field, document, values, name in self.nulled)
        sent = {name: value for name, value in values.items() if name in self.client_values}
        stated = access.stated_item_filters
        with keeping_own_rules(access, stated, document, sent if self._checks_results else {}):
            yield

    @property
    def _checks_results(self) -> bool:
        """Whether `item_filter` holds after a write. The model's methods see to `row_rule`."""
        return self.access.app.defaults >= V1_1 and self.access.has_acls

    def fill_pinned(self, values: dict[str, Any]) -> None:
        if self._checks_results:
            rule = self.access.written_rule(self.schema, "create", self.acl)
            _write_checks.fill_pinned(self.schema, values, rule)

    def check_written(self, document: Any, changed: Collection[str], is_new: bool) -> None:
        if self._checks_results:
            _write_checks.check_result(self.access, document, is_new, self.acl)
            for move in _write_checks.moves(self.access, document, changed, is_new):
                _write_checks.check_move(self.access, move)

    def ruled_fields(self) -> set[str]:
        """The fields that decide whether the caller may update a row. A PUT does not clear them."""
        access, schema = self.access, self.schema
        rule = access.written_rule(schema, "update", self.acl)
        if rule == EVERYTHING:
            rule = access.written_rule(schema, "view", self.acl)
        pinned = pinned_values(access.written_rule(schema, "view", self.acl))
        return named_fields(schema, rule).union(*(link_names(schema.fields[n]) for n in pinned))


@per_schema
def _reachable_references(schema: Schema) -> list[Reference]:
    """One reference to each model that a query of this one can name."""
    fields = (path.field for path in schema.paths.values())
    return list({f.target: f for f in fields if isinstance(f, Reference)}.values())
