"""Finds the tokens within a typo or two of a word, from a copy of a column's vocabulary.

Tantivy's fuzzy query walks much of the term dictionary, which takes milliseconds in a large one.
A copy answers ten times sooner, but holds for one commit only. So it is made in the background,
and until it is ready, or while writes keep outdating it, Tantivy answers.
"""

import functools
import threading
import time
from collections import defaultdict
from collections.abc import Iterable

import tantivy

#: With fewer rows Tantivy is quick enough, and with more tokens a copy takes too much memory.
_FEWEST_ROWS = 1000
_MOST_TOKENS = 500_000
#: The pause after making a copy, as a multiple of the time that it took.
_PAUSE_FACTOR = 20
#: By distance: the shortest word whose parts are sure to hold an undamaged one.
_SHORTEST = {1: 5, 2: 9}
_LONGEST = 50
_CACHED_WORDS = 2000


class Vocabulary:
    """Tokens, grouped by their length and by their start, their end and their middle.

    An edit, even a swap, damages only one of several parts of a word that are a letter apart. So
    a token within one edit shares the word's start or end, and one within two may instead share
    its middle, moved by at most one place.
    """

    def __init__(self, tokens: Iterable[str]) -> None:
        from rapidfuzz.distance import OSA
        from rapidfuzz.process import extract

        self._extract, self._distance = extract, OSA.distance
        groups: dict[tuple[int, int, str], list[str]] = defaultdict(list)
        for token in tokens:
            if _SHORTEST[1] - 1 <= (length := len(token)) <= _LONGEST + 2:
                groups[length, 0, token[:2]].append(token)
                groups[length, -1, token[-2:]].append(token)
                if length >= _SHORTEST[2] - 2:
                    for place in (2, 3, 4):
                        groups[length, place, token[place : place + 2]].append(token)
        self._groups = dict(groups)
        # As a person types, each request repeats the words before the last.
        self._distances = functools.lru_cache(_CACHED_WORDS)(self._find)

    def near(self, word: str, distance: int) -> set[str] | None:
        """The tokens within that many edits, or None if the word is too short or long to tell."""
        if not _SHORTEST[distance] <= len(word) <= _LONGEST:
            return None
        found = self._distances(word)
        return {token for token in found if found[token] <= distance}

    def _find(self, word: str) -> dict[str, float]:
        distance = 2 if len(word) >= _SHORTEST[2] else 1
        parts = [(0, word[:2]), (-1, word[-2:])]
        if distance == 2:
            parts += [(place, word[3:5]) for place in (2, 3, 4)]
        candidates: list[str] = []
        for length in range(len(word) - distance, len(word) + distance + 1):
            for place, letters in parts:
                candidates += self._groups.get((length, place, letters), ())
        found = self._extract(
            word, candidates, scorer=self._distance, score_cutoff=distance, limit=None
        )
        return {token: edits for token, edits, _ in found}


class CopySchedule:
    """Lets one index make one copy at a time, with pauses that keep the cost small."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        #: By column: when the next copy may start.
        self.due: dict[str, float] = {}


class Vocabularies:
    """The copies of one commit's columns."""

    def __init__(self, searcher: tantivy.Searcher, schedule: CopySchedule) -> None:
        self._searcher = searcher
        self._schedule = schedule
        self._is_large = searcher.num_docs >= _FEWEST_ROWS
        self._copies: dict[str, Vocabulary] = {}

    def near(self, column: str, word: str, distance: int) -> set[str] | None:
        """The column's tokens within that many edits of a word, or None if Tantivy must tell."""
        if (copy := self._copies.get(column)) is not None:
            return copy.near(word, distance)
        schedule = self._schedule
        is_due = self._is_large and time.monotonic() >= schedule.due.get(column, 0)
        if is_due and schedule.lock.acquire(blocking=False):
            threading.Thread(target=self._copy, args=[column], name="nefertari-vocabulary").start()
        return None

    def _copy(self, column: str) -> None:
        started, schedule = time.thread_time(), self._schedule
        try:
            schedule.due[column] = float("inf")  # for good, if it is too large or unreadable
            terms = self._searcher.terms_with_prefix(column, "", None, _MOST_TOKENS)
            if len(terms) < _MOST_TOKENS:
                self._copies[column] = Vocabulary(term for term, _ in terms)
                pause = (time.thread_time() - started) * _PAUSE_FACTOR
                schedule.due[column] = time.monotonic() + pause
        except ValueError:
            pass  # a search reports the damage
        finally:
            schedule.lock.release()
