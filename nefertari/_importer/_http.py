"""Requests to one server. Nothing is repeated or redirected behind the caller's back."""

import contextlib
import http.client
import re
import ssl
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlsplit

import orjson

from nefertari import __version__
from nefertari._core.cached_property import cached_property
from nefertari._http import wire_format
from nefertari._importer._records import ImportAborted

UPSERT = "_upsert"


class NotSent(Exception):
    """There was no connection, so the server has done nothing."""


class NoAnswer(Exception):
    """The server may or may not have acted on the request."""


@dataclass
class Answer:
    status: int
    title: str
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def is_success(self) -> bool:
        """Only a success is replayed, even if something then fails while it is passed on."""
        return 200 <= self.status < 300 or "Idempotency-Replayed" in self.headers

    @cached_property
    def json(self) -> dict[str, Any]:
        """The body if it is a JSON object; otherwise empty."""
        try:
            data = orjson.loads(self.body)
        except ValueError:
            return {}
        return data if isinstance(data, dict) else {}

    @property
    def problems(self) -> list[tuple[str, str]]:
        """The name and description of each entry of `errors`."""
        listed = self.json.get("errors")
        return [
            (str(entry.get("name") or ""), str(entry.get("description")))
            for entry in (listed if isinstance(listed, list) else ())
            if isinstance(entry, dict)
        ]

    @property
    def redirection(self) -> str:
        """Without the parts of a URL that may be secret."""
        url = re.sub(r"(?<=//)[^/]*@|[?#].*", "", self.headers.get("Location", ""))
        return f"a redirect to {url}"

    def __str__(self) -> str:
        message = self.json.get("message") or self.json.get("detail")
        return f"{self.status} {self.title}" + (f": {str(message)[:500]}" if message else "")


class ApiClient:
    def __init__(self, url: str, timeout: float) -> None:
        try:
            parts = urlsplit(url)
            self._port = parts.port
        except ValueError:
            raise ImportAborted("The URL's host or port is not valid") from None
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ImportAborted("The URL must start with http:// or https://, and name a host")
        self.host = parts.hostname
        self.origin = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        self.path = quote(unquote(parts.path) if "%7B" in parts.path else parts.path, _IN_PATHS)
        terms = [term for term in parts.query.split("&") if term.partition("=")[0] != UPSERT]
        self.query = "?" + quote("&".join(terms), _IN_PATHS + "?") if any(terms) else ""
        #: A URL may ask for what --upsert does.
        self.upsert = dict(parse_qsl(parts.query)).get(UPSERT)
        self.user = parts.username and unquote(parts.username)
        self.password = parts.password and unquote(parts.password)
        self.tls = ssl.create_default_context() if parts.scheme == "https" else None
        self.headers = {"Accept": "application/json", "User-Agent": f"nefertari/{__version__}"}
        self.headers[wire_format.HEADER] = "standard"
        self._timeout = timeout

    def prefixes(self) -> list[str]:
        """The paths under which the API may be mounted, the nearest first."""
        segments = self.path.partition("{")[0].rstrip("/").split("/")
        return ["/".join(segments[:end]) for end in range(len(segments) - 1, 0, -1)] or [""]

    def with_query(self, target: str, upsert: str | None) -> str:
        """The target with the query of the user's URL, and the field to match rows by."""
        if upsert is None:
            return target + self.query
        return f"{target}{self.query}{'&' if self.query else '?'}{UPSERT}={quote(upsert, safe='')}"

    def request(
        self,
        method: str,
        target: str,
        body: bytes | None = None,
        extra: Mapping[str, str] = {},
        meanwhile: Callable[[], None] = lambda: None,
    ) -> Answer:
        """`meanwhile` is called while the server works. Raises NotSent or NoAnswer."""
        headers = {**self.headers, **extra}
        if body is not None:
            headers.setdefault("Content-Type", "application/json")
        # A connection each, since one that was closed while idle looks like a lost answer.
        with contextlib.closing(self._connect()) as connection:
            with self._expecting_answer():
                try:
                    connection.request(method, target, body, headers)
                except (BrokenPipeError, ConnectionResetError):
                    if connection.sock is None:
                        raise
                    # A server that refuses a large body answers without reading it.
            meanwhile()
            with self._expecting_answer():
                response = connection.getresponse()
                return Answer(response.status, response.reason, response.msg, response.read())

    @contextlib.contextmanager
    def _expecting_answer(self) -> Iterator[None]:
        try:
            yield
        except (OSError, http.client.HTTPException) as error:
            raise NoAnswer(f"no answer from {self.origin}: {_cause(error)}") from None

    def _connect(self) -> http.client.HTTPConnection:
        try:
            connection = (
                http.client.HTTPSConnection(
                    self.host, self._port or 443, timeout=self._timeout, context=self.tls
                )
                if self.tls
                else http.client.HTTPConnection(self.host, self._port or 80, self._timeout)
            )
            connection.connect()
        except (OSError, UnicodeError, http.client.InvalidURL) as error:
            raise NotSent(f"no connection to {self.origin}: {_cause(error)}") from None
        return connection

    def ask(
        self, method: str, target: str, body: bytes | None = None, extra: Mapping[str, str] = {}
    ) -> Answer:
        """A request that creates no record, and so can be repeated."""
        attempts = 3
        while True:
            try:
                return self.request(method, target, body, extra)
            except (NotSent, NoAnswer) as failure:
                if not (attempts := attempts - 1):
                    raise ImportAborted(f"There is {failure}") from None


_IN_PATHS = "/%:@!$&'()*+,;={}"


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
