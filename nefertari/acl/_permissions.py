"""What one caller may read and write: fields by privacy lists, rows by rules and ACLs."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from pyramid.authorization import ACLHelper

from nefertari._core.cached_property import cached_property
from nefertari._core.defaults import V1_1
from nefertari.acl._field_privacy import ADMIN, LOGGED_IN, PUBLIC, FieldPrivacy
from nefertari.acl._model_rules import ModelRowRules
from nefertari.acl._principals import account_of, effective_principals, is_admin
from nefertari.acl._row_filters import RowFilters, placement_of
from nefertari.acl._rule import parse_rule
from nefertari.backend._row_policy import scope_of
from nefertari.errors import forbidden, not_found_error
from nefertari.fields import Reference
from nefertari.query import EVERYTHING, Condition, all_of
from nefertari.schema import Key, Path, Schema, schema_of

ATTRIBUTE = "_nefertari_access"


class Access(RowFilters):
    """One caller's permissions during one request. Get it with `access_of(request)`.

    A row has to pass the model's `row_rule`, the ACL's `item_filter` and its own stored ACL.
    """

    #: Called with each model's rows as they are presented, for a response that is stored.
    on_presented: Callable[[Schema, list[dict[str, Any]]], None] | None = None

    def __init__(self, request: Any, is_admin: bool | None = None) -> None:
        super().__init__(request)
        self._item_filters: dict[tuple[Schema, str, Any], Condition] = {}
        self._acl_rules: dict[tuple[Schema, str, Any], Condition] = {}
        self._acls: dict[Any, Any] = {}
        self._required: set[tuple[Schema, Key, type]] = set()
        if is_admin is not None:
            self.is_admin = is_admin
        elif not self.app.auth:
            self.is_admin, self.field_privacy = True, ADMIN

    @cached_property
    def _account(self) -> Any:
        return account_of(self.request) if self.app.auth else None

    @cached_property
    def is_admin(self) -> bool:
        return is_admin(self._account)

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
        return self.may_read(path) and (not path.through or super().may_search(path))

    # Rows

    @cached_property
    def model_rules(self) -> ModelRowRules:
        return ModelRowRules(self.request)

    @cached_property
    def has_acls(self) -> bool:
        return bool(self.app.auth or getattr(self.resource, "auth", False))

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
        return collection or placement_of(registry).singular.get(schema.model)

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

    def own_acl(self, resource: Any) -> Any:
        return self.acl_at(resource) if self.has_acl_for(resource, resource.model) else None

    def rule(self, schema: Schema, permission: str, acl: Any = None) -> Condition:
        by_acl = self._acl_rule(schema, permission, acl) if self.has_acls else EVERYTHING
        if not schema.has_row_rule:
            return by_acl
        return all_of([self.model_rule(schema, permission), by_acl])

    def written_rule(self, schema: Schema, permission: str, acl: Any = None) -> Condition:
        by_model = self.model_rule(schema, permission)
        if self.app.defaults < V1_1 or not self.has_acls:
            return by_model
        return all_of([by_model, self._item_filter(schema, permission, acl or self.acl_of(schema))])

    def model_rule(self, schema: Schema, permission: str) -> Condition:
        if not schema.has_row_rule or scope_of(self.request).exempts_reads:
            return EVERYTHING
        return self.model_rules.rule(schema, permission)

    def _acl_rule(self, schema: Schema, permission: str, acl: Any) -> Condition:
        acl = acl or self.acl_of(schema)
        key = (schema, permission, type(acl))
        if key not in self._acl_rules:
            parts = [self._item_filter(schema, permission, acl)]
            if stored := getattr(schema.model, "_row_condition", None):
                parts.append(stored(self.principals, permission))
            self._acl_rules[key] = all_of(parts)
        return self._acl_rules[key]

    def _item_filter(self, schema: Schema, permission: str, acl: Any) -> Condition:
        if not hasattr(acl, "item_filter"):
            return EVERYTHING
        key = (schema, permission, type(acl))
        if key not in self._item_filters:
            returned = self.call_rule(acl.item_filter, permission)
            source, is_lenient = f"{type(acl).__name__}.item_filter", self.app.defaults < V1_1
            self._item_filters[key] = parse_rule(schema, returned, source, is_lenient)
        return self._item_filters[key]

    def stated_rules(self) -> Iterator[tuple[Schema, Condition]]:
        yield from self.model_rules.stated_rules()
        yield from self.stated_item_filters()

    def stated_item_filters(self) -> Iterator[tuple[Schema, Condition]]:
        for schema in self.app.catalog.schemas.values() if self.has_acls else ():
            resource = self.acl_resource_for(schema)
            if (
                resource is None
                or resource.model is not schema.model
                or not resource._has_own_rules
            ):
                continue
            for permission in ("view", "update", "delete"):
                with suppress(LookupError, AttributeError):  # it may need another URL
                    returned = self.call_rule(
                        resource.make_acl(self.request).item_filter, permission
                    )
                    yield schema, parse_rule(schema, returned, "item_filter", allow_empty=True)

    def checks_links(self, field: Reference) -> bool:
        return not self.is_admin or field.schema.has_row_rule or self.has_row_filter(field)

    def require_row(self, item: Any, acl: Any = None, named: Any = None) -> None:
        schema = schema_of(item)
        self.require_key(schema, getattr(item, schema.pk.name), acl, named)

    def require_key(self, schema: Schema, key: Key, acl: Any = None, named: Any = None) -> None:
        """A row that the caller may not see is missing; one they may not change is forbidden.

        `named` is the key as the lookup spelt it, which is how the 404 of an absent row quotes it.
        """
        is_ruled = schema.has_row_rule
        if not (is_ruled or self.has_acls) or (schema, key, type(acl)) in self._required:
            return
        if not self.permitted(schema, [key], self.row_rule(schema, "view", acl)):
            raise not_found_error(schema, {schema.pk.name: key if named is None else named})
        permission = self.resource.permission_for(self.request) if self.resource else "view"
        if permission in ("update", "delete") and not self.permitted(
            schema, [key], self.row_rule(schema, permission, acl)
        ):
            raise forbidden(f"Not enough permissions to {permission} this {schema.name}")
        self._required.add((schema, key, type(acl)))
        if is_ruled:
            scope_of(self.request).known.add((schema, key))

    def acl_shows(self, schema: Schema) -> bool | None:
        from nefertari.acl import CollectionACL  # which imports this module

        resource = self.acl_resource_for(schema)
        if resource is None:
            return self.is_admin or not getattr(schema.model, "_is_closed_unless_served", False)
        if not resource.auth:
            return True
        acl = self.acl_at(resource)
        if getattr(type(acl), "item_acl", CollectionACL.item_acl) is CollectionACL.item_acl:
            try:
                return bool(self.request.has_permission("view", acl))
            except LookupError:  # it reads a part of its own URL
                return False
        return True if hasattr(schema.model, "_row_condition") else None

    def shows_keys(self, link: Reference) -> bool:
        return link.name in self.readable(link.schema)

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


def access_of(request: Any) -> Access:
    """The request's one Access."""
    access: Access | None = request.__dict__.get(ATTRIBUTE)
    if access is None:
        access = request.__dict__[ATTRIBUTE] = Access(request)
    return access
