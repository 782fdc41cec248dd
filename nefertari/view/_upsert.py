"""`POST /cities?_upsert=FIELD`: update the row that has the item's value there, or else create one.

The update is a PATCH of the row's own URL, so every check, step and event of a PATCH applies. A row
that the caller cannot see is no match: its item is created, and gets the 409 of any other POST.
"""

from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import urlencode

from pyramid.response import Response
from pyramid_retry import is_last_attempt

from nefertari._http import subrequests
from nefertari._http.body import MERGE_PATCH, FormFields
from nefertari._http.preferences import PREFER
from nefertari._http.routes import match_route
from nefertari._http.wire_format import STANDARD
from nefertari.acl import CollectionACL
from nefertari.acl._permissions import Access, access_of
from nefertari.backend._row_policy import record_write
from nefertari.errors import Problem, TransientError, bad_request, forbidden
from nefertari.errors._http_exceptions import JHTTPConflict, JHTTPNotFound
from nefertari.fields import Field, Invalid, Reference
from nefertari.query import In, Query
from nefertari.schema import Key, Schema, schema_of
from nefertari.view._model import ModelView
from nefertari.view._pipeline import UPSERT_TARGET, UpsertTarget

T = TypeVar("T")

UPSERT = "_upsert"

_WAS_RETRIED = "nefertari.upsert_retried"
#: What the update of a lone item takes over from the POST.
_ITEM_HEADERS = ("HTTP_ACCEPT", "HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH", PREFER)


def match_fields(access: Access, schema: Schema) -> dict[str, Field]:
    """The fields that the caller may match on: the key, and the unique ones that they may read."""
    unique = {
        name: field
        for name, field in schema.columns.items()
        if field.unique and field.is_queryable and name in access.readable(schema)
        if not (field.is_mutable or isinstance(field, Reference))
    }
    return {schema.pk.name: schema.pk, **unique}


def has_item_acls(resource: Any, acl: Any) -> bool:
    """Whether an item may grant or refuse what its collection does not."""
    if not isinstance(acl, CollectionACL):
        return hasattr(acl, "__getitem__")
    own, model = type(acl), resource.model
    return (
        own.item_acl is not CollectionACL.item_acl
        or own.__getitem__ is not CollectionACL.__getitem__
        or hasattr(model, "_row_condition")
        or hasattr(model, "__acl__")
    )


def has_own_lookup(resource: Any, acl: Any) -> bool:
    """Whether the app's code decides which row an item's URL names."""
    view = resource.view
    return (
        getattr(type(acl), "item_db_id", CollectionACL.item_db_id) is not CollectionACL.item_db_id
        or getattr(view, "get_key", ModelView.get_key) is not ModelView.get_key
        or getattr(view, "get_item", ModelView.get_item) is not ModelView.get_item
    )


def upsert_of(resource: Any, context: Any, request: Any) -> "Upsert | None":
    """The upsert that a POST asks for, if any. Raises a 400 or 403 if it cannot be had."""
    if UPSERT not in request.GET or not hasattr(resource.model, "__schema__"):
        return None
    if resource.is_singular or not resource.view._defines("update"):
        raise _refusal("works only on a collection whose items take PATCH")
    permission = resource._keywords.get("permission", "update")
    is_decided = resource.auth and not has_item_acls(resource, context)
    if is_decided and not request.has_permission(permission, context):
        raise forbidden("An upsert needs the permissions to create and to update")
    fields, names = match_fields(access_of(request), schema_of(resource.model)), request.GET
    if len(names.getall(UPSERT)) > 1 or names[UPSERT] not in fields:
        raise _refusal(f"must name the key or one unique field: {', '.join(fields)}")
    return Upsert(resource, context, request, fields[names[UPSERT]])


def _refusal(reason: str) -> Exception:
    return bad_request([Problem("querystring", UPSERT, reason)])


