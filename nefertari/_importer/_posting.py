"""Sends one request until its outcome is known, and never in a way that could write twice."""

import contextlib
import re
import time
from collections.abc import Callable
from dataclasses import dataclass

from nefertari._core.backoff import backoff_delay
from nefertari._importer._http import UPSERT, Answer, ApiClient, NoAnswer, NotSent
from nefertari._importer._journal import Pending
from nefertari._importer._records import ImportAborted, Reporter

_KEY = "Idempotency-Key"
_LONGEST_PAUSE = 60


class Unsent(Exception):
    """The server did not act on the request, and retrying has not helped."""


class Unconfirmed(Exception):
    """The request may have been carried out."""

    def __init__(self, trouble: str, is_final: bool = False) -> None:
        super().__init__(trouble)
        #: Whether the server itself does not know.
        self.is_final = is_final


@dataclass
class IdempotencyPolicy:
    """What the server promises. One that says nothing gets single records, sent once."""

    #: Seconds for which a key is honoured.
    lifetime: int = 0
    #: The longest list that is created all or none.
    batch: int = 0
    database: str | None = None
    caller: str | None = None
    is_missing: bool = False

    @classmethod
    def ask(cls, client: ApiClient, target: str) -> "IdempotencyPolicy":
        """By OPTIONS, because 0.7 would make a record of an empty list that was sent to try it."""
        answer = client.ask("OPTIONS", target, extra={_KEY: "policy"})
        if 300 <= answer.status < 400:
            raise ImportAborted(
                f"The server answers with {answer.redirection}: pass the API's own URL"
            )
        terms = dict(re.findall(r"(\w+)=(\w+)", answer.headers.get("Idempotency-Policy", "")))
        lifetime, batch = (_count(terms.get(name, "")) for name in ("lifetime", "batch"))
        return cls(
            lifetime, batch, terms.get("database"), terms.get("caller"), answer.status == 404
        )


def _count(text: str) -> int:
    return int(text) if text.isdecimal() else 0


def upsert_refusal(client: ApiClient, target: str, field: str, takes_lists: bool) -> str | None:
    """Why rows cannot be matched by the field. An older server would create them all again."""
    if takes_lists:
        answer = client.ask("POST", client.with_query(target, field), b"[]")
        if answer.status in (401, 403):
            return f"the server answers {answer}"
        if reason := dict(answer.problems).get(UPSERT):
            return f"{UPSERT} {reason}"
        if not answer.is_success or "updated" in answer.json:
            return None  # any other fault shows when the records are sent
    return "the server has no upserts, which came with Nefertari 1.1"


class Poster:
    def __init__(
        self, client: ApiClient, policy: IdempotencyPolicy, retries: int, notify: Reporter
    ) -> None:
        self._client, self._policy, self._retries, self._notify = client, policy, retries, notify
        self._honours_keys = policy.lifetime > 0

    def can_resume(self, request: Pending) -> bool:
        """Whether the server would still know the key of an earlier run's request."""
        return (
            self._policy.lifetime > 0
            and request.caller == self._policy.caller
            and self._is_fresh(request)
        )

    def _is_fresh(self, request: Pending) -> bool:
        lifetime = self._policy.lifetime
        return not lifetime or time.time() - request.sent_at < 0.9 * lifetime

    def post(
        self,
        request: Pending,
        may_be_done: bool = False,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> Answer:
        """An answer that says whether the records were created. Raises Unsent or Unconfirmed."""
        attempt = crashes = 0
        while True:
            pause = backoff_delay(attempt, 0.25, 32)
            is_unfinished = False
            try:
                answer = self._send(request, meanwhile)
            except NotSent as failure:
                trouble = str(failure)
            except NoAnswer as failure:
                trouble, may_be_done = str(failure), True
            else:
                trouble = str(answer)
                # With its key confirmed, the app has looked for an earlier answer and found none.
                is_checked = answer.headers.get(_KEY) == request.key
                self._honours_keys |= is_checked
                crashes += answer.status == 500 and is_checked
                if answer.is_success or crashes == 2:
                    return answer
                is_unfinished = any(name == _KEY for name, _ in answer.problems)
                if answer.status in (302, 303):  # after a write, or instead of one
                    raise Unconfirmed(answer.redirection, is_final=True)
                if answer.status >= 500 or is_unfinished:
                    may_be_done = True
                elif answer.status not in (408, 429):
                    if may_be_done and not is_checked:
                        raise Unconfirmed(trouble)
                    return answer
                with contextlib.suppress(ValueError):
                    pause = max(pause, float(answer.headers.get("Retry-After", "")))
            attempt += 1
            pause = min(pause, _LONGEST_PAUSE)
            if attempt > self._retries or (may_be_done and not self._honours_keys):
                raise Unconfirmed(trouble, is_unfinished) if may_be_done else Unsent(trouble)
            if not crashes:
                self._notify(f"Trying again in {pause:g} s after {trouble}")
                time.sleep(pause)
            if may_be_done and not self._is_fresh(request):
                raise Unconfirmed(trouble)

    def _send(self, request: Pending, meanwhile: Callable[[], None]) -> Answer:
        # A journal of version 1 has the target without its query.
        target = request.target if "?" in request.target else request.target + self._client.query
        headers = {_KEY: request.key, "Prefer": "return=minimal"}
        if re.search(f"[?&]{UPSERT}=", target):
            # A list in the file replaces the stored one, which a plain PATCH would add to.
            headers["Content-Type"] = "application/merge-patch+json"
        return self._client.request("POST", target, request.body, headers, meanwhile)
