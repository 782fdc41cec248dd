"""Decides which tables become models, and which foreign keys and tables become relationships."""

import enum
import keyword
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nefertari_sqla._reflection._fields import (
    Code,
    FieldPlan,
    are_uuids,
    choose_field,
    share_time_form,
)
from nefertari_sqla._reflection._naming import (
    claim,
    class_name,
    field_name,
    identifier,
    plural,
    singular,
    snake,
)
from nefertari_sqla._reflection._tables import Column, ForeignKey, Inspector, Table

#: A row lists the keys of all rows that point at it, so there is no such list beyond this length,
_LONGEST_LIST = 10_000
#: nor where each read of it would scan more rows than this.
_LONGEST_SCAN = 100_000
_BOOKKEEPING = re.compile(
    r"(django|schema|prisma|knex|diesel_schema|sqlx|drizzle)_migrations(_lock)?|alembic_version"
    r"|ar_internal_metadata|flyway_schema_history|databasechangelog(lock)?|ef_migrations_history"
    r"|sequelize_meta|goose_db_version"
)
_TIMESTAMP = re.compile(r"(last_)?(created?|updated?|modified|inserted|added)(_(at|on|date))?")
_KEY_SUFFIX = re.compile(r"_(id|uuid|guid|fk|pk|key)$|^(id|fk)_")
_NO_SEGMENT = re.compile(r"/|^\.{0,2}$")
#: What SQLAlchemy would take for a parameter, even within quotes.
_UNQUOTABLE = re.compile(r"%\(|__\[|^$")
#: The classes of `models.py` and of the framework, and names that linters refuse.
_TAKEN_CLASSES = ("ExistingTable", "FetchedValue", "NefertariUser", "NefertariApiKey", "I", "O")


class Note(enum.Enum):
    """The headings under which the user hears of a decision."""

    NOT_SERVED = "Not served"
    HIDDEN = "Hidden, because they look like secrets"
    OTHER = "Good to know"


@dataclass(eq=False)
class Model:
    table: Table
    key: Column
    name: str = ""
    member: str = ""
    plural: str = ""
    #: By attribute. A reverse field, which is only annotated, has no type.
    fields: dict[str, FieldPlan] = field(default_factory=dict)
    #: The attribute of each column.
    attributes: dict[str, str] = field(default_factory=dict)
    taken: set[str] = field(default_factory=set)


class _Link(NamedTuple):
    """A foreign key of one column, whose target is served."""

    column: Column
    target: Model
    referred: Column
    on_delete: str


