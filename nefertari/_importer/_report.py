"""Progress output, and the file of rejected records."""

import os
import re
import time
from itertools import count
from pathlib import Path
from typing import TextIO

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from nefertari._importer._batching import Item
from nefertari._importer._forward_references import ForwardReferences
from nefertari._importer._json_files import JsonFile
from nefertari._importer._records import Record, printable
from nefertari._importer._tables import Table

_SECONDS_BETWEEN_LINES = 5


def side_path(beside: Path, label: str, suffix: str) -> Path:
    """`users.rejects.csv` for `users.csv`, and also for `users.rejects.csv` itself."""
    stem = re.sub(r"\.(rejects|unconfirmed|unlinked)(-\d+)?$", "", beside.stem)
    return beside.with_name(f"{stem}.{label}{suffix}")


class SideFile:
    """Records in the input's own format. It is made at the first, under a name that is free."""

    def __init__(self, wanted: Path, format: Table | JsonFile, added: list[str]) -> None:
        self.path = wanted
        self.count = 0
        self._format, self._added = format, added
        self._file: TextIO | None = None

    def add(self, record: Record, address: dict[str, str], reason: str) -> None:
        self._file = self._file or self._create()
        self._file.write(self._format.entry(record, reason, address, is_first=not self.count))
        self._file.flush()
        self.count += 1

    def _create(self) -> TextIO:
        wanted, numbers = self.path, count(2)
        while True:
            try:
                # Records may hold passwords.
                descriptor = os.open(self.path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600)
            except FileExistsError:
                self.path = wanted.with_stem(f"{wanted.stem}-{next(numbers)}")
            else:
                file = os.fdopen(descriptor, "w", encoding="utf-8", newline="")
                file.write(self._format.opening(self._added))
                return file

    def close(self) -> None:
        if self._file:
            self._file.write(self._format.closing())
            self._file.close()


class Screen:
    """Standard error: a bar on a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._bar = Progress(
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
            console=self._console,
            transient=True,
        )
        self._task = self._bar.add_task("")
        self._next_line = 0.0

    def notify(self, text: str) -> None:
        self._console.print(printable(text), soft_wrap=True)

    def show_progress(self, done: int, total: int) -> None:
        if self._console.is_interactive:
            self._bar.update(self._task, completed=done, total=total)
            self._bar.start()
        elif done < total and time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
            self.notify(f"{done} of {total} records done")

    def close(self) -> None:
        if self._console.is_interactive:
            self._bar.stop()


class ImportSummary:
    def __init__(self, screen: Screen, total: int, rejects: SideFile, doubts: SideFile) -> None:
        #: Told of each record that arrives.
        self.references: ForwardReferences | None = None
        self._screen, self._total = screen, total
        self.rejects, self.doubts = rejects, doubts
        self.created = self.updated = self.skipped = 0

    @property
    def done(self) -> int:
        arrived = self.created + self.updated + self.skipped
        return arrived + self.rejects.count + self.doubts.count

    def accept(self, batch: list[Item], updated: int) -> None:
        self.created += len(batch) - updated
        self.updated += updated
        self._note_arrivals(batch)

    def skip(self, item: Item) -> None:
        self.skipped += 1
        self._note_arrivals([item])

    def _note_arrivals(self, batch: list[Item]) -> None:
        if self.references:
            for item in batch:
                self.references.note_arrival(item)

    def reject(self, record: Record, address: dict[str, str], reason: str) -> None:
        self.rejects.add(record, address, printable(f"line {record.line}: {reason}"))
        self._screen.notify(f"Rejected line {record.line}: {reason}")

    def doubt(self, record: Record, address: dict[str, str], reason: str) -> None:
        self.doubts.add(record, address, printable(f"line {record.line}: {reason}"))
        self._screen.notify(f"Unconfirmed line {record.line}: {reason}")

    def show_progress(self) -> None:
        self._screen.show_progress(self.done, self._total)

    def summary(self) -> str:
        counts = {
            "updated": self.updated,
            "created by an earlier run": self.skipped,
            "rejected": self.rejects.count,
            "unconfirmed": self.doubts.count,
            "left": self._total - self.done,
        }
        others = (f"{number} {what}" for what, number in counts.items() if number)
        return ", ".join([f"{self.created} created", *others])

    def close(self) -> None:
        self._screen.close()
        self.rejects.close()
        self.doubts.close()


class LinkSummary:
    """What became of the updates that link records to later ones."""

    def __init__(self, screen: Screen, total: int, unlinked: SideFile) -> None:
        self._screen, self._total, self._unlinked = screen, total, unlinked
        self._linked = 0

    def accept(self, batch: list[Item], updated: int) -> None:
        self._linked += len(batch)

    def reject(self, record: Record, address: dict[str, str], reason: str) -> None:
        self._unlinked.add(record, address, printable(f"line {record.line}: {reason}"))
        self._screen.notify(f"Not linked, line {record.line}: {reason}")

    doubt = reject

    def show_progress(self) -> None:
        self._screen.show_progress(self._linked + self._unlinked.count, self._total)
