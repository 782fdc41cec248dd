"""`nefertari.post2api`: send the records of a file to a collection."""

import contextlib
import gc
import io
import sqlite3
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from nefertari._importer._describing import TYPES
from nefertari._importer._http import ApiClient
from nefertari._importer._job import Job
from nefertari._importer._login import log_in, use_token
from nefertari._importer._reading import FORMATS
from nefertari._importer._records import FileOptions, ImportAborted
from nefertari._importer._spellings import DATE_ORDERS, DECIMAL_MARKS
from nefertari._importer._unpacking import unpacked

_VISIBLE = "Other users of the machine can see this option; prefer"
_INTERRUPTED = 130


def _encoding(context: click.Context, option: click.Parameter, name: str | None) -> str | None:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=name or "utf-8")
    except LookupError:
        raise click.BadParameter(f"{name!r} is not a text encoding, such as cp1252") from None
    return name


def _delimiter(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    if text in ("tab", r"\t"):
        return "\t"
    if text is not None and (len(text) != 1 or text in '"\r\n '):
        raise click.BadParameter("must be one character, such as ';', or the word tab")
    return text


def _pairs(context: click.Context, option: click.Parameter, texts: list[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        column, _, value = text.rpartition("=")
        if not (column and value):
            raise click.BadParameter(f"{text!r} is not of the form {option.metavar}")
        if option.name == "types" and value not in TYPES:
            raise click.BadParameter(f"{value!r} is not one of {', '.join(TYPES)}")
        pairs[column] = value
    return pairs


@click.command("post2api", context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "-f",
    "--file",
    required=True,
    type=click.Path(exists=True, dir_okay=False, allow_dash=True),
    help="JSON, JSON Lines, CSV or .xlsx, gzipped or not; - for standard input.",
)
@click.option("-u", "--url", required=True, help="The collection, or .../users/{username}/profile.")
@click.option(
    "--login", "--user", "--username", "user", envvar="NEFERTARI_LOGIN", help="Log in as this user."
)
@click.option(
    "--password", envvar="NEFERTARI_PASSWORD", help=f"{_VISIBLE} the prompt or NEFERTARI_PASSWORD."
)
@click.option("--token", envvar="NEFERTARI_TOKEN", help=f"{_VISIBLE} NEFERTARI_TOKEN.")
@click.option("--login-url", help="Where to log in, if not at auth/login, login or auth/token.")
@click.option(
    "--rejects",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Where rejected records go; by default beside the file.",
)
@click.option(
    "--upsert", metavar="FIELD", help="Update the rows that match in this key or unique field."
)
@click.option(
    "--batch-size",
    type=click.IntRange(1),
    help="Records in one request; by default 500, rising to 5,000 if the server is quick.",
)
@click.option(
    "--retries",
    type=click.IntRange(0),
    default=6,
    show_default=True,
    help="Further attempts at one request.",
)
@click.option(
    "--timeout",
    type=click.FloatRange(0.01, 86_400),
    default=120,
    show_default=True,
    help="Seconds to wait for an answer.",
)
@click.option("--start-over", is_flag=True, help="Forget what an earlier run has created.")
@click.option("--dry-run", is_flag=True, help="Print the records as JSON Lines, and send none.")
@click.option("--format", type=click.Choice(FORMATS), help="By default from the name or content.")
@click.option("--encoding", callback=_encoding, help="The file's code page, such as cp1252.")
@click.option("--delimiter", callback=_delimiter, help="What separates cells.")
@click.option("--header-line", type=click.IntRange(1), help="The line with the column names.")
@click.option("--sheet", metavar="NAME", help="The workbook's sheet, if several could be meant.")
@click.option("--records", metavar="KEY", help="Where a JSON object has its list of records.")
@click.option("--date-order", type=click.Choice(DATE_ORDERS), help="How to read 03/04/2024.")
@click.option(
    "--years-from",
    type=click.IntRange(100, 9900),
    help="The earliest year that two digits can mean.",
)
@click.option("--decimal", type=click.Choice(DECIMAL_MARKS), help="The decimal mark.")
@click.option("--list-separator", help="What separates the items in a list's cell.")
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="COLUMN=FIELD",
    callback=_pairs,
    help="Send a column as this field.",
)
@click.option(
    "--type",
    "types",
    multiple=True,
    metavar="COLUMN=TYPE",
    callback=_pairs,
    help=f"Read a column as one of: {', '.join(TYPES)}.",
)
@click.option("--ignore", multiple=True, metavar="COLUMN", help="Leave a column out.")
@click.option("--null", "nulls", multiple=True, metavar="TEXT", help="Read this cell as empty.")
@click.option("--verbatim", is_flag=True, help="Keep the spaces round cells.")
def command(
    file: str,
    url: str,
    user: str | None,
    password: str | None,
    token: str | None,
    login_url: str | None,
    rejects: Path | None,
    upsert: str | None,
    batch_size: int | None,
    retries: int,
    timeout: float,
    start_over: bool,
    dry_run: bool,
    **reading: Any,
) -> None:
    """POST the records of a file to an API.

    Exits with 0 if every record arrived, 1 if some did not, and 2 if the import was stopped.
    """
    client = ApiClient(url, timeout)
    user, password = user or client.user, password or client.password
    upsert = client.upsert if upsert is None else upsert
    if token and not (user and password):
        use_token(client, token, user)
    elif user:
        log_in(client, user, password or _ask_password(user), login_url)
    try:
        with unpacked(file) as (path, name), _rare_garbage_collection():
            job = Job(path, name, client, FileOptions(**reading), rejects, upsert)
            is_complete = job.preview() if dry_run else job.run(batch_size, retries, start_over)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:
        raise  # Click ends quietly
    except (OSError, sqlite3.Error) as error:
        raise ImportAborted(str(error)) from None
    sys.exit(0 if is_complete else 1)


def _ask_password(user: str) -> str:
    if not sys.stdin.isatty():
        raise ImportAborted("There is no terminal to ask for the password: set NEFERTARI_PASSWORD")
    return click.prompt(f"Password for {user}", hide_input=True, err=True)


@contextlib.contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Records hold no cycles, and looking for some in each batch takes a fifth of the time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
