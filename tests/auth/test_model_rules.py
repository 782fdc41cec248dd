"""`row_rule`: one declaration on a model holds at every URL, in services and in model methods."""

import datetime as dt
import logging
import time

import pytest
import transaction
from pyramid.exceptions import ConfigurationError

from nefertari.acl import authenticated_userid, without_row_rules
from nefertari.elasticsearch import ES
from nefertari.services import Service, action
from nefertari.view import BaseView, ModelView
from tests.auth.support import (
    OpenACL,
    acl_for,
    admin,
    caller,
    column,
    declare_user,
    member,
    records,
)

V1_1 = {"nefertari.defaults": "1.1", "auth_tkt_secret": "s" * 32}


def ids(reply):
    return sorted(column(reply, "id"))


def values(api, name, field):
    return {row["id"]: row[field] for row in records(api, name)}


def run(config, function):
    """Serve `function(body)` at POST /run."""
    service = Service(name="run", path="/run", factory=OpenACL)
    service.post()(lambda request: function(request, request.json_body))
    config.add_service(service)


@pytest.fixture
def office(eng, secured):
    """Tenant a has ann and project 1 with task 1. Tenant b has bob, project 2 and task 2."""
    declare_user(eng, _auth_fields=["username", "nickname", "tenant"], tenant=eng.StringField())

    class Project(eng.ESBaseDocument):
        _auth_fields = ["id", "name", "tenant", "tasks", "archived"]
        _nested_relationships = ["tasks"]
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        tenant = eng.StringField(required=True)
        archived = eng.BooleanField(default=False)

        @classmethod
        def row_rule(cls, request, permission):
            return {"tenant": request.user.tenant, "archived__ne": True}

    class Task(eng.ESBaseDocument):
        _auth_fields = ["id", "name", "project", "project_id"]
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        project_id = eng.ForeignKeyField(ref_document="Project", ref_column="project.id")
        project = eng.Relationship(
            document="Project", uselist=False, backref_name="tasks", backref_uselist=True
        )

        @classmethod
        def row_rule(cls, request, permission):
            return {"project.tenant": request.user.tenant, "project.archived__ne": True}

    class Board(eng.ESBaseDocument):
        _auth_fields = ["id", "tasks"]
        _nested_relationships = ["tasks"]
        id = eng.IntegerField(primary_key=True)
        tasks = eng.Relationship(document="Task", backref_name="boards", backref_uselist=True)

    class ProjectsView(ModelView):
        Model = Project

        @action()
        def peek(self, **kwargs):
            return Project.get_item(id=self._json_params["other"])

        def perform_delete(self, item):
            item.update({"archived": True})

    class LooseView(BaseView):
        Model = Task

        def index(self, **kwargs):
            return Task.get_collection()

        def update(self, project_id, id):
            return Task.get_item(id=id).update(self._json_params)

    calls = {}

    def configure(config, root):
        root.default_factory = OpenACL
        projects = root.add("project", "projects", view=ProjectsView)
        projects.add("task", "tasks", model=Task)
        projects.add("chore", "chores", view=LooseView)
        root.add("venture", "ventures", model=Project)
        root.add("task", "tasks", model=Task)
        root.add("board", "boards", model=Board)
        run(config, lambda request, body: calls["next"]())

    api = secured(configure)
    with transaction.manager:
        for key, tenant in ((1, "a"), (2, "b")):
            project = Project(id=key, name=f"plan {tenant}", tenant=tenant).save()
            Task(id=key, name=f"job {tenant}", project=project).save()
        Board(id=1, tasks=[1, 2]).save()
    ann = member(api, "ann", tenant="a")

    def in_service(function, status=200):
        calls["next"] = function
        return ann.post_json("/run", {}, status=status).json

    ann.in_service, ann.api, ann.models = in_service, api, (Project, Task, Board)
    return ann


