"""Lists the public surface of the Nefertari that Python imports, one entry a line.

    python tools/surface.py > tests/surface/1.1.txt     # at a release

tests/test_surface.py holds today's code to every file in that folder. Public are the modules with
no leading underscore, their `__all__`, the members of those classes, any name that the docs
mention, and the settings, parameters, commands, directives and routes. With `--all`, names are
listed whether the docs mention them or not, and inherited members are repeated for each class.
"""

import ast
import importlib
import inspect
import pkgutil
import re
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import click

import nefertari

PACKAGES = ("nefertari", "nefertari_sqla", "nefertari_mongodb")
ROOT = Path(nefertari.__file__).parent.parent

#: What is public, and its signature if it can be called: `("name a.b", "(x, y=...)")`.
Entry = tuple[str, str]


def all_modules() -> list[ModuleType]:
    packages = [importlib.import_module(name) for name in PACKAGES]
    found = (pkgutil.walk_packages(each.__path__, f"{each.__name__}.") for each in packages)
    return packages + [importlib.import_module(each.name) for walk in found for each in walk]


def public_modules() -> list[ModuleType]:
    return [module for module in all_modules() if "._" not in module.__name__]


def is_ours(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] in PACKAGES


@cache
def _docs() -> str:
    """The code in the docs: blocks, and what stands between backticks."""
    pages = {ROOT / "README.md", *(ROOT / "docs").glob("*.md")}
    pages -= {ROOT / "docs/architecture.md", ROOT / "docs/api.md"}
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    return "\n".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))


@cache
def _documented_words() -> frozenset[str]:
    """Those that may name a member, as a URL's parameters and a search server's keys do not."""
    foreign = {*nefertari.RESERVED_PARAMS, "_keys", "_meta", "_reindex", "_source"}
    return frozenset(re.findall(r"\w+", _docs())) - foreign


def public_names(module: ModuleType) -> list[str]:
    """Its `__all__`, its `includeme`, and what the docs import from it or spell out in full."""
    dotted = re.escape(module.__name__)
    names = {*getattr(module, "__all__", ()), *({"includeme"} & vars(module).keys())}
    for imported in re.findall(rf"from {dotted} import (\([^)]*\)|[\w, ]+)", _docs()):
        names.update(re.findall(r"(?<!as )\b\w+", imported))
    names.update(re.findall(rf"(?<![\w.]){dotted}[.:]([A-Za-z]\w*)", _docs()))
    present = [name for name in names if hasattr(module, name)]  # the others are settings
    return sorted(name for name in present if not inspect.ismodule(getattr(module, name)))


def public_parameters(function: Any) -> list[inspect.Parameter]:
    """All but the keyword-only ones that begin with an underscore and that no page mentions."""
    return [
        each
        for each in inspect.signature(function).parameters.values()
        if each.kind != each.KEYWORD_ONLY or each.name[0] != "_" or each.name in _docs()
    ]


def _signature(function: Any, is_method: bool = False) -> str:
    parameters = public_parameters(function)
    if is_method and parameters and parameters[0].kind != inspect.Parameter.VAR_POSITIONAL:
        del parameters[0]
    bare = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else 0)
        for each in parameters
    ]
    return str(inspect.Signature(bare)).replace("=0", "=...")


@cache
def _own_members(cls: type) -> dict[str, str]:
    """What the class defines, annotates or assigns on `self`."""
    members = dict.fromkeys(inspect.get_annotations(cls), "")
    for name, value in vars(cls).items():
        function = getattr(value, "__func__", value)
        members[name] = ""
        if inspect.isfunction(function):
            members[name] = _signature(function, not isinstance(value, staticmethod))
            for attribute in _assigned_on_self(function):
                members.setdefault(attribute, "")
    return members


def _assigned_on_self(function: Any) -> Iterator[str]:
    try:
        source = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, SyntaxError):  # generated, as in a NamedTuple
        return
    for node in ast.walk(source):
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                yield node.attr


def _members(cls: type) -> dict[str, str]:
    members: dict[str, str] = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        for name, signature in _own_members(base).items():
            if name in vars(base) or name not in members:
                members[name] = signature
    return members


def _is_public_member(name: str, signature: str) -> bool:
    if name.startswith("__"):
        return bool(signature)
    return not name.startswith("_") or name in _documented_words()


def _python_entries(everything: bool) -> Iterator[Entry]:
    exported: dict[str, Any] = {}
    for module in public_modules():
        yield f"module {module.__name__}", ""
        for name in getattr(module, "__all__", ()):
            yield f"__all__ {module.__name__}.{name}", ""
        more = [*vars(module), "User"] if everything else []  # that one is made on first use
        for name in sorted({*public_names(module), *more}):
            if hasattr(module, name):
                exported[f"{module.__name__}.{name}"] = getattr(module, name)
    classes: dict[type, list[str]] = {}
    for path, value in exported.items():
        yield f"name {path}", _signature(value) if inspect.isfunction(value) else ""
        if inspect.isclass(value) and is_ours(value):
            classes.setdefault(value, []).append(path)
    for cls, paths in classes.items():
        for path in paths if everything else paths[:1]:
            yield from _class_entries(cls, path, classes, everything)


