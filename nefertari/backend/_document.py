"""The methods that every model has, on every engine."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, Protocol, TypeAlias, TypeVar, overload

from typing_extensions import Self

from nefertari import RESERVED_PARAMS
from nefertari._core.overrides import default_impl
from nefertari.backend import _lookups, _writes
from nefertari.backend._validation import unknown_field, validation_error
from nefertari.fields import CountField, Field, Relationship
from nefertari.schema import Schema, schema_of
from nefertari.utils import dictset

M_co = TypeVar("M_co", covariant=True)

#: What `row_rule` returns.
RowRule: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | bool | None


class QuerySet(Protocol[M_co]):
    """An engine's native query, as type checkers see it. Its other methods are the ORM's."""

    def __iter__(self) -> Iterator[M_co]: ...
    def __getitem__(self, position: Any, /) -> Any: ...
    def __getattr__(self, name: str, /) -> Any: ...
    def filter(self, /, *conditions: Any, **values: Any) -> Self: ...
    def order_by(self, *keys: Any) -> Self: ...
    def limit(self, count: int, /) -> Self: ...
    def first(self) -> M_co | None: ...
    def count(self) -> int: ...


class DocumentMixin:
    """The methods of every model. An engine's `BaseMixin` extends it.

    The engine supplies `_is_created` and `_modified_fields`. The `request` arguments are optional,
    and are only passed on to your overrides.
    """

    __schema__: ClassVar[Schema]

    _index_enabled: ClassVar[bool] = False
    #: The fields that anonymous callers may read, and those that logged-in callers may.
    _public_fields: ClassVar[Collection[str] | None] = None
    _auth_fields: ClassVar[Collection[str] | None] = None
    #: Fields that are written through the API, but never output or indexed.
    _hidden_fields: ClassVar[Collection[str] | None] = None
    #: Further fields that a caller may send for a new row.
    _create_fields: ClassVar[Collection[str] | None] = None
    #: The relationships that are embedded, and how many levels deep.
    _nested_relationships: ClassVar[Collection[str] | None] = ()
    _nesting_depth: ClassVar[int] = 1

    def __new__(cls, /, *args: Any, **values: Any) -> Self:
        if "self" in values:  # in `Model(**body)`, it would clash with that of any `__init__`
            schema = schema_of(cls)
            raise validation_error(schema, [unknown_field(schema, "self")])
        return super().__new__(cls)

    def _is_created(self) -> bool:
        """Whether the instance is new: made in Python, and not stored yet."""
        raise NotImplementedError

    def _modified_fields(self) -> set[str]:
        """The fields assigned since the instance was loaded or saved."""
        raise NotImplementedError

    def _is_modified(self) -> bool:
        return not self._is_created() and bool(self._modified_fields())

    def _count_rows(self, field: CountField) -> int:
        return len(_lookups.related(self, field.relationship))

    @default_impl
    def _before_write(self, changed: Any, is_new: bool) -> None:
        """Set derived fields. Runs before each insert and update is checked."""

    @classmethod
    @default_impl
    def row_rule(cls, request: Any, permission: str) -> RowRule:
        """The rows that the caller of `request` may reach with `permission`. Override it.

        The rule holds throughout a request: at every URL of the model, in services and in the
        model's methods. A row that is created or changed must pass it afterwards, or the write is
        a 403. On create, a field that the rule pins to one value is filled in if it is left out.

        Return a dict of filters that must all match, a list of such dicts of which one must,
        None for every row, or False (or `[]`) for none. `{}` is an error. Keys take the filter
        suffixes, and paths through to-one relationships, such as `project.tenant`::

            @classmethod
            def row_rule(cls, request, permission):
                mine = {"owner": request.authenticated_userid}
                return [mine, {"published": True}] if permission == "view" else mine
        """
        return None

    @property
    def _type(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        key_name = self.__schema__.pk.name
        return f"<{self._type}: {key_name}={getattr(self, key_name, None)}>"

    # Describing the model

    @classmethod
    def pk_field(cls) -> str:
        """The name of the primary key."""
        return cls.__schema__.pk.name

    @classmethod
    def pk_field_type(cls) -> type[Field]:
        """The field class of the primary key."""
        return type(cls.__schema__.pk)

    @classmethod
    def native_fields(cls) -> list[str]:
        """The names of all fields, relationships and backrefs included."""
        return list(schema_of(cls).fields)

    @classmethod
    def has_field(cls, name: str) -> bool:
        """Whether the model has a field, relationship or backref of this name."""
        return name in schema_of(cls).fields

    @classmethod
    def fields_to_query(cls) -> list[str]:
        """The names that `get_collection` takes."""
        return [*cls.native_fields(), *schema_of(cls).counts, *RESERVED_PARAMS]

    @classmethod
    def check_fields_allowed(cls, names: Iterable[str]) -> None:
        """Raise a 400 unless each name, its `__suffix` aside, can be queried."""
        known = cls.fields_to_query()
        if unknown := [name for name in names if name.split("__")[0] not in known]:
            schema = schema_of(cls)
            raise validation_error(schema, [unknown_field(schema, name) for name in unknown])

    @classmethod
    def filter_fields(cls, params: Mapping[str, Any]) -> dictset:
        """The parameters that can be queried."""
        known = cls.fields_to_query()
        return dictset({n: value for n, value in params.items() if n.split("__")[0] in known})

    @classmethod
    def get_field_params(cls, name: str) -> dict[str, Any] | None:
        """The keywords that a field was declared with, or None if there is no such field."""
        field = schema_of(cls).fields.get(name)
        return None if field is None else dict(field.options)

    @classmethod
    def get_null_values(cls) -> dict[str, Any]:
        """What a PUT sets each field to when its body leaves the field out."""
        return {
            name: [] if isinstance(field, Relationship) and field.many else None
            for name, field in _writes.resettable_fields(schema_of(cls)).items()
        }

    @classmethod
    def get_es_mapping(cls, _depth: int | None = None, types_map: Any = None) -> dict[str, Any]:
        """`{<Model>: {"properties": ...}}`: each field's type, as raw queries find it."""
        from nefertari.backend._es_mapping import properties

        return {cls.__name__: {"properties": properties(schema_of(cls), _depth, types_map)}}

    @classmethod
    def unique_fields(cls) -> list[str]:
        """The names of the primary key and the unique fields."""
        fields = schema_of(cls).fields
        return [name for name, field in fields.items() if field.unique or field.primary_key]

    @classmethod
    def autogenerate_for(cls, model: Any, set_to: str) -> None:
        """Give each new row of `model` one of this class, whose `set_to` points at it."""
        if (cls, set_to) not in model.__schema__.companions:
            model.__schema__.companions.append((cls, set_to))

    # Reading. `cls` is positional-only, so that a client's parameter cannot clash with it.

    @overload
    @classmethod
    def get_collection(cls, /, *, _count: Literal[True], **params: Any) -> int: ...
    @overload
    @classmethod
    def get_collection(cls, /, *, _fields: Any, **params: Any) -> Any: ...
    @overload
    @classmethod
    def get_collection(cls, /, **params: Any) -> QuerySet[Self]: ...
    @classmethod
    def get_collection(cls, /, **params: Any) -> Any:
        """The rows that match, from the database.

        `params` are those of a URL: filters such as `population__gte=5`, and `_sort`, `_limit`,
        `_start` and so on. There is no limit unless you give one. `_strict=False` drops unknown
        names, and `_raise_on_empty=True` makes no match a 404.

        Returns the engine's native query, with the total in `_nefertari_meta`; or an int with
        `_count`, or dicts with `_fields`. Raises a 400 for a bad parameter.
        """
        return _lookups.collection(schema_of(cls), params)

    @overload
    @classmethod
    def get_item(cls, /, *, _raise_on_empty: Literal[True] = True, **params: Any) -> Self: ...
    @overload
    @classmethod
    def get_item(cls, /, *, _raise_on_empty: bool, **params: Any) -> Self | None: ...
    @overload
    @classmethod
    def get_item(cls, /, **params: Any) -> Self: ...
    @classmethod
    def get_item(cls, /, **params: Any) -> Any:
        """The first row whose fields equal `params`, as in `City.get_item(name="Oslo")`.

        Raises a 404 if there is none, or returns None with `_raise_on_empty=False`.
        """
        return _lookups.item(schema_of(cls), params)

    @overload
    @classmethod
    def get_by_ids(cls, /, ids: Iterable[Any]) -> QuerySet[Self]: ...
    @overload
    @classmethod
    def get_by_ids(cls, /, ids: Iterable[Any], **params: Any) -> Any: ...
    @classmethod
    def get_by_ids(cls, /, ids: Iterable[Any], **params: Any) -> Any:
        """`get_collection(**params)` among the rows with these primary keys."""
        return cls.filter_objects(ids, **params)

    @overload
    @classmethod
    def filter_objects(cls, /, objects: Iterable[Any]) -> QuerySet[Self]: ...
    @overload
    @classmethod
    def filter_objects(
        cls, /, objects: Iterable[Any], first: Literal[True], **params: Any
    ) -> Self: ...
    @overload
    @classmethod
    def filter_objects(
        cls, /, objects: Iterable[Any], first: bool = False, **params: Any
    ) -> Any: ...
    @classmethod
    def filter_objects(cls, /, objects: Iterable[Any], first: bool = False, **params: Any) -> Any:
        """`get_collection(**params)` among the rows that instances, search hits or keys stand for.

        With `first`, returns the first of them, or raises a 404.
        """
        return _lookups.among(schema_of(cls), objects, first, params)

    @classmethod
    def count(cls, query_set: Any) -> int:
        """The number of rows in a native query or a list."""
        return len(_lookups.keys_in(schema_of(cls), query_set))

    @default_impl
    def to_dict(self, /, _depth: int | None = None, **ignored: Any) -> dictset:
        """Every field in its Python type, with `_type` and `_pk`. Field privacy is not applied.

        A relationship is a key or a list of keys, and a nested one is embedded `_depth` levels
        deep. Override it to add computed values, which must depend on the row alone.
        """
        schema = schema_of(self)
        depth = schema.nesting_depth if _depth is None else _depth
        data = dictset()
        for name, field in schema.fields.items():
            if isinstance(field, Relationship):
                embeds = depth > 0 and name in schema.nested
                related = [
                    other.to_dict(_depth=depth - 1) if embeds else getattr(other, other.pk_field())
                    for other in _lookups.related(self, field)
                ]
                data[name] = related if field.many else next(iter(related), None)
            elif not field.internal:
                data[name] = getattr(self, name)
        data.update({name: getattr(self, name) for name in schema.counts if name in schema.shown})
        key = getattr(self, schema.pk.name)
        data.update(_type=schema.name, _pk=None if key is None else schema.key_text(key))
        return data

    def get_related_documents(self, nested_only: bool = False) -> Iterator[tuple[Any, list[Any]]]:
        """(model, instances) for each relationship; with `nested_only`, those that embed this."""
        for field in schema_of(self).relationships.values():
            embeds_self = field.inverse is not None and field.inverse.name in field.target.nested
            related = _lookups.related(self, field)
            if related and (embeds_self or not nested_only):
                yield field.target.model, related

    # Writing

    @classmethod
    def get_or_create(
        cls, /, defaults: Mapping[str, Any] | None = None, **filters: Any
    ) -> tuple[Self, bool]:
        """The row that `get_item(**filters)` finds, or a new one, and whether it is new.

        A new row has the values of `filters` and `defaults`, and is saved.
        """
        found = cls.get_item(_raise_on_empty=False, **filters)
        if found is not None:
            return found, False
        return cls(**{**filters, **(defaults or {})}).save(), True

    @default_impl
    def save(self, request: Any = None) -> Self:
        """Insert or update the row, and return it with its generated values.

        Raises a 400 for a bad value and a 409 for a duplicate. A request commits for you; outside
        one, use `with transaction.manager:`. An override runs for bulk writes too, row by row.
        """
        _writes.save_all(schema_of(self), [self])
        return self

    @default_impl
    def update(self, params: Mapping[str, Any], request: Any = None) -> Self:
        """Set the fields in `params` as a PATCH does, then save and return the row.

        Lists and dicts are merged, and the primary key is left alone. Raises a 400 that lists
        every bad value, and then changes nothing; a 404 if the row is gone; a 409 for a duplicate.
        """
        _writes.lock(self)
        _writes.assign(self, params)
        return self.save(request)

    def update_iterables(
        self,
        params: Any,
        attr: str,
        unique: bool = False,
        value_type: Any = None,
        save: bool = True,
        request: Any = None,
    ) -> None:
        """Merge `params` into one list or dict field. A list takes duplicates unless `unique`."""
        _writes.lock(self)
        if params != []:  # which would empty the list in a PATCH
            _writes.assign(self, {attr: params}, unique=unique)
        if save:
            self.save(request)

    @default_impl
    def delete(self, request: Any = None) -> None:
        """Delete the row, and apply the delete rules. Raises a 409 if one of them restricts it."""
        _writes.delete(self)

    @classmethod
    def _create_many(cls, rows: Iterable[Mapping[str, Any]], request: Any = None) -> int:
        """Create a row from each dict of values, in batches. Returns the count."""
        return _writes.create_many(schema_of(cls), rows, request)

    @classmethod
    def _update_many(cls, items: Any, params: Mapping[str, Any], request: Any = None) -> int:
        """Apply `update` to a query set, or to instances, hits or keys. Returns the count."""
        return _writes.update_many(schema_of(cls), items, params, request)

    @classmethod
    def _delete_many(cls, items: Any, request: Any = None) -> int:
        """Delete a query set, or instances, hits or keys. Returns the count."""
        return _writes.delete_many(schema_of(cls), items, request)
