"""A text's values in the columns of its words, their forms and stems, and its order."""

import functools
from typing import Any, NamedTuple

from nefertari.query import _forms
from nefertari.query._analysis import SORTED_LENGTH, alphabetical_form, tokens
from nefertari.query._html import visible_text
from nefertari.query._languages import Language

#: Forms and stems come from this many characters of a field, which bounds the work for a huge one.
_MAX_ANALYSED = 200_000
#: Many fields repeat a few short values, such as a country or a brand.
_CACHED_VALUES = 1000
_LONGEST_CACHED = 100


class TextColumns(NamedTuple):
    """The columns that a text field has beside that of its exact values. It may lack any."""

    words: str | None = None
    #: The words' other forms, if `_search` can look in the field; and with a language, their stems.
    forms: str | None = None
    stems: str | None = None
    #: The folded text, for an alphabetical sort.
    order: str | None = None


class TextAnalyser:
    """Fills one field's `TextColumns`."""

    def __init__(self, columns: TextColumns, language: Language | None, is_html: bool) -> None:
        self.columns = columns
        #: Changes whenever a text's forms or stems could.
        self.version = f"{_forms.VERSION} {language and language.version} {is_html}"
        self._language = language
        self._is_html = is_html
        self._cached = functools.lru_cache(_CACHED_VALUES)(self._analyse)

    def one(self, text: str) -> dict[str, str]:
        """The values by column. Rows share the result, so it must not be altered."""
        return self._cached(text) if len(text) <= _LONGEST_CACHED else self._analyse(text)

    def several(self, texts: list[str]) -> dict[str, Any]:
        """The same for a field with several values. Only their words are kept apart."""
        analysed, left = [], _MAX_ANALYSED
        for text in texts:
            analysed.append(self.one(text) if left > 0 else self._analyse(text, 0))
            left -= len(text)
        words, forms, stems, _ = self.columns
        values: dict[str, Any] = {words: [each[words] for each in analysed]} if words else {}
        for column in filter(None, (forms, stems)):
            values[column] = " ".join([each[column] for each in analysed if each[column]])
        return values

    def _analyse(self, text: str, most: int = _MAX_ANALYSED) -> dict[str, str]:
        words, forms, stems, order = self.columns
        shown = visible_text(text) if self._is_html else text
        folded = " ".join(found := tokens(shown))
        values = {words: folded} if words else {}
        if order:
            values[order] = alphabetical_form(text) if self._is_html else folded[:SORTED_LENGTH]
        if len(shown) > most:
            found = tokens(shown := shown[:most])
        if forms:
            values[forms] = " ".join(_forms.forms(shown, found))
        if stems and self._language:
            values[stems] = _forms.stems(shown, self._language)
        return values
