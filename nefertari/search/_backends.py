"""Chooses the search back end from the settings."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nefertari._core.settings import Setting
from nefertari.search._contract import Backend


def _index_name(raw: Any) -> str:
    name = str(raw).strip()
    if not re.fullmatch(r"\w[\w.+-]*", name):
        raise ValueError(f"{raw!r} must be letters, digits, '_', '-', '+' and '.'")
    return name


SEARCH_PATH: Setting[Path | None] = Setting("search.path", None, Path)
INDEX_NAME = Setting("elasticsearch.index_name", "nefertari", _index_name)


def uses_server(settings: Mapping[str, Any]) -> bool:
    return bool(settings.get("elasticsearch.hosts"))


def index_folder(
    settings: Mapping[str, Any], store_file: Path | None = None, identity: str = "default"
) -> Path:
    """Where the embedded index lives. `identity` tells server databases apart."""
    root = SEARCH_PATH(settings)
    if root is None and store_file is not None:
        root = store_file.with_name(store_file.name + ".search")
    if root is None:
        ini = settings.get("__file__")
        root = (Path(ini).parent if ini else Path.cwd()) / f"nefertari-{identity[:12]}.search"
    return root.expanduser().resolve() / INDEX_NAME(settings)


def open_backend(
    settings: Mapping[str, Any], store_file: Path | None = None, identity: str = "default"
) -> Backend:
    """The search server if one is set, or else the embedded index. It does not connect yet."""
    if uses_server(settings):
        from nefertari.search._elasticsearch import ElasticsearchBackend

        return ElasticsearchBackend(settings)

    from nefertari.search._embedded import EmbeddedBackend

    return EmbeddedBackend(index_folder(settings, store_file, identity))
