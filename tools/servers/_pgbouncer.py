"""PgBouncer from the system's packages."""

import os
import shutil
import signal
import socket
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from ._postgres import account_options
from ._server import HOST, Server
from ._system import ServerError, apt_install, write_private

_SETTINGS = {
    "listen_addr": HOST,
    "unix_socket_dir": "",
    "auth_type": "scram-sha-256",
    "auth_file": "users.txt",
    "log_connections": "0",
    "log_disconnections": "0",
    # After one failed connection it turns clients away for this long: by default 15 s.
    "server_login_retry": "1",
}


class PgBouncer(Server):
    """A pooler for every database and role of the loopback server at `target`, a superuser's URL.

    `pool_mode` is "transaction" or "session". `settings` go into `pgbouncer.ini`.
    """

    name = "PgBouncer"
    _stop_signal = signal.SIGQUIT  # the others wait for clients, in some versions

    def __init__(
        self,
        folder: str | os.PathLike[str],
        target: str,
        pool_mode: str = "transaction",
        settings: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(folder)
        self._target = urlsplit(target)
        self._settings = {**_SETTINGS, "pool_mode": pool_mode, **(settings or {})}

    @property
    def url(self) -> str:
        login = self._target.netloc.rpartition("@")[0]
        return self._target._replace(netloc=f"{login}@{HOST}:{self.port}").geturl()

    def _prepare(self) -> list[str]:
        program, user = _program(), self._target.username
        settings = {**self._settings, "listen_port": self.port, "admin_users": user}
        files = {
            "pgbouncer.ini": [
                "[databases]",
                f"* = host={HOST} port={self._target.port} auth_user={user}",
                "[pgbouncer]",
                *(f"{name} = {value}" for name, value in settings.items()),
            ],
            "users.txt": [f'"{user}" "{self._target.password}"'],
        }
        for name, lines in files.items():
            write_private(self.folder / name, "\n".join(lines) + "\n")
            os.chown(self.folder / name, account_options().get("user", -1), -1)
        self.folder.chmod(0o755)
        return [program, "pgbouncer.ini"]

    def _process_options(self) -> dict[str, Any]:
        # Its paths are relative, since its account may not reach the folder from above.
        return {**account_options(), "cwd": self.folder}

    def _set_up(self) -> bool:
        socket.create_connection((HOST, self.port), timeout=10).close()
        return True


def _program() -> str:
    path = f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin"
    if not shutil.which("pgbouncer", path=path):
        apt_install("pgbouncer")
    if program := shutil.which("pgbouncer", path=path):
        return program
    raise ServerError("pgbouncer was not found: add its folder to PATH.")
