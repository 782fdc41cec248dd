"""The default routes: /auth/* and /users/self."""

from typing import Any

from nefertari._core.settings import Setting, one_of, words
from nefertari.acl import AuthenticationACL
from nefertari.authentication import views
from nefertari.authentication._own_user import OwnUserACL, OwnUserView
from nefertari.authentication._tokens import declare_key_model
from nefertari.view import ModelView

#: Each route's view, then any other view by which an app would do the same job.
_VIEWS: dict[str, tuple[type, ...]] = {
    "register": (views.TicketAuthRegisterView, views.TokenAuthRegisterView),
    "login": (views.TicketAuthLoginView,),
    "logout": (views.TicketAuthLogoutView,),
    "token": (views.TokenAuthClaimView,),
    "reset_token": (views.TokenAuthResetView,),
    "reset_password": (views.ResetPasswordView,),
    "forgot_password": (views.ForgotPasswordView,),
    "verify_email": (views.VerifyEmailView,),
    "request_verification": (views.RequestVerificationView,),
}
#: The routes that send mail, each with the one that takes its token.
_MAIL_ROUTES = {"forgot_password": "reset_password", "request_verification": "verify_email"}
_NAMES = (*_VIEWS, "self")


def _names(raw: Any) -> tuple[str, ...]:
    return tuple(map(one_of(*_NAMES, "none"), words(raw)))


ROUTES: Setting[tuple[str, ...] | None] = Setting("auth.routes", None, _names)


def add_defaults(config: Any, model: Any, has_own_policy: bool) -> None:
    registry = config.registry
    wanted = ROUTES(registry.settings)
    if wanted is None:
        wanted = _left_to_us(registry, has_own_policy)
    if not {"username", "email", "password"} <= model.__schema__.fields.keys():
        wanted = tuple(name for name in wanted if name not in _MAIL_ROUTES.values())
    for name, (view, *_) in _VIEWS.items():
        # Our token is of no use to a route that the app wrote itself.
        leads_nowhere = name in _MAIL_ROUTES and route_of(registry, _MAIL_ROUTES[name]) is None
        if name in wanted and not leads_nowhere and not _is_taken(config, f"auth/{name}"):
            _add(config, name, "auth", view=view, model=model, factory=AuthenticationACL)
    if {"token", "reset_token"} & {*wanted}:
        declare_key_model(model, backref=False)
    if "self" in wanted and (prefix := _self_prefix(config, model)):
        _add(config, "self", prefix, view=OwnUserView, model=model, factory=OwnUserACL)


def route_of(registry: Any, name: str) -> str | None:
    """The route where the view of this default route, or a subclass of it, is mounted."""
    resources = registry._resources_map.values()
    mounted = (each for each in resources if issubclass(each.view, _VIEWS[name]))
    return next((str(each.action_route_map["create"]) for each in mounted), None)


def _left_to_us(registry: Any, has_own_policy: bool) -> tuple[str, ...]:
    """A default must never be a way round the checks in an app's own view."""
    mounted = {resource.view for resource in registry._resources_map.values()}
    own = {name for name in _VIEWS if any(issubclass(view, _VIEWS[name]) for view in mounted)}
    if has_own_policy:
        # Such an app may predate these routes, and an upgrade must not open it to sign-ups.
        return () if own else ("login", "logout", "self")
    if "login" in own:
        own.update(("token", "reset_token"))
    return tuple(name for name in _NAMES if name not in own)


def _self_prefix(config: Any, model: Any) -> str | None:
    """Where to put `self`, unless the ACL of the app's own collection has the say."""
    users = config.registry._model_collections.get(model.__name__)
    if users is None:
        return None if _is_taken(config, "users/self") else "users"
    if users.factory is None and users.view.__bases__ == (ModelView,) and not users.placeholders:
        return str(users.path).removeprefix(_path(config, "")).strip("/")
    return None


def _path(config: Any, tail: str) -> str:
    return "/" + "/".join(filter(None, [(config.route_prefix or "").strip("/"), tail]))


def _is_taken(config: Any, tail: str) -> bool:
    """Whether the app means this path. A catch-all for its pages does not count."""
    path, resources = _path(config, tail), config.registry._resources_map
    return tail.replace("/", ":") in resources or any(
        route.match(path) is not None and (route.name in resources or not route.match(path))
        for route in config.get_routes_mapper().get_routes()
    )


def _add(config: Any, name: str, prefix: str, **options: Any) -> None:
    root = config.registry.nefertari.root_resource
    apps_config, root.config = root.config, config
    try:
        root.add(name, prefix=prefix, auth=True, http_cache=0, **options)
    finally:
        root.config = apps_config
    routes = config.get_routes_mapper().routelist
    routes.insert(0, routes.pop())
