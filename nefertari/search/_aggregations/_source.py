"""The field that an aggregation reads, and its values as exact numbers."""

import decimal
import math
import sys
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

from typing_extensions import assert_never

from nefertari.fields import DateTimeField
from nefertari.query import NOTHING, Condition, Exists, Range
from nefertari.query._dates import DateParser, Period
from nefertari.schema import Path, Schema
from nefertari.search._aggregations._options import number
from nefertari.search._aggregations._running import AggregationTarget
from nefertari.search._layout import ColumnType, IndexedField
from nefertari.search._layout_values import CODECS, Arithmetic, Category, encode_datetime

#: A value without rounding, in microseconds if it is a date, a time or an interval.
Exact: TypeAlias = int | Fraction

NUMBERS = (Category.NUMBER, Category.DURATION)
DATES = (Category.DATETIME, Category.DATE)
TIMES = (*DATES, Category.TIME)
#: Doubles hold every integer below this.
EXACT_DOUBLES = 2**53
#: And tell apart all decimals of this many digits.
FLOAT_DIGITS = 15

_LARGEST_FLOAT = Fraction(repr(sys.float_info.max))
_WIDE = decimal.Context(prec=2000)


class ValuesSource:
    """The field of one name, in each of the request's models that has it."""

    def __init__(self, paths: dict[Schema, Path], dates: DateParser) -> None:
        self.paths = paths
        self.dates = dates
        self.field = next(iter(paths.values())).field.scalar
        self.codec = CODECS[self.field.kind]
        self.category = self.codec.category
        self.arithmetic = self.codec.arithmetic
        self.many = any(path.many for path in paths.values())
        self.unit = self.codec.unit

    def indexed_field(self, target: AggregationTarget) -> IndexedField | None:
        path = self.paths.get(target.layout.schema)
        return target.layout.fields[path.name] if path else None

    def read_value(self, given: Any) -> Any:
        """Parse a client's value of the field. A period stands for its start. Raises Invalid."""
        return self.field.convert(self._period_start(given))

    def _period_start(self, given: Any) -> Any:
        value = self.dates.parse(self.field, given)
        return value.start if isinstance(value, Period) else value

    def read_bound(self, given: Any) -> Exact:
        """Parse a client's bound, which the field need not be able to hold. Raises Invalid."""
        if self.category not in TIMES or str(given).removeprefix("-").isdecimal():
            return number(given) * self.unit
        if self.category is Category.TIME:
            return int(self.codec.encode(self.field.convert(given)))
        return encode_datetime(DateTimeField().convert(self._period_start(given)))

    def exact(self, encoded: Any) -> Exact:
        """A float counts as the decimal that JSON shows, so that 0.3 is not below 3 * 0.1."""
        assert self.arithmetic is not None
        match self.arithmetic:
            case Arithmetic.INTEGER:
                return int(encoded)
            case Arithmetic.FLOAT:
                return Fraction(repr(encoded))
            case Arithmetic.DECIMAL:
                return Fraction(self.codec.decode(encoded))
            case _:
                assert_never(self.arithmetic)

    def threshold(self, bound: Exact) -> Any:
        """The lowest encoded value that is not below the bound. It may be out of range."""
        assert self.arithmetic is not None
        match self.arithmetic:
            case Arithmetic.INTEGER:
                return math.ceil(bound)
            case Arithmetic.FLOAT:
                return self._float_threshold(bound)
            case Arithmetic.DECIMAL:
                return self.codec.encode(_decimal(bound))
            case _:
                assert_never(self.arithmetic)

    def _float_threshold(self, bound: Exact) -> float:
        if not -_LARGEST_FLOAT <= bound <= _LARGEST_FLOAT:
            return math.inf if bound > 0 else -math.inf
        nearest = float(bound) + 0.0
        return nearest if self.exact(nearest) >= bound else math.nextafter(nearest, math.inf) + 0.0

    def within(self, indexed: IndexedField, lower: Exact | None, upper: Exact | None) -> Condition:
        """The rows with `lower <= value < upper`."""
        low, high = (None if end is None else self.threshold(end) for end in (lower, upper))
        if self.codec.type is not ColumnType.KEYWORD:
            limit = math.inf if self.arithmetic is Arithmetic.FLOAT else 2**63
            if (low is not None and low >= limit) or (high is not None and high <= -limit):
                return NOTHING
            low = None if low is None or low <= -limit else low
            high = None if high is None or high >= limit else high
        if low is None and high is None:
            return Exists(indexed.value)
        if low is not None and high is not None and low >= high:
            return NOTHING
        return Range(indexed.value, low, high, include_upper=False)

    def as_double(self, value: Exact) -> float | Decimal:
        """In the answer's unit: a float as Elasticsearch gives, unless that would round it."""
        exact = _decimal(Fraction(value, self.unit))
        is_short = len(exact.normalize(_WIDE).as_tuple().digits) <= FLOAT_DIGITS
        if self.arithmetic is Arithmetic.FLOAT or (is_short and abs(exact) < EXACT_DOUBLES):
            double = float(exact)
            return double if Decimal(repr(double)) == exact else exact
        return exact

    def as_key(self, value: Exact) -> int | Decimal:
        """In the answer's unit, and whole where it can be."""
        scaled = Fraction(value, self.unit)
        return int(scaled) if scaled.denominator == 1 else _decimal(scaled)


def _decimal(value: Exact) -> Decimal:
    return _WIDE.divide(value.numerator, value.denominator)
