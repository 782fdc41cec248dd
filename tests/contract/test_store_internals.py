"""What each engine must be told about: new kinds and conditions, and changes in its ORM."""

import ast
import importlib
import typing
from pathlib import Path

import pytest
import sqlalchemy as sa
from sqlalchemy import orm
from zope.sqlalchemy.datamanager import SessionDataManager

from nefertari.fields import Kind
from nefertari.query._nodes import Leaf, WordCondition
from nefertari_sqla import _internals


def engine_module(name):
    if name.startswith("nefertari_mongodb"):
        pytest.importorskip("mongoengine")
    return importlib.import_module(name)


@pytest.mark.parametrize(
    ("module", "table"),
    [
        ("nefertari_sqla._kinds", "KINDS"),
        ("nefertari_mongodb._codecs", "CODECS"),
        ("nefertari.backend._conversion", "PLAIN_FIELDS"),
    ],
)
def test_every_kind_is_stored(module, table):
    assert set(getattr(engine_module(module), table)) == set(Kind)


@pytest.mark.parametrize("module", ["nefertari_sqla._compiler", "nefertari_mongodb._queries"])
def test_every_condition_is_compiled_or_left_to_the_index(module):
    compilers = engine_module(module).LEAF_COMPILERS
    assert set(compilers) == set(typing.get_args(Leaf))
    assert {leaf for leaf in compilers if not compilers[leaf]} == set(
        typing.get_args(WordCondition)
    )


@pytest.mark.parametrize(
    ("owner", "name"),
    [(orm.Session, "_is_clean"), (sa.Column, "_set_type"), (SessionDataManager, "_finish")],
)
def test_a_missing_private_name_stops_the_sql_engine(monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    with pytest.raises(ImportError, match=name):
        _internals.check_internals()


def test_so_does_one_that_has_lost_its_meaning(monkeypatch):
    monkeypatch.setattr(sa.Insert, "values", lambda self, *rows, **values: self)
    with pytest.raises(ImportError, match="relies on _values, which SQLAlchemy"):
        _internals.check_internals()


def test_a_missing_private_name_stops_the_mongodb_engine(monkeypatch):
    internals = engine_module("nefertari_mongodb._internals")
    monkeypatch.delattr("mongoengine.queryset.base.BaseQuerySet._clone_into")
    with pytest.raises(ImportError, match="relies on _clone_into of the query set"):
        internals.check_internals()


def private_names(package):
    """The private attributes and methods that a package names outside its `_internals`."""
    names = set()
    for path in Path(engine_module(package).__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())) if path.stem != "_internals" else ():
            if isinstance(node, ast.Attribute):
                names.add(node.attr)
            elif isinstance(node, ast.ClassDef):
                names.update(f.name for f in node.body if isinstance(f, ast.FunctionDef))
    return {name for name in names if name.startswith("_") and not name.endswith("__")}


def test_the_sql_engine_uses_private_names_in_one_module():
    from alembic.ddl.impl import DefaultImpl

    table = sa.table("t", sa.column("a"))
    samples = [orm.Session(), orm.Query(table), table.insert(), table.update(), sa.Column("a")]
    theirs = {
        name for sample in [*samples, SessionDataManager, DefaultImpl] for name in dir(sample)
    }
    assert private_names("nefertari_sqla") & theirs == set()


def test_the_mongodb_engine_lists_the_private_names_it_uses():
    internals = engine_module("nefertari_mongodb._internals")
    theirs = {name for sample in internals.samples().values() for name in dir(sample)}
    listed = set(" ".join(internals.PRIVATE_NAMES.values()).split())
    assert private_names("nefertari_mongodb") & theirs - listed == set()
