"""The options of one endpoint, gathered from the app, its service or view class, and itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari._core.state import state_of
from nefertari._endpoints._schemas import SchemaReader, reader_for
from nefertari._endpoints._shapes import Shape
from nefertari._http.body import WITH_BODY
from nefertari.arguments import Argument, Arguments

_CHAINS = ("validators", "filters", "decorators")
_NAMES = (
    *_CHAINS,
    "arguments",
    "schema",
    "shape",
    "accept",
    "content_type",
    "error_handler",
    "use_defaults",
)
_SCHEMA_LOCATIONS = ("body", "querystring", "header", "cookie", "path")

#: Media types, or a function of the request that gives them.
MediaTypes = tuple[str, ...] | Callable[[Any], Any]


@dataclass(frozen=True)
class EndpointOptions:
    validators: tuple[Any, ...] = ()
    filters: tuple[Callable[[Any, Any], Any], ...] = ()
    decorators: tuple[Callable[[Any], Any], ...] = ()
    arguments: Arguments | None = None
    #: By location. Under None is the schema of the body, or of the query for a method without one.
    schemas: Mapping[str | None, SchemaReader] = field(default_factory=dict)
    shape: Shape | None = None
    accept: MediaTypes = ()
    content_type: MediaTypes = ()
    error_handler: Callable[[Any], Any] | None = None
    use_defaults: bool | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "EndpointOptions":
        """From the keywords of a decorator."""
        if unknown := [name for name in given if name not in _NAMES]:
            raise ConfigurationError(f"{unknown[0]!r} is not one of: {', '.join(_NAMES)}")
        shape, handler = given.get("shape"), given.get("error_handler")
        if handler is not None and not callable(handler):
            raise ConfigurationError(f"error_handler: {handler!r} is not a function")
        validators, filters, decorators = (_chain(name, given.get(name)) for name in _CHAINS)
        return cls(
            validators,
            filters,
            decorators,
            _arguments(given.get("arguments")),
            _schemas(given.get("schema")),
            shape if shape is None or isinstance(shape, Shape) else Shape(shape),
            _media_types(given.get("accept")),
            _media_types(given.get("content_type")),
            handler,
            given.get("use_defaults"),
        )

    def then(self, inner: "EndpointOptions") -> "EndpointOptions":
        """These and `inner` together. Chains and arguments add up; for the rest, `inner` wins."""
        arguments = inner.arguments or self.arguments
        if inner.arguments and self.arguments:
            is_strict = inner.arguments.strict or self.arguments.strict
            arguments = self.arguments.extend(*inner.arguments, strict=is_strict)
        return EndpointOptions(
            _joined(self.validators, inner.validators),
            _joined(self.filters, inner.filters),
            _joined(self.decorators, inner.decorators),
            arguments,
            {**self.schemas, **inner.schemas},
            inner.shape or self.shape,
            inner.accept or self.accept,
            inner.content_type or self.content_type,
            inner.error_handler or self.error_handler,
            self.use_defaults if inner.use_defaults is None else inner.use_defaults,
        )

    def with_defaults(self, registry: Any) -> "EndpointOptions":
        if self.use_defaults is False:
            return self
        return state_of(registry, _Defaults).options.then(self)

    def schemas_for(self, method: str) -> dict[str, SchemaReader]:
        usual = "body" if method in WITH_BODY else "querystring"
        return {location or usual: reader for location, reader in self.schemas.items()}

    def names_in(self, location: str, method: str) -> set[str]:
        """The names that arguments and schemas declare in the query or the body."""
        names = self.arguments._names_in(location, method) if self.arguments else set()
        reader = self.schemas_for(method).get(location)
        return names if reader is None else names | reader.properties.keys()

    def decorate(self, function: Any) -> Any:
        """The first decorator is the outermost, as when they are written above a function."""
        for decorator in reversed(self.decorators):
            function = decorator(function)
        return function


NO_OPTIONS = EndpointOptions()


class _Defaults:
    """What `add_endpoint_defaults` has added to one app."""

    options = NO_OPTIONS


def _joined(outer: tuple[Any, ...], inner: tuple[Any, ...]) -> tuple[Any, ...]:
    return (*outer, *(step for step in inner if step not in outer))


def _chain(name: str, given: Any) -> tuple[Any, ...]:
    steps = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
    for step in steps:
        if not callable(step) and not (name == "validators" and isinstance(step, str)):
            raise ConfigurationError(f"{name}: {step!r} is not a function")
    return steps


def _arguments(given: Any) -> Arguments | None:
    if given is None or isinstance(given, Arguments):
        return given
    return Arguments(given) if isinstance(given, Argument) else Arguments(*given)


def _schemas(given: Any) -> dict[str | None, SchemaReader]:
    if not isinstance(given, dict):
        return {} if given is None else {None: reader_for(given)}
    if unknown := [location for location in given if location not in _SCHEMA_LOCATIONS]:
        listed = ", ".join(_SCHEMA_LOCATIONS)
        raise ConfigurationError(f"schema: {unknown[0]!r} is not one of: {listed}")
    return {location: reader_for(schema) for location, schema in given.items()}


def _media_types(given: Any) -> MediaTypes:
    return given if callable(given) else media_types(given)


def media_types(given: Any) -> tuple[str, ...]:
    return tuple(name.lower() for name in ([given] if isinstance(given, str) else given or ()))


def add_endpoint_defaults(
    config: Any,
    *,
    validators: Any = (),
    filters: Any = (),
    decorators: Any = (),
    error_handler: Any = None,
) -> None:
    """Give these to every service and view action that does not say `use_defaults=False`."""
    added = EndpointOptions.of(
        {
            "validators": validators,
            "filters": filters,
            "decorators": decorators,
            "error_handler": error_handler,
        }
    )
    refuse_method_names(added, "The endpoint defaults")
    defaults = state_of(config.registry, _Defaults)
    defaults.options = defaults.options.then(added)


def refuse_method_names(options: EndpointOptions, owner: str) -> None:
    for validator in options.validators:
        if isinstance(validator, str):
            raise ConfigurationError(
                f"{owner}: pass the validator {validator!r} as a function; only a view class "
                "has methods to name"
            )
