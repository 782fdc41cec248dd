"""`pcreate`, and the projects that it makes."""

import os
import stat

import plaster
import pytest
from click.testing import CliRunner
from pyramid.exceptions import ConfigurationError

from nefertari import project
from nefertari._config.environment import expand_settings
from nefertari.scripts.pcreate import command
from tests.support.projects import edit_ini, pserve, run

LAMP = {"name": "Lamp", "description": "Made of brass"}


@pytest.fixture
def pcreate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(command, arguments)


def settings_of(folder):
    settings = dict(plaster.get_settings(str(folder / "local.ini"), "app:api"))
    expand_settings(settings)
    return settings


def check_items(client):
    assert client.get("/api/items").json["data"] == []
    item = client.post_json("/api/items", LAMP, status=201).json
    assert LAMP.items() <= client.get(item["_self"]).json.items()
    assert [hit["_self"] for hit in client.get("/api/items?q=brass").json["data"]] == [
        item["_self"]
    ]


def test_a_new_project_runs_as_it_is(tmp_path):
    run(tmp_path, "pcreate", "-s", "nefertari_starter", "my_project")
    folder = tmp_path / "my_project"
    with pserve(folder) as client:
        check_items(client)
        assert "built a new index of 1 row" in run(folder, "nefertari", "index", "--recreate")
        run(folder, "nefertari", "check")
        assert client.get("/api/items?q=lamp").json["total"] == 1
    (folder / ".env").unlink()
    assert "3 passed" in run(folder, "pytest", "--disable-plugin-autoload")


def test_any_wsgi_server_can_load_a_project(pcreate, tmp_path):
    pcreate("shop")
    code = "import webtest, wsgi; print(webtest.TestApp(wsgi.application).get('/api/items').status)"
    assert "200 OK" in run(tmp_path / "shop", "python", "-c", code)


@pytest.mark.parametrize("program", [("pserve", "local.ini"), ("nefertari", "migrate")])
def test_a_fresh_clone_says_what_to_set(pcreate, tmp_path, program):
    pcreate("shop", "--database-url", "postgresql://ann:swordfish@localhost/shop")
    folder = tmp_path / "shop"
    (folder / ".env").unlink()
    assert not any("swordfish" in path.read_text() for path in folder.rglob("*") if path.is_file())
    assert run(folder, *program, status=1).splitlines()[-1] == (
        "Error: Set SHOP_DATABASE_URL (for sqlalchemy.url) and SHOP_SECRET (for auth_tkt_secret, "
        f"such as the output of `openssl rand -hex 32`) in the environment or in {folder}/.env"
    )


def test_a_project_grows_as_its_readme_says(pcreate, tmp_path):
    pcreate("My-Shop")
    folder = tmp_path / "My-Shop"
    edit_ini(folder, "app:api", {"auth": "true"})
    account = ("ann", "--email", "ann@example.org", "--password", "a long one", "--admin")
    run(tmp_path, "nefertari", "createuser", "-c", "My-Shop/local.ini", *account)
    with open(folder / "my_shop" / "models.py", "a") as models:
        models.write("    made = eng.DateField()\n")
    run(folder, "nefertari", "migrate")
    with pserve(folder) as client:
        client.get("/api/items", status=403)
        client.post_json("/api/auth/login", {"login": "ann", "password": "a long one"})
        item = client.post_json("/api/items", {**LAMP, "made": "2015-03-14"}, status=201).json
        assert item["made"] == "2015-03-14"


@pytest.mark.databases("postgres", "mongodb")
@pytest.mark.indexes("elasticsearch")
def test_a_project_on_servers(pcreate, database, index, tmp_path):
    url = database.settings.get("mongodb.url") or database.settings["sqlalchemy.url"]
    name = index.settings["elasticsearch.index_name"]  # the fixture deletes indexes of this name
    pcreate(name, "--database-url", url, "--elasticsearch", index.settings["elasticsearch.hosts"])
    with pserve(tmp_path / name) as client:
        check_items(client)
    assert not [*tmp_path.glob("*/*.sqlite*"), *tmp_path.glob("*/*.search")]


