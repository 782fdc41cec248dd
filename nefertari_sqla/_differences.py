"""Compares stored tables with the models, for the start-up check and for `migrate`."""

import enum
import hashlib
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import sqlalchemy as sa

from nefertari.backend._conversion import plain_field, reads_alike, type_name
from nefertari.fields import Field, IdField, Kind
from nefertari_sqla._group_indexes import GROUP_PREFIX
from nefertari_sqla._names import constraint_name, index_name, stored_name
from nefertari_sqla._tables import field_of, info_of
from nefertari_sqla._type_limits import TypeLimits, declared_limits, declared_type, limits_of

#: Nefertari 0.6 kept it on every table.
_OLD_VERSION_COLUMN = "_version"
#: Kinds that a database may store in a column of another kind.
_OTHER_FORMS = {
    Kind.FILE: Kind.TEXT,
    Kind.PICKLE: Kind.BINARY,
    Kind.INTERVAL: Kind.DATETIME,
    Kind.DICT: Kind.TEXT,
    Kind.UUID: Kind.TEXT,
    Kind.GEO_POINT: Kind.DICT,
}
_UUID_GLOB = "-".join("[0-9a-f]" * digits for digits in (8, 4, 4, 4, 12))


class DifferenceKind(enum.Enum):
    """A way in which a stored table differs from its model. The value describes the table."""

    KEY = "has another primary key"
    ADD = "has no column {}"
    TYPE = "has another type for {}"
    NARROW = "has more room than needed for {}"
    REQUIRE = "allows null in {}"
    RELAX = "does not allow null in {}"
    SERVER_DEFAULT = "has no default for {}"
    RETARGET = "has links to another target in {}"
    LEFT_OVER = "has no field for {}"
    ADD_UNIQUE = "does not keep {} unique"
    ADD_INDEX = "has no index on {}"
    ADD_REFERENCE = "has no foreign key on {}"
    DROP_UNIQUE = "keeps {} unique"
    DROP_INDEX = "has an unwanted index on {}"
    DROP_REFERENCE = "has an unwanted foreign key on {}"


#: With any of these, good requests would fail or bad ones succeed.
BLOCKING = (
    DifferenceKind.KEY,
    DifferenceKind.ADD,
    DifferenceKind.TYPE,
    DifferenceKind.RELAX,
    DifferenceKind.RETARGET,
    DifferenceKind.ADD_UNIQUE,
)


class TableDifference(NamedTuple):
    """One difference, and the columns that it concerns."""

    change: DifferenceKind
    columns: tuple[str, ...]
    #: The model's column, index or constraint; for one that is to go, its name.
    subject: Any = None

    def __str__(self) -> str:
        return self.change.value.format(", ".join(self.columns))


@contextmanager
def quiet_reflection() -> Iterator[None]:
    """SQLAlchemy warns of each type and index that it cannot describe. We leave those alone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.exc.SAWarning)
        yield


def fingerprint(table: sa.Table) -> str:
    """A short hash of a model's table definition, which is the same on every database."""
    parts: list[Any] = [(c.name, declared_limits(c), c.nullable) for c in table.c]
    parts += [(_names(index), bool(index.unique)) for index in table.indexes]
    parts += [_names(rule) for rule in table.constraints if isinstance(rule, sa.UniqueConstraint)]
    parts += [(key.parent.name, key.column.table.name) for key in table.foreign_keys]
    # Databases and scripts hold fingerprints that were made under this name of the class.
    texts = [repr(part).replace(TypeLimits.__name__, "Capacity") for part in parts]
    return hashlib.sha256(repr(sorted(texts)).encode()).hexdigest()[:8]


def _names(item: Any) -> tuple[str, ...]:
    return tuple(str(column.name) for column in item.columns)


