"""Lazy loading of relationships, for all documents of a prefetch group at once."""

from typing import Any

from nefertari.backend import current_app
from nefertari.backend._serialization import members
from nefertari.fields import Relationship
from nefertari.schema import Key
from nefertari_mongodb._state import DocumentState, RelatedList


def key_of(field: Relationship, member: Any) -> Key:
    """A member's key, whether it is a document or a key. None for a document without one."""
    if isinstance(member, field.target.model):
        return member._data.get(field.target.pk.name)
    return field.convert(member)


def is_pending(document: Any, name: str) -> bool:
    """Whether the relationship was assigned, or its list changed, since the last save."""
    value = document._data.get(name)
    return name in document._state.assigned or (isinstance(value, RelatedList) and value.is_changed)


def is_changed(document: Any, field: Relationship) -> bool:
    if field.name not in document._state.assigned:
        return is_pending(document, field.name)
    try:
        keys = {key_of(field, m) for m in members(field, document._data[field.name])}
    except (TypeError, ValueError):  # saving reports what is wrong with it
        return True
    return keys != set(stored_keys(document, field))


def stored_keys(document: Any, field: Relationship) -> list[Key]:
    state: DocumentState = document._state
    if state.snapshots is None:
        return []
    if field.name not in state.current_links():
        lacking = [
            other._state
            for other in _prefetch_group(document, field)
            if field.name not in other._state.current_links()
        ]
        found = _reader(document).linked_keys(field, {other.key for other in lacking})
        for other in lacking:
            other.links[field.name] = found.get(other.key, [])
    return state.links[field.name]


def value_of(document: Any, field: Relationship) -> Any:
    if document._state.snapshots is None:
        return document._data.setdefault(field.name, RelatedList() if field.many else None)
    if _is_unresolved(document, field.name):
        waiting = [
            other for other in _prefetch_group(document, field) if _is_unresolved(other, field.name)
        ]
        _resolve(waiting, field)
    return document._data[field.name]


def _is_unresolved(document: Any, name: str) -> bool:
    document._state.current_links()
    return name not in document._state.resolved and not is_pending(document, name)


def _resolve(documents: list[Any], field: Relationship) -> None:
    keys = [stored_keys(document, field) for document in documents]
    # Documents that the caller has already seen here stay the same objects.
    known = {
        member._state.key: member
        for document in documents
        for member in members(field, document._data.get(field.name))
        if isinstance(member, field.target.model)
    }
    if unknown := {key for own in keys for key in own} - known.keys():
        loaded = _reader(documents[0]).load(field.target, unknown)
        known.update((member._state.key, member) for member in loaded)
    for document, own in zip(documents, keys, strict=True):
        found = RelatedList(known[key] for key in own if key in known)
        document._data[field.name] = found if field.many else next(iter(found), None)
        document._state.resolved.add(field.name)


def _prefetch_group(document: Any, field: Relationship) -> list[Any]:
    others = (reference() for reference in document._state.prefetch_group)
    return [document] + [
        other
        for other in others
        if isinstance(other, field.schema.model)
        and other is not document
        and other._state.snapshots is not None
    ]


def _reader(document: Any) -> Any:
    return document._state.reader or current_app().store
