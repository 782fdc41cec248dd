"""Reads and writes on detached documents, whose transaction has ended.

A detached document keeps its loaded columns. Anything else is delegated to the current session's
document of the same row.
"""

from typing import Any

from sqlalchemy import orm
from sqlalchemy.orm import attributes
from sqlalchemy.orm.exc import DetachedInstanceError

from nefertari.errors._http_exceptions import JHTTPNotFound
from nefertari.schema import schema_of
from nefertari_sqla import _internals
from nefertari_sqla._flushing import changed_fields
from nefertari_sqla._scoped import current_session


class _Attribute(attributes.InstrumentedAttribute[Any]):
    """A mapped attribute that falls back to the attached copy when its document is detached."""

    __slots__ = ()
    __doc__ = vars(attributes.InstrumentedAttribute)["__doc__"]  # a descriptor that can be set
    inherit_cache = True

    def __get__(self, document: Any, owner: Any) -> Any:
        if document is not None and self.key in (loaded := document.__dict__):
            return loaded[self.key]
        try:
            return super().__get__(document, owner)
        except DetachedInstanceError:
            if (attached := attached_copy(current_session(), document)) is not None:
                return getattr(attached, self.key)
            field = schema_of(document).fields.get(self.key)
            if field is not None and field.primary_key:
                return attributes.instance_state(document).identity[0]  # type: ignore[index]
            return field.empty() if field else None


def allow_detached_reads(model: type, name: str, attribute: Any) -> None:
    """Install `_Attribute`. A `__getattribute__` on the model would slow every other access."""
    if type(attribute) is attributes.InstrumentedAttribute and _internals.is_loadable(attribute):
        attribute.__class__ = _Attribute


def is_detached(document: Any) -> bool:
    state = attributes.instance_state(document)
    return state.key is not None and state.session_id is None


def attached_copy(session: orm.Session, document: Any) -> Any:
    """The session's document of the same row, or None if the row is gone."""
    with session.no_autoflush:
        return session.get(type(document), attributes.instance_state(document).identity)


def attach_to_session(session: orm.Session, document: Any, with_changes: bool = False) -> Any:
    """The document, or its copy in this session if it belongs to another transaction."""
    state = attributes.instance_state(document)
    if state.key is None or state.session is session:
        return document
    attached = attached_copy(session, document)
    if attached is None:
        raise JHTTPNotFound(f"This {type(document).__name__} no longer exists.")
    for name in changed_fields(document) if with_changes else ():
        value = vars(document).get(name)
        setattr(attached, name, value.copy() if isinstance(value, list | dict) else value)
    return attached


def copy_back(attached: Any, document: Any) -> None:
    """Give a detached document the values that were written, and a clean history."""
    if not is_detached(document):
        return
    orm.make_transient(document)
    for name in document.__schema__.columns:
        value = getattr(attached, name)
        setattr(document, name, value.copy() if isinstance(value, list | dict) else value)
    orm.make_transient_to_detached(document)
