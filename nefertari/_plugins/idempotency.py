"""`Idempotency-Key`: a POST that is sent again gets the first answer, and writes nothing.

The answer is noted in the transaction of the write, so that both are kept or neither is.
"""

import base64
import hashlib
import json
import re
import zlib
from collections.abc import Callable
from typing import Any

from pyramid.httpexceptions import HTTPException
from pyramid.response import Response
from pyramid.viewderivers import INGRESS

from nefertari._core.settings import Setting, count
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
_VALID_KEY = re.compile(r"[!-~]{1,255}")
_LIST = re.compile(rb"(\xef\xbb\xbf)?\s*\[")
_PREFIX = "idempotency:1:"
_KEPT_HEADERS = ("Content-Type", "Location", "ETag")
_LARGEST_BODY = 4 * 2**20  # compressed; a note must fit in a MongoDB document

View = Callable[[Any, Any], Response]


def includeme(config: Any) -> None:
    # A replay is inside the permission check. The policy is outside it, because a caller who may
    # create need not have the `options` permission.
    config.add_view_deriver(_once, "nefertari_once", under="secured_view", over="owrapped_view")
    config.add_view_deriver(_with_policy, "nefertari_policy", under=INGRESS, over="secured_view")


def _applies(info: Any, method: str) -> bool:
    view = info.original_view
    is_ours = isinstance(view, _FunctionView) or (
        isinstance(view, type) and issubclass(view, BaseView)
    )
    return (
        is_ours
        and getattr(view, "_is_replayable", True)
        and info.options.get("request_method") == method
        and LIFETIME(info.settings) > 0
    )


def _is_keyed(request: Any) -> bool:
    """An app without models may have no database to keep a note in."""
    return _ENVIRON_KEY in request.environ and bool(request.registry.nefertari.catalog.schemas)


def _once(view: View, info: Any) -> View:
    def once(context: Any, request: Any) -> Response:
        if not _is_keyed(request):
            return view(context, request)
        return _serve_once(request, lambda: view(context, request))

    return once if _applies(info, "POST") else view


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


def _serve_once(request: Any, serve: Callable[[], Response]) -> Response:
    key = request.environ[_ENVIRON_KEY]
    if not _VALID_KEY.fullmatch(key):
        raise bad_request([Problem("header", KEY, "must be 1 to 255 visible ASCII characters")])
    store, lifetime = request.registry.nefertari.store, LIFETIME(request.registry.settings)
    notes = store.transaction_notes
    name = _PREFIX + _digest(_caller(request), request.path, key)
    # The key is stored nowhere, so a password in the body cannot be guessed from this.
    sent = _digest(key, request.query_string, hashlib.sha256(request.body).hexdigest())
    # A simultaneous duplicate waits here, or is retried, until the first has ended.
    is_first = notes.add(name, json.dumps({"request": sent}), lifetime)
    note = None if is_first else json.loads(notes.get(name) or "{}")
    _add_header(request, KEY, key)
    if note is not None:
        return _replay(request, note, sent)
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
        notes.put(name, json.dumps({"request": sent, **_noted(response)}), lifetime)
    _release(store, name, response.status_code)
    return response


def _release(store: Store, name: str, status: int) -> None:
    """A refused request does not use its key up. Most stores see to that by rolling back."""
    if 400 <= status < 500 and not store.rolls_back:
        store.transaction_notes.remove(name)


def _unfinished() -> Exception:
    problem = Problem("header", KEY, "belongs to a request that may be partly done")
    return conflict(f"{KEY} {problem.description}", [problem])


def _noted(response: Response) -> dict[str, Any]:
    headers = {name: response.headers[name] for name in _KEPT_HEADERS if name in response.headers}
    body = zlib.compress(response.body, 1)
    if len(body) > _LARGEST_BODY:
        headers["Content-Type"] = "application/json"
        body = zlib.compress(b'{"message": "Done before; the answer was too large to keep"}')
    text = base64.b64encode(body).decode("ascii")
    return {"status": response.status_code, "headers": headers, "body": text}


def _replay(request: Any, note: dict[str, Any], sent: str) -> Response:
    if note.get("request", sent) != sent:
        problem = Problem("header", KEY, "was used for a different request")
        raise exception_response(422, message=f"{KEY} {problem.description}", problems=[problem])
    if "status" not in note:
        raise _unfinished()
    response = Response(status=note["status"], headerlist=list(note["headers"].items()))
    response.body = zlib.decompress(base64.b64decode(note["body"]))
    _add_header(request, REPLAYED, "true")
    return response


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
