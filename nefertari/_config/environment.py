"""`${NAME}` in settings, and the check of the secret that usually arrives that way."""

import logging
import os
import re
from collections.abc import Mapping, MutableMapping
from typing import Any

from pyramid.config import Configurator
from pyramid.events import ApplicationCreated
from pyramid.exceptions import ConfigurationError
from pyramid.registry import Registry

from nefertari._core.defaults import DEFAULTS, V1_1, refuse_or_warn
from nefertari._core.settings import Setting
from nefertari._core.state import state_of

log = logging.getLogger("nefertari")

ENV_FILE = Setting("nefertari.env_file", "", str)
SECRET = Setting("auth_tkt_secret", "", str)

_SHORTEST_SECRET = 32
_SECRET_HINT = "such as the output of `openssl rand -hex 32`"
#: A default may hold one level of braces, as in `${A:-${B}}`.
_REFERENCE = re.compile(
    r"""(?P<escaped>\$\$\{)
    | \$\{ (?P<name>[A-Za-z_]\w*) (?: :- (?P<default>(?:[^{}]|\{[^{}]*\})*) )? \}
    | \$\{""",
    re.VERBOSE | re.ASCII,
)


class _Expanded(str):
    """A final value that holds `${`, which a second pass must leave alone."""


class _Checked:
    """The values that this app has been warned of, so that it is warned once."""

    def __init__(self) -> None:
        self.values: set[tuple[str, str]] = set()


def includeme(config: Configurator) -> None:
    _apply(config.registry)
    # For settings that the app adds after the include.
    config.add_subscriber(lambda event: _apply(event.app.registry), ApplicationCreated)


def _apply(registry: Registry) -> None:
    settings, checked = registry.settings, state_of(registry, _Checked)
    expand_settings(settings)
    texts = {(name, value) for name, value in settings.items() if isinstance(value, str)}
    for name, value in sorted(texts - checked.values):
        if DEFAULTS(settings) < V1_1 and (variable := _first_variable(value)):
            log.warning(
                "Setting %s holds ${%s}, which is taken as it is written (with %s = 1.1 it comes "
                "from the environment, and is an error if unset)",
                *(name, variable, DEFAULTS.name),
            )
        if name == SECRET.name and 0 < len(value.strip()) < _SHORTEST_SECRET:
            reason = f"is shorter than {_SHORTEST_SECRET} characters: use a random value"
            refuse_or_warn(settings, f"Setting {name} {reason}, {_SECRET_HINT}")
    checked.values |= texts


def _first_variable(text: str) -> str | None:
    return next((found["name"] for found in _REFERENCE.finditer(text) if found["name"]), None)


def expand_settings(settings: MutableMapping[str, Any]) -> None:
    """Replace `${NAME}` and `${NAME:-default}` in place, under the 1.1 defaults. Idempotent.

    Raises one ConfigurationError that names every unset variable, and quotes no value.
    """
    _expand(settings, [DEFAULTS.name], os.environ)
    if DEFAULTS(settings) < V1_1:
        return
    _expand(settings, [ENV_FILE.name], os.environ)
    path = ENV_FILE(settings)
    names = [name for name in settings if name != "__file__"]
    _expand(settings, names, {**_read_env_file(path), **os.environ}, path)


def _read_env_file(path: str) -> dict[str, str]:
    """A deployment that sets the variables itself has no such file."""
    if not path:
        return {}
    from dotenv import dotenv_values

    try:
        with open(path, encoding="utf-8-sig") as file:
            values = dotenv_values(stream=file, interpolate=False)
    except FileNotFoundError:
        return {}
    except (OSError, UnicodeError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        raise ConfigurationError(f"Setting {ENV_FILE.name}: cannot read {path}: {reason}") from None
    return {name: value for name, value in values.items() if value is not None}


def _expand(
    settings: MutableMapping[str, Any],
    names: list[str],
    variables: Mapping[str, str],
    env_file: str = "",
) -> None:
    unset: dict[str, str] = {}

    def expanded(value: Any, setting: str) -> Any:
        if type(value) in (list, tuple) and any("${" in str(item) for item in value):
            return type(value)(expanded(item, setting) for item in value)
        if not isinstance(value, str) or isinstance(value, _Expanded) or "${" not in value:
            return value
        text = _REFERENCE.sub(lambda found: replacement(found, setting), value)
        return _Expanded(text) if "${" in text else text

    def replacement(found: re.Match[str], setting: str) -> str:
        name, default = found["name"], found["default"]
        if found["escaped"]:
            return "${"
        if name is None:
            raise ConfigurationError(
                f"Setting {setting} has a ${{ that starts neither ${{NAME}} nor "
                "${NAME:-default}: write $${ for the two characters themselves"
            )
        if default is not None:
            return variables.get(name) or str(expanded(default, setting))
        if name not in variables:
            unset.setdefault(name, setting)
        return variables.get(name, "")

    values = {name: expanded(settings[name], name) for name in names if name in settings}
    if unset:
        raise ConfigurationError(_unset_message(unset, env_file))
    settings.update(values)


def _unset_message(settings_by_variable: Mapping[str, str], env_file: str) -> str:
    wanted = [
        f"{variable} (for {setting}{f', {_SECRET_HINT}' if setting == SECRET.name else ''})"
        for variable, setting in settings_by_variable.items()
    ]
    place = f"the environment or in {env_file}" if env_file else "the environment"
    return f"Set {' and '.join(wanted)} in {place}"
