"""The Fedora services protocol, as python-fedora's `BaseClient` speaks it. Include to opt in."""

from typing import Any

from pyramid.events import ApplicationCreated
from pyramid.security import NO_PERMISSION_REQUIRED, forget

from nefertari._fedora._protocol import CALL, protocol_middleware
from nefertari.acl._permissions import access_of
from nefertari.authentication._forgery import guard_cookie_change
from nefertari.errors import forbidden
from nefertari.services import Service

__all__ = ["is_fedora_client"]


def is_fedora_client(request: Any) -> bool:
    """Whether the request speaks the protocol, and so expects JSON with `exc` for an error."""
    return CALL in request.environ


def includeme(config: Any) -> None:
    """Speak the protocol on every URL, and add `POST /login` and `POST /logout`."""
    config.include("nefertari")
    for name, function in (("login", _login), ("logout", _logout)):
        service = Service(f"fedora:{name}", f"/{name}", permission=NO_PERMISSION_REQUIRED)
        service.add_view("POST", function)
        config.add_service(service)
    # After the subscriber that adds the other middleware, so that this one sees finished errors.
    config.add_subscriber(_wrap_application, ApplicationCreated)


def _wrap_application(event: Any) -> None:
    event.app.handle_request = protocol_middleware(event.app.handle_request, event.app)


def _login(request: Any) -> Any:
    """The user whom `user_name`, `password` and `login`, or the session, prove."""
    if (user := access_of(request).user) is None:
        raise forbidden("Not logged in: send user_name, password and login")
    return {"user": user}


def _logout(request: Any) -> Any:
    """End the session."""
    guard_cookie_change(request)
    if is_fedora_client(request):
        request.environ[CALL].session = ""
    return {}, 200, list(forget(request) or ())
