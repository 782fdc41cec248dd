"""`/users/self`."""

from typing import Any

from pyramid.authorization import Allow, Authenticated

from nefertari.acl import CollectionACL, Contained
from nefertari.acl._permissions import access_of
from nefertari.errors._http_exceptions import JHTTPNotFound
from nefertari.view import ModelView


class OwnUserACL(Contained):
    __acl__ = ((Allow, Authenticated, ("view", "update", "options")),)


class OwnUserView(ModelView):
    """For an app that does not serve its users to one another."""

    create: Any = None
    replace: Any = None
    delete: Any = None

    def get_key(self) -> Any:
        user = self.request.user
        if not isinstance(user, self.Model):
            raise JHTTPNotFound("This login has no user")
        return getattr(user, user.pk_field())


def replace_alias(event: Any) -> None:
    """Give views the caller's key where the URL has `self` in place of a user's."""
    request = event.request
    placed = request.matchdict
    if not placed or "self" not in placed.values():
        return
    resource, user = access_of(request).resource, request.user
    if resource is None or user is None:
        return
    placeholders = [(above, above.ancestor_id_name) for above in resource.ancestors]
    for holder, name in [*placeholders, (resource, resource.item_id_name)]:
        if placed.get(name) == "self" and holder.model is type(user) and _has_keys_in_urls(holder):
            placed[name] = user.__schema__.key_text(getattr(user, user.pk_field()))


def _has_keys_in_urls(resource: Any) -> bool:
    """An ACL with its own `item_db_id` may look users up by name, where the key is a number."""
    translate = getattr(resource.factory, "item_db_id", CollectionACL.item_db_id)
    return translate is CollectionACL.item_db_id or resource.model.pk_field() == "username"
