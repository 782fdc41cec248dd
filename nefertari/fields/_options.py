"""The keywords of each field type. Type checkers read these, and so does the start-up check."""

import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from re import Pattern
from typing import Any, Generic, Literal

from typing_extensions import TypedDict, TypeVar

#: `Literal[True]` for a field that is required or a key, and so never reads as None.
R = TypeVar("R", Literal[True], Literal[False], bool, default=bool)


class _NullOptions(TypedDict, Generic[R], total=False):
    primary_key: R
    """Whether this is the model's key. A model has exactly one."""
    required: R
    """Whether null is refused."""


class _CommonOptions(TypedDict, total=False):
    unique: bool
    """Whether a duplicate is a 409."""
    default: Any
    """A value or a function, for a new row that leaves the field out."""
    onupdate: Any
    """A value or a function, for every change of the row."""
    validation: Callable[[Any], object] | None
    """Returns False or raises ValueError to refuse a value."""
    hidden: bool
    """Whether the field is written through the API, but never output or indexed."""
    name: str | None
    """The stored name, if it differs from the attribute's."""
    index: bool | None
    """Whether to add a database index. For a dict: whether filters take its keys."""
    help_text: str | None
    """The description in the OpenAPI document and in forms."""
    autoincrement: bool | str
    """False stops an integer or UUID key from being generated."""
    server_default: Any
    """The column's default in the database."""
    stored_as: str | tuple[str, str] | None
    """The form of the values in an unmanaged table, such as "unix" for a datetime."""
    # SQLAlchemy's, for the column.
    server_onupdate: Any
    comment: str | None
    doc: str | None
    info: dict[Any, Any] | None
    key: str | None
    quote: bool | None
    system: bool
    # MongoEngine's.
    db_field: str | None
    unique_with: str | Sequence[str] | None
    sparse: bool
    verbose_name: str | None


class FieldOptions(_NullOptions[R], _CommonOptions, total=False):
    choices: Iterable[Any] | None
    """The allowed values, or (value, label) pairs."""


class SearchOptions(TypedDict, total=False):
    """What text takes, alone or in a list."""

    weight: float
    """How much a match in this field counts in the ranking; 1 by default."""
    language: str
    """The language whose word forms search matches, such as "english"."""
    html: bool
    """Whether the text is HTML, whose tags search ignores."""


