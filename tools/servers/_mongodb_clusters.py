"""MongoDB as a three-node replica set, and as two shards behind a router."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ._cluster import Cluster
from ._mongod import find_mongod
from ._mongodb import MongoDB
from ._mongodb_wire import admin_command
from ._server import HOST, Server
from ._system import ServerError

# By default an election begins after 10 s of silence, which would make each fault a long one.
_ELECTIONS = {"electionTimeoutMillis": 3000, "heartbeatIntervalMillis": 500}


class MongoNode(MongoDB):
    """A member of a cluster's replica set `set_name`. Its URL leads to this node alone."""

    def __init__(self, folder: Path, set_name: str, *options: str) -> None:
        super().__init__(folder, replica_set=False)
        self.set_name = set_name
        self._options = [f"--replSet={set_name}", "--oplogSize=256", *options]

    @property
    def url(self) -> str:
        return f"mongodb://{HOST}:{self.port}/?directConnection=true"

    def command(self, name: str, argument: Any = 1, **options: Any) -> dict[str, Any]:
        """Run an administrative command. The reply has only its top-level plain values."""
        return _command(self.port, {name: argument, **options})

    def is_primary(self) -> bool:
        """Whether it says so within a second."""
        with suppress(OSError):
            return bool(admin_command(self.port, {"hello": 1}, 1).get("isWritablePrimary"))
        return False

    def initiate(self, ports: Sequence[int]) -> None:
        """Found the set, of the members at these ports, unless that has been done."""
        if not self._has_run("replSetInitiate"):
            members = [{"_id": n, "host": f"{HOST}:{port}"} for n, port in enumerate(ports)]
            config = {"_id": self.set_name, "members": members, "settings": _ELECTIONS}
            self._run_once("replSetInitiate", config)

    def _prepare(self) -> list[str]:
        return [*super()._prepare(), *self._options]

    def _set_up(self) -> bool:
        return bool(admin_command(self.port, {"hello": 1})["ok"])


class MongoReplicaSet(Cluster):
    """Three nodes. Clients and the other members reach `nodes[n]` through `links[n]`."""

    nodes: Sequence[MongoNode]

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__(folder)
        self.nodes = [MongoNode(self.folder / f"node{n}", "rs0") for n in (1, 2, 3)]
        self.links = [self._proxy(node.port) for node in self.nodes]

    @property
    def url(self) -> str:
        hosts = ",".join(f"{HOST}:{link.port}" for link in self.links)
        return f"mongodb://{hosts}/?replicaSet=rs0"

    @property
    def primary(self) -> MongoNode:
        """The node that takes writes, after waiting for an election if need be."""
        return self._wait_until(
            lambda: next(filter(MongoNode.is_primary, self.nodes), None), "a primary is elected"
        )

    @property
    def secondaries(self) -> list[MongoNode]:
        primary = self.primary
        return [node for node in self.nodes if node is not primary]

    def step_down(self) -> None:
        """Make the primary hand over to a secondary, and return once that takes writes."""

        def has_stepped_down() -> bool:
            order = {"replSetStepDown": 2, "secondaryCatchUpPeriodSecs": 1}
            return bool(admin_command(self.primary.port, order)["ok"])

        self._wait_until(has_stepped_down, "a secondary can take over")
        self.start()

    def _set_up(self) -> None:
        for node in self.nodes:
            node.start()
        self.nodes[0].initiate([link.port for link in self.links])

        def count(role: str) -> int:
            return sum(bool(node.command("hello").get(role)) for node in self.nodes)

        self._wait_until(
            lambda: (count("isWritablePrimary"), count("secondary")) == (1, 2),
            "there are a primary and two secondaries",
        )


class _Router(Server):
    name = "mongos"

    def __init__(self, folder: Path, config_server: MongoNode) -> None:
        super().__init__(folder)
        self._config_server = config_server

    @property
    def url(self) -> str:
        return f"mongodb://{HOST}:{self.port}/"

    def _prepare(self) -> list[str]:
        program = find_mongod().with_name("mongos")
        if not program.exists():
            raise ServerError(f"{program} is missing: put it there, or `micromamba` on PATH.")
        return [
            str(program),
            f"--configdb={_address(self._config_server)}",
            f"--bind_ip={HOST}",
            f"--port={self.port}",
            "--nounixsocket",
            "--quiet",
            "--setParameter=diagnosticDataCollectionEnabled=false",
        ]

    def _set_up(self) -> bool:
        return bool(admin_command(self.port, {"hello": 1})["ok"])


class MongoShards(Cluster):
    """Two `shards` of one node each, named shard1 and shard2, a config server and a `router`.

    Clients reach the router through `links[0]`.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__(folder)
        self.config_server = MongoNode(self.folder / "config", "config", "--configsvr")
        self.shards = [
            MongoNode(self.folder / name, name, "--shardsvr") for name in ("shard1", "shard2")
        ]
        self.router = _Router(self.folder / "router", self.config_server)
        self.nodes = [self.config_server, *self.shards, self.router]
        self.links = [self._proxy(self.router.port)]
        self._has_shards = False

    @property
    def url(self) -> str:
        return f"mongodb://{HOST}:{self.links[0].port}/"

    def command(self, name: str, argument: Any = 1, **options: Any) -> dict[str, Any]:
        """Run an administrative command, such as shardCollection, on the router."""
        return _command(self.router.port, {name: argument, **options})

    def _set_up(self) -> None:
        members = [self.config_server, *self.shards]
        for node in members:
            node.start().initiate([node.port])
        self._wait_until(lambda: all(map(MongoNode.is_primary, members)), "each set has a primary")
        self.router.start()
        if not self._has_shards:
            for shard in self.shards:
                self.command("addShard", _address(shard))
            self._has_shards = True


def _address(node: MongoNode) -> str:
    return f"{node.set_name}/{HOST}:{node.port}"


def _command(port: int, command: dict[str, Any]) -> dict[str, Any]:
    reply = admin_command(port, command)
    if not reply["ok"]:
        raise ServerError(f"MongoDB refused {next(iter(command))}: {reply.get('errmsg')}")
    return reply
