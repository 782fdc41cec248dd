"""Adds the defaults that the app has not replaced: policy, user model, `request.user` and routes.

That is known only when the WSGI app is made. Models are imported after the include, and an app
may commit its configuration several times before it sets a policy of its own.
"""

from contextlib import suppress
from typing import Any

from pyramid.config import Configurator
from pyramid.events import ApplicationCreated, ContextFound
from pyramid.exceptions import ConfigurationError
from pyramid.httpexceptions import HTTPServiceUnavailable
from pyramid.interfaces import IRequestExtensions, IRequestFactory, ISecurityPolicy
from pyramid.viewderivers import secured_view

from nefertari._core.state import state_of
from nefertari.authentication import _forgery, _own_user, _passwords, _routes, _throttle, _tokens
from nefertari.authentication._account_mail import mailer_of
from nefertari.authentication._mail_tokens import PURPOSES
from nefertari.authentication._oidc_settings import ISSUER, uses_oidc
from nefertari.authentication._processors import hash_in_event, lower_strip, random_uuid
from nefertari.authentication._tickets import user_by_id
from nefertari.authentication.models import AuthUserMixin, _declared_user_models, _user_model
from nefertari.authentication.policies import SecurityPolicy
from nefertari.view import _events

_READ_AT_LOGIN = (
    _throttle.MAX_FAILURES,
    _throttle.MAX_FAILURES_PER_ADDRESS,
    _throttle.FAILURE_WINDOW,
    _tokens.MAX_TOKENS,
    _passwords.hasher_for,
)
_WRITES = (
    _events.BeforeCreate,
    _events.BeforeUpdate,
    _events.BeforeReplace,
    _events.BeforeUpdateMany,
    _events.BeforeRegister,
)


class _Setup:
    is_included = False


def configure(config: Any) -> None:
    state = state_of(config.registry, _Setup)
    if state.is_included:
        return
    state.is_included = True
    route_prefix = config.route_prefix
    config.add_subscriber(
        lambda event: _finish(event.app.registry, route_prefix), ApplicationCreated
    )
    config.add_view_deriver(
        _secured_later, "nefertari_secured", under="secured_view", over="csrf_view"
    )
    config.get_routes_mapper()  # the router takes note of it before our routes are added
    if not hasattr(config.registry, "_resources_map"):
        config.include("nefertari")


class _FinalPolicy:
    def permits(self, request: Any, context: Any, permission: str) -> Any:
        return request.has_permission(permission, context)


def _secured_later(view: Any, info: Any) -> Any:
    """Pyramid ignores the permission of a view that is committed before there is a policy."""
    registry = info.registry
    if registry.queryUtility(ISecurityPolicy) is not None:
        return view
    placeholder = _FinalPolicy()
    registry.registerUtility(placeholder, ISecurityPolicy)
    try:
        return secured_view(view, info)
    finally:
        registry.unregisterUtility(placeholder, ISecurityPolicy)


def _finish(registry: Any, route_prefix: str | None) -> None:
    config = Configurator(registry=registry, route_prefix=route_prefix, autocommit=True)
    app = registry.nefertari
    for check in _READ_AT_LOGIN:
        check(app.settings)
    if app.auth:
        _turn_on(config, app)
    # Last, so that the app's own handlers and processors get the password before it is hashed.
    for model in _declared_user_models(app.catalog):
        if issubclass(model, AuthUserMixin):
            config.add_field_processors([random_uuid, lower_strip], model=model, field="username")
            config.add_field_processors([lower_strip], model=model, field="email")
        for event in _WRITES:
            config.add_subscriber(hash_in_event, event, model=model, field="password")


def _turn_on(config: Any, app: Any) -> None:
    registry = config.registry
    has_own_policy = registry.queryUtility(ISecurityPolicy) is not None
    model = None
    if _declared_user_models(app.catalog) or not has_own_policy:
        model = _user_model(app.settings)
    if not has_own_policy:
        policy = SecurityPolicy(model, app.settings)
        config.set_security_policy(policy)
        app.account_of = None if _defines_user(registry) else policy._account
    if not _defines_user(registry):
        config.add_request_method(lambda request: _request_user(model, request), "user", reify=True)
    if uses_oidc(app.settings):
        if not isinstance(registry.queryUtility(ISecurityPolicy), SecurityPolicy):
            raise ConfigurationError(
                f"{ISSUER.name} needs Nefertari's SecurityPolicy, or a subclass"
            )
        config.add_subscriber(_identify_early, ContextFound)
    config.add_subscriber(_forgery.guard_writes, ContextFound)
    if model is not None:
        config.add_subscriber(_own_user.replace_alias, ContextFound)
        _routes.add_defaults(config, model, has_own_policy)
    routes = {purpose: _routes.route_of(registry, name) for name, purpose in PURPOSES.items()}
    mailer_of(registry).bind(app, model, {each: route for each, route in routes.items() if route})


def _identify_early(event: Any) -> None:
    """A JWT's user may have to be saved, which would wait for a lock that the view has taken."""
    if (given := _tokens.credentials(event.request)) and _tokens.is_jwt(*given):
        with suppress(HTTPServiceUnavailable):  # raised again if the view needs the caller
            event.request.authenticated_userid  # noqa: B018


def _defines_user(registry: Any) -> bool:
    added = registry.getUtility(IRequestExtensions)
    is_added = "user" in added.descriptors or "user" in added.methods
    return is_added or hasattr(registry.queryUtility(IRequestFactory), "user")


def _request_user(model: Any, request: Any) -> Any:
    identity = request.identity
    if hasattr(type(identity), "is_admin"):
        return identity
    if model is None or (userid := request.authenticated_userid) is None:
        return None
    return user_by_id(model, userid, request)
