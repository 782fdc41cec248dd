"""What the eight standard actions of a resource take and give."""

from collections.abc import Callable
from typing import Any

from nefertari._endpoints._describing import Endpoint
from nefertari._openapi._answers import ANY_BODY, any_of, content, list_of, listing, object_of, page
from nefertari._openapi._components import Json
from nefertari._openapi._operation import Operation, Parts, has_own_code, model_schema
from nefertari._rendering import renderers
from nefertari.schema import Schema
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


def describe_action(parts: Parts, endpoint: Endpoint) -> Operation:
    action = _Action(parts, endpoint)
    getattr(action, str(endpoint.action))()
    return action.operation


class _Action:
    """Has a method for each action, which fills in the operation."""

    def __init__(self, parts: Parts, endpoint: Endpoint) -> None:
        self.parts = parts
        self.answers = parts.answers
        self.endpoint = endpoint
        self.resource = resource = endpoint.resource
        self.schema = model_schema(resource)
        self.shape = endpoint.item_schema(parts.iso)
        one, many = resource.member_name, resource.collection_name
        summary = _SUMMARIES[str(endpoint.action)]
        self.operation = Operation(summary.format(one=one, many=many, new=many or f"the {one}"))
        self.operation.failures += ["404"] if endpoint.placeholders or resource.is_singular else []
        self.operation.failures += ["409"] if endpoint.method != "GET" else []

    def index(self) -> None:
        schema, parameters = self.schema, self.parts.parameters
        forms = [self._collection("Page")]
        self.operation.parameters += parameters.reading([schema]) if schema else []
        if schema:
            forms.append(self.answers.count())
            forms += [self.answers.aggregations()] if parameters.has_aggregations([schema]) else []
        lag = ["X-Index-Lag"] if schema and schema.is_indexed else []
        self._gives("200", "A page of items.", [*forms, *self._other(is_list=True)], *lag)

    def show(self) -> None:
        empty = [self.answers.nothing()] if self.resource.is_singular else []
        self._gives("200", "The item.", [self._item(), *empty, *self._other()], "ETag")
        self._about_item("If-None-Match")
        if self.schema:
            self.operation.responses["304"] = self.answers.answer("Unchanged.", None, "ETag")

    def create(self) -> None:
        link = self.resource.parent_link if self.resource.view._check_parent else None
        parent_field = link.child_field if link else None
        self._takes(self.parts.models.creation, parent_field=parent_field)
        forms = [self._item()]
        if not self.resource.is_singular:
            self.operation.most_bodies = MAX_BATCH(self.parts.settings)
            forms.append(self._collection("List"))
        meaning = "Created." if self.resource.is_singular else "The new item, or for a list all."
        self._gives("201", meaning, [*forms, *self._other()], "Location", "ETag")
        self._about_item()

    def update(self) -> None:
        self._takes(self.parts.models.update)
        self._gives_changed_item()

    def replace(self) -> None:
        self._takes(self.parts.models.replacement, is_bulk=False)
        self._gives_changed_item()

    def delete(self) -> None:
        self._gives_status("Deleted.")
        if self.schema:
            parameters = self.parts.parameters
            self.operation.parameters += [
                parameters.header("If-Match"),
                *parameters.refresh(self.schema),
            ]
            self.operation.failures.append("412")

    def update_many(self) -> None:
        if self.endpoint.method == "PUT":
            self.operation.summary += ", replacing lists and dicts"
            self._takes(self.parts.models.replacement, is_bulk=True)
        else:
            self._takes(self.parts.models.update)
        self._in_bulk()

    def delete_many(self) -> None:
        self._in_bulk()

    def _in_bulk(self) -> None:
        self.operation.parameters += self.parts.parameters.bulk(self.schema) if self.schema else []
        self._gives_status("`message` says how many rows matched. Without a filter, all do.")

    def _takes(self, body_of: Callable[..., Json], **options: Any) -> None:
        self.operation.body = body_of(self.schema, **options) if self.schema else _OBJECT

    def _about_item(self, condition: str | None = None) -> None:
        parameters, schema = self.parts.parameters, self.schema
        self.operation.parameters.append(parameters.format())
        if schema is None:
            return
        self.operation.parameters += [
            *parameters.expand([schema]),
            *([parameters.header(condition)] if condition else []),
            *(parameters.refresh(schema) if self.endpoint.method != "GET" else []),
        ]

    def _gives_changed_item(self) -> None:
        self._gives("200", "The item as it is now.", [self._item(), *self._other()], "ETag")
        self._about_item("If-Match")
        self.operation.failures += ["412"] if self.schema else []

    def _gives(self, status: str, meaning: str, forms: list[Json], *headers: str) -> None:
        body = content(any_of(*forms), self.endpoint.produces)
        self._respond(status, meaning, body, *headers)

    def _gives_status(self, meaning: str) -> None:
        self._respond("200", meaning, content(self.answers.status()))

    def _respond(self, status: str, meaning: str, body: Json, *headers: str) -> None:
        renderer = self.resource._keywords.get("renderer", self.resource.view._default_renderer)
        if renderer is not None and renderer not in renderers.NAMES:
            status, body = "200", ANY_BODY
        self.operation.responses[status] = self.answers.answer(meaning, body, *headers)

    def _item(self) -> Json:
        if self.shape is None:
            return self.parts.models.document(self.schema) if self.schema else _OBJECT
        key = self.endpoint.envelope
        return object_of({key: self.shape}, key) if key else self.shape

    def _collection(self, name: str) -> Json:
        wrap = page if name == "Page" else listing
        if self.schema is None or self.shape is not None:
            return wrap((self.shape if name == "Page" else self._item()) or {})
        return self.parts.components.schema(self.schema.name + name, lambda: wrap(self._item()))

    def _other(self, is_list: bool = False) -> list[Json]:
        """An action that the app wrote may return anything, but a document still has its form."""
        if not has_own_code(self.endpoint):
            return []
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
        return self.parts.components.schema(f"Not{schema.name}{'Page' * is_list}", other.copy)
