"""What one caller may read and write: fields by privacy lists, rows by row rules."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

from pyramid.authorization import ACLHelper

from nefertari._core.cached_property import cached_property
from nefertari.acl._field_privacy import ADMIN, LOGGED_IN, PUBLIC, FieldPrivacy
from nefertari.acl._principals import account_of, effective_principals
from nefertari.backend._app import App
from nefertari.backend._lookups import equals
from nefertari.backend._row_policy import set_row_policy
from nefertari.errors import forbidden, not_found_error
from nefertari.fields import Invalid, Reference
from nefertari.query import EVERYTHING, NOTHING, Condition, In, Query, all_of
from nefertari.schema import Key, Path, Schema, schema_of

T = TypeVar("T")

ATTRIBUTE = "_nefertari_access"


class Access:
    """One caller's permissions during one request. Get it with `access_of(request)`."""

    #: Called with each model's rows as they are presented, for a response that is stored.
    on_presented: Callable[[Schema, list[dict[str, Any]]], None] | None = None

    def __init__(self, request: Any, is_admin: bool | None = None) -> None:
        self.request = request
        self.app: App = request.registry.nefertari
        self._rules: dict[tuple[Schema, str, Any], Condition] = {}
        self._acls: dict[Any, Any] = {}
        self._required: set[tuple[Schema, Key, type]] = set()
        if is_admin is not None:
            self.is_admin = is_admin
        elif not self.app.auth:
            self.is_admin, self.field_privacy = True, ADMIN

    @cached_property
    def user(self) -> Any:
        return getattr(self.request, "user", None) if self.app.auth else None

    @cached_property
    def _account(self) -> Any:
        return account_of(self.request) if self.app.auth else None

    @cached_property
    def is_admin(self) -> bool:
        check = getattr(type(self._account), "is_admin", None)
        return callable(check) and bool(check(self._account))

    @property
    def is_anonymous(self) -> bool:
        return not self.is_admin and self._account is None

    @cached_property
    def principals(self) -> list[Any]:
        return effective_principals(self.request)

    # Fields

    @cached_property
    def field_privacy(self) -> FieldPrivacy:
        if self.is_admin:
            return ADMIN
        return PUBLIC if self._account is None else LOGGED_IN

    def readable(self, schema: Schema) -> frozenset[str]:
        return self.field_privacy.readable(schema)

    def writable(self, schema: Schema, is_new: bool = False) -> frozenset[str]:
        return self.field_privacy.writable(schema, is_new)

    def may_read(self, path: Path) -> bool:
        return self.field_privacy.may_read(path)

    def may_see_scores(self, schema: Schema) -> bool:
        return self.is_admin or "_score" in self.readable(schema)

    def may_search(self, path: Path) -> bool:
        """Whether `q` looks here unasked. It stays out of embedded rows that have a row rule."""
        return self.may_read(path) and not any(self.has_row_filter(step) for step in path.through)

    # Rows

    @cached_property
    def resource(self) -> Any:
        """The resource whose route matched, if one did."""
        route = getattr(self.request, "matched_route", None)
        resources = getattr(self.request.registry, "_resources_map", {})
        return resources.get(route.name) if route else None

    @property
    def _has_rules(self) -> bool:
        return self.app.auth or getattr(self.resource, "auth", False)

    def acl_at(self, resource: Any) -> Any:
        """The resource's ACL object, or None where permissions are not checked."""
        if resource is None or not (resource.auth or (self.app.auth and resource.factory)):
            return None
        if resource not in self._acls:
            self._acls[resource] = resource.make_acl(self.request)
        return self._acls[resource]

    def acl_resource_for(self, schema: Schema) -> Any:
        """The resource whose ACL rules a model's rows: this one if it serves them, or their own."""
        if self.has_acl_for(self.resource, schema.model):
            return self.resource
        registry = self.request.registry
        collection = getattr(registry, "_model_collections", {}).get(schema.name)
        return collection or _singular_resources(registry).get(schema.model)

    def has_acl_for(self, resource: Any, model: Any) -> bool:
        """Whether the resource's own ACL rules that model's rows."""
        if resource is None or resource.factory is None:
            return False
        if isinstance(resource.factory, type):
            return bool(resource.has_acl_for(model))
        acl = self.acl_at(resource)  # only a call shows what a function makes
        return hasattr(acl, "item_filter") and getattr(acl, "item_model", None) is model

    def acl_of(self, schema: Schema) -> Any:
        return self.acl_at(self.acl_resource_for(schema))

    def call_without_policy(self, state_rule: Callable[..., T], *args: Any) -> T:
        """Call the app's code that states a rule: its own queries cannot be subject to the rule."""
        policy = set_row_policy(self.request, None)
        try:
            return state_rule(*args)
        finally:
            set_row_policy(self.request, policy)

    def row_rule(self, schema: Schema, permission: str, acl: Any = None) -> Condition:
        """The rows on which the caller has `permission`, by `acl` or else the model's own."""
        if not self._has_rules:
            return EVERYTHING
        acl = acl or self.acl_of(schema)
        key = (schema, permission, type(acl))
        if key not in self._rules:
            parts = [self.call_without_policy(_filter_condition, schema, acl, permission)]
            if stored := getattr(schema.model, "_row_condition", None):
                parts.append(stored(self.principals, permission))
            self._rules[key] = all_of(parts)
        return self._rules[key]

    def row_filter(self, schema: Schema, permission: str, acl: Any = None) -> Condition:
        """The rows that a request may act on. What cannot be seen cannot be changed."""
        visible = self.row_rule(schema, "view", acl)
        if permission not in ("update", "delete"):
            return visible
        return all_of([visible, self.row_rule(schema, permission, acl)])

    def has_row_filter(self, reference: Reference) -> bool:
        """Whether some rows that this field points at may be unreadable."""
        return self.row_rule(reference.target, "view") != EVERYTHING

    def permitted(self, schema: Schema, keys: Collection[Key], rule: Condition) -> set[Key]:
        if rule == EVERYTHING or not keys:
            return set(keys)
        chosen = all_of([In(schema.pk.name, tuple(keys)), rule])
        return set(self.app.store.keys(schema, Query(chosen)))

    def visible_values(self, reference: Reference, where: Condition) -> list[Any]:
        """What `reference` holds for those readable rows of its target that meet `where`."""
        target, column = reference.target, reference.target_field
        query = Query(all_of([where, self.row_rule(target, "view")]))
        if column is target.pk:
            return self.app.store.keys(target, query)
        values = (record[column.name] for record in self.app.store.select(target, query))
        return [value for value in values if value is not None]

    def require_row(self, item: Any, acl: Any = None, named: Any = None) -> None:
        schema = schema_of(item)
        self.require_key(schema, getattr(item, schema.pk.name), acl, named)

    def require_key(self, schema: Schema, key: Key, acl: Any = None, named: Any = None) -> None:
        """A row that the caller may not see is missing; one they may not change is forbidden.

        `named` is the key as the lookup spelt it, which is how the 404 of an absent row quotes it.
        """
        if not self._has_rules or (schema, key, type(acl)) in self._required:
            return
        if not self.permitted(schema, [key], self.row_rule(schema, "view", acl)):
            raise not_found_error(schema, {schema.pk.name: key if named is None else named})
        permission = self.resource.permission_for(self.request) if self.resource else "view"
        if permission in ("update", "delete") and not self.permitted(
            schema, [key], self.row_rule(schema, permission, acl)
        ):
            raise forbidden(f"Not enough permissions to {permission} this {schema.name}")
        self._required.add((schema, key, type(acl)))

    def item_allows(self, item: Any, permission: str) -> bool:
        """Whether the ACL of the item, then of its collection, grants what its own URL would."""
        schema = schema_of(item)
        resource = self.acl_resource_for(schema)
        if resource is None or not resource.auth or hasattr(schema.model, "_row_condition"):
            return True
        acl = self.acl_at(resource)
        entries = self.call_without_policy(acl.item_acl, item) if hasattr(acl, "item_acl") else None
        context = acl if entries is None else _Located(entries, acl)
        return bool(ACLHelper().permits(context, self.principals, permission))


