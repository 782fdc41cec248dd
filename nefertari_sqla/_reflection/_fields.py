"""Chooses the field for a column, by its declared type and by the values in it."""

import codecs
import datetime as dt
import re
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from nefertari import fields
from nefertari_sqla._reflection._naming import is_secret_name, is_secret_text, snake
from nefertari_sqla._reflection._tables import Column, Table
from nefertari_sqla._stored_values import (
    UUID_FORMS,
    may_count_time,
    numeric_time_form,
    parser,
    read_json,
)


class Code(str):
    """Python source, as opposed to text that needs quoting."""


@dataclass
class FieldPlan:
    """A field to declare: `eng.<type>(**options)`."""

    type: str
    options: dict[str, Any] = field(default_factory=dict)
    #: Whether some stored value will read as null.
    has_misfits: bool = False
    #: Whether the column has no values that show their form.
    is_empty: bool = False
    #: What type checkers are told beyond the call.
    annotation: str | None = None
    comment: str | None = None


_PLAIN = {
    "smallint": "SmallIntegerField",
    "integer": "IntegerField",
    "bigint": "BigIntegerField",
    "float": "FloatField",
    "boolean": "BooleanField",
    "binary": "BinaryField",
    "uuid": "UUIDField",
    "date": "DateField",
    "datetime": "DateTimeField",
    "datetimetz": "DateTimeField",
    "time": "TimeField",
    "timetz": "TimeField",
    "interval": "IntervalField",
    "json": "DictField",
}
_TEXTS = ("StringField", "TextField", "BinaryField", "ListField", "DictField", "PickleField")
_LONG_TEXT = 255
_CLOCK = r"\d\d:\d\d(?P<seconds>:\d\d(?P<fraction>\.\d+)?)?"
_TIME = re.compile(_CLOCK)
_MOMENT = re.compile(
    rf"\d{{4}}(?P<dash>[-/])\d\d[-/]\d\d"
    rf"((?P<gap>[ T]){_CLOCK}(?P<zone> ?(Z|UTC|[+-]\d\d(:?\d\d)?)( [A-Z]+)?)?)?"
)
_OTHER_DAYS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%a, %d %b %Y"),
)
_OTHER_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S GMT", " %I:%M %p", " %I:%M:%S %p")
_NAME_OF_A_TIME = re.compile(
    r"(^|_)(at|on|[acm]?time|timestamp|ts|date|datetime|created|updated|modified|deleted|added"
    r"|published|expires|expiry|joined|epoch|unix|utc|login|seen)(_(ms|us|utc|unix|epoch))?$"
    r"|^(date|time|ts)_"
)
#: The years 1980 to 2100, in each way of counting.
_LIKELY_TIMES = {
    "julian": (2_444_000, 2_488_000),
    **dict.fromkeys(("unix", "unix_float"), (3.2e8, 4.1e9)),
    "unix_ms": (3.2e11, 4.1e12),
    "unix_us": (3.2e14, 4.1e15),
}
_BOOLEANS = (("t", "f"), ("true", "false"), ("y", "n"), ("yes", "no"), ("1", "0"), ("on", "off"))


def choose_field(
    table: Table, column: Column, values: list[Any], sqlite: bool, is_key: bool = False
) -> FieldPlan | None:
    """The column's field. For a key that is None unless all values have one form."""
    if sqlite:
        plan = _sqlite_key(column, values) if is_key else _sqlite_field(column, values)
    else:
        plan = _postgres_field(column, values, is_key)
    if plan is None:
        return None
    if plan.type in _TEXTS or plan.type == "UUIDField":
        is_secret = is_secret_name(column.name) or _has_secret_entry(plan, values)
        is_secret |= is_secret_text(table.name, table.columns, column.name, values)
    else:
        is_secret = "Integer" in plan.type and is_secret_name(column.name, is_number=True)
    if is_secret:
        plan.options["hidden"] = True
    elif plan.type == "DictField":
        plan.options["index"] = True  # so that its keys can be filtered on
    return plan


