"""OpenSearch, assembled from its Maven jars and a small launcher."""

import hashlib
import json
import os
import shutil
import zipfile
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

from ._java import find_jdk
from ._server import HOST, Server
from ._system import ServerError, apt_install, cache_folder, cached, run


class _Release(NamedTuple):
    version: str
    java: int


_RELEASES = {"2": _Release("2.19.6", java=17), "3": _Release("3.9.0", java=21)}
_SOURCES = Path(__file__).with_name("opensearch_launcher")

_JVM_OPTIONS = [
    # With two cores, the optimising compiler and a concurrent collector take one from the tests.
    "-XX:TieredStopAtLevel=1",
    "-XX:ReservedCodeCacheSize=160m",
    "-XX:+UseSerialGC",
    "-XX:+ExitOnOutOfMemoryError",
    "-XX:-UsePerfData",
    "-Dlog4j2.disable.jmx=true",
]
_SETTINGS = {
    "network.host": HOST,
    "cluster.max_shards_per_node": "20000",
    "cluster.routing.allocation.disk.threshold_enabled": "false",
    # This breaker counts garbage too, and the serial collector lets it pile up.
    "indices.breaker.total.use_real_memory": "false",
}


class OpenSearch(Server):
    """One node without security, scripting or reindexing. Version 2 has the k-NN plugin.

    `version` is 2 or 3; it defaults to the variable NEFERTARI_OPENSEARCH, and then to 2.
    """

    name = "OpenSearch"
    _heap = ("-Xms512m", "-Xmx2g")

    def __init__(self, folder: str | os.PathLike[str], version: int | str | None = None) -> None:
        super().__init__(folder)
        self._asked = str(version or os.environ.get("NEFERTARI_OPENSEARCH", ""))
        self._major = self._asked or "2"

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def launch(self) -> None:
        if self._major not in _RELEASES:
            raise ServerError(f"NEFERTARI_OPENSEARCH must be 2 or 3, not {self._major!r}.")
        running = self._state().get("major") if self.pid else None
        if running and self._asked and running != self._asked:
            raise ServerError(f"OpenSearch {running} is running: stop it to start {self._asked}.")
        super().launch()

    def _prepare(self) -> list[str]:
        jdk = find_jdk(_RELEASES[self._major].java)
        # Version 2 cannot open what version 3 wrote.
        home = self.folder / f"home-{self._major}"
        home.mkdir(exist_ok=True)
        self._store("major", self._major)
        settings = {**_SETTINGS, **self._discovery(), "path.home": home, "http.port": self.port}
        return [
            str(jdk / "bin/java"),
            *self._heap,
            *_JVM_OPTIONS,
            "-cp",
            _class_path(self._major, jdk),
            "Launcher",
            *(f"{name}={value}" for name, value in settings.items()),
        ]

    def _discovery(self) -> dict[str, object]:
        return {"node.name": "nefertari", "transport.port": 0, "discovery.type": "single-node"}

    def _set_up(self) -> bool:
        return self.is_healthy("wait_for_status=yellow")

    def is_healthy(self, conditions: str) -> bool:
        """Whether these parameters of `_cluster/health` hold in a second, and no shard starts."""
        connection = HTTPConnection(HOST, self.port, timeout=10)
        try:
            connection.request("GET", f"/_cluster/health?{conditions}&timeout=1s")
            response = connection.getresponse()
            return response.status == 200 and not json.load(response)["initializing_shards"]
        finally:
            connection.close()


def _class_path(major: str, jdk: Path) -> str:
    release = _RELEASES[major]
    pom = _SOURCES / "pom.xml"
    sources = [_SOURCES / "Launcher.java", _SOURCES / major / "HttpNode.java"]

    def build(folder: Path) -> None:
        if not shutil.which("mvn"):
            apt_install("maven")
        run(
            *("mvn", "--batch-mode", "--quiet", "--file", shutil.copy(pom, folder)),
            f"--activate-profiles={major}",
            f"-Dopensearch.version={release.version}",
            f"-DoutputDirectory={folder}",
            f"-Dmaven.repo.local={cache_folder() / 'maven'}",
            "dependency:copy-dependencies",
            env={**os.environ, "JAVA_HOME": str(jdk)},
        )
        for plugin in folder.glob("*.zip"):
            with zipfile.ZipFile(plugin) as archive:
                archive.extractall(folder, [n for n in archive.namelist() if n.endswith(".jar")])
            plugin.unlink()
        options = ["--release", str(release.java), "-proc:none", "-cp", f"{folder}/*"]
        run(jdk / "bin/javac", *options, "-d", folder / "classes", *sources)

    digest = hashlib.sha256(b"".join(path.read_bytes() for path in [pom, *sources])).hexdigest()
    folder = cached(f"opensearch-{release.version}-{digest[:8]}", build)
    return f"{folder}/classes{os.pathsep}{folder}/*"
