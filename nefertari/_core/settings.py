"""Settings are declared once, beside the code that reads them."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, TypeVar

from pyramid.exceptions import ConfigurationError

T = TypeVar("T")

TRUE_WORDS = frozenset({"true", "t", "yes", "y", "on", "1"})
FALSE_WORDS = frozenset({"false", "f", "no", "n", "off", "0"})


class Setting(Generic[T]):
    """One setting. Call it with the app's settings to get the typed value."""

    #: Every setting by name, so that a test can hold the docs to it.
    declared: ClassVar[dict[str, "Setting[Any]"]] = {}

    def __init__(self, name: str, default: T, convert: Callable[[Any], T]) -> None:
        self.name = name
        self.default = default
        self._convert = convert
        self.declared[name] = self

    def __call__(self, settings: Mapping[str, Any]) -> T:
        raw = settings.get(self.name)
        if raw is None or raw == "":
            return self.default
        try:
            return self._convert(raw)
        except (TypeError, ValueError) as error:
            raise ConfigurationError(f"Setting {self.name}: {error}") from None


def boolean(raw: Any) -> bool:
    word = str(raw).strip().lower()
    if word not in TRUE_WORDS | FALSE_WORDS:
        raise ValueError(f"{raw!r} is neither true nor false")
    return word in TRUE_WORDS


def count(raw: Any) -> int:
    if not str(raw).strip().isdecimal():
        raise ValueError(f"{raw!r} is not a whole number of zero or more")
    return int(raw)


def seconds(raw: Any) -> float:
    value = float(raw)
    if not 0 <= value < float("inf"):
        raise ValueError(f"{raw!r} is not a number of seconds")
    return value


def words(raw: Any) -> tuple[str, ...]:
    """A list separated by commas or white space."""
    return tuple(raw.replace(",", " ").split() if isinstance(raw, str) else raw)


def one_of(*choices: str) -> Callable[[Any], str]:
    def convert(raw: Any) -> str:
        word = str(raw).strip().lower()
        if word not in choices:
            raise ValueError(f"{raw!r} is not one of {', '.join(choices)}")
        return word

    return convert
