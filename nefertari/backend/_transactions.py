"""One transaction per request: committed on success, retried after a conflict."""

import time
from typing import Any

from pyramid_retry import IBeforeRetry

from nefertari._core.backoff import backoff_delay
from nefertari._core.settings import Setting, count

_ATTEMPTS = Setting("retry.attempts", 12, count)
_FIRST_PAUSE = 0.005
_LONGEST_PAUSE = 0.25


def includeme(config: Any) -> None:
    settings = config.get_settings()
    settings.setdefault("tm.commit_veto", f"{__name__}._is_refused")
    # Annotating looks the user up before the transaction starts, on every request.
    settings.setdefault("tm.annotate_user", "false")
    settings[_ATTEMPTS.name] = max(1, _ATTEMPTS(settings))
    config.include("pyramid_tm")
    config.include("pyramid_retry")
    config.add_subscriber(_back_off, IBeforeRetry)


def _is_refused(request: Any, response: Any) -> bool:
    """What `pyramid_tm.default_commit_veto` answers, without its header view: 1% of a GET."""
    for name, value in reversed(response.headerlist):
        if name.lower() == "x-tm":
            return bool(value != "commit")
    return response.status[0] in "45"


def _back_off(event: Any) -> None:
    attempt = event.request.environ.get("retry.attempt", 0)
    time.sleep(backoff_delay(attempt, _FIRST_PAUSE, _LONGEST_PAUSE, jitter=1))
