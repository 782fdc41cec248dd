"""Prints docs/api.md, the Python API as its docstrings describe it.

python -m tools.api_reference > docs/api.md
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from tools import surface

_HEAD = """# Python API

What each public module exports, from its docstrings. `python -m tools.api_reference` writes this
page. Settings, URL parameters and commands are in the [reference](reference.md).
"""
#: These come last, so that a name is described where apps import it from.
_FOR_ENGINES = ("backend", "query", "schema", "search")
_WIDTH = 100


def _folder(module: ModuleType) -> str:
    return [*module.__name__.split("."), ""][1]


def _modules() -> list[ModuleType]:
    """The engines are reached through `nefertari.engine`, and the scripts are commands."""
    modules = [
        module
        for module in surface.public_modules()
        if module.__name__.partition(".")[0] == "nefertari" and _folder(module) != "scripts"
        if getattr(module, "__all__", None)
    ]
    return sorted(modules, key=lambda module: (_folder(module) in _FOR_ENGINES, module.__name__))


def _signature(function: Any, is_method: bool) -> str:
    """Without annotations, whose text depends on the version of Python."""
    parameters = surface.public_parameters(function)[is_method:]
    bare = [each.replace(annotation=each.empty, default=_default(each)) for each in parameters]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=...")


def _default(parameter: inspect.Parameter) -> Any:
    value = parameter.default
    is_plain = value in (parameter.empty, None, ()) or type(value) in (bool, int, float, str)
    return value if is_plain else ...


def _item(title: str, docstring: str, depth: int = 0) -> str:
    """A list item. Indented blocks of the docstring stay code."""
    first, *rest = re.split(r"\n\n+", inspect.cleandoc(docstring))
    indent = "  " * (depth + 1)
    opening = f"{indent[2:]}- {title}{': ' if first else ''}"
    paragraphs = [opening + textwrap.indent(first, indent).lstrip()]
    return "\n\n".join(paragraphs + [textwrap.indent(paragraph, indent) for paragraph in rest])


def _methods(cls: type, described: set[type]) -> Iterator[str]:
    """Those with a docstring, also from private base classes, which no other entry describes."""
    seen: set[str] = set()
    for base in cls.__mro__:
        if base is not cls and (base in described or not surface.is_ours(base)):
            break
        described.add(base)
        for name, value in vars(base).items():
            function = getattr(value, "__func__", value)
            is_function = inspect.isfunction(function)
            is_property = type(value).__name__.endswith("property")
            if name[0] == "_" or name in seen or not (is_function or is_property):
                continue
            seen.add(name)
            if function.__doc__:
                is_bound = not isinstance(value, staticmethod)
                call = _signature(function, is_bound) if is_function else ""
                yield _item(f"`.{name}{call}`", function.__doc__, depth=1)


def _entry(name: str, value: Any, described: set[type]) -> Iterator[str]:
    if inspect.isfunction(value):
        yield _item(f"**`{name}`**`{_signature(value, False)}`", value.__doc__ or "")
        return
    has_own_init = inspect.isfunction(init := vars(value).get("__init__"))
    call = f"`{_signature(init, True)}`" if has_own_init else ""
    yield _item(f"class **`{name}`**{call}", vars(value).get("__doc__") or "")
    yield from _methods(value, described)


def _names(label: str, names: list[str]) -> str:
    listed = ", ".join(f"`{name}`" for name in names)
    return "\n" + textwrap.fill(f"{label}: {listed}.", _WIDTH, break_on_hyphens=False)


def _section(module: ModuleType, homes: dict[int, str], described: set[type]) -> Iterator[str]:
    yield f"\n## `{module.__name__}`\n\n{inspect.getdoc(module)}"
    entries: list[str] = []
    others: dict[str, list[str]] = {}
    for name in sorted(getattr(module, "__all__", ())):
        value = getattr(module, name)
        is_code = (inspect.isclass(value) or inspect.isfunction(value)) and surface.is_ours(value)
        if not is_code or name.startswith("JHTTP"):  # one for each status, and all alike
            others.setdefault("Other names", []).append(name)
        elif home := homes.get(id(value)):
            label = "Aliases" if home == module.__name__ else f"As in `{home}`"
            others.setdefault(label, []).append(name)
        else:
            homes[id(value)] = module.__name__
            entries += _entry(name, value, described)
    if entries:
        yield "\n" + "\n".join(entries)
    yield from (_names(label, names) for label, names in others.items())


def page() -> str:
    homes: dict[int, str] = {}
    modules = _modules()
    exported = (getattr(module, name) for module in modules for name in module.__all__)
    described = {value for value in exported if inspect.isclass(value)}
    sections = (_section(module, homes, described) for module in modules)
    return _HEAD + "\n".join(line for section in sections for line in section) + "\n"


if __name__ == "__main__":
    print(page(), end="")
