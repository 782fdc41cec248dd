"""Describes a PostgreSQL database."""

import re
from typing import Any

import sqlalchemy as sa

from nefertari_sqla._names import quote
from nefertari_sqla._reflection._tables import (
    SAMPLE_SIZE,
    Column,
    ForeignKey,
    Inspector,
    Table,
    bounded,
)

_TYPES = {
    "int2": "smallint",
    "int4": "integer",
    "int8": "bigint",
    "oid": "bigint",
    "float4": "float",
    "float8": "float",
    "numeric": "decimal",
    "money": "decimal",
    "bool": "boolean",
    "varchar": "text",
    "citext": "text",
    "bpchar": "char",
    "bytea": "binary",
    "jsonb": "json",
    "timestamp": "datetime",
    "timestamptz": "datetimetz",
}
_NO_TRIGGERS = "has no key, and no triggers to tell search of changes"
_OBSTACLES = {
    "v": f"a view {_NO_TRIGGERS}",
    "m": f"a materialized view {_NO_TRIGGERS}",
    "f": f"a foreign table {_NO_TRIGGERS}",
}
_ON_DELETE = {"c": "CASCADE", "n": "NULLIFY"}

_TABLES = r"""
SELECT c.oid, relname, nullif(nspname, current_schema()), obj_description(c.oid, 'pg_class'),
    relkind, relispartition, (SELECT min(inhparent) FROM pg_inherits WHERE inhrelid = c.oid),
    has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT'),
    has_table_privilege(c.oid, 'TRIGGER'),
    EXISTS (SELECT FROM pg_depend
        WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND relname NOT LIKE 'nefertari\_%'
    AND nspname NOT LIKE 'pg\_%' AND nspname <> 'information_schema'
ORDER BY 3 NULLS FIRST, relname COLLATE "C"
"""
_ALL_TYPES = """
SELECT oid, typname, typbasetype, typtypmod, CASE typcategory WHEN 'A' THEN typelem END,
    typnotnull, typdefault,
    ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder)
FROM pg_type t
"""
_COLUMNS = """
SELECT attrelid, attname, atttypid, atttypmod, attnotnull, pg_get_expr(adbin, adrelid),
    attgenerated <> '', attidentity <> '', col_description(attrelid, attnum)
FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
WHERE attrelid = ANY(%s::oid[]) AND attnum > 0 AND NOT attisdropped ORDER BY attrelid, attnum
"""
_NAMES = """ARRAY(SELECT attname::text FROM unnest({1}) WITH ORDINALITY AS k (number, place)
    LEFT JOIN pg_attribute ON (attrelid, attnum) = ({0}, number) ORDER BY place)"""
_INDEXES = f"""
SELECT indrelid, {_NAMES.format("indrelid", "indkey")}, indnkeyatts, indisprimary,
    indisunique AND indpred IS NULL
FROM pg_index WHERE indrelid = ANY(%s::oid[]) AND indisvalid ORDER BY indexrelid
"""
_FOREIGN_KEYS = f"""
SELECT conrelid, {_NAMES.format("conrelid", "conkey")}, confrelid,
    {_NAMES.format("confrelid", "confkey")}, confdeltype
FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 AND conrelid = ANY(%s::oid[])
ORDER BY conkey, oid
"""