def test_the_rule_holds_at_every_url(office):
    ann = office
    for url in ("/projects", "/ventures", "/tasks", "/projects/1/tasks", "/projects/1/chores"):
        assert ids(ann.get(url)) == [1], url
    assert ann.get("/projects,tasks?q=b").json["total"] == 0
    assert [task["id"] for task in ann.get("/boards/1").json["tasks"]] == [1]
    for url in ("/projects/2", "/ventures/2", "/tasks/2", "/projects/1/chores/2"):
        ann.patch_json(url, {"name": "taken"}, status=404)
    ann.get("/projects/2/tasks", status=404)
    ann.post_json("/projects/1/peek", {"other": 2}, status=404)
    assert "1 Task" in ann.patch_json("/tasks", {"name": "mine"}).json["message"]
    assert values(ann.api, "Task", "name") == {1: "mine", 2: "job b"}
    assert caller(ann.api).get("/projects").json["total"] == 0
    caller(ann.api).get("/projects/1", status=404)


def test_a_written_row_must_pass_the_rule(office):
    ann = office
    assert ann.post_json("/projects", {"id": 3}).json["tenant"] == "a"
    assert ann.put_json("/projects/3", {"name": "kept"}).json["tenant"] == "a"
    refused = ann.post_json("/projects", {"id": 4, "tenant": "b"}, status=403)
    assert [problem["name"] for problem in refused.json["errors"]] == ["tenant"]
    ann.post_json("/projects", [{"id": 4}, {"id": 5, "tenant": "b"}], status=403)
    for url in ("/projects/1", "/ventures/1", "/projects?id=1"):
        ann.patch_json(url, {"tenant": "b"}, status=403)
    ann.post_json("/tasks", {"id": 3}, status=403)
    for link in ("project", "project_id"):
        ann.post_json("/tasks", {"id": 3, link: 2}, status=400)
        ann.patch_json("/tasks/1", {link: 2}, status=400)
        assert ann.patch_json("/tasks/1", {link: 3}).json["project"] == 3
        assert ann.patch_json("/tasks/1", {link: 1}).json["project"] == 1
    ann.patch_json("/tasks/1", {"project": None}, status=403)
    ann.patch_json("/projects/1", {"tasks": []}, status=403)
    ann.patch_json("/projects/1", {"tasks": [1, 2]}, status=400)
    ann.put_json("/tasks/1", {"name": "still here"})
    assert ann.post_json("/projects", {"id": 4, "tasks": [1]}).json["tasks"][0]["id"] == 1
    assert ann.patch_json("/boards/1", {"tasks": []}).json["tasks"] == []
    assert values(ann.api, "Board", "tasks") == {1: [2]}
    assert values(ann.api, "Task", "project") == {1: 4, 2: 2}
    assert values(ann.api, "Project", "tenant") == {1: "a", 2: "b", 3: "a", 4: "a"}
    ann.delete("/projects/3")  # marks it so that nobody sees it
    assert ids(ann.get("/projects")) == [1, 4]


def test_nobody_changes_what_their_own_rules_rest_on(office):
    ann = office
    refused = ann.patch_json("/users/self", {"tenant": "b", "nickname": "Annie"}, status=403)
    assert "tenant" in refused.json["message"]
    ann.patch_json("/users/self", {"tenant": "a", "nickname": "Annie"})
    assert ids(ann.get("/projects")) == [1]
    root = admin(ann.api)
    root.patch_json("/users/self", {"tenant": "b"})
    assert ids(root.get("/projects")) == [2]


