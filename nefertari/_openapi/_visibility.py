"""Filters endpoints and models by the caller's permissions."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyramid.authorization import ACLHelper, Everyone

from nefertari._endpoints._introspection import Endpoint
from nefertari.acl import CollectionACL
from nefertari.acl._permissions import access_of
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari.schema import Schema

log = logging.getLogger("nefertari")


class Grant(NamedTuple):
    """On what terms the caller may use an endpoint."""

    #: Anonymous callers may use it too.
    is_public: bool = False
    #: The answer depends on the row or the URL, so some calls will be refused.
    is_conditional: bool = False


class Visibility:
    """Decides which endpoints and models one caller's document lists."""

    def __init__(self, request: Any) -> None:
        self.request = request
        self.access = access_of(request)
        self._embeddable: dict[Schema, bool] = {}

    def grant(self, endpoint: Endpoint) -> Grant | None:
        """None if the endpoint is closed to the caller."""
        if endpoint.permission is None:
            return Grant(is_public=True)
        resource, names = endpoint.resource, endpoint.placeholders
        is_item = bool(resource and not resource.is_singular and resource.item_id_name in names)
        return self._grant(endpoint.permission, endpoint.factory, names, is_item)

    def may_embed(self, schema: Schema) -> bool:
        """Whether `_expand` gives the caller documents of this model."""
        home = self.access.acl_resource_for(schema)
        if home is None or not home.auth:
            return True
        if schema not in self._embeddable:
            grant = self._grant("view", home.make_acl, home.placeholders, is_item=True)
            self._embeddable[schema] = grant is not None
        return self._embeddable[schema]

    def _grant(
        self, permission: str, factory: Any, placeholders: Sequence[str], is_item: bool
    ) -> Grant | None:
        try:
            with self._sample_matchdict(placeholders):
                acl = factory(self.request) if factory else self.request.root
                return self._evaluate(acl, permission, is_item)
        except JHTTPServiceUnavailable:
            raise
        except Exception:  # an ACL that needs a real URL may fail in any way without one
            log.debug("The ACL factory %r needs a real URL", factory, exc_info=True)
            return Grant(is_conditional=True) if self.access.is_admin else None

    def _evaluate(self, acl: Any, permission: str, is_item: bool) -> Grant | None:
        request = self.request
        if request.has_permission(permission, acl):
            is_public = self.access.is_anonymous or ACLHelper().permits(acl, [Everyone], permission)
            return Grant(is_public=bool(is_public))
        if self.access.is_anonymous or not is_item or not _varies_by_item(acl):
            return None
        may_use_collection = any(request.has_permission(each, acl) for each in ("view", "create"))
        return Grant(is_conditional=True) if may_use_collection else None

    @contextmanager
    def _sample_matchdict(self, placeholders: Sequence[str]) -> Iterator[None]:
        """An ACL may read the URL. It gets the caller's own key, as in /users/<me>/profile."""
        request, user = self.request, self.access.user
        schema = getattr(user, "__schema__", None)
        key = schema.key_text(getattr(user, schema.pk.name)) if schema else ""
        real, request.matchdict = request.matchdict, dict.fromkeys(placeholders, key)
        try:
            yield
        finally:
            request.matchdict = real


def _varies_by_item(acl: Any) -> bool:
    own = type(acl)
    if not isinstance(acl, CollectionACL):
        return hasattr(own, "__getitem__")
    return (
        own.item_acl is not CollectionACL.item_acl
        or own.__getitem__ is not CollectionACL.__getitem__
        or hasattr(acl.item_model, "_row_condition")
    )