def _has_secret_entry(plan: FieldPlan, values: list[Any]) -> bool:
    def names(data: Any) -> set[str]:
        items = data.values() if isinstance(data, dict) else data if isinstance(data, list) else ()
        own = {k for k, v in data.items() if isinstance(v, str)} if isinstance(data, dict) else ()
        return set(own).union(*map(names, items))

    if plan.type not in ("DictField", "PickleField"):
        return False
    return any(map(is_secret_name, names([_attempt(read_json, value) for value in values])))


def _postgres_field(column: Column, values: list[Any], is_key: bool) -> FieldPlan | None:
    kind = column.type
    if is_key and (column.is_array or kind in ("json", "hstore")):
        return None
    if column.labels:
        plan = FieldPlan("ChoiceField", {"choices": column.labels})
    elif kind == "json" and not column.is_array:
        plan = _json(column, values)
    elif kind == "hstore" and not column.is_array:
        plan = FieldPlan("DictField", {"stored_as": kind})
    elif kind == "decimal":
        plan = _decimal(column, [])
    elif kind in _PLAIN:
        plan = FieldPlan(_PLAIN[kind], {"timezone": True} if kind.endswith("tz") else {})
    else:
        plan = _text(column, values)
        if kind != "text":
            plan.options["stored_as"] = kind
    if column.is_array:
        choices = {"choices": column.labels} if column.labels else {}
        item = "StringField" if choices else plan.type
        return FieldPlan("ListField", {"item_type": Code(f"eng.{item}"), **choices})
    if not is_key and kind in ("text", "integer", "bigint"):
        moment = _undeclared_moment(column, values)
        # The server compares such a column as it is, which is right only for one sortable form.
        forms = {*map(_time_form, values)}
        return moment if moment and len(forms) == 1 and None not in forms else plan
    return plan


def _sqlite_key(column: Column, values: list[Any]) -> FieldPlan | None:
    classes = {*map(type, values)}
    if not classes:
        numbers = dict.fromkeys(("bigint", "decimal"), int)
        classes = {{**numbers, "binary": bytes}.get(column.type, str)}
    if plan := _uuid(column, values):
        return plan
    if classes == {str}:
        return _text(column, values)
    name = {int: "BigIntegerField", bytes: "BinaryField"}.get(classes.pop())
    return FieldPlan(name) if name and not classes else None


def _sqlite_field(column: Column, values: list[Any]) -> FieldPlan:
    """The declared type holds if most values fit it, since a column may have anything."""
    present = [value for value in values if value != ""]
    kind = column.type or _type_of(present)
    if kind == "text":  # some drivers store text as a blob
        present = [_as_text(value) for value in present]
    if kind in ("text", "binary") and present:
        kind = "binary" if _type_of(present) == "binary" else "text"
    if kind == "bigint" and any(isinstance(value, float) and value % 1 for value in present):
        kind = "float"
    plan = _uuid(column, present) or _declared(column, kind, present)
    if plan is None or plan.type in ("BinaryField", "ListField", "PickleField"):
        return plan or _text(column, present)
    read = parser(getattr(fields, plan.type)(), plan.options.get("stored_as"))
    misfits = sum(_attempt(read, value) is None for value in present)
    if misfits and misfits * 2 >= len(present):
        return _text(column, present)
    plan.has_misfits = bool(misfits)
    return plan


def _declared(column: Column, kind: str, values: list[Any]) -> FieldPlan | None:
    """The field that the kind of column suggests, or None for text."""
    if kind in ("date", "datetime"):
        return _moment(column, values)
    if moment := _undeclared_moment(column, values):
        return moment
    if kind == "time":
        clocks = Counter(_clock_form(found) for v in values if (found := _TIME.fullmatch(str(v))))
        return FieldPlan("TimeField", {"stored_as": _commonest(clocks, "%H:%M:%S")})
    if kind == "boolean":
        return _boolean(column, values)
    if kind == "json":
        return _json(column, values)
    if kind == "text" and values and all(str(value)[0] in "[{" for value in values):
        plan = _json(column, values)
        return None if plan.type == "PickleField" else plan
    if kind == "decimal":
        return _decimal(column, values)
    return None if kind in ("text", "uuid") else FieldPlan(_PLAIN[kind])


