"""The choice among the hosts of a URL that names several."""

import time
from typing import Any

import psycopg2
import sqlalchemy as sa

#: Seconds after which a host that has not answered is tried last.
_SLOW = 2.0


def use_writable_host(engine: sa.Engine, connect_args: dict[str, Any]) -> None:
    """Connect to the host that takes writes, and try first the one that did last time.

    libpq alone would wait for a lost first host at each connection, and give up at a proxy that
    accepts connections for a server that is down.
    """
    dialect: Any = engine.dialect
    given = {**dialect.create_connect_args(engine.url)[1], **connect_args}
    hosts = str(given.get("host", "")).split(",")
    ports = str(given.get("port", "")).split(",")
    if len(hosts) == 1 or "hostaddr" in given or len(ports) not in (1, len(hosts)):
        return
    wanted = given.get("target_session_attrs", "read-write")
    if wanted not in ("read-write", "primary"):
        return
    addresses = list(zip(hosts, ports * len(hosts), strict=False))
    connect_to_one, latest = dialect.connect, addresses[0]
    tried_since: dict[tuple[str, str], float] = {}

    def rank(address: tuple[str, str]) -> tuple[bool, bool]:
        now = time.monotonic()
        return now - tried_since.get(address, now) > _SLOW, address != latest

    def connect(*arguments: Any, **keywords: Any) -> Any:
        nonlocal latest
        refusals = []
        for address in sorted(addresses, key=rank):
            began = time.monotonic()
            tried_since.setdefault(address, began)
            keywords.update(host=address[0], port=address[1], target_session_attrs=wanted)
            try:
                connection = connect_to_one(*arguments, **keywords)
            except psycopg2.OperationalError as error:
                refusals.append(str(error).strip().partition("\n")[0])
                if time.monotonic() - began < _SLOW:  # a standby, which may be promoted
                    tried_since.pop(address, None)
            else:
                latest = address
                tried_since.pop(address, None)
                return connection
        raise psycopg2.OperationalError("; ".join(refusals))

    dialect.connect = connect
