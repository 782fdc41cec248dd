"""Markdown tables of figures."""

from collections.abc import Iterable
from statistics import median


def round_ratios(ours: list[float], theirs: list[float]) -> list[float]:
    return [own / other for own, other in zip(ours, theirs, strict=True)]


def with_spread(figures: list[float], form: str) -> str:
    middle = median(figures)
    return f"{middle:{form}} ±{(max(figures) - min(figures)) / 2 / middle:.0%}"


def verdict(is_met: bool) -> str:
    return "yes" if is_met else "**no**"


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
