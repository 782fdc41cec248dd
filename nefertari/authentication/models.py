"""The user model. `User` is the app's own, or else a built-in one that is declared on first use."""

from collections.abc import Collection, Mapping
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari._core.context import current_request
from nefertari._core.overrides import default_impl
from nefertari._core.settings import Setting
from nefertari.acl._permissions import access_of
from nefertari.acl._principals import group_principals
from nefertari.authentication import _account_mail, _account_rules, _passwords, _tickets, _tokens
from nefertari.authentication._account_state import drop_inherited_state, load_state
from nefertari.authentication._normalization import (
    IDENTITY_FIELDS,
    normalize_login,
    normalize_logins,
)
from nefertari.authentication._processors import (
    check_username,
    encrypt_password,
    lower_strip,
    random_uuid,
    stored_password,
)
from nefertari.authentication._tokens import create_apikey_token
from nefertari.authentication._users import (
    address_taken_error,
    find_by_login,
    find_user,
    key_of,
    lock_user,
)
from nefertari.backend._app import current_app
from nefertari.backend._engine_loader import active_engine
from nefertari.backend._row_policy import exempt_from_rules
from nefertari.backend._validation import duplicate_error
from nefertari.backend.exports import get_document_cls
from nefertari.errors import Problem, forbidden
from nefertari.fields import ListField, StringField
from nefertari.schema import schema_of
from nefertari.utils import dictset

__all__ = [
    "AuthModelMethodsMixin",
    "AuthUserMixin",
    "cache_request_user",
    "create_apikey_model",
    "create_apikey_token",
    "crypt",
    "encrypt_password",
    "has_verified_email",
    "lower_strip",
    "random_uuid",
]

USER_MODEL = Setting("auth.user_model", "", str)

crypt = _passwords.PasswordManager()

_ACCOUNT_FIELDS = ("username", "email", "password")
_IS_REHASH = "_nefertari_is_rehash"
_OWNER_OR_ADMIN = "can be changed only by its owner or an admin"