def _is_positive(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf


#: The test of each search option's value, and what it expects.
SEARCH_OPTIONS: dict[str, tuple[Callable[[object], bool], str]] = {
    "weight": (_is_positive, "a positive number"),
    "language": (lambda value: isinstance(value, str), "a language's name"),
    "html": (lambda value: isinstance(value, bool), "True or False"),
}


class TextOptions(FieldOptions[R], SearchOptions, total=False):
    min_length: int | None
    max_length: int | None
    regex: str | Pattern[str] | None
    """A pattern that the value must match from its start."""
    collation: str | None
    """The column's collation in SQL."""


class NumberOptions(FieldOptions[R], total=False):
    min_value: float | Decimal | None
    max_value: float | Decimal | None


class FloatOptions(NumberOptions[R], total=False):
    # 0.7's. A float is always a double.
    precision: int | None
    asdecimal: bool


class DecimalOptions(FieldOptions[R], total=False):
    min_value: float | Decimal | str | None
    max_value: float | Decimal | str | None
    precision: int | None
    """The most significant digits; 34 by default."""
    scale: int | None
    """The digits after the point, to which values are rounded."""
    rounding: str | None
    """One of the `decimal` module's modes; ROUND_HALF_UP by default."""
    force_string: bool
    """Whether MongoDB stores the number as text."""
    asdecimal: bool  # 0.7's


class BooleanOptions(FieldOptions[R], total=False):
    constraint_name: str | None  # 0.7's


class TimeOptions(FieldOptions[R], total=False):
    timezone: bool
    """Whether the column has a time zone. A datetime is then aware in Python."""


class IntervalOptions(FieldOptions[R], total=False):
    native: bool
    """False stores a moment after 1970 in place of PostgreSQL's INTERVAL."""
    # 0.7's.
    second_precision: int | None
    day_precision: int | None


class BinaryOptions(FieldOptions[R], total=False):
    length: int | None
    """The most bytes allowed."""


class FileOptions(FieldOptions[R], total=False):
    pass


class PickleOptions(FieldOptions[R], total=False):
    pickler: Any
    """An object with `dumps` and `loads`, to store your own classes."""
    protocol: int
    comparator: Any  # 0.7's


class ChoiceOptions(_NullOptions[R], _CommonOptions, SearchOptions, total=False):
    pass


class ListOptions(FieldOptions[bool], SearchOptions, total=False):
    pass


class ForeignKeyOptions(FieldOptions[R], total=False):
    ref_document: str | type
    """The model that the key points at."""
    ref_column: str
    """The column that it points at, as "table.column"."""
    ref_ondelete: str | None
    """NULLIFY, CASCADE or RESTRICT: what deleting the target does to this row."""
    ref_onupdate: str | None
    # SQLAlchemy's, for the constraint.
    ref_name: str | None
    ref_use_alter: bool
    ref_deferrable: bool | None
    ref_initially: str | None
    ref_match: str | None
    ref_link_to_name: bool


class LinkOptions(_CommonOptions, total=False):
    """A relationship's options, `required` aside."""

    ondelete: str | None
    """NULLIFY, PULL, CASCADE, RESTRICT or DO_NOTHING: what deleting a target does to this row."""
    foreign_keys: Any
    """The ForeignKeyField that stores the link, as "Model.field", if there are several."""
    back_populates: str | None
    """The target's own declaration of the reverse field."""
    backref_name: str | None
    """Adds the reverse field to the target. Each `backref_<option>` is an option of that field."""
    order_by: Any
    """The order of the list, as "Model.field" or "Model.field.desc()". By key if left out."""
    cascade: str | None
    """With "all" or "delete", deleting this row deletes the targets."""
    secondary_columns: tuple[str, str]
    """The columns of an existing `secondary` table: for this model's key, and the target's."""
    # SQLAlchemy's.
    secondary: Any
    primaryjoin: Any
    secondaryjoin: Any
    remote_side: Any
    lazy: str | bool | None
    post_update: bool
    viewonly: bool
    single_parent: bool
    innerjoin: bool | str
    join_depth: int | None
    # SQLAlchemy's too, for what the engine sees to itself.
    passive_deletes: bool | str
    passive_updates: bool
    overlaps: str | None
    active_history: bool
    enable_typechecks: bool
    # The reverse field's. The start-up check takes `backref_` before any option.
    backref_uselist: bool
    backref_ondelete: str | None
    backref_required: bool
    backref_unique: bool
    backref_hidden: bool
    backref_index: bool | None
    backref_help_text: str | None
    backref_verbose_name: str | None
    backref_validation: Callable[[Any], object] | None
    backref_db_field: str | None
    backref_unique_with: str | Sequence[str] | None
    backref_foreign_keys: Any
    backref_order_by: Any
    backref_cascade: str | None
    backref_secondary: Any
    backref_primaryjoin: Any
    backref_secondaryjoin: Any
    backref_remote_side: Any
    backref_lazy: str | bool | None
    backref_post_update: bool
    backref_viewonly: bool
    backref_single_parent: bool
    backref_innerjoin: bool | str
    backref_join_depth: int | None
    backref_passive_deletes: bool | str
    backref_passive_updates: bool
    backref_overlaps: str | None
    backref_doc: str | None
    backref_info: dict[Any, Any] | None


class RelationshipOptions(LinkOptions, total=False):
    required: bool
    """Whether a to-one relationship must have a target."""
