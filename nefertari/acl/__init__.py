"""Who may do what: ACL factories for resources, and an ACL stored on each row."""

from typing import Any

from pyramid.authorization import ALL_PERMISSIONS, Allow, Authenticated, Everyone
from pyramid.exceptions import ConfigurationError

from nefertari._core.request import Request
from nefertari.acl._model_rules import without_row_rules
from nefertari.acl._permissions import Access, access_of
from nefertari.acl._principals import ADMIN, account_of, effective_principals
from nefertari.acl._row_acl import DocumentACLMixin
from nefertari.backend._document import RowRule
from nefertari.backend._row_policy import exempt_from_rules
from nefertari.errors import forbidden

__all__ = [
    "AuthenticatedReadACL",
    "AuthenticationACL",
    "CollectionACL",
    "Contained",
    "DocumentACLMixin",
    "GuestACL",
    "RootACL",
    "RowRule",
    "authenticated_userid",
    "effective_principals",
    "without_row_rules",
]

_ADMINS_ONLY = (Allow, ADMIN, ALL_PERMISSIONS)
_READ = ("view", "options")


class Contained:
    """A resource whose undecided permissions fall to its parent."""

    def __init__(self, request: Request, name: str = "", parent: Any = None) -> None:
        self.request = request
        self.__name__ = name
        self.__parent__ = parent


class RootACL(Contained):
    """Admins may do everything, and others nothing."""

    __acl__: Any = (_ADMINS_ONLY,)


class CollectionACL(Contained):
    """A collection of `item_model`. Its `__acl__` also decides what an item's ACL leaves open."""

    __acl__: Any = (_ADMINS_ONLY,)
    item_model: Any = None

    def item_acl(self, item: Any) -> Any:
        """Override to give one item its own entries, which count on its own URL."""
        return None

    def item_db_id(self, key: str) -> Any:
        """Override to turn the URL's segment into the primary key."""
        return key

    def item_filter(self, permission: str) -> RowRule:
        """Override to limit `permission` to some rows at this resource, as `row_rule` does.

        It takes the same forms, and both hold where both exist.
        """
        return None

    def __getitem__(self, key: str) -> Any:
        """The document that a URL's segment names, with its ACL. Raises a 404 or 403."""
        model = self.item_model
        if model is None:
            raise ConfigurationError(f"{type(self).__name__} needs an item_model")
        access = access_of(self.request)
        self._refuse_outsider(access)
        db_id = self.item_db_id(key)
        if db_id == "self" and isinstance(getattr(self.request, "user", None), model):
            db_id = authenticated_userid(self.request)
        with exempt_from_rules(writes=False):  # the next step checks them with the ACL's own
            item = model.get_item(**{model.pk_field(): db_id})
        access.require_row(item, acl=self, named=db_id)
        location = {"__parent__": self, "__name__": key}
        if (entries := self._entries_of(item)) is not None:
            location["__acl__"] = entries
        _set_for_request(self.request, item, location)
        return item

    def _refuse_outsider(self, access: Access) -> None:
        """So that a rule need not expect a caller whom `__acl__` keeps from every item."""
        own, request, resource = type(self), self.request, access.resource
        if resource is None or not resource.auth or resource.factory is not own:
            return
        if own.item_acl is not CollectionACL.item_acl or hasattr(self.item_model, "_row_condition"):
            return  # an item may grant what the collection does not
        schema = getattr(self.item_model, "__schema__", None)
        if own.item_filter is CollectionACL.item_filter and not (
            schema and (schema.has_row_rule or access.has_ruled_parent(resource))
        ):
            return
        needed = resource.permission_for(request)
        if not any(request.has_permission(permission, self) for permission in (needed, "view")):
            raise forbidden(f"Not enough permissions to {needed} this {self.item_model.__name__}")

    def _entries_of(self, item: Any) -> Any:
        if isinstance(item, DocumentACLMixin) and item._acl:
            return [_ADMINS_ONLY, *item._entries_for(effective_principals(self.request))]
        return self.item_acl(item)


class GuestACL(CollectionACL):
    """Everyone may read, and admins may do everything."""

    __acl__: Any = (_ADMINS_ONLY, (Allow, Everyone, _READ))


class AuthenticatedReadACL(CollectionACL):
    """Whoever is logged in may read, and admins may do everything."""

    __acl__: Any = (_ADMINS_ONLY, (Allow, Authenticated, _READ))


class AuthenticationACL(Contained):
    """For login, logout and registration, which everyone may call."""

    __acl__: Any = (_ADMINS_ONLY, (Allow, Everyone, ("create", *_READ)))


def authenticated_userid(request: Any) -> Any:
    """The primary key of `request.user`, or None for an anonymous caller."""
    user = account_of(request)
    return None if user is None else getattr(user, user.pk_field())


def _set_for_request(request: Any, item: Any, attributes: dict[str, Any]) -> None:
    """Set attributes behind the ORM's back, until the request ends: a session may keep the item."""
    own = vars(item)
    earlier = {name: own[name] for name in attributes if name in own}
    own.update(attributes)

    def restore(request: Any) -> None:
        for name in attributes:
            own.pop(name, None)
        own.update(earlier)

    # First in line, so that two lookups of one item are undone in reverse.
    request.finished_callbacks.appendleft(restore)
