"""Fields and body keys whose names the framework or an ORM uses too."""

import logging

import pytest
from pyramid.exceptions import ConfigurationError
from pyramid.httpexceptions import HTTPNotFound

from nefertari.elasticsearch import ES
from nefertari.view import BaseView

#: The parameters of our own methods, and what the ORMs and dicts call things.
ODD = """cls request params query query_set objects meta metadata registry model id type data
    items keys values get copy body defaults first ids fields name count validate reload modify
    to_json mro context attr _version _score _cls""".split()  # noqa: SIM905


def declare(eng, names, base="BaseDocument", **fields):
    base = getattr(eng, base)
    fields = {name: eng.StringField() for name in names} | fields
    key = eng.StringField(primary_key=True)
    return type(base)("Thing", (base,), {"__module__": __name__, "key": key, **fields})


def serve(make_api, model, **settings):
    class ByHand(BaseView):
        Model = model

        def create(self):
            return model(**self._json_params).save()

        def update(self, **keys):
            return model.get_item(key=keys["id"]).update(self._json_params)

    def configure(config, root):
        root.add("thing", "things", model=model)
        root.add("old", "olds", view=ByHand)

    return make_api(configure, **settings)


@pytest.mark.filterwarnings("ignore:Attribute name .* should be left reserved")
@pytest.mark.parametrize("base", ["BaseDocument", "ESBaseDocument"])
def test_odd_names_work(eng, make_api, base):
    names = [*ODD, "q"] if base == "BaseDocument" else [n for n in ODD if n != "_score"]
    link = eng.Relationship("Thing", uselist=False)
    api = serve(make_api, declare(eng, names, base, link=link), **{"nefertari.defaults": "1.1"})
    api.post_json("/olds", {"key": "b", **dict.fromkeys(names, "b")})
    for write, url, value in [
        (api.post_json, "/things", "x"),
        (api.patch_json, "/things/a", "y"),
        (api.put_json, "/things/a", "z"),
        (api.patch_json, "/olds/a", "v"),
        (api.patch_json, "/things?key=a", "w"),
    ]:
        body = {"key": "a", "link": "b", **dict.fromkeys(names, value)}
        write(url, body)
        assert body.items() <= api.get("/things/a").json.items()
    for name in names:
        assert [row["key"] for row in api.get("/things", {name: "w"}).json["data"]] == ["a"], name
    api.delete("/things/a")
    api.delete("/things?key=b")


def test_an_odd_key_in_a_body_is_an_unknown_field(eng, make_api):
    api = serve(make_api, declare(eng, []))
    api.post_json("/things", {"key": "a"})
    for name in {*ODD, "self", "save", "", "_created", "__class__", "pk"} - {"_version", "_score"}:
        for write, url in [
            (api.post_json, "/things"),
            (api.post_json, "/olds"),
            (api.patch_json, "/things/a"),
            (api.put_json, "/things/a"),
            (api.patch_json, "/olds/a"),
            (api.patch_json, "/things?key=a"),
        ]:
            refused = write(url, {"key": "b", name: "x"}, status=400).json
            assert [error["name"] for error in refused["errors"]] == [name], url


def test_a_name_that_would_break_the_model_is_refused(eng, make_api, database):
    names = ["save", "update", "delete", "to_dict", "get_item", "_pk", "_hidden_fields"]
    names += ["self", "_is_created", "_update_many"]
    names += ["clean", "pk", "_data", "_meta"] if database.name == "mongodb" else ["_sa_registry"]
    for name in names:
        with pytest.raises(ConfigurationError, match=f"^Thing.{name}: a field cannot .*stored$"):
            declare(eng, [name])

    model = declare(eng, [], link=eng.Relationship("Thing", backref_name="update"))
    with pytest.raises(ConfigurationError, match=r"Thing\.update: a field cannot"):
        serve(make_api, model)


def test_the_stored_name_may_be_a_reserved_one(eng, make_api):
    api = serve(make_api, declare(eng, [], may_delete=eng.BooleanField(name="delete")))
    api.post_json("/things", {"key": "a", "may_delete": True})

    assert api.delete("/things?may_delete=true").json["message"].startswith("Deleted 1 ")


@pytest.mark.local
@pytest.mark.parametrize("name", ["q", "_limit", "pk_field"])
def test_a_misleading_name_is_reported(eng, make_api, caplog, name):
    model = declare(eng, [name], "ESBaseDocument")
    with pytest.raises(ConfigurationError, match=f"Thing.{name}.*Rename the field"):
        serve(make_api, model, **{"nefertari.defaults": "1.1"})
    with caplog.at_level(logging.WARNING, "nefertari"):
        api = serve(make_api, model)

    assert f"Thing.{name}" in caplog.text
    assert api.post_json("/things", {"key": "a", name: "x"}).json[name] == "x"


@pytest.mark.parametrize(
    ("defaults", "message"),
    [("1.0", "id2obj: Object z not found"), ("1.1", "link: refers to z, which was not found")],
)
def test_a_key_that_names_no_row(eng, make_api, defaults, message):
    model = declare(eng, [], link=eng.Relationship("Thing", uselist=False))
    api = serve(make_api, model, **{"nefertari.defaults": defaults})
    for url in ("/things", "/olds"):
        assert api.post_json(url, {"key": "a", "link": "z"}, status=400).json["message"] == message


@pytest.mark.local
@pytest.mark.parametrize("field", ["DictField", "ListField", "PickleField"])
def test_a_key_must_be_one_plain_value(eng, field):
    with pytest.raises(ConfigurationError, match=f"Thing.key: a {field} cannot be the primary key"):
        declare(eng, [], "ESBaseDocument", key=getattr(eng, field)(primary_key=True))


def test_a_null_foreign_key_unlinks(eng, make_api):
    link = eng.Relationship("Thing", uselist=False, remote_side="Thing.key")
    model = declare(eng, [], link=link, link_id=eng.ForeignKeyField(ref_document="Thing"))
    api = serve(make_api, model)
    api.post_json("/things", [{"key": "a", "link_id": None}, {"key": "b", "link_id": "a"}])

    assert api.get("/things/b").json["link"] == "a"
    assert api.patch_json("/things/b", {"link_id": None}).json["link"] is None


@pytest.mark.local
def test_errors_quote_values_as_the_client_wrote_them(eng, make_api):
    api = serve(make_api, declare(eng, ["a"]))
    for value, quoted in [(True, "true"), ({"b": None}, '{"b": null}')]:
        refused = api.post_json("/things", {"key": "a", "a": value}, status=400)
        assert refused.json["message"] == f"a: {quoted} is not a string"
    refused = api.post("/things", {"key": "a"}, upload_files=[("a", "a.txt", b"x")], status=400)
    assert refused.json["message"] == "a: a file is not a string"


@pytest.mark.local
def test_the_search_apis_404_is_plain_with_the_1_1_defaults(eng, make_api):
    serve(make_api, declare(eng, [], "ESBaseDocument"), **{"nefertari.defaults": "1.1"})
    with pytest.raises(HTTPNotFound, match=r"^There is no Thing z$"):
        ES("Thing").get_item(id="z")
