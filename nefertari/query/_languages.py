"""Each language's Snowball stemmer and stop words. The libraries load at the first use."""

import functools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from nefertari._core.settings import Setting
from nefertari.query._analysis import tokens

if TYPE_CHECKING:
    from nefertari.fields import Field

#: As a field's `language`: no stemming, whatever `search.language` says.
NO_LANGUAGE = "none"

_CACHED_WORDS = 10_000


# Tantivy has Snowball's lists for other languages, but only 33 words of English.
_ENGLISH_STOP_WORDS = """
    a an the this that these those some any each every either neither both all other another such
    no not nor only own same so than too very just also more most few
    i me my mine myself we us our ours ourselves you your yours yourself yourselves he him his
    himself she her hers herself it its itself they them their theirs themselves
    what which who whom whose when where why how there here
    am is are was were be been being have has had having do does did doing
    can cannot could shall should will would may might must ought
    and but if or because as until while whether then once again further
    of at by for with about against between into through during before after above below to from
    up down in out on off over under upon within
    i'm i've i'd i'll we're we've we'd we'll you're you've you'd you'll he's he'd he'll she's she'd
    she'll it's they're they've they'd they'll that's there's here's what's who's when's where's
    why's how's let's isn't aren't wasn't weren't hasn't haven't hadn't doesn't don't didn't won't
    wouldn't shan't shouldn't can't couldn't mustn't
"""


class Language:
    """Stems and stop words. It takes words in lower case with their accents, as stemmers need."""

    def __init__(self, name: str) -> None:
        import Stemmer

        self.name = name
        #: Changes whenever a text's stems could.
        self.version = f"{name}/{Stemmer.version()}"
        #: Whether a word that is typed without its accents may get another stem.
        self.stems_by_accents = name != "english"
        self._stemmer = Stemmer.Stemmer(name, 0)
        self._lock = threading.Lock()  # stemmers and analysers have state
        self.stem = functools.lru_cache(_CACHED_WORDS)(self._stem)
        self.is_stop_word = self._stop_word_test()

    def _stop_word_test(self) -> Callable[[str], bool]:
        if self.name == "english":
            return frozenset(_ENGLISH_STOP_WORDS.split()).__contains__
        import tantivy

        builder = tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.raw())
        try:
            analyzer = builder.filter(tantivy.Filter.stopword(self.name)).build()
        except ValueError:  # no list: BM25 gives common words little weight anyway
            return frozenset().__contains__

        @functools.lru_cache(_CACHED_WORDS)
        def is_stop_word(word: str) -> bool:
            with self._lock:
                return not analyzer.analyze(word)

        return is_stop_word

    def _stem(self, word: str) -> str:
        """The word's stem, as one folded token."""
        with self._lock:
            stem = self._stemmer.stemWord(word)
        return next(iter(tokens(stem) or tokens(word)), "")


@functools.cache
def language_named(name: str) -> Language:
    return Language(name)


def language_names() -> list[str]:
    import Stemmer

    return [name for name in Stemmer.algorithms() if "porter" not in name]


def check_language(raw: Any) -> str | None:
    """A language's name, or None for no language. Raises ValueError."""
    if (name := str(raw).strip().lower()) in ("", NO_LANGUAGE):
        return None
    if name not in language_names():
        raise ValueError(f"{raw!r} is not one of: {', '.join([*language_names(), NO_LANGUAGE])}")
    return name


LANGUAGE = Setting("search.language", None, check_language)


def language_of(field: "Field", default: str | None) -> Language | None:
    """The field's own language, or else the app's. Start-up reports an unknown one."""
    try:
        name = check_language(field.text_options.get("language", default or NO_LANGUAGE))
    except ValueError:
        name = default
    return language_named(name) if name else None
