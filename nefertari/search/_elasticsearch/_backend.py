"""Generations and their aliases. An index is ours only if its mapping's `_meta` says so."""

import contextlib
import re
import secrets
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast
from urllib.parse import quote

from pyramid.exceptions import ConfigurationError

from nefertari._core.settings import Setting, count, seconds
from nefertari.search._contract import Backend, Index, IndexUnavailable, Stamp
from nefertari.search._elasticsearch import _documents
from nefertari.search._elasticsearch._connection import Connection
from nefertari.search._elasticsearch._failures import ErrorResponse, log
from nefertari.search._elasticsearch._index import ElasticsearchIndex, own_alias
from nefertari.search._elasticsearch._paging import WINDOW, Json
from nefertari.search._elasticsearch._sync_token import SyncToken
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
    "&filter_path=*.aliases,*.mappings._meta,*.settings.index.uuid,*.settings.index.history.uuid"
)
_ONE_REPLICA: Json = {"auto_expand_replicas": "0-1"}
#: How OpenSearch refuses copies that it cannot spread evenly over this many zones.
_ZONE_BALANCE = re.compile(r"multiple of total awareness attributes \[(\d+)\]")


class _IndexInfo(NamedTuple):
    """An index on the server."""

    name: str
    aliases: frozenset[str]
    #: What we wrote in its `_meta`. Empty unless it was made under this app's index name.
    meta: Json
    #: The index of ours that it was made from, as by restoring a snapshot under another name.
    copy_of: str | None
    #: A restore gives an index a new uuid or, if it replaces a closed one, a new history.
    instance: str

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
        #: By generation and instance: "" once it has the mapping for vectors, or why it cannot.
        self.vector_mappings: dict[tuple[str, str], str] = {}
        self._shards = SHARDS(settings)
        self._replicas = REPLICAS(settings)
        self.sync_token = SyncToken(self)

    def alias(self, layout: IndexLayout) -> str:
        """The name under which other tools find the model's rows."""
        name = layout.schema.name
        plain = re.sub(r"\W", "_", name.lower())
        if any(other != name and other.lower() == plain for other in layout.schema.catalog.schemas):
            plain += f"_{zlib.crc32(name.encode()):08x}"
        return f"{self.index_name}-{plain}"

    def live(self, layout: IndexLayout) -> Index | None:
        alias = self.alias(layout)
        listed = self._list(alias)
        with contextlib.suppress(ErrorResponse):  # our own reads do not depend on it
            self._detach_copies(listed)
        promoted = [found for found in self._own(layout, listed) if _is_complete(found)]
        return self._open(layout, promoted[0]) if len(promoted) == 1 else None

    def generations(self, layout: IndexLayout) -> list[Index]:
        return [self._open(layout, found) for found in self._all_own(layout) if _is_complete(found)]

    def create(self, layout: IndexLayout, stamp: Stamp) -> Index:
        alias = self.alias(layout)
        self._evictions(layout, self._list(alias))  # fail now, and not after the whole rebuild
        name = f"{alias}-{time.strftime('%Y%m%d%H%M%S', time.gmtime())}-{secrets.token_hex(4)}"
        mapping = _documents.mapping(layout)
        limit = {"limit": _documents.count_fields(mapping) + 1000}
        settings: Json = {
            "max_result_window": WINDOW,
            # Commits refresh. With an explicit interval, an idle shard never makes a read wait.
            "refresh_interval": "30s",
            "mapping": {"total_fields": limit, "nested_fields": limit},
            "number_of_shards": self._shards,
        }
        meta = {"model": layout.schema.name, **stamp._asdict()}
        create = self._create_with_vectors if layout.semantic else self.create_index
        create(name, own_alias(name), settings, mapping, meta)
        for found in self._own(layout, self._list(name)):
            return self._open(layout, found)
        raise IndexUnavailable(f"The search server does not list the new index {name}")

    def _create_with_vectors(
        self, name: str, alias: str, settings: Json, mapping: Json, meta: Json
    ) -> None:
        """`create_index`, noting the server's field type for vectors, or none if it has none."""
        from nefertari.search._elasticsearch import _knn

        field_type = _knn.vector_type(self.connection)
        more = {"knn": True} if field_type == _knn.KNN_VECTOR else {}
        try:
            self.create_index(
                name, alias, {**settings, **more}, mapping, {**meta, "vectors": field_type}
            )
        except ErrorResponse as failure:
            if not (failure.is_bad_request and "index.knn" in failure.reason):
                raise
            self.create_index(name, alias, settings, mapping, meta)

    def promote(self, index: Index) -> None:
        layout = cast(ElasticsearchIndex, index).layout
        alias, shared = self.alias(layout), self.index_name
        listed = self._list(alias, f"{alias}-*", shared)
        self._detach_copies(listed)
        actions = self._evictions(layout, listed)
        is_free = all(found.meta or found.copy_of for found in listed if found.answers_to(shared))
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
        self.prepare_prune(layout)(keep)

    def prepare_prune(self, layout: IndexLayout) -> Callable[[Sequence[str]], None]:
        names = [found.name for found in self._all_own(layout)]

        def prune(keep: Sequence[str]) -> None:
            for name in names:
                if name not in keep:
                    self.connection.request("DELETE", f"/{quote(name)}?ignore_unavailable=true")

        return prune

    def reclaim_aliases(self, alias: str) -> None:
        """Take the app's aliases from the copies of its indexes that have this one."""
        self._detach_copies(self._list(alias))

    def _detach_copies(self, listed: list[_IndexInfo]) -> None:
        """A snapshot is restored with its aliases by default, even under another name."""
        actions = [
            {"remove": {"index": found.name, "alias": alias}}
            for found in listed
            if found.copy_of
            for alias in sorted(found.aliases & self._aliases_for(found))
        ]
        if actions:
            self.connection.request("POST", "/_aliases", {"actions": actions})
            copies = ", ".join(sorted({action["remove"]["index"] for action in actions}))
            log.warning("Removed this app's aliases from a copy of its index: %s", copies)

    def _aliases_for(self, copy: _IndexInfo) -> set[str]:
        """The aliases that we give to the index from which this one was copied."""
        original = copy.copy_of or ""
        if original == self.sync_token.index:
            return {self.sync_token.alias}
        return {own_alias(original), original.rsplit("-", 2)[0], self.index_name}

    def close(self) -> None:
        self.connection.close()

    def create_index(
        self, name: str, alias: str, settings: Json, mapping: Json, meta: Json
    ) -> None:
        """Create an index that is marked as this app's, unless it exists."""
        # With its own name in `_meta`, a copy that someone makes of an index is theirs.
        meta = {"index_name": self.index_name, "index": name, **meta}
        body = {"mappings": {**mapping, "_meta": {"nefertari": meta}}, "aliases": {alias: {}}}
        replicas = self._replicas
        while True:
            copies = _ONE_REPLICA if replicas is None else {"number_of_replicas": replicas}
            body["settings"] = {"index": {**settings, **copies}}
            try:
                self.connection.request("PUT", f"/{quote(name)}", body)
            except ErrorResponse as failure:
                zones = _ZONE_BALANCE.search(failure.reason)
                if zones and replicas is None:
                    replicas = int(zones[1]) - 1
                    continue
                if failure.is_bad_request and (zones or "replica" in failure.reason):
                    raise IndexUnavailable(f"{failure}: check {REPLICAS.name}") from None
                # A repeated request finds the work of the first.
                if "resource_already_exists_exception" not in failure.types:
                    raise
            return

    def _list(self, *names: str) -> list[_IndexInfo]:
        answer = self.connection.request("GET", f"/{quote(','.join(names), safe=',*')}{_LISTING}")
        listed = []
        for name, index in sorted(answer.items()):
            meta = index.get("mappings", {}).get("_meta", {}).get("nefertari")
            if not isinstance(meta, dict) or meta.get("index_name") != self.index_name:
                meta = {}
            copy_of = None if meta.get("index") == name else meta.get("index")
            settings = index["settings"]["index"]
            instance = f"{settings['uuid']} {settings.get('history', {}).get('uuid', '')}"
            aliases = frozenset(index.get("aliases", ()))
            listed.append(_IndexInfo(name, aliases, {} if copy_of else meta, copy_of, instance))
        return listed

    def _all_own(self, layout: IndexLayout) -> list[_IndexInfo]:
        return self._own(layout, self._list(f"{self.alias(layout)}-*"))

    def _own(self, layout: IndexLayout, listed: list[_IndexInfo]) -> list[_IndexInfo]:
        return [found for found in listed if found.meta.get("model") == layout.schema.name]

    def _open(self, layout: IndexLayout, found: _IndexInfo) -> Index:
        stamp = Stamp(*(found.meta[name] for name in Stamp._fields))
        return ElasticsearchIndex(
            self, layout, found.name, stamp, found.instance, found.meta.get("vectors", "")
        )

    def _evictions(self, layout: IndexLayout, listed: list[_IndexInfo]) -> list[Json]:
        """The alias actions that take the model's name from indexes that we did not make."""
        alias = self.alias(layout)
        # One of ours, of a model that was renamed only in case, merely gives the alias up.
        others = [found for found in listed if found not in self._own(layout, listed)]
        # A copy gives it up in `_detach_copies`, unless that is its own name.
        embedding = [
            found
            for found in others
            if found.name == alias or (alias in found.aliases and not found.copy_of)
        ]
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
