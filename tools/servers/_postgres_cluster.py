"""PostgreSQL with an asynchronous standby, behind PgBouncer."""

import os
from collections.abc import Mapping, Sequence

from ._cluster import Cluster
from ._pgbouncer import PgBouncer
from ._postgres import Postgres
from ._server import Server


class PostgresCluster(Cluster):
    """Clients reach the primary by `links[0]`, then `pooler`, then `address`.

    `address` is the database's name: set its `target` to a node's port to lead it there.
    The standby streams through the proxy `replication`: cut that, and a fail-over loses commits.
    `pool_mode` and `pooler_settings` are those of `PgBouncer`.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        pool_mode: str = "transaction",
        pooler_settings: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(folder)
        self.primary = Postgres(self.folder / "node1")
        self.standby = Postgres(self.folder / "node2")
        self.address = self._proxy(self.primary.port)
        self.replication = self._proxy(self.primary.port)
        self.pooler = PgBouncer(
            self.folder / "pgbouncer", self.direct_url, pool_mode, pooler_settings
        )
        self.nodes = [self.primary, self.standby, self.pooler]
        self.links = [self._proxy(self.pooler.port)]
        self._has_standby = False

    @property
    def url(self) -> str:
        return self.primary.url_at(self.links[0].port)

    @property
    def direct_url(self) -> str:
        """Through `address` alone, without the pooler."""
        return self.primary.url_at(self.address.port)

    def wait_for_standby(self) -> None:
        """Return once the standby has replayed all that the primary has committed by now."""
        position = self.primary.query("SELECT pg_current_wal_flush_lsn()")
        replayed = f"SELECT pg_last_wal_replay_lsn() >= '{position}'"
        self._wait_until(lambda: self.standby.query(replayed) == "t", "the standby has caught up")

    def fail_over(self) -> None:
        """Kill the primary, promote the standby and lead `address` to it.

        `primary` and `standby` change places. The latter stays down until `rebuild_standby`.
        """
        self.primary.kill()
        self.standby.promote()
        self.primary, self.standby = self.standby, self.primary
        self.address.target = self.replication.target = self.primary.port
        self._has_standby = False

    def rebuild_standby(self) -> None:
        """Make the standby anew from the primary, and let it stream."""
        self.replication.restore()
        self.standby.follow(self.primary, self.replication.port)
        self._has_standby = True

    def _first_nodes(self) -> Sequence[Server]:
        return [self.primary, self.pooler]

    def _set_up(self) -> None:
        self.primary.start()
        self.pooler.start()
        if self._has_standby:
            self.standby.start()
        else:
            self.rebuild_standby()
