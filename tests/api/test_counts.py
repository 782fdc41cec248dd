"""`CountField`, after each kind of change."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import transaction
from pyramid.exceptions import ConfigurationError
from webtest import TestApp

from tests.query.library import check


@pytest.fixture
def api(eng, make_api):
    class Post(eng.ESBaseDocument):
        _nested_relationships = ["blog"]
        _rank_by = "comment_count"
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField()
        comment_count = eng.CountField("comments")
        tag_count = eng.CountField("tags")
        tags = eng.Relationship("Tag", backref_name="posts", backref_uselist=True)
        blog = eng.Relationship("Blog", uselist=False, backref_name="posts", backref_uselist=True)

    class Blog(eng.BaseDocument):
        _hidden_fields = ["posts"]
        id = eng.IntegerField(primary_key=True)
        post_count = eng.CountField("posts")

    class Tag(eng.BaseDocument):
        id = eng.StringField(primary_key=True)
        post_count = eng.CountField("posts")

    class Comment(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)
        reply_count = eng.CountField("replies")
        post = eng.Relationship(
            "Post", uselist=False, backref_name="comments", backref_uselist=True, ondelete="CASCADE"
        )
        parent = eng.Relationship(
            "Comment",
            uselist=False,
            backref_name="replies",
            backref_uselist=True,
            ondelete="CASCADE",
        )

    models = {"post/posts": Post, "blog/blogs": Blog, "tag/tags": Tag, "comment/comments": Comment}
    api = make_api(models, **{"nefertari.defaults": "1.1", "retry.attempts": "20"})
    api.post_json("/blogs", {"id": 1})
    api.post_json("/tags", [{"id": "a"}, {"id": "b"}])
    api.post_json("/posts", [{"id": n, "title": "news", "blog": 1} for n in (1, 2, 3)])
    return api


def expect(api, collection, name, counts):
    """The counts by key: in pages and items, and to filters and sorts."""
    rows = api.get(f"/{collection}?_sort=-{name}").json["data"]
    assert [(row["id"], row[name]) for row in rows] == sorted(counts.items(), key=lambda c: -c[1])
    key, count = max(counts.items())
    assert api.get(f"/{collection}/{key}").json[name] == count
    check(api, {f"{name}={count}": [k for k in counts if counts[k] == count]}, [collection])


def test_a_count_follows_every_change(api):
    def comments(*counts):
        expect(api, "posts", "comment_count", dict(enumerate(counts, 1)))

    comments(0, 0, 0)
    api.post_json("/comments", {"id": 1, "post": 2})
    api.post_json("/comments", [{"id": n, "post": 3} for n in range(2, 62)])
    comments(0, 1, 60)
    api.patch_json("/comments/2", {"post": 1, "parent": 1})
    api.patch_json("/comments?id__gt=51", {"post": 2, "parent": 2})
    comments(1, 11, 49)
    check(api, {"reply_count__gt=0&_sort=-reply_count": [2, 1]}, ["comments"], ordered=True)
    api.post_json("/comments?_upsert=id", [{"id": 3, "post": 1}, {"id": 70, "post": 1}])
    api.delete("/comments?id__gt=41&post=3")
    comments(3, 11, 38)
    check(api, {"_search=news": [3, 2, 1]}, ["posts"], ordered=True)
    assert api.get("/posts?_facets=comment_count").json["facets"] == {
        "comment_count": {"min": 3, "max": 38}
    }
    assert api.get("/posts?_aggs.n.sum.field=comment_count").json == {"n": {"value": 52}}
    api.delete("/comments/1")  # and its replies, and theirs
    comments(2, 0, 38)

    def post_comment(key):
        return TestApp(api.app).post_json("/comments", {"id": key, "post": 2}).status_code

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(post_comment, range(100, 109))) == {201}
    comments(2, 9, 38)

    api.patch_json("/posts/1", {"tags": ["a", "b"]})
    api.patch_json("/tags/b", {"posts": [1, 2]})
    expect(api, "posts", "tag_count", {1: 2, 2: 1, 3: 0})
    check(api, {"tags.post_count=1": [1], "blog.post_count=3": [1, 2, 3]}, ["posts"])
    api.delete("/posts/1")
    expect(api, "tags", "post_count", {"a": 0, "b": 1})
    api.delete("/tags/b")
    expect(api, "posts", "tag_count", {2: 0, 3: 0})
    blogs = [row["blog"] for row in api.get("/posts?blog.post_count=2").json["data"]]
    assert [(blog["post_count"], "posts" in blog) for blog in blogs] == [(2, False)] * 2

    # It is read-only, and an item can be sent back.
    item = api.get("/posts/2").json
    assert api.put_json("/posts/2", {**item, "blog": 1, "comment_count": 5}).json == item
    assert api.post_json("/posts", {"id": 4, "comment_count": 5}).json["comment_count"] == 0
    check(api, {"comment_count=many": "400 comment_count", "_missing_=tag_count": []}, ["posts"])
    schemas = api.get("/openapi.json").json["components"]["schemas"]
    for name in ("Post", "PostCreate"):
        described = schemas[name]["properties"]["comment_count"]
        assert (described["type"], described["readOnly"]) == ("integer", True)
    Post = api.nefertari.catalog.schemas["Post"].model
    with transaction.manager:
        found = Post.get_collection(comment_count__gt=0, _sort="-comment_count")
        assert [post.comment_count for post in found] == [38, 9]
        post = Post.get_item(comment_count=9)
        assert post.to_dict()["comment_count"] == 9
        with pytest.raises(AttributeError):
            post.comment_count = 1


@pytest.mark.local
@pytest.mark.parametrize("counted", ["parnts", "parent", "id"])
def test_it_counts_a_list_of_rows(eng, make_api, counted):
    class Node(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        parent = eng.Relationship("Node", uselist=False, backref_name="kids", backref_uselist=True)
        size = eng.CountField(counted)

    with pytest.raises(ConfigurationError, match=f"Node.size counts '{counted}'.*has: kids"):
        make_api({"node/nodes": Node})
