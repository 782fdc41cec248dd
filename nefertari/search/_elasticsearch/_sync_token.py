"""The sync token on the server: one document in an index of its own."""

from collections.abc import Collection
from typing import Protocol
from urllib.parse import quote

from nefertari.search._elasticsearch._connection import Connection
from nefertari.search._elasticsearch._failures import ErrorResponse
from nefertari.search._elasticsearch._paging import Json

_ID = "nefertari-seal"
_ATTEMPTS = 3


class _Backend(Protocol):
    connection: Connection
    index_name: str

    def create_index(
        self, name: str, alias: str, settings: Json, mapping: Json, meta: Json
    ) -> None: ...

    def reclaim_aliases(self, alias: str) -> None: ...


class SyncToken:
    """Reads the token from its index, and writes it through an alias, which creates no index."""

    def __init__(self, backend: _Backend) -> None:
        self._backend = backend
        self._connection = backend.connection
        self.alias = f"{backend.index_name}.seal"
        self.index = f"{self.alias}-1"

    def read(self) -> str | None:
        return _token_in(self._document())

    def write(self, text: str, replacing: Collection[str | None] | None) -> bool:
        """See `IndexLocation.write_sync_token`."""
        for _ in range(_ATTEMPTS):
            document = self._document()
            if replacing is not None and _token_in(document) not in (*replacing, text):
                return False
            if document:
                condition = "if_seq_no={_seq_no}&if_primary_term={_primary_term}".format(**document)
            else:
                condition = "op_type=create"
                shards, unindexed = {"number_of_shards": 1}, {"dynamic": "false"}
                self._backend.create_index(self.index, self.alias, shards, unindexed, {})
            target = f"/{quote(self.alias)}/_doc/{_ID}?require_alias=true&{condition}"
            try:
                self._connection.request("PUT", target, {"seal": text})
            except ErrorResponse as failure:
                if failure.is_ambiguous_alias:
                    self._backend.reclaim_aliases(self.alias)
                elif failure.is_missing_index:  # it may have been restored without its alias
                    action = {"add": {"index": self.index, "alias": self.alias}}
                    self._connection.request("POST", "/_aliases", {"actions": [action]})
                elif failure.status != 409:  # a repeated request conflicts with itself
                    raise
            else:
                return True
        return False

    def _document(self) -> Json:
        try:
            return self._connection.request("GET", f"/{quote(self.index)}/_doc/{_ID}")
        except ErrorResponse as failure:
            if failure.status != 404:
                raise
            return {}


def _token_in(document: Json) -> str | None:
    token: str | None = document.get("_source", {}).get("seal")
    return token