class AuthModelMethodsMixin:
    """Makes a model with `username`, `email`, `password` and `groups` fields the user model."""

    #: Only admins may send these, whatever the privacy lists say.
    _admin_fields: tuple[str, ...] = ("groups",)
    #: Hidden even if the model declares the field again.
    _always_hidden = ("password",)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # A model that lists its own admin fields must not thereby let users choose their groups.
        cls._admin_fields = tuple(dict.fromkeys(("groups", *(cls._admin_fields or ()))))
        super().__init_subclass__(**kwargs)

    @classmethod
    @default_impl
    def is_admin(cls, user: Any) -> bool:
        """Whether the user may read and write every field. By default, the group `admin` may."""
        return "admin" in (user.groups or ())

    @classmethod
    @default_impl
    def get_groups_by_userid(cls, userid: Any, request: Any) -> list[str] | None:
        """The user's `g:<group>` principals, or None if there is no such login."""
        return _groups(_tickets.account_by_id(cls, userid, request))

    @classmethod
    def get_groups_by_token(cls, username: str, token: str, request: Any) -> list[str] | None:
        """The user's `g:<group>` principals, or None if the token is not theirs."""
        return _groups(_tokens.account_by_token(cls, username, token, request))

    @classmethod
    def get_authuser_by_userid(cls, request: Any) -> Any:
        """The logged-in user, for a policy whose ids are primary keys."""
        cache_request_user(cls, request, request.authenticated_userid)
        return request._user

    @classmethod
    def get_authuser_by_name(cls, request: Any) -> Any:
        """The logged-in user, for a policy whose ids are user names."""
        return find_user(cls, "username", request.authenticated_userid)

    @classmethod
    def get_token_credentials(cls, username: str, request: Any) -> str | None:
        """A new API token for this user, or None if there is no such user."""
        user = find_user(cls, "username", username)
        return None if user is None else _tokens.issue(user)

    @classmethod
    def authenticate_by_password(cls, params: Mapping[str, Any]) -> tuple[bool, Any]:
        """Check `login` and `password`. Gives whether they match, and the user if there is one."""
        login = str(params["login"])
        user = find_by_login(cls, "email", login) if "@" in login else None
        if user is None:
            user = find_by_login(cls, "username", login)
        password = params.get("password")
        if not isinstance(password, str):
            return False, user
        if not _passwords.verify(getattr(user, "password", None), password):
            return False, user
        return _strengthen(user, password), user

    @classmethod
    def create_account(cls, params: Mapping[str, Any]) -> tuple[Any, bool]:
        """Make a user of `username`, `email` and `password`. Gives it, and whether it is new.

        It is not new if one user has both that name and that address; the password is then not
        checked. Raises a 409 if only one of them is taken.
        """
        values = {name: params[name] for name in _ACCOUNT_FIELDS if name in params}
        by_email = find_by_login(cls, "email", values.get("email"))
        by_name = find_by_login(cls, "username", values.get("username"))
        if by_email is not None:
            has_name = "username" in values and "username" in schema_of(cls).fields
            if has_name and (by_name is None or key_of(by_name) != key_of(by_email)):
                raise address_taken_error()
            return by_email, False
        model: Any = cls
        with exempt_from_rules(writes=True):  # whoever registers is nobody yet
            user = model(**normalize_logins(values))  # a bad value is a 400, also beside a clash
            if by_name is not None:
                raise duplicate_error(schema_of(cls), ["username"])
            return user.save(), True

    @classmethod
    def fields_from_claims(cls, claims: Mapping[str, Any]) -> Mapping[str, Any] | None:
        """Values for a user who is made from these claims of a JWT, or None to refuse the login.

        It is asked, outside the request, while the JWT's subject has no user. The values come on
        top of the `username`, `email` and `password` that are chosen otherwise.
        """
        return {}

    def update_iterables(self: Any, params: Any, attr: str, *args: Any, **kwargs: Any) -> Any:
        # An attribute resource hands over the client's body, which no field check has seen.
        is_guarded = isinstance(params, dictset) and attr in self._admin_fields
        if is_guarded and (request := current_request()) and current_app().auth:
            caller = getattr(request, "user", None)
            if caller is None or not type(caller).is_admin(caller):
                raise _refusal(attr, "can be changed only by an admin")
        parent: Any = super()
        return parent.update_iterables(params, attr, *args, **kwargs)

    @classmethod
    def _update_body(cls, request: Any, body: Mapping[str, Any]) -> Mapping[str, Any]:
        return _account_rules.take_old_password(cls, request, body)

    def _check_client_write(self, request: Any, values: Mapping[str, Any]) -> None:
        if inherited := getattr(super(), "_check_client_write", None):
            inherited(request, values)
        caller = getattr(request, "user", None)
        if isinstance(caller, type(self)) and key_of(caller) == key_of(self):
            # It would outlast the account at the provider.
            if "password" in values and _passwords.is_unusable(getattr(self, "password", None)):
                raise _refusal("password", "cannot be set for a user of single sign-on")
        elif "password" in values:
            raise _refusal("password", _OWNER_OR_ADMIN)
        elif "email" in values and _redirects_mail(request, self, values["email"]):
            raise _refusal("email", _OWNER_OR_ADMIN)

    def _before_write(self: Any, changed: Collection[str], is_new: bool) -> None:
        if inherited := getattr(super(), "_before_write", None):
            inherited(changed, is_new)
        if is_new or "username" in changed:
            check_username(getattr(self, "username", None))
        if is_new or "email" in changed:
            _account_rules.check_address(getattr(self, "email", None))
            _track_address(self, is_new)
        password = getattr(self, "password", None)
        if password is None or not (is_new or "password" in changed):
            return
        if vars(self).get(_IS_REHASH) == password:
            return
        self.password = stored_password(type(self), password)
        if not is_new:
            if request := current_request():
                _account_rules.check_old_password(request, self)
                _tickets.keep_logged_in(request, self)
            _tokens.end_others(request, self)


class AuthUserMixin(AuthModelMethodsMixin):
    """The four fields of a user. Name it before the document class among a model's bases.

    Every write trims `username` and `email` and puts them in lower case, and hashes `password`.
    """

    username: Any = StringField(primary_key=True, unique=True, min_length=1, max_length=50)
    email: Any = StringField(unique=True, required=True)
    password: Any = StringField(required=True, min_length=3, hidden=True)
    groups: Any = ListField(item_type=StringField, choices=["admin", "user"], default=["user"])

    @classmethod
    def get_or_create(cls: Any, /, defaults: Any = None, **filters: Any) -> tuple[Any, bool]:
        """As on any model. A name or address matches as it is given, or as it would be stored."""
        normalized = normalize_logins(filters)
        if normalized != filters and cls.get_item(_raise_on_empty=False, **filters) is None:
            filters = normalized
        parent: Any = super()
        found: tuple[Any, bool] = parent.get_or_create(defaults=defaults, **filters)
        return found

    def _before_write(self, changed: Collection[str], is_new: bool) -> None:
        for name in IDENTITY_FIELDS:
            given = getattr(self, name, None)
            if (is_new or name in changed) and (normalized := normalize_login(given)) != given:
                setattr(self, name, normalized)
        super()._before_write(changed, is_new)


