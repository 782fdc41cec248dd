"""The same file twice, records that refer to later ones, and the size of requests."""

import json
import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from pyramid.authorization import Allow, Everyone
from webob import Response

from nefertari.acl import CollectionACL
from tests.auth.support import declare_user
from tests.importer.conftest import lose_answer


@pytest.mark.indexes("embedded")
def test_upsert(people, post2api):
    content, flags = 'Full Name,visits,tags\nA,1,"[""x""]"\nB,2,\n', ("--upsert", "Full Name")
    assert post2api(people.url, content, *flags) == "2 created\n"
    before = people.api.get("/people").json["data"]
    assert post2api(people.url, content, *flags) == "0 created, 2 updated\n"
    assert people.api.get("/people").json["data"] == before

    # With a reject the journal stays, and must not keep a value from being set back.
    for visits, counts in ((5, "1 created, 1"), (6, "0 created, 2"), (5, "0 created, 2")):
        content = f"full_name,visits,tags\nA,{visits},y\n,3,\nC,4,\n"
        output = post2api(f"{people.url}?_upsert=full_name", content, status=1)
        assert f"{counts} updated, 1 rejected" in output and "with --upsert full_name" in output
        assert people.rows()[0] == {"full_name": "A", "visits": visits, "tags": ["y"]}
    assert post2api(people.url, "full_name\nB", *flags) == "0 created, 1 updated\n"
    assert people.names() == ["A", "B", "C"]

    assert "id, full_name" in post2api(people.url, content, "--upsert", "visits", status=2)
    assert "'id' in the file" in post2api(people.url, content, "--upsert", "id", status=2)
    people.site.faults = {len(people.site.posts) + 1: lambda *_: Response(json={"count": 0})}
    assert "has no upserts" in post2api(people.url, content, *flags, status=2)


@pytest.fixture
def make_staff(eng, make_api, serve):
    class Employee(eng.BaseDocument):
        __tablename__ = "employees"
        _public_fields = ["id", "name", "manager", "reports"]
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField(required=True)
        manager = eng.Relationship(
            document="Employee", uselist=False, backref_name="reports", backref_uselist=True
        )

    class NoUpdates(CollectionACL):
        item_model = Employee
        __acl__ = [(Allow, Everyone, ("create", "view", "options"))]

    def make(may_update=True):
        def configure(config, root):
            options = {} if may_update else {"factory": NoUpdates}
            root.add("employee", "employees", model=Employee, **options)

        auth = {} if may_update else {"auth": "true", "auth_tkt_secret": "s" * 64}
        api = make_api(configure, **auth)
        site = serve(api.app)
        site.api, site.url = api, f"{site.url}/employees"
        site.managers = lambda: {
            row["id"]: row["manager"] for row in api.get("/employees?_limit=100").json["data"]
        }
        return site

    return make


def table(managers):
    return "id,name,manager\n" + "".join(f"{n},e{n},{m or ''}\n" for n, m in managers.items())


@pytest.mark.indexes("embedded")
def test_records_that_refer_to_later_ones_arrive_with_their_links(make_staff, post2api):
    staff, chance = make_staff(), random.Random(1)
    managers = {1: 2, 2: 3, 3: None, 4: 4, 5: 6, 6: 7, 7: 5}
    managers |= {number: chance.randint(1, 20) for number in range(8, 21)}
    assert "20 created\n" in post2api(staff.url, table(managers), "--batch-size", "6")
    assert staff.managers() == managers
    # An export has both sides of each link.
    for format in ("csv", "ndjson"):
        exported = staff.api.get(f"/employees?_format={format}").body
        staff.api.delete("/employees")
        post2api(staff.url, exported, name=f"in.{format}")
        assert staff.managers() == managers
    managers |= {1: 21, 21: 1}
    assert "1 created, 20 updated" in post2api(staff.url, table(managers), "--upsert", "id")
    assert staff.managers() == managers