def test_model_methods_obey_the_rule_in_a_service(office):
    ann, (Project, Task, Board) = office, office.models
    call = ann.in_service

    def unruled(model, key):
        with without_row_rules():
            return model.get_item(id=key)

    def assigned(document, **changes):
        for name, value in changes.items():
            setattr(document, name, value)
        return document.save()

    for read in (
        Task.get_collection,
        lambda: Task.get_by_ids([1, 2]),
        lambda: Task.filter_objects([1, 2]),
        lambda: ES("Task").get_collection(),
        lambda: ES("Task").get_by_ids([{"_type": "Task", "_id": key} for key in (1, 2)]),
        lambda: Board.get_item(id=1).to_dict()["tasks"],
    ):
        assert call(lambda read=read: {"ids": [row.id for row in read()]}) == {"ids": [1]}
    assert call(lambda: {"n": Task.get_collection(_count=True)}) == {"n": 1}
    for params in ({"q": "b"}, {"tasks.name": "b"}):
        assert call(lambda p=params: {"n": ES("Board").get_collection(_count=1, **p)}) == {"n": 0}
    call(lambda: Task.get_item(name="job b"), status=404)
    call(lambda: unruled(Task, 2).update({"name": "taken"}), status=404)
    call(lambda: unruled(Task, 2).delete(), status=404)
    call(lambda: assigned(unruled(Task, 2), project=Project.get_item(id=1)), status=404)
    call(lambda: assigned(Project.get_item(id=1), tenant="b"), status=403)
    call(lambda: assigned(Project.get_item(id=1), tasks=[unruled(Task, k) for k in (1, 2)]), 403)
    call(lambda: Task(id=5, project=unruled(Project, 2)).save(), status=403)
    call(lambda: Board(id=2, tasks=[2]).save(), status=400)
    call(lambda: {"n": Task._create_many([{"id": 5, "project": 2}])}, status=400)
    assert call(lambda: {"n": Task._update_many([1, 2], {"name": "mine"})}) == {"n": 1}
    assert call(lambda: {"n": Task._delete_many([2])}) == {"n": 0}
    call(lambda: Board.get_item(id=1).update({"tasks": []}))
    assert call(lambda: Project(id=3).save())["tenant"] == "a"
    assert values(ann.api, "Task", "name") == {1: "mine", 2: "job b"}
    assert values(ann.api, "Task", "project") == {1: 1, 2: 2}
    assert values(ann.api, "Board", "tasks") == {1: [2]}

    # What comes through a link or the ORM is held back from the response.
    assert call(lambda: {"all": Board.get_item(id=1).tasks}) == {"all": []}
    assert call(lambda: {"one": Board.get_item(id=1).tasks[0].to_dict()}) == {"one": None}

    def hand_over():
        with without_row_rules():
            return Project.get_item(id=2).update({"tenant": "c"})

    assert call(hand_over)["tenant"] == "c"


@pytest.fixture
def blog(eng, secured):
    """Call it with a rule. Posts 1 and 2 are ann's, 3 and 4 are bob's; 2 and 4 are published."""
    declare_user(eng)
    state = {}

    class Post(eng.ESBaseDocument):
        _public_fields = _auth_fields = ["id", "owner", "published", "stars", "ends"]
        id = eng.IntegerField(primary_key=True)
        owner = eng.Relationship(document="User", uselist=False)
        published = eng.BooleanField(default=False)
        stars = eng.IntegerField()
        ends = eng.DateTimeField()

        @classmethod
        def row_rule(cls, request, permission):
            return state["rule"](request, permission)

    class PostsView(ModelView):
        Model = Post

        @action(permission="star")
        def star(self, **kwargs):
            return self.context.update({"stars": 5})

    api = secured(lambda config, root: root.add("post", "posts", view=PostsView, factory=OpenACL))
    ann, _ = member(api, "ann"), member(api, "bob")
    with transaction.manager:
        for key in range(1, 5):
            ends = dt.datetime(2000 + 100 * (key - 1), 1, 1) if key < 3 else None
            owner = "ann" if key < 3 else "bob"
            Post(id=key, owner=owner, published=key % 2 == 0, stars=key, ends=ends).save()

    def use(rule):
        state["rule"] = rule
        return ann

    use.api, use.Post = api, Post
    return use


