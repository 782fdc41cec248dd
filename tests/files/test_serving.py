"""What is accepted, who may send and fetch it, and how it is served."""

import pytest
from pyramid.exceptions import ConfigurationError
from pyramid.response import Response

from nefertari import events
from nefertari.acl import CollectionACL, authenticated_userid
from nefertari.cors import CorsPolicy, set_route_policy
from nefertari.resource import WireFormat
from nefertari.services import endpoint
from nefertari.shapes import Value
from nefertari.view import ModelView
from tests.auth.support import ADMINS, SETTINGS, OpenACL, admin, caller, declare_user, member
from tests.files.support import JPEG, PDF, PNG, SVG, form, send, send_counted, stored

pytestmark = pytest.mark.local

ZIP = b"PK\x03\x04" + bytes(60)
HTML = b"\n <!DOCTYPE html><script>alert(1)</script>"
#: The name, content and declared type of a file, and the type that it gets.
TYPES = [
    ("a.png", PNG, "image/png", "image/png"),
    ("a.png", JPEG, "image/png", "image/jpeg"),
    ("a", PNG, "application/octet-stream", "image/png"),
    ("a.png", HTML, "image/png", "text/html"),
    ("a.png", SVG, "image/png", "image/svg+xml"),
    ("a.svg", SVG, "image/svg+xml", "image/svg+xml"),
    ("a.png", b"<!---->" * 1000 + b"<b>", "image/png", "text/plain"),
    ("a.png", bytes(9), "image/x-mine", "application/octet-stream"),
    ("a.png", b"", "image/png", "application/octet-stream"),
    ("a.pdf", PDF, "application/pdf", "application/pdf"),
    ("a.pdf", b"no pdf", "application/pdf", "text/plain"),
    ("cars.csv", b"BMW,3\n", "text/csv; charset=utf-8", "text/csv"),
    ("cars.csv", b"Audi,\xe9\n", "application/vnd.ms-excel", "text/csv"),
    ("a.txt", bytes(9), "text/plain", "application/octet-stream"),
    ("a.json", b"{}", "application/octet-stream", "application/json"),
    ("a.zip", ZIP, "application/x-zip-compressed", "application/zip"),
    ("a.jar", ZIP, "application/java-archive", "application/java-archive"),
    ("a.stl", bytes(9), "model/stl", "model/stl"),
    ("a.mht", b"From: a", "multipart/related", "multipart/related"),
    ("a.txt", "é".encode("utf-16"), "text/plain; charset=utf-16", "text/plain"),
    ("a", b"text", "te<x>t/\u00e9", "text/plain"),
]
#: As sent, as kept, and in Content-Disposition.
NAMES = [
    ("../../etc/passwd", "passwd", 'filename="passwd"'),
    ("C:\\Users\\ann\\a.txt", "a.txt", 'filename="a.txt"'),
    ("..", "file", 'filename="file"'),
    ("a%22;%0D%0AX: b", 'a";X: b', "filename=\"a__X_ b\"; filename*=UTF-8''a%22%3BX%3A%20b"),
    ("crème\u202e.txt", "crème.txt", "filename=\"cr_me.txt\"; filename*=UTF-8''cr%C3%A8me.txt"),
    ("n" * 500 + ".txt", "n" * 251 + ".txt", f'filename="{"n" * 251}.txt"'),
]


@pytest.fixture
def api(eng, make_files_api):
    class Post(eng.BaseDocument):
        __tablename__ = "posts"
        id = eng.IdField(primary_key=True)
        title = eng.StringField()
        any = eng.FileField(max_size=100_000)
        image = eng.FileField(content_types=["image/*"], max_size=10_000_000)
        own = eng.FileField(max_size=10, validation=lambda file: b"x" not in file.open().read())

    def configure(config, root):
        root.add("post", "posts", model=Post)
        for name, pattern in (("own", "/posts/{id}/own"), ("rest", "/*rest")):
            config.add_route(name, pattern)
            config.add_view(lambda request: Response(request.matched_route.name), route_name=name)

    return make_files_api(configure, **{"nefertari.max_body_size": "5000"})


