"""Builds a message and hands it to an SMTP server."""

import smtplib
import ssl
from contextlib import closing, suppress
from email import policy
from email.header import Header
from email.message import EmailMessage
from email.utils import formataddr, formatdate, make_msgid

from nefertari.authentication._mail_queue import Undeliverable
from nefertari.authentication._mail_settings import MailServer
from nefertari.authentication._mail_templates import Content

_TIMEOUT = 20
_LONGEST_LINE = 900
#: Headers are written as they are set. Parsing them would decode `=?utf-8?q?=0A?=` in users' text.
_POLICY = policy.SMTPUTF8.clone(refold_source="none")


def send(server: MailServer, sender: tuple[str, str], recipient: str, content: Content) -> None:
    """Raises Undeliverable if the server refuses this mail for good, and else OSError."""
    message = _message(sender, recipient, content)
    options = [] if recipient.isascii() else ["SMTPUTF8"]
    with closing(_connect(server)) as smtp:
        _secure(smtp, server)
        if options and not smtp.has_extn("smtputf8"):
            raise Undeliverable("the server lacks SMTPUTF8, which this address needs")
        try:
            smtp.sendmail(sender[1], [recipient], message, options)
        except smtplib.SMTPRecipientsRefused as error:
            if error.recipients[recipient][0] >= 500:
                raise Undeliverable(error) from error
            raise
        except smtplib.SMTPDataError as error:
            if error.smtp_code >= 500:
                raise Undeliverable(error) from error
            raise
        with suppress(OSError):  # the mail is accepted, and must not be sent again
            smtp.quit()


def _connect(server: MailServer) -> smtplib.SMTP:
    if server.has_implicit_tls:
        context = ssl.create_default_context()  # smtplib's own verifies nothing
        return smtplib.SMTP_SSL(server.host, server.port, timeout=_TIMEOUT, context=context)
    return smtplib.SMTP(server.host, server.port, timeout=_TIMEOUT)


def _secure(smtp: smtplib.SMTP, server: MailServer) -> None:
    smtp.ehlo_or_helo_if_needed()
    if not server.has_implicit_tls:
        if smtp.has_extn("starttls"):
            smtp.starttls(context=ssl.create_default_context())
            smtp.ehlo()
        elif server.login:
            raise smtplib.SMTPException("the server has no STARTTLS, so the login was not sent")
    if server.login:
        smtp.login(*server.login)


def _message(sender: tuple[str, str], recipient: str, content: Content) -> bytes:
    message = EmailMessage(_POLICY)
    is_plain = content.subject.isascii() and "=?" not in content.subject
    is_plain = is_plain and len(content.subject) < _LONGEST_LINE
    headers = {
        "From": formataddr(sender),
        "To": recipient,
        "Subject": Header(
            content.subject, "ascii" if is_plain else "utf-8", 76, "Subject"
        ).encode(),
        "Date": formatdate(usegmt=True),
        "Message-ID": make_msgid(domain=sender[1].rpartition("@")[2]),
        "Auto-Submitted": "auto-generated",
    }
    for name, value in headers.items():
        message.set_raw(name, value)
    message.set_content(content.text, cte=_transfer_encoding(content.text))
    if content.html is not None:
        message.add_alternative(content.html, "html", cte=_transfer_encoding(content.html))
    return message.as_bytes()


def _transfer_encoding(text: str) -> str:
    is_plain = text.isascii() and all(len(line) < _LONGEST_LINE for line in text.split("\n"))
    return "7bit" if is_plain else "quoted-printable"
