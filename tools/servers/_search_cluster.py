"""Three OpenSearch nodes."""

import os
from collections.abc import Sequence
from pathlib import Path

from ._cluster import Cluster
from ._opensearch import OpenSearch
from ._server import HOST, free_port


class _Node(OpenSearch):
    _heap = ("-Xms256m", "-Xmx512m")
    peers: Sequence["_Node"]

    def __init__(self, folder: Path, version: int | str | None) -> None:
        super().__init__(folder, version)
        self.transport_port = int(self._remember("transport port", free_port))

    def _discovery(self) -> dict[str, object]:
        return {
            "node.name": self.folder.name,
            "transport.port": self.transport_port,
            "discovery.seed_hosts": ",".join(f"{HOST}:{n.transport_port}" for n in self.peers),
            "cluster.initial_cluster_manager_nodes": ",".join(n.folder.name for n in self.peers),
        }

    def _set_up(self) -> bool:
        return self.is_healthy("wait_for_nodes=ge(2)")


class SearchCluster(Cluster):
    """Three nodes with small heaps. Clients reach `nodes[n]` through `links[n]`.

    `version` is that of `OpenSearch`.
    """

    nodes: Sequence[OpenSearch]

    def __init__(self, folder: str | os.PathLike[str], version: int | str | None = None) -> None:
        super().__init__(folder)
        self.nodes = nodes = [_Node(self.folder / f"node{n}", version) for n in (1, 2, 3)]
        for node in nodes:
            node.peers = nodes
        self.links = [self._proxy(node.port) for node in nodes]

    @property
    def url(self) -> str:
        """The three URLs with spaces between them, as `elasticsearch.hosts` takes them."""
        return " ".join(f"http://{HOST}:{link.port}" for link in self.links)

    def _set_up(self) -> None:
        for node in self.nodes:
            node.start()
        self._wait_until(
            lambda: self.nodes[0].is_healthy("wait_for_nodes=3&wait_for_status=green"),
            "three nodes hold every copy of every shard",
        )
