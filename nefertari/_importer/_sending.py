"""Sends records in batches, and finds out which of a refused batch are at fault."""

import time
from collections.abc import Callable
from typing import Protocol

from nefertari._importer._batching import Batches, Item
from nefertari._importer._http import UPSERT, Answer
from nefertari._importer._journal import Journal
from nefertari._importer._posting import IdempotencyPolicy, Poster, Unconfirmed, Unsent
from nefertari._importer._records import ImportAborted, Record

#: So many failures in a row that blame no field are the server's or the caller's, not the file's.
_PATIENCE = 10


class Outcomes(Protocol):
    """Hears what became of each record."""

    def accept(self, batch: list[Item], updated: int) -> None: ...

    def reject(self, record: Record, address: dict[str, str], reason: str) -> None: ...

    def doubt(self, record: Record, address: dict[str, str], reason: str) -> None: ...

    def show_progress(self) -> None: ...


def resume(poster: Poster, journal: Journal) -> None:
    """Settle the request that was under way when an earlier run ended."""
    if (request := journal.pending()) is None:
        return
    is_created = None
    if poster.can_resume(request):
        try:
            is_created = poster.post(request, may_be_done=True).is_success
        except Unconfirmed as failure:
            if not failure.is_final:
                raise ImportAborted(
                    f"The earlier run's last request is still open: {failure}"
                ) from None
    journal.end(request, is_created)


class Sender:
    def __init__(
        self,
        poster: Poster,
        policy: IdempotencyPolicy,
        journal: Journal,
        report: Outcomes,
        batches: Batches,
        url_of: Callable[[str], str],
        has_parents: bool,
    ) -> None:
        """`url_of` adds the query to a target."""
        self._poster, self._policy, self._journal, self._report = poster, policy, journal, report
        self._batches, self._url_of = batches, url_of
        #: Whether the URL differs by record, so that a 403 or 404 is that record's own.
        self._has_parents = has_parents
        self._failures = 0

    def send(self) -> None:
        """In order, since a record may refer to an earlier one."""
        while batch := self._batches.take():
            waiting = [batch]
            while waiting:
                if part := waiting.pop():
                    fits = len(part) <= self._batches.size
                    waiting += reversed(self._attempt(part) if fits else self._cut(part))
            self._report.show_progress()

    def _cut(self, batch: list[Item]) -> list[list[Item]]:
        size = self._batches.size
        return [batch[start : start + size] for start in range(0, len(batch), size)]

    def _attempt(self, batch: list[Item]) -> list[list[Item]]:
        """Returns the batches that are still to be sent."""
        bodies = b",".join(item.body for item in batch)
        request = self._journal.begin(
            self._url_of(batch[0].target),
            b"[" + bodies + b"]" if len(batch) > 1 else bodies,
            [item.digest for item in batch],
            self._policy.caller,
        )
        started = time.monotonic()
        try:
            answer = self._poster.post(request, meanwhile=self._batches.read_ahead)
        except Unsent as failure:
            self._journal.end(request, is_created=False)
            raise ImportAborted(f"Stopped at line {batch[0].record.line}: {failure}") from None
        except Unconfirmed as failure:
            if self._poster.can_resume(request) and not failure.is_final:
                raise ImportAborted(f"Stopped at line {batch[0].record.line}: {failure}") from None
            self._journal.end(request, is_created=None)
            for item in batch:
                self._report.doubt(item.record, item.address, str(failure))
            self._count_failure(batch[0], str(failure))
            self._batches.go_singly()  # so that the next such failure leaves one record in doubt
            return []
        self._journal.end(request, answer.is_success)
        if not answer.is_success:
            return self._after_refusal(batch, answer)
        self._failures = 0
        self._batches.note_success(len(batch), time.monotonic() - started)
        self._report.accept(batch, _updated(answer, len(batch)) if UPSERT in request.target else 0)
        return []

    def _after_refusal(self, batch: list[Item], answer: Answer) -> list[list[Item]]:
        self._batches.note_refusal()
        if answer.status == 413:
            # The record that it names may only be the one that took the request over a limit.
            self._batches.note_too_large(len(batch))
            if len(batch) > 1:
                return _halves(batch)
        reasons = _reasons_by_position(answer, len(batch)) if len(batch) > 1 else {}
        if not reasons:
            self._stop_if_hopeless(answer, batch)
            if len(batch) > 1:
                return _halves(batch)
            reasons = {0: _joined(answer.problems) or str(answer)}
        for position, reason in reasons.items():
            self._report.reject(batch[position].record, batch[position].address, reason)
        blames_field = any(name and not name.isdecimal() for name, _ in answer.problems)
        if blames_field or answer.status in (400, 409, 413, 422) or self._has_parents:
            self._failures = 0
        else:
            self._count_failure(batch[min(reasons)], str(answer))
        if answer.status == 400:
            return [[item for position, item in enumerate(batch) if position not in reasons]]
        # Only the first conflict is reported. Smaller batches keep a file of them from taking
        # a whole batch for each.
        return [batch[: min(reasons)], *_halves(batch[min(reasons) + 1 :])]

    def _stop_if_hopeless(self, answer: Answer, batch: list[Item]) -> None:
        """Some refusals are about the URL or the caller, and would meet every record."""
        status, is_list = answer.status, len(batch) > 1
        if 300 <= status < 400:
            raise ImportAborted(
                f"The server answers with {answer.redirection}: pass the API's own URL"
            )
        if reason := dict(answer.problems).get(UPSERT):
            raise ImportAborted(f"The server cannot update these rows: {UPSERT} {reason}")
        if status == 401 or (status == 403 and is_list and not self._has_parents):
            raise ImportAborted(
                f"The server answers {answer}. Log in with --login or NEFERTARI_TOKEN"
            )
        is_missing = (
            status == 404 and not self._has_parents and (is_list or self._policy.is_missing)
        )
        if is_missing or status in (405, 415):
            raise ImportAborted(f"{batch[0].target} takes no records: the server answers {answer}")

    def _count_failure(self, item: Item, trouble: str) -> None:
        self._failures += 1
        if self._failures >= _PATIENCE:
            raise ImportAborted(
                f"Stopped at line {item.record.line}, after {_PATIENCE} times {trouble}"
            )


def _updated(answer: Answer, length: int) -> int:
    """How many records of an upsert met a row."""
    if length == 1:
        return int(answer.status != 201)
    updated = answer.json.get("updated")
    return updated if isinstance(updated, int) else 0


def _halves(batch: list[Item]) -> list[list[Item]]:
    middle = (len(batch) + 1) // 2
    return [batch[:middle], batch[middle:]]


def _reasons_by_position(answer: Answer, length: int) -> dict[int, str]:
    """The errors of a list are named `3.field`, or `3`."""
    problems: dict[int, list[tuple[str, str]]] = {}
    for name, description in answer.problems:
        position, _, field = name.partition(".")
        if position.isdecimal() and int(position) < length:
            problems.setdefault(int(position), []).append((field, description))
    return {position: _joined(problems[position]) for position in sorted(problems)}


def _joined(problems: list[tuple[str, str]]) -> str:
    return "; ".join(f"{name}: {text}" if name else text for name, text in problems)
