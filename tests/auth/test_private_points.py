"""A distance is shown, and sorted by, only where its point may be read."""

import pytest
import transaction

from nefertari.view import ModelView
from tests.auth.support import acl_for, admin, caller, declare_user, member


@pytest.mark.local
def test_a_distance_follows_its_point(eng, secured):
    class Person(eng.ESBaseDocument):
        _public_fields = ["id"]
        _auth_fields = ["id", "office"]
        id = eng.IntegerField(primary_key=True)
        office = eng.GeoPointField()
        home = eng.GeoPointField()

    class Neighbours(ModelView):
        Model = Person

        def index(self):
            self._query_params["home__near"] = "0,0,500km"
            return super().index()

    user = declare_user(eng)

    def configure(config, root):
        root.add("person", "people", model=Person, factory=acl_for(Person))
        root.add("neighbour", "neighbours", view=Neighbours, factory=acl_for(Person))
        root.add("user", "users", model=user, factory=acl_for(user))

    api = secured(configure)
    with transaction.manager:
        Person(id=1, office="0,1", home="0,2").save()
    ann, guest = member(api, "ann"), caller(api)
    assert ann.get("/people?office__near=0,1").json["data"][0]["_distance"] == 0
    unknown = guest.get("/people?nosuch__near=0,1&_sort=_distance", status=400).json["message"]
    refused = guest.get("/people?office__near=0,1&_sort=_distance", status=400).json["message"]
    assert refused == unknown.replace("nosuch", "office")

    assert admin(api).get("/neighbours?_sort=_distance").json["data"][0]["_distance"] > 222_000
    for client in (ann, guest):
        (row,) = client.get("/neighbours?_fields=id").json["data"]
        assert "_distance" not in row
        client.get("/neighbours?_sort=_distance", status=400)
    assert "_distance" in ann.get("/openapi.json").text
    assert "_distance" not in guest.get("/openapi.json").text