def test_types_and_names(api):
    for name, content, declared, expected in TYPES:
        file = send(api, "POST", "/posts", 201, any=(name, content, declared)).json["any"]
        assert file["content_type"] == expected, (name, declared)
        served, is_plain = api.get(file["url"]), expected in ("image/png", "image/jpeg")
        assert (served.body, served.headers["Content-Type"]) == (content, expected)
        assert served.headers["X-Content-Type-Options"] == "nosniff"
        assert served.content_disposition.startswith("inline" if is_plain else "attachment")
        send(api, "POST", "/posts", 201 if is_plain else 400, image=(name, content, declared))
    send(api, "POST", "/posts", 400, image=("a.html", PNG, "text/html"))
    send(api, "POST", "/posts", 400, own=("a", b"x"))
    for sent, kept, disposition in NAMES:
        file = send(api, "POST", "/posts", 201, any=(sent, b"text")).json["any"]
        assert file["name"] == kept
        assert api.get(file["url"]).content_disposition == f"attachment; {disposition}"


def test_ranges_and_conditions(api):
    url = send(api, "POST", "/posts", 201, any=("a", b"0123456789")).json["any"]["url"]
    tag = api.get(url).headers["ETag"]
    whole = (200, b"0123456789", None)
    for headers, expected in [
        ({"Range": "bytes=2-4"}, (206, b"234", "bytes 2-4/10")),
        ({"Range": "bytes=8-"}, (206, b"89", "bytes 8-9/10")),
        ({"Range": "bytes=8-99", "If-Range": tag}, (206, b"89", "bytes 8-9/10")),
        ({"Range": "bytes=-3"}, (206, b"789", "bytes 7-9/10")),
        ({"Range": "bytes=-99"}, (206, b"0123456789", "bytes 0-9/10")),
        ({"Range": "bytes=2-4", "If-Range": '"older"'}, whole),
        ({"Range": "bytes=4-2"}, whole),
        ({"Range": "bytes=0-1,4-5"}, whole),
        ({"If-None-Match": f'"older", W/{tag}'}, (304, b"", None)),
        ({"If-None-Match": '"older"', "If-Match": tag, "Accept": "text/html"}, whole),
    ]:
        got = api.get(url, headers=headers)
        assert (got.status_code, got.body, got.headers.get("Content-Range")) == expected, headers
    refused = api.get(url, headers={"Range": "bytes=10-"}, status=416)
    assert refused.headers["Content-Range"] == "bytes */10"
    api.get(url, headers={"If-Match": '"older"'}, status=412)
    head = api.head(url)
    assert (head.body, head.content_length, head.headers["ETag"]) == (b"", 10, tag)
    api.delete(url, status=405)
    api.get("/posts/1/image", status=404)
    api.get("/posts/2/any", status=404)
    assert api.get("/posts/1/own").text == "own"
    send(api, "PATCH", "/posts/1", 200, any=("a", b"new"))
    assert api.get(url, headers={"If-None-Match": tag}).body == b"new"


def test_bodies_that_are_too_large_or_broken(api):
    large = bytes(5_000_000)
    for is_chunked in (False, True):
        refused, read = send_counted(api, "POST", "/posts", form(any=("a", large)), is_chunked)
        assert (refused.status_code, refused.json["errors"][0]["name"]) == (413, "any")
        assert read < 400_000
        made, _ = send_counted(api, "POST", "/posts", form(image=("a", PNG + large)), is_chunked)
        assert made.json["image"]["size"] == len(PNG + large)
    refused, read = send_counted(api, "POST", "/posts", form(image=("a", PNG + large * 3)))
    assert (refused.status_code, read) == (413, 0)
    api.delete("/posts")
    send(api, "POST", "/posts", 413, title="x" * 5001)
    send(api, "POST", "/posts", 413, title=("a", bytes(5001)))
    good = form(any=("a", b"text"))
    for body in (
        good[:-12],
        good.replace(b"--cut--\r\n", good),
        good.replace(b'"a"', b'"\xff"'),
        good.replace(b"Content-Disposition", b"Content"),
        good.replace(b' name="any";', b""),
        b"nonsense",
        form(title=("a", b"text")),
        form(any="text"),
        form(other=("a", b"text")),
        form(_json="[]", any=("a", b"text")),
        form(_json="{", any=("a", b"text")),
        form(_json='{"_expand": {}, "_upsert": 1, "_refresh_index": [{}]}', any=("a", b"text")),
    ):
        assert send_counted(api, "POST", "/posts", body)[0].status_code == 400, body
    assert stored(api) == []


