"""The caller's principals, which ACL entries are matched against."""

from collections.abc import Iterable
from typing import Any

from pyramid.authorization import Authenticated, Everyone
from pyramid.interfaces import IAuthenticationPolicy, ISecurityPolicy

ADMIN = "g:admin"


def effective_principals(request: Any) -> list[Any]:
    """Every principal of the caller.

    The app's policy is asked if it has an `effective_principals(request)` method, as legacy
    authentication policies do. Otherwise they follow from the user's id and groups.
    """
    registry = request.registry
    policy = registry.queryUtility(IAuthenticationPolicy) or registry.queryUtility(ISecurityPolicy)
    if own := getattr(policy, "effective_principals", None):
        return list(own(request))
    user = getattr(request, "user", None)
    userid = request.authenticated_userid
    if userid is None and user is not None and hasattr(user, "pk_field"):
        userid = getattr(user, user.pk_field())
    return principals_of(userid, getattr(user, "groups", None) or ())


def principals_of(userid: Any, groups: Iterable[str]) -> list[Any]:
    if userid is None or imitates_principal(userid):
        return [Everyone]
    return [Everyone, Authenticated, *id_principals(userid), *group_principals(groups)]


def id_principals(userid: Any) -> list[Any]:
    # ACLs name a numbered user both ways: as `item.owner_id` and as `str(item.owner_id)`.
    return [userid] if isinstance(userid, str) else [userid, str(userid)]


def group_principals(groups: Iterable[str]) -> list[str]:
    return [f"g:{group}" for group in groups]


def imitates_principal(userid: Any) -> bool:
    """Whether a user with this id would pass for a group, or for a principal of Pyramid's."""
    return isinstance(userid, str) and userid.lower().startswith(("g:", "system."))


def account_of(request: Any) -> Any:
    """`request.user`, or a stand-in that knows the user's key and whether they are an admin."""
    app = getattr(getattr(request, "registry", None), "nefertari", None)
    if app is None or app.account_of is None or "user" in vars(request):
        return getattr(request, "user", None)
    return app.account_of(request)


def is_admin(account: Any) -> bool:
    check = getattr(type(account), "is_admin", None)
    return callable(check) and bool(check(account))