def test_mine_or_published(blog):
    def rule(request, permission):
        mine = {"owner": authenticated_userid(request)}
        return [mine, {"published": True}] if permission in ("view", "star") else mine

    ann = blog(rule)
    assert ids(ann.get("/posts")) == [1, 2, 4]
    assert ids(caller(blog.api).get("/posts")) == [2, 4]
    ann.patch_json("/posts/4", {"owner": "ann"}, status=403)
    ann.patch_json("/posts/2", {"owner": "bob"}, status=403)
    ann.post_json("/posts", {"id": 5, "owner": "bob", "published": True}, status=403)
    assert ann.post_json("/posts", {"id": 5}).json["owner"] == "ann"
    assert ann.post("/posts/4/star").json["stars"] == 5
    ann.delete("/posts")
    assert list(values(blog.api, "Post", "owner")) == [3, 4]


def test_the_forms_of_a_rule(blog, caplog):
    now = dt.datetime(2050, 1, 1)
    for rule, expected in (
        (None, [1, 2, 3, 4]),
        (False, []),
        ([], []),
        ({"stars__gte": 2, "stars__lt": 4}, [2, 3]),
        ({"id__in": [1, 3], "owner__ne": "bob"}, [1]),
        ({"owner.email__startswith": "bob@"}, [3, 4]),
        ([{"_missing_": "ends"}, {"ends__gt": now}], [2, 3, 4]),
        ({"owner": None}, []),
        ({"owner": "ann OR bob"}, []),
    ):
        ann = blog(lambda request, permission, rule=rule: rule)
        assert ids(ann.get("/posts")) == expected, rule
        for key in expected:  # the test in memory agrees with the query
            ann.patch_json(f"/posts/{key}", {"published": key % 2 == 1})
            ann.patch_json(f"/posts/{key}", {"published": key % 2 == 0})
    assert ids(blog(lambda request, _: {"owner": request.user}).get("/posts")) == [1, 2]
    own_query = blog(lambda request, _: {"id": blog.Post.get_collection(published=True)})
    assert ids(own_query.get("/posts")) == [2, 4]
    for rule, reason in (({}, "returned {}"), ([{}], "returned {}"), ({"nope": 1}, "no field")):
        blog(lambda request, permission, rule=rule: rule).get("/posts", status=500)
        assert reason in caplog.text and "Post.row_rule" in caplog.text
        caplog.clear()


@pytest.mark.local
def test_a_changed_row_must_stay_in_view(blog):
    ann = blog(lambda request, p: {"published": True} if p == "view" else {"owner": request.user})
    ann.patch_json("/posts/2", {"published": False}, status=403)


def test_a_link_is_checked_from_either_end(eng, secured):
    def members_only(cls, request, permission):
        return None if permission == "view" else {"members": request.user}

    user = declare_user(eng, _auth_fields=["username", "teams", "org"])

    class Team(eng.BaseDocument):
        _auth_fields = ["id", "members"]
        id = eng.IntegerField(primary_key=True)
        members = eng.Relationship(document="User", backref_name="teams", backref_uselist=True)
        row_rule = classmethod(members_only)

    class Org(eng.BaseDocument):
        _auth_fields = ["id", "staff"]
        id = eng.IntegerField(primary_key=True)
        staff = eng.Relationship(document="User", backref_name="org")

        @classmethod
        def row_rule(cls, request, permission):
            return {"id": request.user.org}

    def configure(config, root):
        root.add("team", "teams", model=Team, factory=OpenACL)
        root.add("org", "orgs", model=Org, factory=OpenACL)

    api = secured(configure)
    with transaction.manager:
        Org(id=1).save(), Org(id=2).save()
    ann, bob = member(api, "ann", org=1), member(api, "bob", org=2)
    assert bob.post_json("/teams", {"id": 1}).json["members"] == ["bob"]
    ann.patch_json("/users/self", {"teams": [1]}, status=403)
    assert ids(ann.get("/orgs")) == [1]
    ann.patch_json("/users/self", {"org": 2}, status=400)
    ann.patch_json("/orgs/1", {"staff": ["ann", "bob"]}, status=400)
    assert values(api, "Org", "staff") == {1: ["ann"], 2: ["bob"]}
    assert user.get_item(username="ann").teams == []


