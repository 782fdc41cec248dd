"""In apps of many shapes, one tenant neither learns of another's rows nor changes them.

The same requests run twice, with different rows for the other tenant. The answers must be equal,
and those rows must be as they were.
"""

import random
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import transaction

from nefertari.elasticsearch import ES
from nefertari.services import Service, action
from nefertari.view import BaseView, ModelView
from tests.auth.support import OpenACL, declare_user, member, model, records
from tests.auth.test_no_inference import body_of

OWN, NEW, FOREIGN = (1, 2), (3, 4), (7, 8, 9)
WORDS = ("red", "blue", "gold")

PROJECT_RULES = {
    "plain": lambda tenant, permission: {"tenant": tenant},
    "alternatives": lambda tenant, permission: (
        [{"tenant": tenant}, {"name": "public"}] if permission == "view" else {"tenant": tenant}
    ),
}
#: Tasks without a rule are served only under their project.
TASK_RULES = {
    "none": None,
    "path": lambda tenant: {"project.tenant": tenant},
    "plain": lambda tenant: {"tenant": tenant},
}


def shape_of(seed):
    choose = random.Random(seed).choice
    return SimpleNamespace(
        task_rule=list(TASK_RULES)[seed % 3],
        project_rule=choose(list(PROJECT_RULES)),
        defaults=choose(["1.0", "1.1"]),
        is_indexed=seed % 2 == 0,
        embeds=choose([True, False]),
    )


def declare(eng, shape):
    declare_user(eng, _auth_fields=["username", "tenant"], tenant=eng.StringField())
    base = eng.ESBaseDocument if shape.is_indexed else eng.BaseDocument

    class Row:
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()
        tenant = eng.StringField()

    class Project(Row, base):
        _auth_fields = ["id", "name", "tenant", "tasks", "pins"]
        _nested_relationships = ["tasks"] * shape.embeds
        tasks = eng.Relationship(document="Task", backref_name="project")

        @classmethod
        def row_rule(cls, request, permission):
            return PROJECT_RULES[shape.project_rule](request.user.tenant, permission)

    class Task(Row, base):
        _auth_fields = ["id", "name", "tenant", "project"]
        if shape.task_rule != "none":

            @classmethod
            def row_rule(cls, request, permission):
                return TASK_RULES[shape.task_rule](request.user.tenant)

    class Pin(Row, base):
        _auth_fields = ["id", "name", "task", "projects"]
        _nested_relationships = ["task", "projects"] * shape.embeds
        task = eng.Relationship(document="Task", uselist=False)
        projects = eng.Relationship(document="Project", backref_name="pins", backref_uselist=True)

    class HandWritten(BaseView):
        def index(self, **kwargs):
            return self.Model.get_collection(**self._query_params)

        def show(self, id, **kwargs):
            return self.Model.get_item(id=id)

        def create(self, **kwargs):
            return self.Model(**self._json_params).save()

        def update(self, id, **kwargs):
            return self.Model.get_item(id=id).update(self._json_params)

        def delete(self, id, **kwargs):
            self.Model.get_item(id=id).delete()

        def update_many(self, **kwargs):
            rows = self.Model.get_collection(**self._query_params)
            return self.Model._update_many(rows, self._json_params)

    class WithActions(ModelView):
        @action()
        def edit(self, **kwargs):
            return self.context.update(self._json_params)

        @action(collection=True, permission="view")
        def fetch(self, **kwargs):
            return self.Model.get_item(id=self._json_params.get("id"))

    ruled = [Project, Task] if shape.task_rule != "none" else [Project]

    def services():
        for each in ruled:
            name = each.__name__.lower()
            items = Service(f"{name}_list", f"/service/{name}s", factory=OpenACL)
            item = Service(f"{name}_item", f"/service/{name}s/{{id}}", factory=OpenACL)
            reader = ES(each.__name__) if shape.is_indexed else each
            items.get()(lambda request, r=reader: r.get_collection(**request.GET))
            items.post()(lambda request, m=each: m(**request.json).save())
            item.get()(lambda request, m=each: m.get_item(**request.matchdict).to_dict())
            item.patch()(
                lambda request, m=each: m.get_item(**request.matchdict).update(request.json)
            )
            item.delete()(lambda request, m=each: m.get_item(**request.matchdict).delete())
            yield from (items, item)

    def configure(config, root):
        root.default_factory = OpenACL
        projects = root.add("project", "projects", model=Project, view=WithActions)
        projects.add("task", "tasks", model=Task, view=WithActions)
        root.add("pin", "pins", model=Pin, view=WithActions)
        root.add("venture", "ventures", model=Project, view=HandWritten)
        if Task in ruled:
            root.add("task", "tasks", model=Task)
            projects.add("chore", "chores", model=Task, view=HandWritten)
        for service in services():
            config.add_service(service)

    return configure


def a_request(pick, shape):
    if pick.random() < 0.1:
        parts = [a_single_request(pick, shape) for _ in range(2)]
        batch = [{"method": method, "path": url, "body": body} for method, url, body in parts]
        return "POST", "/_batch", batch
    return a_single_request(pick, shape)


