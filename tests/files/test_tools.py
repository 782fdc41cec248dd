"""Files in migrations, the OpenAPI document and the `files` command."""

import shutil

import pytest
from click.testing import CliRunner
from openapi_spec_validator import validate

from nefertari.scripts.main import command
from tests.files.support import PNG, send
from tests.migrations.support import MigratedProject, model


@pytest.fixture
def project(eng, database, tmp_path, apps):
    settings = {**database.settings, "files.url": tmp_path / "files"}
    return MigratedProject(tmp_path, settings, apps)


def test_migrations_and_the_command(project, tmp_path):
    def check(status):
        project.stop()
        result = CliRunner().invoke(command, ["files", "-c", str(project.ini)])
        assert result.exit_code == status, result.output
        return result.output

    project.models(model("Item", "path = eng.StringField()", "blob = eng.BinaryField()"))
    project.serve().post_json("/item", {"id": 1, "path": "a.png"})
    assert "No model has a FileField" in check(1)
    project.models(model("Item", "path = eng.FileField()", "blob = eng.BinaryField()"))
    assert "path" in project.harmless_refusal()

    fields = [
        "path = eng.StringField()",
        "blob = eng.FileField()",
        "photo = eng.FileField(index=True)",
    ]
    project.models(model("Item", *fields))
    project.migrate()
    api = project.serve()
    send(api, "PATCH", "/item/1", 200, photo=("a.png", PNG), blob=("b.png", PNG))
    assert api.get("/item/1/photo").body == PNG
    assert check(0) == "Removed 0 unused files\n"
    shutil.rmtree(tmp_path / "files")
    assert "missing: Item 1: photo" in check(1)

    project.models(model("Item", *fields[:2], "photo = eng.StringField()"))
    assert "photo" in project.harmless_refusal()


@pytest.mark.local
def test_the_openapi_document(eng, make_files_api):
    class Recipe(eng.BaseDocument):
        __tablename__ = "recipes"
        id = eng.IdField(primary_key=True)
        title = eng.StringField()
        photo = eng.FileField(content_types=["image/*"], required=True)
        secret = eng.FileField(hidden=True)

    api = make_files_api({"recipe/recipes": Recipe})
    document = api.get("/openapi.json").json
    validate(document)
    paths, schemas = document["paths"], document["components"]["schemas"]
    form = paths["/recipes"]["post"]["requestBody"]["content"]["multipart/form-data"]
    assert form["schema"]["properties"]["photo"]["format"] == "binary"
    assert form["schema"]["required"] == ["photo"]
    assert form["encoding"]["photo"] == {"contentType": "image/*"}
    assert "multipart/form-data" in paths["/recipes/{id}"]["patch"]["requestBody"]["content"]
    assert "multipart/form-data" not in paths["/recipes"]["patch"]["requestBody"]["content"]
    assert "206" in paths["/recipes/{id}/photo"]["get"]["responses"]
    assert "/recipes/{id}/secret" not in paths

    shown = send(api, "POST", "/recipes", 201, photo=("a.png", PNG)).json["photo"]
    assert schemas["Recipe"]["properties"]["photo"]["properties"].keys() == shown.keys()
    for refused in (
        api.post_json("/recipes", {}, status=400),
        api.patch_json("/recipes/1", {"photo": None}, status=400),
    ):
        assert refused.json["message"] == "photo: is required"
