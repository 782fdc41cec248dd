"""The clusters that the harness runs on, and the faults of each.

A fault is a method that returns when the fault has ended.
"""

import time

from tools.servers import MongoReplicaSet, MongoShards, PostgresCluster, SearchCluster

#: Loses commits, so the harness plays it in steps of its own.
FAIL_OVER = "promote standby"


class Topology:
    #: Back ends: a name of `tests.support.backends`, or None for the cluster.
    database = index = None
    #: How often each fault is drawn. A name is a method's, with a space for each underscore.
    weights: dict[str, int]

    def __init__(self, cluster, chance):
        self.cluster = cluster
        self._chance = chance

    def prepare(self):
        """Called once the cluster is up, before the app starts."""

    def inflict(self, fault):
        getattr(self, fault.replace(" ", "_"))()

    def _for_a_while(self, begin, end, seconds=None):
        begin()
        try:
            time.sleep(seconds or self._chance.uniform(0.2, 1.2))
        finally:
            end()

    def _freeze(self, node, seconds=None):
        self._for_a_while(node.freeze, node.thaw, seconds)

    def _kill(self, node):
        self._for_a_while(node.kill, self.cluster.start)

    def _any_link(self):
        return self._chance.choice(self.cluster.links)

    def cut_connections(self):
        link = self._any_link()
        self._for_a_while(link.cut, link.restore)

    def stall_connections(self):
        link = self._any_link()
        self._for_a_while(link.stall, link.restore)

    def lose_packets(self):
        """What is sent never arrives, and then the connections break."""
        link = self._any_link()
        self._for_a_while(link.stall, link.cut)
        link.restore()


_NETWORK = {"cut connections": 5, "stall connections": 2, "lose packets": 3}


class TransactionPooling(Topology):
    index = "elasticsearch"
    pool_mode = "transaction"
    weights = {
        **_NETWORK,
        FAIL_OVER: 2,
        "freeze primary": 3,
        "freeze pooler": 2,
        "kill primary": 1,
        "kill pooler": 1,
        "lead to standby": 2,
    }

    def __init__(self, folder, chance):
        # By default a client waits two minutes for a server that is gone.
        settings = {"query_wait_timeout": 5}
        super().__init__(PostgresCluster(folder, self.pool_mode, settings), chance)

    def prepare(self):
        self.cluster.primary.query("CREATE DATABASE chaos")

    def _any_link(self):
        return self._chance.choice([*self.cluster.links, self.cluster.address])

    def freeze_primary(self):
        self._freeze(self.cluster.primary)

    def freeze_pooler(self):
        self._freeze(self.cluster.pooler)

    def kill_primary(self):
        self._kill(self.cluster.primary)

    def kill_pooler(self):
        self._kill(self.cluster.pooler)

    def lead_to_standby(self):
        """The database's name leads to a read-only node, whose connections then stay open."""
        address = self.cluster.address

        def mislead():
            address.cut()
            address.target = self.cluster.standby.port
            address.restore()

        self._for_a_while(mislead, lambda: setattr(address, "target", self.cluster.primary.port))


class SessionPooling(TransactionPooling):
    index = "embedded"
    pool_mode = "session"


class ReplicaSet(Topology):
    index = "elasticsearch"
    weights = {
        **_NETWORK,
        "step primary down": 5,
        "freeze primary": 3,
        "freeze secondary": 2,
        "freeze until elected": 1,
        "kill primary": 1,
    }

    def __init__(self, folder, chance):
        super().__init__(MongoReplicaSet(folder), chance)

    def _any_link(self):
        return self.cluster.links[self.cluster.nodes.index(self.cluster.primary)]

    def step_primary_down(self):
        self.cluster.step_down()

    def freeze_primary(self):
        self._freeze(self.cluster.primary)

    def freeze_secondary(self):
        self._freeze(self._chance.choice(self.cluster.secondaries))

    def freeze_until_elected(self):
        """The primary wakes up to find that another has taken its place."""
        old = self.cluster.primary
        old.freeze()
        assert self.cluster.primary is not old
        old.thaw()

    def kill_primary(self):
        self._kill(self.cluster.primary)


class Shards(Topology):
    index = "embedded"
    weights = {**_NETWORK, "freeze shard": 6, "freeze any node": 3, "kill shard": 1}

    def __init__(self, folder, chance):
        super().__init__(MongoShards(folder), chance)

    def prepare(self):
        """Rows are on both shards and the outbox on one, so most transactions span the two."""
        for name in ("team", "player"):
            self.cluster.command("shardCollection", f"chaos.{name}", key={"_id": "hashed"})

    def freeze_shard(self):
        self._freeze(self._chance.choice(self.cluster.shards))

    def freeze_any_node(self):
        self._freeze(self._chance.choice(self.cluster.nodes))

    def kill_shard(self):
        self._kill(self._chance.choice(self.cluster.shards))


class SearchNodes(Topology):
    database = "postgres"
    weights = {
        **{name: 4 * weight for name, weight in _NETWORK.items()},
        "freeze node": 30,
        "freeze past timeout": 1,
        "kill node": 1,
    }

    def __init__(self, folder, chance):
        super().__init__(SearchCluster(folder), chance)

    def freeze_node(self):
        self._freeze(self._chance.choice(self.cluster.nodes))

    def freeze_past_timeout(self):
        """The node then runs requests that their clients have given up on."""
        self._freeze(self._chance.choice(self.cluster.nodes), seconds=27)

    def kill_node(self):
        self._kill(self._chance.choice(self.cluster.nodes))


TOPOLOGIES = {
    "pgbouncer-transaction": TransactionPooling,
    "pgbouncer-session": SessionPooling,
    "replica-set": ReplicaSet,
    "shards": Shards,
    "search-nodes": SearchNodes,
}