def test_permissions(eng, make_files_api):
    class Shelf(eng.ESBaseDocument):
        __tablename__ = "shelves"
        _public_fields = _auth_fields = ["id", "is_open", "docs"]
        _nested_relationships = ["docs"]
        id = eng.IdField(primary_key=True)
        is_open = eng.BooleanField()
        owner = eng.StringField()
        docs = eng.Relationship(document="Doc", backref_name="shelf")

        @classmethod
        def row_rule(cls, request, permission):
            mine = {"owner": authenticated_userid(request)}
            return [mine, {"is_open": True}] if permission == "view" else mine

    class Doc(eng.BaseDocument):
        __tablename__ = "docs"
        _public_fields = ["id", "cover"]
        _auth_fields = ["id", "cover", "text"]
        id = eng.IdField(primary_key=True)
        cover = eng.FileField()
        text = eng.FileField()
        review = eng.FileField()
        secret = eng.FileField(hidden=True)

    def configure(config, root):
        shelves = root.add("shelf", "shelves", model=Shelf, factory=OpenACL)
        shelves.add("doc", "docs", model=Doc, factory=OpenACL)

    declare_user(eng)
    api = make_files_api(configure, **SETTINGS)
    ann, bob, root, nobody = member(api, "ann"), member(api, "bob"), admin(api), caller(api)
    for key in (1, 2):
        ann.post_json("/shelves", {"is_open": key == 1})
        send(ann, "POST", f"/shelves/{key}/docs", 201, cover=("a", PNG), text=("a", PDF))
    send(ann, "PATCH", "/shelves/1/docs/1", 403, review=("a", PDF))
    root.post_json("/shelves", {"is_open": True})
    send(root, "POST", "/shelves/3/docs", 201, review=("a", PDF), secret=("a", PDF))

    for path, statuses in {
        "1/docs/1/cover": (200, 200, 200),
        "1/docs/1/text": (200, 200, 404),
        "2/docs/2/cover": (200, 404, 404),
        "1/docs/2/cover": (404, 404, 404),
        "3/docs/3/review": (404, 404, 404),
    }.items():
        for client, status in zip((ann, bob, nobody), statuses, strict=True):
            client.get(f"/shelves/{path}", status=status)
            client.head(
                f"/shelves/{path}", headers={"If-None-Match": "*"}, status=[304, 404][status > 200]
            )
    root.get("/shelves/3/docs/3/review", status=200)
    root.get("/shelves/3/docs/3/secret", status=404)
    assert (
        nobody.get("/shelves/1/docs/1/text", status=404).json["message"] == "This Doc has no text"
    )

    shown = [
        ann.get("/shelves/2/docs/2").json,
        ann.get("/shelves/2/docs").json["data"][0],
        ann.get("/shelves/2").json["docs"][0],
        ann.get("/shelves?_sort=id").json["data"][1]["docs"][0],
    ]
    for doc in shown:
        assert str(doc["cover"]["url"]).startswith("http://localhost/shelves/2/docs/2/cover?")

    before, body = stored(api), form(cover=("a", bytes(2_000_000)))
    for client, method, path, status in [
        (nobody, "POST", "/shelves/1/docs", 403),
        (bob, "POST", "/shelves/2/docs", 404),
        (bob, "PATCH", "/shelves/2/docs/2", 404),
        (bob, "PUT", "/shelves/1/docs/1", 403),
    ]:
        refused, read = send_counted(client, method, path, body)
        assert (refused.status_code, read) == (status, 0), (method, path)
    refused, read = send_counted(
        ann, "PATCH", "/shelves/1/docs/1", body.replace(b"cover", b"review")
    )
    assert (refused.status_code, read < 400_000) == (403, True)
    foreign = {"Origin": "http://elsewhere.example"}
    send(ann, "PATCH", "/shelves/1/docs/1", 403, foreign, cover=("a", JPEG))
    assert stored(api) == before


