"""ModelView: all eight actions, each made of steps that can be overridden alone."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar, cast

from nefertari._core.overrides import default_impl, is_default_impl, overrides
from nefertari.backend._collections import CollectionReader
from nefertari.backend._row_policy import exempt_from_rules
from nefertari.backend._serialization import fetch_serialized, members
from nefertari.backend._validation import (
    duplicate_error,
    own_values,
    parse_values,
    validation_error,
    with_pinned,
)
from nefertari.backend._value_formats import format_values
from nefertari.backend._writes import update_problems
from nefertari.errors import Problem, not_found_error
from nefertari.fields import Relationship
from nefertari.query import Query, all_of
from nefertari.schema import Key
from nefertari.utils import DataProxy
from nefertari.view._base import BaseView
from nefertari.view._parents import url_key
from nefertari.view._policy import ViewPolicy

_ITEM_ACTIONS = ("show", "update", "replace", "delete")


M = TypeVar("M", covariant=True)


class _Serves(Protocol[M]):
    """Lets a type checker infer the type of an item from `Model = City`."""

    @property
    def Model(self) -> Callable[..., M]: ...


def _action(method: Callable[..., Any]) -> Any:
    """Lets a type checker accept None, or other parameters, in a subclass."""
    return method


class ModelView(BaseView):
    """Serves `Model` with all eight actions.

    Override a step, such as `get_filters` or `perform_create`, to change one thing and keep the
    checks around it. Set an action to None to switch it off.
    """

    _check_parent = True
    _reports_problems = True
    _policy: ViewPolicy
    _item: Any = None

    @_action
    @default_impl
    def index(self, **kwargs: Any) -> Any:
        """GET on the collection: what `get_collection` gives."""
        is_seen = overrides(self, "index", "get_collection", "get_collection_es")
        if is_seen or self._after_calls["index"][:1] != [self._present]:
            return self.get_collection()
        # Only the presenter will see the hits, so they need neither proxies nor copies.
        schema = self._policy.schema
        return CollectionReader(self._access.app, self.request).read(
            schema, self._query_params, schema.is_indexed, self._policy, bare=True
        )

    @_action
    def show(self, **kwargs: Any) -> Any:
        """GET on an item."""
        if self._resource.is_singular and self.get_key() is None:
            return None
        if self._item is not None or not is_default_impl(self.get_item):
            return self._loaded_item()
        # Nothing needs the ORM's object, which costs more to build than the whole response.
        schema, app = self._policy.schema, self._access.app
        key = self._permitted_key()
        found = fetch_serialized(app.store, schema, [key])
        if not found:
            raise not_found_error(schema, {schema.pk.name: key})
        format_values(schema, found, app.iso_dates)
        return DataProxy(found[0])

    @_action
    def create(self, **kwargs: Any) -> Any:
        """POST: check the body, and call `perform_create`. A nested row gets its parent."""
        if self._resource.is_singular:
            self._require_vacancy()
        self._name_parent()
        self._raise_problems(is_new=True)
        item = self.perform_create(self._json_params)
        self._join_parent(item)
        return item

    @_action
    def update(self, **kwargs: Any) -> Any:
        """PATCH on an item: check the body, and call `perform_update`."""
        item = self._loaded_item()
        self._raise_problems(is_new=False)
        return self.perform_update(item, self._json_params)

    @_action
    def replace(self, **kwargs: Any) -> Any:
        """PUT on an item: `update`, with null for the fields that the body leaves out."""
        update = getattr(self, "update", None)
        return ModelView.update(self, **kwargs) if update is None else update(**kwargs)

    @_action
    def delete(self, **kwargs: Any) -> None:
        """DELETE on an item: call `perform_delete`."""
        self.perform_delete(self._loaded_item())

    @_action
    def update_many(self, **kwargs: Any) -> int:
        """PATCH or PUT on the collection: change the rows of `get_bulk_keys`, and count them."""
        self._raise_problems(is_new=False)
        return int(self.Model._update_many(self.get_bulk_keys(), self._json_params, self.request))

    @_action
    def delete_many(self, **kwargs: Any) -> int:
        """DELETE on the collection: delete the rows of `get_bulk_keys`, and count them."""
        return int(self.Model._delete_many(self.get_bulk_keys(), self.request))

    # Steps

    @default_impl
    def get_collection(self) -> Any:
        """The page of hits that `_query_params` select, or with `_count` their number."""
        return self.get_collection_es()

    def get_bulk_keys(self) -> list[Key]:
        """The keys of the rows that a bulk action changes."""
        policy = self._policy
        return policy.targets(policy.select(self._query_params, policy.schema.is_indexed))

    def get_key(self) -> Key:
        """The primary key of the item that the URL names. None if a singular resource has none."""
        schema = self._policy.schema
        if self._resource.is_singular:
            visible = self._access.row_rule(schema, "view", self._policy.acl)
            query = Query(all_of([self._policy.base_filter, visible]), limit=1)
            return next(iter(self._access.app.store.keys(schema, query)), None)
        if isinstance(self.context, self.Model):
            return getattr(self.context, schema.pk.name)
        return url_key(self._access, self._resource, self._resource.item_id_name)

    @default_impl
    def get_item(self: _Serves[M]) -> M:
        """The document that the URL names. Raises a 404 or 403.

        Override it to load the item in another way. To change only the key, override `get_key`.
        """
        item: M = cast(ModelView, self)._load_item()
        return item

    def _load_item(self) -> Any:
        schema, key = self._policy.schema, self._permitted_key()
        if isinstance(self.context, self.Model) and getattr(self.context, schema.pk.name) == key:
            return self.context
        with exempt_from_rules(writes=False):  # the key has passed them
            return self.Model.get_item(**{schema.pk.name: key})

    def perform_create(self, values: dict[str, Any]) -> Any:
        """Store a new row with these values, and return its document. Override to add values."""
        return self.Model(**values).save(self.request)

    def perform_update(self, item: Any, values: dict[str, Any]) -> Any:
        """Change `item`, and return the document to answer with."""
        return item.update(values, self.request)

    def perform_delete(self, item: Any) -> None:
        """Delete `item`. Override to mark it as deleted instead."""
        item.delete(self.request)

    def _instance(self) -> Any:
        if self._action not in _ITEM_ACTIONS:
            return super()._instance()
        is_absent = self._resource.is_singular and self._action == "show" and self.get_key() is None
        return None if is_absent else self._loaded_item()

    def _loaded_item(self) -> Any:
        if self._item is None:
            self._item = self.get_item()
        return self._item

    def _permitted_key(self) -> Key:
        policy, key = self._policy, self.get_key()
        schema = policy.schema
        if key is None:
            raise not_found_error(schema, {})
        policy.require_served(key)
        was_checked_by_acl = isinstance(self.context, self.Model) and policy.acl is not None
        if not (was_checked_by_acl and getattr(self.context, schema.pk.name) == key):
            self._access.require_key(schema, key, policy.acl)
        return key

    def _raise_problems(self, is_new: bool) -> None:
        """Report the keys that name no row, together with whatever else is wrong."""
        if not self._problems:
            return
        schema = self._policy.schema
        values = own_values(schema, self._json_params)
        others = (
            parse_values(schema, with_pinned(schema, values, self._policy), is_new=True)[1]
            if is_new
            else update_problems(schema, values)
        )
        named = {problem.name for problem in self._problems}
        keys = schema.foreign_keys.values()
        named.update(k.name for k in keys if k.relationship and k.relationship.name in named)
        raise validation_error(schema, self._problems + [p for p in others if p.name not in named])

    # Creating under a parent

    def _require_vacancy(self) -> None:
        policy, store = self._policy, self._access.app.store
        if policy.parent_link and policy.parent:
            self._parent_document()  # locked, so that two requests cannot both find it vacant
        if store.count(policy.schema, policy.base_filter):
            raise duplicate_error(policy.schema, ())

    def _parent_document(self, lock: bool = True) -> Any:
        link, parent, store = self._policy.parent_link, self._policy.parent, self._access.app.store
        assert link is not None and parent is not None
        schema = link.parent.model.__schema__
        found = (store.lock if lock else store.load)(schema, [parent[schema.pk.name]])
        if not found:
            raise not_found_error(schema, {schema.pk.name: parent[schema.pk.name]})
        return found[0]

    def _name_parent(self) -> None:
        link, parent, values = self._policy.parent_link, self._policy.parent, self._json_params
        if link is None or parent is None or (field := link.child_field) is None:
            return
        key_name = field.target_field.name
        key = parent[key_name]
        if not isinstance(field, Relationship):
            sent = values.get(field.name)
            values[field.name] = key
        elif field.many:
            others = [
                m for m in members(field, values.get(field.name)) if getattr(m, key_name) != key
            ]
            sent, values[field.name] = None, [*others, self._parent_document(lock=False)]
        else:
            column = values.pop(field.foreign_key.name, None) if field.foreign_key else None
            sent = getattr(values.get(field.name), key_name, column)
            values[field.name] = self._parent_document(lock=False)
        if sent is not None and field.convert(sent) != key:
            self._problems.append(Problem("body", field.name, "is not the parent in the URL"))

    def _join_parent(self, item: Any) -> None:
        link = self._policy.parent_link
        if link is None or link.child_field is not None or (field := link.parent_field) is None:
            return
        parent = self._parent_document()
        setattr(parent, field.name, [*getattr(parent, field.name), item] if field.many else item)
        with exempt_from_rules(writes=True):  # adding a child needs no right to update the parent
            parent.save(self.request)
