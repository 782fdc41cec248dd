"""HTTP requests to the cluster, with fail-over, back-off and one-line errors.

It uses `elastic_transport`'s nodes and pool, but not its `Transport`. That one retries by status
alone and without a pause, so it cannot tell an overloaded server from a query that will always
fail, and it logs a traceback for each retry.
"""

import os
import threading
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import orjson

from nefertari._core.backoff import backoff_delay
from nefertari._core.settings import Setting, boolean, count, seconds
from nefertari.search._contract import IndexUnavailable
from nefertari.search._elasticsearch import _hosts
from nefertari.search._elasticsearch._failures import ErrorResponse, log

if TYPE_CHECKING:
    from elastic_transport import BaseNode, NodeConfig


def _duration(raw: Any) -> float:
    if not (value := seconds(raw)):
        raise ValueError("it must be more than 0")
    return value


TIMEOUT = Setting("elasticsearch.timeout", 10.0, _duration)
RETRIES = Setting("elasticsearch.retries", 3, count)
SNIFF = Setting("elasticsearch.sniff", False, boolean)

# Plain types: the vendor types of Elastic's own client tie it to one major version of one product.
_JSON = {"accept": "application/json", "content-type": "application/json"}
_LINES = {**_JSON, "content-type": "application/x-ndjson"}
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 5.0
_SNIFF_INTERVAL = 60.0
_NODES = "/_nodes/http?filter_path=nodes.*.roles,nodes.*.http.publish_address"


class _Unreachable(IndexUnavailable):
    pass


class _TimedOut(IndexUnavailable):
    pass


def back_off(retry: int) -> None:
    """Pause before retry 0, 1, 2... for a random time, so that waiting clients spread out."""
    time.sleep(backoff_delay(retry, _FIRST_PAUSE, _LONGEST_PAUSE, jitter=0.5))


class Connection:
    """Sends requests to the configured hosts, and retries those that may be repeated."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.retries = RETRIES(settings)
        self._timeout = TIMEOUT(settings)
        self._sniffs = SNIFF(settings)
        self._seeds = _hosts.node_configs(settings, self._timeout)
        self._nodes: _Nodes | None = None

    def request(
        self,
        method: str,
        target: str,
        body: Any = None,
        *,
        lines: bool = False,
        repeatable: bool = True,
    ) -> dict[str, Any]:
        """The decoded answer. `body` is bytes or JSON data. Raises IndexUnavailable.

        Each of the back end's own requests is `repeatable`: it does no harm when sent twice.
        """
        payload = body if body is None or isinstance(body, bytes) else orjson.dumps(body)
        headers = _LINES if lines else _JSON
        nodes = self._own_nodes()
        tried: list[BaseNode] = []
        timeouts = 0
        while True:
            tried.append(node := nodes.choose(tried))
            try:
                answer: dict[str, Any] = _exchange(node, method, target, payload, headers)
            except (_Unreachable, _TimedOut, ErrorResponse) as failure:
                if isinstance(failure, ErrorResponse) and not failure.is_transient:
                    raise
                nodes.mark_dead(node)
                timeouts += isinstance(failure, _TimedOut)
                # Every host gets its turn before the first retry.
                retry = len(tried) - len(nodes)
                # One more connection replaces a stale one. Waiting longer only holds up a thread.
                is_down = isinstance(failure, _Unreachable) and retry > 0
                if is_down or not repeatable or retry >= self.retries or timeouts > len(nodes):
                    raise
                if retry >= 0 and not isinstance(failure, _Unreachable):
                    back_off(retry)
            else:
                nodes.mark_live(node)
                if self._sniffs:
                    nodes.sniff(node)
                return answer

    def close(self) -> None:
        nodes, self._nodes = self._nodes, None
        if nodes is not None and nodes.pid == os.getpid():
            nodes.close()

    def _own_nodes(self) -> "_Nodes":
        nodes = self._nodes
        if nodes is None or nodes.pid != os.getpid():  # a child must not share its parent's sockets
            nodes = self._nodes = _Nodes(self._seeds)
        return nodes


class _Nodes:
    """One process's connection pool. Hosts take turns, and a failed one is skipped for a while."""

    def __init__(self, seeds: list["NodeConfig"]) -> None:
        from elastic_transport import NodePool

        self.pid = os.getpid()
        self._seeds = set(seeds)
        self._configs = set(seeds)
        self._pool = NodePool(seeds, _hosts.node_class())
        self._lock = threading.Lock()  # the pool iterates over what its other methods change
        self._next_sniff = 0.0

    def __len__(self) -> int:
        return len(self._configs)

    def choose(self, tried: list["BaseNode"]) -> "BaseNode":
        with self._lock:
            node = self._pool.get()
            if node not in tried:
                return node
            # The pool prefers a host that has just failed to one that was down for long.
            others = (other for other in self._pool.all() if other.config in self._configs)
            return next((other for other in others if other not in tried), node)

    def mark_dead(self, node: "BaseNode") -> None:
        if len(self) > 1:  # the pool logs each time, and a lone host has no alternative anyway
            with self._lock:
                self._pool.mark_dead(node)

    def mark_live(self, node: "BaseNode") -> None:
        if len(self) > 1:
            with self._lock:
                self._pool.mark_live(node)

    def sniff(self, node: "BaseNode") -> None:
        """Once in an interval, ask a node that has just answered for the cluster's other nodes."""
        with self._lock:
            if time.monotonic() < self._next_sniff:
                return
            self._next_sniff = time.monotonic() + _SNIFF_INTERVAL
        try:
            listed = _exchange(node, "GET", _NODES, None, _JSON).get("nodes", {})
        except IndexUnavailable as failure:
            log.warning("Setting %s: the nodes could not be listed. %s", SNIFF.name, failure)
            return
        found = {
            _at(node.config, info["http"]["publish_address"])
            for info in listed.values()
            if "http" in info and info.get("roles") not in (["master"], ["cluster_manager"])
        }
        with self._lock:
            for config in self._configs - found:
                self._pool.remove(config)
            for config in found - self._configs:
                self._pool.add(config)
            self._configs = self._seeds | found

    def close(self) -> None:
        for node in self._pool.all():
            node.close()


