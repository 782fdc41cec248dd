"""Generations and their aliases. An index is ours only if its mapping's `_meta` says so."""

import re
import secrets
import time
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast
from urllib.parse import quote

from pyramid.exceptions import ConfigurationError

from nefertari._core.settings import Setting, count, seconds
from nefertari.search._contract import Backend, Index, IndexUnavailable, Stamp
from nefertari.search._elasticsearch import _documents
from nefertari.search._elasticsearch._connection import Connection
from nefertari.search._elasticsearch._failures import ErrorResponse
from nefertari.search._elasticsearch._index import ElasticsearchIndex, own_alias
from nefertari.search._elasticsearch._paging import WINDOW, Json
from nefertari.search._layout import IndexLayout
from nefertari.search._settings import CHUNK_SIZE, INDEX_NAME


def _shard_count(raw: Any) -> int:
    if not 1 <= (number := count(raw)) <= 1024:
        raise ValueError("it must be from 1 to 1024")
    return number


SHARDS = Setting("elasticsearch.shards", 1, _shard_count)
REPLICAS = Setting[int | None]("elasticsearch.replicas", None, count)
TOMBSTONE_LIFETIME = Setting("elasticsearch.tombstone_lifetime", 7 * 86400.0, seconds)

_MAX_INDEX_NAME = 120
_LISTING = (
    "?ignore_unavailable=true&expand_wildcards=open,closed"
    # The uuid keeps an index that has neither aliases nor `_meta` in the answer.
    "&filter_path=*.aliases,*.mappings._meta,*.settings.index.uuid"
)
_SYNC_TOKEN_ID = "nefertari-seal"


class _IndexInfo(NamedTuple):
    """An index on the server."""

    name: str
    aliases: frozenset[str]
    #: What we wrote in its `_meta`. Empty unless it was made under this app's index name.
    meta: Json

    def answers_to(self, name: str) -> bool:
        return name == self.name or name in self.aliases


