import jsonschema
import pytest

from nefertari._endpoints._introspection import endpoints
from nefertari.acl import RootACL
from nefertari.arguments import Argument, FileField
from nefertari.shapes import ListOf, Shape, Value
from tests.services.support import service
from tests.services.test_actions import Stories
from tests.services.test_validation import SIGNUPS

pytestmark = pytest.mark.local


def described(api):
    return {(found.method, found.path): found for found in endpoints(api.app.registry)}


def test_every_endpoint_is_described(secured, story):
    def upload(request):
        """Store a file."""
        return {"size": None, "tags": ["a"]}

    arguments = [
        Argument("id", int, location="path", required=True),
        Argument("mode", location="querystring", choices=["a", "b"], default="a", help="How"),
        Argument("file", FileField, required=True),
    ]
    shape = Shape({"size": Value(int, default=0), "tags": ListOf(str)}, envelope="file")

    def configure(config, root):
        root.add("story", "stories", view=Stories, model=story)
        with config.route_prefix_context("v1"):
            config.add_service(
                service(
                    "files", upload, "PUT", r"/files/{id:\d{1,3}}", arguments=arguments, shape=shape
                )
            )

    found = described(secured(service("open", auth=False, accept="text/html"), configure=configure))
    files = found["PUT", "/v1/files/{id}"]
    assert (files.description, files.permission, files.factory) == (
        "Store a file.",
        "update",
        RootACL,
    )
    assert [parameter[:3] for parameter in files.parameters(True)] == [
        ("id", "path", True),
        ("mode", "querystring", False),
    ]
    mode = {"type": "string", "enum": ["a", "b"], "default": "a", "description": "How"}
    assert files.parameters(True)[1].schema == mode
    assert files.body_schema(True)["required"] == ["file"]
    assert (files.consumes, files.envelope) == (("multipart/form-data",), "file")
    output = jsonschema.Draft202012Validator(files.item_schema(True))
    assert output.is_valid({"size": 0, "tags": ["a"]})
    assert not output.is_valid({"size": None, "tags": ["a"]})
    assert (found["GET", "/open"].permission, found["GET", "/open"].produces) == (
        None,
        ("text/html",),
    )
    publish = found["POST", "/stories/{id}/publish"]
    assert (publish.permission, publish.description) == ("publish", "Make the story public.")
    assert list(publish.body_schema(True)["properties"]) == ["state"]
    assert found["GET", "/stories/drafts"].custom_action.on_collection
    assert (found["PUT", "/stories"].action, found["PUT", "/stories"].description) == (
        "update_many",
        "",
    )
    assert found["POST", "/auth/login"].resource.member_name == "login"


def test_a_schema_of_each_library_becomes_json_schema(serve):
    services = [
        service(f"{method}{number}", method=method, schema=schema)
        for number, (schema, _) in enumerate(SIGNUPS)
        for method in ("GET", "POST")
    ]
    found = described(serve(*services))
    for number in range(len(SIGNUPS)):
        schema = found["POST", f"/POST{number}"].body_schema(True)
        jsonschema.Draft202012Validator.check_schema(schema)
        check = jsonschema.Draft202012Validator(schema).is_valid
        assert check({"name": "Ann", "age": 0, "tags": [1], "home": {"city": "Oslo"}})
        for wrong in ({"name": "A"}, {"age": -1}, {"tags": ["x"]}, {"home": {}}):
            assert not check({"name": "Ann", **wrong}), (number, wrong)
        query = found["GET", f"/GET{number}"]
        assert query.parameters(True)[0][:3] == ("name", "querystring", True)
        assert query.body_schema(True) is None
