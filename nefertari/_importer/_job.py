"""One run of the importer, from the first pass to the summary."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import click
import orjson

from nefertari._importer._describing import describe
from nefertari._importer._http import ApiClient
from nefertari._importer._journal import Journal
from nefertari._importer._posting import IdempotencyPolicy, Poster
from nefertari._importer._reading import RecordReader
from nefertari._importer._records import FileOptions, ImportAborted, Record, printable
from nefertari._importer._report import ImportSummary, Screen, SideFile, side_path
from nefertari._importer._sending import Item, Sender
from nefertari._importer._targets import Targets


class Job:
    """Making one reads the whole file, and writes nothing."""

    def __init__(
        self, path: Path, name: Path, client: ApiClient, options: FileOptions, rejects: Path | None
    ) -> None:
        """`name` is what the user calls the file, which is not `path` for a pipe."""
        self._client, self._screen = client, Screen()
        self._targets = Targets(client, describe(client))
        self._reading = RecordReader(path, self._targets.description, options, self._screen.notify)
        self._targets.pair_with_parents(self._reading, self._screen.notify)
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

    def preview(self) -> bool:
        """Print each body as a line of JSON. Returns whether every record could be read."""
        is_clean = True
        for record in self._reading.file:
            try:
                click.echo(self._request_for(record, self._targets.next_address())[1])
            except ValueError as error:
                self._screen.notify(f"Rejected line {record.line}: {error}")
                is_clean = False
        return is_clean

    def run(self, batch_size: int, retries: int, start_over: bool) -> bool:
        """Returns whether every record has arrived."""
        report, notify = self._report, self._screen.notify
        if not os.access(report.rejects.path.parent, os.W_OK):
            raise ImportAborted(
                f"{report.rejects.path} cannot be written: choose a place with --rejects"
            )
        policy = IdempotencyPolicy.ask(self._client, self._targets.example)
        journal = Journal(self._journal_path(), policy.database, start_over)
        if journal.was_stale:
            notify("The server has another database than at the earlier run: starting over")
        poster = Poster(self._client, policy, retries, notify)
        sender = Sender(poster, policy, journal, report, batch_size, "{" in self._client.path)
        is_finished = False
        try:
            with closing(report):
                sender.resume()
                sender.send(self._items(journal))
            is_finished = not (report.rejects.count or report.doubts.count)
        finally:
            journal.close(is_finished)
            self._conclude(journal)
        return is_finished

    def _journal_path(self) -> Path:
        url = self._client.origin + self._client.path
        mark = hashlib.sha256(url.encode(errors="replace")).hexdigest()[:8]
        folder = self._home.parent
        if not os.access(folder, os.W_OK):
            folder = self._report.rejects.path.parent
        return folder / f"{self._home.name}.{mark}.journal"

    def _request_for(self, record: Record, address: dict[str, str]) -> tuple[str, bytes]:
        """Raises ValueError."""
        body = self._reading.body(record)
        target = self._targets.take_target(body, address)
        try:
            # Sorted, so that the journal knows the record when its columns have been moved.
            return target, orjson.dumps({name: body[name] for name in sorted(body)})
        except orjson.JSONEncodeError as error:
            raise ValueError(f"cannot be sent as JSON: {error}") from None

    def _items(self, journal: Journal) -> Iterator[Item]:
        report = self._report
        for record in self._reading.file:
            address = self._targets.next_address()
            try:
                target, body = self._request_for(record, address)
            except ValueError as error:
                report.reject(record, address, str(error))
                continue
            digest = journal.digest(target, body)
            was_created = journal.earlier_outcome(digest)
            if was_created is None:
                yield Item(record, target, body, digest, address)
            elif was_created:
                report.skipped += 1
            else:
                report.doubt(record, address, "an earlier run sent it, and got no clear answer")

    def _conclude(self, journal: Journal) -> None:
        report = self._report
        lines = [report.summary()]
        if report.rejects.count:
            flags = " ".join(self._reading.decided_flags())
            more = f", with {flags}" if flags else ""
            lines.append(f"Fix the rejects in {report.rejects.path} and send that file{more}")
        if report.doubts.count:
            lines.append(
                f"The server may have created the records in {report.doubts.path}, so they were "
                "not sent again: look for them, and send those that are missing"
            )
        if journal.path.exists():
            lines.append("The same command again skips what was created (--start-over does not)")
        for line in lines:
            click.echo(printable(line).encode(errors="backslashreplace"))