OWN_ORG_RULES = {
    "link": lambda request, Org: {"org": request.user.org},
    "column": lambda request, Org: {"org": getattr(request.user, "org_id", request.user.org)},
    "attribute": lambda request, Org: {"org.name": request.user.org.name},
    "path": lambda request, Org: {"org.staff": request.user},
    "query": lambda request, Org: {"org": Org.get_collection(staff=request.user.username)},
    "clock": lambda request, Org: {"org": request.user.org, "ends__gt": time.time()},
}


def test_nobody_joins_another_tenant_however_the_rule_finds_theirs(eng, secured):
    """Organizations are in a directory, so the link to another can be named."""
    state = {}
    declare_user(
        eng,
        _auth_fields=["username", "nickname", "org", "org_id"],
        org_id=eng.ForeignKeyField(ref_document="Org", ref_column="org.id"),
    )

    class Org(eng.BaseDocument):
        _auth_fields = ["id", "name", "staff"]
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        staff = eng.Relationship(document="User", backref_name="org")

        @classmethod
        def row_rule(cls, request, permission):
            return None if permission == "view" else {"name": "a"}

    class Doc(eng.BaseDocument):
        _auth_fields = ["id"]
        id = eng.IntegerField(primary_key=True)
        ends = eng.FloatField(default=1e12)
        org = eng.Relationship(document="Org", uselist=False)

        @classmethod
        def row_rule(cls, request, permission):
            return OWN_ORG_RULES[state["rule"]](request, Org)

    def configure(config, root):
        root.add("doc", "docs", model=Doc, factory=OpenACL)
        root.add("org", "orgs", model=Org, factory=OpenACL)
        run(config, lambda request, body: request.user.update(body))

    api = secured(configure)
    with transaction.manager:
        for key, name in ((1, "a"), (2, "b")):
            Doc(id=key, org=Org(id=key, name=name).save()).save()
    ann, newcomer = member(api, "ann", org=1), member(api, "new")
    for state["rule"] in OWN_ORG_RULES:
        for body in ({"org": 2}, {"org_id": 2}):
            ann.patch_json("/users/self", body, status=403)
            ann.post_json("/run", body, status=403)
        ann.patch_json("/users/self", {"nickname": state["rule"]})
        assert ann.put_json("/orgs/1", {"name": "a"}).json["staff"] == ["ann"]
        assert (ids(ann.get("/docs")), ids(newcomer.get("/docs"))) == ([1], [])


