"""Works out a file's date order or decimal mark from the values that show it."""

from collections.abc import Callable
from itertools import combinations

from nefertari._importer._spellings import Readings


class Convention:
    """One column's evidence."""

    def __init__(self, choices: tuple[str, ...], given: str | None) -> None:
        self._given = given
        #: The choices under which every value so far can be read. Empty if the column mixes them.
        self.fitting = set(choices)
        #: For each two choices, the first value that they read differently.
        self._doubts: dict[tuple[str, str], tuple[int, str, Readings]] = {}
        self.left = [given] if given else list(choices)

    def observe(self, line: int, text: str, readings: Readings) -> None:
        if readings:
            self.fitting &= readings.keys()
        for one, other in combinations(readings, 2):
            if readings[one] != readings[other]:
                self._doubts.setdefault((one, other), (line, text, readings))

    def settle(self, *hints: set[str]) -> None:
        """Narrow the choices by the column's own values, then by each hint that agrees."""
        if not self._given and self.fitting:
            for hint in (self.fitting, *hints):
                self.left = [choice for choice in self.left if choice in hint] or self.left

    @property
    def decided(self) -> str | None:
        """The choice, if some value needed one."""
        return self.left[0] if self._doubts and not self._given else None

    def doubt(self, explain: Callable[[str, str], str]) -> tuple[int, str, str] | None:
        """The line and text of a value that is still ambiguous, and what it could be."""
        for pair, (line, text, readings) in self._doubts.items():
            if set(pair) <= set(self.left):
                could_be = (explain(c, readings[c]) for c in self.left if c in readings)
                return line, text, " or ".join(could_be)
        return None

    def choose(self, readings: Readings) -> str | None:
        return next((readings[choice] for choice in self.left if choice in readings), None)


def shared(conventions: list[Convention]) -> set[str]:
    """The choices that fit every column."""
    return set.intersection(*(convention.fitting for convention in conventions))
