"""`${NAME}` in settings, and short secrets."""

import pytest
from pyramid.config import Configurator
from pyramid.exceptions import ConfigurationError

from nefertari import project

pytestmark = pytest.mark.local

NEW = {"nefertari.defaults": "1.1"}


@pytest.fixture(autouse=True)
def variables(monkeypatch):
    for name, value in {"COLOUR": "red", "EMPTY": "", "ODD": "a${COLOUR}$${b"}.items():
        monkeypatch.setenv(name, value)
    for name in ("UNSET", "ABSENT"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def start(make_api):
    return lambda configure={}, **settings: make_api(configure, **settings).nefertari.settings


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("${COLOUR}", "red"),
        ("a ${COLOUR}-${COLOUR}.", "a red-red."),
        ("${EMPTY}", ""),
        ("${COLOUR:-blue}", "red"),
        ("${UNSET:-blue}", "blue"),
        ("${EMPTY:-blue}", "blue"),
        ("${UNSET:-}", ""),
        ("${UNSET:-sqlite:///a:-b}", "sqlite:///a:-b"),
        ("${UNSET:-${COLOUR}}", "red"),
        ("${COLOUR:-${UNSET}}", "red"),
        ('${UNSET:-{"a": 1}}', '{"a": 1}'),
        ("$${UNSET} $COLOUR $$ {a}", "${UNSET} $COLOUR $$ {a}"),
        ("${ODD}", "a${COLOUR}$${b"),
        (["${COLOUR}", 1], ["red", 1]),
    ],
)
def test_references(start, written, read):
    assert start(**NEW, mine=written)["mine"] == read


def test_the_engine_and_database_come_from_the_environment(eng, apps, tmp_path, monkeypatch):
    monkeypatch.setenv("DATABASE", f"sqlite:///{tmp_path}/chosen.sqlite")
    settings = {"nefertari.engine": "${UNSET:-nefertari_sqla}", "sqlalchemy.url": "${DATABASE}"}
    config = Configurator(settings={**NEW, **settings})
    config.include("nefertari")
    apps.append(config.registry.nefertari)
    config.registry.nefertari.prepare()

    assert (tmp_path / "chosen.sqlite").exists()


def test_a_setting_added_after_the_include_is_expanded_too(start):
    assert start(lambda config, root: config.add_settings(late="${COLOUR}"), **NEW)["late"] == "red"


def settings_as_given(global_config, **settings):
    return settings


def test_a_projects_own_main_gets_the_values():
    app = {"nefertari.app": f"${{UNSET:-{__name__}:settings_as_given}}"}

    assert project.main({}, **NEW, **app, mine="${COLOUR}")["mine"] == "red"


def test_the_environment_overrides_the_env_file(start, tmp_path):
    (tmp_path / ".env").write_text("# A comment\nCOLOUR=green\nexport UNSET='a $b ${c}'\n")
    settings = start(
        **NEW, **{"nefertari.env_file": tmp_path / ".env"}, a="${COLOUR}", b="${UNSET}"
    )

    assert (settings["a"], settings["b"]) == ("red", "a $b ${c}")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"a": "hush${UNSET}", "b": "${ABSENT}"}, r"Set UNSET \(for a\) and ABSENT \(for b\) in"),
        ({"a": "hush${UNSET"}, r"Setting a has a \${ that starts neither .* write \$\${"),
        ({"a": "${UNSET:?hush}"}, "Setting a has a"),
        ({"nefertari.env_file": "/"}, "Setting nefertari.env_file: cannot read /"),
        ({"auth_tkt_secret": "hush" * 7 + "abc"}, "auth_tkt_secret is shorter than 32"),
        ({"auth_tkt_secret": "${UNSET:-hush}", "auth": "true"}, "is shorter than 32"),
    ],
)
def test_refusals_are_one_line_without_the_value(start, settings, message):
    with pytest.raises(ConfigurationError, match=message) as refusal:
        start(**NEW, **settings)

    assert "hush" not in str(refusal.value) and "\n" not in str(refusal.value)


def test_a_secret_of_32_characters_is_enough(start, caplog):
    assert start(**NEW, auth="true", auth_tkt_secret="s" * 32)["auth_tkt_secret"] == "s" * 32
    assert "auth_tkt_secret" not in caplog.text


def test_the_old_defaults_change_nothing_and_warn_once(start, caplog):
    written = {"a": "${COLOUR}", "b": "hush${UNSET}", "c": "$${", "auth_tkt_secret": "hush"}
    settings = start(**written, auth="true")

    assert written.items() <= settings.items()
    warned = [line.split()[1] for line in caplog.messages if "nefertari.defaults = 1.1" in line]
    assert warned == ["a", "auth_tkt_secret", "b"]
    assert "hush" not in caplog.text
