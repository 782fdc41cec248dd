"""MongoDB, as a one-node replica set or stand-alone."""

import os
import secrets
from functools import cached_property
from typing import Any
from urllib.parse import quote

from ._mongod import find_mongod, series_of
from ._mongodb_wire import admin_command
from ._server import HOST, Server
from ._system import ServerError, write_private

_REPLICA_SET = "rs0"
_PARAMETERS = {
    "diagnosticDataCollectionEnabled": "false",
    "enableTestCommands": "1",  # fail points
    # Dropped collections keep their files open for this long, and tests drop thousands.
    "minSnapshotHistoryWindowInSeconds": "5",
}


class MongoDB(Server):
    """A one-node replica set or, with `replica_set=False`, a stand-alone server.

    With `user` and `password`, clients must log in, and the URL names that administrator.
    """

    name = "MongoDB"

    def __init__(
        self,
        folder: str | os.PathLike[str],
        replica_set: bool = True,
        *,
        user: str | None = None,
        password: str | None = None,
    ) -> None:
        if bool(user) != bool(password):
            raise ValueError("Give both user and password, or neither.")
        super().__init__(folder)
        self.replica_set = replica_set
        self.user = user
        self.password = password

    @property
    def url(self) -> str:
        login, options = "", []
        if self.replica_set:
            options.append(f"replicaSet={_REPLICA_SET}")
        if self.user and self.password:
            login = f"{quote(self.user, safe='')}:{quote(self.password, safe='')}@"
            options.append("authSource=admin")
        query = "?" + "&".join(options) if options else ""
        return f"mongodb://{login}{HOST}:{self.port}/{query}"

    @cached_property
    def _series(self) -> str:
        """Each has its own data, which a server two series newer would refuse."""
        return series_of(find_mongod())

    def _prepare(self) -> list[str]:
        data = self.folder / f"data-{self._series}"
        data.mkdir(exist_ok=True)
        command = [
            str(find_mongod()),
            f"--dbpath={data}",
            f"--bind_ip={HOST}",
            f"--port={self.port}",
            "--nounixsocket",
            "--quiet",
            "--wiredTigerCacheSizeGB=1",
            *(f"--setParameter={name}={value}" for name, value in _PARAMETERS.items()),
        ]
        if self.replica_set:
            command += [f"--replSet={_REPLICA_SET}", "--oplogSize=256"]
        if self.user:
            command.append("--auth")
        if self.user and self.replica_set:
            key_file = self.folder / "replica-set.key"
            write_private(key_file, secrets.token_hex(32))
            command.append(f"--keyFile={key_file}")
        return command

    def _set_up(self) -> bool:
        hello = admin_command(self.port, {"hello": 1})
        if not hello.get("isWritablePrimary"):
            if self.replica_set and not self._has_run("replSetInitiate"):
                member = {"_id": 0, "host": f"{HOST}:{self.port}"}
                self._run_once("replSetInitiate", {"_id": _REPLICA_SET, "members": [member]})
            return False
        if self.user and not self._has_run("createUser"):
            # Until the first user exists, a local client may create it without logging in.
            self._run_once(
                "createUser", self.user, pwd=self.password, roles=["root"], writeConcern={"j": 1}
            )
        return True

    def _has_run(self, command: str) -> bool:
        return f"{command} {self._series}" in self._state()

    def _run_once(self, command: str, argument: Any, **options: Any) -> None:
        reply = admin_command(self.port, {command: argument, **options})
        if not reply["ok"] and reply.get("codeName") != "AlreadyInitialized":
            raise ServerError(f"MongoDB refused {command}: {reply.get('errmsg')}")
        self._store(f"{command} {self._series}", True)