class _Located:
    def __init__(self, entries: Any, parent: Any) -> None:
        self.__acl__ = entries
        self.__parent__ = parent


def _singular_resources(registry: Any) -> dict[Any, Any]:
    """By model, the first singular resource that has a say on its rows."""
    if (found := getattr(registry, "nefertari_singular_resources", None)) is None:
        found = registry.nefertari_singular_resources = {
            each.model: each
            for each in reversed(getattr(registry, "_resources_map", {}).values())
            if each.is_singular
            and each.view._policy
            is not None  # a login view names the user model, and serves no row
            and (each.factory is None or each.has_acl_for(each.model))
        }
    return found


def _filter_condition(schema: Schema, acl: Any, permission: str) -> Condition:
    filters = acl.item_filter(permission) if hasattr(acl, "item_filter") else None
    return EVERYTHING if filters is None else exact_condition(schema, filters, type(acl).__name__)


def exact_condition(schema: Schema, filters: Any, source: str) -> Condition:
    """Filters that code wrote, as `{field: value or values}`. Nothing in them is syntax."""
    parts = []
    for given, value in filters.items():
        name = schema.aliases.get(given, given)
        if name not in schema.fields:
            # Not a KeyError or ValueError, which would blame the client.
            raise LookupError(f"{source} filters on {given!r}, which {schema.name} does not have")
        parts.append(_one_of(schema, name, value))
    return all_of(parts)


def _one_of(schema: Schema, name: str, given: Any) -> Condition:
    values: list[Any] = []
    for value in given if _is_several(given) else [given]:
        try:
            condition = equals(schema, name, value)
        except Invalid:
            continue  # a value of the wrong type is no row's
        # An anonymous caller's id is None, and must not own every row without an owner.
        if isinstance(condition, In):
            values += condition.values
    return In(name, tuple(values)) if values else NOTHING


def _is_several(given: Any) -> bool:
    """A list, a query set or a generator. MongoEngine's documents can be iterated too."""
    if isinstance(given, (str, bytes, Mapping)) or hasattr(type(given), "__schema__"):
        return False
    return isinstance(given, Iterable)


def access_of(request: Any) -> Access:
    """The request's one Access."""
    access: Access | None = request.__dict__.get(ATTRIBUTE)
    if access is None:
        access = request.__dict__[ATTRIBUTE] = Access(request)
    return access