def _at(config: "NodeConfig", published: str) -> "NodeConfig":
    """The same login at `ip:port` or `name/ip:port`. Certificates are usually for the name."""
    name, _, address = published.rpartition("/")
    url = urlsplit(f"//{address}")
    return config.replace(host=name or url.hostname, port=url.port, path_prefix="")


def _exchange(node: Any, method: str, target: str, body: bytes | None, headers: Any) -> Any:
    try:
        meta, data = node.perform_request(method, target, body=body, headers=headers)
    except Exception as error:
        if failure := _translate(error, _hosts.address(node.config)):
            raise failure from None
        raise
    if meta.status in (401, 407):
        raise IndexUnavailable(
            f"The search server at {_hosts.address(node.config)} refused the login: check "
            f"{_hosts.USERNAME.name} and {_hosts.PASSWORD.name}, or {_hosts.API_KEY.name}"
        )
    try:
        answer = orjson.loads(data) if data else {}
    except orjson.JSONDecodeError:
        answer = None
    if meta.status >= 300:
        raise _error_response(
            meta.status, answer.get("error") if isinstance(answer, dict) else None
        )
    if answer is None:
        raise _Unreachable(
            f"{_hosts.address(node.config)} is not a search server: check {_hosts.HOSTS.name}"
        )
    return answer


def _error_response(status: int, error: Any) -> ErrorResponse:
    response = ErrorResponse(status, error)
    if status == 403 and "cluster_block_exception" not in response.types:
        names = f"{_hosts.USERNAME.name} or {_hosts.API_KEY.name}"
        response.args = (f"{response}: check the rights of {names}",)
    elif not response.types and not response.is_transient:
        response.args = (f"{response}: check {_hosts.HOSTS.name}",)
    return response


def _translate(error: Exception, address: str) -> IndexUnavailable | None:
    from elastic_transport import ConnectionTimeout, TlsError, TransportError

    if not isinstance(error, TransportError):
        return None
    server = f"The search server at {address}"
    if isinstance(error, ConnectionTimeout):
        return _TimedOut(f"{server} timed out: check {_hosts.HOSTS.name} and {TIMEOUT.name}")
    cause: BaseException = error
    while deeper := cause.__cause__ or cause.__context__:
        if isinstance(cause, OSError):
            break
        cause = deeper
    reason = " ".join(str(getattr(cause, "strerror", None) or type(cause).__name__).split())
    if isinstance(error, TlsError):
        names = f"{_hosts.CA_CERTS.name}, {_hosts.CLIENT_CERT.name} and {_hosts.HOSTS.name}"
        return _Unreachable(f"{server} failed the TLS handshake ({reason}): check {names}")
    return _Unreachable(f"{server} cannot be reached ({reason}): check {_hosts.HOSTS.name}")
