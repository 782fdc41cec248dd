"""Turns row rules into conditions: for a model's own URLs, and for the links that lead to it."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from nefertari._core.batching import batched
from nefertari._core.cached_property import cached_property
from nefertari._core.state import state_of
from nefertari.acl._rule import implies, link_values, named_links, resolve_paths
from nefertari.backend._app import App
from nefertari.backend._row_policy import scope_of, set_row_policy
from nefertari.backend._serialization import members
from nefertari.fields import Reference
from nefertari.query import EVERYTHING, Condition, In, Query, all_of, any_of
from nefertari.schema import Key, Path, Schema, schema_of

_STANDARD_PERMISSIONS = ("view", "create", "update", "options")
_BATCH_SIZE = 1000


class RowFilters(ABC):
    """The rows that one caller may reach. A subclass says where the rules come from."""

    def __init__(self, request: Any) -> None:
        self.request = request
        self.app: App = request.registry.nefertari
        self._conditions: dict[Any, Condition] = {}
        self._cached_at = (0, False)

    @abstractmethod
    def rule(self, schema: Schema, permission: str, acl: Any = None) -> Condition:
        """The rows on which the caller has `permission`. It may name paths."""

    def model_rule(self, schema: Schema, permission: str) -> Condition:
        """The part of `rule` that holds at every URL."""
        return self.rule(schema, permission)

    @abstractmethod
    def stated_rules(self) -> Iterator[tuple[Schema, Condition]]:
        """The rules of every model that has some, asked afresh. One that fails here is left out."""

    def written_rule(self, schema: Schema, permission: str, acl: Any = None) -> Condition:
        """The part of `rule` that a row must pass after a write too."""
        return self.rule(schema, permission, acl)

    def own_acl(self, resource: Any) -> Any:
        """The ACL whose rule counts at this resource, where it is not the model's usual one."""
        return None

    def item_allows(self, item: Any, permission: str) -> bool:
        """Whether the entries of an ACL grant `permission` on the item."""
        return True

    def acl_shows(self, schema: Schema) -> bool | None:
        """Whether ACLs let the caller view a model's rows. None if `item_allows` has to decide."""
        return True

    def shows_keys(self, link: Reference) -> bool:
        """Whether field privacy lets the caller read the link itself."""
        return True

    def items_shown(self, schema: Schema, keys: Iterable[Key]) -> list[Key]:
        """Those of the keys whose rows `item_allows` the caller to view."""
        return [
            getattr(item, schema.pk.name)
            for batch in batched(keys, _BATCH_SIZE)
            for item in self.app.store.load(schema, batch)
            if self.item_allows(item, "view")
        ]

    def checks_links(self, field: Reference) -> bool:
        """Whether the caller may be refused a row that they can see, as a value of this field."""
        return True

    @cached_property
    def user(self) -> Any:
        return getattr(self.request, "user", None) if self.app.auth else None

    def is_caller(self, schema: Schema, key: Key) -> bool:
        return isinstance(self.user, schema.model) and getattr(self.user, schema.pk.name) == key

    @cached_property
    def resource(self) -> Any:
        """The resource whose route matched, if one did."""
        route = getattr(self.request, "matched_route", None)
        resources = getattr(self.request.registry, "_resources_map", {})
        return resources.get(route.name) if route else None

    def call_without_policy(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call the app's code that states a rule. Its queries are not the client's."""
        policy = set_row_policy(self.request, None)
        try:
            return function(*args)
        finally:
            set_row_policy(self.request, policy)

    def call_rule(self, function: Callable[..., Any], *args: Any) -> Any:
        """The same, where an attribute of None, as of a missing user or link, means no rows."""
        try:
            return self.call_without_policy(function, *args)
        except AttributeError as error:
            if error.name and error.obj is None:
                return False
            raise

    # At the model's own URLs

    def row_rule(self, schema: Schema, permission: str, acl: Any = None) -> Condition:
        """`rule`, as a store or an index can answer it."""
        if (rule := self.rule(schema, permission, acl)) == EVERYTHING:
            return rule
        return self._cached(
            (schema, permission, type(acl)), lambda: resolve_paths(self.app.store, schema, rule)
        )

    def _cached(self, key: Any, make: Callable[[], Condition]) -> Condition:
        scope = scope_of(self.request)
        if scope.evaluating:  # a rule that is asked for by its own code counts as absent
            return make()
        if self._cached_at != (now := (scope.writes, scope.exempts_reads)):
            self._conditions.clear()
            self._cached_at = now
        if (condition := self._conditions.get(key)) is None:
            condition = self._conditions[key] = make()
        return condition

    def row_filter(self, schema: Schema, permission: str, acl: Any = None) -> Condition:
        """The rows that a request may act on. What cannot be seen cannot be changed."""
        visible = self.row_rule(schema, "view", acl)
        if permission not in ("update", "delete"):
            return visible
        return all_of([visible, self.row_rule(schema, permission, acl)])

    def permitted(self, schema: Schema, keys: Collection[Key], rule: Condition) -> set[Key]:
        """Those of the keys whose rows meet `rule`."""
        if rule == EVERYTHING or not keys:
            return set(keys)
        chosen = all_of([In(schema.pk.name, tuple(keys)), rule])
        return set(self.app.store.keys(schema, Query(chosen)))

    def permissions_for(self, schema: Schema, permission: str) -> list[str]:
        """Those that each allow an update or a delete: a custom action's own permission does."""
        resource = self.resource
        if resource is None or resource.model is not schema.model:
            return [permission]
        granted = resource.permission_for(self.request)
        return [permission] if granted in _STANDARD_PERMISSIONS else [permission, granted]

    def rule_after_update(self, schema: Schema, acl: Any = None) -> Condition:
        """What a changed row must pass. A DELETE may mark its row so that nobody sees it."""
        permissions = self.permissions_for(schema, "update")
        if "delete" in permissions:
            return EVERYTHING
        allowed = any_of(self.written_rule(schema, each, acl) for each in permissions)
        return all_of([self.written_rule(schema, "view", acl), allowed])

    # Through a link

    def link_filter(self, schema: Schema, permission: str = "view") -> Condition:
        """The rows that a link may lead to: those that some URL of the model would serve."""
        own = self.row_filter(schema, permission)
        homes = placement_of(self.request.registry).nested_only.get(schema.model, ())
        if not homes or not all(self.has_ruled_parent(home, permission) for home in homes):
            return own
        under_parents = self._cached(
            (schema, permission), lambda: any_of(self._children(h, permission) for h in homes)
        )
        return all_of([own, under_parents])

    @cached_property
    def decisive_links(self) -> set[Reference]:
        """The links that some rule reaches through another model, as in `project.members`."""
        return {link for schema, rule in self.stated_rules() for link in named_links(schema, rule)}

    def may_hide_match(self, reference: Reference) -> bool:
        """`has_row_filter`, for a query: its rows pass their own rule, which may be enough."""
        if not self.has_row_filter(reference):
            return False
        target = reference.target
        return target.model in placement_of(self.request.registry).nested_only or not implies(
            self.model_rule(reference.schema, "view"), reference, self.rule(target, "view")
        )

    def has_row_filter(self, reference: Reference) -> bool:
        """Whether some rows that this field points at may be unreadable."""
        if self.rule(reference.target, "view") != EVERYTHING:
            return True
        homes = placement_of(self.request.registry).nested_only.get(reference.target.model)
        # The children of a parent that the caller reads are open to them.
        return bool(homes) and all(
            home.parent_link.parent_field is not reference and self.has_ruled_parent(home)
            for home in homes or ()
        )

    def may_search(self, path: Path) -> bool:
        """Whether `q` looks here unasked. It stays out of embedded rows that have a row rule."""
        return not any(map(self.may_hide_match, path.through))

    def visible_values(self, reference: Reference, where: Condition) -> list[Any]:
        """What `reference` holds for those readable rows of its target that meet `where`."""
        visible = all_of([where, self.link_filter(reference.target)])
        return link_values(self.app.store, reference, visible)

    def has_ruled_parent(self, resource: Any, permission: str = "view") -> bool:
        """Whether a rule keeps the caller from some of the rows above a nested resource."""
        if resource.parent_link is None:
            return False
        parent, needed = resource.parent_link.parent, _needed_on_parent(resource, permission)
        schema, acl = schema_of(parent.model), self.own_acl(parent)
        is_ruled = any(self.rule(schema, each, acl) != EVERYTHING for each in {"view", needed})
        return is_ruled or self.has_ruled_parent(parent, needed)

    def parent_filter(self, resource: Any, permission: str) -> Condition:
        """The parents under which the caller has `permission` on a nested resource's rows."""
        parent, needed = resource.parent_link.parent, _needed_on_parent(resource, permission)
        own = self.row_filter(schema_of(parent.model), needed, self.own_acl(parent))
        return all_of([own, self._children(parent, needed)])

    def _children(self, resource: Any, permission: str) -> Condition:
        if not self.has_ruled_parent(resource, permission):
            return EVERYTHING
        parent, child_field, parent_field = resource.parent_link
        above, store = schema_of(parent.model), self.app.store
        where = self.parent_filter(resource, permission)
        if child_field is not None:
            return In(child_field.name, tuple(link_values(store, child_field, where)))
        held = (record[parent_field.name] for record in store.select(above, Query(where)))
        keys = (key for value in held for key in members(parent_field, value))
        return In(parent_field.target.pk.name, tuple(keys))


def _needed_on_parent(resource: Any, permission: str) -> str:
    """Rows that have no rules of their own are parts of their parent, and change with it."""
    is_change = permission in ("update", "delete")
    return "update" if is_change and not resource._has_own_rules else "view"


class Placement:
    """Where an app serves each model."""

    def __init__(self) -> None:
        self.is_known = False
        #: The first singular resource that has a say on the model's rows.
        self.singular: dict[Any, Any] = {}
        #: The resources of each model that is served only as the children of other rows.
        self.nested_only: dict[Any, list[Any]] = {}
        #: The models with a collection that does not depend on another row.
        self.independent: set[Any] = set()

    def read(self, resources: Collection[Any]) -> None:
        nested = defaultdict(list)
        for resource in resources:
            model = resource.model
            if model is None or resource.view._policy is None:  # a login view serves no row
                continue
            if resource.is_singular and (resource.factory is None or resource.has_acl_for(model)):
                self.singular.setdefault(model, resource)
            if not hasattr(model, "__schema__"):
                continue
            if resource.parent_link is not None:
                nested[model].append(resource)
            elif not resource.is_singular and resource.parent.model is not model:
                self.independent.add(model)
        self.nested_only = {m: homes for m, homes in nested.items() if m not in self.independent}
        self.is_known = True


def placement_of(registry: Any) -> Placement:
    placement = state_of(registry, Placement)
    if not placement.is_known:
        placement.read(dict.fromkeys(getattr(registry, "_resources_map", {}).values()))
    return placement