def _as_text(value: Any) -> Any:
    if not isinstance(value, bytes) or not value or b"\0" in value:
        return value
    # The sample may end within a character.
    return _attempt(codecs.getincrementaldecoder("utf-8")().decode, value) or value


def _type_of(values: list[Any]) -> str:
    classes = {*map(type, values)}
    if classes and classes <= {int, float}:
        return "float" if float in classes else "bigint"
    return "binary" if sum(type(value) is bytes for value in values) * 2 > len(values) else "text"


def _text(column: Column, values: list[Any]) -> FieldPlan:
    longest = max((len(str(value)) for value in values), default=0)
    limit = column.sizes[0] if column.sizes and column.type in ("text", "char") else None
    is_long = longest > _LONG_TEXT or any("\n" in str(value) for value in values)
    options = {"max_length": limit} if limit and longest <= limit else {}
    return FieldPlan("TextField" if is_long else "StringField", options)


def _decimal(column: Column, values: list[Any]) -> FieldPlan:
    precision, scale = (*column.sizes, 0, 0)[:2]
    numbers = [value for value in values if isinstance(value, int | float)]
    # SQLite does not hold values to these limits, and PostgreSQL's scale can be negative.
    is_kept = 0 < precision >= scale and all(
        abs(number) < 10 ** (precision - scale) and abs(number - round(number, scale)) < 1e-9
        for number in numbers
    )
    return FieldPlan("DecimalField", {"precision": precision, "scale": scale} if is_kept else {})


def _boolean(column: Column, values: list[Any]) -> FieldPlan | None:
    if any(isinstance(value, int) and abs(value) > 1 for value in values):
        return FieldPlan("BigIntegerField")
    default = re.fullmatch(r"'(.*)'", column.default or "")
    word = _commonest(Counter(values), default and default[1])
    for pair in _BOOLEANS if isinstance(word, str) else ():
        for case in (str.lower, str.upper, str.title):
            if word in (spelt := tuple(map(case, pair))) and not word.isdigit():
                return FieldPlan("BooleanField", {"stored_as": spelt})
    return FieldPlan("BooleanField")


def _json(column: Column, values: list[Any]) -> FieldPlan:
    default = re.match(r"'(.*)'", column.default or "")
    texts = [value for value in values or (default.groups() if default else ()) if value != "null"]
    data = [_attempt(read_json, text) for text in texts]
    if data and all(isinstance(item, dict) for item in data):
        return FieldPlan("DictField")
    is_lists = any(data) and all(isinstance(item, list) for item in data)
    if is_lists and all(isinstance(item, str) for items in data for item in items):
        return FieldPlan("ListField", {"item_type": Code("eng.StringField"), "stored_as": "json"})
    return FieldPlan("PickleField", {"stored_as": "json"}, comment="Any JSON value.")


def _uuid(column: Column, values: list[Any]) -> FieldPlan | None:
    """For a column that is declared as a UUID, or has just the size of one and only such values."""
    is_sized = column.sizes in ((16,), (32,), (36,)) or column.type == "binary"
    if column.type != "uuid" and not (values and is_sized):
        return None
    parsed = [_attempt(parser(fields.UUIDField(), None), value) for value in values]
    # A hash has the length of a UUID, but seldom its version.
    if not all(each and (column.type == "uuid" or each.version in (1, 4, 7)) for each in parsed):
        return None
    for form, write in UUID_FORMS.items():
        if [*map(write, parsed)] == values:
            return FieldPlan("UUIDField", {"stored_as": form} if form else {})
    return None


def are_uuids(values: list[Any]) -> bool:
    return bool(values) and all(str(_attempt(uuid.UUID, str(v))) == v for v in values)


