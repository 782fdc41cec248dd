"""`nefertari createuser`: add an account, such as the first admin."""

import sys

import click
import transaction

from nefertari.authentication import _passwords
from nefertari.authentication._normalization import normalize_login
from nefertari.authentication._processors import stored_password
from nefertari.authentication.models import _user_model
from nefertari.scripts._bootstrap import config_option, open_app


@click.command("createuser")
@config_option
@click.argument("name", required=False, metavar="[USERNAME]")
@click.option("--username", help="The same as USERNAME.")
@click.option("--email", help="The user's address.")
@click.option("--password", help="Other users of the machine can see this; prefer the prompt.")
@click.option("--admin", is_flag=True, help="Put the user in the admin group.")
def command(
    config: str,
    name: str | None,
    username: str | None,
    email: str | None,
    password: str | None,
    admin: bool,
) -> None:
    """Create a user. What is left out is asked for, or read a line each from standard input."""
    with open_app(config) as app:
        if not app.auth:
            raise click.ClickException(f"{config} does not set auth = true")
        model = _user_model(app.settings)
        username = normalize_login(name or username or _ask("Username"))
        email = normalize_login(email or _ask("Email"))
        password = password or _ask("Password", secret=True)
        # What is typed is a password, even if it looks like a hash.
        is_hash_like = _passwords.looks_hashed(password)
        hashed = (
            _passwords.hash_password(password) if is_hash_like else stored_password(model, password)
        )
        with transaction.manager:
            user = model(username=username, email=email, password=hashed)
            if admin:
                user.groups = ["admin"]
            user.save()
    click.echo(f"Created {'admin' if admin else 'user'} {username}")


def _ask(label: str, secret: bool = False) -> str:
    if sys.stdin.isatty():
        return str(click.prompt(label, hide_input=secret, confirmation_prompt=secret))
    if line := sys.stdin.readline().rstrip("\r\n"):
        return line
    raise click.ClickException(f"No {label.lower()} was given: pass --{label.lower()}")
