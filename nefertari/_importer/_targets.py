"""Where each record goes. A URL such as `/users/{username}/profile` differs by record."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import orjson

from nefertari._importer._describing import Description, FieldType
from nefertari._importer._http import ApiClient
from nefertari._importer._reading import RecordReader
from nefertari._importer._records import ImportAborted, Reporter

_PLACEHOLDER = re.compile(r"\{([^{}/]*)\}")
#: Names the parent whatever the placeholder is called, as in a rejects file.
_PARENT = "_parent"
_PAGE = 100


class Targets:
    def __init__(self, client: ApiClient, api: Description) -> None:
        self._client = client
        self._placeholders: list[str] = _PLACEHOLDER.findall(client.path)
        #: The keys that say where a record goes, and are no part of it.
        self._keys = self._placeholders
        if len(self._placeholders) == 1:
            self._keys = [_PARENT, *(n for n in self._keys if n not in (*api.fields, "id"))]
        self._own_fields = set(api.fields)
        self.description = replace(
            api, fields={**dict.fromkeys(self._keys, FieldType("text")), **api.fields}
        )
        self._parents: Iterator[str] | None = None

    @property
    def example(self) -> str:
        """A URL to ask about, before any parent is known."""
        return _PLACEHOLDER.sub("0", self._client.path)

    @property
    def added_names(self) -> list[str]:
        return [] if self._parents is None else [_PARENT]

    def pair_with_parents(self, reading: RecordReader, notify: Reporter) -> None:
        """If no record names its parent, the first goes to the first parent listed, and so on."""
        if not self._placeholders or any(map(reading.names_for, self._keys)):
            return
        if len(self._placeholders) > 1:
            raise ImportAborted(
                f"Each record must have the URL's {' and '.join(self._placeholders)}"
            )
        if broken := reading.first_unreadable:
            raise ImportAborted(
                f"Line {broken.line} {broken.problem}, and records meet their parents by position"
            )
        collection = self._client.path.partition("{")[0].rstrip("/")
        self._parents = iter(list(islice(self._listed(collection), reading.count)))
        notify(f"No record has {self._keys[-1]}, so each goes to the next item of {collection}")

    def _listed(self, collection: str) -> Iterator[str]:
        seen: set[str] = set()
        while True:
            answer = self._client.ask("GET", f"{collection}?_limit={_PAGE}&_start={len(seen)}")
            if not isinstance(items := answer.json.get("data"), list):
                raise ImportAborted(f"The parents cannot be listed: {collection} answers {answer}")
            keys = [key for key in map(_key_of, items) if key and key not in seen]
            if not keys:
                return
            seen.update(keys)
            yield from keys

    def next_address(self) -> dict[str, str]:
        """Call it once for each record, in order."""
        return {} if self._parents is None else {_PARENT: next(self._parents, "")}

    def take_target(self, body: dict[str, Any], address: dict[str, str]) -> str:
        """Moves the parents' keys from the body into the URL. Raises ValueError."""
        if not self._placeholders:
            return self._client.path
        named = {key: body.get(key) for key in self._keys} | address
        for key in set(self._keys) - self._own_fields:
            body.pop(key, None)

        def segment(placeholder: re.Match[str]) -> str:
            value = named.get(_PARENT) or named.get(placeholder[1]) or ""
            text = value if isinstance(value, str) else orjson.dumps(value).decode()
            if not text:
                raise ValueError(f"has no parent for {placeholder[0]}")
            if text in (".", "..") or "/" in text:
                raise ValueError(f"{placeholder[0]} cannot be {text!r} in a URL")
            return quote(text, safe="")

        return _PLACEHOLDER.sub(segment, self._client.path)


def _key_of(item: Any) -> str:
    """Only the end of `_self` is used, since its host may not be the one that has our login."""
    if not isinstance(item, dict):
        return ""
    if url := item.get("_self"):
        return unquote(urlsplit(str(url)).path.rpartition("/")[2])
    return str(item.get("_pk", ""))
