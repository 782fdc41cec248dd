"""Pairs names that a model change removed with the ones that it added."""

from collections.abc import Callable, Iterable
from difflib import SequenceMatcher


def likely_renames(
    removed: Iterable[str], added: Iterable[str], is_alike: Callable[[str, str], bool]
) -> list[tuple[str, str]]:
    """(old, new) pairs that `is_alike` allows, with each name once and the most similar first."""
    added = list(added)
    candidates = [(old, new) for old in removed for new in added if is_alike(old, new)]
    candidates.sort(key=lambda pair: (-SequenceMatcher(None, *pair).ratio(), pair))
    pairs: list[tuple[str, str]] = []
    for old, new in candidates:
        if all(old != taken and new != given for taken, given in pairs):
            pairs.append((old, new))
    return pairs


def mostly_shared(old: Iterable[str], new: Iterable[str]) -> bool:
    """Whether two models have so many field names in common that they may be one."""
    before, after = set(old), set(new)
    return 2 * len(before & after) > len(before | after)


def field_rename_notice(table: str, old: str, new: str) -> str:
    return f"Was {table}.{old} renamed to {new}? To keep its values, give the field name={old!r}"
