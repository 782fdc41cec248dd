"""A real SMTP server on loopback, and what it has received."""

import asyncio
import concurrent.futures
import email
import email.policy
import re
import socket
import threading

from aiosmtpd.smtp import SMTP, AuthResult

from nefertari.authentication._mail_queue import _PREFIX
from tests.support.processes import until

PUBLIC_URL = "https://shop.example.org/api"


def queued(api):
    return api.nefertari.store.notes.list(_PREFIX)


def token_in(message):
    return re.search(r"token=(\w+)", message.get_body(("plain",)).get_content())[1]


class MailServer:
    """`smtps` is a TLS context. Other options go to aiosmtpd, as `tls_context` for STARTTLS."""

    def __init__(self, smtps=None, **options):
        self.messages, self.logins, self.recipients = [], [], []
        #: What to answer to a recipient.
        self.reply = "250 OK"
        self._options = {"enable_SMTPUTF8": True, "authenticator": self._log_in, **options}
        listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{listener.getsockname()[1]}"
        self.settings = {"mail.url": f"smtp://{self.address}", "nefertari.public_url": PUBLIC_URL}
        self._stop = concurrent.futures.Future()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve(listener, smtps)])

    async def _serve(self, listener, smtps):
        server = await asyncio.get_running_loop().create_server(
            lambda: SMTP(self, hostname="test", **self._options), sock=listener, ssl=smtps
        )
        await asyncio.wrap_future(self._stop)
        server.close()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stop.set_result(None)
        self._thread.join()

    def _log_in(self, server, session, envelope, mechanism, login):
        self.logins.append((login.login.decode(), login.password.decode()))
        return AuthResult(success=True)

    async def handle_RCPT(self, server, session, envelope, address, options):
        reply = self.reply
        self.recipients.append(address)
        envelope.rcpt_tos.append(address)
        return reply

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_string(envelope.content.decode(), policy=email.policy.default)
        message.recipients = envelope.rcpt_tos
        self.messages.append(message)
        return "250 OK"

    def take(self, api):
        """The messages since the last call, once the app's queue is empty."""
        until(lambda: not queued(api), "the mail is sent")
        taken, self.messages = self.messages, []
        return taken

    def token(self, api):
        (message,) = self.take(api)
        return token_in(message)