class ModelPlanner:
    """Plans the models of one database."""

    def __init__(self, inspector: Inspector, tables: list[Table]) -> None:
        self._inspector = inspector
        self._tables = tables
        self._models: dict[Table, Model] = {}
        self._links: dict[Table, dict[str, _Link]] = {}
        self._key_samples: dict[Column, list[Any]] = {}
        self._referred = {
            (key.target, name)
            for table in tables
            for key in table.foreign_keys
            if len(key.columns) == 1
            for name in key.target_columns
        }
        self.notes: dict[Note, list[str]] = defaultdict(list)

    def plan(self) -> list[Model]:
        for table in self._tables:
            _find_obstacles(table)
            if not table.obstacle and (key := self._choose_key(table)):
                self._models[table] = Model(table, key)
        usable = [table for table in self._tables if not table.obstacle]
        for table in usable:
            self._find_links(table)
        junctions = {table: pair for table in usable if (pair := self._junction_pair(table))}
        for table, pair in junctions.items():
            if self._is_only_a_junction(table, pair):
                self._models.pop(table, None)
        models = list(self._models.values())
        _name_models(models)
        for model in models:
            self._add_columns(model)
        if self._inspector.sqlite:
            share_time_form([plan for model in models for plan in model.fields.values()])
        for model in models:
            for link in self._links[model.table].values():
                self._add_to_one(model, link)
        for table, pair in junctions.items():
            self._add_many_to_many(table, *pair)
        for table in self._tables:
            self._explain(table, junctions.get(table))
        return models

    # Keys

    def _sample(self, table: Table, column: Column) -> list[Any]:
        """Keys are asked for again and again, so their samples are kept."""
        if (values := self._key_samples.get(column)) is None:
            values = [] if column.is_counter else self._inspector.sample(table, column)
        if table.is_unique(column.name):
            self._key_samples[column] = values
        return values

    def _field(self, table: Table, column: Column, is_key: bool) -> FieldPlan | None:
        values = self._sample(table, column)
        plan = choose_field(table, column, values, self._inspector.sqlite, is_key)
        if plan and is_key and plan.type == "StringField" and are_uuids(values):
            plan.options["default"] = Code("new_uuid")
        return plan

    def _choose_key(self, table: Table) -> Column | None:
        """The primary key, or else another column that tells all rows apart."""
        inspector = self._inspector
        uniques = [names[0] for names in (table.key, *table.uniques) if len(names) == 1]
        counters = [name for name, column in table.columns.items() if column.is_counter]
        for name in dict.fromkeys([*uniques, *counters]):
            column = table.columns[name]
            may_be_null = not (column.not_null or column.is_counter)
            if column.obstacle or (may_be_null and table.key != [name]):
                continue
            plan = self._field(table, column, is_key=True)
            if plan is None or "hidden" in plan.options:
                continue
            has_null = may_be_null and inspector.has_null(table, name)
            if not has_null and (name in uniques or not inspector.repeats(table, name, 1)):
                return column
        return Column("rowid", "bigint", is_counter=True) if table.has_rowid else None

    def _why_no_key(self, table: Table) -> str:
        if len(table.key) == 1 and self._is_secret(table, table.columns[table.key[0]]):
            return f"its key {table.key[0]} looks like a secret"
        if len(table.key) == 1:
            return f"its key {table.key[0]} has nulls, or values of a type that a key cannot have"
        if table.key:
            return f"it has a composite key ({', '.join(table.key)})"
        return "it has no primary key"

    # Models and their columns

    def _add_columns(self, model: Model) -> None:
        table, links = model.table, self._links[model.table]
        columns = [c for c in dict.fromkeys([model.key, *table.columns.values()]) if not c.obstacle]
        # A name that needs no change keeps it, and so does a link.
        for column in sorted(columns, key=lambda c: c.name != field_name(c.name)):
            name = field_name(column.name)
            if column.name in links and _link_name(links[column.name]) == name:
                name = f"{name.rstrip('_')}_id"
            model.attributes[column.name] = claim(model.taken, name)
        for column in columns:
            attribute = model.attributes[column.name]
            link = links.get(column.name)
            plan = self._foreign_key(link) if link else self._plain_field(model, column)
            is_key = column is model.key
            options = {
                "name": column.name if column.name != attribute else None,
                "primary_key": is_key,
                "required": column.not_null and not is_key and not plan.has_misfits,
                "unique": table.is_unique(column.name) and not is_key,
            }
            plan.options = {**{k: v for k, v in options.items() if v}, **plan.options}
            if column.is_generated and not (plan.type == "IdField[int]" or (is_key and link)):
                plan.options["server_default"] = Code("FetchedValue()")
            elif is_key and plan.type.endswith("IntegerField"):
                plan.options["autoincrement"] = False
            if column.is_computed:
                plan.options["server_onupdate"] = Code("FetchedValue()")
            if column.comment:
                plan.options["help_text"] = column.comment
            model.fields[attribute] = plan

    def _plain_field(self, model: Model, column: Column) -> FieldPlan:
        table, label = model.table, f"{model.table}.{column.name}"
        if column is model.key and column.is_counter and "int" in column.type:
            return FieldPlan("IdField[int]")
        is_key = column is model.key or (table, column.name) in self._referred
        plan = (is_key and self._field(table, column, True)) or self._field(table, column, False)
        assert plan is not None
        if column is not model.key or column.is_generated:
            plan.options.pop("default", None)
        if self._copies_a_secret(table, column):
            plan.options["hidden"] = True
        if "hidden" in plan.options:
            self.notes[Note.HIDDEN].append(label)
        elif plan.type == "StringField" and snake(column.name) in ("name", "title"):
            plan.options["weight"] = 3
        if (
            column is model.key
            and any(map(_NO_SEGMENT.search, map(str, self._sample(table, column))))
            and plan.type != "BinaryField"
        ):
            self.notes[Note.OTHER].append(
                f"{label} has keys that no URL can hold, such as with a /. Filters find their rows"
            )
        if plan.has_misfits:
            self.notes[Note.OTHER].append(
                f"{label} has values that do not fit its {plan.type}, and read as null. "
                "A StringField would show them"
            )
        return plan

    def _is_secret(self, table: Table, column: Column) -> bool:
        plan = None if column.obstacle or table.obstacle else self._field(table, column, False)
        return plan is not None and "hidden" in plan.options

    def _copies_a_secret(self, table: Table, column: Column) -> bool:
        return any(
            self._is_secret(key.target, key.target.columns[referred])
            for key in table.foreign_keys
            for name, referred in zip(key.columns, key.target_columns, strict=False)
            if name == column.name and key.target and referred in key.target.columns
        )

    # Foreign keys

    def _find_links(self, table: Table) -> None:
        links = self._links[table] = {}
        for key in table.foreign_keys:
            if key.columns[0] in links and len(key.columns) == 1:
                continue
            if reason := self._why_no_link(table, key):
                if table in self._models:
                    label = f"{table}.{', '.join(key.columns)}"
                    self.notes[Note.OTHER].append(f"{label} is no relationship: {reason}")
                continue
            assert key.target is not None
            column, referred = table.columns[key.columns[0]], key.target_columns[0]
            links[column.name] = _Link(
                column, self._models[key.target], key.target.columns[referred], key.on_delete
            )

    def _why_no_link(self, table: Table, key: ForeignKey) -> str | None:
        if len(key.columns) > 1:
            return "the foreign key has several columns"
        if key.target is None:
            return "the table that it refers to does not exist"
        if (target := self._models.get(key.target)) is None:
            return f"{key.target} is not served"
        column = table.columns[key.columns[0]]
        referred = key.target.columns.get(next(iter(key.target_columns), ""))
        if referred is None or not (referred is target.key or key.target.is_unique(referred.name)):
            return f"it refers to no unique column of {key.target}"
        if column.obstacle or referred.obstacle:
            return "a column of it is not served"
        if referred is not target.key:
            plan = self._field(key.target, referred, True)
            if plan is None or "hidden" in plan.options or "." in referred.name:
                return f"{key.target}.{referred.name} cannot be used as a key"
        # A reference takes its type from its target, so a chain of them has to end.
        end: _Link | None = _Link(column, target, referred, "")
        while end and end.referred is not column:
            end = self._links.get(end.target.table, {}).get(end.referred.name)
        return "it leads back to itself" if end else None

    def _foreign_key(self, link: _Link) -> FieldPlan:
        options: dict[str, Any] = {"ref_document": link.target.name}
        if link.referred is not link.target.key:
            options["ref_column"] = f"{link.target.table}.{link.referred.name}"
        plan = self._field(link.target.table, link.referred, True)
        if plan and plan.type != "ChoiceField":
            options["ref_column_type"] = Code(f"eng.{plan.type}")
        return FieldPlan("ForeignKeyField", {**options, "ref_ondelete": link.on_delete})

    def _add_to_one(self, model: Model, link: _Link) -> None:
        table, target, column = model.table, link.target, link.column
        stem = _link_name(link)
        name = claim(model.taken, stem, field_name(f"linked_{stem}"))
        options: dict[str, Any] = {"document": target.name, "uselist": False}
        forward = [each for each in self._links[table].values() if each.target is target]
        backward = [each for each in self._links[target.table].values() if each.target is model]
        if len(forward) + len(backward) > 1:
            options["foreign_keys"] = f"{model.name}.{model.attributes[column.name]}"
        is_single = table.is_unique(column.name) and target is not model
        if is_single or self._may_list(table, column, target):
            plain = model.member if is_single else model.plural
            plain = "children" if target is model and stem == "parent" else plain
            wishes = [plain] if len(forward) == 1 or stem in (target.member, "parent") else []
            backref = claim(target.taken, *map(field_name, [*wishes, f"{plain}_by_{name}"]))
            options.update(backref_name=backref, backref_uselist=not is_single)
            shown = f"{model.name} | None" if is_single else f"list[{model.name}]"
            target.fields[backref] = FieldPlan("", annotation=shown)
        elif target is model:
            options["remote_side"] = f"{model.name}.{model.attributes[link.referred.name]}"
        shown = target.name if column.not_null or column is model.key else f"{target.name} | None"
        model.fields[name] = FieldPlan(
            "Relationship", options, annotation=f"eng.Relationship[{shown}]"
        )

    def _may_list(self, table: Table, column: Column, owner: Model) -> bool:
        """Whether each of the owner's rows can afford a list of the rows that point at it."""
        if self._inspector.repeats(table, column.name, _LONGEST_LIST):
            reason = f"one has more than {_LONGEST_LIST:,}"
        elif column.name not in table.indexed and self._inspector.has_rows(table, _LONGEST_SCAN):
            reason = "that column has no index"
        else:
            return True
        self.notes[Note.OTHER].append(
            f"Rows of {owner.table} do not list their rows by {table}.{column.name}: {reason}"
        )
        return False

    # Junction tables

    def _junction_pair(self, table: Table) -> tuple[_Link, _Link] | None:
        """The two links of a table whose rows pair the rows of others."""
        links = {
            name: link
            for name, link in self._links[table].items()
            if link.referred is link.target.key and link.target.table is not table
        }
        if any(table.is_unique(name) for name in links):
            return None
        names = next((u for u in table.uniques if len(u) == 2 and {*u} <= links.keys()), None)
        if names is None and len(links) == 2 and not _other_columns(table, *links.values()):
            is_optional = table.key and not all(link.column.not_null for link in links.values())
            names = None if is_optional else [name for name in table.columns if name in links]
        if names is None:
            return None
        first, second = (links[name] for name in names)
        return (first, second) if table.schema in _schemas_of(first, second) else None

    def _is_only_a_junction(self, table: Table, pair: tuple[_Link, _Link]) -> bool:
        is_referred = any(target is table for target, _ in self._referred)
        may_repeat = table.key and not table.is_unique(*(link.column.name for link in pair))
        return not (is_referred or may_repeat or _other_columns(table, *pair))

    def _add_many_to_many(self, table: Table, own: _Link, other: _Link) -> None:
        listed = [link for link in (own, other) if self._may_list(table, link.column, link.target)]
        owners = [link for link in listed if link.target.table.schema == table.schema]
        if not owners:
            table.obstacle = "its lists would be too long"
            return
        own, other = (own, other) if own is owners[0] else (other, own)
        owner, target, stem = own.target, other.target, snake(table.name)

        def name_on(model: Model, link: _Link) -> str:
            many = plural(_link_name(link).rstrip("_"))
            return claim(model.taken, field_name(many), field_name(f"{many}_by_{stem}"))

        name = name_on(owner, other)
        options: dict[str, Any] = {
            "document": target.name,
            "secondary": table.name,
            "secondary_columns": (own.column.name, other.column.name),
        }
        # No link could be added without the other columns' values.
        is_read_only = any(map(_is_needed, _other_columns(table, own, other)))
        if is_read_only:
            options["viewonly"] = True
        if other in listed:
            options["backref_name"] = backref = name_on(target, own)
            options.update({"backref_viewonly": True} if is_read_only else {})
            target.fields[backref] = FieldPlan("", annotation=f"list[{owner.name}]")
        owner.fields[name] = FieldPlan(
            "Relationship", options, annotation=f"eng.Relationship[list[{target.name}]]"
        )

    def _explain(self, table: Table, pair: tuple[_Link, _Link] | None) -> None:
        missing = self.notes[Note.NOT_SERVED]
        if model := self._models.get(table):
            missing += [
                f"{table}.{c.name}: {c.obstacle}" for c in table.columns.values() if c.obstacle
            ]
            if [model.key.name] != table.key:
                caution = ", which VACUUM may change" if model.key.name not in table.columns else ""
                self.notes[Note.OTHER].append(
                    f"{table} is served by its {model.key.name}{caution}: {self._why_no_key(table)}"
                )
        elif table.obstacle or pair is None:
            missing.append(f"{table}: {table.obstacle or self._why_no_key(table)}")
        elif others := _other_columns(table, *pair):
            missing.append(
                f"{table}.{', '.join(column.name for column in others)}: "
                f"{self._why_no_key(table)}, so it only links "
                f"{pair[0].target.plural} and {pair[1].target.plural}"
            )