@pytest.mark.parametrize("by", ["row_rule", "item_filter"])
def test_rows_without_a_rule_change_only_with_their_parent(eng, secured, by):
    def rule(request, permission):
        return None if permission == "view" else {"owner": authenticated_userid(request)}

    declare_user(eng)

    class Post(eng.BaseDocument):
        _auth_fields = ["id", "files"]
        id = eng.IntegerField(primary_key=True)
        owner = eng.StringField()
        files = eng.Relationship(document="File", backref_name="post")
        if by == "row_rule":
            row_rule = staticmethod(rule)

    class File(eng.BaseDocument):
        _auth_fields = ["id", "post", "notes"]
        id = eng.IntegerField(primary_key=True)
        notes = eng.Relationship(document="Note", backref_name="file")

    class Note(eng.BaseDocument):
        _auth_fields = ["id", "file"]
        id = eng.IntegerField(primary_key=True)

    def configure(config, root):
        root.default_factory = OpenACL
        filtered = acl_for(Post, item_filter=lambda acl, permission: rule(acl.request, permission))
        posts = root.add(
            "post", "posts", model=Post, factory=OpenACL if by == "row_rule" else filtered
        )
        posts.add("file", "files", model=File).add("note", "notes", model=Note)

    api = secured(configure, **V1_1)
    with transaction.manager:
        for key, owner in ((1, "ann"), (2, "bob")):
            Post(id=key, owner=owner, files=[File(id=key, notes=[Note(id=key)])]).save()
    ann = member(api, "ann")
    ann.get("/posts/2/files/2/notes/2")
    ann.patch_json("/posts/2/files/2", {"post": 1}, status=403)
    ann.patch_json("/posts/1/files/1", {"notes": [1, 2]}, status=403)
    for url in ("/posts/2/files", "/posts/2/files/2", "/posts/2/files/2/notes/2"):
        ann.delete(url, status=403)
    ann.post_json("/posts/2/files", {"id": 3}, status=201)
    ann.delete("/posts/1/files/1/notes/1")
    assert values(api, "Note", "file") == {2: 2}


def test_a_link_that_the_rule_vouches_for_can_be_sorted_by(office):
    assert ids(office.get("/tasks?_sort=project")) == [1]
    office.get("/projects?_facets=tasks.name", status=403)


@pytest.mark.local
def test_the_rule_holds_without_auth_and_for_users(eng, make_api):
    class Note(eng.BaseDocument):
        id = eng.IdField(primary_key=True)
        tenant = eng.StringField()

        @classmethod
        def row_rule(cls, request, permission):
            return {"tenant": request.headers.get("X-Tenant")}

    api = make_api({"note/notes": Note})
    api.post_json("/notes", {}, headers={"X-Tenant": "a"})
    api.post_json("/notes", {}, status=403)
    assert api.get("/notes", headers={"X-Tenant": "a"}).json["total"] == 1
    api.get("/notes/1", headers={"X-Tenant": "b"}, status=404)
    assert Note.get_collection(_count=True) == 1


@pytest.mark.local
def test_users_with_a_rule_can_register_and_log_in(eng, secured):
    rule = classmethod(lambda cls, request, _: {"username": authenticated_userid(request)})
    user = declare_user(eng, row_rule=rule)
    api = secured(lambda config, root: root.add("user", "users", model=user, factory=OpenACL))
    member(api, "bob")
    ann = caller(api)
    ann.post_json("/auth/register", {"username": "ann", "email": "a@b.org", "password": "x" * 9})
    assert column(ann.get("/users"), "username") == ["ann"]
    ann.patch_json("/users/self", {"nickname": "Annie"})


@pytest.mark.parametrize("settings", [{}, V1_1], ids=["1.0", "1.1"])
@pytest.mark.parametrize("is_served", [True, False], ids=["nested", "unserved"])
def test_children_without_a_rule_follow_their_parent(eng, secured, settings, is_served):
    declare_user(eng)

    class Project(eng.BaseDocument):
        _auth_fields = ["id", "comments"]
        id = eng.IntegerField(primary_key=True)
        owner = eng.StringField()
        comments = eng.Relationship(document="Comment", backref_name="project")

    class Comment(eng.BaseDocument):
        _auth_fields = ["id", "text", "project"]
        id = eng.IntegerField(primary_key=True)
        text = eng.StringField()

    class Pin(eng.BaseDocument):
        _auth_fields = ["id", "comment"]
        id = eng.IntegerField(primary_key=True)
        comment = eng.Relationship(document="Comment", uselist=False)

    def rule(acl, permission):
        me = authenticated_userid(acl.request)
        return {"owner": [me, "shared"] if permission == "view" else me}

    def configure(config, root):
        root.default_factory = OpenACL
        factory = acl_for(Project, item_filter=rule)
        projects = root.add("project", "projects", model=Project, factory=factory)
        if is_served:
            projects.add("comment", "comments", model=Comment)
        root.add("pin", "pins", model=Pin)

    api = secured(configure, **settings)
    with transaction.manager:
        for key, owner in enumerate(["ann", "bob", "shared", "ann"], 1):
            Project(id=key, owner=owner, comments=[Comment(id=key, text=owner).save()]).save()
        Pin(id=2, comment=2).save()
    ann = member(api, "ann")
    taken, absent = (ann.patch_json("/projects/1", {"comments": [k]}, status=400) for k in (2, 9))
    assert taken.json["message"] == absent.json["message"].replace("9", "2")
    ann.post_json("/projects", {"id": 5, "comments": [2]}, status=400)
    ann.patch_json("/projects/1", {"comments": [1, 3]}, status=403)
    ann.patch_json("/projects/1", {"comments": [1, 4]})
    assert values(api, "Comment", "project") == {1: 1, 2: 2, 3: 3, 4: 1}
    if is_served:
        ann.post_json("/pins", {"id": 1, "comment": 2}, status=400)
        ann.post_json("/pins", {"id": 1, "comment": 1})
        shown = column(ann.get("/pins?_expand=comment&_sort=id"), "comment")
        assert [comment and comment["text"] for comment in shown] == ["ann", None]


