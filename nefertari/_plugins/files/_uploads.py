"""Receives the files of a write, once the caller is known to be allowed to make it.

Nothing above the view may read such a body: the limits would refuse it, and pyramid_retry would
copy it. So it is held back in the environ, where it also outlasts a retry.
"""

import io
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from pyramid.response import Response

from nefertari._core.state import state_of
from nefertari._http.body import FormFields, form_of, parse_json_object, replace_body
from nefertari._http.body_limit import MULTIPART, Environ, check_form, set_body
from nefertari._http.routes import drop_trailing_slash, match_route
from nefertari._plugins.files._form import JSON_PART, Form, FormReader
from nefertari.acl._permissions import access_of
from nefertari.errors import Problem, bad_request, forbidden
from nefertari.fields import Invalid
from nefertari.query import NOTHING
from nefertari.schema import Schema, schema_of
from nefertari.view._policy import ViewPolicy
from nefertari.view._privacy import refuse_fields
from nefertari.view._upsert import UPSERT, has_own_lookup

_UPLOAD = "nefertari.upload"

View = Callable[[Any, Any], Response]


class _UploadRoutes(set[tuple[str, str]]):
    """The route and the method of each view that takes files."""


class _Upload:
    """A request's multipart body."""

    def __init__(self, stream: IO[bytes], length: int | None, content_type: str) -> None:
        self.stream, self.length, self.content_type = stream, length, content_type
        self.form: Form | None = None
        #: For the cleaner, after the last attempt.
        self.markers: list[str] = []


def hold_back_uploads(router: Any) -> None:
    """Wrap the execution policy, outside the limits on bodies."""
    policy, cleaner = router.execution_policy, router.registry.nefertari.files.cleaner

    def upload_policy(environ: Environ, router: Any) -> Response:
        cleaner.keep_sweeping()
        upload = _hold_back(environ, router)
        try:
            return policy(environ, router)
        finally:
            if upload is not None:
                upload.form = None
                cleaner.submit(upload.markers)

    router.execution_policy = upload_policy


def _hold_back(environ: Environ, router: Any) -> _Upload | None:
    content_type = environ.get("CONTENT_TYPE") or ""
    if content_type.partition(";")[0].strip().lower() != MULTIPART:
        return None
    length = str(environ.get("CONTENT_LENGTH") or "")
    is_chunked = not length and environ.get("wsgi.input_terminated")
    has_length = length.isdecimal() and len(length) <= 20 and int(length) > 0
    if not (is_chunked or has_length) or not _takes_files(environ, router):
        return None
    upload = _Upload(environ["wsgi.input"], int(length) if has_length else None, content_type)
    environ[_UPLOAD] = upload
    environ.pop("HTTP_TRANSFER_ENCODING", None)
    set_body(environ, io.BytesIO())
    return upload


def _takes_files(environ: Environ, router: Any) -> bool:
    method, bare = environ["REQUEST_METHOD"], dict(environ)
    set_body(bare, io.BytesIO())
    # A route's predicate may raise. It will again, where exception views see it.
    with suppress(Exception), router.request_context(bare) as request:
        if bare.get("PATH_INFO", "")[1:].endswith("/"):
            drop_trailing_slash(request)
        return (match_route(request, method), method) in state_of(router.registry, _UploadRoutes)
    return False


def receiving(view: View, info: Any, resource: Any, action: str) -> View:
    """Wrap the view of an action that writes a model with files."""
    routes = state_of(info.registry, _UploadRoutes)
    routes.add((info.options["route_name"], info.options["request_method"]))

    def receive(context: Any, request: Any) -> Response:
        if (upload := request.environ.get(_UPLOAD)) is not None:
            schema = schema_of(resource.model)
            if upload.form is None:  # else this is a retry, or the update of an upsert
                upload.form = _read(upload, request, context, resource, action)
            _present(request, upload.form, schema)
            _stage(request, upload.form, schema, upload.markers)
        return view(context, request)

    return receive


def _read(upload: _Upload, request: Any, context: Any, resource: Any, action: str) -> Form:
    """The view makes these checks too, but only when it has the whole body."""
    access, schema, is_new = access_of(request), schema_of(resource.model), action == "create"
    policy = ViewPolicy(access, schema, resource, action, resource.view._check_parent)
    policy.check_url(context, has_own_key=has_own_lookup(resource, policy.acl))
    is_plain_create = is_new and UPSERT not in request.GET
    if is_plain_create and access.written_rule(schema, "create", policy.acl) == NOTHING:
        raise forbidden(f"Not enough permissions to create this {schema.name}")

    def admit(name: str) -> None:
        if name not in access.writable(schema, is_new):
            raise refuse_fields([name])
        if action == "update_many":
            raise bad_request([Problem("body", name, "takes a file for one item at a time")])

    reader = FormReader(schema.files, admit, request.registry.settings)
    return reader.read(upload.stream, upload.length, upload.content_type)


def _present(request: Any, form: Form, schema: Schema) -> None:
    """Make the form the request's body, with a `File` in `request.POST` for each upload."""
    environ, settings = request.environ, request.registry.settings
    environ["CONTENT_TYPE"] = f"{MULTIPART}; boundary={form.boundary}"
    body = io.BytesIO()
    body.write(form.body)
    set_body(environ, body)
    if error := check_form(environ, settings):
        raise error
    fields = form_of(request)
    values = {} if form.json is None else parse_json_object(form.json, settings)
    for name in (JSON_PART, *schema.files):
        sent = fields.get(name, "")
        if name in fields and (name == JSON_PART or not isinstance(sent, str)):
            del fields[name]
    for name, value in {**values, **form.files}.items():
        fields[name] = value
    replace_body(request, FormFields(fields.mixed()))


def _stage(request: Any, form: Form, schema: Schema, markers: list[str]) -> None:
    """Store the files now, while the request holds no lock in the database."""
    for name, file in form.files.items():
        if file._staged is None:
            with suppress(Invalid):  # the view reports it, with whatever else is wrong
                schema.files[name].check(file)
                files = request.registry.nefertari.files
                file._staged = files.put(schema.files[name], file, markers)
