"""Real PostgreSQL, MongoDB, OpenSearch and S3 servers on loopback, without Docker.

`python -m tools.servers` runs the four that the test suite shares. A test that has to crash a
server makes its own:

    with Postgres(tmp_path / "postgres") as server:
        connect(server.url)
        server.kill()
        server.start()  # the same URL and the same data

The clusters are used in the same way: see CONTRIBUTING.md.
"""

from ._cluster import Cluster
from ._mongodb import MongoDB
from ._mongodb_clusters import MongoNode, MongoReplicaSet, MongoShards
from ._opensearch import OpenSearch
from ._pgbouncer import PgBouncer
from ._postgres import Postgres
from ._postgres_cluster import PostgresCluster
from ._proxy import TcpProxy
from ._search_cluster import SearchCluster
from ._seaweedfs import SeaweedFS
from ._server import Server
from ._system import ServerError

__all__ = [
    "Cluster",
    "MongoDB",
    "MongoNode",
    "MongoReplicaSet",
    "MongoShards",
    "OpenSearch",
    "PgBouncer",
    "Postgres",
    "PostgresCluster",
    "SearchCluster",
    "SeaweedFS",
    "Server",
    "ServerError",
    "TcpProxy",
]
