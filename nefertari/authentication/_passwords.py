"""Hashing and checking passwords.

Logins hang on the hash's salt. A new password gets a new salt, which ends them, and a stronger
hash of the same password keeps it, which does not. So the users table needs no further column.
"""

import base64
import functools
import hashlib
import re
import secrets
import time
from collections.abc import Mapping
from typing import Any

import argon2
import bcrypt
from pyramid.exceptions import ConfigurationError

from nefertari._core.settings import Setting, count
from nefertari.authentication._normalization import composed, spellings
from nefertari.backend._app import current_app

MEMORY_COST = Setting("auth.argon2.memory_cost", 19456, count)
TIME_COST = Setting("auth.argon2.time_cost", 2, count)

_BCRYPT = re.compile(r"\$2[aby]\$\d\d\$([./A-Za-z0-9]{22})[./A-Za-z0-9]{31}")
_ARGON2 = re.compile(r"\$argon2(?:id|i|d)\$v=\d+\$[\w=,]+\$([+/A-Za-z0-9]{11,})\$[+/A-Za-z0-9]+")
_ANY_HASH = re.compile(r"(?=.{40})(\$[\w-]+|pbkdf2\w*)\$\S+")
_BCRYPT_LIMIT = 72
_UNUSABLE = "$none$"
#: A salt is these random bytes, then the format, then the time at which the password was set.
_RANDOM_BYTES = 16
_SALT_FORMAT = b"\x01"
_TIME_BYTES = 5


def hasher_for(settings: Mapping[str, Any]) -> argon2.PasswordHasher:
    memory, passes = MEMORY_COST(settings), TIME_COST(settings)
    if not (8 <= memory < 2**32 and 1 <= passes < 2**32):
        raise ConfigurationError(
            f"{MEMORY_COST.name} must be at least 8 (KiB), and {TIME_COST.name} at least 1"
        )
    return argon2.PasswordHasher(time_cost=passes, memory_cost=memory, parallelism=1)


def _hasher() -> argon2.PasswordHasher:
    try:
        settings = current_app().settings
    except ConfigurationError:  # a script may hash a password before it has an app
        settings = {}
    return hasher_for(settings)


def _bytes(password: str) -> bytes:
    return password.encode("utf-8", "surrogatepass")


def hash_password(password: str) -> str:
    now = int(time.time()).to_bytes(_TIME_BYTES, "big")
    salt = secrets.token_bytes(_RANDOM_BYTES) + _SALT_FORMAT + now
    return _hasher().hash(_bytes(composed(password)), salt=salt)


def verify(stored: str | None, password: str) -> bool:
    """Whether the password is right. Without a usable hash it takes as long to say no."""
    return any(_verify_exactly(stored, spelling) for spelling in spellings(password))


def _verify_exactly(stored: str | None, password: str) -> bool:
    try:
        if stored and _BCRYPT.fullmatch(stored):
            return bcrypt.checkpw(_bytes(password)[:_BCRYPT_LIMIT], stored.encode())
        if stored and _ARGON2.fullmatch(stored):
            return _hasher().verify(stored, _bytes(password))
    except (argon2.exceptions.VerificationError, ValueError):
        return False
    hash_password(password)
    return False


def strengthened(stored: str, password: str) -> str | None:
    """A hash by today's settings to replace `stored`, or None if that is one."""
    hasher = _hasher()
    if stored.startswith("$argon2id$"):
        used = argon2.extract_parameters(stored)
        if (used.memory_cost, used.time_cost) == (hasher.memory_cost, hasher.time_cost):
            return None
    return hasher.hash(_bytes(composed(password)), salt=_salt(stored))


def unusable_hash() -> str:
    """What to store for a user who has no password. Nothing verifies against it."""
    return _UNUSABLE + secrets.token_hex(20)


def is_unusable(stored: str | None) -> bool:
    return (stored or "").startswith(_UNUSABLE)


def looks_hashed(value: str) -> bool:
    return bool(_ANY_HASH.fullmatch(value))


@functools.lru_cache(maxsize=1000)
def stamp(stored: str | None) -> str:
    """A word that changes when the password does, and tells nothing about it."""
    return "pw1-" + hashlib.sha256(_salt(stored or "")).hexdigest()[:20]


def set_at(stored: str | None) -> int:
    """When the password was set, in Unix time. 0 for a hash that was made elsewhere."""
    tail = _salt(stored or "")[_RANDOM_BYTES:]
    is_ours = len(tail) == 1 + _TIME_BYTES and tail.startswith(_SALT_FORMAT)
    return int.from_bytes(tail[1:], "big") if is_ours else 0


def _salt(stored: str) -> bytes:
    if found := _BCRYPT.fullmatch(stored):
        return _decode(found[1].replace(".", "+"))
    if (found := _ARGON2.fullmatch(stored)) and len(found[1]) % 4 != 1:
        return _decode(found[1])
    return hashlib.sha256(_bytes(stored)).digest()


def _decode(text: str) -> bytes:
    return base64.b64decode(text + "==")


class PasswordManager:
    """Hashes and checks passwords, with the method names of cryptacular's managers."""

    def encode(self, text: str) -> str:
        """The Argon2id hash of a password, with a new salt."""
        return hash_password(text)

    def check(self, encoded: str, text: str) -> bool:
        """Whether `text` is the password of the hash `encoded`."""
        return verify(encoded, text)

    def match(self, encoded: str) -> bool:
        """Whether this is a hash that `check` understands."""
        return bool(_BCRYPT.fullmatch(encoded) or _ARGON2.fullmatch(encoded))
