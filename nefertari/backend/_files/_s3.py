"""Keeps files in a bucket of S3, or of a server that speaks its protocol."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import IO, Any

import obstore
from obstore.exceptions import BaseError
from obstore.store import S3Store
from pyramid.exceptions import ConfigurationError

from nefertari.backend._files._settings import S3_OPTIONS, URL
from nefertari.backend._files._storage import CHUNK, Storage, reporting

_PART_SIZE = 8 * 1024 * 1024
_FAILURES = (BaseError, OSError)


class Bucket(Storage):
    def __init__(self, url: str, settings: Mapping[str, Any]) -> None:
        config: Any = {
            name: value for name, read in S3_OPTIONS.items() if (value := read(settings))
        }
        # By default a whole request has 30 s, which would cut off a slow client's download.
        client: Any = {"timeout": timedelta(days=1), "read_timeout": timedelta(seconds=30)}
        if config.get("endpoint", "").startswith("http://"):
            client["allow_http"] = True
        retries: Any = {"max_retries": 3, "retry_timeout": timedelta(seconds=10)}
        try:
            self._store = S3Store.from_url(
                url, config=config, client_options=client, retry_config=retries
            )
        except (BaseError, ValueError) as error:
            raise ConfigurationError(f"Setting {URL.name}: {str(error).splitlines()[0]}") from None

    def put(self, name: str, content: IO[bytes]) -> None:
        with reporting(*_FAILURES):
            try:
                obstore.put(self._store, name, content, chunk_size=_PART_SIZE, max_concurrency=2)
            except FileNotFoundError as error:
                raise OSError(f"the bucket does not exist: {error}") from error

    def open(self, name: str) -> IO[bytes]:
        with reporting(*_FAILURES):
            chunks = obstore.get(self._store, name).stream(CHUNK)
            copy = tempfile.TemporaryFile()  # noqa: SIM115 - the caller closes it
            copy.writelines(chunks)
        copy.seek(0)
        return copy

    def read(self, name: str, start: int, stop: int) -> Iterator[bytes]:
        if start == stop:
            self.size(name)
            return iter(())
        with reporting(*_FAILURES):
            found = obstore.get(self._store, name, options={"range": (start, stop)})
            return map(bytes, found.stream(CHUNK))

    def size(self, name: str) -> int:
        with reporting(*_FAILURES):
            return obstore.head(self._store, name)["size"]

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError), reporting(*_FAILURES):
            obstore.delete(self._store, name)

    def list(self, folder: str) -> list[str]:
        with reporting(*_FAILURES):
            pages = obstore.list(self._store, folder)
            return [each["path"].rpartition("/")[2] for page in pages for each in page]
