"""Nothing that a caller may not read changes a search's rows, its `matched` or its facets."""

import random

import transaction

from nefertari.acl import authenticated_userid
from nefertari.view import ModelView
from tests.auth.support import SETTINGS, acl_for, caller, declare_user, member, model

#: No readable value has the last two, so that any match for them is a leak.
WORDS = ["silver", "copper", "red", "bull", "the", "running", "golden", "goldfish"]
TYPED = [*WORDS, "gol", "g", "goldne", "redbull", "runs", "aurum", '"red bull"']
FACETS = ["title", "tags", "stars", "folder", "owner", "_type", "remark", "cost", "folder.name"]
SEARCHED = ["title", "remark", "pin", "folder.name", "folder", "title,folder.name"]
FILTERS = [("stars__gte", 1), ("owner", "bob"), ("folder", "golden"), ("tags__in", "red,golden")]
VARYING = ("timestamp", "took", "request_id")


def start(eng, make_api):
    def mine_or_public(cls, request, permission):
        return [{"owner": authenticated_userid(request)}, {"owner": "public"}]

    class Folder(eng.ESBaseDocument):
        __tablename__ = "folders"
        _auth_fields = _public_fields = ["id", "name", "owner"]
        id = eng.StringField(primary_key=True)
        name = eng.StringField()
        owner = eng.StringField()
        row_rule = classmethod(mine_or_public)

    class Note(eng.ESBaseDocument):
        __tablename__ = "notes"
        _auth_fields = _public_fields = ["id", "title", "tags", "stars", "folder", "owner"]
        _nested_relationships = ["folder"]
        _rank_by = "cost"
        _synonyms = [["aurum", "golden"]]
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField()
        tags = eng.ListField(item_type=eng.StringField)
        stars = eng.IntegerField()
        owner = eng.StringField()
        folder = eng.Relationship(document="Folder", uselist=False)
        remark = eng.StringField(weight=9)
        cost = eng.IntegerField()
        pin = eng.StringField(hidden=True)
        row_rule = classmethod(mine_or_public)

    class OneStar(ModelView):
        Model = Note

        def index(self):
            self._query_params["stars"] = "1"
            return super().index()

    def configure(config, root):
        root.add("user", "users", model=(User := declare_user(eng)), factory=acl_for(User))
        root.add("folder", "folders", model=Folder, factory=acl_for(Folder))
        root.add("note", "notes", model=Note, factory=acl_for(Note))
        root.add("single", "singles", view=OneStar, factory=acl_for(Note))

    api = make_api(configure, **SETTINGS, **{"search.language": "english", "public_max_limit": 2})
    rng = random.Random(0)
    with transaction.manager:
        folders = [
            Folder(id=key, name=key, owner=owner).save()
            for key, owner in (("silver", "ann"), ("copper", "public"), ("golden", "bob"))
        ]
        for key in range(8):
            owner, folder = ("ann", "public")[key % 2], folders[key % 3]
            Note(id=key, owner=owner, folder=folder, **readable(rng, WORDS[:-2], key)).save()
    return api


def text(rng, words):
    return " ".join(rng.choices(words, k=rng.randint(1, 3)))


def readable(rng, words, key):
    return {"title": text(rng, words), "tags": rng.sample(words, 2), "stars": key % 3}


def change_secrets(api, rng):
    notes, folder = model(api, "Note"), model(api, "Folder")
    with transaction.manager:
        folder.get_item(id="golden").update({"name": text(rng, WORDS[-3:])})
        for note in list(notes.get_collection()):
            if note.owner == "bob":
                note.delete()
            else:
                secrets = {name: text(rng, WORDS) for name in ("remark", "pin")}
                note.update({**secrets, "cost": rng.randrange(99)})
    with transaction.manager:
        for key in rng.sample(range(10, 99), 12):
            linked = folder.get_item(id=rng.choice(["silver", "golden"]))
            notes(id=key, owner="bob", folder=linked, **readable(rng, WORDS, key)).save()


def request(rng):
    params = {"_search": text(rng, TYPED), "_highlight": "true", "_sort": "id"}
    params["_facets"] = ",".join(rng.sample(FACETS[:6], 2) + rng.sample(FACETS, 1))
    if rng.random() < 0.3:
        params["_search_fields"] = rng.choice(SEARCHED)
    if rng.random() < 0.4:
        params.update([rng.choice(FILTERS)])
    return rng.choice(["/notes", "/notes", "/folders,notes", "/singles"]), params


def answer(client, url, params):
    reply = client.get(url, params, status=(200, 400, 403))
    return reply.status_code, {k: v for k, v in reply.json.items() if k not in VARYING}


def test_answers_do_not_depend_on_what_is_unreadable(eng, make_api):
    api, rng = start(eng, make_api), random.Random(1)
    ann, guest = member(api, "ann"), caller(api)
    requests = [(rng.choice([ann, ann, guest]), *request(rng)) for _ in range(40)]
    # With no words, only `_rank_by` could order the rows.
    requests.append((ann, "/notes", {"_search": ""}))
    for searched in SEARCHED:
        requests.append((ann, "/notes", {"_search": "gol", "_search_fields": searched}))
    without_secrets = [answer(*each) for each in requests]
    kinds = {(body.get("matched"), bool(body.get("total"))) for _, body in without_secrets}
    assert kinds >= {("all", True), ("some", True), ("some", False), (None, False)}
    for _ in range(2):
        change_secrets(api, rng)
        for each, expected in zip(requests, without_secrets, strict=True):
            assert answer(*each) == expected, each[1:]

    def facet(client, url):
        [found] = client.get(url).json["facets"].values()
        return {e["value"]: e["count"] for e in found} if isinstance(found, list) else found

    assert facet(ann, "/notes?_facets=owner&owner=bob") == {"ann": 4, "public": 4}
    assert facet(ann, "/notes?_facets=folder") == {"silver": 3, "copper": 3}
    assert facet(guest, "/notes?_facets=owner") == {"public": 2}, "capped as the total is"
    assert facet(ann, "/notes?_facets=stars&stars=1") == {"min": 0, "max": 2}
    assert facet(ann, "/singles?_facets=stars&stars=1") == {"min": 1, "max": 1}, "the view's own"
