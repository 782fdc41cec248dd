"""What a new connection finds out about its server, and the settings that it needs there."""

from typing import Any, NamedTuple

#: SQL for when the server started, in a form that no setting changes.
STARTED = "to_char(pg_postmaster_start_time() AT TIME ZONE 'UTC', 'YYYYMMDDHH24MISSUS')"

#: The driver reads values only in these forms: each setting's value, and others as good.
_NEEDED = {
    "TimeZone": ("UTC", "Etc/UTC"),
    "DateStyle": ("ISO", "ISO, MDY", "ISO, DMY", "ISO, YMD"),
    "IntervalStyle": ("postgres",),
    "extra_float_digits": ("3", "2", "1"),
}
#: With these the server frees the rows that a vanished host has locked, within 25 s.
_KEEPALIVES = {
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "3",
    "tcp_user_timeout": "25000",
}
_FACTS = (
    f"SELECT pg_backend_pid(), {STARTED}, pg_is_in_recovery(), "
    "current_setting('transaction_read_only') = 'on', name, setting, reset_val, source "
    "FROM pg_settings WHERE name = ANY(%s)"
)


class Session(NamedTuple):
    """A new connection's session on the server."""

    started: str
    is_standby: bool
    is_read_only: bool
    is_pooled: bool
    #: The statements with which each transaction has to begin.
    preamble: str


def configure_session(connection: Any) -> Session:
    """Examine the session, and set it up unless a pooler shares it. The caller commits."""
    cursor = connection.cursor()
    cursor.execute(_FACTS, ([*_NEEDED, *_KEEPALIVES],))
    rows = cursor.fetchall()
    process, started, is_standby, is_read_only = rows[0][:4]
    # A pooler makes up the process id that it announces.
    if process != connection.get_backend_pid():
        preamble = "".join(
            f"SET LOCAL {name} = '{_NEEDED[name][0]}'; "
            for *_, name, value, default, _ in rows
            if name in _NEEDED and not {value, default} <= set(_NEEDED[name])
        )
        return Session(started, is_standby, is_read_only, True, preamble)
    settings = {name: values[0] for name, values in _NEEDED.items()}
    for *_, name, _, _, source in rows:
        if name in _KEEPALIVES and source == "default":
            settings[name] = _KEEPALIVES[name]
    cursor.execute("; ".join(f"SET {name} = '{value}'" for name, value in settings.items()))
    return Session(started, is_standby, is_read_only, False, "")
