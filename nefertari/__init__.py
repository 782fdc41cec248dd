"""A model-driven REST framework for Pyramid. Start with `config.include("nefertari")`."""

import os
from typing import Any

__all__ = ["APP_NAME", "PROJECTDIR", "RESERVED_PARAMS", "includeme"]
__version__ = "1.1.0"

APP_NAME = "nefertari"
PROJECTDIR = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))

#: URL parameters that are not filters.
RESERVED_PARAMS = [
    "_start",
    "_limit",
    "_page",
    "_fields",
    "_count",
    "_sort",
    "_search",
    "_search_fields",
    "_search_mode",
    "_facets",
    "_refresh_index",
    "_upsert",
    "_cursor",
    "_highlight",
    "_expand",
    "_format",
    "_m",
    "_time_zone",
    "_",
]


def includeme(config: Any) -> None:
    """Set up the engine, the HTTP layer and the built-in endpoints from the app's settings."""
    # By name, so that `import nefertari` stays light and needs no dependency.
    config.include("nefertari._config.startup")
