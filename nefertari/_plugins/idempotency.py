"""`Idempotency-Key`: a write that is sent again gets the first answer, and writes nothing.

The answer is stored in the transaction of the write, so that both are kept or neither is.
"""

import base64
import hashlib
import json
import re
import zlib
from collections.abc import Callable
from typing import Any

from pyramid.httpexceptions import HTTPException, HTTPNotFound
from pyramid.response import Response
from pyramid.tweens import EXCVIEW
from pyramid.viewderivers import INGRESS

from nefertari._core.settings import Setting, count
from nefertari._http.middleware import Handler
from nefertari._plugins.batch import BatchView
from nefertari._plugins.replay_check import Shown, ShownRows, is_still_readable
from nefertari.acl._permissions import access_of
from nefertari.backend import Store, current_transaction_manager
from nefertari.errors import Problem, bad_request, conflict
from nefertari.errors._http_exceptions import exception_response
from nefertari.resource._service_routes import _FunctionView
from nefertari.view import BaseView
from nefertari.view._bulk_create import MAX_BATCH

LIFETIME = Setting("nefertari.idempotency_lifetime", 86_400, count)

KEY = "Idempotency-Key"
REPLAYED = "Idempotency-Replayed"
POLICY = "Idempotency-Policy"

_ENVIRON_KEY = "HTTP_IDEMPOTENCY_KEY"
WRITES = ("POST", "PUT", "PATCH", "DELETE")
_BARE_KEY = re.compile(r"[!-~]{1,255}")
#: A string of RFC 8941, as the header's specification has it.
_QUOTED_KEY = re.compile(r'"((?:[ !#-\[\]-~]|\\["\\]){0,255})"')
_LIST = re.compile(rb"(\xef\xbb\xbf)?\s*\[")
_PREFIX = "idempotency:1:"
_KEPT_HEADERS = ("Content-Type", "Location", "ETag")
_LARGEST_BODY = 4 * 2**20  # compressed; a record must fit in a MongoDB document

View = Callable[[Any, Any], Response]


def includeme(config: Any) -> None:
    # A replay is inside the permission check. The policy is outside it, because a caller who may
    # create need not have the `options` permission.
    config.add_view_deriver(_once, "nefertari_once", under="secured_view", over="owrapped_view")
    config.add_view_deriver(_with_policy, "nefertari_policy", under=INGRESS, over="secured_view")
    config.add_tween(f"{__name__}.deletion_tween_factory", under=EXCVIEW)


def deletion_tween_factory(handler: Handler, registry: Any) -> Handler:
    """A tween that replays a DELETE when an ACL's lookup of the deleted row has raised a 404."""

    def deletion_tween(request: Any) -> Response:
        try:
            return handler(request)
        except HTTPNotFound:
            if request.method != "DELETE" or not _is_keyed(request):
                raise
            key = _key_of(request)
            stored = _load(request, key)
            if not stored.get("is_deletion") or stored["request"] != _fingerprint(request, key):
                raise
            _add_header(request, KEY, request.environ[_ENVIRON_KEY])
            return _replay(request, stored)

    return deletion_tween


def _applies(info: Any, *methods: str) -> bool:
    view = info.original_view
    is_ours = isinstance(view, _FunctionView) or (
        isinstance(view, type) and issubclass(view, BaseView | BatchView)
    )
    return (
        is_ours
        and getattr(view, "_is_replayable", True)
        and info.options.get("request_method") in methods
        and LIFETIME(info.settings) > 0
    )


def _is_keyed(request: Any) -> bool:
    """An app without models may have no database to store an answer in."""
    return _ENVIRON_KEY in request.environ and bool(request.registry.nefertari.catalog.schemas)


def _once(view: View, info: Any) -> View:
    def once(context: Any, request: Any) -> Response:
        if not _is_keyed(request):
            return view(context, request)
        return _serve_once(request, lambda: view(context, request))

    return once if _applies(info, *WRITES) else view


def _with_policy(view: View, info: Any) -> View:
    def with_policy(context: Any, request: Any) -> Response:
        if _is_keyed(request):
            _add_header(request, POLICY, _policy(request, info.original_view))
        return view(context, request)

    return with_policy if _applies(info, "OPTIONS") else view


def _policy(request: Any, view_class: Any) -> str:
    """What a client must know to repeat a POST to this URL safely."""
    settings, store = request.registry.settings, request.registry.nefertari.store
    resource = access_of(request).resource
    # A view without a model may write to something that no rollback reaches.
    is_all_or_none = (
        store.rolls_back and hasattr(view_class.Model, "__schema__") and not resource.is_singular
    )
    terms = {
        "lifetime": LIFETIME(settings),
        "batch": MAX_BATCH(settings) if is_all_or_none else 0,
        "database": _digest(store.identity())[:16],
        "caller": _digest(store.identity(), _caller(request))[:16],
    }
    return ", ".join(f"{name}={value}" for name, value in terms.items())


