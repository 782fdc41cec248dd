"""SeaweedFS, as a server that speaks S3."""

import json
import secrets
import shutil
import urllib.request
from pathlib import Path

from ._server import HOST, Server, free_port
from ._system import ServerError, find_conda, from_conda_forge, write_private

_VERSION = "4.18"
_BUCKET = "nefertari"
_KEY_ID = "nefertari"
_SERVICES = ("master", "volume", "filer")


class SeaweedFS(Server):
    """One process with one bucket. The URL is `http://KEY_ID:SECRET@HOST:PORT/BUCKET`."""

    name = "SeaweedFS"

    @staticmethod
    def is_available() -> bool:
        """Whether it is installed, or can be."""
        return bool(shutil.which("weed") or find_conda())

    @property
    def url(self) -> str:
        return f"http://{_KEY_ID}:{self._secret}@{HOST}:{self.port}/{_BUCKET}"

    @property
    def _secret(self) -> str:
        return str(self._remember("secret", lambda: secrets.token_hex(20)))

    def _port_of(self, service: str) -> int:
        return int(self._remember(f"{service} port", free_port))

    def _prepare(self) -> list[str]:
        (data := self.folder / "data").mkdir(exist_ok=True)
        login = {"accessKey": _KEY_ID, "secretKey": self._secret}
        account = {"name": _KEY_ID, "credentials": [login], "actions": ["Admin"]}
        write_private(accounts := self.folder / "s3.json", json.dumps({"identities": [account]}))
        return [
            str(_find_weed()),
            "-logtostderr",
            "server",
            f"-dir={data}",
            f"-ip={HOST}",
            f"-ip.bind={HOST}",
            "-master.telemetry=false",
            "-master.peers=none",  # or it waits for an election
            "-master.volumeSizeLimitMB=256",
            "-volume.max=32",
            "-volume.preStopSeconds=0",
            "-s3",
            f"-s3.config={accounts}",
            f"-s3.port={self.port}",
            "-s3.port.iceberg=0",
            *(f"-{name}.port={self._port_of(name)}" for name in _SERVICES),
            *(f"-{name}.port.grpc={self._port_of(f'{name} grpc')}" for name in (*_SERVICES, "s3")),
        ]

    def _set_up(self) -> bool:
        # The filer takes no login. A folder there is a bucket, and the first file gets it a volume.
        probe = f"http://{HOST}:{self._port_of('filer')}/buckets/{_BUCKET}/ready"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(f"http://{HOST}:{self.port}/status", timeout=10).close()
        opener.open(urllib.request.Request(probe, b"ready", method="PUT"), timeout=10).close()
        return True


def _find_weed() -> Path:
    if on_path := shutil.which("weed"):
        return Path(on_path)
    if conda := find_conda():
        return from_conda_forge(conda, "seaweedfs", _VERSION) / "weed"
    raise ServerError("SeaweedFS is missing: put `weed` or `micromamba` on PATH.")
