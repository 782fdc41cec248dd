"""Requests to an item's URL that other frameworks have got wrong, and errors in an app's code."""

import pytest

from nefertari.services import Service
from nefertari.utils import dictset
from nefertari.view import ModelView

KEYS = {
    "StringField": ["a b", "é?#%", "a%2Fb", "a,b", "@@x"],
    "BigIntegerField": [-5, 0],
    "FloatField": [1.5, 1e21],
    "DecimalField": ["1.50"],
    "BooleanField": [True, False],
    "DateField": ["2020-01-02"],
    "DateTimeField": ["2020-01-02T03:04:05.678Z", "2020-01-02T03:04:05+02:00"],
    "TimeField": ["03:04:05.5"],
    "IntervalField": [90.5],
    "UUIDField": ["0F8FAD5B-D9CB-469F-A165-70867728950E"],
    "BinaryField": ["/+8=", "aGk="],
}


@pytest.fixture
def docs(eng, make_api):
    class Doc(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField()
        body = eng.TextField()
        source = eng.Relationship(document="Doc", uselist=False)

    api = make_api({"doc/docs": Doc}, **{"nefertari.max_expand_size": "5000"})
    api.post_json("/docs", {"id": 1, "title": "one", "body": "x" * 1000})
    return api


def test_the_url_of_every_type_of_key_works(eng, make_api):
    base = eng.ESBaseDocument
    models = {
        f"one{name}/{name}": type(base)(
            f"By{name}",
            (base,),
            {"id": getattr(eng, name)(primary_key=True), "n": eng.IntegerField()},
        )
        for name in KEYS
    }
    api = make_api(models)
    for name, keys in KEYS.items():
        urls = [api.post_json(f"/{name}", {"id": key}).json["_self"] for key in keys]
        assert {item["_self"] for item in api.get(f"/{name}").json["data"]} == set(urls)
        for url in urls:
            api.patch_json(url, {"n": 1})
            assert (api.get(url).json["_self"], api.get(url).json["n"]) == (url, 1)


def test_if_none_match_guards_a_write(docs):
    tag = docs.get("/docs/1").headers["ETag"]
    for held in ("*", tag, f'"other", W/{tag}'):
        headers = {"If-None-Match": held}
        docs.put_json("/docs/1", {"title": "two"}, headers=headers, status=412)
        docs.patch_json("/docs/1", {"title": "two"}, headers=headers, status=412)
        docs.delete("/docs/1", headers=headers, status=412)
    docs.delete("/docs", headers={"If-None-Match": "*"}, status=412)
    docs.delete("/docs/2", headers={"If-None-Match": "*"}, status=404)
    assert docs.get("/docs/1").json["title"] == "one"
    docs.patch_json("/docs/1", {"title": "two"}, headers={"If-None-Match": '"other"'})


def test_fields_chooses_among_an_items_fields(docs):
    meta = {"_type", "_pk", "_self"}
    some = docs.get("/docs/1?_fields=id")
    assert some.json.keys() == {"id", *meta}
    assert docs.get("/docs/1?_fields=-body,-source").json.keys() == {"id", "title", *meta}
    docs.get("/docs/1?_fields=nope", status=400)
    docs.patch_json("/docs/1", {"title": "two"}, headers={"If-Match": some.headers["ETag"]})


@pytest.mark.local
def test_a_method_that_the_url_lacks_is_405(docs):
    allowed = docs.post_json("/docs/1", {}, status=405).headers["Allow"]
    assert allowed == docs.options("/docs/1").headers["Allow"]
    assert "POST" in docs.request("/docs", method="TRACE", status=405).headers["Allow"]
    docs.post_json("/docs/1/nothing", {}, status=404)


def test_expand_has_a_budget_that_counts_every_copy(docs):
    docs.post_json("/docs", [{"id": key, "source": 1} for key in range(2, 8)])
    assert docs.get("/docs?_expand=source&_sort=-id&_limit=4").json["count"] == 4
    assert "nefertari.max_expand_size" in docs.get("/docs?_expand=source", status=400).text


@pytest.mark.local
@pytest.mark.parametrize(("defaults", "status"), [("1.0", 400), ("1.1", 500)])
def test_a_bug_in_an_apps_code_is_not_the_clients_fault(eng, make_api, caplog, defaults, status):
    class Doc(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField()

    class DocsView(ModelView):
        def show(self, **kwargs):
            return {}["missing"]

    def refuse(**kwargs):
        raise ValueError("is not to our taste")

    service = Service("tool", "/tool")
    service.get()(lambda request: int("secret"))
    service.post()(lambda request: {"n": dictset(request.json).asint("n")})

    def configure(config, root):
        root.add("doc", "docs", model=Doc, view=DocsView)
        config.add_field_processors([refuse], model=Doc, field="title")
        config.add_service(service)

    api = make_api(configure, **{"nefertari.defaults": defaults})
    api.get("/docs/1", status=status)
    assert ("secret" in api.get("/tool", status=status).text) == (status == 400)
    assert ("KeyError" in caplog.text) == (status == 500)
    assert "taste" in api.post_json("/docs", {"id": 1, "title": "x"}, status=400).text
    for body in (b'{"n": "many"}', b"{not json", b"", b"\xff"):
        api.post("/tool", body, content_type="application/json", status=400)
