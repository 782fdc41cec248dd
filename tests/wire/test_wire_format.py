"""What the Conduit app does not show of `WireFormat` and `@computed`."""

import pytest
from pyramid.exceptions import ConfigurationError

from nefertari.acl import GuestACL
from nefertari.engine import computed
from nefertari.resource import WireFormat
from nefertari.services import action
from nefertari.view import ModelView
from tests.openapi.reading import document_of

pytestmark = pytest.mark.local


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"item_key": ""}, "item_key must be a name"),
        ({"page_keys": ["data"]}, "page_keys must map"),
        ({"page_keys": {"totl": "n"}}, "no key 'totl'"),
        ({"page_keys": {"data": None}}, "cannot leave out data"),
        ({"page_keys": {"total": "count"}}, "would be named 'count'"),
        ({"page_keys": {"search_mode": "took"}}, "would be named 'took'"),
        ({"page_size": 0}, "page_size must be 1 or more"),
        ({"challenge": "Bearer\r\nSet-Cookie: a"}, "challenge must be"),
        ({"challenge": True}, "challenge must be"),
    ],
)
def test_a_format_that_cannot_work(options, message):
    with pytest.raises(ConfigurationError, match=message):
        WireFormat(**options)


def test_a_computed_value_needs_the_request():
    with pytest.raises(ConfigurationError, match=r"\(self, request\)"):
        computed(lambda self: 1)


def test_other_kinds_of_resource(eng, make_api):
    class Sheep(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        sheep = eng.StringField()

        @eng.computed
        def host(self, request):
            return request.domain

    class Flock(ModelView):
        @action()
        def shear(self, **_):
            return self.context

        @action("GET")
        def weight(self, **_):
            return {"kg": 70}

    def configure(config, root):
        wire = WireFormat(item_key="sheep", page_keys={"data": "sheep"})
        root.add("sheep", "sheep", model=Sheep, wire_format=wire)
        root.add("ewe", "ewes", model=Sheep, view=Flock, wire_format=wire)
        root.add("ram", model=Sheep, wire_format=wire)
        for bad in (WireFormat(page_size=10**9), {"item_key": "lamb"}):
            with pytest.raises(ConfigurationError, match="'lamb'"):
                root.add("lamb", "lambs", model=Sheep, wire_format=bad)

    api = make_api(configure, **{"nefertari.max_body_keys": "3"})
    assert api.get("/ram").json == {"sheep": None}
    document = document_of(api)
    assert document.allows(document.answer("GET /ram", 200), {"sheep": None})
    assert api.post_json("/ram", {"sheep": {"sheep": "Al"}}).json["sheep"]["sheep"] == "Al"
    made = api.post_json("/sheep", {"sheep": [{}, {}]}).json
    assert (made["count"], made["sheep"][1]["host"]) == (2, "localhost")
    api.post_json("/sheep", {"sheep": dict.fromkeys("abcd")}, status=413)
    assert api.post("/ewes/1/shear").json["sheep"]["id"] == 1
    assert api.get("/ewes/1/weight").json == {"kg": 70}
    assert "data" in api.get("/sheep,ewes").json


def test_each_option_holds_alone_and_for_its_own_resource(eng, make_api):
    class Note(eng.ESBaseDocument):
        _public_fields = ["id"]
        id = eng.IdField(primary_key=True)

        @eng.computed
        def secret(self, request):
            raise AssertionError("It is in no privacy list")

    def configure(config, root):
        root.default_factory = GuestACL
        root.add("open", "opens", model=Note, auth=False)
        root.add("note", "notes", model=Note, wire_format=WireFormat(true_totals=True))
        root.add("memo", "memos", model=Note, wire_format=WireFormat(challenge="Bearer"))

    api = make_api(configure, auth="true", auth_tkt_secret="s" * 40, public_max_limit="2")
    api.post_json("/opens", [{}, {}, {}])
    assert [api.get(url).json["total"] for url in ("/notes", "/memos", "/notes,memos")] == [3, 2, 2]
    assert api.get("/notes").json["count"] == 2
    api.post_json("/notes", {}, status=403)
    api.post_json("/memos", {}, status=401)
