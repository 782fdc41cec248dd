"""Back-off and logging for background tasks that fail."""

import logging
import threading
import time

from pyramid.exceptions import ConfigurationError

from nefertari._core.backoff import backoff_delay
from nefertari.errors import TransientError
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari.search._contract import IndexUnavailable

log = logging.getLogger("nefertari.search")

#: Failures that are not our bug, and need no traceback.
OUTAGES = (IndexUnavailable, JHTTPServiceUnavailable, ConfigurationError)

_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 5.0
#: A long write, such as a large array's, may cost this many attempts without being an outage.
_BUSY_ATTEMPTS = 4


def describe(error: BaseException) -> str:
    return " ".join(str(error).split()) or type(error).__name__


class FailureTracker:
    """Tracks failing tasks by name. An outage is logged once, however many tasks it hits."""

    def __init__(self) -> None:
        #: By task: its failures in a row, and when to retry it.
        self._failing: dict[str, tuple[int, float]] = {}
        self._is_reported = False
        self._lock = threading.Lock()

    def is_due(self, task: str) -> bool:
        return time.monotonic() >= self._failing.get(task, (0, 0))[1]

    def failed(self, task: str, error: Exception) -> None:
        with self._lock:
            is_new, earlier = task not in self._failing, self._failing.get(task, (0, 0))[0]
            is_brief = isinstance(error, TransientError) and earlier < _BUSY_ATTEMPTS
            is_first = not (is_brief or self._is_reported)
            self._is_reported |= is_first
            pause = backoff_delay(earlier, _FIRST_PAUSE, _LONGEST_PAUSE)
            self._failing[task] = earlier + 1, time.monotonic() + pause
        if is_new and not isinstance(error, OUTAGES):
            log.error("The indexer failed to %s, and will try again", task, exc_info=error)
        elif is_first:
            log.warning("Search is held up, and will keep trying: %s", describe(error))

    def observed(self, task: str, error: Exception) -> None:
        """Record a failure that a request met, without lengthening the task's back-off."""
        if task not in self._failing:
            self.failed(task, error)

    def succeeded(self, task: str) -> None:
        with self._lock:
            was_last = self._failing.pop(task, None) and not self._failing and self._is_reported
            self._is_reported &= bool(self._failing)
        if was_last:
            log.info("Search works again")
