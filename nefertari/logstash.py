"""Send log records to Logstash, one JSON event per UDP datagram."""

import logging
import logging.handlers
import socket
from datetime import datetime, timezone
from typing import Any

from pyramid.config import Configurator
from pyramid.exceptions import ConfigurationError

from nefertari._core import json_codec
from nefertari._core.settings import Setting, boolean, count
from nefertari.errors._request_id import stamp_record

__all__ = ["LogstashHandler"]

log = logging.getLogger(__name__)

_ENABLE = Setting("logstash.enable", False, boolean)
_CHECK = Setting("logstash.check", False, boolean)
_HOST = Setting("logstash.host", "", str)
_PORT = Setting("logstash.port", 0, count)

_MAX_DATAGRAM = 65_000
_CHECK_SECONDS = 0.2


class LogstashHandler(logging.handlers.DatagramHandler):
    """A logging handler for a Logstash UDP input with the `json` codec, at `host` and `port`.

    `logstash.enable = true` adds one to the root logger. Text that does not fit in one datagram
    loses its middle.
    """

    def __init__(self, host: str, port: int) -> None:
        super().__init__(host, port)
        self.addFilter(stamp_record)

    def makePickle(self, record: logging.LogRecord) -> bytes:
        created = datetime.fromtimestamp(record.created, timezone.utc)
        event: dict[str, Any] = {
            "@timestamp": created.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            "@version": "1",
            "host": socket.gethostname(),
            "level": record.levelname,
            "logger_name": record.name,
            "path": record.pathname,
            "request_id": str(getattr(record, "request_id", "-"))[:128],
        }
        texts = {"message": record.getMessage()}
        if record.exc_info:
            texts["stack_trace"] = logging.Formatter().formatException(record.exc_info)
        keep = _MAX_DATAGRAM
        while True:
            datagram = json_codec.dumps(
                event | {k: _shorten(text, keep) for k, text in texts.items()}
            )
            if len(datagram) <= _MAX_DATAGRAM or keep < 100:
                return datagram
            keep //= 2


def _shorten(text: str, keep: int) -> str:
    # The end of a traceback matters as much as its start.
    return text if len(text) <= keep else f"{text[: keep // 2]} [...] {text[-keep // 2 :]}"


def includeme(config: Configurator) -> None:
    """Add a handler to the root logger if `logstash.enable` is true."""
    settings = config.get_settings()
    if not _ENABLE(settings):
        return
    host, port = _HOST(settings), _PORT(settings)
    if not host or not 0 < port < 65536:
        raise ConfigurationError("logstash.enable needs logstash.host and a valid logstash.port")
    if _CHECK(settings):
        _warn_if_refused(host, port)
    root = logging.getLogger()
    # Logging is per process, and a process may build several apps.
    targets = {(h.host, h.port) for h in root.handlers if isinstance(h, LogstashHandler)}
    if (host, port) not in targets:
        root.addHandler(LogstashHandler(host, port))


def _warn_if_refused(host: str, port: int) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.settimeout(_CHECK_SECONDS)
        try:
            probe.connect((host, port))
            probe.send(b"")
            probe.recv(1)
        except TimeoutError:
            return  # A UDP listener does not answer: only a refusal tells us anything.
        except OSError as error:
            log.warning("Logstash at %s:%s cannot be reached: %s", host, port, error)
