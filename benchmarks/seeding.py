"""Gives each contender its own copy of the same rows and database indexes."""

import contextlib
import sqlite3
import subprocess
import sys
import urllib.request
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import urlsplit

import orjson
import psycopg2
import pymongo
from psycopg2.extras import execute_values

from benchmarks.apps import COLUMNS
from benchmarks.cities import City
from benchmarks.serving import ROOT, environ_for

_TABLE = """CREATE TABLE cities (
    id INTEGER NOT NULL PRIMARY KEY, name VARCHAR NOT NULL, country VARCHAR NOT NULL,
    population INTEGER, latitude FLOAT, longitude FLOAT, timezone VARCHAR{more})"""


def fill_sqlite(folder: Path, cities: list[City], with_owners: bool = False) -> None:
    folder.mkdir(parents=True)
    with contextlib.closing(sqlite3.connect(folder / "cities.sqlite")) as database, database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(_TABLE.format(more=", owner VARCHAR" if with_owners else ""))
        rows = [(*city, city.owner) for city in cities] if with_owners else cities
        database.executemany(f"INSERT INTO cities VALUES ({', '.join('?' * len(rows[0]))})", rows)
        database.execute("CREATE INDEX largest ON cities (country, population DESC, id)")
        database.execute("ANALYZE")


def fill_mongodb(url: str, collection: str, key: str, cities: list[City]) -> None:
    with pymongo.MongoClient(url) as client:
        rows = client.get_default_database()[collection]
        rows.insert_many(dict(zip((key, *COLUMNS[1:]), city, strict=True)) for city in cities)
        rows.create_index([("country", 1), ("population", -1), (key, 1)])
        rows.create_index(key)


def insert_into_mongodb(url: str, cities: list[City]) -> None:
    """Fill Nefertari's collection with the driver's bulk insert."""
    with pymongo.MongoClient(url) as client:
        rows = (dict(zip(("_id", *COLUMNS[1:]), city, strict=True)) for city in cities)
        client.get_default_database()["city"].insert_many(rows)


def insert_into_postgres(url: str, cities: list[City]) -> None:
    """Fill the table with the driver's bulk insert."""
    with contextlib.closing(psycopg2.connect(url)) as database, database:
        sql = f"INSERT INTO cities ({', '.join(COLUMNS)}) VALUES %s"
        execute_values(database.cursor(), sql, cities, page_size=5000)


def fill_postgres(url: str, cities: list[City]) -> None:
    """Fill the table that Nefertari has made, and give it the index that the others have."""
    insert_into_postgres(url, cities)
    with contextlib.closing(psycopg2.connect(url)) as database:
        database.autocommit = True
        cursor = database.cursor()
        cursor.execute("SELECT setval(pg_get_serial_sequence('cities', 'id'), max(id)) FROM cities")
        cursor.execute("CREATE INDEX largest ON cities (country, population DESC, id)")
        cursor.execute("VACUUM ANALYZE cities")


def copy_postgres(source: str, copy: str) -> None:
    """Make the database of the URL `copy`."""
    parts = urlsplit(source)
    with contextlib.closing(psycopg2.connect(parts._replace(path="/postgres").geturl())) as server:
        server.autocommit = True
        names = urlsplit(copy).path[1:], parts.path[1:]
        server.cursor().execute('CREATE DATABASE "{}" TEMPLATE "{}"'.format(*names))


def configure_nefertari(
    folder: Path, settings: Mapping[str, str], module: str = "nefertari_app"
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    lines = ["[app:main]", f"use = call:benchmarks.apps.{module}:main"]
    settings = {"sqlalchemy.url": f"sqlite:///{folder}/cities.sqlite", **settings}
    lines += [f"{name} = {value.replace('%', '%%')}" for name, value in settings.items()]
    (folder / "app.ini").write_text("\n".join(lines))


def start_rebuild(folder: Path, checkout: Path = ROOT) -> "subprocess.Popen[str]":
    command = [sys.executable, "-c", "from nefertari.scripts.index import command; command()"]
    command += ["--config", str(folder / "app.ini"), "--recreate"]
    return subprocess.Popen(
        command, cwd=checkout, env=environ_for(checkout), stdout=subprocess.PIPE, text=True
    )


def build_index(folder: Path, checkout: Path = ROOT) -> float:
    """Rebuild the index, and return the seconds that the command reports."""
    with start_rebuild(folder, checkout) as process:
        report = process.communicate()[0]
    if process.returncode:
        raise RuntimeError(f"The index in {folder} could not be built")
    return sum(float(line.split()[-2]) for line in report.splitlines() if line.endswith(" s"))


def drop_indexes(url: str, prefix: str) -> None:
    with urllib.request.urlopen(f"{url}/{prefix}*/_alias") as response:
        names = list(orjson.loads(response.read()))
    for name in names:
        urllib.request.urlopen(urllib.request.Request(f"{url}/{name}", method="DELETE")).close()
