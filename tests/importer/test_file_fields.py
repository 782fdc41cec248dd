"""An export names its files and does not hold them, so an import leaves them alone."""

import pytest

from tests.files.support import PNG, send


@pytest.mark.local
def test_file_columns_are_left_out(eng, make_api, serve, post2api):
    class Recipe(eng.BaseDocument):
        __tablename__ = "recipes"
        id = eng.IdField(primary_key=True)
        title = eng.StringField()
        photo = eng.FileField()

    api = make_api({"recipe/recipes": Recipe})
    url = f"{serve(api.app).url}/recipes"
    photo = send(api, "POST", "/recipes", 201, title="Pie", photo=("a.png", PNG)).json["photo"]
    exports = {format: api.get(f"/recipes?_format={format}").text for format in ("csv", "ndjson")}

    post2api(url, "id,title,photo\n1,Tart,\n", "--upsert", "id")
    assert api.get("/recipes/1").json["photo"] == photo
    for format, exported in exports.items():
        api.delete("/recipes")
        assert "a file is sent in a request of its own" in post2api(
            url, exported, name=f"a.{format}"
        )
        row = api.get("/recipes/1").json
        assert (row["title"], row["photo"]) == ("Pie", None)