def _class_entries(
    cls: type, path: str, public: dict[type, list[str]], everything: bool
) -> Iterator[Entry]:
    bases = [base for base in cls.__mro__[1:-1] if base in public or not is_ours(base)]
    for base in bases:
        is_implied = any(other is not base and issubclass(other, base) for other in bases)
        names = public.get(base, [base.__name__])
        for name in names if everything else () if is_implied else names[:1]:
            yield f"base {path}:{name}", ""
    inherited = [_members(base) for base in bases if base in public]
    for name, signature in _members(cls).items():
        is_repeated = any(members.get(name) == signature for members in inherited)
        if everything or (_is_public_member(name, signature) and not is_repeated):
            yield f"member {path}.{name}", signature


def _command_entries() -> Iterator[Entry]:
    scripts = (ROOT / "pyproject.toml").read_text().partition("[project.scripts]")[2]
    for name, module in re.findall(r'"?([\w.]+)"? = "([\w.]+):command"', scripts):
        commands = {name: importlib.import_module(module).command}
        if isinstance(group := commands[name], click.Group):
            context = click.Context(group)
            for each in group.list_commands(context):
                commands[f"{name}:{each}"] = group.get_command(context, each)
        for label, command in commands.items():
            yield f"command {label}", ""
            for parameter in command.params:
                for flag in (*parameter.opts, *parameter.secondary_opts):
                    yield f"flag {label}:{flag}", ""


def _app_entries(folder: str) -> list[Entry]:
    """Routes, directives and request attributes, from an app that has everything switched on."""
    from pyramid.config import Configurator

    from nefertari import engine

    switches = ("auth", "nefertari.explorer", "elasticsearch.enable_polymorphic_query")
    settings = {"sqlalchemy.url": f"sqlite:///{folder}/app.sqlite", "auth_tkt_secret": "0" * 64}
    config = Configurator(settings={**settings, **dict.fromkeys(switches, "true")})
    config.include("nefertari")
    config.include("nefertari.fedora")
    columns = {"__tablename__": "items", "id": engine.IdField(primary_key=True)}
    metaclass: type = type(engine.ESBaseDocument)
    model = metaclass("Item", (engine.ESBaseDocument,), columns)
    config.get_root_resource().add("item", "items", model=model)
    router = config.make_wsgi_app()
    config.registry.nefertari.close()
    routes = config.get_routes_mapper().get_routes()
    extensions = router.request_extensions
    return [
        *((f"route {route.name}:{route.pattern}", "") for route in routes),
        *((f"request {name}", "") for name in (*extensions.descriptors, *extensions.methods)),
        *(
            (f"directive {name}", _signature(function, is_method=True))
            for name, (function, _) in config.registry._directives.items()
            if is_ours(function)
        ),
    ]


def describe(everything: bool = False) -> dict[str, str]:
    """The surface. It declares models and starts an app, so give it a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        entries = _app_entries(folder)
        entries += [*_python_entries(everything), *_command_entries()]
    entries += [(f"parameter {name}", "") for name in nefertari.RESERVED_PARAMS]
    setting = next(vars(each)["Setting"] for each in all_modules() if "Setting" in vars(each))
    entries += [(f"setting {name}", "") for name in setting.declared]
    return dict(sorted(entries))


def parse(text: str) -> dict[str, str]:
    """The reverse of what this program prints."""
    rows = (line.partition("\t") for line in text.splitlines())
    return {entry: signature for entry, _, signature in rows}


def breaks(released: dict[str, str], current: dict[str, str]) -> list[str]:
    """What a program written against `released` could no longer do."""
    found = []
    for entry, old in released.items():
        if entry not in current:
            found.append(f"{entry} is gone")
        elif old and not (current[entry] and accepts_same_calls(old, current[entry])):
            found.append(f"{entry} took {old} and takes {current[entry] or 'no call'}")
    return found


def accepts_same_calls(old: str, new: str) -> bool:
    """Whether every call that fits the signature `old` fits `new`, with the same meaning."""
    before, after = (inspect.signature(eval(f"lambda {text[1:-1]}: 0")) for text in (old, new))
    kinds = inspect.Parameter
    variadic = (kinds.VAR_POSITIONAL, kinds.VAR_KEYWORD)
    named = [each for each in before.parameters.values() if each.kind not in variadic]
    positional = [each for each in named if each.kind != kinds.KEYWORD_ONLY]
    has = {each.kind for each in before.parameters.values()}
    if not has.intersection(variadic) <= {each.kind for each in after.parameters.values()}:
        return False
    for count in range(len(positional) + 1):
        for is_minimal in (False, True):
            rest = [each for each in named[count:] if each.default is each.empty or not is_minimal]
            if any(each.kind == kinds.POSITIONAL_ONLY for each in rest):
                continue
            try:
                bound = after.bind(*positional[:count], **{each.name: each for each in rest})
            except TypeError:
                return False
            for name, given in bound.arguments.items():
                is_named = isinstance(given, kinds) and given.kind != kinds.POSITIONAL_ONLY
                if is_named and given.name != name:
                    return False
    return True


if __name__ == "__main__":
    for line in describe(everything="--all" in sys.argv).items():
        print("\t".join(line).rstrip())
