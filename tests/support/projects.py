"""Runs projects as their users do: by commands in their folder, and over real HTTP."""

import configparser
import contextlib
import socket
import subprocess
import sysconfig
import time
from pathlib import Path

from webob.client import send_request_app
from webtest import TestApp

SCRIPTS = Path(sysconfig.get_path("scripts"))


def run(folder, program, *arguments, status=0):
    """What one of the environment's commands prints. It must exit with `status`."""
    done = subprocess.run(
        [SCRIPTS / program, *arguments], cwd=folder, capture_output=True, text=True, timeout=170
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def edit_ini(folder, section, settings):
    ini = configparser.RawConfigParser()
    ini.read(folder / "local.ini")
    ini[section].update(settings)
    with open(folder / "local.ini", "w") as file:
        ini.write(file)
    return ini


@contextlib.contextmanager
def pserve(folder):
    """`pserve local.ini` on a free port. Gives a WebTest client that talks to it by socket."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        host, port = probe.getsockname()
    has_listen = "listen" in edit_ini(folder, "server:main", {})["server:main"]
    edit_ini(
        folder, "server:main", {"listen": f"{host}:{port}"} if has_listen else {"port": str(port)}
    )
    log = folder / "server.log"
    with open(log, "w") as output:
        server = subprocess.Popen(
            [SCRIPTS / "pserve", "local.ini"], cwd=folder, stdout=output, stderr=output
        )
    try:
        while not _is_listening(host, port):  # pytest-timeout bounds this
            assert server.poll() is None, log.read_text()
            time.sleep(0.05)
        yield TestApp(
            send_request_app,
            lint=False,
            extra_environ={
                "HTTP_HOST": f"{host}:{port}",
                "SERVER_NAME": host,
                "SERVER_PORT": str(port),
            },
        )
    finally:
        server.terminate()
        server.wait(30)
        print(log.read_text())


def _is_listening(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0
