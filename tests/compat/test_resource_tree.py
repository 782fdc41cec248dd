"""Resources as 0.7 apps and add-ons inspect and copy them."""

import pytest
from pyramid.exceptions import ConfigurationError
from pyramid.request import Request

from nefertari.resource import ACTIONS, PERMISSIONS, add_resource_routes
from nefertari.view import BaseView

pytestmark = pytest.mark.local


class Echo(BaseView):
    colour = None

    def index(self, **placeholders):
        resource = self.request.resource_map[self.request.matched_route.name]
        return {"uid": resource.uid, "placeholders": placeholders, "colour": self.colour}

    show = index


def test_attributes_and_maps(make_api):
    def configure(config, root):
        user = root.add("user", "users", view=Echo, id_name="name")
        note = user.add("note", "notes", view=Echo, prefix="own")
        profile = root.add("profile", view=Echo, parent="user", uid="card")

        assert root.is_root and not root.is_singular
        assert (root.auth, root.default_factory, root.http_cache) == (False, None, 0)
        assert root.children == [user] and user.children == [note, profile]
        assert (note.member_name, note.collection_name, note.prefix) == ("note", "notes", "own")
        assert (note.uid, note.id_name, note.view) == ("user:own:note", "name", Echo)
        assert note.parent is user and note.ancestors == [user] and user.ancestors == []
        assert profile.is_singular and not note.is_singular and not note.is_root
        assert note.action_route_map["index"] == "user_own:notes"
        assert note.action_route_map["replace"] == "user_own:note"
        assert set(note.action_route_map) == set(ACTIONS)
        assert config.registry._resources_map["card"] is profile
        assert list(config.registry._root_resources.values()) == [root]
        assert add_resource_routes(config, Echo, "tag", "tags")["show"] == "tag"
        with pytest.raises(ValueError, match="already exists"):
            root.add("user", "people", view=Echo)
        with pytest.raises(ValueError, match="no resource 'nobody'"):
            root.add("pet", "pets", view=Echo, parent="nobody")
        with pytest.raises(ConfigurationError, match="subclass of BaseView"):
            root.add("pet", "pets", view=dict)

    api = make_api(configure)
    assert api.get("/users/ann/own/notes/3").json["placeholders"] == {"name": "ann", "id": "3"}
    assert api.get("/users/ann/profile").json["uid"] == "card"
    assert api.get("/tags").json["uid"] == "tag"
    assert {PERMISSIONS[name] for name in ("update", "replace", "update_many")} == {"update"}


def test_add_from_child_copies_a_subtree(make_api):
    def configure(config, root):
        story = root.add("story", "stories", view=Echo, view_args={"colour": "red"})
        story.add("note", "notes", view=Echo, view_args={"colour": "blue"})
        user = root.add("user", "users", view=Echo)
        user.add_from_child(story, view_args={"colour": "green"})

    api = make_api(configure)
    assert api.get("/stories").json["colour"] == "red"
    assert api.get("/users/1/stories").json["colour"] == "green"
    assert api.get("/users/1/stories/2/notes").json == {
        "uid": "user:story:note",
        "placeholders": {"user_id": "1", "story_id": "2"},
        "colour": "blue",
    }


def test_an_include_does_not_lend_its_route_prefix_to_the_outer_root(make_api):
    def version_two(config):
        config.get_root_resource().add("new", "news", view=Echo)

    def configure(config, root):
        root.http_cache = 60
        config.include(version_two, route_prefix="v2")
        root.add("old", "olds", view=Echo)
        assert config.get_root_resource() is root
        assert {root} == {config.registry.nefertari.root_resource}
        assert [child.uid for child in root.children] == ["new", "old"]

    api = make_api(configure)
    assert api.get("/v2/news").headers["Cache-Control"] == "max-age=60"
    api.get("/olds")
    api.get("/v2/olds", status=404)


@pytest.mark.parametrize("own_user", [None, "ann"])
def test_with_auth_off_the_user_is_none_unless_the_app_defines_one(make_api, own_user):
    def outer(request):
        return [request.user, request.invoke_subrequest(Request.blank("/inner")).json]

    def configure(config, root):
        if own_user:
            config.add_request_method(lambda request: own_user, "user", reify=True)
        config.add_view(outer, name="outer", renderer="json")
        config.add_view(lambda request: request.user, name="inner", renderer="json")

    assert make_api(configure).get("/outer").json == [own_user, own_user]
