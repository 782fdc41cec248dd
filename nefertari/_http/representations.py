"""Content negotiation. `Accept` chooses a representation, and `_format=` overrides it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pyramid.exceptions import ConfigurationError
from pyramid.registry import Registry
from webob.acceptparse import create_accept_header

from nefertari._core import tabular
from nefertari._core.state import state_of
from nefertari.errors import Problem, bad_request
from nefertari.fields._base import shown

JSON = "application/json"

_LONGEST_ACCEPT = 4096

Row = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Representation:
    """A media type, its name for `_format=`, and how to render it."""

    media_type: str
    format: str | None
    #: From a response's data and the request to the body.
    render: Callable[[Any, Any], str | bytes | Iterable[bytes]] | None = None
    #: Instead of `render`: from column names, pages of rows and the request to pieces of the body.
    render_rows: Callable[[Sequence[str], Iterable[list[Row]], Any], Iterator[bytes]] | None = None


class Representations:
    """One app's representations. JSON is the default, and is None unless the app replaced it."""

    def __init__(self) -> None:
        self.by_type: dict[str, Representation | None] = {JSON: None}
        self.by_format: dict[str, Representation | None] = {"json": None}

    def add(self, representation: Representation) -> None:
        self.by_type[representation.media_type] = representation
        if representation.media_type == JSON:
            self.by_format["json"] = representation
        if representation.format:
            self.by_format[representation.format] = representation

    def choose(self, request: Any) -> Representation | None:
        if "_format" in request.query_string and (name := request.GET.get("_format")):
            if name not in self.by_format:
                reason = f"{shown(name)} is not one of: {', '.join(self.by_format)}"
                raise bad_request([Problem("querystring", "_format", reason)])
            return self.by_format[name]
        if request.environ.get("HTTP_ACCEPT", JSON) in (JSON, "*/*"):
            return self.by_type[JSON]
        # Clients of 0.7 got JSON whatever they asked for, so an unknown type is no error.
        offers = acceptable_types(request, list(self.by_type))
        return self.by_type[offers[0] if offers else JSON]


def acceptable_types(request: Any, offers: Sequence[str]) -> list[str]:
    """The offers that `Accept` allows, the most wanted first.

    Parameters such as `charset` count only if an offer has some, or `text/csv;charset=utf-8` would
    match no CSV.
    """
    header = request.environ.get("HTTP_ACCEPT", "")
    # No client sends so long a header, and a quarter of a megabyte takes a second to parse.
    accept = request.accept if len(header) < _LONGEST_ACCEPT else create_accept_header(None)
    if accept.parsed and not any(";" in offer for offer in offers):
        ranges = sorted(accept.parsed, key=lambda parsed: (bool(parsed[2]), -parsed[1]))
        bare = (f"{name.partition(';')[0]};q={quality}" for name, quality, *_ in ranges)
        accept = create_accept_header(", ".join(bare))
    return [offer for offer, _ in accept.acceptable_offers(offers)]


def representations_of(registry: Registry) -> Representations:
    return state_of(registry, Representations)


def negotiate(request: Any) -> Representation | None:
    """The representation that the request asks for. None is the built-in JSON."""
    return representations_of(request.registry).choose(request)


def add_representation(
    config: Any,
    media_type: str,
    render: Callable[[Any, Any], str | bytes | Iterable[bytes]],
    format: str | None = None,
) -> None:
    """Offer `media_type` on every resource and service, also as `_format=<format>`.

    `render(data, request)` gets what the JSON would hold, after privacy and After events, and
    returns the body.
    """
    if media_type.count("/") != 1 or any(mark in media_type for mark in "*;, "):
        raise ConfigurationError(f"{media_type!r} is not a media type such as application/xml")
    representation = Representation(media_type.lower(), format, config.maybe_dotted(render))
    representations_of(config.registry).add(representation)


def includeme(config: Any) -> None:
    """Offer CSV and JSON Lines, and add the directive `config.add_representation`."""
    offered = representations_of(config.registry)
    offered.add(Representation("text/csv", "excel", render_rows=tabular.csv_for_excel))
    offered.add(Representation("text/csv", "csv", render_rows=tabular.csv_lines))
    offered.add(Representation("application/x-ndjson", "ndjson", render_rows=tabular.json_lines))
    config.add_directive("add_representation", add_representation)
