"""The operations of a resource's eight standard actions."""

from collections.abc import Callable
from typing import Any

from nefertari._endpoints._introspection import Endpoint
from nefertari._openapi._components import Json
from nefertari._openapi._operation import Builders, Operation, has_own_code, model_schema
from nefertari._openapi._responses import (
    ANY_BODY,
    any_of,
    content,
    list_of,
    listing,
    object_of,
    page,
)
from nefertari._openapi._wire_format import renamed, under
from nefertari._rendering import renderers
from nefertari.schema import Schema
from nefertari.view import ModelView
from nefertari.view._bulk_create import MAX_BATCH

_OBJECT = {"type": "object"}
_SUMMARIES = {
    "index": "List {many}",
    "show": "Read the {one}",
    "create": "Create {new}",
    "update": "Change some fields of the {one}",
    "replace": "Replace the {one}",
    "delete": "Delete the {one}",
    "update_many": "Change all matching {many}",
    "delete_many": "Delete all matching {many}",
}


def describe_action(builders: Builders, endpoint: Endpoint) -> Operation:
    action = _ActionDescriber(builders, endpoint)
    getattr(action, str(endpoint.action))()
    return action.operation


class _ActionDescriber:
    """Has a method for each action, which fills in the operation."""

    def __init__(self, builders: Builders, endpoint: Endpoint) -> None:
        self.builders = builders
        self.responses = builders.responses
        self.endpoint = endpoint
        self.resource = resource = endpoint.resource
        self.schema = model_schema(resource)
        self.shape = endpoint.item_schema(builders.iso)
        self.wire = builders.wire_format(endpoint)
        self.item_key = self.wire.item_key if self.wire else None
        one, many = resource.member_name, resource.collection_name
        summary = _SUMMARIES[str(endpoint.action)]
        self.operation = Operation(summary.format(one=one, many=many, new=many or f"the {one}"))
        self.operation.errors += ["404"] if endpoint.placeholders or resource.is_singular else []
        self.operation.errors += ["409"] if endpoint.method != "GET" else []

    def index(self) -> None:
        schema, parameters = self.schema, self.builders.parameters
        variants = [self._collection("Page")]
        self.operation.parameters += parameters.listing([schema], self.wire) if schema else []
        if schema and self.builders.has_variants:
            variants.append(self.responses.count(self.wire._count_key if self.wire else "data"))
            variants += (
                [self.responses.aggregations()] if parameters.has_aggregations([schema]) else []
            )
        if schema and schema.is_indexed:
            self.operation.summary = f"Search or list {self.resource.collection_name}"
        lag = ["X-Index-Lag"] if schema and schema.is_indexed else []
        self._returns(
            "200", "A page of items.", [*variants, *self._custom_results(is_list=True)], *lag
        )

    def show(self) -> None:
        empty = (
            [self.responses.nothing(self.item_key or "data")] if self.resource.is_singular else []
        )
        self._returns("200", "The item.", [self._answer(), *empty, *self._custom_results()], "ETag")
        self._add_item_parameters("If-None-Match")
        if self.schema:
            self.operation.responses["304"] = self.responses.response("Unchanged.", None, "ETag")

    def create(self) -> None:
        link = self.resource.parent_link if self.resource.view._check_parent else None
        parent_field = link.child_field if link else None
        self._accepts(self.builders.models.creation, parent_field=parent_field)
        variants = [self._answer()]
        takes_list = self.builders.has_variants and not self.resource.is_singular
        if takes_list:
            self.operation.max_batch = MAX_BATCH(self.builders.settings)
            variants += [self._collection("List"), self.responses.write_counts()]
        description = "The new item, or for a list all." if takes_list else "Created."
        variants += self._custom_results()
        self._returns("201", description, variants, "Location", "ETag")
        self._add_item_parameters()
        if self.schema and not self.resource.is_singular and self.resource.view._defines("update"):
            self.operation.parameters.append(self.builders.parameters.upsert(self.schema))
            description = "With `_upsert`: every item has updated a row."
            # Clients of the default document rely on it to allow every answer to an upsert.
            if not (takes_list or self.item_key or "variants" in self.builders.request.GET):
                item = self.builders.components.resolved(self._item())
                variants = [object_of(item.get("properties", {})), *variants[1:]]
            self._returns("200", description, variants, "Location", "ETag")

    def update(self) -> None:
        self._accepts_patch()
        self._returns_changed_item()

    def replace(self) -> None:
        self._accepts(self.builders.models.replacement, is_bulk=False)
        self._returns_changed_item()

    def delete(self) -> None:
        self._returns_status("Deleted.")
        if self.schema:
            parameters = self.builders.parameters
            self.operation.parameters += [
                parameters.header("If-Match"),
                *parameters.refresh(self.schema),
            ]
            self.operation.errors.append("412")

    def update_many(self) -> None:
        if self.endpoint.method == "PUT":
            self.operation.summary += ", replacing lists and dicts"
            self._accepts(self.builders.models.replacement, is_bulk=True)
        else:
            self._accepts_patch()
        self._add_bulk()

    def delete_many(self) -> None:
        self._add_bulk()

    def _add_bulk(self) -> None:
        self.operation.parameters += (
            self.builders.parameters.bulk(self.schema) if self.schema else []
        )
        self._returns_status("`message` says how many rows matched. Without a filter, all do.")

    def _accepts(self, body_of: Callable[..., Json], **options: Any) -> None:
        self.operation.body = body_of(self.schema, **options) if self.schema else _OBJECT

    def _accepts_patch(self) -> None:
        self._accepts(self.builders.models.update)
        if self.schema and not self.endpoint.options.content_type:
            self.operation.merge_patch = self.builders.models.merge_patch(self.schema)

    def _add_item_parameters(self, condition: str | None = None) -> None:
        parameters, schema = self.builders.parameters, self.schema
        self.operation.parameters += parameters.format()
        if schema is None:
            return
        self.operation.parameters += [
            *parameters.expand([schema]),
            *([parameters.header(condition)] if condition else []),
        ]
        if self.endpoint.method != "GET":
            self.operation.parameters += parameters.refresh(schema)
            if self.builders.has_variants:
                self.operation.parameters.append(parameters.header("Prefer"))

    def _returns_changed_item(self) -> None:
        self._returns(
            "200", "The item as it is now.", [self._answer(), *self._custom_results()], "ETag"
        )
        self._add_item_parameters("If-Match")
        self.operation.errors += ["412"] if self.schema else []

    def _returns(self, status: str, description: str, variants: list[Json], *headers: str) -> None:
        body = content(any_of(*variants), self.builders.produces(self.endpoint))
        self._respond(status, description, body, *headers)

    def _returns_status(self, description: str) -> None:
        self._respond("200", description, content(self.responses.status()))

    def _respond(self, status: str, description: str, body: Json, *headers: str) -> None:
        renderer = self.resource._keywords.get("renderer", self.resource.view._default_renderer)
        if renderer is not None and renderer not in renderers.NAMES:
            status, body = "200", ANY_BODY
        self.operation.responses[status] = self.responses.response(description, body, *headers)

    def _item(self) -> Json:
        if self.shape is None:
            return self.builders.models.document(self.schema) if self.schema else _OBJECT
        key = self.endpoint.envelope
        return object_of({key: self.shape}, key) if key else self.shape

    def _answer(self) -> Json:
        return under(self.item_key, self._item())

    def _collection(self, name: str) -> Json:
        is_exact = not (self.builders.has_variants or has_own_code(self.endpoint))
        always = ("total", "start") if is_exact and name == "Page" else ()
        keys = dict(self.wire.page_keys) if self.wire else {}

        def build(item: Json) -> Json:
            standard = page(item, *always) if name == "Page" else listing(item)
            return renamed(self.wire, standard) if self.wire else standard

        if self.schema is None or self.shape is not None:
            return build((self.shape if name == "Page" else self._item()) or {})
        return self.builders.components.schema(
            self.schema.name + name, lambda: build(self._item()), (always, *keys.items())
        )

    def _custom_results(self, is_list: bool = False) -> list[Json]:
        """An action that the app wrote may return anything, but a document still has its form."""
        if not has_own_code(self.endpoint):
            return []
        is_modelled = self.shape is None and issubclass(self.resource.view, ModelView)
        if is_modelled and not self.builders.has_variants:
            return []  # an override nearly always returns what the standard action does
        if self.wire and (self.wire.page_keys if is_list else self.item_key):
            return [_OBJECT if is_list else under(self.item_key, self._other_result(False)[0])]
        return self._other_result(is_list)

    def _other_result(self, is_list: bool) -> list[Json]:
        if self.shape is not None:
            key = self.endpoint.envelope
            return [object_of({key: any_of(self.shape, list_of(self.shape))} if key else {})]
        if self.schema is None:
            return [_OBJECT]
        return [self._without_documents(self.schema, is_list)]

    def _without_documents(self, schema: Schema, is_list: bool) -> Json:
        typed = object_of({"_type": {"const": schema.name}}, "_type")
        if is_list:
            typed = object_of({"data": {"type": "array", "contains": typed}}, "data")
        other = {**_OBJECT, "description": "Whatever else the view returns.", "not": typed}
        return self.builders.components.schema(f"Not{schema.name}{'Page' * is_list}", other.copy)
