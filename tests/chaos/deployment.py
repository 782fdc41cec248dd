"""Gunicorn, a stand-alone indexer and private servers, and the ways to hurt them."""

import contextlib
import os
import signal
from urllib.parse import urlsplit

from tests.support.processes import LOGGING, Gunicorn, kill, spawn, until, write_ini
from tools.servers import Cluster, MongoDB, OpenSearch, Postgres

_SERVERS = {"postgres": Postgres, "mongodb": MongoDB, "elasticsearch": OpenSearch}


def _server_for(backend, folder):
    if isinstance(backend, Cluster):
        return backend
    return _SERVERS[backend](folder / backend) if backend in _SERVERS else None


class Deployment(contextlib.ExitStack):
    """Each `kill_` method returns whether there was something to kill, and starts it again.

    `database` and `index` are names of back ends, or clusters.
    """

    def __init__(self, folder, database, index, has_outbox=True, has_triggers=False):
        super().__init__()
        self.folder = folder
        self.log = folder / "app.log"
        self.database = _server_for(database, folder)
        self.search = _server_for(index, folder)
        self.settings = {"chaos.outbox": "on" if has_outbox else "off"}
        self.settings["search.triggers"] = self.has_triggers = has_triggers
        #: The tests' OpenSearch 3 has no k-NN plugin.
        self.has_vectors = not self.search or os.environ.get("NEFERTARI_OPENSEARCH") != "3"
        if self.has_vectors:
            self.settings["search.embedding_model"] = "tests.chaos.app.embed"
        self._starts = 0
        self._rebuild = None

    def start_servers(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        servers = [server for server in (self.search, self.database) if server]
        for server in servers:
            self.callback(server.stop)
            server.launch()
        for server in servers:
            server.start()

    def start_app(self):
        self.settings.update(self._addresses())
        self._ini = write_ini(self.folder / "app.ini", "tests.chaos.app", self.settings, LOGGING)
        self._output = self.enter_context(self.log.open("ab"))
        self.server = Gunicorn(f"tests.chaos.app:from_ini({str(self._ini)!r})", self._output, 3)
        self.callback(self.server.close)
        if self.has_triggers:
            assert self._command("migrate").wait(120) == 0, self._log_text()
        self._start_server()
        self._start_indexer()
        self.wait_until_healthy()

    def _addresses(self):
        if self.search:
            settings = {"elasticsearch.hosts": self.search.url}
        else:
            settings = {"search.path": self.folder / "index"}
        if self.database is None:
            return {**settings, "sqlalchemy.url": f"sqlite:///{self.folder}/app.sqlite"}
        url = urlsplit(self.database.url)._replace(path="/chaos").geturl()
        if url.startswith("postgresql"):
            return {**settings, "sqlalchemy.url": url}
        return {**settings, "nefertari.engine": "nefertari_mongodb", "mongodb.url": url}

    def _command(self, *arguments):
        process = spawn(
            "nefertari", *arguments, "-c", self._ini, stdout=self._output, stderr=self._output
        )
        self.callback(kill, process)
        return process

    def _start_server(self):
        """Forked workers first, then workers that each load the app, and so on in turn."""
        self._starts += 1
        self.server.start(preload=self._starts % 2 == 1)

    def _start_indexer(self):
        self._indexers_ready = self._log_text().count("\nIndexing ")
        self._indexer = self._command("worker")

    def revive(self):
        """Do a supervisor's job: an app that starts while its database is down exits."""
        if not self.server.is_running:
            self._start_server()
        if self._indexer.poll() is not None:
            self._start_indexer()

    def wait_until_healthy(self):
        """Until the background indexers have emptied the outbox, with no reader to make them.

        Returns the body of `/_health`.
        """

        def is_healthy():
            self.revive()
            reply = self.server.request("GET", "/_health", timeout=5)
            is_ok = reply and reply.json["status"] == "ok" and reply.json["pending"] == 0
            return is_ok and not reply.json.get("embeddings_pending") and reply.json

        return until(is_healthy, "/_health is ok with nothing pending")

    def kill_worker(self, choose):
        os.kill(choose(until(self.server.serving_workers, "a worker serves")), signal.SIGKILL)
        return True

    def kill_server(self):
        was_running = self.server.kill()
        self._start_server()
        return was_running

    def is_indexer_ready(self):
        self.revive()
        return self._log_text().count("\nIndexing ") > self._indexers_ready

    @property
    def has_rebuild_ended(self):
        return self._rebuild.poll() is not None

    def is_rebuild_under_way(self):
        line = f" {self._rebuild.pid} INFO nefertari.search: Building "
        return self.has_rebuild_ended or line in self._log_text()

    def _log_text(self):
        return self.log.read_text(errors="replace")

    def kill_indexer(self):
        was_running = kill(self._indexer)
        self._start_indexer()
        return was_running

    def start_rebuild(self):
        # Small chunks make it last, so that writes and faults fall into it.
        self._rebuild = self._command("index", "--recreate", "--chunk=5")

    def kill_rebuild(self):
        was_running = kill(self._rebuild)
        self.start_rebuild()
        return was_running

    def finish_rebuild(self):
        """Its exit code."""
        return self._rebuild.wait(180)
