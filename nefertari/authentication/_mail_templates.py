"""The Jinja templates of account mail. A file in `mail.templates` replaces the one of its name."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import jinja2
from pyramid.exceptions import ConfigurationError

from nefertari.authentication._mail_settings import TEMPLATES
from nefertari.authentication._mail_tokens import PURPOSES

_PARTS = ("subject", "txt", "html")
_BUILT_IN = {
    "reset_password.subject": "Reset your password at {{ site }}",
    "reset_password.txt": """\
Someone asked to reset the password of the account "{{ user.username }}" at {{ site }}.
To choose a new one, open this link within 30 minutes:

{{ link }}

If that was not you, ignore this mail. Your password stays as it is.
""",
    "verify_email.subject": "Verify your address at {{ site }}",
    "verify_email.txt": """\
The account "{{ user.username }}" at {{ site }} has given this address.
If that account is yours, open this link within 24 hours:

{{ link }}

If it is not, ignore this mail.
""",
}


class Content(NamedTuple):
    subject: str
    text: str
    html: str | None


class Templates:
    """One app's templates. Raises ConfigurationError if one of its own cannot be read."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        folder = TEMPLATES(settings)
        if folder and not os.path.isdir(folder):
            raise ConfigurationError(f"Setting {TEMPLATES.name}: {folder} is not a folder")
        own = jinja2.FileSystemLoader([folder] if folder else [], encoding="utf-8-sig")
        self._jinja = jinja2.Environment(
            loader=jinja2.ChoiceLoader([own, jinja2.DictLoader(_BUILT_IN)]),
            autoescape=jinja2.select_autoescape(["html"]),
            undefined=jinja2.StrictUndefined,
        )
        for name in (f"{purpose}.{part}" for purpose in PURPOSES for part in _PARTS):
            try:
                self._find(name)
            except (jinja2.TemplateSyntaxError, UnicodeError, OSError) as error:
                raise ConfigurationError(f"Setting {TEMPLATES.name}: {name}: {error}") from None

    def _find(self, name: str) -> jinja2.Template | None:
        try:
            return self._jinja.get_template(name)
        except jinja2.TemplateNotFound:
            return None

    def render(self, purpose: str, **variables: Any) -> Content:
        found = (self._find(f"{purpose}.{part}") for part in _PARTS)
        subject, text, html = (each.render(variables) if each else "" for each in found)
        one_line = "".join(c if c.isprintable() else " " for c in subject)
        return Content(" ".join(one_line.split()), text, html or None)
