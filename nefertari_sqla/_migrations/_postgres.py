"""Migration operations on PostgreSQL."""

from typing import Any

import sqlalchemy as sa
from alembic.ddl.postgresql import PostgresqlImpl
from sqlalchemy.dialects import postgresql

from nefertari.fields import Kind
from nefertari_sqla._migrations._checks import CheckedOperations
from nefertari_sqla._migrations._conversion import Conversion

#: Every request on a table queues behind a change that waits for it.
_LOCK_TIMEOUT = "10s"


class PostgresOperations(CheckedOperations, PostgresqlImpl):
    def begin(self) -> None:
        self.connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{_LOCK_TIMEOUT}'")

    def finish(self) -> None:
        self.connection.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")

    def conversion_options(self, column: str, type_: Any, conversion: Conversion) -> dict[str, Any]:
        source, target = conversion.source, conversion.target
        stored: Any = sa.column(column)
        if target.kind is Kind.INTEGER and source.kind is not Kind.TEXT:
            # As a numeric, a half rounds away from zero.
            step: Any = sa.Integer if source.kind is Kind.BOOLEAN else sa.Numeric
        else:
            step = sa.Text
        value: Any = stored
        # A float that is cast straight to a numeric keeps only 15 digits.
        for between in (sa.Text, step) if source.kind is Kind.FLOAT else (step,):
            value = sa.cast(value, sa.ARRAY(between) if source.many else between)
        if target.many and not source.many:
            value = sa.case((stored.is_not(None), postgresql.array([value])))
        return {"postgresql_using": str(sa.cast(value, type_).compile(dialect=self.dialect))}