class StoredTable:
    """A table's columns, keys and indexes, as reflected from the database."""

    def __init__(
        self,
        connection: sa.Connection,
        name: str,
        schema: str | None = None,
        types: Mapping[str, str] | None = None,
    ) -> None:
        #: The manifest's `type_name` of each column.
        self._types = types or {}
        self._schema = schema
        self._connection = connection
        self._sqlite = connection.dialect.name == "sqlite"
        inspector = sa.inspect(connection)
        self.name, name = name, stored_name(connection.dialect, name)
        with quiet_reflection():
            self.columns = {self.fold(c["name"]): c for c in inspector.get_columns(name, schema)}
            self.key = self._folded(
                inspector.get_pk_constraint(name, schema)["constrained_columns"]
            )
            self.references = inspector.get_foreign_keys(name, schema)
            #: With those behind unique constraints.
            self.indexes = inspector.get_indexes(name, schema, include_auto_indexes=True)
            self.uniques = inspector.get_unique_constraints(name, schema)

    def fold(self, name: str) -> str:
        return name.lower() if self._sqlite else stored_name(self._connection.dialect, name)

    def _folded(self, names: Any) -> tuple[str, ...]:
        return tuple(self.fold(name or "") for name in names)

    def column(self, name: str) -> Any:
        return self.columns.get(self.fold(name))

    def has_values(self, column: str | None = None) -> bool:
        """Whether the table has a row, or one with a value in this column."""
        rows = sa.select(1).select_from(sa.table(self.name, schema=self._schema)).limit(1)
        if column is not None:
            rows = rows.where(sa.column(column).is_not(None))
        return self._connection.scalar(rows) is not None

    def recorded_field(self, name: str) -> Field | None:
        """A field like the one that last wrote the column, unless the column has since changed."""
        found = limits_of(self.column(name)["type"])
        if name not in self._types or found is None:
            return None
        # PostgreSQL keeps an interval with `native=False` as a datetime.
        options = {"native": False} if found.kind is Kind.DATETIME else {}
        field = plain_field(self._types[name], **options)
        if field.many and self._sqlite:
            return field if found.kind is Kind.TEXT else None
        is_stored_so = found.kind in (field.kind, _OTHER_FORMS.get(field.kind))
        return field if is_stored_so and found.many == field.many else None

    def references_from(self, columns: Any) -> list[Any]:
        wanted = self._folded(columns)
        return [
            key for key in self.references if self._folded(key["constrained_columns"]) == wanted
        ]

    def has_index(self, columns: Any, unique: bool, without: Collection[str] = ()) -> bool:
        """Whether an index serves these columns, other than those named in `without`."""
        wanted = self._folded(columns)
        indexes = [index for index in self.indexes if index["name"] not in without]
        found = [(self.key, True)]
        found += [(self._folded(i["column_names"]), i["unique"]) for i in indexes]
        if unique:
            return any(set(names) == set(wanted) and is_unique for names, is_unique in found)
        return any(names[: len(wanted)] == wanted for names, _ in found)

    def reference(self, columns: Any, target: str) -> Any:
        wanted = self._folded([*columns, target])
        return next((found for found in self.references if self._link(found) == wanted), None)

    def _link(self, reference: Any) -> tuple[str, ...]:
        return self._folded([*reference["constrained_columns"], reference["referred_table"]])

    def name_of(self, constraint: Any) -> str:
        if "referred_table" in constraint:
            default = constraint_name(self.name, constraint["constrained_columns"], "fkey")
        else:
            default = constraint_name(self.name, constraint["column_names"], "key")
        return constraint["name"] or default

    def differences(self, table: sa.Table) -> list[TableDifference]:
        """How this table differs from a model's, in an order in which that can be mended."""
        if self.key and set(self.key) != set(self._folded(_names(table.primary_key))):
            return [TableDifference(DifferenceKind.KEY, _names(table.primary_key))]
        obsolete = list(self._obsolete_group_indexes(table))
        return [
            *obsolete,
            *self._obsolete_constraints(table),
            *self._changed_targets(table),
            *self._columns(table),
            *self._missing_constraints(table, [index.subject for index in obsolete]),
        ]

    def _changed_targets(self, table: sa.Table) -> Iterator[TableDifference]:
        """Foreign keys whose stored values are keys of another table or column."""
        for key in sorted(table.foreign_key_constraints, key=_names):
            wanted = self._folded([key.referred_table.name, *(e.column.name for e in key.elements)])
            found = self.references_from(_names(key))
            ends = [self._folded([f["referred_table"], *f["referred_columns"]]) for f in found]
            if found and wanted not in ends:
                if self.reference(_names(key), key.referred_table.name):
                    name = self.name_of(found[0])
                    yield TableDifference(DifferenceKind.DROP_REFERENCE, _names(key), name)
                    yield TableDifference(DifferenceKind.ADD_REFERENCE, _names(key), key)
                yield TableDifference(DifferenceKind.RETARGET, _names(key), key)

    def _columns(self, table: sa.Table) -> Iterator[TableDifference]:
        for column in table.c:
            for change in () if column.system else self._column_changes(column):
                yield TableDifference(change, (column.name,), column)
        known = {_OLD_VERSION_COLUMN, *self._folded(_names(table))}
        for name, found in self.columns.items():
            if name not in known:
                is_filled = found["default"] or found.get("computed") or found.get("identity")
                if not found["nullable"] and not is_filled:
                    yield TableDifference(DifferenceKind.RELAX, (found["name"],))
                yield TableDifference(DifferenceKind.LEFT_OVER, (found["name"],))

    def _column_changes(self, column: sa.Column[Any]) -> Iterator[DifferenceKind]:
        found = self.column(column.name)
        if found is None:
            yield DifferenceKind.ADD
            return
        if change := self._type_change(column, column.name):
            yield change
        if column.primary_key:
            return
        if isinstance(column.server_default, sa.DefaultClause) and found["default"] is None:
            yield DifferenceKind.SERVER_DEFAULT
        if column.nullable != found["nullable"]:
            yield DifferenceKind.RELAX if column.nullable else DifferenceKind.REQUIRE

    def has_kind_of(self, column: sa.Column[Any], name: str) -> bool:
        """Whether the stored column of that name takes this one's values, their size aside."""
        if (recorded := self.recorded_field(name)) and (field := _root_field(column)):
            return (recorded.kind, recorded.many) == (field.kind, field.many)
        found, wanted = limits_of(self.column(name)["type"]), declared_limits(column)
        has_same_kind = found is not None and wanted is not None and found.has_same_kind(wanted)
        return has_same_kind or self._type_change(column, name) is None

    def _type_change(self, column: sa.Column[Any], name: str) -> DifferenceKind | None:
        found_type, recorded = self.column(name)["type"], self.recorded_field(name)
        found, wanted = limits_of(found_type), declared_limits(column)
        field = _root_field(column)
        if recorded and field and not reads_alike(type_name(recorded), type_name(field)):
            return DifferenceKind.TYPE
        if found is None or wanted is None or self._is_alternative_form(column, name, wanted):
            return None
        if not found.has_same_kind(wanted):
            return DifferenceKind.TYPE
        # Reads round to the field's scale, so a column with a larger one would read wrong.
        is_finer = wanted.kind is Kind.DECIMAL and found.limits[1:] > wanted.limits[1:]
        is_rounded = is_finer and not recorded and self._has_digits_after(name, wanted.limits[1])
        is_emulated = not getattr(declared_type(column), "native", True)
        if not found.holds(wanted) or is_rounded or is_emulated:
            return DifferenceKind.TYPE
        # A foreign key is as narrow as the key it refers to, whatever its type.
        return None if wanted.holds(found) or column.foreign_keys else DifferenceKind.NARROW

    def _is_alternative_form(self, column: sa.Column[Any], name: str, wanted: TypeLimits) -> bool:
        """Whether this is how SQLite, or 0.7, stores such a field."""
        found_type = self.column(name)["type"]
        found, field = limits_of(found_type), _root_field(column)
        assert found is not None
        if found.kind is Kind.UUID and wanted.kind is Kind.TEXT:
            # PostgreSQL takes text for a uuid, and an app may have relied on that.
            return found.many == wanted.many and not self.recorded_field(name)
        if wanted.many or wanted.kind is Kind.DICT:
            is_text = self._sqlite and isinstance(found_type, sa.Text)
            return is_text and self._holds_json(name, "[" if wanted.many else "{")
        if wanted.kind is Kind.UUID:
            is_text = self._sqlite and found.kind is Kind.TEXT
            return is_text and bool(self.recorded_field(name) or self._holds_uuids(name))
        if wanted.kind is Kind.INTERVAL:
            is_emulated = self._sqlite or not getattr(declared_type(column), "native", True)
            return is_emulated and found.kind is Kind.DATETIME
        if field is None or not found.has_same_kind(wanted):
            return False
        if wanted.kind is Kind.DECIMAL:
            return found.limits == (field.options.get("precision"), 0) and not found_type.scale
        is_key = isinstance(field, IdField) or (self._sqlite and field.primary_key)
        return wanted.kind is Kind.INTEGER and is_key

    def _has_digits_after(self, name: str, scale: float) -> bool:
        stored: Any = sa.column(name)
        rows = sa.select(1).select_from(sa.table(self.name, schema=self._schema))
        finer = rows.where(stored != sa.func.round(stored, int(scale)))
        return self._connection.scalar(finer.limit(1)) is not None

    def _holds_uuids(self, name: str) -> bool:
        """Whether all of a SQLite column's values are spelt as ours, so that filters find them."""
        rows = sa.select(1).select_from(sa.table(self.name))
        others = rows.where(sa.column(name).op("NOT GLOB", is_comparison=True)(_UUID_GLOB))
        return self._connection.scalar(others.limit(1)) is None

    def _holds_json(self, name: str, opening: str) -> bool:
        stored: Any = sa.column(name)
        values = sa.select(stored).select_from(sa.table(self.name)).where(stored != "null")
        sample = self._connection.scalar(values.limit(1))
        return sample is None or str(sample).startswith(opening)

    def _missing_constraints(
        self, table: sa.Table, dropped: Collection[str]
    ) -> Iterator[TableDifference]:
        uniques = [rule for rule in table.constraints if isinstance(rule, sa.UniqueConstraint)]
        for rule in sorted([*uniques, *table.indexes], key=_names):
            is_unique = bool(getattr(rule, "unique", True))
            parts = getattr(rule, "expressions", ())
            is_plain = all(isinstance(part, sa.Column) for part in parts)
            if is_plain and not self.has_index(_names(rule), is_unique, dropped):
                change = DifferenceKind.ADD_UNIQUE if is_unique else DifferenceKind.ADD_INDEX
                yield TableDifference(change, _names(rule), rule)
        for key in sorted(table.foreign_key_constraints, key=_names):
            if not self.reference(_names(key), key.referred_table.name):
                yield TableDifference(DifferenceKind.ADD_REFERENCE, _names(key), key)

    def _obsolete_group_indexes(self, table: sa.Table) -> Iterator[TableDifference]:
        """The indexes that `_unique_together` or `_indexes` made, and no longer list."""

        def purpose(columns: Any, unique: Any) -> Any:
            return frozenset(self._folded(columns)) if unique else self._folded(columns)

        wanted = {purpose(_names(index), index.unique) for index in table.indexes}
        for index in self.indexes:
            name, columns = str(index["name"]), tuple(map(str, index["column_names"]))
            if name.startswith(GROUP_PREFIX) and purpose(columns, index["unique"]) not in wanted:
                yield TableDifference(DifferenceKind.DROP_INDEX, columns, name)

    def _obsolete_constraints(self, table: sa.Table) -> Iterator[TableDifference]:
        """Constraints and indexes to drop. Only those with our default names are considered."""
        links = {
            self._folded([*_names(key), key.referred_table.name])
            for key in table.foreign_key_constraints
        }
        for key in self.references:
            name, columns = self.name_of(key), tuple(key["constrained_columns"])
            if self._link(key) not in links and name.endswith("_fkey"):
                yield TableDifference(DifferenceKind.DROP_REFERENCE, columns, name)
        uniques = [rule for rule in table.constraints if isinstance(rule, sa.UniqueConstraint)]
        unique_indexes = [index for index in table.indexes if index.unique]
        kept = {self._folded(_names(rule)) for rule in (*uniques, *unique_indexes)}
        for rule in self.uniques:
            name, columns = self.name_of(rule), tuple(rule["column_names"])
            is_wanted = self._folded(columns) in (*kept, self.key)
            if not is_wanted and len(columns) == 1 and name.endswith("_key"):
                yield TableDifference(DifferenceKind.DROP_UNIQUE, columns, name)
        for index in self.indexes:
            column = str(index["column_names"][0])
            column = next((name for name in _names(table) if self.fold(name) == column), column)
            is_kept = self._folded([column]) in kept
            usual_name = index_name(self._connection.dialect, self.name, column)
            is_ours = index["name"] == usual_name and (column,) != self.key
            if is_ours and bool(index["unique"]) != is_kept:
                yield TableDifference(DifferenceKind.DROP_INDEX, (column,), index["name"])


def _root_field(column: sa.Column[Any]) -> Field | None:
    """The field that gives the column its type."""
    info = info_of(column.table)
    field = (
        key_column.target_field
        if info and (key_column := info.key_columns.get(column.key))
        else None
    )
    while hasattr(field, "target_field"):
        field = field.target_field  # type: ignore[union-attr]
    return field or field_of(column)
