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
    settings.setdefault("tm.commit_veto", "pyramid_tm.default_commit_veto")
    # Annotating looks the user up before the transaction starts, on every request.
    settings.setdefault("tm.annotate_user", "false")
    settings[_ATTEMPTS.name] = max(1, _ATTEMPTS(settings))
    config.include("pyramid_tm")
    config.include("pyramid_retry")
    config.add_subscriber(_back_off, IBeforeRetry)


def _back_off(event: Any) -> None:
    attempt = event.request.environ.get("retry.attempt", 0)
    time.sleep(backoff_delay(attempt, _FIRST_PAUSE, _LONGEST_PAUSE, jitter=1))