@pytest.mark.indexes("embedded")
def test_an_export_with_generated_keys_and_embedded_rows(eng, make_api, serve, post2api):
    class Page(eng.BaseDocument):
        __tablename__ = "pages"
        _nested_relationships = ["parent"]
        id = eng.IdField(primary_key=True)
        parent_id = eng.ForeignKeyField(ref_document="Page", ref_column_type=eng.IdField)
        parent = eng.Relationship(document="Page", uselist=False)
        see_also = eng.Relationship(document="Page", secondary=True)

    api = make_api({"page/pages": Page})
    url = f"{serve(api.app).url}/pages"
    a, b, c = (row["id"] for row in api.post_json("/pages", [{}] * 3).json["data"])
    for key, parent, others in ((a, b, [c]), (b, c, [a, c]), (c, a, [])):
        api.patch_json(f"/pages/{key}", {"parent": parent, "see_also": others})
    before = api.get("/pages?_sort=id").json["data"]
    for format in ("csv", "json"):
        exported = api.get(f"/pages?_format={format}").body
        api.delete("/pages")
        post2api(url, exported, name=f"in.{format}")
        assert api.get("/pages?_sort=id").json["data"] == before
    output = post2api(url, f"_pk,parent\n{a},{b}\n{b},\n", status=2)
    assert "refer to each other by _pk" in output
    post2api(url, None, "--ignore", "_pk")


@pytest.mark.local
def test_links_outlast_rejects_and_interruptions(make_staff, post2api):
    staff = make_staff()
    output = post2api(staff.url, "id,name,manager\n1,a,2\n2,,1\n3,c,2\n4,d,\n", status=1)
    assert "2 created, 2 rejected" in output and "send that file last, with --upsert id" in output
    fixed = Path("in.rejects.csv").read_text(encoding="utf-8").replace(",2,,1", ",2,b,1")
    post2api(staff.url, fixed, name="in.rejects.csv")
    post2api(staff.url, None, "--upsert", "id", name="in.unlinked.csv")
    assert staff.managers() == {1: 2, 2: 1, 3: 2, 4: None}

    # The row that is in a record's way does not get the record's links.
    post2api(staff.url, table({4: 5, 5: 4}), name="taken.csv", status=1)
    assert staff.managers()[4] is None

    staff.faults = {len(staff.posts) + 1: lose_answer}
    post2api(staff.url, table({6: 7, 7: 6}), "--retries", "0", name="cut.csv", status=2)
    assert "2 created by an earlier run" in post2api(staff.url, None, name="cut.csv")
    assert staff.managers().items() >= {6: 7, 7: 6}.items()


@pytest.mark.local
def test_only_cycles_need_the_permission_to_update(make_staff, post2api):
    staff = make_staff(may_update=False)
    post2api(staff.url, "id,name,manager,reports\n1,a,2,[]\n2,b,3,[1]\n3,c,,[2]\n")
    assert "Not linked, line 2" in post2api(staff.url, table({4: 5, 5: 4}), status=1)
    assert staff.managers() == {1: 2, 2: 3, 3: None, 4: None, 5: 4}


@pytest.mark.local
def test_a_size_that_was_refused_is_not_tried_again(make_people, post2api):
    people = make_people(**{"nefertari.max_body_values": "25"})
    names, preferences = [f"p{number}" for number in range(80)], []

    def note(request, app):
        preferences.append(request.headers["Prefer"])
        return request.get_response(app)

    people.site.faults = {2: note}
    post2api(people.url, "\n".join(["full_name", *names]), "--batch-size", "20")
    assert [len(json.loads(body)) for body in people.site.posts] == [20] + [10] * 8
    assert people.names() == names and preferences == ["return=minimal"]


@pytest.mark.local
def test_more_passwords_than_one_request_may_have(eng, make_api, serve, post2api):
    User = declare_user(eng)

    class Open(CollectionACL):
        item_model = User
        __acl__ = [(Allow, Everyone, ("create", "view", "options"))]

    def configure(config, root):
        root.add("user", "users", model=User, factory=Open)

    settings = {"auth.argon2.memory_cost": "8", "auth.max_passwords": "3"}
    api = make_api(configure, auth="true", auth_tkt_secret="s" * 64, **settings)
    rows = "".join(f"u{n},u{n}@example.org,a long password\n" for n in range(10))
    url = f"{serve(api.app).url}/users"
    assert "10 created\n" in post2api(url, "username,email,password\n" + rows)


@pytest.mark.local
def test_a_journal_of_version_1_is_honoured(people, post2api):
    post2api(people.url, "full_name,visits\nA,1\nB,-1\n", status=1)
    (path,) = Path().glob("*.journal")
    with closing(sqlite3.connect(path)) as db:
        db.executescript(
            "INSERT INTO records SELECT digests, 1, 1 FROM requests;"
            "DROP TABLE requests; PRAGMA user_version = 1;"
        )
    output = post2api(people.url, "full_name,visits\nA,1\nB,1\n")
    assert "1 created, 1 created by an earlier run" in output
