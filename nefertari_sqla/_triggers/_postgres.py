"""PostgreSQL's triggers: for each table a function, which runs with its owner's rights."""

from functools import cached_property

import sqlalchemy as sa

from nefertari.fields import Kind
from nefertari_sqla._database import Database
from nefertari_sqla._names import quote
from nefertari_sqla._outbox import STORED_KEY, is_spelt_alike
from nefertari_sqla._triggers._dialect import (
    PREFIX,
    Installed,
    TriggerDialect,
    digest,
    literal,
)
from nefertari_sqla._triggers._sources import Source, Watched

_FUNCTIONS = f"""
SELECT oid, proname FROM pg_proc WHERE starts_with(proname, '{PREFIX}') AND pronamespace =
    (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('nefertari_outbox'))"""
_TRIGGERS = f"SELECT t.*, t.xmin FROM pg_trigger AS t JOIN ({_FUNCTIONS}) AS f ON f.oid = tgfoid"
#: It changes when a trigger, or a column of a table that has one, is added, altered or dropped.
_STATE = f"""
WITH own AS ({_TRIGGERS})
SELECT md5(string_agg(part, ' ' ORDER BY part)) FROM (
    SELECT concat(oid, ':', xmin, ':', (SELECT relname FROM pg_class WHERE oid = tgrelid)) FROM own
    UNION ALL SELECT concat(attrelid, ':', attnum, ':', xmin) FROM pg_attribute
    WHERE attnum > 0 AND attrelid IN (SELECT tgrelid FROM own)) AS parts (part)"""
#: A table, then its partitions and the tables that inherit from it.
_FAMILY = """
WITH RECURSIVE family (id, depth) AS (
    SELECT CAST(to_regclass(%s) AS oid), 0
    UNION SELECT inhrelid, depth + 1 FROM pg_inherits JOIN family ON inhparent = id)
SELECT CAST(CAST(oid AS regclass) AS text), relkind = 'r', relispartition AND depth > 0,
    pg_has_role(relowner, 'USAGE'), pg_get_userbyid(relowner)
FROM family JOIN pg_class ON oid = id WHERE relkind IN ('r', 'p') ORDER BY depth, 1"""

# Other programs' writes must not fail because of us: not after a column's type or name has changed
# under a session's cached plan, and not after our tables were dropped. The block for a row only
# reads, so its subtransaction takes no transaction id.
_BODY = """
DECLARE
  old_keys text[]; new_keys text[];{declarations}
BEGIN
  IF to_regclass({outbox_name}) IS NULL THEN
    RETURN NULL;
  ELSIF TG_OP = 'TRUNCATE' THEN
    BEGIN
      EXECUTE 'WITH gone AS NOT MATERIALIZED (SELECT * FROM ONLY ' || CAST(TG_RELID AS regclass)
        || ') ' || {truncated};
    EXCEPTION WHEN syntax_error_or_access_rule_violation THEN
    END;
    RETURN NULL;
  END IF;
  BEGIN
    old_keys := {old_keys};
    new_keys := {new_keys};{lookups}
  EXCEPTION WHEN syntax_error_or_access_rule_violation THEN
    old_keys := {old_by_name};
    new_keys := {new_by_name};
  END;
  {enqueue};
  RETURN NULL;
END"""


def state(database: Database) -> str:
    return database.read(_STATE)[0][0] or ""


