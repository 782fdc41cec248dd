"""Runs the examples of the README, of CONTRIBUTING.md and of each page under docs/.

On a page, top to bottom: `ini` blocks before the first `python` block are the app's settings;
`python` blocks run in one namespace that has `eng`, `config` and `root`; and each `$ curl` in a
`console` block must give the JSON or text below it. `<!-- not run -->` marks a fragment.
The app has the 1.1 defaults and a cheap embedding model, unless the page sets others. The tutorial
is followed in a real project instead.
"""

import configparser
import json
import re
import shlex
import sys
import textwrap
import types
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

import click
import pytest
import transaction
from pyramid.config import Configurator
from webtest import TestApp

from nefertari.scripts import main, pcreate
from tests.files.support import MULTIPART, PNG, form
from tests.support import embedding
from tests.support.backends import ROOT
from tests.support.processes import until
from tests.support.projects import edit_ini, pserve, run

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"^(<!-- not run -->\n)? *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
BACK_END_SETTINGS = ("sqlalchemy.", "mongodb.", "nefertari.engine", "search.path")
HOST = "http://localhost:6543"

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


class Block(NamedTuple):
    language: str
    text: str
    line: int


def blocks_of(page, fragments=False):
    text = page.read_text(encoding="utf-8")
    return [
        Block(found[2], textwrap.dedent(found[3]), text.count("\n", 0, found.start(3)))
        for found in BLOCK.finditer(text)
        if fragments or not found[1]
    ]


def is_run(block):
    return block.language == "python" or (block.language == "console" and "$ curl" in block.text)


def app_settings(text):
    parser = configparser.ConfigParser(interpolation=None, strict=False)
    parser.read_string("[app:main]\n" + text)
    apps = [parser[name] for name in parser.sections() if name.startswith("app:")]
    return {name: value for app in apps for name, value in app.items() if name != "use"}


def settings_of(blocks):
    settings = {}
    for block in blocks:
        if is_run(block):
            break
        if block.language == "ini":
            settings.update(app_settings(block.text))
    return {name: value for name, value in settings.items() if not chooses_back_end(name)}


def chooses_back_end(name):
    is_server = name.startswith("elasticsearch.") and ".enable_" not in name
    return is_server or name.startswith(BACK_END_SETTINGS)


def curl(client, command, base):
    """Send what this curl command line would. Each `-b` or `-c` file is a cookie jar."""
    words, headers, options, parts = iter(shlex.split(command)[1:]), {}, {}, {}
    for word in words:
        if word == "-H":
            name, _, value = next(words).partition(":")
            headers[name] = value.strip()
        elif word == "-F":
            name, _, value = next(words).partition("=")
            parts[name] = example_file(value[1:]) if value.startswith("@") else value
        elif word in ("-X", "-d", "-b", "-c", "-o"):
            options[word] = next(words)
        elif word.startswith("-X"):
            options["-X"] = word[2:]
        elif not word.startswith("-"):
            url = re.sub(r"^(http://)?(localhost|127\.0\.0\.1):6543(/api(?=/))?", "", word)
    body = options.get("-d", "").encode()
    if parts:
        body, headers["Content-Type"] = form(**parts), MULTIPART
    if body:
        headers.setdefault("Content-Type", "application/x-www-form-urlencoded")
    if "-b" not in options:
        headers.setdefault("Cookie", "")
    method = options.get("-X", "POST" if body else "GET")
    url = quote(url, safe="/?&=,%+:*")
    user = TestApp(client.app, lint=client.lint)
    if jar := options.get("-b") or options.get("-c"):
        user = vars(client).setdefault("users", {}).setdefault(jar, user)
    return user.request(base + url, method=method, headers=headers, body=body, expect_errors=True)


def example_file(argument):
    name, _, media_type = argument.partition(";type=")
    return name, PNG if name.endswith(".png") else b"Some text", media_type or "image/png"


def holds(actual, expected):
    if expected == "...":
        return True
    if isinstance(expected, dict):
        return isinstance(actual, dict) and all(
            name in actual and holds(actual[name], value) for name, value in expected.items()
        )
    if isinstance(expected, list):
        is_as_long = isinstance(actual, list) and len(actual) == len(expected)
        return is_as_long and all(map(holds, actual, expected))
    return actual == expected


