"""Reads records with plain SQL. This is the hot path, so it does without the ORM."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy import orm

from nefertari.backend import Reader
from nefertari.query import Condition, In, Query
from nefertari.schema import Key, Record, Schema
from nefertari_sqla._compiler import ClauseCompiler, SQLCompiler
from nefertari_sqla._database import Database
from nefertari_sqla._sql_fragments import RelatedKeysQuery, SQLFragments, fragments_of


class SQLReader(Reader):
    """Implements `Reader` on top of `rows`, which subclasses run on their own connection."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.dialect = database.engine.dialect

    @abstractmethod
    def rows(self, sql: str, params: Sequence[Any]) -> list[tuple[Any, ...]]:
        """Run a statement on whichever connection this reader uses."""

    def fetch(self, schema: Schema, keys: Collection[Key]) -> list[Record]:
        return self._with_members(
            fragments_of(schema, self.dialect), self.fetch_columns(schema, keys)
        )

    def fetch_columns(self, schema: Schema, keys: Collection[Key]) -> list[Record]:
        if not keys:
            return []
        fragments = fragments_of(schema, self.dialect)
        if len(keys) == 1 and fragments.write_key is None and "collation" not in schema.pk.options:
            return fragments.records(self.rows(fragments.select_one, tuple(keys)))
        compiler = SQLCompiler(fragments)
        where = compiler.in_clause(schema.pk, fragments.key, keys)
        return fragments.records(self.rows(f"{fragments.select} WHERE {where}", compiler.params))

    def select(self, schema: Schema, query: Query) -> list[Record]:
        fragments = fragments_of(schema, self.dialect)
        compiler = SQLCompiler(fragments)
        rows = self.rows(f"{fragments.select} {compiler.tail(query)}", compiler.params)
        return self._with_members(fragments, fragments.records(rows))

    def keys(self, schema: Schema, query: Query) -> list[Key]:
        fragments = fragments_of(schema, self.dialect)
        compiler, read = SQLCompiler(fragments), fragments.read_key
        sql = f"SELECT {fragments.key} FROM {fragments.table} {compiler.tail(query)}"
        return [read(key) if read else key for (key,) in self.rows(sql, compiler.params)]

    def count(self, schema: Schema, where: Condition) -> int:
        fragments = fragments_of(schema, self.dialect)
        compiler = SQLCompiler(fragments)
        sql = f"SELECT count(*) FROM {fragments.table} WHERE {compiler.condition(where)}"
        return int(self.rows(sql, compiler.params)[0][0])

    def clause(self, schema: Schema, where: Condition) -> sa.TextClause:
        """A condition for use in a SQLAlchemy statement."""
        compiler = ClauseCompiler(fragments_of(schema, self.dialect))
        return compiler.clause(f"({compiler.condition(where)})")

    def documents(
        self, session: orm.Session, schema: Schema, keys: Collection[Key]
    ) -> orm.Query[Any]:
        """An ORM query for the documents of these keys."""
        where = self.clause(schema, In(schema.pk.name, tuple(keys)))
        query: orm.Query[Any] = session.query(schema.model)
        return query.filter(where).autoflush(False)

    def _with_members(self, fragments: SQLFragments, records: list[Record]) -> list[Record]:
        if records and fragments.members:
            key_name = fragments.schema.pk.name
            by_key = {record[key_name]: record for record in records}
            for members in fragments.members:
                self._fill(fragments, members, by_key)
        return records

    def _fill(
        self, fragments: SQLFragments, members: RelatedKeysQuery, by_key: dict[Key, Record]
    ) -> None:
        compiler = SQLCompiler(fragments)
        where = compiler.in_clause(fragments.schema.pk, members.owner, by_key)
        read_owner, read = fragments.read_key, members.read
        found: dict[Key, list[Key]] = {}
        sql = f"{members.head} WHERE {where}{members.order}"
        for owner, member in self.rows(sql, compiler.params):
            if read and member is not None:
                member = read(member)
            owner = read_owner(owner) if read_owner else owner
            if member is not None and owner in by_key:  # a collation may match other spellings
                found.setdefault(owner, []).append(member)
        field = members.field
        for owner, keys in found.items():
            keys = list(dict.fromkeys(keys)) if members.order else sorted(set(keys))
            by_key[owner][field.name] = keys if field.many else keys[0]


class CommittedReader(SQLReader):
    """Reads committed data, outside the current transaction."""

    _session: orm.Session | None = None

    def rows(self, sql: str, params: Sequence[Any]) -> list[tuple[Any, ...]]:
        return self.database.read(sql, params)

    def load(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        if self._session is None:
            self._session = orm.Session(self.database.engine, autoflush=False)
        self._session.expire_all()
        with self.database.ahead_of_transactions():
            return self.documents(self._session, schema, keys).all()

    def __enter__(self) -> "CommittedReader":
        return self

    def __exit__(self, *details: object) -> None:
        if self._session is not None:
            self._session.close()
