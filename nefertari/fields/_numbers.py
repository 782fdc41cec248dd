"""Integers, floats and decimals."""

import decimal
import math
import re
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from typing_extensions import Unpack

from nefertari._core.json_codec import LongFloat, format_decimal
from nefertari.fields._base import Invalid, T, TypedField, shown
from nefertari.fields._kinds import Kind
from nefertari.fields._options import DecimalOptions, FloatOptions, NumberOptions, R

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_MAX_EXPONENT = 300  # so that every decimal has a float near it, for sums and averages
_DEFAULT_DIGITS = 34  # what MongoDB's Decimal128 holds
_WIDE = decimal.Context(prec=4 * _MAX_EXPONENT)
_MAX_LENGTH = 4 * _WIDE.prec


def exact_number(value: Any, expected: str) -> Decimal:
    """A number, or the text of one, with every digit the client wrote."""
    if type(value) is Decimal and value.is_finite() and abs(value.adjusted()) < 10_000:
        return value
    if isinstance(value, LongFloat):
        text = value.text
    elif isinstance(value, bool) or not isinstance(value, str | int | float | Decimal):
        text = ""
    else:
        text = str(value).strip()
    if len(text) > _MAX_LENGTH:
        raise Invalid(f"is too long for {expected}")
    if not _NUMBER.fullmatch(text):
        raise Invalid(f"{shown(value)} is not {expected}")
    return Decimal(text)


def _is_longer(number: Decimal, digits: int) -> bool:
    # Its text is quicker to measure, and never shorter.
    return len(str(number)) > digits and len(number.as_tuple().digits) > digits


class _NumberField(TypedField[T, R]):
    def check(self, value: Any) -> None:
        if "min_value" not in self.options and "max_value" not in self.options:
            return
        lowest, highest = self.options.get("min_value"), self.options.get("max_value")
        if lowest is not None and value < self._bound(lowest):
            raise Invalid(f"must be at least {lowest}")
        if highest is not None and value > self._bound(highest):
            raise Invalid(f"must be at most {highest}")

    def _bound(self, option: Any) -> Any:
        return option

    def json_schema(self, iso: bool) -> dict[str, Any]:
        schema = super().json_schema(iso)
        for option, keyword in (("min_value", "minimum"), ("max_value", "maximum")):
            if self.options.get(option) is not None:
                schema[keyword] = self.options[option]
        return schema


class IntegerField(_NumberField[int, R]):
    """A 32-bit integer. Options: `min_value`, `max_value`."""

    is_json_native = True
    bits = 32
    _kind = Kind.INTEGER
    _json_type = {"type": "integer"}
    _options_type = NumberOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[NumberOptions[R]]) -> None: ...

    def convert(self, value: Any) -> int:
        if type(value) is str and value.isascii() and value.isdigit() and len(value) < 19:
            return int(value)  # as every key in a URL is
        if type(value) is not int:
            value = exact_number(value, "an integer")
            if value != value.to_integral_value():
                raise Invalid(f"{str(value)[:60]} is not an integer")
        if not -(2**63) <= value < 2**63:
            raise Invalid("does not fit in 64 bits")
        return int(value)

    def check(self, value: int) -> None:
        super().check(value)
        limit = 1 << (self.bits - 1)
        if not -limit <= value < limit:
            raise Invalid(f"must be between {-limit} and {limit - 1}")

    @property
    def openapi_format(self) -> str:
        return "int64" if self.bits > 32 else "int32"

    def json_schema(self, iso: bool) -> dict[str, Any]:
        limit = 1 << (self.bits - 1)
        return {"minimum": -limit, "maximum": limit - 1, **super().json_schema(iso)}


class SmallIntegerField(IntegerField[R]):
    """A 16-bit integer. Options: `min_value`, `max_value`."""

    bits = 16


class BigIntegerField(IntegerField[R]):
    """A 64-bit integer. Options: `min_value`, `max_value`."""

    bits = 64


class FloatField(_NumberField[float, R]):
    """A finite double. Options: `min_value`, `max_value`."""

    is_json_native = True
    _kind = Kind.FLOAT
    _json_type = {"type": "number"}
    _options_type = FloatOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[FloatOptions[R]]) -> None: ...

    def convert(self, value: Any) -> float:
        number = value if type(value) is float else float(exact_number(value, "a number"))
        if not math.isfinite(number):
            raise Invalid("is outside the range of a float")
        return number + 0.0  # -0.0 becomes 0.0: back ends disagree on whether the two are equal


class DecimalField(_NumberField[Decimal, R]):
    """An exact number. Options: `precision`, `scale`, `rounding`, `min_value`, `max_value`."""

    _kind = Kind.DECIMAL
    _json_type = {"type": "number"}
    _options_type = DecimalOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[DecimalOptions[R]]) -> None: ...

    def convert(self, value: Any) -> Decimal:
        number = exact_number(value, "a number")
        if not number:
            return Decimal(0)
        if abs(number.adjusted()) > _MAX_EXPONENT or _is_longer(number, _WIDE.prec):
            raise Invalid("is outside the range of a decimal")
        return number

    def parse(self, value: Any) -> Decimal | None:
        scale = self.options.get("scale")
        if value is not None and scale is not None:
            rounding = self.options.get("rounding") or decimal.ROUND_HALF_UP
            value = self.convert(value).quantize(Decimal(1).scaleb(-scale), rounding, _WIDE)
        parsed: Decimal | None = super().parse(value)
        return parsed

    def _bound(self, option: Any) -> Decimal:
        return Decimal(str(option))

    def check(self, value: Decimal) -> None:
        super().check(value)
        precision, scale = self.options.get("precision"), self.options.get("scale")
        if precision and scale is not None and value and value.adjusted() >= precision - scale:
            raise Invalid(f"may have at most {precision - scale} digits before the point")
        digits = precision or _DEFAULT_DIGITS
        if _is_longer(value, digits) and _is_longer(value.normalize(_WIDE), digits):
            raise Invalid(f"may have at most {digits} significant digits")

    def to_json(self, value: Decimal, iso: bool) -> Decimal:
        return Decimal(format_decimal(value))
