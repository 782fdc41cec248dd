"""A text's values in the columns of its words, their forms and stems, and its order."""

import functools
from typing import NamedTuple

from nefertari.query import _forms
from nefertari.query._analysis import tokens
from nefertari.query._html import visible_text
from nefertari.query._languages import Language

#: Forms and stems come from this many characters of a field, which bounds the work for a huge one.
MAX_ANALYSED = 200_000
#: Many fields repeat a few short values, such as a country or a brand.
_CACHED_VALUES = 1000
_LONGEST_CACHED = 100


class AnalysedText(NamedTuple):
    """One value. Rows share these, so they must not be altered."""

    words: str
    forms: list[str]
    stems: str


class TextAnalyser:
    """Analyses the values of one field."""

    def __init__(self, language: Language | None, is_html: bool) -> None:
        self.language = language
        self.is_html = is_html
        #: Changes whenever a text's forms or stems could.
        self.version = f"{_forms.VERSION} {language and language.version} {is_html}"
        self._cached = functools.lru_cache(_CACHED_VALUES)(self._analyse)

    def one(self, text: str) -> AnalysedText:
        return self._cached(text) if len(text) <= _LONGEST_CACHED else self._analyse(text)

    def several(self, texts: list[str]) -> tuple[list[str], list[str], str]:
        """Each value's words, and the forms and stems of all."""
        analysed, left = [], MAX_ANALYSED
        for text in texts:
            analysed.append(self.one(text) if left > 0 else self._analyse(text, 0))
            left -= len(text)
        forms = {form for each in analysed for form in each.forms}
        stems = " ".join([each.stems for each in analysed if each.stems])
        return [each.words for each in analysed], list(forms), stems

    def _analyse(self, text: str, most: int = MAX_ANALYSED) -> AnalysedText:
        if self.is_html:
            text = visible_text(text)
        words = " ".join(found := tokens(text))
        if len(text) > most:
            found = tokens(text := text[:most])
        stems = _forms.stems(text, self.language) if self.language else ""
        return AnalysedText(words, list(_forms.forms(text, found)), stems)
