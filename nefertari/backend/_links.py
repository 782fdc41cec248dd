"""Turns the keys that a client sent into the documents they name."""

from collections.abc import MutableMapping
from typing import Any

from nefertari._core.defaults import V1_1
from nefertari.backend._app import current_app
from nefertari.errors import Problem
from nefertari.schema import Key, Schema


def not_found(name: str, key: Key) -> Problem:
    """The problem of a key that names no row. Under the 1.0 defaults it is worded as in 0.7."""
    if current_app().defaults < V1_1:
        return Problem("body", name, f"id2obj: Object {key} not found")
    return Problem("body", name, f"refers to {key}, which was not found")


def resolve_links(schema: Schema, values: MutableMapping[str, Any]) -> list[Problem]:
    """Replace the keys among parsed values with documents. Drops and reports what is not found."""
    problems = []
    for name, field in schema.relationships.items():
        value = values.get(name)
        members = value if field.many else [value]
        if not value and value != 0:
            continue
        assert members is not None
        keys = [member for member in members if not isinstance(member, field.target.model)]
        if not keys:
            continue
        current_app().row_limits.check_sent(name, keys)
        key_name = field.target.pk.name
        found = {
            getattr(doc, key_name): doc for doc in current_app().store.load(field.target, keys)
        }
        if missing := [key for key in keys if key not in found]:
            problems.append(not_found(name, missing[0]))
            del values[name]
            continue
        documents = [m if isinstance(m, field.target.model) else found[m] for m in members]
        values[name] = list({id(d): d for d in documents}.values()) if field.many else documents[0]
    return problems