def _key_of(request: Any) -> str:
    key: str = request.environ[_ENVIRON_KEY]
    if quoted := _QUOTED_KEY.fullmatch(key):
        key = re.sub(r"\\(.)", r"\1", quoted[1])
    if not key or not (quoted or _BARE_KEY.fullmatch(key)):
        raise bad_request([Problem("header", KEY, "must be 1 to 255 visible ASCII characters")])
    return key


def _record_name(request: Any, key: str) -> str:
    return _PREFIX + _digest(_caller(request), request.path, key)


def _load(request: Any, key: str) -> dict[str, Any]:
    records = request.registry.nefertari.store.transaction_notes
    return dict(json.loads(records.get(_record_name(request, key)) or "{}"))


def _fingerprint(request: Any, key: str) -> str:
    # Format 1 began with POST alone, which it does not name.
    method = () if request.method == "POST" else (request.method,)
    # The key is stored nowhere, so a password in the body cannot be guessed from this.
    return _digest(key, request.query_string, hashlib.sha256(request.body).hexdigest(), *method)


def _serve_once(request: Any, serve: Callable[[], Response]) -> Response:
    key = _key_of(request)
    store, lifetime = request.registry.nefertari.store, LIFETIME(request.registry.settings)
    records, name = store.transaction_notes, _record_name(request, key)
    sent = _fingerprint(request, key)
    # A simultaneous duplicate waits here, or is retried, until the first has ended.
    is_first = records.add(name, json.dumps({"request": sent}), lifetime)
    stored = None if is_first else _load(request, key)
    _add_header(request, KEY, request.environ[_ENVIRON_KEY])
    if stored is not None:
        if stored.get("request", sent) != sent:
            problem = Problem("header", KEY, "was used for a different request")
            message = f"{KEY} {problem.description}"
            raise exception_response(422, message=message, problems=[problem])
        return _replay(request, stored)
    shown = ShownRows(access_of(request))
    transaction = current_transaction_manager().get()
    try:
        response = serve()
    except HTTPException as error:
        if transaction.status == "Committed" and _LIST.match(request.body):
            # The view commits by itself, so the refusal would hide the items that it has kept.
            raise _unfinished() from error
        _release(store, name, error.status_code)
        raise
    if response.status_code < 400:
        is_deletion = getattr(request, "action", None) == "delete"
        answer = _record_of(response, shown.finish())
        record = {"request": sent, "is_deletion": is_deletion, **answer}
        records.put(name, json.dumps(record), lifetime)
    _release(store, name, response.status_code)
    return response


def _release(store: Store, name: str, status: int) -> None:
    """A refused request does not use its key up. Most stores see to that by rolling back."""
    if 400 <= status < 500 and not store.rolls_back:
        store.transaction_notes.remove(name)


def _unfinished() -> Exception:
    problem = Problem("header", KEY, "belongs to a request that may be partly done")
    return conflict(f"{KEY} {problem.description}", [problem])


def _record_of(response: Response, shown: Shown) -> dict[str, Any]:
    headers = {name: response.headers[name] for name in _KEPT_HEADERS if name in response.headers}
    body, rows = (zlib.compress(data, 1) for data in (response.body, json.dumps(shown).encode()))
    record: dict[str, Any] = {"status": response.status_code, "headers": headers}
    if len(body) > _LARGEST_BODY or len(rows) > _LARGEST_BODY:
        return record
    return record | {
        "body": base64.b64encode(body).decode(),
        "shown": base64.b64encode(rows).decode(),
    }


def _unpacked(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text))


def _replay(request: Any, stored: dict[str, Any]) -> Response:
    if "status" not in stored:
        raise _unfinished()
    _add_header(request, REPLAYED, "true")
    if "body" not in stored:
        return _status_only(stored, "the answer was too large to keep")
    access = access_of(request)
    if "shown" in stored:
        is_readable = is_still_readable(access, json.loads(_unpacked(stored["shown"])))
    else:  # 1.0 did not record what it showed
        is_readable = not (access.app.auth or getattr(access.resource, "auth", False))
    if not is_readable:
        return _status_only(stored, "you may no longer read the answer")
    response = Response(status=stored["status"], headerlist=list(stored["headers"].items()))
    response.body = _unpacked(stored["body"])
    return response


def _status_only(stored: dict[str, Any], reason: str) -> Response:
    """It keeps the status, or the client would take the write for undone and make it again."""
    if stored["status"] == 204:
        return Response(status=204)
    return Response(status=stored["status"], json_body={"message": f"Done before; {reason}"})


def _caller(request: Any) -> str:
    userid = request.authenticated_userid
    if userid is None:
        return f"credentials:{request.headers.get('Authorization', '')}"
    return f"user:{userid}"


def _digest(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _add_header(request: Any, name: str, value: str) -> None:
    """By callback, so that an error's response has it too."""
    request.add_response_callback(lambda _, response: response.headers.update({name: value}))
