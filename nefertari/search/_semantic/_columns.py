"""What `_semantic_fields` adds to a model's index documents: its text's id, and the vector."""

import hashlib
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from pyramid.exceptions import ConfigurationError

from nefertari._core.extras import install_hint
from nefertari.backend._serialization import members
from nefertari.backend._store import EmbeddingStore
from nefertari.query._html import visible_text
from nefertari.query._search_text import semantic_fields
from nefertari.schema import Record, Schema
from nefertari.search._layout_values import TEXT_ID, UNEMBEDDED
from nefertari.search._settings import EMBEDDING_MODEL

if TYPE_CHECKING:
    from nefertari.search._layout import IndexDocument
    from nefertari.search._semantic._models import EmbeddingModel

#: Characters: about 8,000 tokens, which few models exceed.
_LONGEST_TEXT = 32_000
#: The first byte of a stored vector. Little-endian float32 follow, or nothing for a zero vector.
_FORMAT = b"\x01"


class SemanticColumns:
    """One model's text for embedding. Raises ConfigurationError if the embedding model is bad."""

    def __init__(self, schema: Schema, embedding_model: Any) -> None:
        self.model = _load(schema, embedding_model)
        self._fields = [
            (path.field, path.field.text_options.get("html", False))
            for path in semantic_fields(schema)
        ]
        #: Part of the index's fingerprint.
        self.version = f"1 {self.model.identity} {[(f.name, html) for f, html in self._fields]}"

    def text(self, record: Record) -> str:
        """The values of the semantic fields, one to a line."""
        return "\n".join(filter(None, self._lines(record)))[:_LONGEST_TEXT]

    def _lines(self, record: Record) -> Iterator[str]:
        for field, is_html in self._fields:
            for value in filter(None, members(field, record[field.name])):
                yield visible_text(value) if is_html else value.strip()

    def id_of(self, text: str) -> int:
        """63 bits of a hash of the embedding model and the text."""
        hashed = f"{self.model.identity} {text}".encode(errors="replace")
        return int.from_bytes(hashlib.sha256(hashed).digest()[:8], "big") >> 1

    def values(self, record: Record) -> dict[str, int]:
        """A record's values in the index's columns, as far as they depend on the record alone."""
        return {TEXT_ID: self.id_of(text)} if (text := self.text(record)) else {}

    def attach(self, store: EmbeddingStore, documents: list["IndexDocument"]) -> bool:
        """Give each document its stored vector, or mark it. Returns whether any was marked."""
        ids = [document.values.get(TEXT_ID) for document in documents]
        vectors = read_vectors(store, {text_id for text_id in ids if text_id is not None})
        is_marked = False
        for position, (document, text_id) in enumerate(zip(documents, ids, strict=True)):
            if text_id in vectors:
                documents[position] = document._replace(vector=vectors[text_id])
            elif text_id is not None:
                document.values[UNEMBEDDED] = 1
                is_marked = True
        return is_marked


def _load(schema: Schema, named: Any) -> "EmbeddingModel":
    try:
        from nefertari.search._semantic._models import load_model

        return load_model(named)
    except ImportError as error:
        raise ConfigurationError(
            f"{schema.name}._semantic_fields needs the package {error.name}: "
            + install_hint("semantic")
        ) from None
    except ValueError as error:
        reason = " ".join(str(error).split())
        raise ConfigurationError(f"Setting {EMBEDDING_MODEL.name}: {reason}") from None


def read_vectors(store: EmbeddingStore, ids: Collection[int]) -> dict[int, bytes]:
    """The stored vectors of these texts. One in an unknown format counts as missing."""
    found = store.get(ids) if ids else {}
    return {text_id: stored[1:] for text_id, stored in found.items() if stored[:1] == _FORMAT}


def save_vectors(store: EmbeddingStore, vectors: Mapping[int, bytes]) -> None:
    if vectors:
        store.put({text_id: _FORMAT + vector for text_id, vector in vectors.items()})
