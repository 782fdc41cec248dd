"""PostgreSQL from the system's packages."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from ._server import HOST, Server
from ._system import ServerError, apt_install, run, write_private

_USER = "nefertari"
_SETTINGS = {
    "listen_addresses": HOST,
    "unix_socket_directories": "",
    "max_connections": "300",
    # Commits still survive a killed server; only a crash of the machine loses them.
    "fsync": "off",
    "full_page_writes": "off",
    # For a standby: it finds what it missed during a cut, and asks for it soon.
    "wal_keep_size": "128MB",
    "wal_retrieve_retry_interval": "200ms",
}


class Postgres(Server):
    """A cluster whose URL names a superuser with a password, and the database `postgres`.

    The default collation is ICU's en-US, so code that relies on byte order fails its tests.
    """

    name = "PostgreSQL"
    _stop_signal = signal.SIGINT  # SIGTERM would wait for every client to leave

    @property
    def url(self) -> str:
        return self.url_at(self.port)

    def url_at(self, port: int) -> str:
        """The URL by way of a proxy on that port."""
        return f"postgresql://{_USER}:{self._password}@{HOST}:{port}/postgres"

    def query(self, statement: str) -> str:
        """Run a statement in the database `postgres`, and return what `psql` prints of its rows."""
        return self._client("psql", self.port, "-XAt", f"--command={statement}").strip()

    def follow(self, primary: "Postgres", port: int | None = None) -> None:
        """Replace the data by a copy of `primary`'s, and start as its asynchronous standby.

        It streams from `port`, if a proxy stands between them.
        """
        self.kill()
        self._store("password", primary._password)
        data = self._data_folder()
        shutil.rmtree(data, ignore_errors=True)
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        self._client("pg_basebackup", port or primary.port, f"--pgdata={data}", *options)
        self.start()

    def promote(self) -> None:
        """Make a standby take writes, on a new timeline."""
        if self.query("SELECT pg_promote()") != "t":
            raise self._failure("was not promoted")

    def stop(self) -> None:
        super().stop()
        if self._home.is_symlink():
            outside = self._home.resolve()
            self._home.unlink()
            if outside.exists():
                shutil.move(outside, self._home)
                outside.parent.rmdir()

    @property
    def _password(self) -> str:
        return str(self._remember("password", lambda: secrets.token_hex(12)))

    @property
    def _home(self) -> Path:
        """The folder that the server's account owns, or a link to it."""
        return self.folder / "cluster"

    def _client(self, program: str, port: int, *arguments: str) -> str:
        address = f"--dbname=host={HOST} port={port} user={_USER} dbname=postgres"
        environment = {"PGPASSWORD": self._password}
        options = self._process_options()
        return run(_programs() / program, address, *arguments, env=environment, **options)

    def _data_folder(self) -> Path:
        """It may not exist yet, but the server's account can make it."""
        if self._home.is_symlink() and not self._home.exists():  # /var/tmp was cleaned
            self._home.unlink()
        self._home.mkdir(mode=0o700, exist_ok=True)
        if os.geteuid() == 0:
            self._hand_over()
        return self._home.resolve() / "data"

    def _prepare(self) -> list[str]:
        programs = _programs()
        data = self._data_folder()
        if not data.exists():
            self._create_cluster(programs, data)
        # PostgreSQL would take a killed server that is still a zombie for a running one.
        (data / "postmaster.pid").unlink(missing_ok=True)
        settings = [f"--{name}={value}" for name, value in _SETTINGS.items()]
        return [str(programs / "postgres"), "-D", str(data), "-p", str(self.port), *settings]

    def _hand_over(self) -> None:
        """Give the data to the server's account, moving it until `stop` if that cannot reach it."""
        options = self._process_options()
        if subprocess.run(["test", "-x", self._home.resolve().parent], **options).returncode:
            outside = Path(tempfile.mkdtemp(prefix="nefertari-postgres-", dir="/var/tmp"))
            outside.chmod(0o711)
            self._home.symlink_to(shutil.move(self._home, outside))
        run("chown", "-R", f"{options['user']}:{options['group']}", self._home.resolve())

    def _create_cluster(self, programs: Path, data: Path) -> None:
        password_file = data.with_name("password")
        write_private(password_file, self._password)
        os.chown(password_file, data.parent.stat().st_uid, -1)
        run(
            programs / "initdb",
            f"--pgdata={data}",
            f"--username={_USER}",
            f"--pwfile={password_file}",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C.UTF-8",
            "--locale-provider=icu",
            "--icu-locale=en-US",
            "--no-sync",
            **self._process_options(),
        )
        password_file.unlink()

    def _process_options(self) -> dict[str, Any]:
        return {"cwd": "/", **account_options()}

    def _set_up(self) -> bool:
        address = f"host={HOST} port={self.port} user={_USER} dbname=postgres"
        return subprocess.run([_programs() / "pg_isready", "-q", "-d", address]).returncode == 0


def account_options() -> dict[str, Any]:
    """Options of `subprocess` for PostgreSQL and PgBouncer, which refuse to run as root."""
    if os.geteuid() != 0:
        return {}
    try:
        account = pwd.getpwnam("postgres")
    except KeyError:
        account = pwd.getpwnam("nobody")
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


def _programs() -> Path:
    if not _find_initdb():
        apt_install("postgresql")
    initdb = _find_initdb()
    if not initdb:
        raise ServerError("PostgreSQL's initdb was not found: add its folder to PATH.")
    return initdb.resolve().parent


def _find_initdb() -> Path | None:
    if on_path := shutil.which("initdb"):
        return Path(on_path)
    debian = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    return max(debian, key=lambda path: float(path.parts[-3]), default=None)
