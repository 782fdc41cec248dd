"""Error messages in the client's language, by way of Pyramid's localizer."""

from typing import Any

from pyramid.i18n import TranslationString, default_locale_negotiator
from pyramid.interfaces import ILocaleNegotiator, ITranslationDirectories

from nefertari._core.settings import Setting, words

LANGUAGES: Setting[tuple[str, ...]] = Setting("available_languages", (), words)

#: Where plain text is looked up. A TranslationString names its own domain.
DOMAIN = "nefertari"


def includeme(config: Any) -> None:
    languages = LANGUAGES(config.get_settings())
    if languages and config.registry.queryUtility(ILocaleNegotiator) is None:
        # Registered at once, so that an app's own negotiator wins without a conflict.
        config.registry.registerUtility(_Negotiator(languages), ILocaleNegotiator)


class _Negotiator:
    def __init__(self, languages: tuple[str, ...]) -> None:
        self.by_tag = {name.replace("_", "-"): name for name in languages}

    def __call__(self, request: Any) -> str | None:
        if (named := default_locale_negotiator(request)) in self.by_tag.values():
            return str(named)
        header = request.accept_language
        if not header:  # absent or invalid
            return None
        return self.by_tag.get(header.lookup(list(self.by_tag), default=""))


def is_translating(request: Any) -> bool:
    return bool(request.registry.queryUtility(ITranslationDirectories))


def translate(request: Any, text: Any) -> Any:
    if not text or not isinstance(text, str):
        return text
    is_marked = isinstance(text, TranslationString)
    if is_translating(request):
        try:
            localizer = request.localizer
        except (ValueError, LookupError, DeprecationWarning):
            pass  # negotiation reads the parameters, which may be what the error is about
        else:
            return str(localizer.translate(text, domain=None if is_marked else DOMAIN))
    return text.interpolate() if is_marked else text  # type: ignore[attr-defined]
