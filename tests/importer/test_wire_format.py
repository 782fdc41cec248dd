"""A resource with a wire format of its own is imported into as any other."""

import pytest

from nefertari.resource import WireFormat


@pytest.mark.local
def test_importing_into_a_resource_that_wraps_its_bodies(eng, make_api, serve, post2api):
    class Tree(eng.BaseDocument):
        name = eng.StringField(primary_key=True)
        height = eng.IntegerField(min_value=1)

    wire = WireFormat(item_key="tree", page_keys={"data": "trees"})
    api = make_api(
        lambda config, root: root.add("tree", "trees", model=Tree, wire_format=wire),
        **{"nefertari.defaults": "1.1"},
    )
    url = serve(api.app).url + "/trees"
    assert "height" in post2api(url, "Name,Height\noak,30\nelm,0\nash,20\n", status=1)
    post2api(url, "name,height\noak,31\n", "--upsert", "name", name="more.csv")
    trees = api.get("/trees?_sort=name").json["trees"]
    assert [(tree["name"], tree["height"]) for tree in trees] == [("ash", 20), ("oak", 31)]