class PostgresTriggers(TriggerDialect):
    def begin(self) -> None:
        self.run("SET LOCAL lock_timeout = '2s'")  # a table's writers queue behind this

    def installed(self) -> set[Installed]:
        # A partition has a copy of its parent's row trigger, which comes and goes with it.
        sql = (
            f"SELECT tgname, CAST(CAST(tgrelid AS regclass) AS text) FROM ({_TRIGGERS}) AS own "
            f"WHERE tgparentid = 0 UNION ALL SELECT proname, '' FROM ({_FUNCTIONS}) AS functions"
        )
        return {Installed(*row) for row in self._rows(sql)}

    def disabled(self) -> list[str]:
        sql = (
            f"SELECT DISTINCT CAST(CAST(tgrelid AS regclass) AS text) FROM ({_TRIGGERS}) AS own "
            "WHERE tgenabled IN ('D', 'R') ORDER BY 1"
        )
        return [table for (table,) in self._rows(sql)]

    def drop(self, installed: Installed) -> None:
        if installed.table:
            self.run(f"DROP TRIGGER IF EXISTS {installed.name} ON {installed.table}")
        else:  # which also works for a role that does not own the tables
            self.run(f"DROP FUNCTION {self._schema}.{installed.name} CASCADE")

    @cached_property
    def _schema(self) -> str:
        return self._schema_of("nefertari_outbox")

    def _schema_of(self, table: str) -> str:
        sql = "SELECT CAST(relnamespace AS regnamespace) FROM pg_class WHERE oid = to_regclass(%s)"
        return str(self._rows(sql, table)[0][0])

    def _table(self, table: sa.Table) -> str:
        return (f"{quote(table.schema)}." if table.schema else "") + self._quoted(table)

    def _column_names(self, table: sa.Table) -> list[str]:
        sql = "SELECT attname FROM pg_attribute WHERE attrelid = to_regclass(%s)"
        return [name for (name,) in self._rows(sql, self._table(table))]

    def definitions(self, watched: Watched) -> dict[Installed, list[str]]:
        self._require_columns(watched)
        if not (family := self._rows(_FAMILY, self._table(watched.table))):
            return {}
        body = self._body(watched)
        name = PREFIX + digest([watched.table.fullname, body])
        function = f"{self._schema}.{name}"
        owners = ", ".join(sorted({quote(owner) for *_, owner in family}))
        found = {
            Installed(name): [
                f"CREATE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER "
                f"SET search_path = pg_catalog, pg_temp AS {literal(body)}",
                # Whoever could put it on a table of their own would run their casts as its owner.
                f"REVOKE ALL ON FUNCTION {function} FROM PUBLIC",
                f"GRANT EXECUTE ON FUNCTION {function} TO {owners}",
            ]
        }
        for table, holds_rows, is_partition, is_ours, _ in family:
            events = {}
            if not is_partition:
                events[f"{name}_rows"] = f"AFTER INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW"
            if holds_rows:
                events[f"{name}_truncate"] = f"BEFORE TRUNCATE ON {table}"
            for trigger, event in events.items():
                statements = [f"CREATE TRIGGER {trigger} {event} EXECUTE FUNCTION {function}()"]
                if is_ours:  # so that logical replication and loaders fire it too
                    statements.append(f"ALTER TABLE {table} ENABLE ALWAYS TRIGGER {trigger}")
                found[Installed(trigger, table)] = statements
        return found

    def _body(self, watched: Watched) -> str:
        direct = [source for source in watched.sources if not source.lookup]
        looked_up = [source for source in watched.sources if source.lookup]
        entries, lookups = [], []
        for number, source in enumerate(direct, 1):
            old, new = f"old_keys[{number}]", f"new_keys[{number}]"
            key = f"nullif({new}, {old})"
            if watched.moved_by(source):  # the row's own key is among the others
                old = f"CASE WHEN old_keys IS DISTINCT FROM new_keys THEN {old} END"
            entries += [f"SELECT {literal(source.model.name)}, {text}" for text in (old, key)]
        for number, source in enumerate(looked_up, 1):
            column = self._quoted(source.column)
            select = self._look_up(source, f"OLD.{column}, NEW.{column}")
            if moved := [self._quoted(column) for column in watched.moved_by(source)]:
                changes = (f"OLD.{name} IS DISTINCT FROM NEW.{name}" for name in moved)
                select += f" AND ({' OR '.join(changes)})"
            lookups.append(f"\n    found_keys_{number} := ARRAY({select});")
            entries.append(f"SELECT {literal(source.model.name)}, unnest(found_keys_{number})")

        def keys(row: str) -> str:
            return _array([_text(s, f"{row}.{self._quoted(s.column)}") for s in direct])

        def keys_by_name(row: str) -> str:
            values = (f"(to_jsonb({row}) ->> {literal(self._name(s.column))})" for s in direct)
            return _array(list(map(_marked, direct, values)))

        return _BODY.format(
            declarations="".join(f" found_keys_{n + 1} text[];" for n in range(len(looked_up))),
            outbox_name=literal(f"{self._schema}.nefertari_outbox"),
            truncated=literal(self._enqueue([self._truncated(s) for s in watched.sources])),
            old_keys=keys("OLD"),
            new_keys=keys("NEW"),
            lookups="".join(lookups),
            old_by_name=keys_by_name("OLD"),
            new_by_name=keys_by_name("NEW"),
            enqueue=self._enqueue(entries),
        )

    def _truncated(self, source: Source) -> str:
        column = f"gone.{self._quoted(source.column)}"
        if source.lookup:
            keys = self._look_up(source, f"SELECT {column} FROM gone")
        else:
            keys = f"SELECT DISTINCT {_text(source, column)} FROM gone"
        return f"SELECT {literal(source.model.name)}, * FROM ({keys}) AS keys"

    def _look_up(self, source: Source, values: str) -> str:
        assert source.lookup is not None
        compared, holder = source.lookup
        table = f"{self._schema_of(self._table(holder.table))}.{self._quoted(holder.table)}"
        return (
            f"SELECT {_text(source, f'other.{self._quoted(holder)}')} FROM {table} AS other "
            f"WHERE other.{self._quoted(compared)} IN ({values})"
        )

    def _enqueue(self, selects: list[str]) -> str:
        return (
            f"INSERT INTO {self._schema}.nefertari_outbox (model, row_key, created) "
            f"SELECT model, row_key, {self._now} FROM ({' UNION ALL '.join(selects)}) "
            "AS entries (model, row_key) WHERE row_key IS NOT NULL"
        )


def _array(items: list[str]) -> str:
    return f"CAST(ARRAY[{', '.join(items)}] AS text[])"


def _text(source: Source, value: str) -> str:
    """SQL for a key as text that its field can read, whatever the session's `DateStyle` is."""
    spellings = {
        Kind.INTEGER: "CAST({} AS text)",
        Kind.INTERVAL: "CAST(extract(epoch FROM {}) AS text)",
        Kind.BINARY: "replace(encode({}, 'base64'), chr(10), '')",
    }
    spelling = spellings.get(source.model.pk.kind, "(to_jsonb({}) #>> '{{}}')")
    return _marked(source, spelling.format(value))


def _marked(source: Source, text: str) -> str:
    if source.model.pk.options.get("stored_as") == "char":  # which reads without its padding
        text = f"rtrim({text})"
    return text if is_spelt_alike(source.model) else f"{literal(STORED_KEY)} || {text}"
