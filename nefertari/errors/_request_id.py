"""The id that ties a request's error body to its log lines."""

import logging
import re
import secrets

from pyramid.request import Request
from pyramid.threadlocal import get_current_request

HEADER = "X-Request-Id"

# Kept in the environ, so that every attempt at a retried request has the same id.
_ENVIRON_KEY = "nefertari.request_id"
_SAFE_IN_LOGS = re.compile(r"[A-Za-z0-9_.:=+/@-]{1,128}")


def request_id(request: Request) -> str:
    """The caller's own id if it is harmless in a log line, else a random one."""
    environ = request.environ
    if _ENVIRON_KEY not in environ:
        offered = environ.get("HTTP_X_REQUEST_ID", "")
        environ[_ENVIRON_KEY] = (
            offered if _SAFE_IN_LOGS.fullmatch(offered) else secrets.token_hex(16)
        )
    return str(environ[_ENVIRON_KEY])


def stamp_record(record: logging.LogRecord) -> bool:
    """A logging filter that sets `record.request_id`, to "-" outside a request.

    A record factory would make logging refuse an app's own `extra={"request_id": ...}`.
    """
    if not hasattr(record, "request_id"):
        request = get_current_request()
        record.request_id = "-" if request is None else request_id(request)
    return True


class RequestIdFormatter(logging.Formatter):
    """A formatter whose format may use `%(request_id)s`, even before the app has started."""

    def format(self, record: logging.LogRecord) -> str:
        stamp_record(record)
        return super().format(record)
