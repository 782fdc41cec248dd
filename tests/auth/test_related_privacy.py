"""Counts, and filters through relationships, under row rules and ACLs."""

import pytest
import transaction
from pyramid.authorization import Allow, Authenticated, Deny, Everyone

from nefertari.acl import CollectionACL
from tests.auth.support import ADMINS, acl_for, admin, caller, column, declare_user, member, model

#: For each post, how many of its comments are approved and how many are not.
COMMENTS = {1: (1, 9), 2: (3, 0), 3: (0, 5), 4: (1, 0), 5: (2, 1)}


@pytest.fixture
def api(eng, secured):
    """Comments have a row rule, votes are for those logged in, and each note has its own ACL."""

    class Part:
        _public_fields = _auth_fields = ["id", "text", "post"]
        id = eng.IntegerField(primary_key=True)
        text = eng.StringField()
        approved = eng.BooleanField()

    class Comment(Part, eng.BaseDocument):
        @classmethod
        def row_rule(cls, request, permission):
            user = request.user
            return None if user and user.is_admin(user) else {"approved": True}

    class Vote(Part, eng.BaseDocument):
        pass

    class Note(Part, eng.BaseDocument):
        pass

    class Post(eng.ESBaseDocument):
        _rank_by = "comment_count"
        _public_fields = _auth_fields = [
            *("id", "title", "comments", "votes", "notes"),
            *("comment_count", "vote_count", "note_count", "listed_vote_count"),
        ]
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField()
        comments = eng.Relationship("Comment", backref_name="post")
        votes = eng.Relationship("Vote", backref_name="post")
        notes = eng.Relationship("Note", backref_name="post")
        comment_count = eng.CountField("comments")
        listed_vote_count = eng.CountField("votes")
        # The same rows, in lists that only admins read
        vote_count = eng.CountField("private_votes")
        note_count = eng.CountField("private_notes")
        private_votes = eng.Relationship("Vote")
        private_notes = eng.Relationship("Note")

    def if_approved(acl, item):
        return [ADMINS, (Allow if item.approved else Deny, Everyone, "view")]

    def busy(request):
        found = Post.get_collection(comment_count__gte=2, **{"comments.text": "c"})
        return {str(post.id): post.comment_count for post in found}

    def forward(request):
        of_view = {"notes.approved": True}
        return [post.id for post in Post.get_collection(**request.GET, **of_view)]

    def configure(config, root):
        config.add_route("forward", "/forward")
        config.add_view(forward, route_name="forward", renderer="json")
        members = acl_for(Vote, CollectionACL, __acl__=(ADMINS, (Allow, Authenticated, "view")))
        root.add("post", "posts", model=Post, factory=acl_for(Post))
        root.add("comment", "comments", model=Comment, factory=acl_for(Comment))
        root.add("vote", "votes", model=Vote, factory=members)
        root.add("note", "notes", model=Note, factory=acl_for(Note, item_acl=if_approved))
        config.add_route("busy", "/busy")
        config.add_view(busy, route_name="busy", renderer="json")

    declare_user(eng)
    api = secured(configure, **{"nefertari.max_related_rows": "14"})
    with transaction.manager:
        Post._create_many({"id": key, "title": "news " + "zyxwv"[key - 1]} for key in COMMENTS)
        rows = [
            {"id": key * 100 + n, "post": key, "text": "c", "approved": n < shown}
            for key, (shown, hidden) in COMMENTS.items()
            for n in range(shown + hidden)
        ]
        for name in ("Comment", "Note"):
            model(api, name)._create_many(rows)
        Vote(id=1, post=3, text="c").save()
        for post in Post.get_collection():
            post.update({"private_votes": list(post.votes), "private_notes": list(post.notes)})
    return api


def test_only_rows_that_the_caller_may_read_count(api):
    guest, ann, root = caller(api), member(api, "ann"), admin(api)

    def ids(client, query):
        return column(client.get(f"/posts?{query}"), "id")

    assert column(root.get("/posts"), "comment_count") == [10, 3, 5, 1, 3]
    assert ids(root, "_sort=-comment_count") == ids(root, "_search=news") == [1, 3, 2, 5, 4]
    for kind in ("comment", "note"):
        name = f"{kind}_count"
        assert column(guest.get(f"/posts?_fields={name}"), name) == [1, 3, 0, 1, 2]
        assert guest.get("/posts/1").json[name] == 1
        # There are more rows than the limit, and the guest must not learn that.
        assert ids(guest, f"{kind}s.text=c") == [1, 2, 4, 5]
        assert ids(guest, f"{name}__lt=1") == ids(guest, f"{kind}s.text__ne=c") == [3]
        assert ids(guest, f"_sort=-{name}") == [2, 5, 1, 4, 3]
    root.get("/posts?comments.text=c", status=400)
    assert guest.get("/comments/100?_expand=post").json["post"]["comment_count"] == 1
    assert column(guest.get("/comments?post.comment_count=1"), "id") == [100, 400]
    assert ids(guest, "_search=news") == [1, 2, 3, 4, 5]
    assert guest.get("/busy").json == {"2": 3, "5": 2}

    # Pages in the order of a lowered count
    page = guest.get("/posts?_sort=comment_count,title&_start=2&_limit=2&id__gt=0").json
    assert ([row["id"] for row in page["data"]], page["total"]) == ([1, 5], 5)
    walked, url = [], "/posts?_sort=-comment_count,title&_limit=1&_cursor="
    while url:
        page = ann.get(url).json
        walked, url = walked + [row["id"] for row in page["data"]], page["next"]
    assert walked == [2, 5, 4, 1, 3]
    exported = ann.get("/posts?_format=csv&_fields=comment_count&_sort=comment_count").text
    assert [line.split(",")[0] for line in exported.split()] == ["comment_count", *"01123"]
    for query in ("_sort=id,note_count", "_facets=note_count", "_aggs.a.max.field=vote_count"):
        guest.get(f"/posts?{query}", status=403)
    ann.delete("/posts?_sort=comment_count&_limit=1", status=403)

    # A model whose ACL keeps the caller out
    assert column(guest.get("/posts"), "vote_count") == [0] * 5
    assert ids(guest, "listed_vote_count=1") == ids(guest, "_exists_=votes") == [3]
    assert (ids(guest, "vote_count=1"), ids(ann, "vote_count=1")) == ([], [3])
    assert ids(ann, "votes.text=c") == [3]
    for query in ("votes.text=c", "votes.text=none", "q=votes.text:c", "comments.post.votes.id=1"):
        guest.get(f"/posts?{query}", status=403)

    # A field that they may not read is unknown, however deep it is
    for path in ("comments.{}", "comments.post." * 3 + "comments.{}"):
        closed, unknown = (
            ann.get(f"/posts?{path.format(name)}=true", status=400).json["errors"][0]["description"]
            for name in ("approved", "approvee")
        )
        assert closed.replace("approved", "approvee") == unknown

    # Also in a view that hands its query string to the model
    assert guest.get("/forward?comments.text=c").json == [1, 2, 4, 5]
    assert root.get("/forward?_exists_=votes.approved").json == []
    for query in ("comments.approved=true", "_exists_=id,votes.approved", "private_votes.id=1"):
        ann.get(f"/forward?{query}", status=400)

    ann.patch_json("/posts?comments.id=300", {"title": "old"})
    ann.patch_json("/posts?comment_count=0", {"title": "quiet"})
    assert (ids(root, "title=old"), ids(root, "title=quiet")) == ([], [3])
