"""The settings of outgoing mail, and its addresses."""

import re
from collections.abc import Mapping
from email.utils import parseaddr
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from nefertari._core.settings import Setting

_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~.\x80-\U0010ffff-]+"
_MAILBOX = re.compile(rf"({_ATOM})@([A-Za-z0-9_.\x80-\U0010ffff-]+)")
LONGEST_ADDRESS = 254


class MailServer(NamedTuple):
    host: str
    port: int
    has_implicit_tls: bool
    #: The name and the password.
    login: tuple[str, str] | None


def mailbox(address: str) -> str:
    """The address as SMTP takes it. Raises ValueError unless it is exactly one plain address."""
    found = len(address) <= LONGEST_ADDRESS and _MAILBOX.fullmatch(address)
    if not found or not address.isprintable():
        raise ValueError(f"{address!r} is not an email address")
    # Python's "idna" codec is of 2003, and would send straße.de's mail to strasse.de.
    labels = (
        label if label.isascii() else "xn--" + label.lower().encode("punycode").decode()
        for label in found[2].split(".")
    )
    return f"{found[1]}@{'.'.join(labels)}"


def _server(raw: Any) -> MailServer:
    # No message quotes the URL, which may hold a password.
    form = "use smtp://host or smtps://name:password@host:port, with the login percent-encoded"
    try:
        url = urlsplit(str(raw))
        port = url.port
    except ValueError:
        raise ValueError(form) from None
    is_bare = url.path in ("", "/") and not url.query and not url.fragment
    if url.scheme not in ("smtp", "smtps") or not url.hostname or not is_bare:
        raise ValueError(form)
    login = (unquote(url.username), unquote(url.password or "")) if url.username else None
    if login and not "".join(login).isascii():
        raise ValueError("the name and the password must be ASCII")
    is_smtps = url.scheme == "smtps"
    usual_port = 465 if is_smtps else 587 if login else 25
    return MailServer(url.hostname, port or usual_port, is_smtps, login)


def _sender(raw: Any) -> tuple[str, str]:
    name, address = parseaddr(str(raw))
    if not str(raw).isprintable() or "@" not in address or not mailbox(address).isascii():
        raise ValueError(f"{raw!r} is not like Shop <shop@example.org>, with ASCII before the @")
    return name, mailbox(address)


def _public_url(raw: Any) -> str:
    if not re.fullmatch(r"https?://[^\s/?#@]+(/[^\s?#]*)?", str(raw)):
        raise ValueError(f"{raw!r} is not a URL such as https://example.org/api")
    return str(raw).rstrip("/")


MAIL_URL: Setting[MailServer | None] = Setting("mail.url", None, _server)
SENDER: Setting[tuple[str, str] | None] = Setting("mail.sender", None, _sender)
TEMPLATES = Setting("mail.templates", "", str)
PUBLIC_URL = Setting("nefertari.public_url", "", _public_url)


def site_name(settings: Mapping[str, Any]) -> str:
    return urlsplit(PUBLIC_URL(settings)).hostname or "localhost"
