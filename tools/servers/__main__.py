"""Start, stop or show the servers that the test suite shares."""

import argparse
import sys
from pathlib import Path

from . import MongoDB, OpenSearch, Postgres, SeaweedFS, Server, ServerError
from ._system import locked, write_private

_FOLDER = Path(__file__).resolve().parents[2] / ".servers"
_ENV_FILE = _FOLDER / "env"


def _start(servers: dict[str, Server]) -> int:
    for server in servers.values():
        server.launch()
    lines = [f"{variable}={server.start().url}\n" for variable, server in servers.items()]
    write_private(_ENV_FILE, "".join(lines))
    status = _status(servers)
    print(f"Their URLs are in {_ENV_FILE}")
    return status


def _stop(servers: dict[str, Server]) -> int:
    _ENV_FILE.unlink(missing_ok=True)
    for server in servers.values():
        server.stop()
    _status(servers)
    return 0


def _status(servers: dict[str, Server]) -> int:
    for server in servers.values():
        state = f"running on port {server.port}, process {server.pid}" if server.pid else "stopped"
        print(f"{server.name}: {state}")
    return 0 if all(server.pid for server in servers.values()) else 1


def main() -> int:
    actions = {"start": _start, "stop": _stop, "status": _status}
    parser = argparse.ArgumentParser(prog="python -m tools.servers", description=__doc__)
    parser.add_argument("action", choices=actions)
    action = actions[parser.parse_args().action]
    if sys.platform != "linux":
        sys.exit("These servers need Linux: use docker-compose.yml (see docs/projects.md).")
    servers = {
        "NEFERTARI_TEST_POSTGRES": Postgres(_FOLDER / "postgres"),
        "NEFERTARI_TEST_MONGODB": MongoDB(_FOLDER / "mongodb"),
        "NEFERTARI_TEST_ELASTICSEARCH": OpenSearch(_FOLDER / "opensearch"),
    }
    if SeaweedFS.is_available():
        servers["NEFERTARI_TEST_S3"] = SeaweedFS(_FOLDER / "seaweedfs")
    try:
        with locked(_FOLDER / "lock"):
            return action(servers)
    except (ServerError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    sys.exit(main())
