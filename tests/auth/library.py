"""Shelves that anyone may read, holding notes (ruled by `item_filter`) and deeds (by `_acl`).

Cards are notes that the database serves, with no index. Marks are for anyone, and point at notes.
"""

import transaction
from pyramid.authorization import ALL_PERMISSIONS, Allow, Deny, Everyone

from nefertari.acl import DocumentACLMixin, authenticated_userid
from tests.auth.support import acl_for, declare_user, model

NOBODY_ELSE = (Deny, Everyone, ALL_PERMISSIONS)
COUNTS = ("note_count", "deed_count", "card_count")


def own_rows(acl, permission):
    """Users read their own and the shared rows, and change only their own."""
    user = acl.request.user
    if user is not None and user.is_admin(user):
        return None
    own = [] if user is None else [authenticated_userid(acl.request)]
    return {"author": [*own, "shared"] if permission == "view" else own}


def creator_only(acl, item):
    return [(Allow, authenticated_userid(acl.request), ALL_PERMISSIONS), NOBODY_ELSE]


def declare(eng, is_full=False):
    """With `is_full`, shelves have counts, and the others dicts, points and semantic fields."""

    class Text:
        _public_fields = ["id", "title"]
        _auth_fields = ["id", "title", "body", "stars", "author", "shelf", "_acl"]
        _hidden_fields = ["pin"]

        id = eng.StringField(primary_key=True)
        title = eng.StringField()
        body = eng.TextField()
        stars = eng.IntegerField()
        author = eng.StringField()
        remark = eng.StringField()
        cost = eng.IntegerField()
        pin = eng.StringField()
        if is_full:
            _auth_fields += ["labels", "spot"]
            labels = eng.DictField(index=True)
            audit = eng.DictField(index=True)
            spot, home = eng.GeoPointField(), eng.GeoPointField()

    class Note(Text, eng.ESBaseDocument):
        __tablename__ = "notes"
        _semantic_fields = ["title", "body"] if is_full else []
        author = eng.ChoiceField(choices=["ann", "bob", "shared"])

    class Card(Text, eng.BaseDocument):
        __tablename__ = "cards"

    class Deed(DocumentACLMixin, Text, eng.ESBaseDocument):
        __tablename__ = "deeds"
        _semantic_fields = ["title", "remark"] if is_full else []

    class Shelf(eng.ESBaseDocument):
        __tablename__ = "shelves"
        _nested_relationships = ["notes", "deeds"]
        _public_fields = ["id", "title", "notes", *(COUNTS if is_full else ())]
        _auth_fields = [*_public_fields, "deeds", "cards"]

        id = eng.StringField(primary_key=True)
        title = eng.StringField()
        remark = eng.StringField()
        notes = eng.Relationship(document="Note", backref_name="shelf")
        deeds = eng.Relationship(document="Deed", backref_name="shelf")
        cards = eng.Relationship(document="Card", backref_name="shelf")
        if is_full:
            note_count = eng.CountField("notes")
            deed_count = eng.CountField("deeds")
            card_count = eng.CountField("cards")

    class Mark(eng.ESBaseDocument):
        __tablename__ = "marks"
        _nested_relationships = ["note", "card"]
        _public_fields = _auth_fields = ["id", "title", "note", "card"]

        id = eng.StringField(primary_key=True)
        title = eng.StringField()
        note = eng.Relationship(document="Note", uselist=False)
        card = eng.Relationship(document="Card", uselist=False)

    user = declare_user(eng)

    def configure(config, root):
        root.add("user", "users", model=user, factory=acl_for(user))
        root.add("note", "notes", model=Note, factory=acl_for(Note, item_filter=own_rows))
        root.add("card", "cards", model=Card, factory=acl_for(Card, item_filter=own_rows))
        root.add("deed", "deeds", model=Deed, factory=acl_for(Deed, item_acl=creator_only))
        root.add("mark", "marks", model=Mark, factory=acl_for(Mark))
        shelves = root.add(
            "shelf", "shelves", id_name="shelf_id", model=Shelf, factory=acl_for(Shelf)
        )
        shelves.add(
            "note", "notes", id_name="id", model=Note, factory=acl_for(Note, item_filter=own_rows)
        )

    return configure


def acl_like(author):
    """The ACL that means what `own_rows` does."""
    if author == "shared":
        return [(Allow, Everyone, "view"), NOBODY_ELSE]
    return [(Allow, author, ALL_PERMISSIONS), NOBODY_ELSE]


def stock(api, authors=("ann", "bob", "shared", "bob", "ann", "bob")):
    """One shelf, with rows "0", "1"... of each kind by these authors."""
    with transaction.manager:
        shelf = model(api, "Shelf")(id="top", title="top shelf", remark="dusty").save()
        for name in ("Note", "Card", "Deed"):
            for number, author in enumerate(authors):
                extra = {"_acl": acl_like(author)} if name == "Deed" else {}
                model(api, name)(
                    id=str(number),
                    title=f"title {author}",
                    body=f"body{number}",
                    stars=number,
                    author=author,
                    remark="confidential",
                    cost=100 + number,
                    pin="swordfish",
                    shelf=shelf,
                    **extra,
                ).save()