def has_verified_email(user: Any) -> bool:
    """Whether the user has proved that their present address is theirs.

    A mailed token proves it, and so does the word of the OpenID Connect provider.
    """
    return load_state(user).is_verified(user.email)


def _track_address(user: Any, is_new: bool) -> None:
    app = current_app()
    chosen = USER_MODEL(app.settings)
    if not app.auth or (chosen and all(base.__name__ != chosen for base in type(user).__mro__)):
        return
    if is_new:
        drop_inherited_state(user)
    request = current_request()
    # The router sets this. A script's request, from `pyramid.paster.bootstrap`, has no caller.
    if request is not None and "invoke_subrequest" in vars(request) and hasattr(user, "email"):
        _account_mail.address_set(request, user, is_new)


def _redirects_mail(request: Any, user: Any, address: Any) -> bool:
    """Whether the user's tokens, and so their account, would go to an address of the caller's."""
    if not _account_mail.mailer_of(request.registry).sends_tokens:
        return False
    # Only a value that was read may be sent back, or the answer would confirm a guess.
    is_readable = "email" in access_of(request).readable(schema_of(user))
    return not is_readable or address != getattr(user, "email", None)


def _groups(user: Any) -> list[str] | None:
    return None if user is None else group_principals(user.groups or ())


def _refusal(name: str, reason: str) -> Exception:
    message = f"Not enough permissions to update fields: {name}"
    return forbidden(message, [Problem("body", name, reason)])


def _strengthen(user: Any, password: str) -> bool:
    """Replace a weak hash. False if the password changed while it was being checked."""
    checked = user.password
    if (stronger := _passwords.strengthened(checked, password)) is None:
        return True
    locked = lock_user(user)
    if locked is None or _passwords.stamp(locked.password) != _passwords.stamp(checked):
        return False
    vars(locked)[_IS_REHASH] = locked.password = stronger
    with exempt_from_rules(writes=True):
        locked.save()
    return True


def cache_request_user(user_cls: Any, request: Any, user_id: Any) -> None:
    """Set `request._user` to the user with this primary key, or to None."""
    request._user = None if user_id is None else _tickets.user_by_id(user_cls, user_id, request)


def create_apikey_model(user_model: Any) -> Any:
    """Declare `ApiKey`, of which each new user gets one as `user.api_key`. Idempotent."""
    model = get_document_cls(user_model) if isinstance(user_model, str) else user_model
    if existing := _tokens.key_schema(model):
        return existing.model
    key_model = _tokens.declare_key_model(model, backref=True)
    key_model.autogenerate_for(model, "user")
    return key_model


def _declared_user_models(catalog: Any) -> list[Any]:
    models = [schema.model for schema in catalog.schemas.values()]
    return [model for model in models if issubclass(model, AuthModelMethodsMixin)]


def _user_model(settings: Mapping[str, Any]) -> Any:
    engine = active_engine()
    found = {model.__name__: model for model in _declared_user_models(engine.catalog)}
    if name := USER_MODEL(settings):
        if name not in found:
            raise ConfigurationError(
                f"Setting {USER_MODEL.name}: no model {name} has AuthUserMixin"
            )
        return found[name]
    if len(found) > 1:
        raise ConfigurationError(
            f"{' and '.join(found)} all have AuthUserMixin: name one in the setting auth.user_model"
        )
    if found:
        return next(iter(found.values()))
    name, table = ("User", "users")
    if engine.catalog.has_unmanaged:  # another program's database is likely to have users too
        name, table = ("NefertariUser", "nefertari_users")
    elif "User" in engine.catalog.schemas:
        raise ConfigurationError("auth = true needs a user model: add AuthUserMixin to User")
    namespace = {
        "__module__": __name__,
        "__tablename__": table,
        "_auth_fields": ["username", "email", "groups"],
        # That list is for /users/self. Only by serving users does an app show them to one another.
        "_is_closed_unless_served": True,
    }
    return type(engine.BaseDocument)(name, (AuthUserMixin, engine.BaseDocument), namespace)


def __getattr__(name: str) -> Any:
    if name == "User":
        return _user_model(current_app().settings)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
