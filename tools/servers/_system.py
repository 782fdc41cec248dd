"""Running commands, installing Debian packages and caching downloads."""

import fcntl
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_COMMAND_SECONDS = 900


class ServerError(Exception):
    """A server could not be installed, started or stopped."""


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def last_lines(output: str) -> str:
    return "\n".join(line[:400] for line in output.splitlines()[-15:])


def run(*command: str | Path, **options: Any) -> str:
    """Return the command's output, which is shown only if it fails."""
    try:
        result = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            **options,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ServerError(f"{command[0]} did not run: {error}") from error
    if result.returncode:
        raise ServerError(f"`{' '.join(map(str, command))}` failed:\n{last_lines(result.stdout)}")
    return str(result.stdout)


def apt_install(package: str) -> None:
    if not shutil.which("apt-get"):
        raise ServerError(f"{package} is missing: install it with your system's package manager.")
    is_root = os.geteuid() == 0
    if not is_root and not shutil.which("sudo"):
        raise ServerError(f"{package} is missing: run `apt-get install {package}` as root.")
    say(f"Installing {package}")
    sudo = [] if is_root else ["sudo"]
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-y"]
    with locked(cache_folder() / "apt.lock"):
        run(*apt, "update")
        run(*apt, "install", "--no-install-recommends", package)


def find_conda() -> str | None:
    return next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)


def from_conda_forge(conda: str, package: str, version: str) -> Path:
    """Return the folder of the package's programs, having installed it if needed."""

    def install(folder: Path) -> None:
        options = ["--yes", "--override-channels", "--channel=conda-forge"]
        run(conda, "create", *options, "--prefix", folder / "env", f"{package}={version}")

    return cached(f"{package}-{version}", install) / "env" / "bin"


@contextmanager
def locked(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def write_private(path: Path, text: str) -> None:
    """Replace the file in one step, readable only by its owner: it may hold a password."""
    draft = path.with_name(path.name + ".new")
    draft.touch(mode=0o600)
    draft.write_text(text)
    draft.replace(path)


def cached(name: str, fill: Callable[[Path], None]) -> Path:
    """Return the cache's folder `name`, calling `fill` to make it the first time."""
    folder = cache_folder() / name
    with locked(folder.with_name(f"{name}.lock")):
        if not folder.exists():
            say(f"Installing {name} in {folder.parent}")
            # An interrupted download must not pass for a finished one.
            draft = folder.with_name(f"{name}.partial")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            fill(draft)
            draft.rename(folder)
    return folder


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base).absolute() / "nefertari-servers"
