"""Writes planned models as Python. The database's text only ever goes into string literals."""

import re
import textwrap
from typing import Any

from nefertari.backend import DocumentMixin
from nefertari_sqla._reflection._fields import Code, FieldPlan
from nefertari_sqla._reflection._models import Model

_WIDTH = 88
_INDENT = "    "
_HEAD = '''\
"""The models of an existing database. They were generated once, and are yours to edit."""

from __future__ import annotations
'''
_NEW_UUID = """\
def new_uuid() -> str:
    return str(uuid.uuid4())
"""
_BASE = '''\
class ExistingTable(eng.ESBaseDocument):
    """A searchable model of a table that Nefertari never creates, alters or drops."""

    __abstract__ = True
    __managed__ = False
'''


def printable(text: str) -> str:
    """The text on one line, with escapes for what a terminal or an editor would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def models_source(models: list[Model]) -> str:
    plans = [plan for model in models for plan in model.fields.values()]
    code = {value for plan in plans for value in plan.options.values() if isinstance(value, Code)}
    head = _HEAD + "\nimport uuid\n" * ("new_uuid" in code)
    head += "\nfrom nefertari import engine as eng\n"
    head += "from sqlalchemy import FetchedValue\n" * ("FetchedValue()" in code)
    parts = [head, *[_NEW_UUID] * ("new_uuid" in code), _BASE, *map(_class, models)]
    return "\n\n".join(parts)


def resources_source(models: list[Model]) -> str:
    calls = (
        _call(
            "root.add",
            [
                *map(_literal, (model.member, model.plural)),
                f"model=models.{model.name}",
                "view=view",
            ],
        )
        for model in models
    )
    return "\n".join(calls)


def _class(model: Model) -> str:
    table = model.table
    names = [f"{_INDENT}__tablename__ = {_literal(table.name)}"]
    if table.schema:
        names.append(f'{_INDENT}__table_args__ = {{"schema": {_literal(table.schema)}}}')
    blocks = [_docstring(table.comment or ""), "\n".join(names)]
    for wanted in ("column", "Relationship", ""):
        fields = [
            _field(name, plan)
            for name, plan in model.fields.items()
            if wanted == (plan.type if plan.type in ("Relationship", "") else "column")
        ]
        heading = [f"{_INDENT}# Made by backref_name on the other side."] * (not wanted)
        blocks.append("\n".join(heading + fields) if fields else "")
    return f"class {model.name}(ExistingTable):\n" + "\n\n".join(filter(None, blocks)) + "\n"


def _docstring(comment: str) -> str:
    text = printable(" ".join(comment.split()).replace("\\", "\\\\")).replace('"', "'")
    lines = textwrap.wrap(text, _WIDTH - 10, break_long_words=False, break_on_hyphens=False)
    if len(lines) > 1:
        lines.append("")
    return _INDENT + '"""' + f"\n{_INDENT}".join(lines) + '"""' if lines else ""


def _field(name: str, plan: FieldPlan) -> str:
    target = f"{name}: {plan.annotation}" if plan.annotation else name
    # A field may have the name of a method that the framework never calls.
    pragma = "  # type: ignore[assignment]" * (name == "reload" or hasattr(DocumentMixin, name))
    if not plan.type:
        return _INDENT + target + pragma
    arguments = [
        _literal(value) if option == "document" else _argument(option, value)
        for option, value in plan.options.items()
    ]
    comment = f"{_INDENT}# {plan.comment}\n" if plan.comment else ""
    first, newline, rest = _call(f"{target} = eng.{plan.type}", arguments).partition("\n")
    return comment + first + pragma + newline + rest


def _call(head: str, arguments: list[str]) -> str:
    """A statement in a class or a function, laid out as formatters do."""
    joined, inner = ", ".join(arguments), _INDENT * 2
    if "\n" not in joined:
        if len(line := f"{_INDENT}{head}({joined})") <= _WIDTH:
            return line
        if len(inner + joined) <= _WIDTH:
            return f"{_INDENT}{head}(\n{inner}{joined}\n{_INDENT})"
    lines = textwrap.indent("".join(f"{argument},\n" for argument in arguments), inner)
    return f"{_INDENT}{head}(\n{lines}{_INDENT})"


def _argument(option: str, value: Any) -> str:
    if len(text := f"{option}={_literal(value)}") < _WIDTH - 2 * len(_INDENT):
        return text
    if isinstance(value, list | tuple):
        items = "".join(f"{_INDENT}{_literal(item)},\n" for item in value)
        return f"{option}={text[len(option) + 1]}\n{items}{text[-1]}"
    pieces = [""]
    for word in re.findall(r"\S{1,40}\s{0,10}|\s{1,10}", value):
        if pieces[-1] and len(_literal(pieces[-1] + word)) > _WIDTH - 3 * len(_INDENT):
            pieces.append("")
        pieces[-1] += word
    return f"{option}=(\n" + "".join(f"{_INDENT}{_literal(piece)}\n" for piece in pieces) + ")"


def _literal(value: Any) -> str:
    if isinstance(value, Code):
        return value
    if isinstance(value, list | tuple):
        items = ", ".join(map(_literal, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    if not isinstance(value, str):
        return repr(value)
    mark = "'" if value.count('"') > value.count("'") else '"'
    return mark + printable(value.replace("\\", "\\\\")).replace(mark, f"\\{mark}") + mark