def a_single_request(pick, shape):
    def key():
        return pick.choice([*OWN, *OWN, NEW[0], *FOREIGN])

    def keys():
        return [key() for _ in range(pick.randrange(3))]

    places = {
        "Project": ["/projects", "/ventures", "/service/projects"],
        "Task": [f"/projects/{key()}/tasks"],
        "Pin": ["/pins"],
    }
    if shape.task_rule != "none":
        places["Task"] += ["/tasks", f"/projects/{key()}/chores", "/service/tasks"]
    links = {
        "Project": {"tasks": keys, "pins": lambda: [pick.choice(OWN)]},
        "Task": {"project": key},
        "Pin": {"task": key, "projects": keys},
    }
    kind = pick.choice(list(places))
    url, link = pick.choice(places[kind]), pick.choice(list(links[kind]))
    fields = {"name": lambda: pick.choice(WORDS), link: links[kind][link]}
    if kind != "Pin":
        fields["tenant"] = lambda: pick.choice("ab")
    body = {name: make() for name, make in fields.items() if pick.random() < 0.5}
    queries = [{}, {"name__exact": "gold"}, {"id__gt": 2}, {"_count": 1}]
    if not url.startswith("/service"):  # the app's own code may name any link
        queries += [{link: key()}, {"_expand": link}, {"_exists_": link}]
    if shape.is_indexed:
        queries += [{"q": "gold"}, {"_aggs.a.terms.field": link}, {f"{link}.name": "gold"}]
    both = [{**body, "id": each} for each in (OWN[1], NEW[1])]
    query = urlencode({"_sort": "id", **pick.choice(queries)})
    return pick.choice(
        [
            *[("GET", f"{url}?{query}", None)] * 3,
            ("GET", f"{url}/{key()}", None),
            ("GET", f"{url}/{key()}?_expand={link}", None),
            ("POST", url, {**body, "id": pick.choice(NEW)}),
            # Not with the other tenant's keys: any POST shows that those are taken.
            ("POST", f"{url}?_upsert=id", {**body, "id": pick.choice([*OWN, *NEW])}),
            ("POST", f"{url}?_upsert=id", both if "service" not in url else both[0]),
            *[("PATCH", f"{url}/{key()}", body)] * 3,
            ("PUT", f"{url}/{key()}", body),
            ("PATCH", f"{url}?id__gt={pick.choice([0, 1])}", body),
            ("DELETE", f"{url}/{pick.choice([*NEW, *FOREIGN])}", None),
            ("DELETE", f"{url}?id__gt=2", None),
            ("POST", f"{url}/{key()}/edit", body),
            ("POST", "/projects/fetch", {"id": key()}),
            ("PATCH", "/users/self", {"tenant": "b"}),
        ]
    )


def fill(api, foreign):
    """Tenant a's rows, and those of tenant b with these keys."""
    Project, Task, Pin = (model(api, name) for name in ("Project", "Task", "Pin"))
    with transaction.manager:
        for each in (Pin, Task, Project):
            each._delete_many([*OWN, *NEW, *FOREIGN])
    with transaction.manager:
        for key in (*OWN, *foreign):
            values = {"id": key, "tenant": "a", "name": WORDS[key % 2]}
            if key in foreign:
                values.update(tenant="b", name="gold")
            Task(**values, project=Project(**values).save()).save()
        Pin(id=1, task=1, projects=[1, *foreign]).save()
        Pin(id=2, task=next(iter(foreign), None)).save()


def foreign_rows(api):
    """Pins are anyone's, so their links are not the other tenant's to keep."""
    rows = [{**row, "pins": None} for name in ("Project", "Task") for row in records(api, name)]
    return [row for row in rows if row["id"] in FOREIGN]


def check(eng, secured, seed, count):
    shape, pick = shape_of(seed), random.Random(seed)
    api = secured(declare(eng, shape), **{"nefertari.defaults": shape.defaults})
    ann = member(api, "ann", tenant="a")
    requests = [a_request(pick, shape) for _ in range(count)]
    worlds = []
    for foreign in ((), FOREIGN):
        fill(api, foreign)
        before, answers = foreign_rows(api), []
        for method, url, body in requests:
            send = getattr(ann, method.lower() + ("" if body is None else "_json"))
            reply = send(url, status="*") if body is None else send(url, body, status="*")
            answers.append((reply.status_code, reply.headers.get("ETag"), body_of(reply)))
        for url in ("/projects", "/ventures", "/projects/1/tasks") if foreign else ():
            for taken in ({"id": foreign[0], "name": "red"}, [{"id": foreign[0], "name": "red"}]):
                created, upserted = (
                    ann.post_json(url + query, taken, status=409) for query in ("", "?_upsert=id")
                )
                assert upserted.json["errors"] == created.json["errors"]
        assert foreign_rows(api) == before
        tenants = {row["tenant"] for row in records(api, "Project") if row["id"] not in FOREIGN}
        assert tenants == {"a"}
        worlds.append(answers)
    for request, alone, beside in zip(requests, *worlds, strict=True):
        assert alone == beside and alone[0] < 500, (shape, request)
    served = {
        method
        for (method, *_), (status, *_) in zip(requests, worlds[1], strict=True)
        if status < 300
    }
    assert served >= {"GET", "POST", "PATCH"}


@pytest.mark.local
@pytest.mark.parametrize("seed", range(1, 4))
def test_tenants_stay_apart(eng, secured, seed):
    check(eng, secured, seed, 120)


def test_tenants_stay_apart_on_every_back_end(eng, secured):
    check(eng, secured, 4, 60)
