"""`Service`: one URL whose methods are plain functions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import venusian
from pyramid.exceptions import ConfigurationError

from nefertari._core.state import state_of
from nefertari._endpoints._decorators import METHODS
from nefertari._endpoints._options import EndpointOptions, refuse_method_names
from nefertari._http.cors import CorsPolicy

F = TypeVar("F", bound=Callable[..., Any])


class Handler(NamedTuple):
    function: Callable[[Any], Any]
    options: EndpointOptions
    permission: str | None
    renderer: str | None


class Service:
    """A URL with a function for each method. Add it with `config.add_service`, or by a scan.

    `options` apply to every method. `route` names an existing route to use in place of `path`.
    """

    def __init__(
        self,
        name: str,
        path: str | Sequence[str] = (),
        *,
        description: str = "",
        route: str | None = None,
        factory: Any = None,
        auth: bool | None = None,
        permission: str | None = None,
        cors: CorsPolicy | bool | None = None,
        renderer: str | None = None,
        **options: Any,
    ) -> None:
        self.name = name
        self.description = description
        self._paths = (path,) if isinstance(path, str) else tuple(path)
        if bool(self._paths) == bool(route):
            raise ConfigurationError(f"Service {name!r} needs either a path or route=")
        if route and factory:
            raise ConfigurationError(f"Service {name!r}: give the factory to the route {route!r}")
        if not (cors is None or cors is False or isinstance(cors, CorsPolicy)):
            raise ConfigurationError(f"Service {name!r}: cors= takes a CorsPolicy, or False")
        self._route = route
        self._factory = factory
        self._auth = auth
        self._permission = permission
        self._cors = cors
        self._renderer = renderer
        self._options = EndpointOptions.of(options)
        self._handlers: dict[str, Handler] = {}

        def add(scanner: Any, name: str, service: "Service") -> None:
            scanner.config.with_package(found_in.module).add_service(service)

        found_in = venusian.attach(self, add, category="pyramid", depth=1)

    def __repr__(self) -> str:
        return f"<Service {self.name}>"

    def add_view(
        self,
        method: str,
        function: Callable[[Any], Any],
        *,
        permission: str | None = None,
        renderer: str | None = None,
        **options: Any,
    ) -> None:
        """Answer `method` with `function(request)`."""
        verb = method.upper()
        if verb not in (*METHODS, "OPTIONS"):
            listed = ", ".join(METHODS)
            raise ConfigurationError(f"{self!r}: {method!r} is not one of {listed}, OPTIONS")
        if verb in self._handlers:
            raise ConfigurationError(f"{self!r} has a function for {verb} already")
        joined = self._options.then(EndpointOptions.of(options))
        refuse_method_names(joined, repr(self))
        self._handlers[verb] = Handler(
            function, joined, permission or self._permission, renderer or self._renderer
        )

    def _decorator(self, method: str, options: dict[str, Any]) -> Callable[[F], F]:
        def decorate(function: F) -> F:
            self.add_view(method, function, **options)
            return function

        return decorate

    def get(self, **options: Any) -> Callable[[F], F]:
        """Decorate the function for GET and HEAD."""
        return self._decorator("GET", options)

    def post(self, **options: Any) -> Callable[[F], F]:
        return self._decorator("POST", options)

    def put(self, **options: Any) -> Callable[[F], F]:
        return self._decorator("PUT", options)

    def patch(self, **options: Any) -> Callable[[F], F]:
        return self._decorator("PATCH", options)

    def delete(self, **options: Any) -> Callable[[F], F]:
        return self._decorator("DELETE", options)


class _MountedServices(dict[tuple[Service, str], Any]):
    pass


def mounted_services(registry: Any) -> dict[tuple[Service, str], Any]:
    """How one app serves each service, by the service and its route prefix."""
    return state_of(registry, _MountedServices)