class Upsert:
    """The upserts of one request."""

    def __init__(self, resource: Any, context: Any, request: Any, field: Field) -> None:
        self.resource = resource
        self.context = context
        self.request = request
        self.field = field
        self.schema: Schema = schema_of(resource.model)
        self.access = access_of(request)
        #: How many items have updated a row.
        self.updated = 0
        subrequests.check_origin(request, request)

    def serve_item(self, body: Any, create: Callable[[], T]) -> T | Response:
        """The response to a lone item: that of its PATCH, or else what `create` gives."""
        environ = self.request.environ
        headers = {name: environ.get(name, "") for name in _ITEM_HEADERS}
        if isinstance(body, FormFields):
            headers["CONTENT_TYPE"] = environ["CONTENT_TYPE"]
            return self._write(body, self.request.body, headers, create)
        return self._write(body, subrequests.encode_as_sent(body), headers, create)

    def write_item(self, body: dict[str, Any], create: Callable[[], T]) -> T | Response:
        """The same for one item of an array."""
        return self._write(body, subrequests.encode_as_sent(body), STANDARD, create)

    def value_of(self, body: dict[str, Any]) -> Any:
        """What the item is matched by, or None for a new row whose key is generated."""
        field = self.field
        if (given := body.get(field.name)) is None:
            if field.primary_key and (field.is_generated or field.has_default):
                return None
            raise bad_request([Problem("body", field.name, f"is required by {UPSERT}")])
        try:
            return field.parse(given)
        except Invalid:  # a stored value may be older than the field's rules
            try:
                return field.convert(given)
            except Invalid as error:
                raise bad_request([Problem("body", field.name, str(error))]) from None

    def _has_appeared(self, value: Any, error: JHTTPConflict) -> bool:
        """Whether a conflict may be with a row that another request made since our lookup."""
        name, environ = self.field.name, self.request.environ
        with self.access.app.store.committed() as reader:
            if reader.keys(self.schema, Query(In(name, (value,)))):
                return True
        # A replica set shows a row only once most members have it.
        if _WAS_RETRIED in environ or all(problem.name != name for problem in error.problems):
            return False
        environ[_WAS_RETRIED] = True
        return self.access.app.store.rolls_back and not is_last_attempt(self.request)

    def _write(
        self, body: dict[str, Any], raw: bytes, headers: dict[str, str], create: Callable[[], T]
    ) -> T | Response:
        if (value := self.value_of(body)) is None:
            return create()
        keys = self._keys_with(value)
        if keys and (response := self._update(keys[0], value, raw, headers)) is not None:
            return response
        try:
            return create()
        except JHTTPConflict as error:
            if not keys and self._has_appeared(value, error):
                raise TransientError() from error
            raise

    def _keys_with(self, value: Any) -> list[Key]:
        return self.access.app.store.keys(self.schema, Query(In(self.field.name, (value,))))

    def _update(self, key: Key, value: Any, raw: bytes, headers: dict[str, str]) -> Response | None:
        """PATCH the row. Returns None if it does not exist for this caller at this URL."""
        access, schema, name = self.access, self.schema, self.field.name
        visible = access.row_rule(schema, "view", access.own_acl(self.resource))
        if not access.permitted(schema, [key], visible):
            return None
        locked = access.app.store.lock(schema, [key])
        if not locked:
            return None
        # It may have changed since the lookup, or the database may ignore the difference.
        if getattr(locked[0], name) != value and key not in self._keys_with(value):
            return None
        for segment in self._segments(key, value):
            target = UpsertTarget(key)
            response = self._patch(segment, raw, {**headers, UPSERT_TARGET: target})
            if (status := response.status_code) < 400:
                self.updated += 1
                record_write(schema)
                return response
            is_refused = status in (401, 403)
            is_hidden = status == 404 or (is_refused and self._is_hidden_by_acl(locked[0]))
            if target.is_reached or not is_hidden:
                raise subrequests.error_of(response)
        return None

    def _segments(self, key: Key, value: Any) -> list[str]:
        """What may name the row in its URL. An app's own lookup may take the unique value."""
        segments = [self.schema._url_segment(self.schema.key_text(key))]
        if has_own_lookup(self.resource, self.context):
            segments.append(str(self.field.to_json(value, True)))
        return [segment for segment in dict.fromkeys(segments) if segment and "/" not in segment]

    def _is_hidden_by_acl(self, document: Any) -> bool:
        has_own = has_item_acls(self.resource, self.context)
        return has_own and not self.access.item_allows(document, "view")

    def _patch(self, segment: str, raw: bytes, environ: dict[str, Any]) -> Response:
        request = self.request
        is_alone = "HTTP_ACCEPT" in environ
        dropped = [UPSERT, "_refresh_index", *([] if is_alone else ["_format"])]
        query = urlencode([pair for pair in request.GET.items() if pair[0] not in dropped])
        path = f"{request.environ['PATH_INFO']}/{segment.encode().decode('latin-1')}"
        if request.content_type == MERGE_PATCH:
            environ["CONTENT_TYPE"] = MERGE_PATCH
        inner = subrequests.make_subrequest(request, "PATCH", path, query, raw, environ)
        # An app's route, or a custom action, may be where the item's URL would be.
        if match_route(inner, "PATCH") != self.resource.action_route_map["update"]:
            return JHTTPNotFound()
        access_of(inner).on_presented = self.access.on_presented
        return subrequests.invoke(request, inner)
