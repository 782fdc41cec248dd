"""An operation under construction, and the builders that all operations share."""

from dataclasses import dataclass, field
from typing import Any

from nefertari._endpoints._introspection import Endpoint
from nefertari._http.representations import JSON
from nefertari._http.wire_format import WireFormat, wire_format_of
from nefertari._openapi._components import Components, Json
from nefertari._openapi._model_schemas import ModelSchemas
from nefertari._openapi._parameters import Parameters
from nefertari._openapi._responses import Responses
from nefertari._openapi._visibility import Visibility
from nefertari.schema import Schema, schema_of


class Builders:
    """The builders of one caller's document."""

    def __init__(self, request: Any, has_variants: bool) -> None:
        self.request = request
        #: Whether counts, aggregations, exports, chosen fields and posted lists are described.
        self.has_variants = has_variants
        self.visibility = Visibility(request)
        app = self.visibility.access.app
        self.registry = request.registry
        self.settings = app.settings
        self.iso = app.iso_dates
        self.components = Components(app.catalog.schemas)
        self.models = ModelSchemas(self.visibility, self.components, has_variants)
        self.parameters = Parameters(self.visibility, self.components, has_variants)
        self.responses = Responses(self.components)

    def wire_format(self, endpoint: Endpoint) -> WireFormat | None:
        return wire_format_of(endpoint.resource, self.request)

    def produces(self, endpoint: Endpoint) -> tuple[str, ...]:
        """The media types of an answer."""
        is_declared = endpoint.options.accept and not callable(endpoint.options.accept)
        return endpoint.produces if self.has_variants or is_declared else (JSON,)


@dataclass
class Operation:
    """What the framework knows of an endpoint, before the app's declarations are added."""

    summary: str
    parameters: list[Json] = field(default_factory=list)
    body: Json | None = None
    #: The body of a PATCH sent as a JSON merge patch (RFC 7396).
    merge_patch: Json | None = None
    #: If the body may also be a list of bodies, the longest one.
    max_batch: int | None = None
    #: The successful responses, by status.
    responses: Json = field(default_factory=dict)
    #: The statuses of the errors that are worth naming.
    errors: list[str] = field(default_factory=lambda: ["400"])


def model_schema(resource: Any) -> Schema | None:
    model = getattr(resource, "model", None)
    return schema_of(model) if hasattr(model, "__schema__") else None


def has_own_code(endpoint: Endpoint) -> bool:
    """Whether the app decides what the endpoint returns."""
    if endpoint.resource is None or endpoint.options.decorators or endpoint.options.filters:
        return True
    view = endpoint.resource.view
    # The standard `replace` calls `update`.
    names = (endpoint.action, "update") if endpoint.action == "replace" else (endpoint.action,)
    methods = filter(None, (getattr(view, str(name), None) for name in names))
    return any(not method.__module__.startswith("nefertari.") for method in methods)
