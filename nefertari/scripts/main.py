"""The `nefertari` command."""

from importlib import import_module

import click

from nefertari import __version__

_COMMANDS = ("check", "createuser", "files", "index", "migrate", "post2api", "worker")


class _LazyGroup(click.Group):
    """Imports only the command that runs."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        found: click.Command = import_module(f"nefertari.scripts.{cmd_name}").command
        return found


@click.group(cls=_LazyGroup, name="nefertari")
@click.version_option(__version__)
def command() -> None:
    """Look after a Nefertari app."""
