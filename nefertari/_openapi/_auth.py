"""The operations of the authentication views, and the security schemes."""

from typing import Any

from nefertari._endpoints._introspection import Endpoint
from nefertari._openapi._components import Json
from nefertari._openapi._operation import Builders, Operation, model_schema
from nefertari._openapi._parameters import query
from nefertari._openapi._responses import content, object_of
from nefertari.authentication import _tickets, views
from nefertari.authentication._account_state import REQUIRE_VERIFIED_EMAIL
from nefertari.authentication._oidc_settings import ISSUER
from nefertari.authentication.models import _ACCOUNT_FIELDS
from nefertari.authentication.policies import ApiKeyAuthenticationPolicy, SecurityPolicy

_TEXT = {"type": "string"}
_CREDENTIALS = object_of(
    {
        "login": {**_TEXT, "description": "A user name or an email address."},
        "password": {**_TEXT, "format": "password", "writeOnly": True},
    },
    "login",
    "password",
)
_ACTIONS = {
    views.TicketAuthRegisterView: ("register", "Register, and log in"),
    views.TokenAuthRegisterView: ("register", "Register, and get an API token"),
    views.TicketAuthLoginView: ("login", "Log in"),
    views.TicketAuthLogoutView: ("logout", "Log out"),
    views.TokenAuthClaimView: ("token", "Get an API token"),
    views.TokenAuthResetView: ("reset_token", "End all API tokens, and get a new one"),
    views.ForgotPasswordView: ("forgot_password", "Mail a link that resets the password"),
    views.ResetPasswordView: ("reset_password", "Set a new password, and end all logins"),
    views.RequestVerificationView: ("request_verification", "Mail a link that verifies an address"),
    views.VerifyEmailView: ("verify_email", "Verify an address"),
}
_MAILED_TOKEN = {**_TEXT, "description": "From the link in the mail. It works once."}
_MAIL_BODIES: dict[str, Json] = {
    "forgot_password": {"email": _TEXT},
    "reset_password": {"token": _MAILED_TOKEN, "password": _CREDENTIALS["properties"]["password"]},
    "request_verification": {"email": _TEXT},
    "verify_email": {"token": _MAILED_TOKEN},
}


def is_auth_view(endpoint: Endpoint) -> bool:
    return endpoint.resource is not None and issubclass(endpoint.resource.view, views._AuthSteps)


def auth_action(endpoint: Endpoint) -> tuple[str, str]:
    """What an authentication view does, and its summary. A view made from a mixin does not say."""
    known = (
        action for view, action in _ACTIONS.items() if issubclass(endpoint.resource.view, view)
    )
    return next(known, (str(endpoint.action), f"{endpoint.method} {endpoint.path}"))


def describe_auth_view(builders: Builders, endpoint: Endpoint) -> Operation:
    action, summary = auth_action(endpoint)
    operation, responses = Operation(summary), builders.responses
    if body := _MAIL_BODIES.get(action):
        operation.body = object_of(body, *body)
        operation.responses["200"] = responses.response("Done.", content(responses.status()))
        operation.errors.append("400")
        return operation
    gives_token = issubclass(endpoint.resource.view, views.TokenAuthViewMixin)
    status = responses.status("ApiToken", token=_TEXT) if gives_token else responses.status()
    header = "WWW-Authenticate" if gives_token else "Set-Cookie"
    operation.responses["200"] = responses.response("Done.", content(status), header)
    if REQUIRE_VERIFIED_EMAIL(endpoint.registry.settings):
        if action == "register":
            status = responses.status("ApiRegistered", verification_required={"type": "boolean"})
            operation.responses["200"] = responses.response(
                "Verify the address, then log in.", content(status)
            )
        elif action != "logout":
            operation.errors.append("403")
    if action == "register":
        operation.body = _account(builders, endpoint)
        operation.errors.append("409")
    elif action in ("login", "token", "reset_token"):
        operation.body = builders.components.schema("ApiCredentials", _CREDENTIALS.copy)
        operation.errors += ["401", "429"]
    if action in ("login", "logout"):
        operation.parameters.append(query("next", _TEXT, "A URL on this host to go on to."))
        operation.responses["302"] = responses.response("Done; go on to `next`.", None, "Location")
    return operation


def _account(builders: Builders, endpoint: Endpoint) -> Json:
    schema = model_schema(endpoint.resource)
    fields = [schema.fields[n] for n in _ACCOUNT_FIELDS if n in schema.fields] if schema else []
    properties = {field.name: builders.models.input(field) for field in fields}
    return object_of(properties, *(field.name for field in fields if field.required))


def security_schemes(registry: Any) -> Json:
    """Of the policies that Nefertari knows: its own two, and Pyramid's tickets."""
    policy, schemes = _tickets.app_policy(registry), {}
    if name := getattr(getattr(policy, "cookie", None), "cookie_name", None):
        description = "The cookie that logging in sets."
        schemes["cookie"] = {
            "type": "apiKey",
            "in": "cookie",
            "name": name,
            "description": description,
        }
    if isinstance(policy, SecurityPolicy | ApiKeyAuthenticationPolicy):
        issuer = ISSUER(registry.settings)
        description = f"An API token, or a JWT from {issuer}" if issuer else "An API token."
        schemes["bearer"] = {"type": "http", "scheme": "bearer", "description": description}
        schemes["apiKey"] = {
            "type": "apiKey",
            "in": "header",
            "name": "Authorization",
            "description": "`ApiKey <user name>:<token>`",
        }
    return schemes
