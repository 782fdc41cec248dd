"""A blogging API with the JSON of RealWorld ("Conduit"). No resource has a view of its own."""

import datetime as dt
import re

from pyramid.authorization import ALL_PERMISSIONS, Allow, Authenticated, Everyone

from nefertari.acl import CollectionACL, GuestACL, authenticated_userid, without_row_rules
from nefertari.authentication.models import AuthUserMixin
from nefertari.events import BeforeCreate
from nefertari.resource import WireFormat
from nefertari.services import Service

SETTINGS = {"auth": "true", "auth_tkt_secret": "s" * 40, "nefertari.defaults": "1.1"}


class MembersWrite(CollectionACL):
    __acl__ = [(Allow, Everyone, ("view", "options")), (Allow, Authenticated, ALL_PERMISSIONS)]


def wire_format(one, many):
    unwanted = dict.fromkeys(["count", "start", "fields", "took"])
    page_keys = {"data": many, "total": f"{many}Count", **unwanted}
    return WireFormat(
        item_key=one, page_keys=page_keys, page_size=3, challenge="Bearer", true_totals=True
    )


def authors_write(cls, request, permission):
    return None if permission == "view" else {"author": authenticated_userid(request)}


def declare(eng):
    """Declare the models, and return the function that adds the routes."""

    class User(AuthUserMixin, eng.BaseDocument):
        __tablename__ = "users"
        _public_fields = _auth_fields = ["username", "bio", "following"]

        bio = eng.TextField()
        followers = eng.ListField(item_type=eng.StringField)

        @eng.computed
        def following(self, request) -> bool:
            return authenticated_userid(request) in self.followers

    class Article(eng.ESBaseDocument):
        _public_fields = ["slug", "title", "body", "tagList", "createdAt", "author"]
        _public_fields += ["favorited", "favoritesCount"]
        _auth_fields = _public_fields
        _nested_relationships = ["author"]
        row_rule = classmethod(authors_write)

        slug = eng.StringField(primary_key=True)
        title = eng.StringField(required=True)
        body = eng.TextField(default="")
        tagList = eng.ListField(item_type=eng.StringField)
        createdAt = eng.DateTimeField(default=lambda: dt.datetime.now(dt.timezone.utc))
        featured = eng.BooleanField(default=False)
        fans = eng.ListField(item_type=eng.StringField)
        author = eng.Relationship(document="User", uselist=False)
        comments = eng.Relationship(
            document="Comment", backref_name="article", backref_ondelete="CASCADE"
        )

        @eng.computed
        def favorited(self, request) -> bool:
            """Whether the caller likes it."""
            return authenticated_userid(request) in self.fans

        @eng.computed
        def favoritesCount(self, request) -> int:
            return len(self.fans)

    class Comment(eng.BaseDocument):
        _public_fields = _auth_fields = ["id", "body", "author"]
        _nested_relationships = ["author"]
        row_rule = classmethod(authors_write)

        id = eng.IdField(primary_key=True)
        body = eng.TextField(required=True)
        author = eng.Relationship(document="User", uselist=False)

    def add_slug(event):
        if isinstance(title := event.view._json_params.get("title"), str):
            event.view._json_params.setdefault("slug", re.sub(r"\W+", "-", title.lower()))

    def toggle(name, path, model, field, key):
        service = Service(name, path, factory=MembersWrite, permission="update")

        def switch(request):
            item = model.get_item(**request.matchdict)
            sign = "-" if request.method == "DELETE" else ""
            with without_row_rules():
                return {key: item.update({field: [sign + authenticated_userid(request)]})}

        service.post()(switch)
        service.delete()(switch)
        return service

    def configure(config, root):
        def add(parent, one, many, model, factory=MembersWrite):
            return parent.add(
                one, many, model=model, factory=factory, wire_format=wire_format(one, many)
            )

        add(root, "profile", "profiles", User, GuestACL)
        add(add(root, "article", "articles", Article), "comment", "comments", Comment)
        config.subscribe_to_events(add_slug, [BeforeCreate], model=Article)
        config.add_service(toggle("fan", "/articles/{slug}/favorite", Article, "fans", "article"))
        config.add_service(
            toggle("follow", "/profiles/{username}/follow", User, "followers", "profile")
        )

    return configure
