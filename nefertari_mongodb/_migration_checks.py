"""What `migrate` checks before its first write, since no transaction can undo a whole run."""

from collections import Counter
from collections.abc import Collection
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari.fields import Field, Invalid
from nefertari.schema import Schema
from nefertari_mongodb._changes import ModelChanges, label
from nefertari_mongodb._conversion import Conversion
from nefertari_mongodb._mapping import ABSENT, RawDocument, mapping_of

_NEW_KEY = (
    "and MongoDB cannot change an _id: give the model a new meta['collection'], and copy the "
    "documents there"
)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _refusal(problem: str) -> ConfigurationError:
    return ConfigurationError(f"The change was not applied: {problem}")


def check_links(changes: ModelChanges, allow_data_loss: bool) -> list[Field]:
    """Returns the relationships whose stored values must be removed."""
    for problem in changes.moved_keys():
        raise _refusal(f"{problem}, {_NEW_KEY}")
    cleared: list[Field] = [*changes.retargeted(), *changes.unresolved()]
    if cleared and not allow_data_loss:
        raise _refusal(
            f"{label(cleared[0])} gets another target, which does not have the rows that it links "
            "to. To remove the links, add --allow-data-loss; or give the relationship a new name"
        )
    for field in changes.newly_paired():
        assert field.inverse is not None
        if field in cleared or field.inverse in cleared:
            continue
        if side := changes.overfull_side(field):
            raise _refusal(
                f"{label(side)} holds one row now, and some rows have several. "
                "Remove the extra links"
            )
        if changes.is_stale(field.inverse):
            cleared.append(field.inverse)
    return cleared


def check_values(
    changes: ModelChanges, cleared: Collection[Field], allow_data_loss: bool
) -> dict[Conversion, list[object]]:
    """Returns the conversions that have work to do, each with the `_id`s that it changes."""
    trials: list[_Trial] = []
    for schema in changes.schemas:
        conversions = changes.conversions(schema, True) + changes.conversions(schema, False)
        own = [_Trial(each) for each in conversions if each.field not in cleared]
        paths = [trial.conversion.column.path for trial in own]
        for row in changes.documents(schema, paths) if paths else ():
            for trial in own:
                trial.add(row)
        trials += own
    if problems := [problem for trial in trials if (problem := trial.problem(allow_data_loss))]:
        raise _refusal(". ".join(problems))
    return {trial.conversion: trial.ids for trial in trials if trial.ids}


class _Trial:
    """What one conversion would do to the documents that it has been given."""

    def __init__(self, conversion: Conversion) -> None:
        self.conversion = conversion
        self.ids: list[object] = []
        self._error: Invalid | None = None
        self._losses = 0
        self._unique_values: Counter[str] = Counter()

    def add(self, row: RawDocument) -> None:
        path = self.conversion.column.path
        try:
            converted = None if self._error else self.conversion.convert(row)
        except Invalid as error:
            self._error = error
            return
        if converted:
            self.ids.append(row["_id"])
            self._losses += converted.is_lossy
        value = converted.entries[path] if converted else row.get(path)
        if self.conversion.field.unique and value not in (None, ABSENT, []):
            self._unique_values[repr(value)] += 1

    def problem(self, allow_data_loss: bool) -> str | None:
        field = self.conversion.field
        if field.primary_key and (self.ids or self._error):
            return f"{label(field)} is the primary key and has another type, {_NEW_KEY}"
        if self._error:
            return (
                f"{label(field)} has a value that the new type cannot take ({self._error}). "
                "Correct the documents, or add a new field and fill it yourself"
            )
        if self.ids and len(self._unique_values) < self._unique_values.total():
            return _duplicates(field)
        if self._losses and not allow_data_loss:
            return (
                f"changing the type of {label(field)} would lose data in "
                f"{counted(self._losses, 'document')}. To accept that, add --allow-data-loss"
            )
        return None


def check_defaults(changes: ModelChanges, schema: Schema) -> None:
    """Refuse to give one constant default to several documents of a unique field."""
    for column in mapping_of(schema).values.values():
        if column.field.unique and column.implicit_default is not None:
            default = column.encode(column.implicit_default)
            values = (row.get(column.path, default) for row in changes.documents(schema))
            if sum(value == default for value in values) > 1:
                raise _refusal(_duplicates(column.field))


def check_unique_together(
    changes: ModelChanges, schema: Schema, conversions: Collection[Conversion]
) -> None:
    """Refuse a group whose values would repeat, once they are converted and defaults are filled."""
    own = [conversion for conversion in conversions if conversion.field.schema is schema]
    for group in schema.unique_together:
        columns = [mapping_of(schema).columns[field.name] for field in group.fields]
        seen: set[tuple[Any, ...]] = set()
        for row in changes.documents(schema):
            for conversion in own:
                if converted := conversion.convert(row):
                    row.update(
                        {k: None if v is ABSENT else v for k, v in converted.entries.items()}
                    )
            values = tuple(column.read(row) for column in columns)
            if values in seen:
                raise _refusal(
                    f"{schema.name}.{', '.join(group.names)} is unique, and several documents have "
                    f"{', '.join(map(str, values)):.60}. Change or delete the duplicates"
                )
            if None not in values:
                seen.add(values)


def _duplicates(field: Field) -> str:
    return (
        f"{label(field)} is unique, and several documents would have one value. "
        "Change or delete the duplicates"
    )