@pytest.fixture
def notes(eng, secured):
    """Call it for an app whose notes have an `item_filter`."""
    declare_user(eng)

    class Note(eng.BaseDocument):
        _auth_fields = ["id", "owner"]
        id = eng.IntegerField(primary_key=True)
        owner = eng.StringField()

    def make(settings, rule=lambda acl, _: {"owner": authenticated_userid(acl.request)}, **second):
        def configure(config, root):
            root.add("note", "notes", model=Note, factory=acl_for(Note, item_filter=rule))
            if second:
                root.add("memo", "memos", model=Note, **second)

        return secured(configure, **settings)

    return make


def test_item_filter_holds_after_a_write_with_the_new_defaults(notes):
    ann = member(notes(V1_1), "ann")
    assert ann.post_json("/notes", {"id": 1}).json["owner"] == "ann"
    ann.post_json("/notes", {"id": 2, "owner": "bob"}, status=403)
    ann.patch_json("/notes/1", {"owner": "bob"}, status=403)
    ann.patch_json("/notes", {"owner": "bob"}, status=403)
    assert ann.put_json("/notes/1", {}).json["owner"] == "ann"


@pytest.mark.local
def test_nobody_changes_what_their_item_filter_rests_on(notes):
    ann = member(notes(V1_1, lambda acl, _: {"owner": acl.request.user.nickname}), "ann")
    ann.patch_json("/users/self", {"nickname": "bob"}, status=403)


@pytest.mark.local
def test_item_filter_keeps_its_meaning_with_the_old_defaults(notes):
    ann = member(notes({}), "ann")
    assert ann.post_json("/notes", {"id": 1}).json["owner"] is None
    ann.post_json("/notes", {"id": 2, "owner": "bob"}, status=201)


@pytest.mark.local
@pytest.mark.parametrize(("settings", "status"), [({}, 200), (V1_1, 500)])
def test_an_empty_item_filter(notes, settings, status):
    member(notes(settings, lambda acl, permission: {}), "ann").get("/notes", status=status)


@pytest.mark.local
def test_a_second_url_without_the_filter_must_be_meant(notes, caplog):
    message = r"Note has a row rule \(item_filter\) at /notes and none at /memos"
    with pytest.raises(ConfigurationError, match=message):
        notes(V1_1, factory=OpenACL)
    with caplog.at_level(logging.WARNING):
        notes(V1_1, factory=OpenACL, unfiltered=True)
        notes(V1_1, auth=False)  # it has no ACL of its own, so the first one's rule holds
        assert "item_filter" not in caplog.text
        notes({}, factory=OpenACL)
        assert "unfiltered=True" in caplog.text