def test_declarations_that_cannot_work(eng):
    for options in (
        {"content_types": ["png"]},
        {"max_size": "5MB"},
        {"max_size": 0},
        {"unique": True},
    ):
        with pytest.raises(ConfigurationError, match="FileField"):
            eng.FileField(**options)
    with pytest.raises(ConfigurationError, match="cannot hold files"):
        eng.ListField(item_type=eng.FileField)


def test_singular_resources_shapes_and_events(eng, make_files_api):
    class Person(eng.BaseDocument):
        __tablename__ = "people"
        _nested_relationships = ["profile"]
        id = eng.StringField(primary_key=True)
        photo = eng.FileField()
        scan = eng.FileField()
        profile = eng.Relationship(document="Profile", uselist=False, backref_name="person")

    class Profile(eng.BaseDocument):
        __tablename__ = "profiles"
        id = eng.IdField(primary_key=True)
        banner = eng.FileField()
        draft = eng.FileField()

        def to_dict(self, **options):
            return {**super().to_dict(**options), "has_banner": self.banner is not None}

    @endpoint("show", shape={"picture": Value(source="photo.url")})
    class Cards(ModelView):
        Model = Person

    def configure(config, root):
        root.add("person", "people", model=Person).add("profile", model=Profile)
        root.add("card", "cards", view=Cards)
        config.subscribe_to_events(
            lambda event: event.response.pop("draft"), [events.AfterShow], model=Profile
        )

    api, file = make_files_api(configure), ("a.png", PNG)
    send(api, "POST", "/people", 201, id="zoë b", photo=file, scan=file)
    send(api, "POST", "/people/zo%C3%AB%20b/profile", 201, banner=file, draft=file)
    person = api.get("/people").json["data"][0]
    url = person["profile"]["banner"]["url"]
    assert url.startswith("http://localhost/people/zo%C3%AB%20b/profile/banner?")
    assert api.get(url).body == PNG
    api.get(person["profile"]["draft"]["url"], status=404)
    assert api.get(api.get("/cards/zo%C3%AB%20b").json["picture"]).body == PNG
    api.get("/cards/zo%C3%AB%20b/scan", status=404)
    tag = api.get(person["_self"], headers={"Host": "other.example"}).headers["ETag"]
    api.patch_json(person["_self"], {"scan": None}, headers={"If-Match": tag}, status=200)


def test_a_url_that_admits_the_caller_and_has_the_items_cors(eng, make_files_api):
    class Shelf(eng.BaseDocument):
        __tablename__ = "shelves"
        _public_fields = _auth_fields = ["id", "docs"]
        id = eng.IdField(primary_key=True)
        docs = eng.Relationship(document="Doc", backref_name="shelf")

    class Doc(eng.BaseDocument):
        __tablename__ = "docs"
        _public_fields = _auth_fields = ["id", "cover"]
        id = eng.IdField(primary_key=True)
        cover = eng.FileField()

    class ForAdmins(CollectionACL):
        __acl__ = (ADMINS,)

    def configure(config, root):
        wire = WireFormat(item_key="doc", challenge="Bearer")
        root.add("doc", "docs", model=Doc, factory=ForAdmins, wire_format=wire)
        shelves = root.add("shelf", "shelves", model=Shelf, factory=OpenACL)
        docs = shelves.add("doc", "docs", model=Doc, factory=OpenACL)
        set_route_policy(config.registry, docs.action_route_map["show"], CorsPolicy(["*"]))

    declare_user(eng)
    api = make_files_api(configure, **SETTINGS)
    root, nobody = admin(api), caller(api)
    root.post_json("/shelves", {})
    send(root, "POST", "/shelves/1/docs", 201, cover=("a", PNG))
    url = nobody.get("/shelves/1/docs/1").json["cover"]["url"]
    served = nobody.get(url, headers={"Origin": "http://a.example"})
    assert (served.body, served.headers["Access-Control-Allow-Origin"]) == (PNG, "http://a.example")
    assert root.get(root.get("/docs/1").json["doc"]["cover"]["url"]).body == PNG
    assert nobody.get("/docs/1/cover", status=401).headers["WWW-Authenticate"] == "Bearer"
