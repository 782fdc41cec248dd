"""Output shaping: which values a response has, under which names and in which form.

A shape works on what the caller may see, so it cannot reveal a private or hidden field. Each part
takes all the rows at once, which lets related rows be fetched in one query.
"""

import string
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari._endpoints._paths import placeholders_of
from nefertari._rendering.presenter import Envelope, Presenter
from nefertari.acl._permissions import access_of
from nefertari.arguments._declared import field_for
from nefertari.fields import DecimalField, Field, Invalid

#: A dotted name, or a function of the object.
_Source = str | Callable[[Any], Any] | None
_JsonSchema = dict[str, Any]


class _Row(dict[str, Any]):
    """A dict as functions get it. A field that the caller may not read is None."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __missing__(self, name: str) -> None:
        return None


def _with_named_rows(value: Any) -> Any:
    """Named tuples and SQL rows as dicts. Presenting would make lists of them."""
    kind = type(value)
    if hasattr(kind, "_asdict"):
        return _with_named_rows(dict(value._asdict()))
    if kind is dict:
        return {name: _with_named_rows(held) for name, held in value.items()}
    return [*map(_with_named_rows, value)] if kind in (list, tuple) else value


def _seen(presenter: Presenter, value: Any) -> Any:
    return presenter.convert(_with_named_rows(value))


def _pull(presenter: Presenter, rows: list[Any], source: Any, embed: bool = False) -> list[Any]:
    """Each row's value. With `embed`, a relationship gives documents rather than keys."""
    if callable(source):
        given = (_Row(row) if isinstance(row, dict) else row for row in rows)
        values = [None if row is None else source(row) for row in given]
        return presenter.convert_each(_with_named_rows(values))
    name, _, rest = source.partition(".")
    if embed or rest:
        rows = [dict(row) if isinstance(row, dict) else row for row in rows]
        for schema, documents in presenter._by_schema(rows):
            if name in schema.relationships and name in presenter.access.readable(schema):
                presenter.expand(documents, name)
    # What came out of a dict has been presented already; an object may hold documents.
    attributes = [getattr(row, name, None) for row in rows if type(row) is not dict]
    held = iter(presenter.convert_each(_with_named_rows(attributes)))
    values = [row.get(name) if type(row) is dict else next(held) for row in rows]
    return _pull(presenter, values, rest, embed) if rest else values


class _Part:
    def _column(self, presenter: Presenter, rows: list[Any], name: str) -> list[Any]:
        raise NotImplementedError

    def _json_schema(self, iso: bool) -> _JsonSchema:
        raise NotImplementedError


class _Sourced(_Part):
    """A part that is made from one value of the row."""

    _embeds = False

    def __init__(self, source: _Source, default: Any) -> None:
        self._source = source
        self._default = default

    def _column(self, presenter: Presenter, rows: list[Any], name: str) -> list[Any]:
        return self._each(presenter, _pull(presenter, rows, self._source or name, self._embeds))

    def _each(self, presenter: Presenter, values: list[Any]) -> list[Any]:
        made = iter(self._make(presenter, [value for value in values if value is not None]))
        return [deepcopy(self._default) if value is None else next(made) for value in values]

    def _make(self, presenter: Presenter, values: list[Any]) -> list[Any]:
        raise NotImplementedError

    def _or_default(self, schema: _JsonSchema) -> _JsonSchema:
        absent = {"type": "null"} if self._default is None else {"const": self._default}
        return {"anyOf": [schema, absent]} if schema else {}