def _find_obstacles(table: Table) -> None:
    if _BOOKKEEPING.fullmatch(snake(table.name)):
        table.obstacle = "it is the record of a migration tool"
    parts: list[Table | Column] = [table, *table.columns.values()]
    for part in parts:
        if _UNQUOTABLE.search(part.name):
            part.obstacle = "SQLAlchemy cannot quote its name"


def _name_models(models: list[Model]) -> None:
    """Classes differ in more than case, and no singular is another model's plural."""
    classes = {name.lower() for name in _TAKEN_CLASSES}
    routes: set[str] = set()
    for model in sorted(models, key=lambda m: m.table.name != snake(m.table.name)):
        table = model.table
        words = identifier(table.name, "table")
        wishes = [words, *([identifier(f"{table.schema}_{words}", "table")] * bool(table.schema))]
        if keyword.iskeyword(class_name(singular(words))) or len(singular(words)) == 1:
            wishes = [f"{words}_row"]
        for wish in (*wishes, *(f"{plural(wishes[-1])}_{n}" for n in range(2, len(models) + 3))):
            model.member, model.plural = singular(wish), plural(wish)
            model.name = class_name(model.member)
            if model.name.lower() not in classes and routes.isdisjoint(
                {model.member, model.plural}
            ):
                break
        classes.add(model.name.lower())
        routes.update({model.member, model.plural})


def _link_name(link: _Link) -> str:
    """`ArtistId` is the link `artist`, and a column that says nothing is named for its target."""
    name, member = snake(link.column.name), link.target.member
    stem, referred = _KEY_SUFFIX.sub("", name), snake(link.referred.name)
    if stem == name and referred != member:  # country_code
        stem = name.removesuffix(f"_{referred}")
    is_silent = len(stem) == 1 or stem in ("", "id", f"{member.replace('_', '')}id")
    return field_name(member if is_silent else stem)


def _other_columns(table: Table, *pair: _Link) -> list[Column]:
    """What a junction holds beyond its links, a generated key and a time of writing."""
    linking = [link.column for link in pair]
    return [
        column
        for column in table.columns.values()
        if column not in linking
        and not (table.key == [column.name] and column.is_generated)
        and (_is_needed(column) or not _TIMESTAMP.fullmatch(snake(column.name)))
    ]


def _is_needed(column: Column) -> bool:
    return column.not_null and not column.is_generated


def _schemas_of(*links: _Link) -> list[str | None]:
    return [link.target.table.schema for link in links]
