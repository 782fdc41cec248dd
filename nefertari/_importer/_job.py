"""One run of the importer, from the first pass to the summary."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import click
import orjson

from nefertari._importer._batching import Batches, Item
from nefertari._importer._describing import describe
from nefertari._importer._forward_references import Entry, ForwardReferences, has_links
from nefertari._importer._http import ApiClient
from nefertari._importer._journal import Journal
from nefertari._importer._posting import IdempotencyPolicy, Poster, upsert_refusal
from nefertari._importer._reading import Body, RecordReader
from nefertari._importer._records import FileOptions, ImportAborted, printable
from nefertari._importer._report import ImportSummary, LinkSummary, Screen, SideFile, side_path
from nefertari._importer._sending import Outcomes, Sender, resume
from nefertari._importer._targets import Targets

#: The default of `auth.max_passwords`. The server hashes that many before it refuses a list.
_MOST_PASSWORDS = 100


class Job:
    """Making one reads the whole file, and writes nothing."""

    def __init__(
        self,
        path: Path,
        name: Path,
        client: ApiClient,
        options: FileOptions,
        rejects: Path | None,
        upsert: str | None,
    ) -> None:
        """`name` is what the user calls the file, which is not `path` for a pipe."""
        self._client, self._screen = client, Screen()
        self._targets = Targets(client, describe(client))
        self._reading = RecordReader(path, self._targets.description, options, self._screen.notify)
        self._targets.pair_with_parents(self._reading, self._screen.notify)
        self._upsert = None if upsert is None else self._field_named(upsert)
        self._sheet = options.sheet
        file, added = self._reading.file, self._targets.added_names
        self._home = name if os.access(name.parent, os.W_OK) else Path(name.name)
        rejects = rejects or side_path(self._home, "rejects", file.suffix)
        doubts = side_path(rejects, "unconfirmed", file.suffix)
        self._report = ImportSummary(
            self._screen,
            self._reading.count,
            SideFile(rejects, file, added),
            SideFile(doubts, file, added),
        )
        self._unlinked = SideFile(side_path(rejects, "unlinked", file.suffix), file, added)

    def _field_named(self, name: str) -> str:
        field = self._reading.field_for(name)
        if field is None and self._reading.count:
            raise ImportAborted(f"--upsert needs {name!r} in the file, as a field you may send")
        return field or name

    def preview(self) -> bool:
        """Print each body as a line of JSON. Returns whether every record could be read."""
        is_clean = True
        for record, body in self._reading.bodies():
            try:
                click.echo(self._request_for(body, self._targets.next_address())[1])
            except ValueError as error:
                self._screen.notify(f"Rejected line {record.line}: {error}")
                is_clean = False
        return is_clean

    def run(self, batch_size: int | None, retries: int, start_over: bool) -> bool:
        """Returns whether every record has arrived."""
        report, notify = self._report, self._screen.notify
        if not os.access(report.rejects.path.parent, os.W_OK):
            raise ImportAborted(
                f"{report.rejects.path} cannot be written: choose a place with --rejects"
            )
        policy = IdempotencyPolicy.ask(self._client, self._targets.example)
        if self._upsert and (refusal := self._upsert_refusal(self._upsert, policy)):
            raise ImportAborted(f"--upsert {self._upsert} cannot be used: {refusal}")
        journal = Journal(self._journal_path(), policy.database, start_over)
        if journal.was_stale:
            notify("The server has another database than at the earlier run: starting over")
        poster = Poster(self._client, policy, retries, notify)
        limit = policy.batch
        if batch_size is None and self._reading.names_for("password"):
            limit = min(limit, _MOST_PASSWORDS)

        def send(items: Iterable[Item], upsert: str | None, outcomes: Outcomes) -> None:
            batches = Batches(items, batch_size, limit)
            url_of = partial(self._client.with_query, upsert=upsert)
            has_parents = "{" in self._client.path
            Sender(poster, policy, journal, outcomes, batches, url_of, has_parents).send()

        is_finished = False
        try:
            with closing(report), closing(self._unlinked), ExitStack() as stack:
                resume(poster, journal)
                journal.index_earlier_runs()
                if references := self._forward_references():
                    report.references = stack.enter_context(closing(references))
                send(self._items(journal, references), self._upsert, report)
                if references and references.count:
                    self._link(references, policy, send)
            is_finished = not (report.rejects.count or report.doubts.count or self._unlinked.count)
        finally:
            journal.close(is_finished)
            self._conclude(journal)
        return is_finished

    def _link(
        self,
        references: ForwardReferences,
        policy: IdempotencyPolicy,
        send: Callable[[Iterable[Item], str, Outcomes], None],
    ) -> None:
        """Set the links that had to be left out of their records."""
        links = LinkSummary(self._screen, references.count, self._unlinked)
        if (refusal := self._upsert_refusal(references.key, policy)) is None:
            send(references.updates(), references.key, links)
            return
        for item in references.updates():
            if not has_links(self._client, item, references.key):
                links.reject(item.record, item.address, refusal)

    def _upsert_refusal(self, field: str, policy: IdempotencyPolicy) -> str | None:
        takes_lists = bool(policy.lifetime) or self._targets.description.is_complete
        return upsert_refusal(self._client, self._targets.example, field, takes_lists)

    def _forward_references(self) -> ForwardReferences | None:
        """None unless the file has both keys and fields that refer to them."""
        api, reading = self._targets.description, self._reading
        fields = list(filter(reading.names_for, api.self_references))
        if not fields:
            return None
        if not (api.key and reading.names_for(api.key)):
            self._refuse_lost_keys(fields)
            return None
        references = ForwardReferences(api.key, fields)
        references.expect(self._readable_bodies())
        return references

    def _refuse_lost_keys(self, fields: list[str]) -> None:
        """Under keys that the server chooses, links between records would reach other rows."""
        for name in self._reading.left_out():
            if name.lower() in ("id", "_pk"):
                with closing(ForwardReferences(name, fields)) as references:
                    references.expect(map(self._reading.file.values_of, self._reading.file))
                    if references.is_referred_to(self._readable_bodies()):
                        raise ImportAborted(
                            f"The records refer to each other by {name}, which you may not send. "
                            f"Log in as a user who may, or pass --ignore {name} if "
                            f"{' and '.join(fields)} should name rows that the server has"
                        )

    def _readable_bodies(self) -> Iterator[dict[str, Any]]:
        for _, body in self._reading.bodies():
            if isinstance(body, dict):
                with suppress(ValueError):
                    _encoded(body)
                    yield body

    def _journal_path(self) -> Path:
        url = self._client.origin + self._client.path + (f"#{self._sheet}" if self._sheet else "")
        mark = hashlib.sha256(url.encode(errors="replace")).hexdigest()[:8]
        folder = self._home.parent
        if not os.access(folder, os.W_OK):
            folder = self._report.rejects.path.parent
        return folder / f"{self._home.name}.{mark}.journal"

    def _request_for(self, body: Body | ValueError, address: dict[str, str]) -> tuple[str, bytes]:
        """Raises ValueError."""
        if isinstance(body, ValueError):
            raise body
        target = self._targets.take_target(body, address)
        return target, _encoded(body)

    def _entries(self, journal: Journal) -> Iterator[Entry]:
        for record, body in self._reading.bodies():
            address = self._targets.next_address()
            try:
                target, content = self._request_for(body, address)
            except ValueError as error:
                self._report.reject(record, address, str(error))
                continue
            assert isinstance(body, dict)
            yield Item(record, target, content, journal.digest(target, content), address), body

    def _items(self, journal: Journal, references: ForwardReferences | None) -> Iterator[Item]:
        report, entries = self._report, self._entries(journal)
        for item, body in references.in_order(entries) if references else entries:
            # An upsert is safe to repeat, and the row may have changed since the earlier run.
            is_matched = self._upsert and body.get(self._upsert) is not None
            was_created = None if is_matched else journal.earlier_outcome(item.digest)
            if was_created is None:
                yield item
            elif was_created:
                report.skip(item)
            else:
                reason = "an earlier run sent it, and got no clear answer"
                report.doubt(item.record, item.address, reason)

    def _conclude(self, journal: Journal) -> None:
        report = self._report
        lines = [report.summary()]
        flags = self._reading.decided_flags()
        if report.rejects.count:
            again = [*flags, f"--upsert {self._upsert}"] if self._upsert else flags
            more = f", with {' '.join(again)}" if again else ""
            lines.append(f"Fix the rejects in {report.rejects.path} and send that file{more}")
        if self._unlinked.count and report.references:
            lines.append(
                f"The records in {self._unlinked.path} arrived without their links to later ones: "
                f"send that file last, with {' '.join([*flags, '--upsert', report.references.key])}"
            )
        if report.doubts.count:
            lines.append(
                f"The server may have created the records in {report.doubts.path}, so they were "
                "not sent again: look for them, and send those that are missing"
            )
        if journal.path.exists() and not self._upsert:
            lines.append("The same command again skips what was created (--start-over does not)")
        for line in lines:
            click.echo(printable(line).encode(errors="backslashreplace"))


def _encoded(body: Body) -> bytes:
    try:
        # A copy, because orjson leaves kilobytes of spare room in each result.
        return memoryview(orjson.dumps(body)).tobytes()
    except orjson.JSONEncodeError as error:
        raise ValueError(f"cannot be sent as JSON: {error}") from None
