"""The contenders' apps. Each serves the cities in the folder that the environment names."""

import os
from pathlib import Path

COLUMNS = ("id", "name", "country", "population", "latitude", "longitude", "timezone")
#: Every contender commits to disk before it answers.
PRAGMAS = ("PRAGMA journal_mode = WAL", "PRAGMA synchronous = FULL")


def folder() -> Path:
    return Path(os.environ["BENCH_FOLDER"])


def database_file() -> Path:
    return folder() / "cities.sqlite"


def postgres_url() -> str | None:
    """Set when the peers are to use PostgreSQL in place of the file."""
    return os.environ.get("BENCH_POSTGRES")
