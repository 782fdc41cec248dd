"""Turns the names in a database into those of Python and of URLs, and recognises secrets."""

import keyword
import re
import unicodedata
from collections.abc import Iterable
from itertools import count
from typing import Any

import inflection

from nefertari.schema._checks import _CALLED_METHODS
from nefertari.schema._names import _RESERVED

#: With what the class body itself needs, and a name that linters refuse.
_NOT_FOR_FIELDS = {*_RESERVED, *_CALLED_METHODS, "q", "eng", "int", "list", "uuid", "l", "mro"}
#: Words that the rules for English would change wrongly.
_INVARIABLE = re.compile(r"(data|media|staff|info|news|series|[^a-z])$")
_SINGULAR = re.compile(r"(ss|[^aeon]us|bonus|is|gas|alias|canvas|atlas|lens|criteria|sms|dns)$")
_PLURALS = {
    **{f"{word}s": word for word in ("cookie", "cache", "base", "human", "quota", "drive", "menu")},
    **{f"{word}es": word for word in ("tax", "campus", "bonus", "gas", "canvas", "hero", "lens")},
    **{f"{word}s": word for word in ("leave", "move", "wave", "curve", "api", "sku", "emoji")},
}

_SECRET = re.compile(
    r"(^|_)("
    r"\w*pass(word|wd|phrase|code)s?\w*|pass|pass_?hash|pwd?|pw_?hash|\w*secrets?|\w*tokens?|salt"
    r"|credentials?|t?otp|jwt|ssn|social_security|cvv2?|cvc|pin|nonce|encrypted|security_stamp"
    r"|(api|access|private|session|auth|signing|encryption|license|activation|reset|master|app)"
    r"_?keys?|session_data|(credit_?card|card|cc)_?(number|num|no)|credit_card$|security_answer"
    r"|(recovery|backup|reset|verification|confirmation|activation|auth|mfa|2fa|security)_codes?"
    r"|passwort|kennwort|wachtwoord|mot_de_passe|contrase[nñ]a|senha"
    r"|(remember|activation|reset|key)_(digest|hash)|hashed"
    r")(_?\d*$|_)"
)
#: A fact about a secret is none.
_ABOUT_A_SECRET = re.compile(r"_(at|on|count|type|name|length|used|limit|enabled|required)$")
_SECRET_NUMBER = re.compile(r"(^|_)(pin|t?otp|ssn|cvv2?|cvc|pass\w*|\w*code|number|num|no|secret)$")
_TABLE_OF_SECRETS = re.compile(r"(^|_)(\w*token|session|secret|credential|api_?key|password)s?$")
_SECRET_IN_SUCH_TABLE = ("key", "sid", "value", "code", "hash", "digest", "data", "payload", "sess")
#: Password hashes and private keys.
_SECRET_VALUE = re.compile(
    r"\$(2[abxy]|argon2\w*|scrypt|pbkdf2[\w-]*|[156y])\$|(pbkdf2|scrypt|bcrypt|argon2)\w*[$:]"
    r"|-----BEGIN [A-Z ]*PRIVATE KEY"
)


def snake(name: str) -> str:
    """The name's words in lower case, joined by `_`. It may be empty, or begin with a digit."""
    name = unicodedata.normalize("NFKC", name).replace("%", " percent ").replace("#", " number ")
    name = re.sub(r"(?<=[A-Z]{2})s(?![a-z])", "S", name)  # URLs, IDs
    marked = "".join(
        f"_{letter}" if _begins_word(name, at) else letter for at, letter in enumerate(name)
    )
    text = unicodedata.normalize("NFKC", marked.lower())
    return "_".join(
        "".join(c if f"a{c}".isidentifier() and c != "_" else " " for c in text).split()
    )


def _begins_word(name: str, at: int) -> bool:
    before, after = name[at - 1 : at], name[at + 1 : at + 2]
    is_after_word = before.islower() or before.isdigit() or (before.isupper() and after.islower())
    return name[at].isupper() and is_after_word


def singular(name: str) -> str:
    stem, _, word = name.rpartition("_")
    if word in _PLURALS:
        word = _PLURALS[word]
    elif word.endswith(("s", "people", "children")) and len(word) > 2:
        is_kept = _INVARIABLE.search(word) or _SINGULAR.search(word)
        word = word if is_kept else inflection.singularize(word)
    return f"{stem}_{word}" if stem else word


def plural(name: str) -> str:
    stem, _, word = name.rpartition("_")
    if singular(word) == word and not _INVARIABLE.search(word):
        listed = (many for many, one in _PLURALS.items() if one == word)
        many = next(listed, inflection.pluralize(word))
        word = f"{word}s" if many == word and word.endswith("a") else many
    return f"{stem}_{word}" if stem else word


def identifier(name: str, prefix: str) -> str:
    """A name in snake case that Python takes. `prefix` goes before one that cannot begin so."""
    words = snake(name)
    return words if words.isidentifier() else f"{prefix}_{words}".rstrip("_")


def field_name(name: str) -> str:
    name = identifier(name, "column")
    return f"{name}_" if keyword.iskeyword(name) or name in _NOT_FOR_FIELDS else name


def class_name(member: str) -> str:
    name = "".join(word[:1].upper() + word[1:] for word in member.split("_"))
    return unicodedata.normalize("NFKC", name)


def claim(taken: set[str], *wishes: str) -> str:
    """Take the first of these names that is free, or else the last with a number."""
    numbered = (f"{wishes[-1].rstrip('_')}_{number}" for number in count(2))
    name = next(name for names in (wishes, numbered) for name in names if name not in taken)
    taken.add(name)
    return name


def is_secret_name(name: str, is_number: bool = False) -> bool:
    words = snake(name)
    if not _SECRET.search(words) or _ABOUT_A_SECRET.search(words):
        return False
    return not is_number or bool(_SECRET_NUMBER.search(words))


def is_secret_text(table: str, columns: Iterable[str], name: str, values: list[Any]) -> bool:
    """Whether a column of text or bytes looks like a secret, by its table or by its values."""
    if _TABLE_OF_SECRETS.search(snake(table)):
        # The key of a login is the login. A conference's sessions do not expire.
        expires = any(re.search("expir|last_activity", snake(column)) for column in columns)
        is_login = "session" in snake(table)
        own = (*_SECRET_IN_SUCH_TABLE, *["id", "session_id"] * is_login)
        if snake(name) in own and (expires or not is_login):
            return True
    return any(isinstance(value, str) and _SECRET_VALUE.match(value) for value in values)
