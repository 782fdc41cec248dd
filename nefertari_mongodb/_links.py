"""Keeps both sides of every relationship in step."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from nefertari.errors import Problem, bad_request
from nefertari.fields import Relationship
from nefertari.schema import Key, Schema
from nefertari_mongodb._mapping import ABSENT, RawDocument, link_of, mapping_of
from nefertari_mongodb._unit_of_work import UnitOfWork


class LinkEdit(NamedTuple):
    """A requested change to one row's relationship."""

    field: Relationship
    key: Key
    members: Collection[Key]
    #: The members that leave. None means all that are not in `members`.
    leaving: Collection[Key] | None = None


class LinkPlanner:
    """Computes the changes to both sides of each relationship that some edits require."""

    def __init__(self, work: UnitOfWork, new_rows: Collection[tuple[str, Key]] = ()) -> None:
        self._work = work
        self._new_rows = new_rows
        #: For each relationship and row: which members join (True) and which leave (False).
        self.changes: dict[Relationship, dict[Key, dict[Key, bool]]] = defaultdict(dict)
        self._stored: dict[Relationship, dict[Key, set[Key]]] = defaultdict(dict)

    def apply(self, edits: Iterable[LinkEdit]) -> None:
        by_field: dict[Relationship, list[LinkEdit]] = defaultdict(list)
        for edit in edits:
            by_field[edit.field].append(edit)
        joining = []
        for field, own in by_field.items():
            self._read(field, [edit.key for edit in own if edit.leaving is None])
            for _, key, wanted, leaving in own:
                current = self._members(field, key) if leaving is None else set()
                for member in current.difference(wanted) if leaving is None else leaving:
                    self.unlink(field, key, member)
                joining += [(field, key, member) for member in wanted if member not in current]
        for field in by_field:
            self._check_targets(field, {member for f, _, member in joining if f is field})
        for field, key, member in joining:
            self._link(field, key, member)

    def _stored_only(self, schema: Schema, keys: Iterable[Key]) -> set[Key]:
        collection = mapping_of(schema).collection
        return {key for key in keys if (collection, key) not in self._new_rows}

    def _read(self, field: Relationship, keys: Iterable[Key]) -> None:
        if unread := self._stored_only(field.schema, keys) - self._stored[field].keys():
            linked = self._work.reader.linked_keys(field, unread)
            self._stored[field].update((key, set(members)) for key, members in linked.items())

    def _check_targets(self, field: Relationship, members: set[Key]) -> None:
        target, inverse = field.target, field.inverse
        if not (members := self._stored_only(target, members)):
            return
        if inverse is None:  # nothing else would make a concurrent delete notice the new link
            self._work.lock_rows(target, members)
        if inverse is not None and not inverse.many:
            self._read(inverse, members)
            found = set(self._stored[inverse])
        else:
            rows = self._work.reader.find_keys(target, members, {"_id": 1})
            found = set(map(mapping_of(target).key.read, rows))
        if missing := members - found:
            text = f"there is no {target.name} {target.key_text(min(missing))}"
            raise bad_request([Problem("body", field.name, text)])

    def _members(self, field: Relationship, key: Key) -> set[Key]:
        changes = self.changes[field].get(key, {})
        everyone = self._stored[field].get(key, set()) | changes.keys()
        return {member for member in everyone if changes.get(member, True)}

    def _link(self, field: Relationship, key: Key, member: Key) -> None:
        for side, holder, held in ((field, key, member), (field.inverse, member, key)):
            if side is None:
                continue
            for previous in () if side.many else self._members(side, holder) - {held}:
                self.unlink(side, holder, previous)
            self.changes[side].setdefault(holder, {})[held] = True

    def unlink(self, field: Relationship, key: Key, member: Key) -> None:
        self.changes[field].setdefault(key, {})[member] = False
        if field.inverse is not None:
            self.changes[field.inverse].setdefault(member, {})[key] = False

    def assume(self, field: Relationship, key: Key, members: Iterable[Key]) -> None:
        """Treat these as a row's stored members, without reading the database."""
        self._stored[field][key] = set(members)

    def orphans(self) -> dict[Schema, set[Key]]:
        """The rows that `delete-orphan` deletes. Raises a 400 if a required link is lost."""
        deleted: dict[Schema, set[Key]] = defaultdict(set)
        for field, rows in list(self.changes.items()):
            cascade = str(field.inverse.options.get("cascade")) if field.inverse else ""
            if field.many or not (field.required or "delete-orphan" in cascade):
                continue
            orphaned = {key for key, changes in rows.items() if not any(changes.values())}
            if "delete-orphan" in cascade:
                deleted[field.schema] |= orphaned
            elif orphaned and self._work.reader.find_keys(field.schema, orphaned, {"_id": 1}):
                raise bad_request([Problem("body", field.name, "is required")])
        return deleted


def link_entries(field: Relationship, changes: dict[Key, bool]) -> RawDocument:
    """A relationship's whole stored value, for a new row or a to-one field."""
    link = link_of(field)
    joined = [link.codec.encode(member) for member, joins in changes.items() if joins]
    return {link.path: joined if field.many else next(iter(joined), ABSENT)}


def list_updates(field: Relationship, changes: dict[Key, bool]) -> list[dict[str, Any]]:
    """Updates that touch only the members concerned, so the list is never read or replaced."""
    link = link_of(field)
    joined = [link.codec.encode(member) for member, joins in changes.items() if joins]
    left = [link.codec.encode(member) for member, joins in changes.items() if not joins]
    updates: list[dict[str, Any]] = [{"$pull": {link.path: {"$in": left}}}] if left else []
    return [*updates, {"$addToSet": {link.path: {"$each": joined}}}] if joined else updates
