"""One app's files, and what the writes of its rows do to them."""

import os
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any
from urllib.request import url2pathname

from pyramid.exceptions import ConfigurationError

from nefertari._core.extras import install_hint
from nefertari.backend._app import App, current_transaction_manager
from nefertari.backend._files._cleaner import Cleaner
from nefertari.backend._files._ledger import Ledger, id_of, path_of
from nefertari.backend._files._settings import CLEANUP_INTERVAL, KEEP_DELETED, URL
from nefertari.backend._files._storage import Folder, Storage, log
from nefertari.backend._store import Reader
from nefertari.errors import Problem, TransientError, bad_request
from nefertari.fields import File, FileField
from nefertari.schema import Key, Schema, schema_of


class Files:
    """Get it as `app.files`."""

    def __init__(self, app: App) -> None:
        self._store = store = app.store
        self.storage = _open_storage(app)
        address = store.address()
        if store.file is not None and isinstance(self.storage, Folder):
            # So that the two can be moved together.
            address = os.path.relpath(store.file.resolve(), self.storage.root.resolve())
        self.ledger = Ledger(store, app.catalog, self.storage, address, KEEP_DELETED(app.settings))
        self.cleaner = Cleaner(self.ledger, store, CLEANUP_INTERVAL(app.settings))

    def open(self, file_id: str) -> IO[bytes]:
        return self.storage.open(path_of(file_id))

    def read(self, file: File, start: int, stop: int) -> Iterator[bytes]:
        return self.storage.read(path_of(str(file._id)), start, stop)

    def is_whole(self, file: File) -> bool:
        try:
            return self.storage.size(path_of(str(file._id))) == file.size
        except FileNotFoundError:
            return False

    def put(self, field: FileField[Any], file: File, markers: list[str]) -> File:
        """Store a copy. The caller must give `markers` to the cleaner, also if this fails."""
        try:
            content = file.open()
        except FileNotFoundError:
            raise bad_request([Problem("body", field.name, "the file no longer exists")]) from None
        with content:
            markers.append(marker := self.ledger.new_marker())
            return self.ledger.put(marker, file, content)

    def before_write(self, document: Any, changed: Collection[str], is_new: bool) -> None:
        """Store the files that were assigned. Each row gets its own, even of another row's."""
        schema = schema_of(document)
        names = [name for name in schema.files if is_new or name in changed]
        key = getattr(document, schema.pk.name)
        rows = self._store.fetch_columns(schema, [key]) if names and not is_new else []
        markers: list[str] = []
        released = []
        try:
            for name in names:
                old, new = rows[0][name] if rows else None, getattr(document, name)
                if new is not None and new != old:
                    setattr(document, name, self._claim(schema.files[name], new, markers))
                if old is not None and new != old:
                    released.append(old._id)
        finally:
            self._clean_up_later(markers, released)

    def before_delete(self, reader: Reader, schema: Schema, keys: Collection[Key]) -> None:
        files = (row[name] for row in reader.fetch_columns(schema, keys) for name in schema.files)
        self._clean_up_later([], [file._id for file in files if file is not None])

    def _claim(self, field: FileField[Any], file: File, markers: list[str]) -> File:
        if file._staged is not None and self.ledger.claim(field, file._staged):
            return file._staged
        stored = self.put(field, file, markers)
        if not self.ledger.claim(field, stored):  # it took so long that the cleaner gave it up
            raise TransientError()
        return stored

    def _clean_up_later(self, markers: list[str], released: list[str]) -> None:
        """The cleaner looks for itself whether each file is still in a row."""
        if not markers and not released:
            return
        # Outside a transaction, an entry stays even if the write of its row fails.
        claimed = [*map(id_of, markers)]
        if not self._store.after_own_commit(
            partial(self.cleaner.submit, markers, released + claimed)
        ):
            transaction = current_transaction_manager().get()
            undone = [] if self._store.rolls_back else released
            transaction.addAfterCommitHook(
                lambda is_done: self.cleaner.submit(markers, released if is_done else undone)
            )
            transaction.addAfterAbortHook(self.cleaner.submit, (markers, undone))


def _open_storage(app: App) -> Storage:
    url = URL(app.settings)
    if url.startswith("s3://"):
        try:
            from nefertari.backend._files._s3 import Bucket
        except ImportError:
            message = f"Setting {URL.name} needs the s3 extra: {install_hint('s3')}"
            raise ConfigurationError(message) from None
        return Bucket(url, app.settings)
    if url:
        root = Path(url2pathname(url.removeprefix("file://")) if url.startswith("file://") else url)
    elif (database := app.store.file) is not None:
        root = database.with_name(database.name + ".files")
    else:
        ini = app.settings.get("__file__")
        name = f"nefertari-{app.store.identity()[:12]}.files"
        root = (Path(ini).parent if ini else Path.cwd()) / name
        log.warning("Files are kept in %s: set %s to a place that every host has", root, URL.name)
    root = root.expanduser().absolute()
    if root.exists() and not root.is_dir():
        raise ConfigurationError(f"Setting {URL.name}: {root} is not a folder")
    return Folder(root)
