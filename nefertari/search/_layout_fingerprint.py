"""A hash of everything that shapes a model's index documents. A change triggers a rebuild."""

import ast
import hashlib
import inspect
import textwrap
from collections.abc import Iterable, Mapping
from types import CodeType
from typing import Any

from nefertari._core.overrides import is_default_impl
from nefertari.query import _analysis, _forms
from nefertari.schema import Schema


def fingerprint(
    schema: Schema,
    columns: Iterable[tuple[Any, ...]],
    has_words: bool,
    analysers: Mapping[str, str],
) -> str:
    """Equal in every process, until the models or the analyser would index a row differently."""
    parts = (
        _shape(schema, schema.nesting_depth),
        sorted(columns),
        _analysis.VERSION if has_words else None,
        _forms.VERSION,
        sorted(analysers.items()),
        _custom_serializer(schema),
    )
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def _shape(schema: Schema, depth: int) -> tuple[Any, ...]:
    nested = schema.nested if depth > 0 else {}
    # Sorted, because the order of backrefs follows the order of imports.
    fields = [
        (
            name,
            field.kind.value,
            field.many,
            _shape(nested[name].target, depth - 1) if name in nested else None,
        )
        for name, field in sorted(schema.shown.items())
    ]
    counts = sorted((name, field.counted) for name, field in schema.counts.items())
    return schema.name, schema.pk.name, fields, *counts


def _custom_serializer(schema: Schema) -> list[str]:
    if not schema.has_custom_serializer:
        return []
    names = ("to_dict", "__json__")
    methods = [vars(c)[name] for c in schema.model.__mro__ for name in names if name in vars(c)]
    return [describe_function(method) for method in methods if not is_default_impl(method)]


def describe_function(function: Any) -> str:
    """A function's logic, without its comments, layout or place in the file."""
    function = inspect.unwrap(function)
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError, TypeError):  # no source: typed at a prompt, or shipped compiled
        code = getattr(function, "__code__", None)
        return _describe_constant(code) if code else type(function).__qualname__


def _describe_constant(value: Any) -> str:
    if isinstance(value, CodeType):
        return repr((value.co_code, value.co_names, list(map(_describe_constant, value.co_consts))))
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)
