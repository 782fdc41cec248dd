"""The `sqlalchemy.*` settings."""

import importlib.util
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import sqlalchemy as sa
from pyramid.exceptions import ConfigurationError

from nefertari._core.settings import Setting, boolean, seconds

_PREFIX = "sqlalchemy."
_DRIVERS = {
    "sqlite": "sqlite",
    "sqlite+pysqlite": "sqlite",
    "postgres": "postgresql+psycopg2",
    "postgresql": "postgresql+psycopg2",
    "postgresql+psycopg2": "postgresql+psycopg2",
}
_EXAMPLES = "sqlite:///app.sqlite or postgresql://user:password@host/database"
_SEVERAL_HOSTS = re.compile(
    r"(?P<head>postgres[\w+]*://(?:[^@]*@)?)(?P<hosts>[^@/?,]*,[^@/?]*)(?P<tail>[/?][^@]*)?"
)
_HOST = re.compile(r"(?:\[(.+)\]|([^:]+))(?::(\d+))?")


def _hosts_as_parameters(url: str) -> str:
    """libpq's `//h1:5432,h2:5432/db` as SQLAlchemy spells it."""
    if not (parts := _SEVERAL_HOSTS.fullmatch(url)):
        return url
    hosts, ports = [], []
    for address in parts["hosts"].split(","):
        if not (found := _HOST.fullmatch(address)):
            raise ValueError(address)
        hosts.append(quote(found[1] or found[2], safe="%"))
        ports.append(found[3] or "5432")
    tail = parts["tail"] or ""
    query = f"host={','.join(hosts)}&port={','.join(ports)}"
    return f"{parts['head']}{tail}{'&' if '?' in tail else '?'}{query}"


def _url(raw: Any) -> sa.URL:
    try:
        url = sa.make_url(_hosts_as_parameters(raw) if isinstance(raw, str) else raw)
    except (sa.exc.ArgumentError, ValueError):  # their texts may quote the password
        raise ValueError(f"this is not a URL like {_EXAMPLES}") from None
    if url.drivername not in _DRIVERS:
        raise ValueError(f"{url.drivername} is not supported: use a URL like {_EXAMPLES}")
    return url.set(drivername=_DRIVERS[url.drivername])


URL: Setting[sa.URL | None] = Setting("sqlalchemy.url", None, _url)
BUSY_TIMEOUT = Setting("sqlite.busy_timeout", 5.0, seconds)
FOREIGN_KEYS = Setting("sqlite.foreign_keys", True, boolean)


def database_url(settings: Mapping[str, Any]) -> sa.URL:
    url = URL(settings)
    if url is None:
        raise ConfigurationError(f"Setting {URL.name} is missing: set it to {_EXAMPLES}")
    if url.drivername != "sqlite" and importlib.util.find_spec("psycopg2") is None:
        raise ConfigurationError(
            f"Setting {URL.name} names PostgreSQL, whose driver is not installed: "
            "run pip install psycopg2-binary, which is the postgres extra"
        )
    return url


def engine_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The other settings as `create_engine` keywords. `connect_args.x` goes to the driver."""
    options: dict[str, Any] = {"connect_args": {}}
    for name, raw in settings.items():
        if name.startswith(_PREFIX) and name != URL.name:
            group, _, key = name.removeprefix(_PREFIX).rpartition(".")
            target = options.setdefault(group, {}) if group else options
            target[key] = raw if group and key in ("password", "options") else _typed(raw)
    return options


def _typed(raw: Any) -> Any:
    if not isinstance(raw, str):
        return raw
    for number in (int, float):
        with suppress(ValueError):
            return number(raw)
    return {"true": True, "false": False}.get(raw.lower(), raw)
