"""The type of a request, for type checkers. At run time it is Pyramid's own class."""

from collections.abc import Mapping, MutableMapping
from typing import TYPE_CHECKING, Any, Protocol

import pyramid.request

__all__ = ["Request"]

if TYPE_CHECKING:

    class _Errors(Protocol):
        status: int

        def add(
            self, location: str, name: Any = None, description: Any = None, **extra: Any
        ) -> None: ...
        def __len__(self) -> int: ...
        def __getitem__(self, index: Any) -> Any: ...
        def __iter__(self) -> Any: ...

    class _MultiDict(MutableMapping[str, Any]):
        def getall(self, key: str) -> list[Any]: ...
        def getone(self, key: str) -> Any: ...
        def mixed(self) -> dict[str, Any]: ...
        def __getattr__(self, name: str) -> Any: ...

    class Request(pyramid.request.Request):  # type: ignore[misc, unused-ignore]
        """Pyramid's request, with the attributes that Nefertari adds."""

        method: str
        url: str
        path: str
        path_url: str
        application_url: str
        query_string: str
        body: bytes
        environ: dict[str, Any]
        headers: MutableMapping[str, str]
        cookies: Mapping[str, str]
        matchdict: dict[str, Any]
        GET: _MultiDict
        POST: _MultiDict
        params: _MultiDict

        #: The name of the view's method that serves the request.
        action: str
        #: The caller's document, or None. Its class is the app's own.
        user: Any
        request_id: str
        errors: _Errors
        validated: dict[str, Any]

        def __getattr__(self, name: str) -> Any: ...

else:
    Request = pyramid.request.Request
