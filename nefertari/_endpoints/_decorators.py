"""The decorators `@endpoint` and `@action`, and reading their declarations from a view class."""

import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from pyramid.exceptions import ConfigurationError

from nefertari._endpoints._options import NO_OPTIONS, EndpointOptions

T = TypeVar("T")

METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")

_OPTIONS = "_nefertari_options"
_ACTION = "_nefertari_action"
_SEGMENT = re.compile(r"\w[\w.-]*")
_USUAL_PERMISSIONS = {"GET": "view", "DELETE": "delete"}


class CustomAction(NamedTuple):
    #: The name of the view's method.
    attribute: str
    #: The last segment of the URL.
    segment: str
    method: str
    on_collection: bool
    permission: str


def endpoint(*actions: str, **options: Any) -> Callable[[T], T]:
    """Give options to a view's action; on the class, to the named `actions` or else to all.

    The options are `validators`, `arguments`, `schema`, `shape`, `accept`, `content_type`,
    `filters`, `decorators`, `error_handler` and `use_defaults`, as for a `Service`. Raises
    ConfigurationError for any other.
    """
    parsed = EndpointOptions.of(options)
    if not all(isinstance(name, str) for name in actions):
        raise ConfigurationError("Call the decorator: @endpoint(validators=...)")

    def decorate(target: T) -> T:
        if actions and not isinstance(target, type):
            raise ConfigurationError("@endpoint takes names of actions only on a class")
        setattr(target, _OPTIONS, ((actions, parsed), *vars(target).get(_OPTIONS, ())))
        return target

    return decorate


def action(
    method: str = "POST",
    *,
    collection: bool = False,
    name: str | None = None,
    permission: str | None = None,
    **options: Any,
) -> Callable[[T], T]:
    """Serve a view's method at `<item URL>/<name>`, or at `<collection URL>/<name>`.

    `name` defaults to the method's. `permission` defaults to `view` for a GET, `delete` for a
    DELETE and `update` otherwise; the ACL and the row rules are asked for it. An item's action
    finds its document in `self.context`. `options` are those of `endpoint`.
    """
    if not isinstance(method, str):
        raise ConfigurationError("Call the decorator: @action()")
    verb = method.upper()
    if verb not in METHODS:
        raise ConfigurationError(f"@action: {method!r} is not one of {', '.join(METHODS)}")
    if name is not None and not _SEGMENT.fullmatch(name):
        raise ConfigurationError(f"@action: {name!r} cannot be a segment of a URL")
    with_options = endpoint(**options)

    def decorate(function: Any) -> Any:
        if _ACTION in vars(function):
            raise ConfigurationError(f"{function.__name__} is an action already")
        needed = permission or _USUAL_PERMISSIONS.get(verb, "update")
        segment = name or function.__name__
        setattr(function, _ACTION, CustomAction("", segment, verb, collection, needed))
        return with_options(function)

    return decorate


def custom_actions(view_class: Any) -> dict[str, CustomAction]:
    """By attribute. An override stays an action, and setting it to None switches it off."""
    found = {}
    for base in reversed(view_class.__mro__):
        for attribute, value in vars(base).items():
            if inspect.isfunction(value) and _ACTION in vars(value):
                found[attribute] = vars(value)[_ACTION]._replace(attribute=attribute)
    return {name: each for name, each in found.items() if view_class._defines(name)}


def options_of(registry: Any, view_class: Any, name: str) -> EndpointOptions:
    """All that applies to an action: the app's defaults, then its classes', then its own."""
    if name.endswith("_options"):
        return NO_OPTIONS
    # PUT is a way to update, and must not be a way round the checks on `update`.
    own = list(_named(view_class, name)) or (
        list(_named(view_class, "update")) if name == "replace" else []
    )
    options = NO_OPTIONS
    for part in (*(parsed for names, parsed in _on_classes(view_class) if not names), *own):
        options = options.then(part)
    return options.with_defaults(registry)


def _on_classes(view_class: Any) -> Iterator[tuple[tuple[str, ...], EndpointOptions]]:
    for base in reversed(view_class.__mro__):
        yield from vars(base).get(_OPTIONS, ())


def _named(view_class: Any, name: str) -> Iterator[EndpointOptions]:
    yield from (parsed for names, parsed in _on_classes(view_class) if name in names)
    for base in reversed(view_class.__mro__):
        yield from (parsed for _, parsed in getattr(vars(base).get(name), _OPTIONS, ()))


def check_declarations(registry: Any, view_class: Any, standard: list[str]) -> None:
    """Stop start-up for a name that would otherwise switch a check off unnoticed."""
    custom, owner = custom_actions(view_class), view_class.__name__
    actions = [*standard, *custom]
    if taken := [name for name in custom if name in standard]:
        raise ConfigurationError(f"{owner}.{taken[0]} is a standard action: use @endpoint on it")
    named = [name for names, _ in _on_classes(view_class) for name in names]
    for base in view_class.__mro__:
        functions = {n: value for n, value in vars(base).items() if inspect.isfunction(value)}
        named += [name for name, function in functions.items() if _OPTIONS in vars(function)]
    if unknown := [n for n in named if n not in actions and getattr(view_class, n, 0) is not None]:
        raise ConfigurationError(f"@endpoint on {owner}: {unknown[0]!r} is not an action")
    for name in actions:
        for validator in options_of(registry, view_class, name).validators:
            if isinstance(validator, str) and not callable(getattr(view_class, validator, None)):
                raise ConfigurationError(f"{owner} has no method {validator!r} to validate {name}")