class ElasticsearchBackend(Backend):
    needs_versions = True

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.connection = Connection(settings)
        self.index_name = _checked(INDEX_NAME(settings))
        self.chunk_size = CHUNK_SIZE(settings)
        self.tombstone_lifetime = TOMBSTONE_LIFETIME(settings)
        #: By model: when to look for old tombstones again.
        self.sweeps_due: dict[str, float] = {}
        self._shards = SHARDS(settings)
        replicas = REPLICAS(settings)
        self._replicas: Json = (
            {"auto_expand_replicas": "0-1"}
            if replicas is None
            else {"number_of_replicas": replicas}
        )

    def alias(self, layout: IndexLayout) -> str:
        """The name under which other tools find the model's rows."""
        name = layout.schema.name
        plain = re.sub(r"\W", "_", name.lower())
        if any(other != name and other.lower() == plain for other in layout.schema.catalog.schemas):
            plain += f"_{zlib.crc32(name.encode()):08x}"
        return f"{self.index_name}-{plain}"

    def live(self, layout: IndexLayout) -> Index | None:
        alias = self.alias(layout)
        promoted = [found for found in self._own(layout, self._list(alias)) if _is_complete(found)]
        return self._open(layout, promoted[0]) if len(promoted) == 1 else None

    def generations(self, layout: IndexLayout) -> list[Index]:
        return [self._open(layout, found) for found in self._all_own(layout) if _is_complete(found)]

    def create(self, layout: IndexLayout, stamp: Stamp) -> Index:
        alias = self.alias(layout)
        self._evictions(layout, self._list(alias))  # fail now, and not after the whole rebuild
        name = f"{alias}-{time.strftime('%Y%m%d%H%M%S', time.gmtime())}-{secrets.token_hex(4)}"
        mapping = _documents.mapping(layout)
        limit = {"limit": _documents.count_fields(mapping) + 1000}
        settings = {
            "max_result_window": WINDOW,
            # Commits refresh. With an explicit interval, an idle shard never makes a read wait.
            "refresh_interval": "30s",
            "mapping": {"total_fields": limit, "nested_fields": limit},
            "number_of_shards": self._shards,
        }
        meta = {"model": layout.schema.name, **stamp._asdict()}
        self._create(name, own_alias(name), settings, mapping, meta)
        return ElasticsearchIndex(self, layout, name, stamp)

    def promote(self, index: Index) -> None:
        layout = cast(ElasticsearchIndex, index).layout
        alias, shared = self.alias(layout), self.index_name
        listed = self._list(alias, f"{alias}-*", shared)
        actions = self._evictions(layout, listed)
        is_free = all(found.meta for found in listed if found.answers_to(shared))
        for name in (alias, shared) if is_free else (alias,):
            # From all the others, whichever of them another process may have promoted meanwhile.
            actions += [
                {"remove": {"index": found.name, "alias": name}}
                for found in self._own(layout, listed)
                if found.name != index.name
            ]
            actions.append(
                {"add": {"index": index.name, "alias": name, "filter": _documents.IS_ROW}}
            )
        try:
            answer = self.connection.request("POST", "/_aliases", {"actions": actions})
        except ErrorResponse as failure:
            raise cast(ElasticsearchIndex, index).translate(failure) from None
        if not answer.get("acknowledged"):
            raise IndexUnavailable(f"Not every node has switched {alias} to its new index yet")

    def prune(self, layout: IndexLayout, keep: Sequence[str]) -> None:
        for found in self._all_own(layout):
            if found.name not in keep:
                self.connection.request("DELETE", f"/{quote(found.name)}?ignore_unavailable=true")

    def read_sync_token(self) -> str | None:
        try:
            answer = self.connection.request(
                "GET", f"/{quote(self._sync_token_alias)}/_doc/{_SYNC_TOKEN_ID}"
            )
        except ErrorResponse as failure:
            if failure.status != 404:
                raise
            return None
        token: str | None = answer["_source"].get("seal")
        return token

    def write_sync_token(self, text: str) -> None:
        target = f"/{quote(self._sync_token_alias)}/_doc/{_SYNC_TOKEN_ID}?require_alias=true"
        try:
            self.connection.request("PUT", target, {"seal": text})
        except ErrorResponse as failure:
            if not failure.is_missing_index:
                raise
            shards, unindexed = {"number_of_shards": 1}, {"dynamic": False}
            self._create(
                f"{self._sync_token_alias}-1", self._sync_token_alias, shards, unindexed, {}
            )
            self.connection.request("PUT", target, {"seal": text})

    def close(self) -> None:
        self.connection.close()

    @property
    def _sync_token_alias(self) -> str:
        return f"{self.index_name}.seal"

    def _create(self, name: str, alias: str, settings: Json, mapping: Json, meta: Json) -> None:
        # With its own name in `_meta`, a copy that someone makes of an index is theirs.
        meta = {"index_name": self.index_name, "index": name, **meta}
        body = {
            "settings": {"index": {**settings, **self._replicas}},
            "mappings": {**mapping, "_meta": {"nefertari": meta}},
            "aliases": {alias: {}},
        }
        try:
            self.connection.request("PUT", f"/{quote(name)}", body)
        except ErrorResponse as failure:
            # A repeated request finds the work of the first.
            if "resource_already_exists_exception" not in failure.types:
                raise

    def _list(self, *names: str) -> list[_IndexInfo]:
        answer = self.connection.request("GET", f"/{quote(','.join(names), safe=',*')}{_LISTING}")
        listed = []
        for name, index in sorted(answer.items()):
            meta = index.get("mappings", {}).get("_meta", {}).get("nefertari")
            is_ours = isinstance(meta, dict) and meta.get("index") == name
            if not is_ours or meta.get("index_name") != self.index_name:
                meta = {}
            listed.append(_IndexInfo(name, frozenset(index.get("aliases", ())), meta))
        return listed

    def _all_own(self, layout: IndexLayout) -> list[_IndexInfo]:
        return self._own(layout, self._list(f"{self.alias(layout)}-*"))

    def _own(self, layout: IndexLayout, listed: list[_IndexInfo]) -> list[_IndexInfo]:
        return [found for found in listed if found.meta.get("model") == layout.schema.name]

    def _open(self, layout: IndexLayout, found: _IndexInfo) -> Index:
        return ElasticsearchIndex(
            self, layout, found.name, Stamp(*(found.meta[n] for n in Stamp._fields))
        )

    def _evictions(self, layout: IndexLayout, listed: list[_IndexInfo]) -> list[Json]:
        """The alias actions that take the model's name from indexes that we did not make."""
        alias = self.alias(layout)
        # One of ours, of a model that was renamed only in case, merely gives the alias up.
        others = [found for found in listed if found not in self._own(layout, listed)]
        embedding = [found for found in others if found.answers_to(alias)]
        if not self.take_over and not all(found.meta for found in embedding):
            raise IndexUnavailable(
                f"The search server has an index or alias {alias} that this app did not make: "
                f"change {INDEX_NAME.name}, or replace it by running "
                "nefertari.index --recreate --take-over"
            )
        return [
            {"remove_index": {"index": alias}}
            if found.name == alias
            else {"remove": {"index": found.name, "alias": alias}}
            for found in embedding
        ]


def _is_complete(found: _IndexInfo) -> bool:
    return own_alias(found.name) in found.aliases and all(n in found.meta for n in Stamp._fields)


def _checked(name: str) -> str:
    if name != name.lower() or name.startswith("_") or len(name.encode()) > _MAX_INDEX_NAME:
        raise ConfigurationError(
            f"Setting {INDEX_NAME.name}: a search server needs a lower-case name of up to "
            f"{_MAX_INDEX_NAME} bytes that does not start with '_'"
        )
    return name