class PostgresInspector(Inspector):
    sqlite = False

    def __init__(self, url: sa.URL) -> None:
        self._dialect = sa.create_engine(url).dialect
        self._arguments = self._dialect.create_connect_args(url)[1]
        self.driver_error = self._dialect.loaded_dbapi.Error
        self.label = f"the database {url.database or url.username or ''}".strip()

    def connect(self) -> None:
        defaults = {"connect_timeout": 10, "client_encoding": "utf8"}
        self._connection = self._dialect.connect(**{**defaults, **self._arguments})
        self._connection.readonly = True

    def tables(self) -> list[Table]:
        tables, parents, unwatchable = {}, {}, []
        for oid, name, schema, comment, kind, *more in self.rows(_TABLES).fetchall():
            is_partition, parent, may_read, may_watch, is_extension = more
            table = tables[oid] = Table(name, schema, comment, _OBSTACLES.get(kind))
            if parent:
                parents[oid] = (parent, is_partition)
            if is_extension:
                table.obstacle = "it belongs to an extension"
            elif not table.obstacle and not may_read:
                table.obstacle = "this database user may not read it"
            elif not table.obstacle and not may_watch:
                unwatchable.append(table)
        # One such table would stop the migration. If all are, it is for another user to run.
        if len(unwatchable) == sum(not table.obstacle for table in tables.values()):
            self.caution = "This database user may not add triggers: migrate as the tables' owner"
        else:
            for table in unwatchable:
                table.obstacle = "this database user may not add the triggers that search needs"
        self._add_columns(tables)
        for oid, names, count, is_key, is_unique in self.rows(_INDEXES, [*tables]):
            table, names = tables[oid], names[:count]
            table.indexed.add(names[0])
            table.key = names if is_key else table.key
            table.uniques += [names] * (is_unique and None not in names)
        for oid, names, target, referred, action in self.rows(_FOREIGN_KEYS, [*tables]):
            key = ForeignKey(
                names, tables.get(target), referred, _ON_DELETE.get(action, "RESTRICT")
            )
            tables[oid].foreign_keys.append(key)
        for oid, (parent, is_partition) in parents.items():
            if parent in tables and (is_partition or not tables[oid].key):
                _merge(tables[oid], tables[parent])
        return list(tables.values())

    def _add_columns(self, tables: dict[int, Table]) -> None:
        types = {oid: row for oid, *row in self.rows(_ALL_TYPES)}
        for oid, name, type_, modifier, *more in self.rows(_COLUMNS, [*tables]):
            column = tables[oid].columns[name] = Column(name, "")
            column.not_null, column.default, column.is_computed, is_identity, column.comment = more
            while True:  # through domains and arrays
                type_name, base, own_modifier, item, not_null, default, labels = types[type_]
                if not column.is_array:
                    column.not_null |= not_null
                    column.default = column.default or default
                if not (base or item):
                    break
                modifier = max(modifier, own_modifier)
                column.is_array |= not base
                type_ = base or item
            if re.fullmatch(r"NULL(::.*)?", column.default or ""):
                column.default = None
            column.type, column.labels = _TYPES.get(type_name, type_name), labels
            column.is_counter = is_identity or (column.default or "").startswith("nextval(")
            if modifier >= 4 and type_name in ("varchar", "bpchar", "numeric"):
                precision, scale = divmod(modifier - 4, 1 << 16)
                column.sizes = (precision, scale) if precision else (scale,)
            if type_name == "money":
                column.sizes = (19, 2)
            if type_name == "tsvector":
                column.obstacle = "a tsvector only repeats other columns' words"

    def sample(self, table: Table, column: Column) -> list[Any]:
        """Only text, JSON and integers, whose values may say more than their type."""
        name = quote(column.name)
        if column.is_array or column.type not in ("text", "char", "json", "integer", "bigint"):
            return []
        value = {"json": f"{name}::text", "char": f"{name}::text", "text": f"left({name}, 1000)"}
        self.rows(
            f"DECLARE sample CURSOR FOR SELECT {value.get(column.type, name)} FROM {table.sql} "
            f"WHERE {name} IS NOT NULL LIMIT {SAMPLE_SIZE}"
        )
        pages = iter(lambda: self.rows("FETCH 250 FROM sample").fetchall(), [])
        values = bounded(row for page in pages for row in page)
        self._connection.rollback()  # which closes the cursor, and holds no table's lock for long
        return values


def _merge(part: Table, whole: Table) -> None:
    """Serve a partition's rows through its parent, which older schemas give no foreign keys."""
    part.obstacle = f"it is a partition of {whole}, which has its rows"
    linked = [key.columns for key in whole.foreign_keys]
    whole.foreign_keys += [
        key
        for key in part.foreign_keys
        if key.columns not in linked and {*key.columns} <= whole.columns.keys()
    ]
    whole.indexed |= part.indexed