def check_session(client, text, base=HOST):
    for step in re.split(r"^\$ ", text.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        command, _, expected = step.partition("\n")
        while command.count("'") % 2:  # a quoted body that goes on
            more, _, expected = expected.partition("\n")
            command += "\n" + more
        if not command.startswith("curl"):
            continue
        response = curl(client, command, base)
        if not expected.strip():
            assert response.status_code < 400, f"{command}\n{response.body}"
        elif response.content_type == "application/json":
            assert holds(response.json, json.loads(expected)), f"{command}\n{response.text}"
        else:
            assert response.text.split() == expected.split(), command


@pytest.mark.local
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != TUTORIAL and any(map(is_run, blocks_of(page)))],
    ids=lambda page: page.stem,
)
def test_the_examples_work(page, eng, database, index, apps, monkeypatch):
    blocks = blocks_of(page)
    settings = {"nefertari.defaults": "1.1", **settings_of(blocks)}
    settings.setdefault("search.embedding_model", embedding.embed)
    for variable in re.findall(r"\$\{(\w+_SECRET)}", str(settings)):
        monkeypatch.setenv(variable, "s" * 64)
    config = Configurator(settings={**settings, **database.settings, **index.settings})
    config.include("nefertari")
    apps.append(config.registry.nefertari)
    module = types.ModuleType("docs_example")
    vars(module).update(eng=eng, config=config, root=config.get_root_resource())
    monkeypatch.setitem(sys.modules, module.__name__, module)
    client = None
    for block in filter(is_run, blocks):
        if block.language == "python":
            exec(compile("\n" * block.line + block.text, page, "exec"), vars(module))
            transaction.commit()
        else:
            client = client or TestApp(config.make_wsgi_app())
            config.commit()  # the routes that the page declares after its first request
            if '"search_mode"' in block.text:
                until(partial(embedding.embedded, client), "the rows are embedded")
            check_session(client, block.text)


def test_the_tutorial_works_in_a_new_project(tmp_path):
    text, blocks = TUTORIAL.read_text(encoding="utf-8"), blocks_of(TUTORIAL)
    run(tmp_path, *re.search(r"^pcreate .*", text, re.MULTILINE)[0].split())
    folder = tmp_path / "cookbook"
    edit_ini(folder, "app:api", settings_of(blocks))
    for block in blocks:
        if block.language == "python":
            instruction = text.splitlines()[block.line - 3]
            path = folder / re.search(r"`(cookbook/\w+\.py)`", instruction)[1]
            with open(path, "a" if instruction.startswith("Add") else "w") as file:
                file.write(block.text)

    with pserve(folder) as client:
        for block in blocks:
            if block.language == "console":
                session = with_mailed_token(block.text, folder / "server.log")
                check_session(client, session, f"http://{client.extra_environ['HTTP_HOST']}/api")


def with_mailed_token(text, log):
    """The text with the token of the logged mail in place of TOKEN."""
    if '"TOKEN"' not in text:
        return text
    link = re.compile(rf"^{HOST}/api/auth/reset_password\?token=(\w+)$", re.MULTILINE)
    found = until(lambda: link.search(log.read_text()), "the mail is logged")
    return text.replace("TOKEN", found[1])


def command_of(words):
    """The Click command that a shell line calls and its arguments, if it is one of ours."""
    program, *arguments = words or [""]
    if program == "pcreate":
        return pcreate.command, arguments
    if program.partition(".")[0] != "nefertari":
        return None, arguments
    name = program.partition(".")[2] or arguments.pop(0)
    command = main.command.get_command(click.Context(main.command), name)
    assert command, f"nefertari has no command {name}"
    return command, arguments


@every_page
def test_examples_that_are_not_run_use_what_exists(page):
    # test_reference.py holds the reference to the code.
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for block in blocks_of(page, fragments=True):
        if block.language == "python":
            compile("\n" * block.line + block.text, page, "exec")
        elif block.language == "ini":
            assert [name for name in app_settings(block.text) if f"`{name}`" not in reference] == []
        elif block.language == "sh":
            for line in re.split(r"\n|&&", block.text.replace("\\\n", " ")):
                command, arguments = command_of(shlex.split(line, comments=True))
                if command:
                    command.make_parser(click.Context(command)).parse_args(arguments)


def prose_of(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:|\.\.\.)([^)]+)\)", prose_of(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []
