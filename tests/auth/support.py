"""Callers, and the small apps that they call."""

import bcrypt
import transaction
from pyramid.authorization import ALL_PERMISSIONS, Allow, Authenticated, Everyone
from webtest import TestApp

from nefertari.acl import CollectionACL
from nefertari.authentication.models import AuthUserMixin

PASSWORD = "correct horse"
SETTINGS = {
    "auth": "true",
    "auth_tkt_secret": "a secret for tests, and long enough",
    "auth.argon2.memory_cost": "8",
    "auth.argon2.time_cost": "1",
}
ADMINS = (Allow, "g:admin", ALL_PERMISSIONS)


class OpenACL(CollectionACL):
    """Leaves it to field privacy and row rules to refuse."""

    __acl__ = (ADMINS, (Allow, Everyone, "view"), (Allow, Authenticated, ALL_PERMISSIONS))


def acl_for(model, base=OpenACL, **members):
    return type(f"{model.__name__}ACL", (base,), {"item_model": model, **members})


def declare_user(eng, base=None, **members):
    namespace = {
        "__tablename__": "users",
        "_public_fields": ["username"],
        "_auth_fields": ["username", "nickname", "groups"],
        "nickname": eng.StringField(),
        **members,
    }
    base = base or eng.BaseDocument
    return type(base)("User", (AuthUserMixin, base), namespace)


def caller(api, **environ):
    """An anonymous client with its own cookies."""
    client = TestApp(api.app, extra_environ={"REMOTE_ADDR": "127.0.0.1", **environ})
    client.nefertari = api.nefertari
    return client


def model(api, name):
    return api.nefertari.catalog.schemas[name].model


def add_user(api, name, password=PASSWORD, **values):
    with transaction.manager:
        users = model(api, "User")
        users(username=name, email=f"{name}@example.org", password=password, **values).save()


def log_in(api, name, password=PASSWORD, path="/auth/login"):
    client = caller(api)
    client.post_json(path, {"login": name, "password": password}, status=200)
    return client


def member(api, name, **values):
    add_user(api, name, **values)
    return log_in(api, name)


def admin(api):
    return member(api, "root", groups=["admin"])


def claim(api, name, password=PASSWORD, path="/auth/token"):
    reply = caller(api).post_json(path, {"login": name, "password": password}, status=200)
    return reply.headers["WWW-Authenticate"].rpartition(":")[2]


def bearer(api, token):
    return caller(api, HTTP_AUTHORIZATION=f"Bearer {token}")


def who(client):
    """The name that the app knows this client by, or None."""
    reply = client.get("/users/self", status=(200, 403, 404))
    return reply.json["_pk"] if reply.status_code == 200 else None


def records(api, name):
    """A model's rows as the database has them."""
    from nefertari.query import Query

    with api.nefertari.store.committed() as reader:
        return reader.select(api.nefertari.catalog.schemas[name], Query())


def stored(api, username):
    return next(row for row in records(api, "User") if row["username"] == username)


def write_natively(api, name, key, **values):
    """Change a row behind the framework's back, as an older version would have left it."""
    with transaction.manager:
        document = model(api, name)
        hook, document._before_write = document._before_write, lambda *args, **kw: None
        try:
            row = document.get_item(_raise_on_empty=False, **{document.pk_field(): key})
            if row is None:
                row = document(**{document.pk_field(): key}, **values)
            for field, value in values.items():
                setattr(row, field, value)
            row.save()
        finally:
            document._before_write = hook


def old_hash(password):
    return bcrypt.hashpw(password.encode()[:72], bcrypt.gensalt(4, prefix=b"2a")).decode()


def column(reply, name):
    return [item[name] for item in reply.json["data"]]
