"""Decides a file's media type from its first bytes, its name and what its sender says."""

import codecs
import mimetypes
import re

import filetype

from nefertari.fields._file_field import SVG

UNKNOWN = "application/octet-stream"

_ROOT_TAG = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:\s|<\?[^>]*>|<!--(?:(?!-->).)*-->)*"
    rb"<(?:!doctype\s+)?(html|head|body|script|svg)[\s>/]",
    re.IGNORECASE | re.DOTALL,
)
#: Other spellings in use, each with the one that we store.
ALIASES = {
    "image/jpg": "image/jpeg",
    "image/pjpeg": "image/jpeg",
    "image/apng": "image/png",
    "image/vnd.microsoft.icon": "image/x-icon",
    "audio/mp3": "audio/mpeg",
    "audio/x-m4a": "audio/mp4",
    "audio/x-flac": "audio/flac",
    "audio/x-wav": "audio/wav",
    "application/x-gzip": "application/gzip",
    "application/x-zip-compressed": "application/zip",
}
#: Signatures that several types share, each with a pattern of those types.
_CONTAINERS = {
    "application/zip": r"application/(vnd\.(?!ms-(excel|powerpoint)$).+|java-archive|.+\+zip)",
    "application/font-woff": r"font/.+",
    "application/font-sfnt": r"font/.+",
    "audio/ogg": r"(video|application)/ogg",
    "video/mp4": r"audio/mp4",
    "video/webm": r"audio/webm",
}
_MEDIA = ("image/", "audio/", "video/")
_SIGNED = frozenset(ALIASES.get(kind.mime, kind.mime) for kind in filetype.types)
#: Python's own table, since the system's differs from host to host.
_BY_EXTENSION = mimetypes.MimeTypes()


def detect(head: bytes, name: str, declared: str | None) -> tuple[str, str | None]:
    """The media type, and the declared one if a signature has shown the file to be another sort."""
    if root := _ROOT_TAG.match(head):
        return (SVG if root[1].lower() == b"svg" else "text/html"), None
    declared = None if declared == UNKNOWN else declared
    claims = [ALIASES.get(claim, claim) for claim in (declared, _by_extension(name)) if claim]
    signed = filetype.guess_mime(head) if head else None
    signed = None if signed in (None, UNKNOWN) else ALIASES.get(signed, signed)
    is_text = _is_text(head)
    # "BMW,3" is no bitmap, and a program does not start with every "MZ".
    is_prose = is_text and signed != "application/pdf" and claims and claims[0].startswith("text/")
    if signed and not is_prose:
        for claim in claims:
            if re.fullmatch(_CONTAINERS.get(signed, ""), claim):
                return claim, None
        is_same_sort = not declared or declared.partition("/")[0] == signed.partition("/")[0]
        return signed, None if is_same_sort else declared
    for claim in claims:
        if claim.startswith("text/") or claim.endswith(("/json", "/xml", "+json", "+xml")):
            if is_text and (claim != SVG or b"<svg" in head):
                return claim, None
        elif claim not in _SIGNED and not claim.startswith(_MEDIA if is_text else "image/"):
            return claim, None
    return ("text/plain" if is_text and head else UNKNOWN), None


def _by_extension(name: str) -> str | None:
    return _BY_EXTENSION.types_map[True].get("." + name.rpartition(".")[2].lower())


def _is_text(head: bytes) -> bool:
    """In any encoding: UTF-16 has a mark, and the others have few control characters."""
    has_mark = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return has_mark or not re.search(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]", head)