class Value(_Sourced):
    """One value: converted to `type` if there is one, then passed through `format`."""

    def __init__(
        self,
        type: Any = None,
        *,
        source: _Source = None,
        default: Any = None,
        format: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__(source, default)
        self._field = None if type is None else field_for(type)
        self._format = format

    def _make(self, presenter: Presenter, values: list[Any]) -> list[Any]:
        field, iso = self._field, presenter.app.iso_dates
        if field is not None:
            values = [_converted(field, value) for value in values]
        if self._format is not None:
            return [*map(self._format, values)]
        return values if field is None else [field.to_json(value, iso) for value in values]

    def _json_schema(self, iso: bool) -> _JsonSchema:
        schema = self._field.json_schema(iso) if self._field and not self._format else {}
        # Limits are for input: output is not held to them.
        return self._or_default({key: schema[key] for key in ("type", "format") if key in schema})


def _converted(field: Field, value: Any) -> Any:
    if field.many:
        item = getattr(field, "item", field.scalar)
        return [None if member is None else _converted(item, member) for member in value]
    if field.facts.is_text:
        return str(value)
    if field.facts.is_boolean:
        return bool(value)
    try:
        return field.parse(value) if isinstance(field, DecimalField) else field.convert(value)
    except Invalid as error:
        # Not a ValueError, which would blame the client.
        raise TypeError(f"A shape cannot show this as {type(field).__name__}: {error}") from None


class Nested(_Sourced):
    """An object that the row holds, or the row of a relationship, in a shape of its own."""

    _embeds = True

    def __init__(
        self, shape: "Shape | Mapping[str, Any]", *, source: _Source = None, default: Any = None
    ) -> None:
        super().__init__(source, default)
        self._group = shape._group if isinstance(shape, Shape) else _Group(shape)

    def _make(self, presenter: Presenter, values: list[Any]) -> list[Any]:
        return self._group._column(presenter, values, "")

    def _json_schema(self, iso: bool) -> _JsonSchema:
        return self._or_default(self._group._json_schema(iso))


class ListOf(_Sourced):
    """A list of `item`: a type, a `Value`, or the shape of each object."""

    def __init__(self, item: Any, *, source: _Source = None, default: Any = None) -> None:
        super().__init__(source, default)
        part = Nested(item) if isinstance(item, Shape | Mapping) else _part(item)
        if not isinstance(part, _Sourced):
            raise ConfigurationError("ListOf takes a type, a Value, a dict or a Shape")
        self._item = part
        self._embeds = part._embeds

    def _make(self, presenter: Presenter, values: list[Any]) -> list[Any]:
        lists = [value if isinstance(value, list) else [value] for value in values]
        made = iter(self._item._each(presenter, [item for items in lists for item in items]))
        return [[next(made) for _ in items] for items in lists]

    def _json_schema(self, iso: bool) -> _JsonSchema:
        return self._or_default({"type": "array", "items": self._item._json_schema(iso)})


class _Text(_Part):
    """Text that is made from several values of the row, and is null if one is missing."""

    def _json_schema(self, iso: bool) -> _JsonSchema:
        return {"type": ["string", "null"]}


class Template(_Text):
    """Text with the row's values in it, as by `str.format`: `"Hello, {author.name}"`."""

    def __init__(self, text: str) -> None:
        self._pieces = list(string.Formatter().parse(text))
        if any(name == "" for _, name, _, _ in self._pieces):
            raise ConfigurationError(f"Each {{}} of the template {text!r} needs a name")

    def _column(self, presenter: Presenter, rows: list[Any], name: str) -> list[Any]:
        formatter = string.Formatter()
        texts: list[Any] = [""] * len(rows)
        for literal, source, spec, conversion in self._pieces:
            values = _pull(presenter, rows, source) if source else [""] * len(rows)
            texts = [
                None
                if text is None or value is None
                else text + literal + format(formatter.convert_field(value, conversion), spec or "")
                for text, value in zip(texts, values, strict=True)
            ]
        return texts


class Url(_Text):
    """The URL of a route. A placeholder is the row's value of that name, else the request's.

    Keywords give other sources: `Url("story", id="story_id")`.
    """

    def __init__(
        self, route: str, *, absolute: bool = True, scheme: str | None = None, **sources: _Source
    ) -> None:
        self._route = route
        self._absolute = absolute
        self._scheme = {"_scheme": scheme} if scheme else {}
        self._sources = sources

    def _column(self, presenter: Presenter, rows: list[Any], name: str) -> list[Any]:
        request = presenter.access.request
        names = placeholders_of(request.registry, self._route)
        columns = [_pull(presenter, rows, self._sources.get(name) or name) for name in names]
        asked = {n: v for n, v in (request.matchdict or {}).items() if n not in self._sources}
        build = request.route_url if self._absolute else request.route_path
        urls = []
        for _, *values in zip(rows, *columns, strict=True):
            placed = {
                n: asked.get(n) if v is None else v for n, v in zip(names, values, strict=True)
            }
            is_whole = None not in placed.values()
            urls.append(build(self._route, **placed, **self._scheme) if is_whole else None)
        return urls


class _Group(_Part):
    """An object whose parts all read from the same row."""

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self._parts = {name: _part(given) for name, given in parts.items()}

    def _column(self, presenter: Presenter, rows: list[Any], name: str) -> list[Any]:
        columns = [part._column(presenter, rows, key) for key, part in self._parts.items()]
        return [
            dict(zip(self._parts, values, strict=True))
            for _, *values in zip(rows, *columns, strict=True)
        ]

    def _json_schema(self, iso: bool) -> _JsonSchema:
        properties = {name: part._json_schema(iso) for name, part in self._parts.items()}
        return {"type": "object", "properties": properties, "required": list(properties)}


def _part(given: Any) -> _Part:
    if isinstance(given, _Part):
        return given
    if isinstance(given, Shape):
        return Nested(given)
    if isinstance(given, Mapping):
        return _Group(given)
    if isinstance(given, type) and issubclass(given, _Part):
        return given()
    if isinstance(given, Field | type):
        return Value(given)
    if callable(given):
        return Value(source=given)
    raise ConfigurationError(f"{given!r} is not a type, a function, a dict or a part of a shape")


class Shape:
    """The form of an object, or of each object of a list. `envelope` is a key to put it under."""

    def __init__(self, parts: Mapping[str, Any], *, envelope: str | None = None) -> None:
        self._group = _Group(parts)
        self._envelope = envelope

    def apply(self, request: Any, value: Any) -> Any:
        """`value` in this shape, with only what the request's caller may read."""
        presenter = Presenter(access_of(request))
        return self._of_presented(presenter, _seen(presenter, value))

    def _of_presented(self, presenter: Presenter, data: Any) -> Any:
        if isinstance(data, Envelope):
            if type(data["data"]) is int:  # the answer to `_count`
                return data
            if isinstance(data["data"], list):
                return self._page(presenter, data)
            data = data["data"]
        rows = data if isinstance(data, list) else [data]
        made = Nested(self)._each(presenter, rows)
        shaped = made if isinstance(data, list) else made[0]
        return {self._envelope: shaped} if self._envelope else shaped

    def _page(self, presenter: Presenter, page: Envelope) -> Envelope:
        """A collection keeps its own envelope, which paging and exports depend on."""
        return Envelope({**page, "data": Nested(self)._each(presenter, page["data"])})