def test_default_settings(pcreate, tmp_path):
    pcreate("one")
    pcreate("two")
    one, two = settings_of(tmp_path / "one"), settings_of(tmp_path / "two")
    assert (one["nefertari.dates"], one["nefertari.explorer"]) == ("iso", "true")
    assert len(one["auth_tkt_secret"]) == 64
    assert one["auth_tkt_secret"] != two["auth_tkt_secret"]
    assert one["nefertari.defaults"] == "1.1"
    assert one["auth_tkt_secret"] not in (tmp_path / "one" / "local.ini").read_text()
    assert stat.S_IMODE((tmp_path / "one" / ".env").stat().st_mode) == 0o600
    ignored = (tmp_path / "one" / ".gitignore").read_text().splitlines()
    assert ".env" in ignored and "local.ini" not in ignored
    assert '["nefertari>=1.1"]' in (tmp_path / "one" / "pyproject.toml").read_text()


@pytest.mark.parametrize(
    ("options", "setting", "value", "extras"),
    [
        ("--engine postgres", "sqlalchemy.url", "postgresql://localhost/shop", "postgres"),
        ("--engine mongodb", "mongodb.url", "mongodb://localhost/shop", "mongodb"),
        ("--database-url mongodb://db/x", "nefertari.engine", "nefertari_mongodb", "mongodb"),
        ("--database-url postgres://a:%40@db", "sqlalchemy.url", "postgres://a:%40@db", "postgres"),
        ("--elasticsearch a:'\\${b}#@c", "elasticsearch.hosts", "a:'\\${b}#@c", "elasticsearch"),
        ("--elasticsearch es:9200", "elasticsearch.hosts", "es:9200", "elasticsearch"),
    ],
)
def test_options_become_settings(pcreate, tmp_path, options, setting, value, extras):
    pcreate("shop", *options.split())
    assert settings_of(tmp_path / "shop")[setting] == value
    assert f'"nefertari[{extras}]>=1.1"' in (tmp_path / "shop" / "pyproject.toml").read_text()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        *(([name], "cannot name a project") for name in ("2fast", "a b", "café", 'a"b', "a_", "/")),
        (["class"], "Python keyword"),
        *(([name], "would hide") for name in ("json", "tests", "Pyramid", "nefertari", "paste")),
        (["shop", "-s", "starter"], "nefertari_starter"),
        (["shop", "--database-url", "mysql://db"], "must start with"),
        (["shop", "--engine", "sqlite", "--database-url", "mongodb://db"], "is for mongodb"),
        (["shop", "--elasticsearch", "es\nauth = false"], "one line"),
    ],
)
def test_bad_arguments_make_nothing(pcreate, tmp_path, arguments, complaint):
    result = pcreate(*arguments)
    assert result.exit_code != 0
    assert complaint in result.output
    assert os.listdir(tmp_path) == []


def test_nothing_is_overwritten(pcreate, tmp_path):
    pcreate("shop")
    before = (tmp_path / "shop" / "local.ini").read_text()
    (tmp_path / "file").write_text("mine")
    assert "already exists" in pcreate("shop").output
    assert "is not a folder" in pcreate("file").output
    assert "Cannot write" in pcreate("file/shop").output
    assert (tmp_path / "shop" / "local.ini").read_text() == before
    assert (tmp_path / "file").read_text() == "mine"


@pytest.mark.parametrize("present", [(), (".git",), ("pyvenv.cfg", "bin", ".gitignore")])
def test_a_project_may_share_its_folder_with_git_or_a_virtualenv(pcreate, tmp_path, present):
    (folder := tmp_path / "shop").mkdir()
    for name in present:
        (folder / name).write_text("mine")
    assert pcreate("shop").exit_code == 0
    assert (folder / "shop" / "models.py").exists()
    assert all((folder / name).read_text() == "mine" for name in present)


def test_the_scaffolds_are_listed(pcreate):
    assert pcreate("--list").output.startswith("nefertari_starter: ")


def test_the_project_loader_needs_an_app():
    with pytest.raises(ConfigurationError, match=r"nefertari\.app must name a function"):
        project.main({})
