"""`Session`: SQLAlchemy's own API on the current app's database and transaction."""

from typing import Any

from sqlalchemy import orm

from nefertari.backend import current_app
from nefertari_sqla._session import StoreSession


def current_session() -> StoreSession:
    store: Any = current_app().store
    session: StoreSession = store.session()
    return session


class _CurrentSession:
    """The registry behind `Session`, which looks the session up in the current app."""

    __call__ = staticmethod(current_session)

    def has(self) -> bool:
        store: Any = current_app().unprepared_store
        return store.sessions.existing() is not None

    def clear(self) -> None:
        if self.has():
            self().release()


# Listeners on `Session` attach to the factory's class, which must be the one that stores use.
_factory: Any = orm.sessionmaker()
_factory.class_ = StoreSession
Session: Any = orm.scoped_session(_factory)
Session.registry = _CurrentSession()
