"""`ES.api`: any request to the server, over the app's connections."""

from collections.abc import Iterable
from typing import Any, TypeAlias
from urllib.parse import quote, urlencode

from nefertari._core import json_codec
from nefertari.search._contract import IndexDamaged
from nefertari.search._elasticsearch._connection import Connection
from nefertari.search._elasticsearch._failures import as_http_errors, require_complete

Names: TypeAlias = str | Iterable[str] | None


class Client:
    """A minimal Elasticsearch client, which applies no row rules.

    Further keywords are URL parameters. Without `index`, a call covers all the app's models.
    """

    def __init__(self, connection: Connection, aliases: Iterable[str]) -> None:
        self._connection = connection
        self._aliases = ",".join(aliases)
        self.indices = _Indices(self)

    def request(self, method: str, path: str, body: Any = None, **params: Any) -> Any:
        """Send JSON data, or bytes of JSON lines. Only GET and HEAD are ever sent twice."""
        method = method.upper()
        return self._send(method, _target(path, params), body, method in ("GET", "HEAD"))

    def info(self) -> Any:
        return self.request("GET", "/")

    def search(self, index: Names = None, body: Any = None, **params: Any) -> Any:
        return self._query(f"{self._path(index)}/_search", body, params)

    def count(self, index: Names = None, body: Any = None, **params: Any) -> Any:
        return self._query(f"{self._path(index)}/_count", body, params)

    def _query(self, path: str, body: Any, params: dict[str, Any]) -> Any:
        if "filter_path" in params:
            params["filter_path"] = [params["filter_path"], "timed_out", "_shards"]
        answer = self._send("POST", _target(path, params), body, repeatable=True)
        with as_http_errors():
            require_complete({"timed_out": False, **answer})  # a count has no `timed_out`
        return answer

    def _send(self, method: str, target: str, body: Any, repeatable: bool) -> Any:
        is_lines = isinstance(body, bytes)
        payload = body if is_lines or body is None else json_codec.dumps(body, iso=True)
        with as_http_errors():
            return self._connection.request(
                method, target, payload, lines=is_lines, repeatable=repeatable
            )

    def _path(self, index: Names) -> str:
        names = (index if isinstance(index, str) else ",".join(index or ())) or self._aliases
        if not names:  # the request would cover every index on the server
            raise IndexDamaged("The app has no indexed model: name an index")
        return "/" + quote(names, safe=",*")


class _Indices:
    def __init__(self, client: Client) -> None:
        self._client = client

    def exists(self, index: Names = None) -> bool:
        try:
            return bool(self._client.request("GET", f"{self._client._path(index)}/_alias"))
        except IndexDamaged:
            return False

    def refresh(self, index: Names = None) -> Any:
        return self._client.request("POST", f"{self._client._path(index)}/_refresh")

    def get_mapping(self, index: Names = None) -> Any:
        return self._client.request("GET", f"{self._client._path(index)}/_mapping")


def _target(path: str, params: dict[str, Any]) -> str:
    pairs = {name.removesuffix("_"): _text(value) for name, value in params.items()}
    target = "/" + path.lstrip("/")
    return f"{target}{'&' if '?' in path else '?'}{urlencode(pairs)}" if pairs else target


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
