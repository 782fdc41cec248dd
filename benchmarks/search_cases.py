"""What people type, each text with the rows that they mean, and how an answer is scored."""

import math
import random
import string
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from benchmarks.cities import City

_CITIES_PER_CASE = 500


class Case(NamedTuple):
    """One kind of search."""

    title: str
    #: Each text, with the keys of the rows that are meant.
    searches: list[tuple[str, set[int]]]
    #: From 0 to 1, given the keys that were found and those that were meant.
    score: Callable[[list[int], set[int]], float]
    #: The format of a mean score.
    form: str
    target: float | None


def in_top_5(found: list[int], meant: set[int]) -> float:
    return float(not meant.isdisjoint(found[:5]))


def ndcg_at_10(found: list[int], meant: set[int]) -> float:
    gains = [1 / math.log2(rank + 2) for rank in range(10)]
    found_gain = sum(gain for gain, key in zip(gains, found, strict=False) if key in meant)
    return found_gain / sum(gains[: len(meant)])


def city_cases(cities: list[City]) -> list[Case]:
    by_size, rng = sorted(cities, key=lambda city: (-city.population, city.id)), random.Random(1)

    def case(title: str, typed: Callable[[str], str | None], target: float) -> Case:
        texts = ((typed(city.name), {city.id}) for city in by_size)
        searches = islice(((text, meant) for text, meant in texts if text), _CITIES_PER_CASE)
        return Case(title, list(searches), in_top_5, ".1%", target)

    largest_by_initial = {city.name[0].lower(): city.id for city in reversed(by_size)}
    letters = [(c, {largest_by_initial[c]}) for c in string.ascii_lowercase]
    return [
        case("The whole name", lambda name: name, 1),
        case("The first 60% of the name", lambda name: name[: math.ceil(len(name) * 0.6)], 0.95),
        case("One typo in the longest word", lambda name: _with_typo(name, rng), 0.99),
        case("Two words without the space", _without_space, 0.997),
        Case("The first letter", letters, in_top_5, ".1%", None),
    ]


def _with_typo(name: str, rng: random.Random) -> str | None:
    """A letter added, dropped, changed or swapped, but not the first, in a word of five or more."""
    word = max(name.split(), key=len)
    if len(word) < 5 or not word.isalpha():
        return None
    at, letter = rng.randrange(1, len(word) - 1), rng.choice(string.ascii_lowercase)
    head, tail = word[:at], word[at:]
    typos = [head + letter + tail, head + tail[1:], head + letter + tail[1:]]
    typos.append(head + tail[1] + tail[0] + tail[2:])
    return name.replace(word, rng.choice([t for t in typos if t != word and len(t) >= 5]), 1)


def _without_space(name: str) -> str | None:
    return name.replace(" ", "") if len(name.split()) == 2 else None


def read_cranfield(folder: Path) -> tuple[list[dict[str, Any]], Case]:
    """The abstracts of `documents.jsonl`, and the questions of `questions.jsonl`."""
    abstracts, questions = (
        [orjson.loads(line) for line in (folder / name).read_bytes().splitlines()]
        for name in ("documents.jsonl", "questions.jsonl")
    )
    searches = [(question["text"], set(question["relevant"])) for question in questions]
    return abstracts, Case("Cranfield's questions, nDCG@10", searches, ndcg_at_10, ".3f", 0.385)
