"""The forms that a response can take. `Accept` chooses one, and `_format=` overrides it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari._core import tabular
from nefertari.errors import Problem, bad_request
from nefertari.fields._base import shown

JSON = "application/json"

Row = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Representation:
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
        offers = request.accept.acceptable_offers(list(self.by_type))
        return self.by_type[offers[0][0] if offers else JSON]


def negotiate(request: Any) -> Representation | None:
    return request.registry.nefertari_representations.choose(request)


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
    config.registry.nefertari_representations.add(representation)


def includeme(config: Any) -> None:
    offered = config.registry.nefertari_representations = Representations()
    offered.add(Representation("text/csv", "excel", render_rows=tabular.csv_for_excel))
    offered.add(Representation("text/csv", "csv", render_rows=tabular.csv_lines))
    offered.add(Representation("application/x-ndjson", "ndjson", render_rows=tabular.json_lines))
    config.add_directive("add_representation", add_representation)