def _undeclared_moment(column: Column, values: list[Any]) -> FieldPlan | None:
    """A date's field for a column of text or numbers, if nothing else is in it."""
    if not values:
        default = (column.default or "").lower()
        is_now = re.search(r"current_(timestamp|date)|date(time)?\('now|unixepoch|'%s'", default)
        return _moment(column, values) if is_now else None
    if all(isinstance(value, str) for value in values):
        is_likely = all(map(_MOMENT.fullmatch, values)) or bool(_other_pattern(values, _OTHER_DAYS))
    else:
        known = [value for value in values if value != 0]
        is_named = _NAME_OF_A_TIME.search(snake(column.name))
        is_likely = bool(is_named and known and all(map(_is_likely_time, known)))
    plan = _moment(column, values) if is_likely else None
    read = plan and parser(fields.DateTimeField(), plan.options["stored_as"])
    return plan if read and all(_attempt(read, value) for value in values) else None


def _is_likely_time(value: Any) -> bool:
    if not isinstance(value, int | float):
        return bool(_MOMENT.fullmatch(str(value)))
    first, last = _LIKELY_TIMES[numeric_time_form(value)]
    return first < value < last


def _moment(column: Column, values: list[Any]) -> FieldPlan:
    """A date's field, which writes the form that most of the values have."""
    default = (column.default or "").lower()
    usual = "%Y-%m-%d %H:%M:%S"
    if column.type == "date" or re.search(r"current_date|\bdate\(", default):
        usual = "%Y-%m-%d"
    elif re.search("unixepoch|'%s'", default):
        usual = "unix_ms" if "1000" in default else "unix"
    form = _other_pattern(values, (*_OTHER_DAYS, "%Y%m%d"))
    form = form or _commonest(Counter(filter(None, map(_time_form, filter(None, values)))), usual)
    read = parser(fields.DateTimeField(), form)
    moments = filter(None, (_attempt(read, value) for value in values))
    is_day = column.type == "date" or (column.type != "datetime" and form[-2:] in ("%d", "%Y"))
    is_day = is_day and all(moment.time() == dt.time() for moment in moments)
    is_empty = not values and column.type == "datetime" and not usual.startswith("unix")
    return FieldPlan(
        "DateField" if is_day else "DateTimeField", {"stored_as": form}, is_empty=is_empty
    )


def share_time_form(plans: list[FieldPlan]) -> None:
    """Give empty datetime columns the others' commonest form: one program writes them all."""
    moments = [plan for plan in plans if plan.type == "DateTimeField"]
    forms = Counter(plan.options["stored_as"] for plan in moments if not plan.is_empty)
    for plan in moments:
        if plan.is_empty:
            plan.options["stored_as"] = _commonest(forms, plan.options["stored_as"])


def _time_form(value: Any) -> str | None:
    """The `stored_as` that would write a moment as this one is written."""
    if isinstance(value, int | float):
        return numeric_time_form(value) if may_count_time(value) else None
    if not (found := _MOMENT.fullmatch(str(value))):
        return None
    form = found["dash"].join(("%Y", "%m", "%d"))
    if found["gap"]:
        zone = re.sub(r"\d", "0", (found["zone"] or "").replace("-", "+"))
        form += found["gap"] + _clock_form(found) + re.sub(r"(?<=0 )[A-Z]+", "UTC", zone)
    return form


def _clock_form(found: re.Match[str]) -> str:
    digits = min(len(found["fraction"] or ".") - 1, 9)
    fraction = {0: "", 6: ".%f"}.get(digits, f".%{digits}f")
    return "%H:%M" + (f":%S{fraction}" if found["seconds"] else "")


def _other_pattern(values: list[Any], days: tuple[str, ...]) -> str | None:
    """The one pattern that reads every value. With two, day and month cannot be told apart."""

    def reads_all(pattern: str) -> bool:
        def read(value: Any) -> dt.datetime:
            return dt.datetime.strptime(str(value), pattern)

        return all(len(str(value)) >= 8 and _attempt(read, value) for value in values)

    fitting = [day + clock for day in days for clock in _OTHER_CLOCKS if reads_all(day + clock)]
    return fitting[0] if len(fitting) == 1 else None


def _commonest(counts: Counter[Any], default: Any) -> Any:
    return max(counts, key=counts.__getitem__, default=default)


def _attempt(read: Callable[[Any], Any], value: Any) -> Any:
    try:
        return read(value)
    except (ValueError, ArithmeticError, RecursionError):
        return None
