"""The operations of services and custom actions, from the app's declarations."""

from nefertari._endpoints._introspection import Endpoint
from nefertari._openapi._components import Json
from nefertari._openapi._operation import Builders, Operation, model_schema
from nefertari._openapi._responses import ANY_BODY, any_of, content, list_of, object_of, page


def describe_service(builders: Builders, endpoint: Endpoint) -> Operation:
    assert endpoint.service is not None
    operation = _operation(builders, endpoint, f"{endpoint.method} {endpoint.path}")
    if endpoint.service._handlers[endpoint.method].renderer and not endpoint.options.accept:
        operation.responses["200"] = builders.responses.response("The result.", ANY_BODY)
    return operation


def describe_custom_action(builders: Builders, endpoint: Endpoint) -> Operation:
    action, resource = endpoint.custom_action, endpoint.resource
    assert action is not None
    is_collective = action.on_collection and not resource.is_singular
    subject = resource.collection_name if is_collective else resource.member_name
    operation = _operation(builders, endpoint, f"{action.segment.capitalize()}: {subject}")
    if not is_collective:
        operation.errors.append("404")
    if (schema := model_schema(resource)) and is_collective:
        operation.parameters += builders.parameters.filters([schema])
    elif schema and endpoint.method != "GET":
        operation.parameters.append(builders.parameters.header("If-Match"))
        operation.errors.append("412")
    return operation


def _operation(builders: Builders, endpoint: Endpoint, summary: str) -> Operation:
    operation = Operation(summary)
    if not endpoint.options.accept:
        operation.parameters += builders.parameters.format()
    body = content(_result(builders, endpoint), builders.produces(endpoint))
    operation.responses["200"] = builders.responses.response("The result.", body)
    return operation


def _result(builders: Builders, endpoint: Endpoint) -> Json:
    """A shape is applied to one object, to each of a list, or to each of a page."""
    shape = endpoint.item_schema(builders.iso)
    if shape is None:
        return {}
    plain = [shape, list_of(shape), {"type": "null"}]
    if key := endpoint.envelope:
        plain = [object_of({key: any_of(*plain)}, key)]
    return any_of(*plain, page(shape))
