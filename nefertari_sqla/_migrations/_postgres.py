"""Migration operations on PostgreSQL."""

from typing import Any

import sqlalchemy as sa
from alembic.ddl.postgresql import PostgresqlImpl

from nefertari.errors._http_exceptions import JHTTPBadRequest
from nefertari_sqla._columns import column_type
from nefertari_sqla._errors import DANGLING
from nefertari_sqla._migrations._checks import CheckedOperations, dangling_keys
from nefertari_sqla._migrations._conversion import Conversion

#: Every request on a table queues behind a change that waits for it.
_LOCK_TIMEOUT = "10s"


class PostgresOperations(CheckedOperations, PostgresqlImpl):
    def begin(self) -> None:
        self.connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{_LOCK_TIMEOUT}'")

    def finish(self) -> None:
        self.connection.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")
        self._drop_conversion()  # a pooler would hand it to the session's next client

    def _drop_conversion(self) -> None:
        self.connection.exec_driver_sql("DROP FUNCTION IF EXISTS pg_temp.nefertari_convert")
        self.connection.exec_driver_sql("DROP TABLE IF EXISTS pg_temp.nefertari_converted")

    def conversion_options(self, values: Any, type_: Any, conversion: Conversion) -> dict[str, Any]:
        """Convert through a table of each old value's new one.

        PostgreSQL's own casts differ from the checked ones: one drops a time's offset.
        """
        (column,) = values.selected_columns
        text, run = sa.cast(column, sa.Text), self.connection.exec_driver_sql
        name = type_.compile(self.dialect).partition(" COLLATE ")[0]
        self._drop_conversion()
        run(f"CREATE TEMP TABLE nefertari_converted (old text, new {name})")
        new: Any = sa.column("new", column_type(conversion.target))
        table = sa.table("nefertari_converted", sa.column("old"), new, schema="pg_temp")
        with self.connection.execute(values.add_columns(text.label("_old"))) as result:
            for rows in result.partitions():
                once = {old: stored for stored, old in rows}
                pairs = [(old, conversion.value(stored)) for old, stored in once.items()]
                self.connection.execute(table.insert().values(pairs))
        run("CREATE INDEX ON nefertari_converted (md5(old))")
        run("ANALYZE nefertari_converted")
        run(
            f"CREATE FUNCTION pg_temp.nefertari_convert(text) RETURNS {name} STABLE STRICT AS "
            "'SELECT new FROM nefertari_converted WHERE md5(old) = md5($1) AND old = $1 LIMIT 1' "
            "LANGUAGE sql"
        )
        using = f"pg_temp.nefertari_convert({text.compile(dialect=self.dialect)})"
        return {"postgresql_using": using}

    def add_constraint(self, const: Any, **options: Any) -> None:
        try:
            super().add_constraint(const, **options)
        except JHTTPBadRequest as error:
            if error.detail != DANGLING:
                raise
            raise dangling_keys(const.table.name, const.referred_table.name) from None
